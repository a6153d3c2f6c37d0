"""Where a solution's amount comes from and goes: what it keeps for that, and the sums."""

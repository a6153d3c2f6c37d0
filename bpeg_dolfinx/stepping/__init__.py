"""Time steps: what they remember, how one is taken, and how its size is chosen."""

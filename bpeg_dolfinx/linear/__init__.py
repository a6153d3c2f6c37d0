"""The KSPs, and their defaults."""

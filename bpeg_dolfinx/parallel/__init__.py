"""Reductions, ghost values, and errors that every rank raises together."""

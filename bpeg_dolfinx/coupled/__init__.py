"""Step 1 for unknowns that depend on each other: the same limiter, around one Newton loop."""

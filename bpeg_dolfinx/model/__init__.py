"""What the user states: the problem, its boundary conditions and its data."""

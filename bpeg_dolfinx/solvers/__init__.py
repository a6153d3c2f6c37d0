"""The iterations that solve the scheme, steady and in time."""

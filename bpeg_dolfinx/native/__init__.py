"""Loops over cells and vertices that NumPy makes too slow, in C. They do algebra, not physics."""

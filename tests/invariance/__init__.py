"""The parts of `invariances.py`: a drawn problem, the frames it is stated in, and its answer."""

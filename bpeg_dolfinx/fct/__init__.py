"""Flux-corrected transport: a sharp time step from two linear solves. Start at `step.py`."""

"""The UFL: all of the physics, and its assembly."""

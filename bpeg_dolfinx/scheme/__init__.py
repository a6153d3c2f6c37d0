"""The discretisation: forms, blocks, limiter and flux."""

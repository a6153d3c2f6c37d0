"""Mesh files in: parsed and checked on one rank, then spread over all."""

"""Mesh file formats. Everything here runs on one rank and knows nothing of DOLFINx."""

"""Bound-preserving, locally conservative enriched Galerkin finite elements for FEniCSx."""

from bpeg_dolfinx.errors import BoundsWarning, ConvergenceError

__all__ = ["BoundsWarning", "ConvergenceError"]

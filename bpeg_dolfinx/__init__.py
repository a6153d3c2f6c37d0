"""Bound-preserving, locally conservative enriched Galerkin finite elements for FEniCSx.

The names below are the public interface; the modules that hold them are not.
"""

from bpeg_dolfinx import environment as _environment

_environment.check()

from bpeg_dolfinx.adaptive import adapt
from bpeg_dolfinx.budget.sums import Budget
from bpeg_dolfinx.derivatives.result import Derivative, TankDerivative
from bpeg_dolfinx.errors import BoundsWarning, ConvergenceError
from bpeg_dolfinx.estimate.bound import ErrorEstimate
from bpeg_dolfinx.io.output.pictures import draw
from bpeg_dolfinx.io.output.samples import Samples, gather
from bpeg_dolfinx.io.output.time_series import TimeSeries
from bpeg_dolfinx.io.reading.meshes import TaggedMesh, read_mesh
from bpeg_dolfinx.model.conditions import Dirichlet, Neumann, Robin, TotalFlux
from bpeg_dolfinx.model.interface import Interface
from bpeg_dolfinx.model.numbers import total
from bpeg_dolfinx.model.point_source import PointSource
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System
from bpeg_dolfinx.model.tank import Tank
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.periodicity import periodic
from bpeg_dolfinx.report import Report
from bpeg_dolfinx.solution import Solution, SystemSolution, TankSolution
from bpeg_dolfinx.standard import standard_eg, standard_eg_blocks
from bpeg_dolfinx.steady import Solver, solve
from bpeg_dolfinx.stepper import TimeStepper

__version__ = "0.1.0"

__all__ = [
    "BoundsWarning",
    "Budget",
    "ConvergenceError",
    "Derivative",
    "Dirichlet",
    "ErrorEstimate",
    "Interface",
    "Neumann",
    "PointSource",
    "Problem",
    "Report",
    "Robin",
    "Samples",
    "Solution",
    "Solver",
    "System",
    "SystemSolution",
    "TaggedMesh",
    "Tank",
    "TankDerivative",
    "TankSolution",
    "TimeSeries",
    "TimeStepper",
    "TotalFlux",
    "Unknown",
    "adapt",
    "draw",
    "gather",
    "periodic",
    "read_mesh",
    "solve",
    "standard_eg",
    "standard_eg_blocks",
    "total",
]

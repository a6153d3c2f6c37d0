"""The solver's options, checked once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model.admissible import positive_number, real_number
from bpeg_dolfinx.monitor import MonitorOption

METHODS = ("newton", "richardson")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `Solver` for their meaning."""

    method: str = "newton"
    beta: float = 4
    gamma: float | None = None
    alpha: float = 1.0
    length_scale: float | None = None
    damping: float | None = None
    mass_correction: bool | None = None
    petsc_options: Mapping[str, object] | None = None
    petsc_options_prefix: str | None = None
    rtol: float = 1e-10
    inner_rtol: float | None = None
    outer_rtol: float = 1e-12
    max_outer_iterations: int = 500
    max_inner_iterations: int | None = None
    max_nonlinear_iterations: int | None = None
    anderson: int = 30
    quadrature_degree: int | None = None
    lumping: bool | None = None
    monotone: bool | None = None
    monitor: MonitorOption = None
    parameters: Sequence[fem.Constant] = ()

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}")
        if not 1 <= real_number("beta", self.beta) <= 16:
            raise ValueError(f"beta must lie between 1 and 16, not {self.beta}")
        optional = ("gamma", "length_scale", "damping", "inner_rtol")
        for name in ("alpha", "rtol", "outer_rtol", *optional):
            value = getattr(self, name)
            if value is not None or name not in optional:
                number = positive_number(name, value)
                if name.endswith("rtol") and number >= 1:
                    raise ValueError(f"{name} is relative and must be below 1, not {number:g}")
                if name.endswith("rtol") and number < 1e-16:
                    raise ValueError(
                        f"{name}={number:g} is below the round-off of double precision; about "
                        "1e-14 is the least that can be reached"
                    )
                object.__setattr__(self, name, number)
        if self.damping is not None and self.damping > 1:
            raise ValueError(f"damping must lie in (0, 1], not {self.damping:g}")
        if self.damping is not None and self.method != "richardson":
            raise ValueError('damping applies to method="richardson" only')
        _check_count("max_outer_iterations", self.max_outer_iterations, 1)
        _check_count("anderson", self.anderson, 0)
        for name in ("max_inner_iterations", "max_nonlinear_iterations"):
            if getattr(self, name) is not None:
                _check_count(name, getattr(self, name), 1)
        if self.quadrature_degree is not None:
            _check_count("quadrature_degree", self.quadrature_degree, 2, 15)
        for name in ("mass_correction", "lumping", "monotone"):
            if (choice := getattr(self, name)) not in (None, True, False):
                raise TypeError(f"{name} must be True, False or None")
            object.__setattr__(self, name, None if choice is None else bool(choice))
        if self.gamma is not None:
            if self.monotone:
                warn("monotone=True has no effect: gamma runs the paper's scheme", UserWarning)
            object.__setattr__(self, "monotone", False)
        if not isinstance(self.petsc_options, Mapping | None):
            raise TypeError("petsc_options must be a dictionary of option names and values")
        if not isinstance(self.petsc_options_prefix, str | None):
            raise TypeError("petsc_options_prefix must be a string")
        if isinstance(self.monitor, np.bool_):
            object.__setattr__(self, "monitor", bool(self.monitor))
        if not (self.monitor is None or isinstance(self.monitor, bool) or callable(self.monitor)):
            raise TypeError("monitor must be True, False, None or a function")
        object.__setattr__(self, "parameters", _checked_parameters(self.parameters))
        if self.parameters and self.gamma is not None:
            raise ValueError("the paper's scheme has no derivatives: leave out gamma or parameters")


def _checked_parameters(given: object) -> tuple[fem.Constant, ...]:
    listed = (
        ()
        if given is None
        else (given,)
        if isinstance(given, fem.Constant | fem.Function)
        else given
    )
    if isinstance(listed, Expr | Mapping | str) or not isinstance(listed, Iterable):
        raise TypeError(f"parameters must be a list of Constants, not {type(given).__name__}")
    found = tuple(listed)
    for k, parameter in enumerate(found):
        if not (isinstance(parameter, fem.Constant) and parameter.ufl_shape == ()):
            hint = ". For a field, see Solver.gradient" * isinstance(parameter, fem.Function)
            shape = f" of shape {s}" if (s := getattr(parameter, "ufl_shape", ())) else ""
            raise TypeError(
                f"parameters[{k}] must be a scalar fem.Constant, not "
                f"{type(parameter).__name__}{shape}{hint}"
            )
    return found


def _check_count(name: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value}")

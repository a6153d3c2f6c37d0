"""One coefficient or boundary value, in whichever way the user gave it."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from bpeg_dolfinx.parallel.collective import Floats

Data = Any
"""A number, array, `fem.Constant`, `fem.Function`, UFL expression or callable on points."""

Shape = tuple[int, ...]

_CALLABLE_DEGREE = 3


def real_number(name: str, value: object) -> float:
    """`value` as a float, or an error that names the argument."""
    if isinstance(value, fem.Constant) and value.ufl_shape == ():
        value = value.value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if np.isnan(float(value)):
        raise ValueError(f"{name} is NaN")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """`value` as a positive, finite float, or an error that names the argument."""
    number = real_number(name, value)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {number:g}")
    return number


def is_polynomial(expression: ufl.core.expr.Expr) -> bool:
    """Whether quadrature of the estimated degree integrates the expression exactly."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, ufl.classes.Power):
            exponent = node.ufl_operands[1]
            if not isinstance(exponent, ufl.classes.IntValue) or int(exponent) < 0:
                return False
        elif (
            isinstance(node, ufl.classes.MathFunction | ufl.classes.Division)
            and estimate_total_polynomial_degree(node.ufl_operands[-1]) > 0
        ):
            return False
    return True


class Datum:
    """A named piece of data, checked for its type, its shape and its mesh.

    Exactly one of `uniform` (the same everywhere), `expression` and `function` describes it.
    """

    def __init__(self, name: str, value: Data, mesh: Mesh, shapes: tuple[Shape, ...] = ((),)):
        self.name = name
        self.shapes = shapes
        self.expression: ufl.core.expr.Expr | None = None
        self.function: Callable[[Floats], Any] | None = None
        self._uniform: Floats | fem.Constant | None = None

        if isinstance(value, list | tuple) and _holds_ufl(value):
            value = ufl.as_tensor(value)
        if isinstance(value, ufl.core.expr.Expr):
            self._check_ufl(value, mesh)
            if isinstance(value, fem.Constant):
                self._uniform = value
            elif ufl.domain.extract_domains(value):
                self.expression = value
            else:
                entries = [value((), component=i) for i in np.ndindex(value.ufl_shape)]
                self._uniform = np.reshape(np.array(entries, dtype=float), value.ufl_shape)
        elif callable(value):
            self.function = value
        else:
            self._uniform = self.as_real(value).copy()
            self._check_shape(self._uniform.shape)
            self.check_finite(self._uniform)

    @property
    def uniform(self) -> Floats | None:
        """The current value, if it is the same everywhere."""
        if isinstance(self._uniform, fem.Constant):
            return self.as_real(self._uniform.value).copy()
        return self._uniform

    @property
    def number(self) -> Floats | None:
        """The value, if it is the same everywhere and can never change."""
        return None if isinstance(self._uniform, fem.Constant) else self._uniform

    def degree(self, times: int) -> int:
        """The quadrature degree for this datum times a polynomial of degree `times`.

        What is no polynomial gets the degree that UFL gives it alone, so that a user who
        integrates it with `dx` finds the same cell integrals as we do.
        """
        if self.function is not None:
            return _CALLABLE_DEGREE + max(times, 1)
        if self.expression is None:
            return times
        degree = int(estimate_total_polynomial_degree(self.expression))
        return degree + times if is_polynomial(self.expression) else max(degree, times + 1)

    def as_real(self, values: object) -> Floats:
        """Numbers as a float array, or an error for anything else."""
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"{self.name} must be real: a number, fem.Constant, fem.Function, UFL expression "
                f"or a callable that returns numbers; got {type(values).__name__}"
            )
        return array.astype(np.float64, copy=False)

    def check_finite(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} must be finite, but has NaN or infinite values")

    def _check_shape(self, shape: Shape) -> None:
        if shape not in self.shapes:
            allowed = " or ".join(f"of shape {s}" if s else "a scalar" for s in self.shapes)
            raise ValueError(f"{self.name} must be {allowed}, not of shape {shape}")

    def _check_ufl(self, value: ufl.core.expr.Expr, mesh: Mesh) -> None:
        self._check_shape(value.ufl_shape)
        if extract_arguments(value):
            raise ValueError(f"{self.name} must not contain a test or trial function")
        fields = [*extract_coefficients(value), *extract_constants(value)]
        if not all(isinstance(field, fem.Function | fem.Constant) for field in fields):
            raise TypeError(f"{self.name} contains a UFL symbol that has no values")
        if any(field.dtype != np.float64 for field in fields):
            raise TypeError(f"{self.name} must be real, in double precision")
        domains = [
            *ufl.domain.extract_domains(value),
            *(c.ufl_domain() for c in fields if isinstance(c, fem.Constant)),
        ]
        if any(domain != mesh.ufl_domain() for domain in domains) or any(
            field.function_space.mesh._cpp_object is not mesh._cpp_object
            for field in fields
            if isinstance(field, fem.Function)
        ):
            raise ValueError(
                f"{self.name} lives on another mesh; interpolate it onto the problem's mesh first"
            )


def _holds_ufl(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_ufl(entry) for entry in value)
    return isinstance(value, ufl.core.expr.Expr)

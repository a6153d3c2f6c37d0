"""One coefficient or boundary value, in whichever way the user gave it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type, has_type
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from bpeg_dolfinx.model.constants import Number, with_constants
from bpeg_dolfinx.model.dependence import is_polynomial, varies_in_cells
from bpeg_dolfinx.model.numbers import Measured
from bpeg_dolfinx.model.roles import ROLES
from bpeg_dolfinx.model.unknown import Flux, OtherSide, Unknown
from bpeg_dolfinx.parallel.collective import Floats

Data = Any
"""A number, array, `fem.Constant`, `fem.Function`, UFL expression or callable on points."""

Shape = tuple[int, ...]

_CALLABLE_DEGREE = 3
_SYMBOLS = Unknown | Flux | OtherSide | Measured
_KINDS = "a number, fem.Constant, fem.Function, UFL expression or a callable that returns numbers"


def substituted(value: Any, symbols: Mapping[Expr, Expr]) -> Any:
    """A user's value with these expressions in place of symbols; the very same if it has none."""
    if isinstance(value, Datum):
        return value.with_symbols(symbols)
    if not isinstance(value, Expr) or symbols.keys().isdisjoint(extract_coefficients(value)):
        return value
    return ufl.replace(expand_derivatives(value), symbols)


class Datum:
    """A named piece of data, checked for its type, its shape and its mesh.

    Exactly one of `uniform` (the same everywhere), `expression` and `function` describes it.
    In the expression, derivatives and tensor algebra are expanded, and numbers are Constants.

    Args:
        name, value, mesh: What it is called, and what and where it is.
        role: The name of its `Role`. The default is for expressions of our own, of any shape.
        locator_hint: What to say if it looks like a choice of facets, where that is a likely slip.

    Attributes:
        unknowns, fluxes: The `Unknown`s in it, also by their flux; and those fluxes.
        inputs: The Functions and Constants of its expression.
        compiled: That expression as its samplers have compiled it, by their points.
    """

    def __init__(
        self, name: str, value: Data, mesh: Mesh, role: str = "any", locator_hint: str = ""
    ) -> None:
        self.name, self.role, self.locator_hint, self._mesh = name, ROLES[role], locator_hint, mesh
        self.shapes = self.role.shapes(mesh.geometry.dim) or (value.ufl_shape,)
        self.expression: Expr | None = None
        self.function: Callable[[Floats], Any] | None = None
        self._uniform: Any = None
        self._of_constants = False
        self.fluxes: list[Flux] = []
        self.unknowns: list[Unknown] = []
        self.inputs: list[fem.Function | fem.Constant] = []
        self.compiled: dict[object, fem.Expression] = {}

        if isinstance(value, list | tuple) and _holds_ufl(value):
            value = ufl.as_tensor(value)
        if isinstance(value, ufl.Form | ufl.Measure | fem.Form):
            raise TypeError(
                f"{name} must be {_KINDS}, not a form: pass the integrand, without a measure"
            )
        if isinstance(value, Expr):
            self._read_ufl(value, mesh)
            if self.expression is not None:
                fields = extract_coefficients(self.expression) + extract_constants(self.expression)
                self.inputs = [f for f in fields if not isinstance(f, _SYMBOLS | Number)]
        elif callable(value):
            self.function = value
        else:
            self._uniform = value
            self.check_finite(self.uniform)
        # Plain numbers can be refused now; other data is checked each time that it is read.
        if self.role.check is not None and (number := self.number) is not None:
            self.role.check(name, number[..., None, None])

    def with_symbols(self, symbols: Mapping[Expr, Expr]) -> "Datum":
        """A copy with these expressions in place of some unknowns and fluxes."""
        if (value := substituted(self.expression, symbols)) is self.expression:
            return self
        return Datum(self.name, value, self._mesh, self.role.name)

    def holds(self, given: fem.Function | fem.Constant) -> bool:
        """Whether it is that Function or Constant, or its expression has it."""
        return given is self._uniform or any(given is field for field in self.inputs)

    def as_ufl(self) -> Expr:
        """Unless it is a callable. Plain numbers are read now."""
        if self.expression is not None:
            return self.expression
        return Number(self._mesh, self._uniform) if self.constant is None else self.constant

    @property
    def uniform(self) -> Floats | None:
        """The current value, if it is the same everywhere. An array may have changed in place."""
        if self.expression is not None or self.function is not None:
            return None
        given = self._uniform
        values = self.as_real(given.value if isinstance(given, fem.Constant) else given).copy()
        self._check_shape(values.shape)
        return values

    @property
    def immutable(self) -> bool:
        """Whether it is a plain number, which nobody can change."""
        return isinstance(self._uniform, float | int)

    @property
    def absent(self) -> bool:
        """Whether that number is 0."""
        return self.immutable and self._uniform == 0

    @property
    def constant(self) -> fem.Constant | None:
        """The Constant that it was given as."""
        return self._uniform if isinstance(self._uniform, fem.Constant) else None

    @property
    def number(self) -> Floats | None:
        """The value, if it was given as numbers."""
        return self.uniform if self.constant is None else None

    @property
    def points(self) -> tuple[Floats, Floats] | None:
        """The points and weights of its quadrature element, if it has values only there."""
        functions = [] if self.expression is None else extract_coefficients(self.expression)
        elements = [f.ufl_element() for f in functions if f.ufl_element().is_quadrature]
        return elements[0].custom_quadrature() if elements else None

    @property
    def smooth(self) -> bool:
        """Whether it is UFL that is no polynomial and has no jump."""
        expression = self.expression
        jumps = expression is None or has_type(expression, ufl.classes.Conditional)
        return not jumps and not is_polynomial(expression, piecewise=True)

    @property
    def same_everywhere(self) -> bool:
        """Whether it is made of numbers and Constants alone."""
        return self.uniform is not None or self._of_constants

    @property
    def varies_in_cells(self) -> bool:
        """Whether it may do so even where the unknowns are uniform."""
        return bool(self.function) if self.expression is None else varies_in_cells(self.expression)

    @property
    def integrated_exactly(self) -> bool:
        """Whether a finer quadrature could not change its integrals."""
        if self.expression is None or self.points is not None:
            return self.function is None
        return is_polynomial(self.expression)

    def degree(self, times: int) -> int:
        """The quadrature degree for this datum times a polynomial of degree `times`.

        What is no polynomial gets the degree that UFL gives it without the test function, so that
        a user who integrates the term with `dx` finds the same cell integrals as we do.
        """
        if self.function is not None:
            return _CALLABLE_DEGREE + max(times, 1)
        if self.expression is None:
            return times
        degree = int(estimate_total_polynomial_degree(self.expression))
        if is_polynomial(self.expression, piecewise=True):
            return degree + times
        return max(degree + max(times - 1, 0), times + 1)

    def as_real(self, values: object) -> Floats:
        """Numbers as a float array, or an error for anything else."""
        try:
            array = np.asarray(None if _holds_ufl(values) else values)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            hint = self.locator_hint if hasattr(values, "indices") else ""
            raise TypeError(
                f"{self.name} must be real: {_KINDS}; got {type(values).__name__}{hint}"
            )
        return array.astype(np.float64, copy=False)

    def check_finite(self, values: Floats | None, where: str = "") -> None:
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"{self.name} must be finite, but has NaN or infinite values{where}")

    def _check_shape(self, shape: Shape) -> None:
        if shape not in self.shapes:
            allowed = " or ".join(f"of shape {s}" if s else "a scalar" for s in self.shapes)
            nodal = ". For one value a vertex or a cell, put the array into a fem.Function"
            hint = (self.locator_hint or nodal) if len(shape) == 1 else ""
            raise ValueError(f"{self.name} must be {allowed}, not of shape {shape}{hint}")

    def _read_ufl(self, value: Expr, mesh: Mesh) -> None:
        if isinstance(value, ufl.classes.Condition):
            raise TypeError(
                f"{self.name} is a UFL condition, which has no value: use "
                "ufl.conditional(condition, 1.0, 0.0)"
            )
        self._check_shape(value.ufl_shape)
        self._check_symbols(value, mesh)
        if isinstance(value, fem.Constant):
            self._uniform = value
            return
        # Differentiation may leave nothing that varies, or only Constants.
        expanded = expand_derivatives(value)
        if has_type(expanded, ufl.classes.Variable):
            # Their labels are counted, which would make every such expression a new one.
            expanded = strip_variables(expanded)
        if extract_coefficients(expanded) or has_type(expanded, ufl.classes.GeometricQuantity):
            self.expression = with_constants(expanded, mesh)
        elif extract_constants(expanded):
            self.unknowns, self._of_constants = [], True
            one = 1 + Number(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]
            self.expression = with_constants(expanded * one, mesh)
        else:
            self.unknowns = []
            entries = [expanded((), component=i) for i in np.ndindex(value.ufl_shape)]
            self._uniform = np.reshape(np.array(entries, dtype=float), value.ufl_shape)

    def _check_symbols(self, value: Expr, mesh: Mesh) -> None:
        if extract_arguments(value):
            raise ValueError(f"{self.name} must not contain a test or trial function")
        symbols = [*extract_coefficients(value), *extract_constants(value)]
        fields = [symbol for symbol in symbols if not isinstance(symbol, _SYMBOLS)]
        self.fluxes = [symbol for symbol in symbols if isinstance(symbol, Flux)]
        self.unknowns = [symbol for symbol in symbols if isinstance(symbol, Unknown)]
        self.unknowns += [s.unknown for s in symbols if isinstance(s, Flux | OtherSide)]
        self.unknowns = list(dict.fromkeys(self.unknowns))
        gradients = extract_type(expand_derivatives(value), ufl.classes.Grad) if self.fluxes else ()
        if any(isinstance(gradient.ufl_operands[0], Flux) for gradient in gradients):
            raise ValueError(f"{self.name} must not hold a derivative of an unknown's flux")
        if self.unknowns and not self.role.implicit:
            hint = "; for a storage that depends on it, use storage" * (self.name == "capacity")
            raise ValueError(
                f"{self.name} must not hold the Unknown {self.unknowns[0].name!r}{hint}"
            )
        if not all(isinstance(field, fem.Function | fem.Constant) for field in fields):
            raise TypeError(f"{self.name} contains a UFL symbol that has no values")
        if any(field.dtype != np.float64 for field in fields):
            raise TypeError(f"{self.name} must be real, in double precision")
        domains = [c.ufl_domain() for c in fields if isinstance(c, fem.Constant)]
        domains += ufl.domain.extract_domains(value)
        if any(domain != mesh.ufl_domain() for domain in domains) or any(
            field.function_space.mesh._cpp_object is not mesh._cpp_object
            for field in fields
            if isinstance(field, fem.Function)
        ):
            cure = "make it" if isinstance(value, fem.Constant) else "make or interpolate it"
            raise ValueError(f"{self.name} lives on another mesh; {cure} on the problem's mesh")


def _holds_ufl(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_ufl(entry) for entry in value)
    return isinstance(value, Expr)

"""Which unknowns the scheme is for."""

from collections.abc import Sequence

from bpeg_dolfinx.model.dependence import degree_in
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.sampling.discretisation import Discretisation

_MAY_HOLD_IT = {"source", "nonlinear_source", "storage", "extra_flux", "rate"}
_MAY_HOLD_IT |= {"inflow", "ambient", "flux"}
"""The roles of data that does not multiply the unknown."""

_INSTEAD = 'For this problem the scheme is "bdf2"'


def check_options(options: Options) -> None:
    """The first solve needs our finite volumes."""
    if options.gamma is not None or options.monotone is False:
        name = "monotone=False" if options.gamma is None else "gamma"
        raise ValueError(f'scheme="fct" corrects a step of finite volumes: leave out {name}')


def check_unknown(given: Discretisation, partners: Sequence[str]) -> None:
    """Refuse one with a velocity that is not linear in itself, or is solved with `partners`."""
    if partners:
        raise ValueError(
            'scheme="fct" carries an unknown that is solved for alone, but this one and '
            f"{' and '.join(map(repr, partners))} depend on each other. {_INSTEAD}"
        )
    for c in (c for c in given.coefficients if c.solution_dependent):
        if degree_in(c.datum.expression, given.terms.unknown) > (c.role in _MAY_HOLD_IT):
            raise ValueError(
                'scheme="fct" carries an unknown whose equation is linear in it, but '
                f"{c.datum.name} makes this one nonlinear. {_INSTEAD}"
            )
    if not given.monotone:
        raise ValueError(
            'scheme="fct" needs the data of a flux at the corners of the cells, but some has '
            f"values at its quadrature points only. {_INSTEAD}"
        )

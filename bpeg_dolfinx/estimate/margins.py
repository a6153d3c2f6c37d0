"""What the bound has to allow for, since data varies within the cells. All is collective."""

from dataclasses import dataclass, replace

import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, total
from bpeg_dolfinx.sampling.kept import Samples
from bpeg_dolfinx.sampling.polynomials import Misfit, misfit_of
from bpeg_dolfinx.sampling.quadrature import rule
from bpeg_dolfinx.sampling.resolution import FEW
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.sampling.snapshot import Term

_SAFETY = 2.0
"""Between the points, a datum may be this much further from its polynomial than at them."""

_RESOLVED = 0.5
"""The diffusion may be that far from its polynomial by this share of its least value."""

Values = Floats | float


@dataclass(frozen=True)
class Load:
    """How far the mean of a source or an inflow may be off; and the mean square of its misfit."""

    mean: Values = 0.0
    square: Values = 0.0


@dataclass(frozen=True)
class Margins:
    """On the local cells, or the natural facets. The defaults allow for nothing.

    Attributes:
        diffusion, reaction: The least and the greatest value in each cell, if they are known.
        transfer: The least Robin coefficient, likewise.
        inverse: The most by which quadrature underrates a square that is weighed by `1 / K`.
        off: The share of the diffusion by which it may differ from its polynomial.
        flux: The root mean square of that difference for `extra_flux`.
        source, inflow: Of all that enters the cells, and the natural facets.
        doubt: Why there is no bound, if the data says so.
    """

    diffusion: tuple[Values, Values] = np.inf, 0.0
    reaction: tuple[Values, Values] = np.inf, 0.0
    transfer: Floats | None = None
    inverse: Values = 1.0
    off: Values = 0.0
    flux: Values = 0.0
    source: Load = Load()
    inflow: Load = Load()
    doubt: str = ""


def margins_of(restored: Restored) -> Margins:
    """For a problem that the proof covers."""
    grid, written, terms = restored.grid, restored.written, restored.record.cells

    def known(role: str) -> Samples:
        return _known(restored, terms[role], written[role])

    def on_some_cell(marks: Mask) -> bool:
        return anywhere(
            grid.comm, np.broadcast_to(marks & grid.present_cells, grid.cells.local)[grid.owned]
        )

    K, mu = known("diffusion"), known("reaction")
    degree, values = K.hull(grid.cell)
    least, most = _extremes(values)
    off = _SAFETY * K.misfit.largest
    if on_some_cell(~(off < _RESOLVED * least)):
        return Margins(doubt="the diffusion varies too much within a cell")
    least = np.where(least > 0, least, 1.0)  # Where the unknown is absent
    others = estimate_total_polynomial_degree(written["extra_flux"]) if "extra_flux" in terms else 0
    spare = restored.degree - grid.radial - 2 * max(degree, others, 1)
    inverse = _inverse(values, max(spare, 0) // degree) if degree else 1.0

    # In UFL the two terms are taken together, since in kelvin they nearly cancel.
    gain = _read(restored, written["source"] - written["reaction"] * restored.u, exact_too=False)
    size = np.abs(grid.on_corners(restored.u.x.array)).max(axis=0)
    parts = [(gain.misfit, 1.0), (_recorded(terms["source"]), 1.0)]
    source = _load([*parts, (_recorded(terms["reaction"]), size)])
    transfer, inflow = _on_walls(restored)
    flux = known("extra_flux").misfit.rms if "extra_flux" in terms else 0.0
    low, high = _range(mu, restored)
    if not all(
        not anywhere(grid.comm, ~np.isfinite(v)) for v in (source.mean, inflow.mean, flux, low)
    ):
        return Margins(doubt="some data has no value near the edge of a cell")
    ranges = (least - off, most + off), (np.maximum(low, 0.0), high)
    share = np.minimum(off / least, _RESOLVED)
    return Margins(*ranges, transfer, inverse / (1 - share), share, flux, source, inflow)


def _on_walls(restored: Restored) -> tuple[Floats, Load]:
    grid, natural = restored.grid, restored.record.natural
    transfer, mean, rms = np.zeros((3, natural.size))
    for wall in restored.record.walls:
        facets = natural if wall.facets is None else wall.facets
        data = {r: _known(restored, term, None, facets) for r, term in wall.data.items()}
        here = np.searchsorted(natural, facets)
        if "inflow" in data:
            load = _load([(data["inflow"].misfit, 1.0)])
        else:
            (low, high), ambient = _range(data["coefficient"], restored), data["ambient"]
            u, (a, b) = restored.u.x.array[grid.facet_vertices(facets)], _range(ambient, restored)
            drop = np.maximum(u.max(axis=0) - a, b - u.min(axis=0))
            load = _load([(ambient.misfit, high), (data["coefficient"].misfit, drop)])
            mean[here] += ambient.misfit.rms * data["coefficient"].misfit.rms
            transfer[here] += np.maximum(low, 0.0)
        mean[here] += load.mean
        rms[here] += np.sqrt(load.square)
    return transfer, Load(mean, rms**2)


def _load(parts: list[tuple[Misfit, Values]]) -> Load:
    """Of a sum of data, each times a factor."""
    with np.errstate(invalid="ignore"):
        mean, rms = (sum(getattr(m, name) * f for m, f in parts) for name in ("doubt", "rms"))
    return Load(mean, rms**2)


def _recorded(term: Term) -> Misfit:
    return term.misfit if isinstance(term, Samples) else Misfit()


def _known(
    restored: Restored, term: Term, written: Expr | None, facets: Indices | None = None
) -> Samples:
    if isinstance(term, Samples):
        return term
    return _read(restored, term.in_form(restored.fields) if written is None else written, facets)


def _read(
    restored: Restored, expression: Expr, facets: Indices | None = None, *, exact_too: bool = True
) -> Samples:
    """UFL as the samples of a polynomial. One that is that polynomial is read if `exact_too`."""
    grid, datum = restored.grid, Datum("the data", expression, restored.grid.mesh)
    cell, degree = grid.cell, restored.degree
    if facets is not None:
        cell, degree = cell.facet, restored.fields.wall_rule.degree
    own = 0 if datum.expression is None else 2 * estimate_total_polynomial_degree(datum.expression)
    exact = datum.integrated_exactly and (own <= degree + 2 or cell.dim == 0)
    if exact and not exact_too:
        return Samples(np.zeros((1, 1)))
    many = facets is None and total(grid.comm, grid.cells.owned) > FEW
    sides = None if facets is None else grid.first[facets]
    place = Place(grid, rule(cell, own if exact else 4 if many else degree), sides)
    samples = Sampler(datum, place)()
    misfit = Misfit() if exact else misfit_of(datum, place, samples)
    # The bound's own integrals have the first rule's mean, and not the second's.
    missed = (
        np.abs(misfit.mean).reshape(-1, *np.shape(misfit.doubt)).sum(axis=0)
        if np.size(misfit.mean)
        else 0.0
    )
    return Samples(samples, place.rule, replace(misfit, doubt=misfit.doubt + missed), facets)


def _range(datum: Samples, restored: Restored) -> tuple[Floats, Floats]:
    cell = restored.grid.cell if datum.facets is None else restored.grid.cell.facet
    (low, high), off = _extremes(datum.hull(cell)[1]), _SAFETY * datum.misfit.largest
    return low - off, high + off


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """Of numbers `(points, cells)`, or of the eigenvalues of such matrices."""
    if values.ndim > 2:
        values = np.concatenate(np.linalg.eigvalsh(values.T).T)
    return values.min(axis=0), values.max(axis=0)


def _inverse(values: Floats, degree: int) -> Floats:
    """By the polynomial of this degree in `K` that is nearest to `1 / K`, which is Chebyshev's."""
    if values.ndim > 2:  # A matrix is measured against its mean.
        sizes, axes = np.linalg.eigh(values.mean(axis=2).T)
        root = axes / np.sqrt(np.abs(sizes))[:, None]
        values = np.einsum("nia,ijpn,njb->abpn", root, values, root)
    least, most = _extremes(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.tanh((degree + 1) * np.arctanh(np.sqrt(least / most))) ** -2.0)

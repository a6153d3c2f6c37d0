"""What the bound has to allow for, since data varies within the cells. All is collective."""

from dataclasses import dataclass, replace

import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.sampling.kept import Samples
from bpeg_dolfinx.sampling.polynomials import Misfit, misfit_of
from bpeg_dolfinx.sampling.quadrature import rule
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

    K, mu = known("diffusion"), known("reaction")
    degree, values = K.hull(grid.cell)
    least, most = _extremes(values)
    off = _SAFETY * K.misfit.largest
    unresolved = ~(off < _RESOLVED * least) & grid.present_cells
    if anywhere(grid.comm, np.broadcast_to(unresolved, grid.cells.local)[grid.owned]):
        return Margins(doubt="the diffusion varies too much within a cell")
    least = np.where(least > 0, least, 1.0)  # Where the unknown is absent
    others = estimate_total_polynomial_degree(written["extra_flux"]) if "extra_flux" in terms else 0
    spare = restored.degree - grid.radial - 2 * max(degree, others, 1)
    inverse = _inverse(values, max(spare, 0) // degree) if degree else 1.0

    # In UFL the two terms are taken together, since in kelvin they nearly cancel.
    gain = _read(restored, written["source"] - written["reaction"] * restored.u, exact_too=False)
    u = grid.on_corners(restored.u.x.array)
    parts = [(misfit, 1.0, 1.0) for misfit in (gain.misfit, _recorded(terms["source"]))]
    source = _load([*parts, (_recorded(terms["reaction"]), u.min(axis=0), u.max(axis=0))])
    (transfer, inflow), (low, high) = _on_walls(restored), _range(mu, restored)
    extra = known("extra_flux").misfit if "extra_flux" in terms else Misfit()
    doubts = source.mean, inflow.mean, extra.doubt, K.misfit.doubt, mu.misfit.doubt
    if anywhere(grid.comm, not all(np.isfinite(values).all() for values in doubts)):
        return Margins(doubt="some data is singular, or has features that its samples miss")
    ranges = (least - off, most + off), (np.maximum(low, 0.0), high)
    share = np.minimum(off / least, _RESOLVED)
    return Margins(*ranges, transfer, inverse / (1 - share), share, extra.rms, source, inflow)


def _on_walls(restored: Restored) -> tuple[Floats, Load]:
    grid, natural = restored.grid, restored.record.natural
    transfer, mean, rms = np.zeros((3, natural.size))
    for wall in restored.record.walls:
        facets = natural if wall.facets is None else wall.facets
        data = {r: _known(restored, term, None, facets) for r, term in wall.data.items()}
        here = np.searchsorted(natural, facets)
        if "inflow" in data:
            load = _load([(data["inflow"].misfit, 1.0, 1.0)])
        else:
            (low, high), ambient = _range(data["coefficient"], restored), data["ambient"]
            u, (a, b) = restored.u.x.array[grid.facet_vertices(facets)], _range(ambient, restored)
            drops = a - u.max(axis=0), b - u.min(axis=0)
            load = _load([(ambient.misfit, low, high), (data["coefficient"].misfit, *drops)])
            transfer[here] += np.maximum(low, 0.0)
        mean[here] += load.mean
        rms[here] += np.sqrt(load.square)
    return transfer, Load(mean, rms**2)


def _load(parts: list[tuple[Misfit, Values, Values]]) -> Load:
    """Of a sum of data, each times a factor that lies between two values."""
    mean = rms = np.zeros(())
    for misfit, low, high in parts:
        size = np.maximum(np.abs(low), np.abs(high))
        with np.errstate(invalid="ignore"):
            mean = mean + misfit.doubt * size + misfit.rms * (high - low) / 2
        rms = rms + misfit.rms * size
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
    sides = None if facets is None else grid.first[facets]
    place = Place(grid, rule(cell, own if exact else degree), sides)
    samples = Sampler(datum, place)()
    misfit = Misfit() if exact else misfit_of(datum, place, samples)
    # The bound's own integrals have the first rule's mean, and not the second's.
    missed = np.abs(misfit.mean).sum(axis=tuple(range(np.ndim(misfit.mean) - 1)))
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

"""How well each cell conducts and absorbs: the weights of the bound."""

import numpy as np
import ufl

from bpeg_dolfinx.estimate.margins import Margins
from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.model.dependence import holds_unknown
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere, largest

_SINGULAR = 1e-14
"""A cell's least diffusion counts as none below this share of its mean."""


class Weights:
    """Arrays over the local cells, of which one entry may stand for all. Collective.

    Attributes:
        diffusion, reaction: As the norm has them, in UFL. The latter holds the weight.
        least, mean: The smallest eigenvalue of that diffusion, and the mean of them all.
        uptake: The smallest value of that reaction.
        doubt: Why the estimate is no bound, if the diffusion says so.
    """

    def __init__(self, restored: Restored) -> None:
        grid, data, h = restored.grid, restored.data, restored.grid.cell_size
        self.reaction = restored.slope(restored.loss("cell"))
        self.uptake = restored.samples(self.reaction / restored.weight).min(axis=0)
        samples = restored.samples(data.diffusion)
        least, mean = (values.reshape(samples.shape[-2:]) for values in _eigenvalues(samples))
        least, self.mean = least.min(axis=0), np.maximum(mean.mean(axis=0), 0.0)

        # No norm of the gradient measures an error where nothing diffuses. The scheme has a
        # diffusion of its own there, and the indicator takes one of that size.
        singular = least <= _SINGULAR * self.mean
        added = np.where(singular, self.uptake * h**2 + _SINGULAR * largest(grid.comm, mean), 0.0)
        fades = singular | holds_unknown(restored.written["diffusion"])
        added += fades * (self.mean - least)
        if not isinstance(data.velocity, ufl.classes.Zero):
            b = restored.samples(data.velocity / restored.weight, grid.cell.centre)
            added += np.linalg.norm(b[:, 0], axis=0) * h / 2
        self.least = np.maximum(least + added, TINY)
        self.mean = np.maximum(self.mean + added, TINY)
        self.diffusion = data.diffusion
        if anywhere(grid.comm, self.least != least):
            isotropic = ufl.Identity(len(grid.x)) if data.diffusion.ufl_shape else 1
            self.diffusion += restored.cellwise(self.least - least) * isotropic

        self.doubt = ""
        if anywhere(grid.comm, (singular & grid.present_cells)[grid.owned]):
            self.doubt = "the diffusion is singular, or jumps within a cell"

    def lower(self, margins: Margins) -> None:
        """From the least of the samples to what the data cannot be below."""
        self.least = np.minimum(self.least, np.maximum(margins.diffusion[0], TINY))
        self.uptake = np.minimum(self.uptake, margins.reaction[0])


def _eigenvalues(samples: Floats) -> tuple[Floats, Floats]:
    """The least and the mean."""
    if samples.ndim == 2:
        return samples, samples
    return np.linalg.eigvalsh(samples.T)[..., 0].T, np.trace(samples) / len(samples)

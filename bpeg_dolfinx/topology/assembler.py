"""Assembling a compiled form or expression, straight into arrays that have the cell last.

DOLFINx packs each coefficient for the whole mesh before it assembles, which takes longer than our
cheap kernels do. So FFCx's kernels on cells run in a loop of ours, in one pass. DOLFINx does the
rest: all that is on facets, or holds a Function whose degrees of freedom it has to transform.
"""

from collections.abc import Mapping
from copy import copy

import numpy as np
from dolfinx import cpp, fem, la
from ufl.algorithms import extract_coefficients

from bpeg_dolfinx.native.library import address, kernels
from bpeg_dolfinx.parallel.collective import Floats, Indices
from bpeg_dolfinx.topology.grid import Grid


def assembled(form: fem.Form, grid: Grid, space: fem.FunctionSpace) -> Floats:
    """A linear form in one of the grid's spaces, by DOLFINx, with its ghosts. Collective."""
    vector = grid.spaces.function(space, "vector").x
    fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


class Assembler:
    """Reads the Functions and Constants as they are at each call. Nothing here communicates."""

    def __init__(self, compiled: fem.Form | fem.Expression, grid: Grid) -> None:
        self.compiled, self._grid = compiled, grid
        self._kernels: list[tuple[Indices, Indices | None]] = []
        """Each as kernels.c takes it, with its cells unless those are all the owned ones."""
        if isinstance(compiled, fem.Expression):
            ufcx, given = compiled.ufcx_expression, extract_coefficients(compiled.ufl_expression)
            places = ufcx.original_coefficient_positions
            fields = [given[places[k]]._cpp_object for k in range(ufcx.num_coefficients)]
            on_facets, parts = ufcx.entity_dimension < grid.dim, [(ufcx, None)]
        else:
            ufcx, fields = compiled.ufcx_form, compiled._cpp_object.coefficients
            count, *_, end = ufcx.form_integral_offsets[1 : len(fem.IntegralType) + 1]
            on_facets, parts = end > count, []
            self._dofs = [space.dofmap.map() for space in compiled._cpp_object.function_spaces]
            for k in range(count):
                cells = compiled._cpp_object.domains(fem.IntegralType.cell, k)
                everywhere = ufcx.form_integral_ids[k] < 0 and cells.size == grid.cells.owned
                parts.append((ufcx.form_integrals[k], None if everywhere else cells))
        spaces, mesh = [field.function_space for field in fields], grid.mesh._cpp_object
        if on_facets or any(V.element.needs_dof_transformations or V.mesh != mesh for V in spaces):
            return

        self._fields = fields
        self._arrays = [grid.node_x, grid.nodes.T]  # They have to outlive their addresses
        sizes = *grid.node_x.shape, grid.cell.corners, len(fields)
        layout = [*map(address, self._arrays), *sizes]
        for field, space in zip(fields, spaces, strict=True):
            self._arrays += (arrays := [field.x.array, space.dofmap.map()])
            layout += [*map(address, arrays), arrays[1].shape[1], space.dofmap.bs]
        for part, cells in parts:
            kernel = np.array([address(part.tabulate_tensor_float64), *layout])
            self._kernels.append((kernel, cells))

    def add_integrals(self, out: Floats) -> None:
        """Of a linear form in a DG space, to `(its degrees of freedom on a cell, owned cells)`."""
        if not self._kernels:
            vector = np.zeros((self._grid.cells.local, len(out)))
            fem.assemble_vector(vector.ravel(), self.compiled)
            out += vector[self._grid.owned].T
        for kernel, cells in self._kernels:
            if cells is None:
                self._tabulate(kernel, None, out)
            else:
                out[:, cells] += self._tabulate(kernel, cells, np.zeros((len(out), cells.size)))

    @property
    def on_cells(self) -> bool:
        """Whether it runs in our own loop, as `with_corners` needs."""
        return bool(self._kernels)

    def with_corners(self, values: Mapping[fem.Function, Floats]) -> Floats:
        """The integrals, if some P1 or DG1 Functions had these corner values on every cell."""
        grid, other = self._grid, copy(self)
        dofs = np.tile(np.arange(grid.cell.corners, dtype=np.int32), grid.cells.owned)
        other._kernels = [(kernel.copy(), cells) for kernel, cells in self._kernels]
        for function, corners in values.items():
            for k in (k for k, field in enumerate(self._fields) if field is function._cpp_object):
                for kernel, _ in other._kernels:
                    fields = kernel[-4 * len(self._fields) :].reshape(-1, 4)
                    fields[k, :2] = address(corners), address(dofs)
        other.add_integrals(out := np.zeros((grid.cell.corners, grid.cells.owned)))
        return out

    def add_matrix(self, matrix: la.MatrixCSR) -> None:
        """Of a bilinear form in P1 spaces, to a matrix that has room for it."""
        if not self._kernels:
            fem.assemble_matrix(matrix, self.compiled)
        for kernel, cells in self._kernels:
            kernels.add_matrices(
                kernel, self._constants(),
                self._grid.cells.owned if cells is None else cells.size, cells, *self._dofs,
                matrix.indptr, matrix.indices, matrix.data,
            )  # fmt: skip

    def values(self, where: Indices) -> Floats:
        """Of an expression on these cells or sides, as `(*its shape, points, those)`."""
        if not self._kernels:
            return np.moveaxis(self.compiled.eval(self._grid.mesh, where), (0, 1), (-1, -2))
        shape = self.compiled.ufcx_expression.num_points, *self.compiled.value_shape, where.size
        values = self._tabulate(self._kernels[0][0], where, np.zeros(shape))
        return values.transpose(*range(1, values.ndim - 1), 0, -1)

    def _tabulate(self, kernel: Indices, cells: Indices | None, out: Floats) -> Floats:
        if count := out.shape[-1]:
            kernels.tabulate(kernel, self._constants(), count, cells, out.size // count, out)
        return out

    def _constants(self) -> Floats:
        return cpp.fem.pack_constants(self.compiled._cpp_object)

"""Making PETSc objects, on a communicator where dropping them is always safe.

Python frees objects at different times on each rank. petsc4py therefore only sets them aside, and
`PETSc.garbage_cleanup` on their communicator destroys those that all ranks have dropped. A mesh's
own communicator will not do: once the mesh is gone nobody can clean up on it, and PETSc duplicates
it anew, collectively, on just those ranks where its last object has died.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.parallel.collective import Floats, Indices

_lasting: list[tuple[MPI.Intracomm, PETSc.Comm]] = []


def lasting_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator of the same ranks that is never freed, cleaned of garbage. Collective."""
    for known, _ in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(known)
            return known
    known = comm.Dup()
    _lasting.append((known, PETSc.Comm(known).duplicate()))
    return known


def square_matrix(
    comm: MPI.Comm, rows: Indices, columns: Indices, values: Floats, block: int = 1
) -> PETSc.Mat:
    """A matrix from the owned rows in CSR form, with global columns. Collective.

    On one rank the arrays are not copied, and the columns of each row must be sorted.
    """
    PETSc.garbage_cleanup(comm)
    size = (rows.size - 1, PETSc.DETERMINE)
    csr = (*(a.astype(PETSc.IntType, copy=False) for a in (rows, columns)), values)
    if comm.size == 1:
        matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
    else:
        matrix = PETSc.Mat().createAIJ((size, size), block, csr=csr, comm=comm)
    matrix.setBlockSize(block)
    return matrix


def graph_matrix(
    comm: MPI.Intracomm, diagonal: Floats, columns: Floats | Indices, couplings: Floats
) -> PETSc.Mat:
    """`diagonal - couplings`, whose other two arrays are `(neighbours, rows)`. Collective."""
    # Imported here: it takes a tenth of a second, which importing the package need not pay.
    from scipy.sparse import csr_array

    itself = (comm.exscan(diagonal.size) or 0) + np.arange(diagonal.size)
    numbers = np.stack([itself, *columns], axis=1, dtype=PETSc.IntType, casting="unsafe")
    values = np.stack([np.maximum(diagonal, np.finfo(float).tiny), *-couplings], axis=1)
    rows = np.arange(diagonal.size + 1, dtype=PETSc.IntType) * values.shape[1]
    shape = (diagonal.size, max(comm.allreduce(diagonal.size), 1))
    matrix = csr_array((values.ravel(), numbers.ravel(), rows), shape=shape)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return square_matrix(comm, matrix.indptr, matrix.indices, matrix.data)

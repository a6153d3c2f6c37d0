"""Making PETSc objects, on a communicator where dropping them is always safe.

Python frees objects at different times on each rank. petsc4py therefore only sets them aside, and
`PETSc.garbage_cleanup` on their communicator destroys those that all ranks have dropped. A mesh's
own communicator will not do: once the mesh is gone nobody can clean up on it, and PETSc duplicates
it anew, collectively, on just those ranks where its last object has died.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.parallel import Floats, Indices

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
    comm: MPI.Comm, rows: Indices, columns: Indices, values: Floats, numbers: Indices | Floats
) -> PETSc.Mat:
    """A matrix from the owned rows in CSR form, with sorted local columns. Collective.

    `numbers` holds each local column's global number. On one rank the arrays are not copied.
    """
    PETSc.garbage_cleanup(comm)
    size, rows = (rows.size - 1, PETSc.DETERMINE), rows.astype(PETSc.IntType, copy=False)
    if comm.size == 1:
        csr = (rows, columns.astype(PETSc.IntType, copy=False), values)
        return PETSc.Mat().createAIJWithArrays((size, size), csr, comm=comm)
    csr = (rows, np.asarray(numbers, dtype=PETSc.IntType)[columns], values)
    return PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)

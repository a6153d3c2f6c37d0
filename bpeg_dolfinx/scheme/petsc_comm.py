"""The communicator on which our PETSc objects live, so that dropping them is always safe.

Python frees objects at different times on each rank. petsc4py therefore only sets them aside, and
`PETSc.garbage_cleanup` on their communicator destroys those that all ranks have dropped. A mesh's
own communicator will not do: once the mesh is gone nobody can clean up on it, and PETSc duplicates
it anew, collectively, on just those ranks where its last object has died.
"""

from mpi4py import MPI

from petsc4py import PETSc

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

"""The package's own communicators: one for each group of ranks and each purpose.

MPI has only a few thousand. So all meshes on the same ranks share ours, which are never freed.
"""

from collections.abc import Callable
from typing import Any, Literal

from mpi4py import MPI

#: The duplicates made so far, by purpose. Those for "agreement" carry only its votes, since a rank
#: with an error casts one while the others may be in any other collective call.
duplicates: dict[str, list[MPI.Comm]] = {"agreement": [], "petsc": []}


def duplicate(
    comm: MPI.Comm,
    purpose: Literal["agreement", "petsc"],
    wait: Callable[[MPI.Request], Any] = MPI.Request.Wait,
) -> MPI.Comm:
    """Our communicator with the ranks of `comm`, for a purpose. The first call is collective.

    That call waits for the other ranks with `wait`, since nothing can end a wait inside ``Dup``.
    """
    for known in duplicates[purpose]:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    wait(comm.Ibarrier())
    duplicates[purpose].append(comm.Dup())
    return duplicates[purpose][-1]

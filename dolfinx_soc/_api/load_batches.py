"""Checking a user's many loads, and assembling them a batch at a time."""

from collections.abc import Iterator
from itertools import islice

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._fine import Loads, Role, Unknowns, assemble_load, load_columns
from dolfinx_soc._support import agreed, check, memory, require_same

#: The number of loads that pass through the basis together: enough for matrix products to pay, and
#: few enough to bound the memory.
BATCH = 64
#: The number of fine vectors that each load of a batch takes as work space.
_WORK = 8


def assemble_in_batches(
    unknowns: Unknowns, loads: Loads, dirichlet: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Yield the loads in arrays shaped (load, unknown), with at most `BATCH` loads in each."""
    comm = unknowns.V.mesh.comm
    with agreed(comm):
        items = check.loads("loads", loads)
    require_same(comm, loads=[isinstance(item, PETSc.Mat) for item in items])
    columns = {
        i: unknowns.restrict_columns(
            load_columns(unknowns, item, Role("load", f"loads[{i}]"))
        ).tocsc()
        for i, item in enumerate(items)
        if isinstance(item, PETSc.Mat)
    }
    count = len(items) + sum(matrix.shape[1] - 1 for matrix in columns.values())
    nbytes = 8.0 * (count + _WORK * min(count, BATCH)) * unknowns.num_dofs
    memory.require(comm, nbytes, f"Solving for {count} loads", "Ask for fewer at a time")

    def rows() -> Iterator[np.ndarray]:
        for i, item in enumerate(items):
            if i in columns:
                yield from (columns[i][:, [j]].toarray()[:, 0] for j in range(columns[i].shape[1]))
            else:
                yield assemble_load(unknowns, item, dirichlet, Role("load", f"loads[{i}]"))

    waiting = rows()
    while batch := list(islice(waiting, BATCH)):
        yield np.array(batch)

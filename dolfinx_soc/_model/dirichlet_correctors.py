"""Dirichlet values g act as the rough load b = -Ag. Its corrector is kept beside a model.

A load's *corrector* w is the part of its solution that the basis cannot hold:

    Aw + Cᵀλ = b,  Cw = 0.

It decays as the basis functions do. So b is split into *local loads*, one for each coarse cell, and
each is solved on that cell's patch (Henning and Målqvist, SIAM J. Sci. Comput. 36, 2014).
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._basis import Block, Blocks
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._patches import LocalLoads
from dolfinx_soc._support import anywhere, concatenate, dot, offsets_of


class DirichletCorrector(NamedTuple):
    """The corrector of a boundary load."""

    load: np.ndarray
    values: np.ndarray
    by_cell: Blocks | None = None  # if patches gave it, its part for each coarse cell's local load
    is_stale: np.ndarray | bool = False  # whether each coarse cell's patch has changed since

    @classmethod
    def of(
        cls, load: np.ndarray, correctors: Blocks, earlier: "DirichletCorrector | None" = None
    ) -> "DirichletCorrector":
        """The sum of some local loads' correctors, and of earlier ones that are not stale."""
        cells = np.flatnonzero(np.diff(correctors.offsets)).astype(np.int32)
        blocks = correctors.blocks.items()
        parts = ((cell, Block(cells[block.functions], block.values)) for cell, block in blocks)
        by_cell = Blocks(correctors.unknowns, np.arange(len(correctors.offsets)), parts)
        if earlier and earlier.by_cell:
            by_cell = earlier.by_cell.replace(np.asarray(earlier.is_stale), by_cell)
        return cls(load, by_cell.combine(np.ones(by_cell.num_owned)), by_cell)

    def multiple(self, comm: MPI.Comm, load: np.ndarray) -> float | None:
        """The factor by which a load is this one, if there is one."""
        factor = dot(comm, load, self.load) / dot(comm, self.load, self.load)
        differs = abs(load - factor * self.load) > 1e-13 * abs(load)
        return None if anywhere(comm, differs.any()) else factor


class CorrectorCache:
    """The latest corrector. It serves for any multiple of its Dirichlet values."""

    def __init__(self, comm: MPI.Comm, latest: DirichletCorrector | None = None):
        self._comm = comm
        self._latest = latest

    def is_for_another(self, load: np.ndarray) -> bool:
        """Whether it has a corrector, but not for this load."""
        return self._latest is not None and self._latest.multiple(self._comm, load) is None

    def values(
        self, load: np.ndarray, solve: Callable[[DirichletCorrector | None], DirichletCorrector]
    ) -> np.ndarray:
        """The corrector of a load. Where that is new, `solve` makes it from the last one."""
        latest = self._latest
        if latest and not np.any(latest.is_stale) and (factor := latest.multiple(self._comm, load)):
            return factor * latest.values
        self._latest = solve(latest)
        return self._latest.values

    def without(self, is_stale: np.ndarray) -> "CorrectorCache":
        """A cache for a model in which some patches are new."""
        latest = self._latest
        return CorrectorCache(
            self._comm, latest and latest._replace(is_stale=latest.is_stale | is_stale)
        )


def split_into_local_loads(
    unknowns: Unknowns, load: np.ndarray, is_wanted: np.ndarray | bool = True
) -> LocalLoads:
    """The parts of one load that some coarse cells own, where those are not zero."""
    counts = is_wanted & cells_where(unknowns, load != 0)
    rows = {cell: load[None, unknowns.rows(cell)] for cell in unknowns.cells if counts[cell]}
    return LocalLoads(offsets_of(counts), rows)


def cells_where(unknowns: Unknowns, is_marked: np.ndarray) -> np.ndarray:
    """For every coarse cell, whether it owns a marked unknown."""
    return concatenate(unknowns.comm, unknowns.by_owner(is_marked[None]))[:, 0]

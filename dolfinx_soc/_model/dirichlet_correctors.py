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
    by_cell: Blocks | None = None  # the part of each coarse cell's local load, if patches gave it
    is_stale: np.ndarray | bool = False  # whether each coarse cell's patch has changed since

    @classmethod
    def of(
        cls, load: np.ndarray, correctors: Blocks, earlier: "DirichletCorrector | None" = None
    ) -> "DirichletCorrector":
        """Sum some local loads' correctors, with the parts of an earlier one that are not stale."""
        cells = np.flatnonzero(np.diff(correctors.offsets)).astype(np.int32)
        blocks = correctors.blocks.items()
        parts = ((cell, Block(cells[block.functions], block.values)) for cell, block in blocks)
        by_cell = Blocks(correctors.unknowns, np.arange(len(correctors.offsets)), parts)
        if earlier and earlier.by_cell:
            by_cell = earlier.by_cell.replace(np.asarray(earlier.is_stale), by_cell)
        return cls(load, by_cell.combine(np.ones(by_cell.num_owned)), by_cell)

    def multiple(self, comm: MPI.Comm, load: np.ndarray) -> float | None:
        """The factor c with `load` = c times this corrector's load, or None if there is none."""
        factor = dot(comm, load, self.load) / dot(comm, self.load, self.load)
        differs = abs(load - factor * self.load) > 1e-13 * abs(load)
        return None if anywhere(comm, differs.any()) else factor


class CorrectorCache:
    """A cache of the latest corrector, which serves for any multiple of its Dirichlet values."""

    def __init__(self, comm: MPI.Comm, latest: DirichletCorrector | None = None):
        self._comm = comm
        self._latest = latest

    def is_for_another(self, load: np.ndarray) -> bool:
        """Whether the cache holds a corrector, but not one for a multiple of this load."""
        return self._latest is not None and self._latest.multiple(self._comm, load) is None

    def values(
        self, load: np.ndarray, solve: Callable[[DirichletCorrector | None], DirichletCorrector]
    ) -> np.ndarray:
        """Return a load's corrector: from the cache, or else by `solve` from the cached one."""
        latest = self._latest
        if latest and not np.any(latest.is_stale) and (factor := latest.multiple(self._comm, load)):
            return factor * latest.values
        self._latest = solve(latest)
        return self._latest.values

    def without(self, is_stale: np.ndarray) -> "CorrectorCache":
        """Copy the cache, with the parts of some coarse cells marked as stale."""
        latest = self._latest
        return CorrectorCache(
            self._comm, latest and latest._replace(is_stale=latest.is_stale | is_stale)
        )


def split_into_local_loads(
    unknowns: Unknowns, load: np.ndarray, is_wanted: np.ndarray | bool = True
) -> LocalLoads:
    """Split a load by the coarse cells that own it, and keep the wanted, nonzero parts."""
    counts = is_wanted & cells_where(unknowns, load != 0)
    rows = {cell: load[None, unknowns.rows(cell)] for cell in unknowns.cells if counts[cell]}
    return LocalLoads(offsets_of(counts), rows)


def cells_where(unknowns: Unknowns, is_marked: np.ndarray) -> np.ndarray:
    """For every coarse cell, whether it owns a marked unknown."""
    return concatenate(unknowns.comm, unknowns.by_owner(is_marked[None]))[:, 0]

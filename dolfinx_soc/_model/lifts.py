"""Dirichlet values act as a rough load. Its corrector, the *lift*, is kept beside a model."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._basis import Block, Blocks
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._patches import Shares
from dolfinx_soc._support import anywhere, concatenate, dot, offsets_of


class Lift(NamedTuple):
    """The corrector of a boundary load."""

    load: np.ndarray
    values: np.ndarray
    shares: Blocks | None = None  # if patches gave it, its part for each coarse cell's share
    is_stale: np.ndarray | bool = False  # whether each coarse cell's patch has changed since

    @classmethod
    def of(cls, load: np.ndarray, correctors: Blocks, earlier: "Lift | None" = None) -> "Lift":
        """The sum of the correctors of `shares_of`, and of those shares that are not stale."""
        cells = np.flatnonzero(np.diff(correctors.offsets)).astype(np.int32)
        blocks = correctors.blocks.items()
        parts = ((cell, Block(cells[block.functions], block.values)) for cell, block in blocks)
        shares = Blocks(correctors.unknowns, np.arange(len(correctors.offsets)), parts)
        if earlier and earlier.shares:
            shares = earlier.shares.replaced(np.asarray(earlier.is_stale), shares)
        return cls(load, shares.combine(np.ones(shares.num_owned)), shares)

    def multiple(self, comm: MPI.Comm, load: np.ndarray) -> float | None:
        """The factor by which a load is this one, if there is one."""
        factor = dot(comm, load, self.load) / dot(comm, self.load, self.load)
        differs = abs(load - factor * self.load) > 1e-13 * abs(load)
        return None if anywhere(comm, differs.any()) else factor


class LiftCache:
    """The latest lift. It serves for any multiple of its Dirichlet values."""

    def __init__(self, comm: MPI.Comm, lift: Lift | None = None):
        self._comm = comm
        self._lift = lift

    def is_for_another(self, load: np.ndarray) -> bool:
        """Whether it has a lift, but not for this load."""
        return self._lift is not None and self._lift.multiple(self._comm, load) is None

    def values(self, load: np.ndarray, solve: Callable[[Lift | None], Lift]) -> np.ndarray:
        """The lift of a load. Where that is new, `solve` makes it from the last one."""
        lift = self._lift
        if lift and not np.any(lift.is_stale) and (factor := lift.multiple(self._comm, load)):
            return factor * lift.values
        self._lift = solve(lift)
        return self._lift.values

    def without(self, is_stale: np.ndarray) -> "LiftCache":
        """A cache for a model in which some patches are new."""
        lift = self._lift
        return LiftCache(self._comm, lift and lift._replace(is_stale=lift.is_stale | is_stale))


def shares_of(unknowns: Unknowns, load: np.ndarray, is_wanted: np.ndarray | bool = True) -> Shares:
    """Some coarse cells' shares of one load, where those are not zero."""
    counts = is_wanted & cells_where(unknowns, load != 0)
    rows = {cell: load[None, unknowns.rows(cell)] for cell in unknowns.cells if counts[cell]}
    return Shares(offsets_of(counts), rows)


def cells_where(unknowns: Unknowns, is_marked: np.ndarray) -> np.ndarray:
    """For every coarse cell, whether it owns a marked unknown."""
    return concatenate(unknowns.comm, unknowns.by_owner(is_marked[None]))[:, 0]

"""Recursive bisection of coarse cells, which orders both the cells and the eliminations."""

import math
from collections.abc import Sequence
from itertools import compress
from operator import itemgetter

from mpi4py import MPI

import numpy as np

from dolfinx_soc._support import concatenate

Cells = tuple[int, ...]


class Bisector:
    """Cuts sets of coarse cells in two.

    Args:
        centres: Of their bounding boxes, one row per axis.
        extents: The sides of those boxes.
    """

    def __init__(self, centres: np.ndarray, extents: np.ndarray):
        # In units of a typical cell, so that the lines of a regular grid lie at the integers.
        typical = np.median(extents, axis=1)[:, None]
        corner = (centres - extents / 2).min(axis=1)[:, None]
        self._axes = ((centres - corner) / typical).round(6).tolist()

    def halve(self, cells: Sequence[int]) -> tuple[Cells, Cells]:
        """Cut across the longest side, near its middle."""
        select, longest = itemgetter(*cells), -1.0
        for axis in self._axes:
            along = select(axis)
            first, last = min(along), max(along)
            if last - first > longest + 1e-3:
                x, low, high, longest = along, first, last, last - first
        middle = (low + high) / 2
        # Prefer an even grid line, so that overlapping sets share halves.
        cut: float = 2 * round(middle / 2)
        if abs(cut - middle) > 1.1 or not low < cut <= high:
            cut = math.floor(middle + 0.5)
        if not low < cut <= high:
            cut = middle
        below = tuple(compress(cells, [at < cut for at in x]))
        above = tuple(compress(cells, [at >= cut for at in x]))
        if not below:  # concentric cells
            return above[: len(above) // 2], above[len(above) // 2 :]
        return below, above

    def ordered_together(self, comm: MPI.Comm) -> np.ndarray:
        """All the cells in `order`. Half of the ranks take each half of them, and so on."""
        cells: Sequence[int] = range(len(self._axes[0]))
        team = range(comm.size)
        while len(team) > 1 and len(cells) > 1:
            is_later = comm.rank >= team[middle := len(team) // 2]
            cells, team = self.halve(cells)[is_later], team[middle:] if is_later else team[:middle]
        return concatenate(comm, np.array(self.order(cells) if comm.rank == team[0] else [], int))

    def order(self, cells: Sequence[int]) -> list[int]:
        """The cells along a space-filling curve: any run of them is compact."""
        if len(cells) == 1:
            return list(cells)
        return [cell for half in self.halve(cells) for cell in self.order(half)]

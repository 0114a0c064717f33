"""Where coarse cells lie, in space and among the ranks.

Recursive coordinate bisection (Berger and Bokhari, IEEE Trans. Comput. 36, 1987) orders both the
cells and the eliminations.
"""

import math
from collections.abc import Sequence
from itertools import compress
from operator import itemgetter

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_soc._host import geometry
from dolfinx_soc._support import allreduce, concatenate

Cells = tuple[int, ...]


class Bisector:
    """Recursive coordinate bisection of sets of coarse cells.

    Args:
        centres: The centres of all the coarse cells' bounding boxes, as (axis, cell).
        extents: The sides of those boxes, as (axis, cell).
    """

    def __init__(self, centres: np.ndarray, extents: np.ndarray):
        # In units of a typical cell, so that the lines of a regular grid lie at the integers.
        typical = np.median(extents, axis=1)[:, None]
        corner = (centres - extents / 2).min(axis=1)[:, None]
        self._axes = ((centres - corner) / typical).round(6).tolist()

    def halve(self, cells: Sequence[int]) -> tuple[Cells, Cells]:
        """The two halves of some cells, cut across their longest side near its middle."""
        select = itemgetter(*cells)
        longest = -1.0
        for axis in self._axes:
            along = select(axis)
            first = min(along)
            last = max(along)
            if last - first > longest + 1e-3:
                x = along
                low = first
                high = last
                longest = last - first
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

    def order_together(self, comm: MPI.Comm) -> np.ndarray:
        """The `order` of all the cells, on every rank. Each half of the ranks orders one half."""
        cells: Sequence[int] = range(len(self._axes[0]))
        team = range(comm.size)
        while len(team) > 1 and len(cells) > 1:
            middle = len(team) // 2
            is_later = comm.rank >= team[middle]
            cells = self.halve(cells)[is_later]
            team = team[middle:] if is_later else team[:middle]
        return concatenate(comm, np.array(self.order(cells) if comm.rank == team[0] else [], int))

    def order(self, cells: Sequence[int]) -> list[int]:
        """The cells along a space-filling curve: any run of them is compact."""
        if len(cells) == 1:
            return list(cells)
        return [cell for half in self.halve(cells) for cell in self.order(half)]


class CellLayout:
    """The coarse cells' boxes and owners, which the stages need and a `Partition` does not show.

    Attributes:
        centres: The centres of the coarse cells' bounding boxes, as (axis, cell).
        extents: The sides of those boxes, as (axis, cell).
        bisector: The bisection of those boxes.
        ranges: Where each rank's coarse cells start.
        owned: This rank's coarse cells.
    """

    def __init__(self, mesh: Mesh, labels: np.ndarray, num_cells: int):
        comm = mesh.comm
        self.centres, self.extents = bounding_boxes(mesh, labels, num_cells)
        self.bisector = Bisector(self.centres, self.extents)
        sizes = allreduce(comm, np.bincount(labels, minlength=num_cells))
        self.ranges = owner_ranges(sizes, comm.size)
        self.owned = range(*self.ranges[comm.rank : comm.rank + 2])


def bounding_boxes(mesh: Mesh, labels: np.ndarray, num_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the sides of the coarse cells' boxes, one row per axis."""
    vertices = np.ascontiguousarray(geometry.cell_vertices(mesh).T)
    lower = np.full((mesh.geometry.dim, num_cells), np.inf)
    upper = np.full_like(lower, -np.inf)
    for axis in range(mesh.geometry.dim):
        x = mesh.geometry.x[:, axis].take(vertices)
        np.minimum.at(lower[axis], labels, x.min(axis=0))
        np.maximum.at(upper[axis], labels, x.max(axis=0))
    lower, upper = allreduce(mesh.comm, np.array([lower, -upper]), MPI.MIN) * [[[1]], [[-1]]]
    extents = upper - lower
    longest = (upper - lower).max(axis=0)
    # Along the normal of a flat piece of surface the extent is only rounding.
    return (lower + upper) / 2, np.where(extents > 1e-8 * longest, extents, longest)


def owner_ranges(sizes: np.ndarray, num_ranks: int) -> np.ndarray:
    """Where each rank's coarse cells start, and the end, for equal shares of their `sizes`."""
    cuts = np.arange(num_ranks + 1) * (sizes.sum() / num_ranks)
    return np.searchsorted(np.cumsum(sizes) - sizes / 2, cuts)

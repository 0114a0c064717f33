"""Where coarse cells lie, in space and among the ranks."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_soc._host import geometry
from dolfinx_soc._partition.bisection import Bisector
from dolfinx_soc._support import allreduce


class Layout:
    """What the stages need to know of a partition, and its users do not.

    Attributes:
        centres: Of the coarse cells' bounding boxes, one row per axis.
        extents: The sides of those boxes.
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
    extents, longest = upper - lower, (upper - lower).max(axis=0)
    # Along the normal of a flat piece of surface the extent is only rounding.
    return (lower + upper) / 2, np.where(extents > 1e-8 * longest, extents, longest)


def owner_ranges(sizes: np.ndarray, num_ranks: int) -> np.ndarray:
    """Give each rank a run of coarse cells with an equal share of the fine cells."""
    shares = np.arange(num_ranks + 1) * (sizes.sum() / num_ranks)
    return np.searchsorted(np.cumsum(sizes) - sizes / 2, shares)

"""How the entries of a distributed vector are grouped: in segments, and by coarse cell."""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._partition import CellLayout
from dolfinx_soc._support import concatenate


class Segments:
    """The entries of a distributed vector, in consecutive segments that each belong to one cell.

    A *cell* here is a coarse cell, or any other group of entries that one rank owns.

    Args:
        comm: The communicator.
        offsets: Where each cell's entries start.
        cell_ranges: Where each rank's cells start.

    Attributes:
        cells: The cells that this rank owns.
        ranges: Where each rank's entries start.
        start: The global number of this rank's first entry.
        size: The number of this rank's entries.
    """

    def __init__(self, comm: MPI.Comm, offsets: np.ndarray, cell_ranges: np.ndarray):
        self.comm = comm
        self.offsets = offsets
        self.cell_ranges = cell_ranges
        self.num_cells = len(offsets) - 1
        self.ranges = offsets[cell_ranges]
        self.cells = range(*cell_ranges[comm.rank : comm.rank + 2])
        self.start = int(self.ranges[comm.rank])
        self.size = int(self.ranges[comm.rank + 1]) - self.start

    def rows(self, cell: int) -> slice:
        """Where an owned cell's entries are in this rank's part of a vector."""
        return slice(self.offsets[cell] - self.start, self.offsets[cell + 1] - self.start)

    def owners(self) -> np.ndarray:
        """The cell of each of this rank's entries."""
        return np.repeat(self.cells, np.diff(self.offsets)[self.cells]).astype(np.int32)


class Closure(NamedTuple):
    """The unknowns of one coarse cell, and the number of coarse cells that share each."""

    unknowns: np.ndarray
    sharing: np.ndarray


class Numbering(Segments):
    """Unknowns that are numbered by coarse cell: all that the patch solvers know of a space.

    Attributes:
        layout: Where the coarse cells lie.
        adjacency: The coarse cells that share a vertex, each cell with itself too.
        closures: The closure of each owned coarse cell.
        nodes_across: About the number of the mesh's nodes along a coarse cell.
        num_fine: The number of unknowns on the mesh itself.
    """

    layout: CellLayout
    adjacency: sp.csr_array
    closures: dict[int, Closure]
    nodes_across: float
    num_fine: int

    @cached_property
    def dimension(self) -> float:
        """The dimension d of the graph of coarse cells, which is 2 for a sheet in space.

        It is found from the 5ᵈ cells that two layers around a cell hold.
        """
        rows = self.adjacency[:: 1 + self.num_cells // 200]
        largest = np.quantile(np.diff((rows @ self.adjacency).indptr), 0.9)
        return float(np.clip(np.log(largest) / np.log(5), 1, 3))

    @cached_property
    def interface_sizes(self) -> np.ndarray:
        """Each coarse cell's share of the unknowns that it has in common with others."""
        fractions = [(1 / sharing[sharing > 1]).sum() for _, sharing in self.closures.values()]
        return concatenate(self.comm, np.round(fractions, 6))


def factor_bytes(unknowns: Numbering, count: int) -> float:
    """An estimate of the bytes that a direct solve on `count` coarse cells takes."""
    interface = unknowns.interface_sizes.mean()
    interiors = unknowns.offsets[-1] * count / unknowns.num_cells
    return 8 * (fill_in(interface, unknowns.dimension, count) + interiors * interface)


def fill_in(interface: float, dimension: float, count: float) -> float:
    """The entries that nested dissection fills in, for `count` cells in `dimension` dimensions.

    `interface` is one cell's share of the unknowns that cells have in common.
    """
    return 3 * interface**2 * count ** max(1, 2 - 2 / dimension)

"""The distinct points of a space's nodes, in an order that does not depend on the ranks."""

import numpy as np
from dolfinx import fem

from dolfinx_soc._support import concatenate, mix, offsets_of

#: Points are told apart on a lattice with this many steps along the longest side. No mesh has its
#: nodes halfway between them.
_STEPS = 2**28 / np.sqrt(np.pi)
#: Each level's boxes are this many times smaller than the last's.
_REFINEMENT = 1.5


class Places:
    """The distinct points of a space's nodes, whole on every rank.

    The nodes of a discontinuous space may share a place.

    Args:
        zero: A function in the space.
        nodes: The owned nodes' points, one row per axis.
        metric: The matrix that takes rows of coordinates to the kernel's own lengths.

    Attributes:
        x: The places, one row per axis.
        local: The place of each of this rank's nodes, ghosts too.
        step: The distance below which points may be one place.
    """

    def __init__(self, zero: fem.Function, nodes: np.ndarray, metric: np.ndarray):
        self._zero = zero
        self._metric = metric
        self.comm = comm = zero.function_space.mesh.comm
        self.dimension = zero.function_space.mesh.topology.dim
        points = concatenate(comm, nodes.T)
        self._corner = points.min(axis=0)
        self.step = (np.ptp(points, axis=0).max() or 1) / _STEPS
        first, numbers = _distinct_rows(self._on_lattice(points))
        self.x = points[first].T.copy()
        start = offsets_of(comm.allgather(nodes.shape[1]))[comm.rank]
        numbered = zero.copy()
        numbered.x.array[: nodes.shape[1]] = numbers[start : start + nodes.shape[1]]
        numbered.x.scatter_forward()
        self.local = numbered.x.array.astype(np.int64)

    def __len__(self) -> int:
        return self.x.shape[1]

    def function(self, local_values: np.ndarray) -> fem.Function:
        """Make a new function, with a value for each of this rank's nodes."""
        function = self._zero.copy()
        function.x.array[:] = local_values
        return function

    def append(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add points, shaped (point, axis), to a copy of the places where they are new.

        Returns all the places, shaped (axis, place), and the number of each point's place.
        """
        everything = np.vstack([self.x.T, points])
        first, numbers = _distinct_rows(self._on_lattice(everything))
        kept = np.sort(first)
        return everything[kept].T.copy(), np.searchsorted(kept, first[numbers[len(self) :]])

    def rescale(self, x: np.ndarray) -> np.ndarray:
        """Take points from (axis, point) to (point, axis) in the kernel's own lengths.

        They are put on the lattice first, since rounding would break ties at random.
        """
        return self._on_lattice(x.T) @ self._metric

    def _on_lattice(self, points: np.ndarray) -> np.ndarray:
        return np.rint((points - self._corner) / self.step)


def coarse_to_fine(points: np.ndarray) -> list[np.ndarray]:
    """Order distinct points from coarse to fine, in blocks whose members lie apart.

    At each level, every box that has no point yet takes the one nearest its centre. The boxes are
    coloured like a chessboard with more colours, and a block is one colour of one level.
    """
    dim = points.shape[1]
    period = 6 if dim < 3 else 4
    turns = np.random.default_rng(0).permutation(period**dim)
    sides = np.ptp(points, axis=0)
    fractions = (points - points.min(axis=0)) / np.where(sides > 0, sides, 1)
    width = sides.max() or 1
    is_taken = np.zeros(len(points), dtype=bool)
    blocks = []
    while not is_taken.all():
        # The outer boxes are centred on the boundary, so that later points are not extrapolated.
        positions = fractions * np.rint(sides / width) + 0.5
        indices = positions.astype(np.int64)
        boxes = np.zeros(len(points), dtype=np.uint64)
        for index in indices.T:
            boxes = mix(boxes + index.astype(np.uint64))
        offsets = np.square(positions - indices - 0.5).sum(axis=1)
        order = np.lexsort([np.where(is_taken, -1, offsets), boxes])
        nearest = order[np.r_[True, np.diff(boxes[order]) != 0]]
        new = np.sort(nearest[~is_taken[nearest]])
        colours = np.ravel_multi_index(tuple(indices[new].T % period), (period,) * dim)
        blocks += [new[colours == colour] for colour in turns]
        is_taken[new] = True
        width /= _REFINEMENT
    return [block for block in blocks if len(block)]


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the first index of each distinct row, in sorted order, and each row's number."""
    order = np.lexsort(rows.T)
    is_first = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)]
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_first) - 1
    return order[is_first], numbers

"""The cluster tree of an H²-matrix: boxes over the nodes, and interpolation in them.

Its top halves sets of coarse cells, and below a coarse cell it halves nodes. It depends on
geometry alone. Every rank holds all of it.
"""

from functools import reduce

import numpy as np
from numpy.polynomial import chebyshev

from dolfinx_soc._covariance.evaluation import try_evaluate
from dolfinx_soc._covariance.traits import Traits

#: The number of Chebyshev points along each axis of a box, by the dimension.
_POINTS = {1: 14, 2: 6, 3: 5}


class Boxes:
    """A binary tree of boxes over the nodes, numbered so that children follow their parent.

    Args:
        traits: The kernel and its traits.
        x: All the nodes, coarse cell by coarse cell, with one row per axis.
        offsets: Where each coarse cell's nodes start.
        tolerance: The allowed error of interpolating the kernel.

    Attributes:
        order: The nodes, so that each box has a run of them. `x` is in this order.
        children: The two children of each box, or -1 for a leaf.
        cells: For each box, the coarse cell that it is the whole of, or else -1.
        grids: Each box's Chebyshev points, as ``(axis, box, point)``.
        is_smooth: Whether the kernel of a distant point can be interpolated in the box.
    """

    def __init__(self, traits: Traits, x: np.ndarray, offsets: np.ndarray, tolerance: float):
        self._traits = traits
        self.tolerance = tolerance
        dim = len(x)
        along = -np.cos(np.linspace(0, np.pi, _POINTS[dim]))
        self._to_coefficients = np.linalg.inv(chebyshev.chebvander(along, len(along) - 1))
        self.width = len(along) ** dim
        self._build(x, offsets, leaf=max(int(2.5 * self.width), 64))
        self.x = x.take(self.order, axis=1)
        self.counts = self.ends - self.starts
        self.is_leaf = self.children[:, 0] < 0
        self._scaled = self.lower / traits.lengths, self.upper / traits.lengths
        self.sizes = np.linalg.norm(self._scaled[1] - self._scaled[0], axis=1)

        unit = (np.array(np.meshgrid(*[along] * dim, indexing="ij")).reshape(dim, 1, -1) + 1) / 2
        self.grids = self.lower.T[:, :, None] + (self.upper - self.lower).T[:, :, None] * unit
        highest = self._to_coefficients[-1:]
        eye = np.eye(len(along))
        self._tails = np.vstack(
            [reduce(np.kron, [highest if i == j else eye for j in range(dim)]) for i in range(dim)]
        )
        self.is_smooth = np.zeros(len(self.sizes), dtype=bool)
        for box in reversed(range(len(self.sizes))):
            self.is_smooth[box] = self._resolves(box)

    def nodes(self, box: int) -> slice:
        """The slice of `order` that holds a box's nodes."""
        return slice(self.starts[box], self.ends[box])

    def interpolation(self, box: int, x: np.ndarray) -> np.ndarray:
        """The matrix (grid point, point) that interpolates from a box's grid to some points."""
        lower = self.lower[box, :, None]
        upper = self.upper[box, :, None]
        t = np.clip((2 * x - lower - upper) / np.maximum(upper - lower, 1e-300), -1, 1)
        degrees = np.arange(len(self._to_coefficients))[:, None]
        factors = self._to_coefficients.T @ np.cos(degrees * np.arccos(t)[:, None])
        return reduce(lambda a, b: (a[:, None] * b).reshape(-1, x.shape[1]), factors)

    def are_apart(self, box: int, others: np.ndarray) -> np.ndarray:
        """Whether interpolation between a box and each other one may work, and would pay."""
        lower, upper = self._scaled
        gaps = np.maximum(np.maximum(lower[others] - upper[box], lower[box] - upper[others]), 0)
        reach = 0.5 * np.maximum(self.sizes[box], self.sizes[others])
        return (
            ((gaps**2).sum(axis=1) > reach**2)
            & (self.counts[box] * self.counts[others] > 1.5 * self.width**2)
            & self.is_smooth[others]
            & self.is_smooth[box]
        )

    def are_resolved(self, values: np.ndarray) -> np.ndarray:
        """For each other box, whether the kernel's highest Chebyshev terms are small enough.

        `values` is shaped (other box, its grid point, grid point).
        """
        tails = (np.abs(t).max(axis=(1, 2)) for t in (self._tails @ values, values @ self._tails.T))
        return np.maximum(*tails) <= self.tolerance

    def _build(self, x: np.ndarray, offsets: np.ndarray, leaf: int) -> None:
        """Halve the coarse cells, and then their nodes, down to boxes of at most `leaf` nodes."""
        cells = np.flatnonzero(np.diff(offsets))
        lengths = self._traits.lengths
        lows, highs = (f.reduceat(x, offsets[cells], axis=1) for f in (np.minimum, np.maximum))
        self.order = np.empty(x.shape[1], dtype=np.int64)
        # Each entry is a box's start, its parent, and either its coarse cells or its nodes.
        waiting = [(0, -1, np.arange(len(cells)), False)]
        rows = []
        for box, (start, parent, members, are_nodes) in enumerate(waiting):
            cell = -1
            if not are_nodes and len(members) == 1:
                cell = cells[members[0]]
                are_nodes = True
                members = np.arange(offsets[cell], offsets[cell + 1])
            if are_nodes:
                points = x.take(members, axis=1)
                weights = np.ones(len(members), dtype=int)
                lower = points.min(axis=1)
                upper = points.max(axis=1)
            else:
                points = (lows + highs)[:, members] / 2
                weights = np.diff(offsets)[cells[members]]
                lower = lows[:, members].min(axis=1)
                upper = highs[:, members].max(axis=1)
            children = [-1, -1]
            if are_nodes and len(members) <= leaf:
                self.order[start : start + len(members)] = members
            else:
                is_low = _lower_half(points / lengths[:, None])
                children = [len(waiting), len(waiting) + 1]
                waiting.append((start, box, members[is_low], are_nodes))
                waiting.append((start + weights[is_low].sum(), box, members[~is_low], are_nodes))
            waiting[box] = (start, parent, members[:0].copy(), are_nodes)
            rows.append((start, start + weights.sum(), parent, cell, children, lower, upper))
        columns = map(np.array, zip(*rows, strict=True))
        self.starts, self.ends, self.parents, self.cells, self.children, self.lower, self.upper = (
            columns
        )

    def _resolves(self, box: int) -> bool:
        """Whether a box's grid interpolates the kernel of a distant point.

        The test is on the nodes or the children's grids, since the box's own grid could miss a
        small inclusion.
        """
        children = self.children[box]
        lower = self.lower[box]
        upper = self.upper[box]
        if not self.is_leaf[box] and not self.is_smooth[children].all():
            return False
        lengths = self._traits.lengths
        reach = 2 * self.sizes[box]
        is_low = lower + upper < self.lower[0] + self.upper[0]
        step = np.where(is_low, reach, -reach) * lengths
        distant = np.clip((lower + upper) / 2 + step, self.lower[0], self.upper[0])
        if np.linalg.norm((distant - (lower + upper) / 2) / lengths) < 0.9 * reach:
            return True  # too large to have a distant point, and its children have been tried
        inside = (
            self.x[:, self.nodes(box)]
            if self.is_leaf[box]
            else self.grids[:, children].reshape(len(lower), -1)
        )
        values = try_evaluate(
            self._traits.kernel, np.hstack([self.grids[:, box], inside]), distant[:, None]
        )
        if values is None:
            return False
        on_grid = values[: self.width, 0]
        exact = values[self.width :, 0]
        return (
            np.abs(on_grid @ self.interpolation(box, inside) - exact).max() <= 10 * self.tolerance
        )


def _lower_half(points: np.ndarray) -> np.ndarray:
    """Mark the points, shaped (axis, point), below a cut across their longest side.

    The odd factors keep rounding from deciding a tie.
    """
    lower = points.min(axis=1)
    sides = np.ptp(points, axis=1)
    axis = np.argmax(sides * (1 - 1e-6 * np.arange(len(sides))))
    if sides[axis] == 0:
        return np.arange(points.shape[1]) < points.shape[1] // 2
    return points[axis] < lower[axis] + 0.499_937 * sides[axis]

"""What a few calls of a kernel tell of it: its variance, its lengths and its roughness."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._covariance.evaluation import (
    Kernel,
    cholesky,
    evaluate,
    not_a_covariance,
    try_evaluate,
)
from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import agreed, concatenate, from_root, mix

#: The fractions of a line at which a kernel's fall is read.
_FRACTIONS = np.r_[0, np.geomspace(1e-4, 0.5, 30)]


def some_nodes(V: fem.FunctionSpace, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pick a node of each of about `count` fine cells, the same on any number of ranks.

    Returns:
        The owned cells that were chosen, their points, and keys that put all in a random order.
    """
    mesh = V.mesh
    keys = np.zeros(geometry.num_owned_cells(mesh), dtype=np.uint64)
    for coordinate in geometry.lattice_midpoints(mesh):
        keys = mix(keys + coordinate.astype(np.uint64))
    stride = max(mesh.topology.index_map(mesh.topology.dim).size_global // count, 1)
    cells = np.flatnonzero(keys % np.uint64(stride) == 0)
    x = elements.cell_nodes(V, cells)
    keys = mix(keys[cells])
    return cells, x[:, np.arange(len(cells)), keys % np.uint64(x.shape[2])], mix(keys)


class Traits:
    """What a kernel is like on a mesh. It is refused if it is seen not to be a covariance.

    Attributes:
        variance: The mean of the kernel's variance at some nodes.
        lengths: For each axis, the distance in which the kernel falls to a common level, relative
            to the longest such distance.
    """

    def __init__(self, kernel: Kernel, V: fem.FunctionSpace):
        self.kernel = kernel
        comm = V.mesh.comm
        _, x, keys = some_nodes(V, 200)
        points = concatenate(comm, x.T)[np.argsort(concatenate(comm, keys))].T
        self._box = geometry.bounding_box(V.mesh)
        with agreed(comm):
            tile = evaluate(kernel, points[:, :, None], points[:, None, :])
            if (np.abs(tile - tile.T) > 1e-10 * np.abs(tile).max()).any():
                raise ValueError(
                    "The kernel is not symmetric. A covariance has kernel(x, y) = kernel(y, x)."
                )
            if not tile.diagonal().max() > 0:
                raise not_a_covariance()
            cholesky(tile.astype(float), tile.diagonal(), jitter=1e-10)
        self._points = points
        self._tile = tile.copy()
        self.variance = float(np.abs(tile.diagonal()).mean())
        self._origins = points[:, :8]
        self.lengths: np.ndarray = from_root(comm, self._lengths)

    def require_unchanged(self, comm: MPI.Comm) -> None:
        """Refuse a kernel that gives other values than it did at first."""
        with agreed(comm):
            tile = evaluate(self.kernel, self._points[:, :, None], self._points[:, None, :])
            if np.abs(tile - self._tile).max() > 1e-10 * np.abs(self._tile).max():
                raise ValueError(
                    "The kernel gives other values than it did in `compress_kernel`, as it does "
                    "when it reads a variable that has changed. Bind that to the kernel, as in "
                    "functools.partial(kernel, length=length), or compress it again."
                )

    def roughness(self, comm: MPI.Comm, steps: np.ndarray) -> float:
        """Estimate the share of the variance in second differences, with a step for each axis."""
        weights = np.array([1, -2, 1])
        fractions = [0.0]
        for axis, step in enumerate(steps):
            for tile in self._along(axis, np.arange(3) * step):
                fractions.append(weights @ tile @ weights / 6 / max(tile[0, 0], 1e-300))
        return comm.bcast(float(np.median(fractions)))

    def metric(self) -> np.ndarray:
        """The matrix that takes rows of coordinates to ones in which the kernel is isotropic."""
        sides = self._box[1] - self._box[0]
        axes = np.diag(self.lengths)
        is_extended = sides > 1e-8 * sides.max()
        distances = _FRACTIONS * (sides / self.lengths)[is_extended].min() / 2
        pairs = list(combinations(np.flatnonzero(is_extended), 2))
        directions = [axes[i] + sign * axes[j] for i, j in pairs for sign in (1, -1)]
        lines = [np.outer(direction, distances) for direction in (*directions, *axes[is_extended])]
        falls = [
            _correlation_loss(self._tiles([x[:, None] + line for x in self._origins.T]))
            for line in lines
        ]
        form = np.eye(len(sides))
        if pairs and all(len(fall) for fall in falls):
            squares = _distances_to_level(falls) ** -2
            squares /= squares[2 * len(pairs) :].max()
            form[is_extended, is_extended] = squares[2 * len(pairs) :]
            for k, (i, j) in enumerate(pairs):
                form[i, j] = form[j, i] = (squares[2 * k] - squares[2 * k + 1]) / 4
        # To few digits, which are the same on any number of ranks.
        values, vectors = np.linalg.eigh(form.round(3))
        root = (vectors * np.maximum(values, 1e-3) ** 0.5) @ vectors.T
        return root.round(3) * (1 / self.lengths[:, None]).round(1)

    def _lengths(self) -> np.ndarray:
        """Measure the kernel's correlation length along each axis, relative to the longest."""
        sides = self._box[1] - self._box[0]
        extended = np.flatnonzero(sides > 1e-8 * sides.max())
        falls = {
            axis: _correlation_loss(self._along(axis, _FRACTIONS * sides[axis]))
            for axis in extended
        }
        known = [axis for axis in extended if len(falls[axis])]
        lengths = np.full(len(sides), np.nan)
        lengths[known] = sides[known] * _distances_to_level([falls[axis] for axis in known])
        ratios = np.nan_to_num(lengths / np.nanmax([*lengths, 1e-300]), nan=1)
        return np.where(ratios > 0.8, 1, np.maximum(ratios, 1e-3))

    def _along(self, axis: Any, distances: np.ndarray) -> list[np.ndarray]:
        """The kernel's matrices on some lines that point into the bounding box."""
        lower, upper = self._box
        if distances[-1] > (upper - lower)[axis] / 2:
            return []
        inward = np.where(self._origins[axis] < (lower + upper)[axis] / 2, 1, -1)
        lines = (
            origin[:, None] + np.outer(np.eye(len(lower))[axis], sign * distances)
            for origin, sign in zip(self._origins.T, inward, strict=True)
        )
        return self._tiles(lines)

    def _tiles(self, lines: Iterable[np.ndarray]) -> list[np.ndarray]:
        """The kernel's matrix on each of the lines of points where the kernel is defined."""
        return [tile for x in lines if (tile := try_evaluate(self.kernel, x, x)) is not None]


def _correlation_loss(tiles: list[np.ndarray]) -> np.ndarray:
    """The mean fall of the correlation along some lines, from the kernel's matrices on them."""
    falls = [1 - t[0] / np.sqrt(t[0, 0] * t.diagonal()) for t in tiles if t.diagonal().min() > 0]
    if not falls:
        return np.empty(0)
    fall = np.mean(falls, axis=0)
    return np.maximum.accumulate(np.maximum(fall - fall[1] / 2, 1e-14))[1:]


def _distances_to_level(falls: list[np.ndarray]) -> np.ndarray:
    """For each line's fall of the correlation, the fraction at which it reaches a common level."""
    level = np.log(max(min([0.2, *(fall[-1] for fall in falls)]), 1e-9))
    return np.exp([np.interp(level, np.log(fall), np.log(_FRACTIONS[1:])) for fall in falls])

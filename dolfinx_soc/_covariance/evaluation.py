"""A user's covariance function: checked calls, and what a few calls tell of it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import agreed, check, concatenate, from_root, mix

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The fractions of a line at which a kernel's fall is read.
_FRACTIONS = np.r_[0, np.geomspace(1e-4, 0.5, 30)]
#: The least share of the variance that counts as a nugget. Less is the fall of a rough kernel.
_LEAST_NUGGET = 1e-3


def evaluate(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Evaluate the kernel and check its result, for broadcastable points shaped (axis, ...)."""
    shape = np.broadcast_shapes(x.shape[1:], y.shape[1:])
    values = kernel(x, y)
    check.require_unmasked("The kernel's result", values)
    values = np.asarray(values)
    if values.shape not in (shape, (1, *shape)) or values.dtype.kind not in "fiu":
        raise ValueError(
            f"The kernel returned {values.dtype} of shape {values.shape} for {shape} pairs of "
            "points. It must give one real number per pair; the first axis is the coordinate."
        )
    if not np.isfinite(values).all():
        raise ValueError("The kernel is not finite. Check it where x = y.")
    return values.reshape(shape)


def evaluate_pairs(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compute kernel(x_i, y_i) for each i, from points shaped (axis, point).

    A kernel need only take a column of points and a row of them, so these are tiles' diagonals.
    """
    tiles = (
        evaluate(kernel, x[:, i : i + 32, None], y[:, None, i : i + 32])
        for i in range(0, x.shape[1], 32)
    )
    return np.concatenate([np.empty(0), *(tile.diagonal() for tile in tiles)])


def lower_triangles(kernel: Kernel, x: np.ndarray) -> np.ndarray:
    """Compute the kernel's lower triangles (set, point, point), for x as (axis, set, point).

    One call of the kernel serves all sets, if it agrees with a call for the first set alone.
    """
    rows, columns = np.tril_indices(x.shape[2])
    first = evaluate(kernel, x[:, 0, :, None], x[:, 0, None, :])[rows, columns]
    with suppress(Exception):  # whatever is wrong for a column and a row too is raised below
        pairs = evaluate(kernel, x.take(rows, axis=2), x.take(columns, axis=2))
        if np.abs(pairs[0] - first).max() <= 1e-12 * np.abs(first).max():
            tiles = np.zeros((x.shape[1], x.shape[2], x.shape[2]))
            tiles[:, rows, columns] = pairs
            return tiles
    sets = x.transpose(1, 0, 2)
    return np.array([evaluate(kernel, y[:, :, None], y[:, None, :]) for y in sets], dtype=float)


def nuggets(kernel: Kernel, x: np.ndarray, step: float) -> np.ndarray:
    """Compute the nugget: the variance that each point shares with no other, however near.

    It is what the correlation loses in a tiny step. A kernel may jump between regions, so this is
    the least loss along all axes. It is zero if the kernel is not defined a step off the mesh.
    """
    shares = np.ones(x.shape[1])
    variances = np.zeros(x.shape[1])
    if not x.size:
        return variances
    inward = np.where(x < x.mean(axis=1, keepdims=True), step, -step)
    is_inside = (x.min(axis=1, keepdims=True) < x) & (x < x.max(axis=1, keepdims=True))
    for steps in (inward, np.where(is_inside, -inward, inward)):
        for axis in np.eye(len(x)):
            pairs = np.stack([x, x + axis[:, None] * steps], axis=2)
            try:
                with np.errstate(all="ignore"):
                    tiles = lower_triangles(kernel, pairs)
            except Exception:  # whatever is wrong on the mesh too is raised there
                return np.zeros(x.shape[1])
            variances = tiles[:, 0, 0]
            products = np.maximum(variances * tiles[:, 1, 1], np.finfo(float).tiny)
            shares = np.minimum(shares, 1 - np.abs(tiles[:, 1, 0]) / np.sqrt(products))
    return variances * shares * (shares > _LEAST_NUGGET)


def cholesky(covariance: np.ndarray, variances: np.ndarray, jitter: float) -> np.ndarray:
    """Compute the Cholesky factor of a covariance or of a stack of them, with some jitter.

    A share of the variances is added to the diagonal in place. It starts as `jitter`, and grows
    until it covers the kernel's rounding.
    """
    diagonal = np.einsum("...ii->...i", covariance)
    while jitter < 1e-3:
        diagonal += jitter * variances + np.finfo(float).tiny
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(covariance)
        jitter *= 30
    raise not_a_covariance()


def not_a_covariance() -> ValueError:
    """The error for a kernel whose matrix is indefinite."""
    return ValueError(
        "The kernel is not positive definite, so it is not a covariance. "
        "Use one that is, such as dolfinx_soc.matern."
    )


def try_evaluate(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """The kernel's matrix for points that may be off the mesh, or None if it fails there."""
    try:
        with np.errstate(all="ignore"):
            return evaluate(kernel, x[:, :, None], y[:, None, :])
    except Exception:  # whatever is wrong on the mesh too is raised there
        return None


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

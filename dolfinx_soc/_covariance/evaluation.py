"""A user's covariance function: checked calls, and what a few calls tell of it."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import agreed, check, concatenate, from_root, mix

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


def evaluate(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The kernel for broadcastable points of the mesh, whose first axis is the coordinate."""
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


def paired(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The kernel for each point and its partner.

    A kernel need only take a column of points and a row of them, so these are tiles' diagonals.
    """
    tiles = (
        evaluate(kernel, x[:, i : i + 32, None], y[:, None, i : i + 32])
        for i in range(0, x.shape[1], 32)
    )
    return np.concatenate([np.empty(0), *(tile.diagonal() for tile in tiles)])


def attempt(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """The matrix for points that may be off the mesh, unless the kernel is not defined there."""
    try:
        with np.errstate(all="ignore"):
            return evaluate(kernel, x[:, :, None], y[:, None, :])
    except Exception:  # whatever is wrong on the mesh too is raised there
        return None


def some_nodes(V: fem.FunctionSpace, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A node of each of about `count` fine cells, the same on any number of ranks.

    Returns:
        The owned cells that were chosen, their points, and keys that put all in a random order.
    """
    mesh = V.mesh
    keys = np.zeros(geometry.num_owned_cells(mesh), dtype=np.uint64)
    for coordinate in geometry.lattice_midpoints(mesh):
        keys = mix(keys + coordinate.astype(np.uint64))
    stride = max(mesh.topology.index_map(mesh.topology.dim).size_global // count, 1)
    cells = np.flatnonzero(keys % np.uint64(stride) == 0)
    x, keys = elements.cell_nodes(V, cells), mix(keys[cells])
    return cells, x[:, np.arange(len(cells)), keys % np.uint64(x.shape[2])], mix(keys)


class Traits:
    """What a kernel is like on a mesh. It is refused if it is seen not to be symmetric.

    Attributes:
        variance: A typical one.
        lengths: Along each axis, the distance in which it falls as much, relative to the longest.
    """

    def __init__(self, kernel: Kernel, V: fem.FunctionSpace):
        self.kernel, comm = kernel, V.mesh.comm
        _, x, keys = some_nodes(V, 200)
        points = concatenate(comm, x.T)[np.argsort(concatenate(comm, keys))].T
        self._box = geometry.bounding_box(V.mesh)
        with agreed(comm):
            tile = evaluate(kernel, points[:, :, None], points[:, None, :])
            if (np.abs(tile - tile.T) > 1e-10 * np.abs(tile).max()).any():
                raise ValueError(
                    "The kernel is not symmetric. A covariance has kernel(x, y) = kernel(y, x)."
                )
        self.variance = float(np.abs(tile.diagonal()).mean())
        self._origins = points[:, :8]
        self.lengths: np.ndarray = from_root(comm, self._lengths)

    def roughness(self, comm: MPI.Comm, steps: np.ndarray) -> float:
        """The share of the variance that is about in second differences with these steps."""
        weights, shares = np.array([1, -2, 1]), [0.0]
        for axis, step in enumerate(steps):
            for tile in self._along(axis, np.arange(3) * step):
                shares.append(weights @ tile @ weights / 6 / max(tile[0, 0], 1e-300))
        return comm.bcast(float(np.median(shares)))

    def _lengths(self) -> np.ndarray:
        sides, fractions = self._box[1] - self._box[0], np.r_[0, np.geomspace(1e-4, 0.5, 30)]
        falls = {}
        for axis in np.flatnonzero(sides > 1e-8 * sides.max()):
            tiles = [
                t for t in self._along(axis, fractions * sides[axis]) if t.diagonal().min() > 0
            ]
            if tiles:
                fall = np.mean([1 - t[0] / np.sqrt(t[0, 0] * t.diagonal()) for t in tiles], axis=0)
                falls[axis] = np.maximum.accumulate(np.maximum(fall - fall[1] / 2, 1e-14))[1:]
        level = min([0.2, *(fall[-1] for fall in falls.values())])
        lengths = np.full(len(sides), np.nan)
        for axis, fall in falls.items():
            share = np.interp(np.log(max(level, 1e-9)), np.log(fall), np.log(fractions[1:]))
            lengths[axis] = sides[axis] * np.exp(share)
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
        return [tile for x in lines if (tile := attempt(self.kernel, x, x)) is not None]

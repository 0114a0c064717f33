"""Checked calls of a user's covariance function, and the factors of its matrices."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dolfinx_soc._support import check

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]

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

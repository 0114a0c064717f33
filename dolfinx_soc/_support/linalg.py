"""Orthonormalisation and power iteration, on inner products and maps that the caller supplies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack


def independent_factor(
    gram: np.ndarray, negligible: float, in_order: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky's method, passing over the members that depend on those taken before.

    Args:
        gram: The inner products of some members.
        negligible: The squared length up to which what is left of a member counts as nothing.
        in_order: Take the members as they come. Otherwise the longest remainder is next, which
            is more stable.

    Returns:
        The numbers of the members that were taken, and the lower factor of their Gram matrix.
    """
    if not gram.diagonal().max(initial=0) > negligible:
        return np.empty(0, int), np.empty((0, 0))
    if not in_order:
        factor, pivots, count, _ = lapack.dpstrf(gram, tol=negligible, lower=1)
        return pivots[:count] - 1, np.tril(factor[:count, :count])
    factor = np.zeros_like(gram)
    for i, row in enumerate(gram):
        remainder = row[i:] - factor[i:, :i] @ factor[i, :i]
        if remainder[0] > negligible:
            factor[i:, i] = remainder / np.sqrt(remainder[0])
    taken = np.flatnonzero(factor.diagonal())
    return taken, factor[taken][:, taken]


def orthonormal_combinations(
    gram: np.ndarray, negligible: float, in_order: bool = False
) -> np.ndarray:
    """One row of coefficients for each member that `independent_factor` takes."""
    taken, factor = independent_factor(gram, negligible, in_order)
    rows = np.zeros((len(taken), len(gram)))
    if len(taken):
        rows[:, taken] = lapack.dtrtri(factor, lower=1)[0]
    return rows


def orthonormal_directions(gram: np.ndarray) -> np.ndarray:
    """Orthonormal combinations of members of any length, but for those within 1e-5 of the rest."""
    scale = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
    return orthonormal_combinations(scale[:, None] * gram * scale, 1e-10) * scale


def power_iteration(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    steps: int,
    norm: Callable[[np.ndarray], Any] = np.linalg.norm,
) -> tuple[Any, np.ndarray]:
    """The largest eigenvalue of a self-adjoint map, from below, and about its eigenvector.

    For a block-diagonal map, `norm` may give each entry its block's norm. So does the result.
    """
    x = start
    size = norm(start)
    for _ in range(steps):
        x = apply(x / np.maximum(size, np.finfo(float).tiny))
        size = norm(x)
    return size, x

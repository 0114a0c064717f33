"""Orthonormalisation and power iteration, on inner products and maps that the caller supplies."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack


def independent_factor(
    gram: np.ndarray, negligible: float, in_order: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of a Gram matrix, without the vectors that depend on earlier ones.

    Args:
        gram: The inner products of some vectors.
        negligible: The squared length up to which what is left of a vector counts as nothing.
        in_order: Take the vectors as they come. Otherwise the longest remainder is next, which
            is more stable.

    Returns:
        The indices of the vectors that were taken, and the lower factor of their Gram matrix.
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
    """Coefficients R with R `gram` Rᵀ = I, as (combination, vector).

    There is a row for each vector that `independent_factor` takes with the same arguments.
    """
    taken, factor = independent_factor(gram, negligible, in_order)
    rows = np.zeros((len(taken), len(gram)))
    if len(taken):
        rows[:, taken] = lapack.dtrtri(factor, lower=1)[0]
    return rows


def orthonormal_directions(gram: np.ndarray) -> np.ndarray:
    """Coefficients R with R `gram` Rᵀ = I, as (combination, vector), for vectors of any lengths.

    A vector is left out if it is within 1e-5 of its own length from the span of the others.
    """
    scale = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf) ** -0.5
    return orthonormal_combinations(scale[:, None] * gram * scale, 1e-10) * scale


def power_iteration(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    steps: int,
    norm: Callable[[np.ndarray], Any] = np.linalg.norm,
) -> tuple[Any, np.ndarray]:
    """A lower bound on a self-adjoint map's largest eigenvalue, and an approximate eigenvector.

    For a block-diagonal map, `norm` may return for each entry the norm of its block. The bound is
    then an array too, with the eigenvalue of each entry's block.
    """
    x = start
    size = norm(start)
    for _ in range(steps):
        x = apply(x / np.maximum(size, np.finfo(float).tiny))
        size = norm(x)
    return size, x

"""Localization: the dense algebra that turns a patch's solutions into its centre's functions.

A patch gives Z = A_II⁻¹Cᵀ, Θ = CZ = LLᵀ and the weighted residual R of Z. A function is Zg.
In the coordinates y = Lᵀg its energy is |y|², its moments are Ly and its residual is My, with
M = RL⁻ᵀ. The centre's measurements come first, so the later coordinates leave them alone.

Hou and Zhang's function has Ly₀ = e_i. Super-localization (Hauck and Peterseim, Math. Comp. 92,
2023) changes its later coordinates by

    δ = argmin |M(y₀ + δ)|² + γ|δ|².
"""

import numpy as np
from scipy.linalg import blas, lapack, svd

from dolfinx_soc._support import not_definite

#: The largest relative change of Hou and Zhang's function that keeps it apart from its neighbours.
_CHANGE = 0.8


class Localization:
    """The choice of the moments that a patch's functions have on other cells than its centre.

    Args:
        theta: The matrix Θ, shaped (multiplier, multiplier).
        residual: The residual R, shaped (row on the patch's edge, multiplier).
        num_own: The number of the centre's measurements, which give a function each.
        num_loads: The number of last columns that are loads. They give their correctors.
        gamma: A lower bound for the γ that `weights` will be given.
    """

    def __init__(
        self,
        theta: np.ndarray,
        residual: np.ndarray,
        num_own: int,
        num_loads: int,
        gamma: float = 0.0,
    ):
        m = len(theta) - num_loads
        self._num_own = num_own
        self._L = factor_with_jitter(theta[:m, :m])
        self.has_residual = len(residual) > 0
        targets = np.hstack([np.eye(m, num_own), -theta[:m, m:]])
        self._y = blas.dtrsm(1.0, self._L, targets, lower=1)
        self._sizes = np.linalg.norm(self._y, axis=0)
        self._sizes[num_own:] = np.sqrt(theta.diagonal()[m:]) + np.finfo(float).tiny
        self._M = np.empty((0, m))
        self._residual = np.empty((0, targets.shape[1]))
        if self.has_residual:
            scales = np.r_[self._L.diagonal() ** 2, theta.diagonal()[m:]]
            R = _square_root_of_gram(residual, gamma * scales)
            self._M = blas.dtrsm(1.0, self._L, R[:, :m], side=1, lower=1, trans_a=1)
            self._residual = self._M @ self._y
            self._residual[:, num_own:] += R[:, m:]

    def weights(self, gamma: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Minimise |residual|² + γ |change|². With no γ, keep Hou and Zhang's functions.

        Returns:
            g, one column per function, and each function's residual relative to its size.
        """
        y = self._y.copy()
        residual = self._residual.copy()
        own = self._num_own
        # A function keeps the centre's moments, and a corrector none.
        for columns, first in ((slice(own), own), (slice(own, None), 0)):
            free = self._M[:, first:]
            part = residual[:, columns]
            if gamma is not None and free.size and part.size:
                change = _damped_least_squares(free, part, gamma)
                y[first:, columns] += change
                part += free @ change
        g = blas.dtrsm(1.0, self._L, y, lower=1, trans_a=1)
        loads = np.eye(y.shape[1] - own, y.shape[1], own)
        return np.vstack([g, loads]), np.linalg.norm(residual, axis=0) / self._sizes

    def attainable_residuals(self) -> np.ndarray:
        """Each function's relative residual once its change has reached `_CHANGE`."""
        own = self._num_own
        residual = self._residual[:, :own] / self._sizes[:own]
        free = self._M[:, own:]
        if not self.has_residual:
            return np.empty(0)
        if free.shape[1] == 0:
            return np.linalg.norm(residual, axis=0)
        try:
            U, sigma, _ = svd(free, full_matrices=False)
        except np.linalg.LinAlgError:  # the fast driver fails now and then
            U, sigma, _ = svd(free, full_matrices=False, lapack_driver="gesvd")
        beta = U.T @ residual
        fixed = ((residual - U @ beta) ** 2).sum(axis=0)
        gamma = np.logspace(2, -26, 141)[:, None]
        changes = np.sqrt((sigma / (sigma**2 + gamma)) ** 2 @ beta**2)
        residuals = np.sqrt((gamma / (sigma**2 + gamma)) ** 2 @ beta**2 + fixed)
        curves = zip(changes.T, residuals.T, strict=True)
        return np.array([np.interp(_CHANGE, change, left) for change, left in curves])


def factor_with_jitter(theta: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of Θ, with its diagonal raised slightly if need be.

    At high order on wide patches, rounding can make Θ indefinite.
    """
    for jitter in (0.0, 1e-15, 1e-14, 1e-13, 1e-12):
        L, info = lapack.dpotrf(theta + np.diag(jitter * theta.diagonal()), lower=1)
        if info == 0:
            return L
    raise not_definite()


def _square_root_of_gram(matrix: np.ndarray, negligible: np.ndarray | float) -> np.ndarray:
    """A square R with the Gram matrix of `matrix`, up to what is negligible in each column."""
    if np.all(negligible):
        # Normal equations are several times faster than QR, but lose residuals below 1e-8.
        gram = blas.dsyrk(1.0, matrix.T)
        rounding = 1e-14 * gram.diagonal()
        if (rounding < 1e-3 * negligible).all():
            gram[np.diag_indices_from(gram)] += rounding + 1e-8 * negligible
            R, info = lapack.dpotrf(gram, overwrite_a=1)
            if info == 0:
                return R
    return _triangle(matrix)


def _damped_least_squares(matrix: np.ndarray, right: np.ndarray, gamma: float) -> np.ndarray:
    """The x that minimises |right + matrix x|² + γ |x|²."""
    n = matrix.shape[1]
    if gamma > 1e-10 * np.einsum("ij,ij->", matrix, matrix):
        gram = blas.dsyrk(1.0, matrix, trans=1)
        gram[np.diag_indices(n)] += gamma
        return lapack.dposv(gram, -matrix.T @ right, overwrite_a=1)[1]
    stacked = np.zeros((len(right) + n, n + right.shape[1]), order="F")
    stacked[:-n, :n] = matrix
    stacked[:-n, n:] = right
    np.fill_diagonal(stacked[-n:], np.sqrt(gamma))
    R = _triangle(stacked)
    return blas.dtrsm(-1.0, R[:n, :n], R[:n, n:])


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The square R of a QR factorisation."""
    rows, columns = matrix.shape
    if rows < columns:
        matrix = np.vstack([matrix, np.zeros((columns - rows, columns))])
    factored, _, _ = lapack.dgeqrt(min(columns, 8 if columns < 100 else 16), matrix)
    return np.triu(factored[:columns])

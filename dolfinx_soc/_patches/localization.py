"""From a patch's solutions to its centre's functions. Arrays in, arrays out.

A patch gives Z = A_II⁻¹Cᵀ, Θ = CZ = LLᵀ and the weighted residual R of Z. A function is Zg.
In the coordinates y = Lᵀg its energy is |y|², its moments are Ly and its residual is My, with
M = RL⁻ᵀ. The centre's measurements come first, so the later coordinates leave them alone.
"""

import numpy as np
from scipy.linalg import blas, lapack, svd

from dolfinx_soc._support import not_definite

#: How large a change to the paper's function still keeps it apart from its neighbours.
_CHANGE = 0.8
SMALLEST_EPSILON = 1e-20


class Localization:
    """The choice of the moments that a patch's functions have on other cells than its centre.

    Args:
        theta: Θ.
        residual: R.
        num_own: The number of the centre's measurements, which give a function each.
        num_loads: If that is zero, the number of last columns that are loads. They give their
            solutions with zero moments.
    """

    def __init__(self, theta: np.ndarray, residual: np.ndarray, num_own: int, num_loads: int):
        m = len(theta) - num_loads
        self._num_own, self._L = num_own, _cholesky(theta[:m, :m])
        self.has_residual = len(residual) > 0
        R = _triangle(residual)
        M = blas.dtrsm(1.0, self._L, R[:, :m], side=1, lower=1, trans_a=1)
        if num_own:
            self._y = blas.dtrsm(1.0, self._L, np.eye(m, num_own), lower=1)
            self._residual = M @ self._y
            self._sizes = np.linalg.norm(self._y, axis=0)
        else:
            self._y = blas.dtrsm(-1.0, self._L, theta[:m, m:], lower=1)
            self._residual = M @ self._y + R[:, m:]
            self._sizes = np.sqrt(theta.diagonal()[m:]) + np.finfo(float).tiny
        self._free = M[:, num_own:]

    def weights(self, epsilon: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Minimise |residual|² + ε |change|². With no ε, keep the paper's functions.

        Returns:
            g, one column per function, and each function's residual relative to its size.
        """
        y, residual, n = self._y.copy(), self._residual, self._free.shape[1]
        if epsilon is not None and self.has_residual and n > 0:
            # QR, since normal equations would lose residuals below 1e-8.
            stacked = np.zeros((len(residual) + n, n + y.shape[1]), order="F")
            stacked[:-n, :n], stacked[:-n, n:] = self._free, residual
            np.fill_diagonal(stacked[-n:], np.sqrt(epsilon))
            R = _triangle(stacked)
            change = blas.dtrsm(-1.0, R[:n, :n], R[:n, n:])
            y[self._num_own :] += change
            residual = residual + self._free @ change
        g = blas.dtrsm(1.0, self._L, y, lower=1, trans_a=1)
        g = g if self._num_own else np.vstack([g, np.eye(g.shape[1])])
        return g, np.linalg.norm(residual, axis=0) / self._sizes

    def attainable_residuals(self) -> np.ndarray:
        """Each function's relative residual once its change has reached `_CHANGE`."""
        residual = self._residual / self._sizes
        if self._free.shape[1] == 0:
            return np.linalg.norm(residual, axis=0)
        U, sigma, _ = svd(self._free, full_matrices=False, lapack_driver="gesvd")
        beta = U.T @ residual
        fixed = ((residual - U @ beta) ** 2).sum(axis=0)
        epsilon = np.logspace(2, -26, 141)[:, None]
        changes = np.sqrt((sigma / (sigma**2 + epsilon)) ** 2 @ beta**2)
        residuals = np.sqrt((epsilon / (sigma**2 + epsilon)) ** 2 @ beta**2 + fixed)
        curves = zip(changes.T, residuals.T, strict=True)
        return np.array([np.interp(_CHANGE, change, left) for change, left in curves])


def choose_epsilon(attainable_residuals: np.ndarray) -> float:
    """One ε for the whole problem, large enough to keep nearly all functions apart."""
    if len(attainable_residuals) == 0:
        return SMALLEST_EPSILON
    return max(10 * float(np.quantile(attainable_residuals, 0.9)) ** 2, SMALLEST_EPSILON)


def _cholesky(theta: np.ndarray) -> np.ndarray:
    """The lower factor. At high order on wide patches, rounding can make Θ indefinite."""
    for jitter in (0.0, 1e-15, 1e-14, 1e-13, 1e-12):
        L, info = lapack.dpotrf(theta + np.diag(jitter * theta.diagonal()), lower=1)
        if info == 0:
            return L
    raise not_definite()


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """The square R of a QR factorisation."""
    rows, columns = matrix.shape
    if rows < columns:
        matrix = np.vstack([matrix, np.zeros((columns - rows, columns))])
    factored, _, _ = lapack.dgeqrt(min(columns, 8 if columns < 100 else 16), matrix)
    return np.triu(factored[:columns])

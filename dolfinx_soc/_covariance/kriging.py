"""A Gaussian field given some measurements y, by dense simple kriging.

With the measured places P, the variances Σ of their errors, and Θ = K(P, P) + Σ,

    mean(x) = K(x, P) Θ⁻¹ y,   covariance(x, x') = K(x, x') - K(x, P) Θ⁻¹ K(P, x').

See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), section 2.2.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from dolfinx_soc._covariance.evaluation import Kernel, cholesky, evaluate, evaluate_pairs

#: About the number of pairs of points in one call of the kernel.
_PAIRS = 2**18
#: Exact values at one place may differ by this share of the largest, as rounding makes them.
_SAME = 1e-12
#: The first share of the variance that is added to Θ's diagonal.
_JITTER = 1e-13


class Data(NamedTuple):
    """Measurements at distinct places."""

    places: np.ndarray = np.empty(0, dtype=np.int64)
    values: np.ndarray = np.empty(0)
    variances: np.ndarray = np.empty(0)  # the variances of their errors

    @classmethod
    def merge(cls, places: np.ndarray, values: np.ndarray, noise: np.ndarray) -> "Data":
        """Merge the measurements at each place to their weighted mean, or to an exact one."""
        order = np.lexsort([noise, places])
        distinct, starts = np.unique(places[order], return_index=True)
        group = np.searchsorted(distinct, places)
        best = order[starts]
        differs = np.abs(values - values[best][group]) > _SAME * np.abs(values).max(initial=0)
        if len(clashes := np.flatnonzero(differs & (noise == 0))):
            i = best[group[clashes[0]]]
            j = clashes[0]
            raise ValueError(
                f"Points {i} and {j} are at one place, and have the exact values {values[i]} and "
                f"{values[j]}. Leave one out, or pass their error as `noise`."
            )
        least = noise[best]
        weights = np.divide(least[group], noise, out=np.ones(len(noise)), where=noise > 0) ** 2
        totals = np.bincount(group, weights)
        return cls(distinct, np.bincount(group, weights * values) / totals, least**2 / totals)


class Kriging:
    """A Gaussian field on some places, given any measurements. It never communicates.

    Args:
        kernel: The covariance before the measurements.
        x: The places, one row per axis.
        data: The measurements.
    """

    def __init__(self, kernel: Kernel, x: np.ndarray, data: Data):
        self.kernel = kernel
        self.x = x
        self.data = data
        theta = self._prior(data.places, data.places)
        scale = theta.diagonal().copy()
        theta[np.diag_indices_from(theta)] += data.variances
        self._factor = cholesky(theta, scale, _JITTER)

    def mean(self, places: np.ndarray) -> np.ndarray:
        """Compute the kriged mean at some places, for a mean of zero before the measurements."""
        weights = self._solve(self.data.values)
        return np.concatenate([weights @ tile for tile in self._tiles(self.data.places, places)])

    def prior_variance(self, places: np.ndarray) -> np.ndarray:
        """The variance at some places before the measurements."""
        return evaluate_pairs(self.kernel, self.x[:, places], self.x[:, places])

    def variance(self, places: np.ndarray) -> np.ndarray:
        """Compute the kriging variance, at a cost for each place of the measurements squared."""
        tiles = self._tiles(self.data.places, places, fewest=512)
        explained = np.concatenate([np.square(self._whiten(tile)).sum(axis=0) for tile in tiles])
        return np.maximum(self.prior_variance(places) - explained, 0)

    def covariance(self, few: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Compute the kriged covariance, shaped (one of `few`, one of `places`)."""
        weights = self._solve(self._prior(self.data.places, few))
        tiles = self._tiles(np.r_[few, self.data.places], places)
        return np.hstack([tile[: len(few)] - weights.T @ tile[len(few) :] for tile in tiles])

    def root(self, places: np.ndarray, nuggets: np.ndarray, jitter: float) -> np.ndarray:
        """The Cholesky factor of the covariance on some places, less a variance at each."""
        covariance = self._prior(places, places)
        scale = covariance.diagonal().copy()
        whitened = self._whiten(self._prior(self.data.places, places))
        covariance -= whitened.T @ whitened
        covariance[np.diag_indices_from(covariance)] -= nuggets
        return cholesky(covariance, scale, jitter)

    def _solve(self, b: np.ndarray) -> np.ndarray:
        """Compute Θ⁻¹b."""
        return cho_solve((self._factor, True), b, check_finite=False) if b.size else b

    def _whiten(self, b: np.ndarray) -> np.ndarray:
        """Compute L⁻¹b, for the Cholesky factor L of Θ."""
        return solve_triangular(self._factor, b, lower=True, check_finite=False) if b.size else b

    def _prior(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The kernel's matrix between two sets of places."""
        return np.hstack(list(self._tiles(rows, columns)))

    def _tiles(
        self, rows: np.ndarray, columns: np.ndarray, fewest: int = 1
    ) -> Iterator[np.ndarray]:
        """Yield the kernel's matrix between two sets of places, some columns at a time."""
        if not len(rows) or not len(columns):
            yield np.zeros((len(rows), len(columns)))
            return
        x = self.x[:, rows, None]
        width = max(_PAIRS // len(rows), fewest)
        for start in range(0, len(columns), width):
            y = self.x[:, None, columns[start : start + width]]
            yield np.asarray(evaluate(self.kernel, x, y), dtype=np.float64)

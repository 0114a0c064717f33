"""Samples at full resolution, from a sparse inverse Cholesky factor of the covariance.

Places come from coarse to fine. Each is u_i = Σ w_ij u_j + s_i z_i, where the sum is its best
prediction from the nearest earlier ones, s_i is that prediction's error, and z is white noise. See
Vecchia, J. R. Stat. Soc. B 50 (1988), and Schäfer, Katzfuss and Owhadi, SIAM J. Sci. Comput. 43
(2021). Measured places come first, so that the others are conditioned on them.

A nugget is white noise, which would spoil those predictions. So it is drawn apart, and added.
"""

import math
from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dolfinx_soc._covariance.evaluation import cholesky, lower_triangles, nuggets
from dolfinx_soc._covariance.kriging import Kriging
from dolfinx_soc._covariance.places import Places, coarse_to_fine
from dolfinx_soc._support import agreed, allreduce, concatenate, from_root, memory, tuning, warn

#: The number of neighbours in a first try, on a line or a surface.
_NEIGHBOURS = 30
#: The number of neighbours in a first try, in a solid.
_NEIGHBOURS_IN_SOLID = 60
#: Each further try has this many times the neighbours.
_GROWTH = 1.5
#: A covariance that stays off by this share of the variance gets a warning.
_PROMISED = 0.025
#: For each try, the error that ends the tries, as a share of the variance. The last two tries are
#: dear, and only keep the promise.
_AIMS = 0.015, 0.015, 0.02, 0.02, 0.02
#: The number of searches for an error that is above the last aim. One search may understate an
#: error by a seventh.
_SEARCHES = 16
#: More neighbours do not mend a covariance that is off by this share of the variance.
_HOPELESS = 0.4
#: Errors are judged against at least this share of the variance before the measurements.
_LEAST_VARIANCE = 1e-2
#: The covariance is tested between all places and this many random ones, besides the outermost.
_PROBES = 16
#: The number of further tests in a search, each at the places where the covariance was most off.
_CLIMBS = 3
#: This share of the variance, as white noise, keeps a smooth kernel's weights bounded.
_JITTER = 1e-10
#: A nugget shows within this many of the lattice steps that tell places apart.
_NUGGET_STEPS = 4
#: About the number of entries of the small matrices that are factored at a time.
_ENTRIES = 2**17


class _Predictions(NamedTuple):
    """Places that are predicted together, from earlier blocks alone."""

    rows: slice
    weights: sp.csr_array


class VecchiaFactor:
    """A square root of a field's covariance. All ranks build it, and rank 0 keeps it.

    Args:
        places: The places of the space's nodes.
        kriging: The field, on those places and then any others that are measured.

    Attributes:
        size: The length of the noise.
    """

    def __init__(self, places: Places, kriging: Kriging):
        self._places = places
        self._kriging = kriging
        self._comm = places.comm
        data = kriging.data
        blocks = coarse_to_fine(places.rescale(places.x))
        blocks = [block[~np.isin(block, data.places)] for block in blocks]
        exact = data.places[data.variances == 0]
        noisy = data.places[data.variances > 0]
        self._order = np.concatenate([exact, noisy, *blocks])
        self._positions = np.argsort(self._order)[: len(places)]
        self._local = self._positions[places.local]
        self._count = len(self._order)
        ends = len(data.places) + np.cumsum([len(block) for block in blocks])
        least = min(len(data.places) + tuning.dense_places, self._count)
        self._ends = np.unique(ends[ends >= least])
        self._head = slice(len(exact), self._ends[0])
        self._nuggets = from_root(self._comm, self._find_nuggets)
        self.size = self._count * (2 if self._nuggets.any() else 1)
        with agreed(self._comm):
            if self._comm.rank == 0:
                head = self._head
                self._head_root = kriging.root(self._order[head], self._nuggets[head], _JITTER)
        self._blocks: list[_Predictions] = []
        self._deviations = np.zeros(self._count)  # of the predictions' errors
        self._fit()

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """Turn rank 0's noise into a sample with mean zero, on this rank's nodes."""
        return from_root(self._comm, self._times, noise)[self._local]

    def _find_nuggets(self) -> np.ndarray:
        """Find the nugget of each place in the order.

        It is zero at a measured place, since the measurement includes its own nugget.
        """
        kriging = self._kriging
        step = _NUGGET_STEPS * self._places.step
        x = kriging.x[:, self._order]
        found = np.zeros(self._count)
        # The first places cover the domain, and spare most kernels the search.
        if nuggets(kriging.kernel, x[:, : self._ends[0]], step).any():
            found = nuggets(kriging.kernel, x, step)
        found[: len(kriging.data.places)] = 0
        return found

    def _fit(self) -> None:
        """Add neighbours until the covariance passes its test."""
        count = _NEIGHBOURS_IN_SOLID if self._places.dimension == 3 else _NEIGHBOURS
        for aim in _AIMS:
            self._predict_all(count)
            error = self._worst_error(searches=1)
            count = math.ceil(_GROWTH * count)
            if not aim < error < _HOPELESS or memory.shortage(self._comm, self._nbytes(count)):
                break
        if _AIMS[-1] < error < _HOPELESS:
            error = self._worst_error(_SEARCHES)
        if not error <= _PROMISED:
            warn(
                f"The samples' covariance is off by {error:.1%} of the variance. Each node is "
                "drawn from its neighbours, which does not suit a kernel that wraps around or "
                "oscillates. Mesh the closed surface itself, or, for a field with no measurements, "
                "pass subgrid=False to draw from the basis."
            )

    def _worst_error(self, searches: int) -> float:
        """The largest error of the covariance that some searches find, as a share of the variance.

        Each takes the rows of random places, and then those of the places that were most off.
        """
        comm = self._comm
        places = self._places
        kriging = self._kriging
        scaled = places.rescale(places.x)
        drawn = np.random.default_rng(0).integers(len(places), size=(searches, _PROBES))
        probes = np.unique(np.r_[drawn[0], scaled.argmin(axis=0), scaled.argmax(axis=0)])
        with agreed(comm):
            least = _LEAST_VARIANCE * kriging.prior_variance(probes).max()
            scale = max(kriging.variance(probes).max(), least, np.finfo(float).tiny)
        errors = np.zeros(len(places))
        is_probed = np.zeros(len(places), dtype=bool)
        for search, climb in product(range(searches), range(1 + _CLIMBS)):
            if search and not climb:
                probes = np.unique(drawn[search])
            found = from_root(comm, self._covariance, probes)[:, places.local]
            with agreed(comm):
                misses = np.abs(found - kriging.covariance(probes, places.local)).max(axis=0)
            errors[places.local] = np.maximum(errors[places.local], misses / scale)
            errors = allreduce(comm, errors, MPI.MAX)
            is_probed[probes] = True
            probes = np.argsort(np.where(is_probed, 1, -errors.round(6)), kind="stable")[:_PROBES]
        return float(errors.max())

    def _nbytes(self, count: int) -> float:
        """The memory that this rank needs for predictions from `count` neighbours."""
        return self._count * (8.0 * 5 * _PROBES + 18 * count * (self._comm.rank == 0))

    def _predict_all(self, count: int) -> None:
        """Compute each place's prediction from `count` earlier nodes, and nearby measurements.

        Measured places are counted apart, or a cluster of them would crowd out the nodes.
        """
        comm = self._comm
        kriging = self._kriging
        self._blocks = []
        cure = "Pass subgrid=False, or use a coarser mesh"
        memory.require(comm, self._nbytes(count), "Sampling at full resolution", cure)
        x = kriging.x[:, self._order]
        scaled = self._places.rescale(x)
        num_measured = len(kriging.data.places)
        for start, end in zip(self._ends, self._ends[1:], strict=False):
            own = np.array_split(np.arange(start, end), comm.size)[comm.rank]
            with agreed(comm):
                measured = _nearest(scaled[:num_measured], scaled[own], count // 2)
                nodes = _nearest(scaled[num_measured:start], scaled[own], count)
                near = np.hstack([measured, num_measured + nodes])
                rows = np.column_stack([near, own])
                weights, deviations = _predict(kriging, x, self._nuggets, rows)
            near, weights, deviations = (concatenate(comm, a) for a in (near, weights, deviations))
            if comm.rank == 0:
                starts = near.shape[1] * np.arange(len(near) + 1, dtype=np.int32)
                entries = weights.ravel(), near.ravel(), starts
                matrix = sp.csr_array(entries, shape=(len(near), start))
                self._blocks.append(_Predictions(slice(start, end), matrix))
                self._deviations[start:end] = deviations

    def _times(self, noise: np.ndarray) -> np.ndarray:
        """Multiply noise, a vector or columns, by the root of the covariance with its nugget."""
        u = self._correlated(noise[: self._count])
        if self.size > self._count:
            u += (np.sqrt(self._nuggets) * noise[self._count :].T).T
        return u

    def _correlated(self, noise: np.ndarray) -> np.ndarray:
        """Multiply noise, a vector or columns, by the root of the covariance without its nugget."""
        u = (self._deviations * noise.T).T
        u[self._head] = self._head_root @ noise[self._head]
        for rows, weights in self._blocks:
            u[rows] += weights @ u[: rows.start]
        return u

    def _covariance(self, probes: np.ndarray) -> np.ndarray:
        """Compute the exact covariance of the samples, shaped (probe, place)."""
        b = np.zeros((self._count, len(probes)))
        b[self._positions[probes], np.arange(len(probes))] = 1
        white = self._nuggets[:, None] * b
        for rows, weights in reversed(self._blocks):
            b[: rows.start] += weights.T @ b[rows]
            b[rows] *= self._deviations[rows, None]
        b[self._head] = self._head_root.T @ b[self._head]
        return (self._correlated(b) + white)[self._positions].T


def _nearest(known: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    """Find the `count` nearest known points, or all, as numbers shaped (point, neighbour)."""
    count = min(count, len(known))
    if not count or not len(points):
        return np.empty((len(points), count), dtype=np.int32)
    tree = KDTree(known, balanced_tree=False, compact_nodes=False)
    return tree.query(points, count)[1].reshape(len(points), count).astype(np.int32)


def _predict(
    kriging: Kriging, x: np.ndarray, white: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the weights that predict each row's last place from its others, and the error.

    They are for the field less a `white` noise, which has that variance at each place.
    """
    count = rows.shape[1] - 1
    weights = np.empty((len(rows), count))
    deviations = np.empty(len(rows))
    step = max(_ENTRIES // count**2, 64)
    for start in range(0, len(rows), step):
        batch = slice(start, start + step)
        tiles = lower_triangles(kriging.kernel, x[:, rows[batch]])
        diagonals = np.einsum("ijj->ij", tiles)
        variances = diagonals.copy()
        diagonals -= white[rows[batch]]
        L = cholesky(tiles, variances, _JITTER)
        deviations[batch] = L[:, -1, -1]
        w = weights[batch]
        w[:] = L[:, -1, :-1]
        # NumPy has no triangular solve for a stack of matrices.
        for j in reversed(range(count)):
            w[:, j] /= L[:, j, j]
            w[:, :j] -= w[:, j, None] * L[:, j, :j]
    return weights, deviations

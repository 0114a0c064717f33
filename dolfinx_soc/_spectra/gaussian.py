"""Coarse coefficients of Gaussian fields: c = Fz for white noise z has the covariance FFᵀ = K⁻¹."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky_banded, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._support import agreed, from_root, memory, petsc, stack_rows


def white_noise(comm: MPI.Comm, rng: np.random.Generator | int | None, size: int) -> np.ndarray:
    """Draw standard normal numbers, and return rank 0's on every rank.

    Every rank draws, so that equal generators stay equal.
    """
    with agreed(comm):
        try:
            noise = np.random.default_rng(rng).standard_normal(size)
        except (TypeError, ValueError):
            raise TypeError(f"`rng` must be a NumPy Generator or a seed, not {rng!r}.") from None
    comm.Bcast(noise)
    return noise


class InverseRoot:
    """A factor F with FFᵀ = K⁻¹, on rank 0, since MUMPS gives no access to half a solve."""

    def __init__(self, coarse: CoarseSpace):
        self._coarse = coarse
        comm = coarse.comm
        matrix = stack_rows(comm, petsc.to_scipy(coarse.matrix))
        self._order = from_root(comm, reverse_cuthill_mckee, matrix, symmetric_mode=True)
        lower = sp.tril(matrix[self._order][:, self._order], format="coo")
        shape = int((lower.row - lower.col).max()) + 1, len(self._order)
        nbytes = 8.0 * shape[0] * shape[1] * (comm.rank == 0)
        memory.require(comm, nbytes, "Sampling", "Compress with fewer coarse cells")
        with agreed(comm):
            if comm.rank == 0:
                band = np.zeros(shape, order="F")
                band[lower.row - lower.col, lower.col] = lower.data
                self._band = cholesky_banded(band, overwrite_ab=True, lower=True)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """Compute this rank's part of Fz, for rank 0's noise z."""
        coarse = self._coarse
        rank = self._coarse.comm.rank
        x = from_root(coarse.comm, self._solve, noise)
        return coarse.scale * x[slice(*coarse.basis.ranges[rank : rank + 2])]

    def _solve(self, noise: np.ndarray) -> np.ndarray:
        x = np.empty_like(noise)
        x[self._order] = lapack.dtbtrs(self._band, noise, uplo="L", trans="T")[0].ravel()
        return x

"""Coarse coefficients of Gaussian fields."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky_banded, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._support import agreed, petsc


def white_noise(comm: MPI.Comm, rng: np.random.Generator | int | None, size: int) -> np.ndarray:
    """Rank 0's standard normal draws. Every rank draws, so that equal generators stay equal."""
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
        self._coarse, comm = coarse, coarse.comm
        parts = comm.gather(petsc.to_scipy(coarse.matrix))
        with agreed(comm):
            if parts is not None:
                matrix = sp.csr_array(sp.vstack(parts))
                self._order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
                lower = sp.tril(matrix[self._order][:, self._order], format="coo")
                band = np.zeros(((lower.row - lower.col).max() + 1, len(self._order)), order="F")
                band[lower.row - lower.col, lower.col] = lower.data
                self._band = cholesky_banded(band, overwrite_ab=True, lower=True)

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """This rank's part of F times rank 0's noise."""
        coarse, parts = self._coarse, None
        if coarse.comm.rank == 0:
            x = np.empty_like(noise)
            x[self._order] = lapack.dtbtrs(self._band, noise, uplo="L", trans="T")[0].ravel()
            parts = np.split(x, coarse.basis.ranges[1:-1])
        return coarse.scale * coarse.comm.scatter(parts)

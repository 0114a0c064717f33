"""Cholesky factors of many small principal submatrices of one sparse matrix."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._native.loader import Csr, library, pointer, require_success


class BandFactors:
    """Banded Cholesky factors of many small principal submatrices of one sparse matrix.

    They are held in plain arrays, since a MUMPS factor for each would use up MPI's communicators.

    Args:
        matrix: A symmetric matrix on this rank.
        members: The rows of each submatrix in turn.
        starts: Where each submatrix's rows start in `members`, and the end.
        shifts: A number to add to each diagonal entry. They are raised in a submatrix that needs
            more to be positive. Without them, such a submatrix is refused.

    Attributes:
        members: The given rows, reordered within each submatrix. Vectors follow this order.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        members: np.ndarray,
        starts: np.ndarray,
        shifts: np.ndarray | None = None,
    ):
        ffi, self._lib = library()
        self.members = members.astype(np.int32)
        self.starts = starts.astype(np.int64)
        self._heights = np.empty_like(self.members)
        self._num_constraints = np.zeros(len(starts) - 1, dtype=np.int32)
        self._bands = bands = ffi.new("bands *")
        bands.count = len(starts) - 1
        bands.starts = pointer(self.starts)
        bands.members = pointer(self.members)
        bands.heights = pointer(self._heights)
        bands.num_constraints = pointer(self._num_constraints)
        csr = Csr(matrix)
        slot = np.zeros(matrix.shape[1], dtype=np.int32)
        require_success(self._lib.plan_bands(bands, csr.c, pointer(slot)))
        self._columns = np.empty(self._heights.sum(dtype=np.int64))
        bands.columns = pointer(self._columns)
        given = ffi.NULL if shifts is None else pointer(shifts)
        require_success(self._lib.factor_bands(bands, csr.c, given, pointer(slot)))

    def constrain(self, constraints: Sequence[np.ndarray]) -> None:
        """Make all later solutions orthogonal to some independent rows.

        `constraints` has an array (constraint, member) for each submatrix.
        """
        self._num_constraints[:] = [len(rows) for rows in constraints]
        self._constraints = np.concatenate([np.empty(0), *(rows.ravel() for rows in constraints)])
        self._bands.constraints = pointer(self._constraints)
        self._lib.constrain_bands(self._bands)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Overwrite the submatrices' loads with their solutions, and return the energy of each."""
        energies = np.empty(self._bands.count)
        self._lib.solve_bands(self._bands, pointer(loads), pointer(energies))
        return energies

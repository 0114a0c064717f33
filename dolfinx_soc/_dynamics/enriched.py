"""The basis, with what it misses of each input's static response as one more function.

Added afterwards, that part would follow its signal at once. In the basis it has inertia too.
"""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._support import allreduce, concatenate, from_root, linalg, petsc, stack_rows

#: Below these shares of the energy, a corrector is rounding, or a combination of the others.
_NOTHING, _DEPENDENT = 1e-14, 1e-8


class EnrichedSpace:
    """Functions Φ of unit energy: the basis, then the correctors. Coefficients are replicated.

    Args:
        coarse: The basis.
        stiffness: A.
        correctors: One per row, on the unknowns. They may be zero or dependent.
        energies: Of the responses that they correct.

    Attributes:
        K: ΦᵀAΦ.
    """

    def __init__(
        self,
        coarse: CoarseSpace,
        stiffness: PETSc.Mat,
        correctors: np.ndarray,
        energies: np.ndarray,
    ):
        self._coarse, self._comm = coarse, coarse.comm
        is_used = allreduce(self._comm, 1 * correctors.any(axis=1)) > 0
        self._extra, energies = correctors[is_used], energies[is_used]
        products = petsc.multiply(stiffness, self._extra)
        border = self._on_basis(products)
        gram = allreduce(self._comm, self._extra @ products.T)
        weights = np.empty((0, 0))
        if len(border):
            in_basis = allreduce(self._comm, border @ coarse.solve(border).T)
            weights = from_root(self._comm, _orthonormal, gram - in_basis, energies)
        self._extra = weights @ self._extra
        self.K = self._bordered(
            petsc.to_scipy(coarse.matrix), weights @ border, weights @ gram @ weights.T
        )

    def galerkin(self, matrix: PETSc.Mat) -> sp.csr_array:
        """ΦᵀBΦ, for a symmetric matrix on the unknowns."""
        basis, products = self._coarse.basis, petsc.multiply(matrix, self._extra)
        scaled = self._coarse.scaled(basis.galerkin(matrix, basis))
        with petsc.destroying(scaled):
            corner = allreduce(self._comm, self._extra @ products.T)
            return self._bordered(petsc.to_scipy(scaled), self._on_basis(products), corner)

    def project(self, loads: np.ndarray) -> np.ndarray:
        """Φᵀb for each row b, in the columns."""
        on_basis = concatenate(self._comm, (self._coarse.scale * self._on_basis(loads)).T)
        return np.vstack([on_basis, allreduce(self._comm, self._extra @ loads.T)])

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Φc, on the unknowns."""
        basis = self._coarse.basis
        start, end = basis.ranges[self._comm.rank : self._comm.rank + 2]
        x = basis.combine(self._coarse.scale * coefficients[start:end])
        return x + coefficients[basis.ranges[-1] :] @ self._extra

    def _on_basis(self, loads: np.ndarray) -> np.ndarray:
        basis = self._coarse.basis
        return basis.project(loads) if len(loads) else np.empty((0, basis.num_owned))

    def _bordered(self, rows: sp.csr_array, border: np.ndarray, corner: np.ndarray) -> sp.csr_array:
        core = stack_rows(self._comm, rows)
        side = sp.csr_array(concatenate(self._comm, (self._coarse.scale * border).T))
        whole = sp.bmat([[core, side], [side.T, sp.csr_array(corner)]], format="csr")
        return sp.csr_array(whole + whole.T) / 2


def _orthonormal(gram: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Orthonormal combinations, one per row, of the functions that are more than rounding."""
    is_real = gram.diagonal() > _NOTHING * energies
    scale = is_real / np.sqrt(np.where(is_real, gram.diagonal(), 1))
    return linalg.orthonormal_combinations(scale[:, None] * gram * scale, _DEPENDENT) * scale

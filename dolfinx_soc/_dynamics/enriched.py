"""The basis Ψ with further functions X, made orthonormal to it and to each other in energy.

    Φ = [Ψ, (X - ΨZ)Wᵀ],   Z = (ΨᵀAΨ)⁻¹ΨᵀAX,

where W is the inverse Cholesky factor of the Gram matrix of X - ΨZ. This is block Gram-Schmidt. The
functions themselves stay local, and only their coefficients are combined.
"""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block, Blocks, CoarseSpace, blocks_of
from dolfinx_soc._support import (
    allreduce,
    concatenate,
    from_root,
    linalg,
    memory,
    petsc,
    stack_rows,
)

#: A function adds nothing if no more than this share of its squared energy norm is new.
_DEPENDENT = 1e-10
#: The number of dense matrices, with a row for each further function, that meet at the peak.
_MATRICES = 7


class EnrichedSpace:
    """Functions Φ of unit energy: the basis Ψ, and then (X - ΨZ)Wᵀ. Coefficients are replicated.

    Args:
        coarse: The basis Ψ, with the factor of ΨᵀAΨ.
        stiffness: The fine matrix A.
        extra: The further functions X, which may be zero or dependent.

    Attributes:
        K: ΦᵀAΦ.
    """

    def __init__(self, coarse: CoarseSpace, stiffness: PETSc.Mat, extra: Blocks):
        self._coarse = coarse
        self._extra = extra
        self._comm = coarse.comm
        count = int(extra.ranges[-1])
        self._scale = concatenate(self._comm, coarse.scale)
        nbytes = 8.0 * _MATRICES * count * (count + len(self._scale))
        job = f"A model with {count} functions for its inputs and outputs"
        memory.require(self._comm, nbytes, job, "Take fewer of those, or longer steps")

        border, gram = self._inner_products(extra.multiply(stiffness), count)
        solved = coarse.solve_scaled(border[coarse.basis.owned].T)
        self._Z = concatenate(self._comm, solved.T)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        gram -= border.T @ self._Z
        gram /= np.outer(lengths, lengths)
        self._W = from_root(self._comm, linalg.orthonormal_combinations, gram, _DEPENDENT) / lengths
        core = stack_rows(self._comm, petsc.to_scipy(coarse.matrix))
        self.K = sp.csr_array(sp.block_diag([core, sp.eye_array(len(self._W))], "csr"))

    def galerkin(self, matrix: PETSc.Mat, core: sp.csr_array) -> sp.csr_array:
        """ΦᵀBΦ for a symmetric matrix B on the unknowns, given ΨᵀBΨ as `core`."""
        Z = self._Z
        W = self._W
        border, corner = self._inner_products(self._extra.multiply(matrix), W.shape[1])
        side = border - core @ Z
        corner -= np.vstack([border, Z]).T @ np.vstack([Z, side])
        corner = W @ corner @ W.T
        side = sp.csr_array(side @ W.T)
        corner = sp.csr_array((corner + corner.T) / 2)
        return sp.csr_array(sp.bmat([[core, side], [side.T.tocsr(), corner]], format="csr"))

    def project(self, loads: sp.csr_array) -> np.ndarray:
        """Φᵀb for each column b of sparse loads, with the axes (functions, loads)."""
        on_basis, on_extra = self._inner_products(
            blocks_of(self._extra.unknowns, loads), loads.shape[1]
        )
        on_extra -= self._Z.T @ on_basis
        return np.vstack([on_basis, self._W @ on_extra])

    def project_rows(self, loads: np.ndarray) -> np.ndarray:
        """Φᵀb for each row b of dense loads, with the axes (loads, functions)."""
        on_basis, on_extra = (
            concatenate(self._comm, left.project(loads).T)
            for left in (self._coarse.basis, self._extra)
        )
        on_basis *= self._scale[:, None]
        return np.vstack([on_basis, self._W @ (on_extra - self._Z.T @ on_basis)]).T

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Φc on the unknowns, for a vector c of coefficients or for each row of them."""
        basis = self._coarse.basis
        extra = self._extra
        on_basis, on_extra = np.split(coefficients, [len(self._scale)], axis=-1)
        on_extra = on_extra @ self._W
        on_basis = self._scale * (on_basis - on_extra @ self._Z.T)
        return basis.combine(on_basis[..., basis.owned]) + extra.combine(on_extra[..., extra.owned])

    def _inner_products(self, columns: Iterable[tuple[int, Block]], count: int) -> list[np.ndarray]:
        """Ψᵀb and Xᵀb as (functions, columns), for `count` columns b given by coarse cell."""
        lefts = self._coarse.basis, self._extra
        products = [np.zeros((left.ranges[-1], count)) for left in lefts]
        for cell, (numbers, values) in columns:
            for left, product in zip(lefts, products, strict=True):
                functions, tests = left.blocks[cell]
                product[np.ix_(functions, numbers)] += tests.T @ values
        products[0] *= self._scale[:, None]
        return [allreduce(self._comm, product) for product in products]

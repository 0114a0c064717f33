"""The coarse matrix K = ΨᵀAΨ, its factorisation, and the Galerkin solution ΨK⁻¹Ψᵀb.

For the ideal basis of an operator of order 2k on coarse cells of size H, that solution's error in
energy is at most c Hᵏ ‖f‖ for any load f (Hou and Zhang, Res. Math. Sci. 4, 2017).
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis.blocks import Blocks
from dolfinx_soc._support import (
    MumpsFactor,
    add_rows,
    agreed,
    allreduce,
    anywhere,
    cholesky,
    concatenate,
    not_definite,
    options,
    petsc,
    stack_rows,
    tuning,
)


class CoarseSpace:
    """A basis with its factored Galerkin matrix.

    Args:
        basis: Ψ.
        rows: This rank's rows of K.

    Attributes:
        shift: What was added to the scaled diagonal so that K could be factored. It is zero
            unless the basis is dependent to within rounding.
    """

    def __init__(self, basis: Blocks, rows: sp.csr_array):
        self.basis = basis
        self.rows = rows
        self.comm = basis.comm
        self._start = basis.ranges[self.comm.rank]
        diagonal = concatenate(self.comm, rows.diagonal(self._start))
        if not (diagonal > 0).all():
            raise not_definite()
        self._all_scales = 1 / np.sqrt(diagonal)
        self.scale = self._all_scales[self._start : self._start + basis.num_owned]
        self.matrix = self.scale_matrix(rows)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.shift = 0.0
        self._is_replicated = (
            self.comm.size > 1 and self.comm.allreduce(rows.nnz) <= tuning.replicated_entries
        )
        while (solver := self._factorize()) is None:
            self.shift = max(100 * self.shift, 1e-13)
            if self.shift > 1e-8:
                raise not_definite()
            self.matrix.shift(self.shift)
        self._solver = solver

    @classmethod
    def assemble(cls, matrix: PETSc.Mat, basis: Blocks, rows: sp.csr_array | None) -> "CoarseSpace":
        """Assemble and factor K = ΨᵀAΨ. `rows` are this rank's of K, if known up to rounding."""
        rows = add_transpose(basis, basis.galerkin(matrix, basis) if rows is None else rows)
        rows.data /= 2
        return cls(basis, rows)

    def replace(self, matrix: PETSc.Mat, is_stale: np.ndarray, fresh: Blocks) -> "CoarseSpace":
        """Make the space with the stale functions replaced by fresh ones.

        A must be unchanged where the other functions live.
        """
        basis = self.basis.replace(is_stale, fresh)
        stale_rows = is_stale[self._start : self._start + basis.num_owned]
        # Entries between two fresh functions come from both the columns and their transpose.
        columns = sp.diags_array(np.where(stale_rows, 0.5, 1.0)) @ basis.galerkin(matrix, fresh)
        kept = sp.diags_array(1.0 - stale_rows) @ self.rows @ sp.diags_array(1.0 - is_stale)
        return CoarseSpace(basis, sp.csr_array(kept + add_transpose(basis, columns)))

    def scale_matrix(self, rows: sp.csr_array) -> PETSc.Mat:
        """Scale a coarse matrix, given by this rank's rows, as K is scaled to a unit diagonal."""
        data = rows.data * np.repeat(self.scale, np.diff(rows.indptr))
        data *= self._all_scales[rows.indices]
        scaled = sp.csr_array((data, rows.indices.copy(), rows.indptr), shape=rows.shape)
        return petsc.to_petsc(self.comm, scaled, self.basis.num_owned)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Compute K⁻¹b, for b shaped (owned function,) or (load, owned function)."""
        return self.scale * self.solve_scaled(self.scale * load)

    def solve_scaled(self, load: np.ndarray) -> np.ndarray:
        """Solve with `matrix`, which is K scaled to a unit diagonal."""
        if not self._is_replicated:
            return self._solver.solve(load)
        whole = np.empty((len(self._all_scales), *load.shape[:-1]))
        ranges = self.basis.ranges
        counts = np.diff(ranges) * (whole.size // len(whole))
        self.comm.Allgatherv(np.ascontiguousarray(load.T), [whole, counts])
        return self._solver.solve(whole.T)[..., self.basis.owned]

    def apply(self, load: np.ndarray) -> np.ndarray:
        """Compute ΨK⁻¹Ψᵀb, for b shaped (unknown,) or (load, unknown)."""
        basis = self.basis
        scales = self._all_scales[:, None]
        if not self._is_replicated:
            return basis.combine(self.solve(basis.project(load)))
        whole = np.zeros((len(scales), len(np.atleast_2d(load))))
        whole[basis.needed] = basis.project_here(load)
        whole = scales * self._solver.solve((scales * allreduce(self.comm, whole)).T).T
        return basis.combine_here(whole[basis.needed], np.empty(load.shape))

    def _factorize(self) -> MumpsFactor | None:
        """Factor the scaled K, on each rank if it is small. Returns None if it is not definite."""
        if not self._is_replicated:
            return cholesky(self.matrix, options.COARSE)
        whole = stack_rows(self.comm, petsc.to_scipy(self.matrix))
        with agreed(self.comm):
            matrix = petsc.to_petsc(MPI.COMM_SELF, whole, whole.shape[1])
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            solver = cholesky(matrix, options.COARSE, is_copy=self.comm.rank > 0)
        return None if anywhere(self.comm, solver is None) else solver


def add_transpose(basis: Blocks, rows: sp.csr_array) -> sp.csr_array:
    """This rank's rows of G + Gᵀ, from its rows of G."""
    transposed = sp.csr_array(rows.T)
    size = basis.ranges[-1]
    transposed.resize((size, size))
    transposed.indices += transposed.indices.dtype.type(basis.ranges[basis.comm.rank])
    return rows + add_rows(basis.comm, basis.ranges, transposed)

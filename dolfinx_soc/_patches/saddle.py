"""Patch solves as PETSc saddle-point systems: Hou and Zhang's own form, and the plain reference.

[A_II  Cᵀ] [ψ]   [0  ]
[C     0 ] [g] = [e_i]
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._patches.gather import FactoredPatch, Patch, PatchSolution, Region
from dolfinx_soc._support import not_definite, options, petsc

_DEFAULTS = {
    "ksp_type": "preonly",
    "ksp_rtol": 1e-12,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 400,
}


class SaddleSolver:
    """Solves each patch of a region with a KSP, whose fields "0" and "1" are ψ and g."""

    def __init__(self, region: Region, petsc_options: Mapping[str, Any]):
        self._region = region
        given = {key.lstrip("-"): value for key, value in petsc_options.items()}
        self._options = _DEFAULTS | given
        if self._options["pc_type"] not in ("lu", "cholesky") and "ksp_type" not in given:
            self._options["ksp_type"] = "fgmres"

    def recover(self, cell: int, values: np.ndarray, out: np.ndarray) -> None:
        """Copy `values` into `out`: this solver's rows are the cell's own unknowns already."""
        out[:] = values

    def share(self, comm: MPI.Comm, requests: Sequence[tuple[int, int]]) -> None:
        """Do nothing, since this solver's patches share no work between ranks."""

    def forget(self, next_use: np.ndarray) -> None:
        """Do nothing, since this solver keeps nothing between patches."""

    def factor(self, patch: Patch) -> FactoredPatch:
        """Solve a patch for all its multipliers."""
        region = self._region
        inside = self._region.inside(patch.cells)
        C, numbers = region.constraints(patch.cells)
        C = C[np.searchsorted(numbers, patch.multipliers)]
        rows = region.matrix[inside]
        C_inside = C[:, inside]
        num_loads = len(patch.multipliers) - patch.num_measurements
        Z = self._inverse_times(rows[:, inside], C_inside, region.weight[inside], num_loads)

        outside = np.setdiff1d(np.union1d(rows.indices, C.indices), inside)
        residual = rows[:, outside].T @ Z - C[:, outside].T.toarray()
        theta = C_inside @ Z
        own = np.concatenate([np.array(region.cells[c].own, dtype=int) for c in patch.cells])
        row_of_own = np.where(np.isin(own, inside), np.searchsorted(inside, own) + 1, 0)
        ends = np.cumsum([len(region.cells[cell].own) for cell in patch.cells])

        def solve(combinations: np.ndarray) -> PatchSolution:
            values = np.vstack([np.zeros(Z.shape[1]), Z]) @ combinations
            weighted = region.weight[outside, None] * residual @ combinations
            return PatchSolution(values, np.split(row_of_own, ends[:-1]), weighted, outside)

        return FactoredPatch((theta + theta.T) / 2, solve)

    def _inverse_times(
        self, A: sp.csr_array, C: sp.csr_array, weight: np.ndarray, num_loads: int
    ) -> np.ndarray:
        """Compute A⁻¹Cᵀ, where the last `num_loads` rows of C are loads and not constraints."""
        # Scaled to order one, so that pivoting and tolerances do not see the units.
        D = sp.diags_array(weight)
        C = C @ D
        lengths = sp.linalg.norm(C, axis=1)
        lengths[lengths == 0] = 1
        C = sp.csr_array(sp.diags_array(1 / lengths) @ C)
        n = A.shape[0]
        m = C.shape[0] - num_loads
        zero = sp.csr_array((np.zeros(m), np.arange(m), np.arange(m + 1)), shape=(m, m))
        system = sp.csr_array(sp.bmat([[D @ A @ D, C[:m].T], [C[:m], zero]], format="csr"))
        right = np.zeros((n + m, m + num_loads), order="F")
        right[n:, :m] = np.eye(m)
        right[:n, m:] = C[m:].T.toarray()
        solutions = self._solve_system(system, right, n)

        # With unit moments the multipliers are -Θ⁻¹; a load has zero moments.
        psi = solutions[:n]
        multipliers = solutions[n:]
        Z = np.linalg.solve(-multipliers[:, :m].T, psi[:, :m].T).T
        Z = np.hstack([Z, psi[:, m:] + Z @ multipliers[:, m:]])
        return weight[:, None] * Z * lengths

    def _solve_system(self, system: sp.csr_array, right: np.ndarray, n: int) -> np.ndarray:
        """Solve a saddle-point system with `n` unknowns for columns of loads, and check that."""
        size = len(right)
        comm = MPI.COMM_SELF
        matrix = petsc.to_petsc(comm, system, size)
        ksp = PETSc.KSP().create(comm)
        fields = petsc.index_set(np.arange(n)), petsc.index_set(np.arange(n, size))
        B = PETSc.Mat().createDense(right.shape, array=right, comm=comm)
        X = B.duplicate()
        defaults = options.defaults(options.PATCH, self._options)
        with petsc.destroying(ksp, matrix, B, X, *fields), defaults:
            try:
                matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                ksp.setOptionsPrefix(options.PATCH)
                ksp.setOperators(matrix)
                ksp.setFromOptions()
                if ksp.pc.getType() == "fieldsplit":
                    ksp.pc.setFieldSplitIS(("0", fields[0]), ("1", fields[1]))
                ksp.matSolve(B, X)
            except PETSc.Error as error:
                raise ValueError(
                    f"PETSc could not solve a patch. Correct `petsc_options`. It said: {error}"
                ) from error
            if _is_indefinite(ksp.pc, size - n):
                raise not_definite()
            solutions = X.getDenseArray().copy()
            # "preonly" reports success whatever its preconditioner did.
            misfit = np.linalg.norm(system @ solutions - right, axis=0)
            scale = np.linalg.norm(solutions, axis=0) + np.linalg.norm(right, axis=0)
            if ksp.getConvergedReason() < 0 or not (misfit <= 1e-5 * scale).all():
                raise ValueError(
                    f"A patch solve did not converge (KSP reason {ksp.getConvergedReason()}). "
                    "Give `petsc_options` a stronger solver, or leave it out to use MUMPS."
                )
        return solutions


def _is_indefinite(pc: PETSc.PC, num_constraints: int) -> bool:
    """Whether MUMPS found A singular, or more negative pivots than the constraints explain."""
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return False
    factor = pc.getFactorMatrix()
    status = factor.getMumpsInfog(1)
    return status == -10 or (status >= 0 and factor.getMumpsInfog(12) != num_constraints)

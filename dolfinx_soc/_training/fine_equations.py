"""A nonlinear residual on the fine mesh, and the factor of its Jacobian with one kept analysis."""

from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc

from dolfinx_soc._fine import require_no_saddle_point, to_unknowns
from dolfinx_soc._host import compat
from dolfinx_soc._solvers import Accuracy, FineSystem, LUSolver, Rows
from dolfinx_soc._support import NotDefiniteError, Report, allreduce, anywhere, petsc
from dolfinx_soc._terms import UserForms, equation_weights

#: A solution is within this share of `tol`, beside the variation of each of its fields.
_SAMPLE_ERROR = 3e-3
#: A solution need not be nearer than this share of its values, or of typical ones.
_ROUNDING = 1e-11
#: What a step's linear solve is refined to, and what shows that the Jacobian is singular.
_LINEAR = Accuracy(1e-4, 1e-1)


class FineState(NamedTuple):
    """A function of the space."""

    x: np.ndarray  # on the owned unknowns
    dirichlet: np.ndarray  # on the owned degrees of freedom, of which the fixed ones count


class FineEquations:
    """The user's own residual, for the coefficients' present values. Its calls are collective.

    They overwrite the unknown, and so belong inside `Coefficients.assign`. Each equation is scaled
    so that no units count in the residual's norm.

    Args:
        forms: That have a residual.
        tol: The model's.
        report: For the log.

    Attributes:
        typical: A solution on the unknowns, beside whose values rounding is judged.
    """

    def __init__(self, forms: UserForms, tol: float, report: Report):
        assert forms.residual is not None
        self._unknowns = unknowns = forms.unknowns
        self._u = forms.coefficients.unknown
        self._tol = tol
        self._report = report
        self._F = unknowns.compiler(forms.residual.form)
        self._J = unknowns.compiler(forms.residual.jacobian)
        self._rows = Rows(forms.residual.jacobian, unknowns.V, unknowns.num_fine, unknowns)
        self._solver: LUSolver | None = None
        self._full: PETSc.Mat | None = None  # the Jacobian on all the degrees of freedom
        self._scratch: la.MatrixCSR | None = None  # assembles in half of a PETSc matrix's time
        self._scales = np.ones(unknowns.size)
        self.typical = np.zeros(unknowns.size)

    @property
    def solver(self) -> LUSolver:
        """The solver of the scaled Jacobian, at the state where that was last taken."""
        assert self._solver is not None
        return self._solver

    def residual(self, state: FineState) -> np.ndarray:
        """F on the unknowns, with no scales."""
        unknowns = self._unknowns
        unknowns.function(*state, self._u)
        vector = fem.assemble_vector(self._F)
        vector.scatter_reverse(la.InsertMode.add)
        forces = vector.array[: unknowns.num_dofs]
        forces[unknowns.fixed] = 0  # where it need not be finite
        return unknowns.restrict(forces)

    def scaled_residual(self, state: FineState, jump: np.ndarray | None = None) -> np.ndarray:
        """F with the scales, and with the linear effect of any jump in the Dirichlet values."""
        forces = self.residual(state)
        if jump is not None:
            forces += self._unknowns.restrict(petsc.multiply(self._full, jump))
        return self._scales * forces

    def diagonal(self, state: FineState) -> np.ndarray:
        """The Jacobian's diagonal on the unknowns, with no scales. The factor stays as it is."""
        unknowns = self._unknowns
        unknowns.function(*state, self._u)
        self._scratch = self._scratch or fem.create_matrix(self._J)
        self._scratch.data[:] = 0
        fem.assemble_matrix(self._scratch, self._J)
        self._scratch.scatter_reverse()
        diagonal = self._scratch.to_scipy().diagonal()
        diagonal[unknowns.fixed] = 0  # where it need not be finite
        return unknowns.restrict(diagonal)

    def linearize(self, state: FineState, rescales: bool = False) -> bool:
        """Factor the Jacobian at a state, perhaps with new scales. Returns whether that worked."""
        unknowns = self._unknowns
        self._assemble_jacobian(state)
        matrix = self.solver.system.matrix
        diagonal = abs(petsc.diagonal(matrix))
        if anywhere(unknowns.comm, not (np.isfinite(diagonal) & (diagonal > 0)).all()):
            return False
        if rescales:
            weights = equation_weights(unknowns, diagonal, state.x) @ unknowns.field_masks
            self._scales = np.sqrt(weights / diagonal)
        scales = PETSc.Vec().createWithArray(self._scales, matrix.getSizes()[0], comm=unknowns.comm)
        with petsc.destroying(scales):
            matrix.diagonalScale(scales)
        return self.solver.is_regular

    def correction(self, forces: np.ndarray) -> np.ndarray:
        """The solution for scaled forces, or NaN if the Jacobian is singular."""
        with suppress(NotDefiniteError):
            (solution,) = self.solver.solve(forces[None], _LINEAR)
            if solution.is_accurate:
                return solution.x
        return np.full(len(forces), np.nan)

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """J⁻¹b for each row b of loads."""
        solutions = self.solver.solve(self._scales * loads, _LINEAR)
        return np.array([solution.x for solution in solutions])

    def adjoints(self, loads: np.ndarray) -> np.ndarray:
        """J⁻ᵀc for each row c of loads."""
        solutions = self.solver.solve(loads, _LINEAR, is_transposed=True)
        return self._scales * [solution.x for solution in solutions]

    def excess(self, correction: np.ndarray, x: np.ndarray) -> float:
        """The worst field's correction of x, over the error that a solution may have."""
        rows = np.nan_to_num([abs(correction), x, -x, abs(self.typical)], nan=np.inf)
        peaks = [
            rows[:, mask].max(axis=1, initial=-np.inf) for mask in self._unknowns.field_masks > 0
        ]
        wrong, high, minus_low, typical = allreduce(self._unknowns.comm, np.array(peaks), MPI.MAX).T
        with np.errstate(over="ignore", invalid="ignore"):
            allowed = _SAMPLE_ERROR * self._tol * (high + minus_low)
            allowed += _ROUNDING * np.max([high, minus_low, typical], axis=0)
            return float(np.where(wrong > 0, wrong / (allowed + 1e-300), 0).max())

    def release(self) -> None:
        """Give back the memory of the factor and the matrices, which are made anew if needed."""
        if self._solver and self._full:
            self._solver.destroy()
            self._solver.system.matrix.destroy()
            self._full.destroy()
        self._solver = self._full = self._scratch = None

    def _assemble_jacobian(self, state: FineState) -> None:
        unknowns = self._unknowns
        unknowns.function(*state, self._u)
        self._full = self._full or compat.create_matrix(unknowns.comm, self._J)
        self._full.zeroEntries()
        fem_petsc.assemble_matrix(self._full, self._J)  # type: ignore[arg-type]
        self._full.assemble()
        matrix = to_unknowns(unknowns, self._full)
        if self._solver is None:
            require_no_saddle_point(petsc.diagonal(matrix), unknowns)
            self._solver = LUSolver(FineSystem(matrix, self._rows), self._report)
        else:
            with petsc.destroying(matrix):
                matrix.copy(self._solver.system.matrix, PETSc.Mat.Structure.SAME)
            self._solver.follow()

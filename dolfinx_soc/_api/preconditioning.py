"""An operator inside PETSc's solvers, where it follows the matrix that they are given."""

from collections.abc import Callable
from contextlib import suppress

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._errors import precondition
from dolfinx_soc._fine import is_symmetric, to_unknowns
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._planning import Follower, on_old_basis, updated
from dolfinx_soc._support import anywhere, one_thread, petsc

#: What the owner of a direct solver expects.
DIRECT_RTOL = 1e-10
#: CG that takes more steps in one of Newton's is given up for the user's own solver.
_MOST_STEPS = 300


class Preconditioner:
    """The context of a PETSc Python preconditioner on DOLFINx's degrees of freedom.

    Args:
        current_model: Gives the operator's. It is never changed from here.

    Attributes:
        is_suited: Whether the solver's matrix is symmetric and positive definite, as far as seen.
            If not, the operator's own matrix stands in for it.
    """

    def __init__(self, current_model: Callable[[], GalerkinModel]):
        self._current_model, self._follower = current_model, Follower()
        self._source = self._basis = self._model = current_model()
        self._fixed_diagonal, self._steps, self.is_suited = np.empty(0), 0, True

    @one_thread()
    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the solver's matrix. PETSc calls this whenever that has changed."""
        matrix, current = pc.getOperators()[1], self._current_model()
        diagonal = petsc.diagonal(matrix)[current.unknowns.fixed]
        self._fixed_diagonal = np.where(diagonal == 0, 1, diagonal)
        self._follower.record(self._steps, self._model is self._basis)
        if current is not self._source:
            self._source = self._basis = current
        if self._follower.is_worn_out and self._basis.fine.is_stale():
            self._follower.record(0, is_current=True)
            with suppress(ValueError):  # the form is indefinite for now
                self._basis = updated(self._basis)[0]
        self._model, self._steps, self.is_suited = self._basis, 0, True
        if "aij" in matrix.getType() and _differs(self._basis, matrix):
            unknowns, self.is_suited = self._basis.unknowns, False
            fine = self._basis.fine.with_matrix(to_unknowns(unknowns, matrix))
            with suppress(ValueError):
                if is_symmetric(fine.matrix, unknowns):
                    model = on_old_basis(self._basis, fine)
                    model.problem.smoother  # noqa: B018 (its factors may show it indefinite)
                    self._model, self.is_suited = model, True

    @one_thread()
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹x."""
        if self._current_model() is not self._source:
            self.setUp(pc)
        unknowns, self._steps = self._model.unknowns, self._steps + 1
        result = unknowns.extend(precondition(self._model, unknowns.restrict(x.array_r)))
        result[unknowns.fixed] = x.array_r[unknowns.fixed] / self._fixed_diagonal
        y.array_w[:] = result

    applyTranspose = apply


class NewtonStep:
    """The context of a PETSc Python KSP: preconditioned CG, or where that fails, another solver."""

    def __init__(self, preconditioner: Preconditioner, fallback: PETSc.KSP):
        self._preconditioner, self._fallback = preconditioner, fallback
        self._cg = PETSc.KSP().create(fallback.comm)
        self._cg.setType("cg")
        self._cg.pc.setType("python")
        self._cg.pc.setPythonContext(preconditioner)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the operators and the tolerances that Newton's method has set."""
        solver = self._cg
        solver.setOperators(*ksp.getOperators())
        solver.setTolerances(*ksp.getTolerances()[:2], max_it=_MOST_STEPS)
        solver.setUp()
        if self._preconditioner.is_suited:
            solver.solve(b, x)
        if not self._preconditioner.is_suited or solver.getConvergedReason() < 0:
            solver = self._fallback
            solver.setOperators(*ksp.getOperators())
            x.zeroEntries()
            solver.solve(b, x)
        ksp.setIterationNumber(solver.getIterationNumber())
        ksp.setConvergedReason(solver.getConvergedReason())


def put_into_newton(snes: PETSc.SNES, preconditioner: Preconditioner) -> None:
    """Give Newton's method a linear solver that keeps its present one in reserve."""
    fallback, ksp = snes.getKSP(), PETSc.KSP().create(snes.comm)
    rtol, atol, *_ = fallback.getTolerances()
    ksp.setType("python")
    ksp.setPythonContext(NewtonStep(preconditioner, fallback))
    ksp.pc.setType("none")
    ksp.setTolerances(DIRECT_RTOL if fallback.getType() in (None, "preonly") else rtol, atol)
    if (matrices := snes.getJacobian()[:2])[0]:
        ksp.setOperators(*matrices)
    snes.setKSP(ksp)


def _differs(model: GalerkinModel, matrix: PETSc.Mat) -> bool:
    """Whether a matrix on the degrees of freedom is not the form's, beyond rounding."""
    unknowns, root = model.unknowns, petsc.diagonal(model.fine.matrix) ** 0.5
    x = np.random.default_rng(model.comm.rank).uniform(1, 2, unknowns.size) / root
    change = unknowns.restrict(petsc.multiply(matrix, unknowns.extend(x)))
    change -= petsc.multiply(model.fine.unshifted.matrix, x)
    return anywhere(model.comm, (abs(change) > 1e-10 * root).any())

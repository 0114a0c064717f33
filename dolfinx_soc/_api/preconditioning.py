"""An operator inside PETSc's solvers, where it follows the matrix that they are given."""

from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._fine import is_symmetric, to_unknowns
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._planning import update_model
from dolfinx_soc._solvers import Preconditioner
from dolfinx_soc._support import (
    NotDefiniteError,
    NotEnoughMemoryError,
    anywhere,
    collective_method,
    petsc,
    tuning,
)

#: The tolerance for CG in place of a direct solver, whose user expects many digits.
_DIRECT_RTOL = 1e-10
#: In a step of Newton's method, CG gives way to the user's own solver after this many steps.
_MOST_STEPS = 300
_UNSUITED = "the matrix is not symmetric and positive definite"


class Follower:
    """The context of a PETSc Python preconditioner on DOLFINx's degrees of freedom.

    It keeps an outdated basis until the extra steps add up to a compression. Whatever changes
    come, that wastes at most as much again as the best choice would have.

    Args:
        current_model: Returns the operator's present model, which is never changed from here.

    Attributes:
        is_suited: Whether the solver's matrix is symmetric and positive definite, as far as seen.
            If not, the operator's own matrix stands in for it.
    """

    def __init__(self, current_model: Callable[[], GalerkinModel]):
        self.is_suited = True
        self._current_model = current_model
        self._source = self._basis = current_model()
        self._comm = self._source.comm
        self._for_other_matrix: Preconditioner | None = None
        self._fixed_diagonal = np.empty(0)
        self._steps = self._usual_steps = self._extra_steps = 0

    def log(self, message: str) -> None:
        """Write a message to the operator's log."""
        self._source.options.report.info(message)

    @collective_method
    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the solver's matrix. PETSc calls this whenever that has changed."""
        matrix = pc.getOperators()[1]
        current = self._current_model()
        diagonal = petsc.diagonal(matrix)[current.unknowns.fixed]
        self._fixed_diagonal = np.where(diagonal == 0, 1, diagonal)
        if self._for_other_matrix:
            self._extra_steps += max(self._steps - self._usual_steps, 0)
        else:
            self._usual_steps = max(self._steps, self._usual_steps)
            self._extra_steps = 0
        self._steps = 0
        if current is not self._source:
            self._source = self._basis = current
        if self._extra_steps >= tuning.compression_in_schwarz_steps and self._basis.fine.is_stale():
            self._renew_basis()
        self._for_other_matrix = None
        self.is_suited = True
        if "aij" in matrix.getType() and _differs(self._basis, matrix):
            self._for_other_matrix = _on_old_basis(self._basis, matrix)
            self.is_suited = self._for_other_matrix is not None

    @collective_method
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the two-level preconditioner to x, and write the result into y."""
        if self._current_model() is not self._source:
            self.setUp(pc)
        self._steps += 1
        unknowns = self._basis.unknowns
        precondition = self._for_other_matrix or self._basis.smoother
        result = unknowns.extend(precondition(unknowns.restrict(x.array_r)))
        result[unknowns.fixed] = x.array_r[unknowns.fixed] / self._fixed_diagonal
        y.array_w[:] = result

    applyTranspose = apply

    def _renew_basis(self) -> None:
        """Rebuild the basis for the present coefficients, or log why that cannot be done."""
        self._extra_steps = 0
        try:
            self._basis, _ = update_model(self._basis)
        except NotDefiniteError:
            self.log("the basis is not renewed, since the form is not definite for now")
        except NotEnoughMemoryError:
            self.log("the basis is not renewed, since a second one does not fit in memory")


class WithReserve:
    """A `Follower` in a plain KSP, whose former solver takes any matrix that is not suited.

    Args:
        follower: The two-level preconditioner.
        former_type: The type that the KSP had before.
        former: The preconditioner that the KSP had before. It is the reserve only if it served as a
            direct solver, or is a factor.
    """

    def __init__(self, follower: Follower, former_type: str | None, former: PETSc.PC):
        self.former_type = former_type
        self.former = former
        self._follower = follower
        self._has_reserve = former_type == "preonly" or former.getType() in ("lu", "cholesky")

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the solver's matrix, and set up the reserve if the matrix is not suited."""
        self._follower.setUp(pc)
        if self._follower.is_suited:
            return
        solver = "its former solver" if self._has_reserve else "the operator's own matrix"
        self._follower.log(f"{_UNSUITED}: falling back on {solver}")
        if self._has_reserve:
            self.former.setOperators(*pc.getOperators())
            self.former.setUp()
            pc.setFailedReason(self.former.getFailedReason())

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Unless the user chose an iteration, take CG for a suited matrix and GMRES for others."""
        if self.former_type in (None, "preonly") and ksp.getType() in ("cg", "gmres"):
            wanted = "cg" if self._follower.is_suited else "gmres"
            if ksp.getType() != wanted:
                ksp.setType(wanted)
                ksp.setUp()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner, or else the reserve, to x, and write the result into y."""
        if self._has_reserve and not self._follower.is_suited:
            self.former.apply(x, y)
        else:
            self._follower.apply(pc, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose of the preconditioner, or else of the reserve, to x, into y."""
        if self._has_reserve and not self._follower.is_suited:
            self.former.applyTranspose(x, y)
        else:
            self._follower.apply(pc, x, y)


class NewtonStep:
    """The context of a PETSc Python KSP: preconditioned CG, or where that fails, another solver."""

    def __init__(self, preconditioner: Follower, fallback: PETSc.KSP):
        self._preconditioner = preconditioner
        self._fallback = fallback
        self._comm = fallback.comm.tompi4py()
        self._cg = PETSc.KSP().create(fallback.comm)
        self._cg.setType("cg")
        self._cg.pc.setType("python")
        self._cg.pc.setPythonContext(preconditioner)

    @collective_method
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the operators and the tolerances that Newton's method has set."""
        solver = self._cg
        solver.setOperators(*ksp.getOperators())
        solver.setTolerances(*ksp.getTolerances()[:2], max_it=_MOST_STEPS)
        solver.setUp()
        if self._preconditioner.is_suited:
            solver.solve(b, x)
        if not self._preconditioner.is_suited or solver.getConvergedReason() < 0:
            cause = "CG has failed" if self._preconditioner.is_suited else _UNSUITED
            self._preconditioner.log(f"{cause}: falling back on Newton's former solver")
            solver = self._fallback
            solver.setOperators(*ksp.getOperators())
            x.zeroEntries()
            solver.solve(b, x)
        ksp.setIterationNumber(solver.getIterationNumber())
        ksp.setConvergedReason(solver.getConvergedReason())


def put_into_ksp(ksp: PETSc.KSP, preconditioner: Follower) -> None:
    """Give a linear solver the preconditioner, and keep its present one in reserve."""
    former_type = ksp.getType()
    former = ksp.getPC()
    if former.getType() == "python" and isinstance(ours := former.getPythonContext(), WithReserve):
        former_type = ours.former_type
        former = ours.former
    if former_type == "preonly":  # its owner expects the accuracy of a direct solve
        ksp.setTolerances(rtol=_DIRECT_RTOL)
        ksp.setErrorIfNotConverged(True)
    pc = PETSc.PC().create(ksp.comm)
    if (matrices := ksp.getOperators())[0].getType():
        pc.setOperators(*matrices)
    pc.setType("python")
    pc.setPythonContext(WithReserve(preconditioner, former_type, former))
    ksp.setPC(pc)
    if former_type in (None, "preonly"):
        ksp.setType("cg")


def put_into_newton(snes: PETSc.SNES, preconditioner: Follower) -> None:
    """Give Newton's method a linear solver that keeps its present one in reserve."""
    fallback = snes.getKSP()
    ksp = PETSc.KSP().create(snes.comm)
    rtol, atol, *_ = fallback.getTolerances()
    ksp.setType("python")
    ksp.setPythonContext(NewtonStep(preconditioner, fallback))
    ksp.pc.setType("none")
    ksp.setTolerances(_DIRECT_RTOL if fallback.getType() in (None, "preonly") else rtol, atol)
    if (matrices := snes.getJacobian()[:2])[0]:
        ksp.setOperators(*matrices)
    snes.setKSP(ksp)


def _on_old_basis(model: GalerkinModel, full: PETSc.Mat) -> Preconditioner | None:
    """Build the two-level method for another matrix, in a model's basis.

    `full` is on the degrees of freedom. Returns None unless it is symmetric and definite.
    """
    matrix = to_unknowns(model.unknowns, full)
    if not is_symmetric(matrix, model.unknowns):
        return None
    system = replace(model.system, matrix=matrix)
    try:
        coarse = CoarseSpace.assemble(matrix, model.coarse.basis, None)
        return Preconditioner(system, model.problem.smoother_for(system), coarse.apply)
    except NotDefiniteError:
        return None


def _differs(model: GalerkinModel, matrix: PETSc.Mat) -> bool:
    """Whether a matrix on the degrees of freedom is not the form's, beyond rounding."""
    unknowns = model.unknowns
    root = petsc.diagonal(model.fine.matrix) ** 0.5
    x = np.random.default_rng(model.comm.rank).uniform(1, 2, unknowns.size) / root
    change = unknowns.restrict(petsc.multiply(matrix, unknowns.extend(x)))
    change -= petsc.multiply(model.fine.unshifted.matrix, x)
    return anywhere(model.comm, (abs(change) > 1e-10 * root).any())

"""Putting an operator's preconditioner into a KSP or a SNES, with the old solver in reserve."""

from petsc4py import PETSc

from dolfinx_soc._policy.preconditioner import FollowingPreconditioner
from dolfinx_soc._support import collective_method

#: The tolerance for CG in place of a direct solver, whose user expects many digits.
_DIRECT_RTOL = 1e-10
#: In a step of Newton's method, CG gives way to the user's own solver after this many steps.
_MOST_STEPS = 300
_UNSUITED = "the matrix is not symmetric and positive definite"


class WithReserve:
    """The context of a KSP's preconditioner, with its former one for a matrix that is not suited.

    Args:
        follower: The two-level preconditioner.
        former_type: The type that the KSP had before.
        former: The preconditioner that the KSP had before. It is the reserve only if it served as a
            direct solver, or is a factor.
    """

    def __init__(
        self, follower: FollowingPreconditioner, former_type: str | None, former: PETSc.PC
    ):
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

    def __init__(self, preconditioner: FollowingPreconditioner, fallback: PETSc.KSP):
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


def put_into_ksp(ksp: PETSc.KSP, preconditioner: FollowingPreconditioner) -> None:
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


def put_into_newton(snes: PETSc.SNES, preconditioner: FollowingPreconditioner) -> None:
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

"""The two-level preconditioner of an operator, for whatever matrix a PETSc solver is given."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._fine import is_symmetric, to_unknowns
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._planning import update_model
from dolfinx_soc._policy.operator_state import OperatorState
from dolfinx_soc._solvers import Preconditioner
from dolfinx_soc._support import (
    NotDefiniteError,
    NotEnoughMemoryError,
    anywhere,
    collective_method,
    petsc,
    tuning,
)


class FollowingPreconditioner:
    """The context of a PETSc Python preconditioner on DOLFINx's degrees of freedom.

    It keeps an outdated basis until the extra steps add up to a compression. Whatever changes
    come, that wastes at most as much again as the best choice would have.

    Args:
        state: The operator's state, which is never changed from here.

    Attributes:
        is_suited: Whether the solver's matrix is symmetric and positive definite, as far as seen.
            If not, the operator's own matrix stands in for it.
    """

    def __init__(self, state: OperatorState):
        self.is_suited = True
        self._state = state
        self._source = self._basis = state.model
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
        current = self._state.model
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
        if self._state.model is not self._source:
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

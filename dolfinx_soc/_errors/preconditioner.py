"""The balancing two-level preconditioner, whose coarse level is the basis."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import one_thread, petsc


class Preconditioner:
    """The context of a PETSc Python preconditioner on DOLFINx's degrees of freedom."""

    def __init__(self, current_model: Callable[[], GalerkinModel]):
        self._current_model = current_model
        self._fixed_diagonal = np.empty(0)

    def setUp(self, pc: PETSc.PC) -> None:
        """Read what the user's matrix has on its Dirichlet rows."""
        diagonal = petsc.diagonal(pc.getOperators()[1])[self._current_model().unknowns.fixed]
        self._fixed_diagonal = np.where(diagonal == 0, 1, diagonal)

    @one_thread()
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹x."""
        model = self._current_model()
        residual, fixed = model.unknowns.restrict(x.array_r), model.unknowns.fixed
        result = model.unknowns.extend(precondition(model, residual))
        result[fixed] = x.array_r[fixed] / self._fixed_diagonal
        y.array_w[:] = result

    applyTranspose = apply


def precondition(model: GalerkinModel, residual: np.ndarray) -> np.ndarray:
    """Apply it to a vector, or to each row of an array. It is symmetric."""
    coarse = model.coarse.apply(residual)
    return model.improved(coarse + model.problem.smoother(residual - model.times(coarse)), residual)

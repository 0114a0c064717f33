"""The few fine solves of a reduction, by CG around the basis while that is cheaper than a factor.

In a solid, a factor of the fine matrix may take as long as the compression did. The basis leaves
errors that are local, so a few steps of CG on its Neumann problems find them, with an upper bound
for what is left. A load whose bound does not close in time goes to the `FineSolver`.
"""

import numpy as np

from dolfinx_soc._errors import solve_to_accuracy
from dolfinx_soc._fine import Lifting
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._solvers import PROMISED, Accuracy, converge
from dolfinx_soc._support import tuning, warn

#: An error has settled once what CG lacks of it is at most this share of what it has found, in the
#: energy norm. That is sharper than where `FineSolver.settle` ends an iteration.
_LACKING = 1 / 3
#: CG is not tried for a load that may take fewer steps than these.
_FEWEST_STEPS = 3


class BriefSolver:
    """Solves with a model's fine matrix A. All its steps of CG cost no more than one factor."""

    def __init__(self, model: GalerkinModel):
        self._model = model
        # The upper bound does not see what localization loses, and so needs a good basis.
        self._may_iterate = model.target <= tuning.target_solid
        self._steps_taken = 0

    def respond(self, load: np.ndarray, lifting: Lifting, aim: float, num_loads: int) -> np.ndarray:
        """The static response to the first of `num_loads` loads, with a relative error of `aim`."""
        model = self._model
        if steps := self._steps_for_each(num_loads):
            whole = load + lifting.load
            x = model.coarse.apply(whole)
            bounds = model.error_bounds(whole - model.times(x), is_brief=True)
            solution = converge(bounds, x, whole, lifting, Accuracy(aim, aim, steps))
            self._steps_taken += solution.num_steps
            if solution.is_accurate:
                return solution.x
            self._may_iterate = False
        return static_response(model, load, lifting, aim)

    def settle(self, residuals: np.ndarray) -> np.ndarray:
        """About A⁻¹r for each row r of an array of residuals that the basis does not see."""
        errors: list[np.ndarray] = []
        while len(errors) < len(residuals):
            steps = self._steps_for_each(len(residuals) - len(errors))
            if not steps or (error := self._iterate(residuals[len(errors)], steps)) is None:
                return np.vstack([*errors, self._model.solver.settle(residuals[len(errors) :])])
            errors.append(error)
        return np.reshape(errors, residuals.shape)

    def _iterate(self, residual: np.ndarray, steps: int) -> np.ndarray | None:
        """The error that has a residual, or None if it does not settle within some steps."""
        for bounds in self._model.error_bounds(residual, is_brief=True):
            if bounds.upper**2 <= (1 + _LACKING**2) * bounds.lower**2:
                self._steps_taken += bounds.num_steps
                return bounds.correction
            if bounds.num_steps == steps:
                break
        self._may_iterate = False
        return None

    def _steps_for_each(self, num_loads: int) -> int:
        """The steps that each of some loads may take, or zero if the fine solver is to serve."""
        if not self._may_iterate:
            return 0
        steps = (self._model.solver.steps_worth_a_factor - self._steps_taken) // num_loads
        return steps if steps >= _FEWEST_STEPS else 0


def static_response(
    model: GalerkinModel, load: np.ndarray, lifting: Lifting, aim: float
) -> np.ndarray:
    """The fine solver's solution, with a relative error of about `aim` or with a warning."""
    solution = solve_to_accuracy(model, load, lifting, Accuracy(aim, max(aim, PROMISED)))
    if not solution.is_accurate:
        warn(
            f"The model may be {solution.errors[-1]:.1e} off at rest: {solution.num_steps} "
            "CG steps did not settle a static response. Use more `layers` or a lower contrast."
        )
    return solution.x

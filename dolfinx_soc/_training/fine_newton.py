"""Solving a nonlinear residual on the fine mesh, by PETSc's SNES."""

from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._evaluation import by_continuation
from dolfinx_soc._support import NotConvergedError, Report, anywhere, options, petsc
from dolfinx_soc._terms import UserForms
from dolfinx_soc._training.fine_equations import FineEquations, FineState

#: A factor serves the next step too, if it has shrunk the correction to this share.
_FAST = 0.2
#: The step of a difference quotient, as a share of the way to other parameters.
_DIFFERENCE = 1e-3
_MOST_STEPS = 60
_REASONS = PETSc.SNES.ConvergedReason


class FineNewton:
    """Solves the user's own residual, as it now stands. Its calls are collective.

    A solution is *stable* if its Jacobian has a positive determinant.

    Args:
        forms: That have a residual. Its unknown's present values are the first guess.
        tol: The model's.
        report: For the log.

    Attributes:
        equations: With the factor of the last solution's Jacobian, or of one near it.
    """

    def __init__(self, forms: UserForms, tol: float, report: Report):
        assert forms.coefficients.unknown is not None
        self._forms = forms
        self.equations = FineEquations(forms, tol, report)
        values = forms.coefficients.unknown.x.array[: forms.unknowns.num_dofs].copy()
        self._guess = FineState(forms.unknowns.pick(values), values)
        self.equations.typical = self._guess.x

    @cached_property
    def middle(self) -> FineState:
        """The solution for the middle parameters, from the first guess."""
        mu = self._forms.coefficients.ranges.middle
        # Several fields have no common scale before one has moved, and so start with whole steps.
        searches = ("bt", "basic")[:: 1 if len(self._forms.unknowns.field_masks) == 1 else -1]
        state = next(filter(None, (self._converge(mu, self._guess, x) for x in searches)), None)
        if state is None:
            raise self._failure(mu, "Give `unknown` a better first guess, or narrow the ranges.")
        if not self.equations.solver.is_stable:
            raise several_solutions(self._forms, mu, "one that is unstable")
        self.equations.typical = state.x
        return state

    def solve(self, mu: np.ndarray, guess: FineState | None = None) -> FineState:
        """A stable solution: from a guess if that works, and else from the middle solution.

        Raises:
            NotConvergedError: If none is found.
        """
        ranges = self._forms.coefficients.ranges
        state = guess and self.iterate(mu, guess)
        state = state or by_continuation(
            ranges, mu, ranges.middle, self.middle, lambda _, x, target: self.iterate(target, x)
        )
        if state is None:
            raise self._failure(mu, "Narrow the ranges.")
        return state

    def iterate(self, mu: np.ndarray, guess: FineState) -> FineState | None:
        """The stable solution that Newton's method finds from a guess, or None."""
        state = self._converge(mu, guess, "bt")
        return state if state and self.equations.solver.is_stable else None

    def residual(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """F on the unknowns, with the Dirichlet values that the model was built with."""
        with self._forms.coefficients.assign(mu):
            return self.equations.residual(FineState(x, self._forms.dirichlet.at(mu)))

    def tangents(self, mu: np.ndarray, x: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """About how the last solution x would change on the way from μ to each row of targets.

        The rows of the result are derivatives by the share of that way.
        """
        ranges = self._forms.coefficients.ranges
        nearby = (ranges.between(mu, target, _DIFFERENCE) for target in targets)
        slopes = (self.residual(mu, x) - [self.residual(near, x) for near in nearby]) / _DIFFERENCE
        return self.equations.responses(np.where(np.isfinite(slopes), slopes, 0))

    def _converge(self, mu: np.ndarray, guess: FineState, search: str) -> FineState | None:
        """Any solution that Newton's method finds from a guess, with a line search of PETSc's."""
        unknowns = self._forms.unknowns
        equations = self.equations
        state = FineState(guess.x.copy(), self._forms.dirichlet_at(mu))
        jump = np.zeros(unknowns.num_dofs)
        jump[unknowns.fixed] = (state.dirichlet - guess.dirichlet)[unknowns.fixed]
        with self._forms.coefficients.assign(mu):
            if not equations.linearize(guess, rescales=True):
                return None
            # A linear step spares the coefficients the gradient of a jump at the boundary.
            if has_jump := anywhere(unknowns.comm, jump.any()):
                state.x[:] -= equations.correction(equations.scaled_residual(guess, jump))
            with options.defaults(options.NEWTON, {"snes_linesearch_type": search}):
                return state if _Iteration(equations, state, not has_jump).run() else None

    def _failure(self, mu: np.ndarray, cure: str) -> NotConvergedError:
        return NotConvergedError(
            "Newton's method does not converge to a stable solution on the fine mesh, for "
            f"{self._forms.coefficients.ranges.describe(mu)}. The residual may have no solution "
            f"there, or several solutions, or a singular derivative. {cure}"
        )


class _Iteration:
    """One run of SNES on a state, in place. It keeps a factor for as long as that converges fast.

    Args:
        equations: Have the residual and the Jacobian, for the present coefficients.
        state: The first guess.
        is_fresh: Whether their factor is of the Jacobian at that guess.
    """

    def __init__(self, equations: FineEquations, state: FineState, is_fresh: bool):
        self._equations = equations
        self._state = state
        self._is_fresh = is_fresh
        self._keeps_factor = is_fresh
        self._has_failed = False
        self._last: np.ndarray | None = None  # correction
        self._num_steps = 0

    def run(self) -> bool:
        """Iterate, and return whether that has converged."""
        matrix = self._equations.solver.system.matrix
        snes = PETSc.SNES().create(matrix.comm)
        x = PETSc.Vec().createWithArray(self._state.x, matrix.getSizes()[0], comm=matrix.comm)
        with petsc.destroying(snes, x, forces := x.duplicate()):
            snes.setOptionsPrefix(options.NEWTON)
            snes.setFunction(self._function, forces)
            snes.setJacobian(self._jacobian, matrix)
            snes.setTolerances(stol=0, max_it=_MOST_STEPS + 1)
            snes.ksp.setType("preonly")
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(self)
            snes.setFromOptions()
            snes.setConvergenceTest(self._test)
            snes.solve(None, x)
            # A line search may have failed only because the factor was an old one.
            while snes.reason == _REASONS.DIVERGED_LINE_SEARCH and not self._is_fresh:
                self._keeps_factor = False
                self._last = None
                snes.solve(None, x)
            return bool(snes.reason > 0)

    def apply(self, _: PETSc.PC, forces: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Solve with the factor, as PETSc's preconditioner."""
        correction.array_w[:] = self._equations.correction(forces.array_r)

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, forces: PETSc.Vec) -> None:
        forces.array_w[:] = self._equations.scaled_residual(self._state._replace(x=x.array_r))

    def _jacobian(self, *_: Any) -> None:
        self._is_fresh = not self._keeps_factor or (self._is_fresh and self._num_steps == 1)
        if not self._keeps_factor:
            self._has_failed = not self._equations.linearize(self._state)

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
        self._num_steps += 1
        if self._has_failed or not np.isfinite(norms[-1]):
            return _REASONS.DIVERGED_LINEAR_SOLVE
        x = self._state.x
        correction = self._equations.correction(snes.getFunction()[0].array_r)
        excess = self._equations.excess(correction, x)
        if excess <= 1:
            x -= correction
            return _REASONS.CONVERGED_SNORM_RELATIVE
        if self._last is not None:
            self._keeps_factor = excess < _FAST * self._equations.excess(self._last, x)
        self._last = correction
        return _REASONS.ITERATING if self._num_steps <= _MOST_STEPS else _REASONS.DIVERGED_MAX_IT


def several_solutions(forms: UserForms, mu: np.ndarray, finding: str) -> ValueError:
    """What to raise where a residual's solution is not unique."""
    return ValueError(
        f"The residual has several solutions for {forms.coefficients.ranges.describe(mu)}: "
        f"Newton's method has found {finding}. A model gives one, and cannot know which is meant. "
        "Narrow the ranges to where there is one, and give `unknown` a first guess near it."
    )

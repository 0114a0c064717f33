"""Solving a nonlinear residual on the fine mesh, by PETSc's SNES with one kept analysis."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc

from dolfinx_soc._evaluation import by_continuation
from dolfinx_soc._fine import require_no_saddle_point, to_unknowns
from dolfinx_soc._host import compat
from dolfinx_soc._solvers import Accuracy, LUSolver, Rows, System
from dolfinx_soc._support import (
    NotConvergedError,
    NotDefiniteError,
    Report,
    allreduce,
    anywhere,
    options,
    petsc,
)
from dolfinx_soc._terms import UserForms, equation_weights

#: A solution is within this share of `tol`, beside the variation of each of its fields.
_SAMPLE_ERROR = 3e-3
#: Or within this share of their values, which is near to rounding.
_ROUNDING = 1e-11
#: A factor serves the next step too, if it has shrunk the correction to this share.
_FAST = 0.2
_MOST_STEPS = 60
#: What a step's linear solve is refined to, and what shows that the Jacobian is singular.
_LINEAR = Accuracy(1e-4, 1e-1)


class FineState(NamedTuple):
    """A function of the space."""

    x: np.ndarray  # on the owned unknowns
    dirichlet: np.ndarray  # on the owned degrees of freedom, of which the fixed ones count


class FineNewton:
    """Solves the user's own residual, as it now stands. Its calls are collective.

    Args:
        forms: That have a residual. Its unknown's present values are the first guess.
        tol: The model's.
        report: For the log.
    """

    def __init__(self, forms: UserForms, tol: float, report: Report):
        assert forms.residual is not None
        self._forms = forms
        self._unknowns = unknowns = forms.unknowns
        assert forms.coefficients.unknown is not None
        self._u: fem.Function = forms.coefficients.unknown
        self._tol = tol
        self._report = report
        self._F = unknowns.compiler(forms.residual.form)
        self._J = unknowns.compiler(forms.residual.jacobian)
        self._rows = Rows(forms.residual.jacobian, unknowns.V, unknowns.num_fine, unknowns)
        self._solver: LUSolver | None = None
        self._full: PETSc.Mat | None = None
        self._scales = np.ones(unknowns.size)  # of the equations, so that no units count
        values = self._u.x.array[: unknowns.num_dofs].copy()
        self._guess = FineState(unknowns.pick(values), values)

    @cached_property
    def middle(self) -> FineState:
        """The solution for the middle parameters, from the first guess."""
        mu = self._forms.coefficients.ranges.middle
        state = self._converge(mu, self._guess)
        if state is None:
            raise self._failure(mu, " Give `unknown` a better first guess, or narrow the ranges.")
        if not self._is_stable:
            raise several_solutions(self._forms, mu, "one that is unstable")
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
            raise self._failure(mu, " Narrow the ranges.")
        return state

    def iterate(self, mu: np.ndarray, guess: FineState) -> FineState | None:
        """The stable solution that Newton's method finds from a guess, or None."""
        state = self._converge(mu, guess)
        return state if state and self._is_stable else None

    def residual(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """F on the unknowns, with the Dirichlet values that the model was built with."""
        with self._forms.coefficients.assign(mu):
            return self._residual(FineState(x, self._forms.dirichlet.at(mu)))

    def adjoints(self, loads: np.ndarray) -> np.ndarray:
        """J⁻ᵀc for each row c of loads, with the last solution's Jacobian."""
        assert self._solver is not None
        solutions = self._solver.solve(loads, _LINEAR, is_transposed=True)
        return self._scales * [solution.x for solution in solutions]

    def release(self) -> None:
        """Give back the memory of the factor and the matrices, which are made anew if needed."""
        if self._solver and self._full:
            self._solver.destroy()
            self._solver.system.matrix.destroy()
            self._full.destroy()
        self._solver = self._full = None

    @property
    def _is_stable(self) -> bool:
        return self._solver is not None and self._solver.is_stable

    def _converge(self, mu: np.ndarray, guess: FineState) -> FineState | None:
        unknowns = self._unknowns
        dirichlet = self._forms.dirichlet_at(mu)
        with self._forms.coefficients.assign(mu):
            if not self._linearize(guess, is_first=True):
                return None
            x = guess.x.copy()
            jump = np.zeros(unknowns.num_dofs)
            jump[unknowns.fixed] = (dirichlet - guess.dirichlet)[unknowns.fixed]
            is_current = not anywhere(unknowns.comm, jump.any())
            if not is_current:  # A linear step spares the coefficients the jump's gradient.
                forces = self._residual(guess) + unknowns.restrict(petsc.multiply(self._full, jump))
                x -= self._correction(self._scales * forces)
            with self._snes(dirichlet, x, is_current) as snes:
                snes.solve(None, snes.getSolution())
                return FineState(x, dirichlet) if snes.getConvergedReason() > 0 else None

    @contextmanager
    def _snes(self, dirichlet: np.ndarray, x: np.ndarray, is_current: bool) -> Iterator[PETSc.SNES]:
        """Newton's method on x in place. It keeps a factor for as long as that converges fast."""
        assert self._solver is not None
        comm = self._unknowns.comm
        matrix = self._solver.system.matrix
        reasons = PETSc.SNES.ConvergedReason
        last = np.inf
        has_failed = False

        def function(_: Any, at: PETSc.Vec, out: PETSc.Vec) -> None:
            out.array_w[:] = self._scales * self._residual(FineState(at.array_r, dirichlet))

        def jacobian(_: Any, at: PETSc.Vec, *__: Any) -> None:
            nonlocal has_failed
            if not is_current:
                has_failed = not self._linearize(FineState(at.array_r, dirichlet), is_first=False)

        def test(snes: PETSc.SNES, step: int, norms: tuple[float, ...]) -> int:
            nonlocal is_current, last
            if has_failed or not np.isfinite(norms[-1]):
                return reasons.DIVERGED_LINEAR_SOLVE
            correction = self._correction(snes.getFunction()[0].array_r)
            excess = self._excess(correction, x)
            if excess <= 1 and (is_current or step):
                x[:] -= correction
                return reasons.CONVERGED_SNORM_RELATIVE
            is_current = excess < _FAST * last if step else is_current
            last = excess
            return reasons.ITERATING if step < _MOST_STEPS else reasons.DIVERGED_MAX_IT

        snes = PETSc.SNES().create(comm)
        solution = PETSc.Vec().createWithArray(x, matrix.getSizes()[0], comm=comm)
        with petsc.destroying(snes, solution, forces := solution.duplicate()):
            snes.setOptionsPrefix(options.NEWTON)
            snes.setFunction(function, forces)
            snes.setJacobian(jacobian, matrix)
            snes.setSolution(solution)
            snes.setTolerances(stol=0, max_it=_MOST_STEPS + 1)
            snes.ksp.setType("preonly")
            snes.ksp.pc.setType("python")
            snes.ksp.pc.setPythonContext(_Inverse(self._correction))
            snes.setFromOptions()
            snes.setConvergenceTest(test)
            yield snes

    def _excess(self, correction: np.ndarray, x: np.ndarray) -> float:
        """The worst field's correction, over the error that it may have."""
        comm = self._unknowns.comm
        peaks = [
            [own.max(initial=-np.inf) for own in (abs(correction[mask]), x[mask], -x[mask])]
            for mask in self._unknowns.field_masks > 0
        ]
        wrong, high, minus_low = allreduce(comm, np.nan_to_num(peaks, nan=np.inf), MPI.MAX).T
        allowed = _SAMPLE_ERROR * self._tol * (high + minus_low)
        allowed += _ROUNDING * np.maximum(high, minus_low)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.where(wrong > 0, wrong / (allowed + 1e-300), 0).max())

    def _residual(self, state: FineState) -> np.ndarray:
        unknowns = self._unknowns
        unknowns.function(*state, self._u)
        vector = fem.assemble_vector(self._F)
        vector.scatter_reverse(la.InsertMode.add)
        forces = vector.array[: unknowns.num_dofs]
        forces[unknowns.fixed] = 0  # where it need not be finite
        return unknowns.restrict(forces)

    def _linearize(self, state: FineState, is_first: bool) -> bool:
        """Factor the scaled Jacobian at a state. Returns whether that has worked."""
        unknowns = self._unknowns
        unknowns.function(*state, self._u)
        self._full = self._full or compat.create_matrix(unknowns.comm, self._J)
        self._full.zeroEntries()
        fem_petsc.assemble_matrix(self._full, self._J)  # type: ignore[arg-type]
        self._full.assemble()
        matrix = to_unknowns(unknowns, self._full)
        if self._solver is None:
            require_no_saddle_point(petsc.diagonal(matrix), unknowns)
            self._solver = LUSolver(System(matrix, self._rows), self._report)
        else:
            with petsc.destroying(matrix):
                matrix.copy(self._solver.system.matrix, PETSc.Mat.Structure.SAME)
            self._solver.follow()
        matrix = self._solver.system.matrix
        diagonal = abs(petsc.diagonal(matrix))
        if anywhere(unknowns.comm, not (np.isfinite(diagonal) & (diagonal > 0)).all()):
            return False
        if is_first:
            weights = equation_weights(unknowns, diagonal, state.x) @ unknowns.field_masks
            self._scales = np.sqrt(weights / diagonal)
        sizes = matrix.getSizes()[0]
        with petsc.destroying(
            scales := PETSc.Vec().createWithArray(self._scales, sizes, comm=unknowns.comm)
        ):
            matrix.diagonalScale(scales)
        return self._solver.is_regular

    def _correction(self, forces: np.ndarray) -> np.ndarray:
        """The solution for scaled forces, or NaN if the Jacobian is singular."""
        assert self._solver is not None
        with suppress(NotDefiniteError):
            (solution,) = self._solver.solve(forces[None], _LINEAR)
            if solution.is_accurate:
                return solution.x
        return np.full(len(forces), np.nan)

    def _failure(self, mu: np.ndarray, cure: str) -> NotConvergedError:
        return NotConvergedError(
            "Newton's method does not converge to a stable solution on the fine mesh, for "
            f"{self._forms.coefficients.ranges.describe(mu)}. The residual may have no solution "
            f"there, or several solutions, or a singular derivative.{cure}"
        )


class _Inverse(NamedTuple):
    """A function as a preconditioner of PETSc's."""

    solve: Any

    def apply(self, _: PETSc.PC, forces: PETSc.Vec, correction: PETSc.Vec) -> None:
        correction.array_w[:] = self.solve(forces.array_r)


def several_solutions(forms: UserForms, mu: np.ndarray, finding: str) -> ValueError:
    """What to raise where a residual's solution is not unique."""
    return ValueError(
        f"The residual has several solutions for {forms.coefficients.ranges.describe(mu)}: "
        f"Newton's method has found {finding}. A model gives one, and cannot know which is meant. "
        "Narrow the ranges to where there is one, and give `unknown` a first guess near it."
    )

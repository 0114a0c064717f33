"""Which solver serves a definite problem that a script solves again and again."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._errors import solve_as_promised
from dolfinx_soc._fine import AssembledSystem, FineProblem, Lifting, are_same
from dolfinx_soc._model import BareProblem
from dolfinx_soc._policy.operator_state import OperatorState
from dolfinx_soc._solvers import (
    PROMISED,
    TIME_STEP,
    Accuracy,
    FineSolver,
    FineSystem,
    Rows,
    Solution,
    SolutionHistory,
    Workload,
)
from dolfinx_soc._support import (
    AccuracyWarning,
    NotDefiniteError,
    NotEnoughMemoryError,
    Report,
    anywhere,
    not_definite,
    tuning,
)

#: The relative error of `LinearProblem`'s solutions, unless the user names another.
DEFAULT_RTOL = 1e-6


class SolveError(RuntimeError, ValueError):
    """A solve has failed, whether the solver or the form is to blame."""


class RepeatedSolves:
    """Solves on the fine mesh, and in a basis where that pays or is asked for.

    Args:
        a: The bilinear form.
        system: The form's matrix and vector, as DOLFINx assembles them.
        rtol: The relative error to aim for, or None for the 1% that an operator promises.
        compress: A function that compresses the form, with the Dirichlet conditions it is given.
        is_basis_wanted: Whether the first solve is to compress in any case.
        is_basis_needed: Whether the operator poses another problem than the matrix does, as a
            periodic or shifted one does.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        system: AssembledSystem,
        rtol: float | None,
        compress: Callable[[tuple[fem.DirichletBC, ...]], OperatorState],
        is_basis_wanted: bool,
        is_basis_needed: bool,
    ):
        self._a = a
        self._system = system
        self._rtol = rtol
        self._compress = compress
        self._is_basis_wanted = is_basis_wanted
        self._is_basis_needed = is_basis_needed
        self._report = Report(system.comm)
        self._operator: OperatorState | None = None
        self._bcs: tuple[fem.DirichletBC, ...] = ()  # the conditions that the operator is for
        self._operator_version = self._solver_version = 0
        self._solver: FineSolver | None = None
        self._bare: BareProblem | None = None
        self._history = SolutionHistory()
        self._extra_steps = 0.0  # the steps with this matrix that a basis would have saved
        self._has_iterated = False  # whether any solve has taken more than a factor's one step
        self._skipped = 0  # the solves left to the user's solver since the last attempt
        self._to_skip = 0

    @property
    def has_operator(self) -> bool:
        """Whether the form has been compressed with the present Dirichlet conditions."""
        return self._operator is not None

    def follow(self, bcs: tuple[fem.DirichletBC, ...]) -> None:
        """Take up the present coefficients and conditions."""
        version = self._system.version
        if self._system.follow(bcs):
            self.release()
            self._history.clear()
        if self._system.version != version:
            self._extra_steps = 0
        if anywhere(self._system.comm, not are_same(bcs, self._bcs)):
            self._operator = None
            self._bcs = bcs

    def operator(self) -> OperatorState:
        """Compress or update the operator, for the problem that was last followed."""
        if self._operator is None:
            self._operator = self._compress(self._bcs)
        elif self._operator_version != self._system.version:
            self._operator.update()
        self._operator_version = self._system.version
        self._is_basis_wanted = False
        self.release()
        return self._operator

    def solve_if_definite(
        self, load: np.ndarray, has_null_space: bool, is_fallback_direct: bool
    ) -> Solution | None:
        """Solve for a load on the owned degrees of freedom, with the Dirichlet values.

        Args:
            load: The assembled load.
            has_null_space: Whether the user has attached a null space to the matrix.
            is_fallback_direct: Whether the user's own solver is a factorisation.

        Returns:
            The solution, or None if the user's own solver is to take the load.
        """
        if self._skipped < self._to_skip:
            self._skipped += 1
            return None
        try:
            if self._is_basis_needed or not has_null_space:
                solution = self._solve(load)
                if solution.is_accurate:
                    self._to_skip = 0
                    return solution
                if self._is_basis_needed:
                    raise SolveError(solution.failure("Use a coarser mesh, or a lower contrast"))
        except NotDefiniteError:
            if self._is_basis_needed:
                raise
        if not self._to_skip:
            self._report.info("the form is not definite, so `petsc_options` solve it")
        self.release()
        # A direct solver is as good as ours, so ever fewer attempts are wasted on such forms.
        self._skipped = 0
        self._to_skip = 2 * self._to_skip + 1 if is_fallback_direct else 0
        return None

    def release(self) -> None:
        """Free the fine solver that serves without a basis."""
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def _solve(self, load: np.ndarray) -> Solution:
        """Solve with the operator if that is current or needed, and with the matrix otherwise.

        Raises:
            NotDefiniteError: If the matrix turns out not to be.
        """
        if self._is_basis_needed:
            return self._solve_with_operator(load)
        if self._operator is None or self._operator_version != self._system.version:
            if not self._system.may_be_definite:
                raise not_definite()
            self._consider_compressing()
        if self._operator and self._operator_version == self._system.version:
            return self._solve_with_operator(load)
        try:
            return self._solve_with_matrix(load)
        except NotEnoughMemoryError:  # Schwarz needs less than a factor, but needs the basis
            with suppress(TypeError, ValueError):
                self.operator()
            if self._operator_version != self._system.version:
                raise
        return self._solve_with_operator(load)

    def _consider_compressing(self) -> None:
        """Compress if the user wants a basis, or once multigrid has cost as much as one."""
        if self._is_basis_wanted:
            self.operator()
        elif self._extra_steps > tuning.compression_in_multigrid_steps:
            self._extra_steps = -np.inf  # it is tried once for a matrix
            self._report.info("multigrid has cost as much as a compression, so one is made")
            # However poor the basis, it only preconditions.
            with warnings.catch_warnings(), suppress(NotEnoughMemoryError):
                warnings.simplefilter("ignore", AccuracyWarning)
                self.operator()

    def _solve_with_matrix(self, load: np.ndarray) -> Solution:
        """Solve on DOLFINx's own matrix, with no basis."""
        system = self._system
        if self._solver is None:
            num_free = system.comm.allreduce(system.num_dofs - len(system.fixed))
            rows = Rows(self._a, system.V, num_free)
            self._solver = FineSolver(FineSystem(system.matrix, rows), self._report, Workload.FEW)
        elif self._solver_version != system.version:
            self._solver.follow()
        self._solver_version = system.version
        try:
            solution = self._solve_with(self._solver, load, system.lifting)
        except NotDefiniteError:
            system.may_be_definite = False
            raise
        self._extra_steps += max(solution.num_steps - tuning.steps_with_basis, 0)
        self._history.append(solution.x)
        return solution._replace(x=solution.x + system.lifting.values)

    def _solve_with_operator(self, load: np.ndarray) -> Solution:
        """Solve on the operator's unknowns, with its basis unless the matrix has changed since."""
        operator = self._operator or self.operator()
        if self._operator_version == self._system.version:
            model = operator.static
            fine = model.fine
            solver = model.solver
        else:
            model = None
            fine, solver = self._without_basis(operator.model.fine)
        unknowns = fine.unknowns
        dirichlet = fine.dirichlet_values()
        load = unknowns.restrict(load)
        lifting = fine.lifting(dirichlet)
        if model and self._rtol is None:
            guess = self._history.start(solver.system, load + lifting.load)
            (x,) = solve_as_promised(model, load[None], lifting, guess=guess)
            solution = Solution(x, [PROMISED], True)
        else:
            null_space = solver.system.null_space
            load = null_space.project_onto_range(load) if null_space else load
            solution = self._solve_with(solver, load, lifting)
        x = unknowns.extend(solution.x)
        self._history.append(x)
        return solution._replace(x=x + dirichlet)

    def _without_basis(self, earlier: FineProblem) -> tuple[FineProblem, FineSolver]:
        """A periodic or singular problem with its present coefficients, and its fine solver."""
        if (
            self._bare is None
            or self._solver is None
            or self._solver_version != self._system.version
        ):
            self.release()
            self._bare = BareProblem(earlier.reassemble(), self._report)
            self._solver = self._bare.solver
            self._solver_version = self._system.version
        return self._bare.fine, self._solver

    def _solve_with(self, solver: FineSolver, load: np.ndarray, lifting: Lifting) -> Solution:
        """Solve to the user's tolerance with a fine solver, starting from the last solutions."""
        aim = self._rtol or DEFAULT_RTOL
        if self._has_iterated and self._system.has_mass_term:  # a time loop adds up its errors
            aim = min(aim, TIME_STEP)
        accuracy = Accuracy(aim, max(aim, PROMISED))
        (solution,) = solver.solve(
            load[None],
            accuracy,
            lifting,
            lambda _: self._history.start(solver.system, load + lifting.load),
        )
        self._has_iterated = self._has_iterated or solution.num_steps > 1
        return solution

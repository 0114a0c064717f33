"""Which solver serves a definite problem that a script solves again and again."""

import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._api.compressed_operator import CompressedOperator, model_of
from dolfinx_soc._errors import solve_as_promised
from dolfinx_soc._fine import AssembledSystem, FineProblem, Lifting, are_same
from dolfinx_soc._model import BareProblem
from dolfinx_soc._solvers import (
    PROMISED,
    TIME_STEP,
    Accuracy,
    FineSolver,
    FineSystem,
    Rows,
    Solution,
    Workload,
)
from dolfinx_soc._support import (
    AccuracyWarning,
    NotDefiniteError,
    NotEnoughMemoryError,
    Report,
    allreduce,
    anywhere,
    from_root,
    linalg,
    not_definite,
    tuning,
)

DEFAULT_RTOL = 1e-6
#: The last solutions, among which an iteration first looks for the next one (Fischer, Comput.
#: Methods Appl. Mech. Eng. 163, 1998).
_HISTORY = 4


class RepeatedSolves:
    """Solves on the fine mesh, and in a basis where that pays or is asked for.

    Args:
        a: The form.
        system: Its matrix.
        rtol: The relative error, or None for that of the basis.
        compress: Makes the operator, for some Dirichlet conditions.
        is_basis_wanted: Whether the first solve is to compress in any case.
        is_basis_needed: Whether the operator poses another problem than the matrix does.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        system: AssembledSystem,
        rtol: float | None,
        compress: Callable[..., CompressedOperator],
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
        self._operator: CompressedOperator | None = None
        self._bcs: tuple[fem.DirichletBC, ...] = ()  # the operator's
        self._operator_version = self._solver_version = 0
        self._solver: FineSolver | None = None
        self._bare: BareProblem | None = None
        self._history = deque[np.ndarray](maxlen=_HISTORY)
        self._extra_steps = 0.0
        self._has_iterated = False  # which it has not while a factor takes one step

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

    def operator(self) -> CompressedOperator:
        """The operator for what was last followed."""
        if self._operator is None:
            self._operator = self._compress(bcs=self._bcs)
        elif self._operator_version != self._system.version:
            self._operator.update()
        self._operator_version = self._system.version
        self._is_basis_wanted = False
        self.release()
        return self._operator

    def solve(self, load: np.ndarray) -> Solution:
        """The solution on the owned degrees of freedom, with its Dirichlet values.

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

    def release(self) -> None:
        """Give back the memory of the solver for the matrix."""
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def _consider_compressing(self) -> None:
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
        system = self._system
        if self._solver is None:
            num_free = system.comm.allreduce(system.num_dofs - len(system.fixed))
            rows = Rows(self._a, system.V, num_free)
            self._solver = FineSolver(FineSystem(system.matrix, rows), self._report, Workload.FEW)
        elif self._solver_version != system.version:
            self._solver.follow()
        self._solver_version = system.version
        try:
            solution = self._solve_with(self._solver, load, lambda x: x)
        except NotDefiniteError:
            system.may_be_definite = False
            raise
        self._extra_steps += max(solution.num_steps - tuning.steps_with_basis, 0)
        self._history.append(solution.x)
        return solution._replace(x=solution.x + system.lifting.values)

    def _solve_with_operator(self, load: np.ndarray) -> Solution:
        """On the operator's unknowns, and with its basis unless the matrix has changed since."""
        operator = self._operator or self.operator()
        if self._operator_version == self._system.version:
            model = model_of(operator, for_solves=True)
            fine = model.fine
            solver = model.solver
        else:
            model = None
            fine, solver = self._without_basis(model_of(operator).fine)
        unknowns = fine.unknowns
        dirichlet = fine.dirichlet_values()
        load = unknowns.restrict(load)
        lifting = fine.lifting(dirichlet)
        if model and self._rtol is None:
            guess = self._start(solver.system, load + lifting.load, unknowns.pick)
            (x,) = solve_as_promised(model, load[None], lifting, guess=guess)
            solution = Solution(x, [PROMISED], True)
        else:
            null_space = solver.system.null_space
            load = null_space.project_onto_range(load) if null_space else load
            solution = self._solve_with(solver, load, unknowns.pick, lifting)
        self._history.append(unknowns.extend(solution.x))
        return solution._replace(x=self._history[-1] + dirichlet)

    def _without_basis(self, earlier: FineProblem) -> tuple[FineProblem, FineSolver]:
        """A periodic or singular problem with its present coefficients."""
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

    def _solve_with(
        self,
        solver: FineSolver,
        load: np.ndarray,
        pick: Callable[[np.ndarray], np.ndarray],
        lifting: Lifting | None = None,
    ) -> Solution:
        lifting = lifting or self._system.lifting
        aim = self._rtol or DEFAULT_RTOL
        if self._has_iterated and self._system.has_mass_term:  # a time loop adds up its errors
            aim = min(aim, TIME_STEP)
        accuracy = Accuracy(aim, max(aim, PROMISED))
        (solution,) = solver.solve(
            load[None],
            accuracy,
            lifting,
            lambda _: self._start(solver.system, load + lifting.load, pick),
        )
        self._has_iterated = self._has_iterated or solution.num_steps > 1
        return solution

    def _start(
        self, system: FineSystem, load: np.ndarray, pick: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray | None:
        """The Galerkin solution among the last solutions, through their differences."""
        if not self._history:
            return None
        rows = pick(np.array(self._history))
        for first in range(1, len(rows)):  # successive solutions are nearly dependent
            rows[first:] = np.diff(rows[first - 1 :], axis=0)
        products = allreduce(system.comm, rows @ np.vstack([system.times(rows), load]).T)
        basis = from_root(system.comm, linalg.orthonormal_directions, products[:, :-1])
        return (basis @ products[:, -1]) @ basis @ rows

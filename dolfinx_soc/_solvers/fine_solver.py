"""The one way to solve on the fine mesh. What is behind it is chosen at first need."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from dolfinx_soc._fine import Lifting
from dolfinx_soc._solvers.conjugate_gradients import ErrorBounds, Inverse, Preconditioner
from dolfinx_soc._solvers.convergence import (
    MOST_STEPS,
    TRUSTED_ERROR,
    Accuracy,
    ReferenceNorms,
    Solution,
    converge,
)
from dolfinx_soc._solvers.factor import CholeskyFactor, FactorCost
from dolfinx_soc._solvers.multigrid import Multigrid
from dolfinx_soc._solvers.schwarz import Schwarz
from dolfinx_soc._solvers.system import FineSystem, suits_multigrid
from dolfinx_soc._support import Report, allreduce, memory, options, tuning

#: The most steps of refinement. Rounding in a factor is mended by then, or not at all.
_REFINEMENTS = 8
#: The number of first solves that go without a calibration. Their spare digits add up to its cost.
_UNCALIBRATED = 3
#: The accuracy to which `settle` refines the solutions of a factor that is not exact.
_SETTLED = Accuracy(1e-3, 1e-2)


class Workload(Enum):
    """How many solves a solver is to expect."""

    FEW = auto()
    MANY = auto()
    SAMPLES = auto()  # in a compression, which is to stay far smaller than a factor


class FineSolver:
    """Solves with a fine matrix: by a factor where that is cheap, or else by multigrid or Schwarz.

    An iteration gives way to a factor once it has lost as much time as that takes. Whatever the
    loads to come, it then costs at most twice the better choice.

    Args:
        system: The matrix.
        report: For the log.
        workload: The solves to expect.
        coarse: A function that builds a coarse level, which only an iteration uses. Schwarz needs
            one.
        multigrid: A function that returns a calibrated cycle for this matrix or one like it, if one
            is at hand.
    """

    def __init__(
        self,
        system: FineSystem,
        report: Report,
        workload: Workload,
        coarse: Callable[[], Inverse] | None = None,
        multigrid: Callable[[], Preconditioner] | None = None,
    ):
        self.system = system
        self._report = report
        self._workload = workload
        self._coarse = coarse
        self._multigrid = multigrid
        self._factor: CholeskyFactor | None = None
        self._iteration: Preconditioner | None = None
        self._is_calibrated = False
        self._has_lost = False  # whether an iteration has lost to a factor, for later values too
        self._num_solves = 0  # by iteration, with this matrix
        self._lost = 0.0  # the operations that iterating has cost beyond back-substitutions

    @property
    def preconditioner(self) -> Preconditioner:
        """The best approximate inverse at hand."""
        self.prepare()
        if self._factor is None:
            assert self._iteration is not None
            return self._iteration
        return Preconditioner(self.system, self._factor, lowest=1.0)

    @property
    def steps_worth_a_factor(self) -> int:
        """The steps of CG that take as long as the factor that the next solve would make, or 0."""
        if self._factor or self._iteration or not self._prefers_factor:
            return 0
        return int(self._cost.operations / (tuning.step_time * self.system.num_entries))

    def prepare(self) -> None:
        """Choose a factor or an iteration and set it up, unless that is done."""
        if self._factor is None and self._iteration is None:
            self._set_up()

    def calibrate(self) -> Preconditioner:
        """Return the preconditioner with its least eigenvalue measured, or 0 after a stall."""
        preconditioner = self.preconditioner
        if self._factor is None and not self._is_calibrated:
            steps = min(self._patience(), tuning.longest_calibration)
            preconditioner.calibrate(steps)
            is_needed = self._workload is Workload.SAMPLES or steps < tuning.longest_calibration
            if not preconditioner.lowest and is_needed:
                self._give_way(has_stalled=True)
            self._is_calibrated = True
        return self.preconditioner

    def solve(
        self,
        loads: np.ndarray,
        accuracy: Accuracy,
        lifting: Lifting = Lifting(),  # noqa: B008 (it cannot change)
        start: Callable[[int], np.ndarray | None] | None = None,
    ) -> list[Solution]:
        """Solve Ax = b + the lifting's load, and return a `Solution` for each b.

        Args:
            loads: The loads b, shaped (load, row).
            accuracy: The errors that the solutions are to reach.
            lifting: The lifting of the Dirichlet values.
            start: A function from a load's index to a guess, which only an iteration calls.

        Raises:
            NotDefiniteError: If the matrix turns out not to be.
        """
        loads = loads + lifting.load
        is_loaded = allreduce(self.system.comm, loads.any(axis=1).astype(float)) > 0
        solutions = {int(i): Solution(loads[i], [0.0], True) for i in np.flatnonzero(~is_loaded)}
        waiting = np.flatnonzero(is_loaded).tolist()
        while waiting and (preconditioner := self._iterating_with(accuracy)):
            i = waiting[0]
            if solution := self._iterate(
                preconditioner, loads[i], start and start(i), lifting, accuracy
            ):
                solutions[waiting.pop(0)] = solution
        if waiting:
            left = loads if len(waiting) == len(loads) else loads[waiting]
            solutions |= zip(waiting, self._substitute(left, lifting, accuracy), strict=True)
        return [solutions[i] for i in range(len(loads))]

    def approximate(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve for one load to about this relative error in energy, with no bound."""
        preconditioner = self.calibrate()
        if self._factor is not None:
            return preconditioner(load)
        bounds = ErrorBounds(preconditioner, load)
        # The error lies between √(r·Br) and its bound, and mostly below their geometric mean.
        if bounds.reduce_by(tolerance * preconditioner.lowest**0.25, tuning.longest_calibration):
            return bounds.correction
        self._give_way(has_stalled=True)
        return self.preconditioner(load)

    def settle(self, load: np.ndarray) -> np.ndarray:
        """Solve until the solution's norm is about right, for loads shaped (row,) or (load, row).

        An iteration's result has somewhat less energy than the true solution.
        """
        preconditioner = self.calibrate()
        if self._factor is not None:
            x = preconditioner(load)
            if self._factor.is_exact is not False:
                return x
            solutions = self._substitute(np.atleast_2d(load), Lifting(), _SETTLED)
            return np.array([solution.x for solution in solutions]).reshape(load.shape)
        if load.ndim > 1:
            return np.array([self.settle(row) for row in load])
        bounds = ErrorBounds(preconditioner, load)
        if preconditioner.lowest:
            bounds.compare_with(0.0)
            has_settled = bounds.has_settled
        else:  # then a pause of CG cannot be told from its end
            has_settled = bounds.reduce_by(TRUSTED_ERROR, self._patience())
        if has_settled:
            return bounds.correction
        self._give_way(has_stalled=True)
        return self.preconditioner(load)

    def follow(self) -> None:
        """Take up new values in the same entries of the matrix.

        An iteration whose set-up and steps have cost more than a factor would is not tried again.
        """
        if self._iteration and self._workload is not Workload.SAMPLES and self._num_solves:
            set_up = tuning.multigrid_set_up * tuning.step_time * self.system.num_entries
            self._has_lost = self._lost + set_up > self._cost.operations and self._factor_fits
        self.system = replace(self.system)  # without its cached diagonal
        self._iteration = self._multigrid = None
        self._is_calibrated = False
        self._num_solves = 0
        self._lost = 0.0
        if factor := self._factor:
            self._factor = None
            if self._prefers_factor and factor.refactor(self.system):
                self._factor = factor
            else:
                factor.destroy()

    def destroy(self) -> None:
        """Free the factor or the iteration, which is built anew if it is needed."""
        if self._factor:
            self._factor.destroy()
        self._factor = self._iteration = None
        self._is_calibrated = False

    def _set_up(self) -> None:
        """Build the first that applies: a cheap factor, multigrid, Schwarz, or any factor."""
        system = self.system
        unknowns = self.system.rows.unknowns
        if self._prefers_factor:
            return self._factorize("A factor of the fine matrix")
        coarse = self._coarse and self._coarse()
        lowest = 0.0
        if self._multigrid:
            shared = self._multigrid()
            smoother = shared.smoother
            self._is_calibrated = shared.system.matrix == system.matrix
            lowest = shared.lowest * self._is_calibrated
        elif self._suits_multigrid:
            with self._report.phase("multigrid"):
                smoother = Multigrid(system)
        elif coarse and unknowns:
            with self._report.phase("schwarz"):
                smoother = Schwarz(system.definite_matrix(), unknowns)
        else:
            return self._factorize("A factor of the fine matrix")
        monitor = options.monitor(system.comm, options.FINE)
        self._iteration = Preconditioner(system, smoother, coarse, lowest, monitor)

    @property
    def _suits_multigrid(self) -> bool:
        return tuning.may_use_multigrid and suits_multigrid(self.system.rows.a)

    @property
    def _prefers_factor(self) -> bool:
        return self._has_lost or self._is_factor_cheap

    @cached_property
    def _is_factor_cheap(self) -> bool:
        """Whether a factor fits in memory, and beats an iteration for the expected solves."""
        if self._workload is Workload.SAMPLES:
            return False
        per_entry = self._cost.operations / self.system.num_entries
        is_few = self._workload is Workload.FEW
        steps = tuning.factor_steps_few if is_few else tuning.factor_steps_many
        if per_entry < tuning.step_time * steps:
            return self._factor_fits
        prefers_schwarz = self._coarse is not None and per_entry > tuning.compression_time
        return not (self._suits_multigrid or prefers_schwarz) and self._factor_fits

    @cached_property
    def _cost(self) -> FactorCost:
        return FactorCost.of(self.system)

    @cached_property
    def _factor_fits(self) -> bool:
        return not memory.shortage(self.system.comm, tuning.factor_margin * self._cost.nbytes)

    def _patience(self) -> int:
        """The steps after which one run of CG would have paid for a factor."""
        steps = self._cost.operations / (tuning.step_time * self.system.num_entries)
        return (
            int(np.clip(steps, tuning.fewest_steps, MOST_STEPS))
            if self._factor_fits
            else MOST_STEPS
        )

    def _factorize(self, job: str) -> None:
        """Factor the matrix, or refuse by the name `job` if the memory is too small."""
        cure = "Use a coarser mesh, a lower contrast, or more machines"
        memory.require(self.system.comm, self._cost.nbytes, job, cure)
        with self._report.phase("factor"):
            self._factor = CholeskyFactor(self.system)

    def _give_way(self, has_stalled: bool) -> None:
        """Replace the iteration by a factor, and log why."""
        reason = "stalls on this form" if has_stalled else "has cost as much as a factor"
        self._report.info("the iteration %s, so the fine matrix is factored", reason)
        self._factorize(f"The iteration {reason}, and a direct solver in its place")
        self._iteration = None
        self._has_lost = True

    def _iterating_with(self, accuracy: Accuracy) -> Preconditioner | None:
        """The preconditioner for the next load, or None if a factor is to solve it."""
        # With no bound CG goes on to a trusted error, which at first costs less than calibrating.
        is_early = self._workload is Workload.FEW and self._num_solves < _UNCALIBRATED
        is_calibration_due = accuracy.aim > TRUSTED_ERROR and not is_early
        preconditioner = self.calibrate() if is_calibration_due else self.preconditioner
        has_lost = self._workload is not Workload.SAMPLES and self._factor is None and self._lost
        if has_lost and self._lost > self._cost.operations and self._factor_fits:
            self._give_way(has_stalled=False)
        return None if self._factor else preconditioner

    def _iterate(
        self,
        preconditioner: Preconditioner,
        load: np.ndarray,
        start: np.ndarray | None,
        lifting: Lifting,
        accuracy: Accuracy,
    ) -> Solution | None:
        """Solve for one load by CG. Returns None if CG has stalled and given way to a factor."""
        x = np.zeros_like(load) if start is None else start
        bounds = ErrorBounds(preconditioner, load if start is None else load - self.system.times(x))
        patience = self._patience()
        limited = accuracy._replace(max_steps=min(accuracy.max_steps, patience))
        solution = converge(bounds, x, load, lifting, limited if self._factor_fits else accuracy)
        self._num_solves += 1
        spent = solution.num_steps * tuning.step_time * self.system.num_entries
        self._lost += max(spent - tuning.substitution_time * self._cost.entries, 0)
        has_stalled = solution.num_steps >= patience or not solution.is_accurate
        is_cut_short = accuracy.max_steps <= solution.num_steps < patience
        if not has_stalled or is_cut_short or not self._factor_fits:
            return solution
        self._give_way(has_stalled=True)
        return None

    def _substitute(
        self, loads: np.ndarray, lifting: Lifting, accuracy: Accuracy
    ) -> list[Solution]:
        """Solve with the factor, and measure the error only where rounding may be too much."""
        system = self.system
        preconditioner = self.preconditioner
        substituted = preconditioner(loads)
        is_exact = self._factor is not None and self._factor.is_exact
        solutions = []
        for x, load in zip(substituted, loads, strict=True):
            rounding = ReferenceNorms(system, x, load, lifting).rounding
            solution = Solution(x, [rounding], True)
            if not (rounding <= accuracy.enough and is_exact):
                bounds = ErrorBounds(preconditioner, load - system.times(x))
                steps = min(accuracy.max_steps - 1, _REFINEMENTS)
                aim = accuracy.enough if is_exact else accuracy.aim
                refinement = Accuracy(aim, accuracy.enough, steps)
                solution = converge(bounds, x, load, lifting, refinement)
            solutions.append(solution._replace(errors=[1.0, *solution.errors]))
        return solutions

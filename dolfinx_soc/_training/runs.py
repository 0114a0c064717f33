"""The study in time of a form that is not symmetric, whose samples include runs.

A flow carries a pulse a long way without smoothing it, and solutions at real shifts do not show
that. So each factor of K + sM also takes steps of 2 / s by the trapezoidal rule, after a pulse.
The states w at the middles of the steps follow from those at their ends, u, by

    (K + sM) w = sM u,   u ← 2w - u.

They are the coefficients of the response in Laguerre's functions, and so their errors add up to
those at all imaginary shifts.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dolfinx_soc._dynamics import scales_of
from dolfinx_soc._evaluation import MASS
from dolfinx_soc._support import NotDefiniteError, allreduce
from dolfinx_soc._training.linear_studies import LinearSample, StudyInTime
from dolfinx_soc._training.norms import Sizes, relative_errors
from dolfinx_soc._training.readings import FAINTEST_IN_TIME, IN_TIME
from dolfinx_soc._training.reducer import Snapshots
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.study import Errors

#: A run ends once a state is this near to the straight line through the last two. Longer steps,
#: and so the samples at lower shifts, then resolve what follows.
_SMOOTH = 0.02
#: The least and the largest number of steps.
_STEPS = 8, 128
#: So many states of a run are snapshots, and are tested as fields.
_KEPT = 8
#: A state is judged by no less than this share of the run's largest.
_FADED = 0.1
#: A solution with this share of rounding starts no run.
_ROUNDING = 1e-8


class PulseRun(NamedTuple):
    """The fine problem's response to a pulse of a mixture of the inputs."""

    steps: np.ndarray  # whose states are kept, from step 0 on
    states: Snapshots
    sizes: Sizes  # that their errors are judged by
    outputs: np.ndarray  # with the axes (all steps, outputs)
    scales: np.ndarray  # the error that each output may have at a `tol` of 1
    num_inputs: int  # in the mixture


class SampleWithRun(NamedTuple):
    """A linear sample, and unless it is at rest, a run with its matrix."""

    linear: LinearSample
    run: PulseRun | None

    @property
    def snapshots(self) -> list[Snapshots]:
        """The solutions, and the run's states."""
        return self.linear.snapshots + ([self.run.states] if self.run else [])


class StudyWithRuns(StudyInTime):
    """The `Study` of M u′ + K u = b, where K is not symmetric."""

    def solve(self, point: np.ndarray, space: Space | None) -> Any:
        """Solve for the inputs and the outputs, and unless the point has no shift, take a run."""
        linear = super().solve(point, space)
        # A condition's solution is mere rounding where its signal is zero.
        is_run = linear.is_input & (linear.sizes.rounding < _ROUNDING)
        has_run = linear.shift and is_run.any()
        return SampleWithRun(linear, self._run(linear, is_run) if has_run else None)

    def errors(self, space: Space, samples: Sequence[Any], chosen: Sequence[int]) -> Errors:
        """For each chosen sample, the worse of the errors of its solutions and of its run."""
        errors = super().errors(space, [sample.linear for sample in samples], chosen)
        for row, (linear, run) in enumerate(samples[i] for i in chosen):
            if run:
                field, outputs = self._errors_of_run(space, linear, run)
                errors.fields[row] = max(errors.fields[row], field)
                errors.outputs[row] = np.maximum(errors.outputs[row], outputs)
                errors.beyond_rounding[row] = max(errors.beyond_rounding[row], field, *outputs)
        return errors

    def _run(self, linear: LinearSample, is_run: np.ndarray) -> PulseRun:
        """The run that starts from a mixture of some of a sample's solutions."""
        family = self._family
        sampler = self._sampler
        matrix = sampler.factored(linear.mu, linear.shift)
        mass = family.matrix(linear.mu, {MASS: matrix.shift})
        count = int(linear.counts[is_run].sum())
        signs = np.random.default_rng(count).choice([-1, 1], len(is_run))
        weights = signs * is_run * linear.counts**0.5 / linear.sizes.size
        pulse = weights @ linear.solutions.rows[: len(weights)]
        pulse += weights @ linear.lifted * sampler.lifting

        found: list[np.ndarray] = []
        largest = 0.0
        for state in _trapezoidal(lambda u: sampler.solve(matrix, mass.times(u[None]))[0], pulse):
            found.append(state)
            bend = state - 2 * found[-2] + found[-3] if len(found) > 2 else state
            squares = np.array([bend, state]) ** 2 @ mass.diagonal
            roughness, size = allreduce(family.comm, squares) ** 0.5
            largest = max(largest, size)
            is_smooth = roughness <= _SMOOTH * max(size, _FADED * largest)
            if len(found) >= _STEPS[0 if is_smooth else 1]:
                break

        states = np.array(found)
        outputs = self._reader.outputs(linear.mu, states, np.zeros(len(states)))
        steps = np.rint(np.linspace(0, len(states) - 1, _KEPT)).astype(int)
        at_rest = np.zeros(len(steps))
        sizes = self._norms.of(matrix, states[steps], at_rest)
        sizes = sizes._replace(
            squares=np.maximum(sizes.squares, _FADED**2 * sizes.squares.max(axis=0)),
            of_fields=np.maximum(sizes.of_fields, _FADED * sizes.of_fields.max(axis=0)),
        )
        reach = self._reader.read(linear.mu, states[steps], at_rest, sizes).reach.max(axis=0)
        scales = IN_TIME * np.maximum(scales_of(outputs), FAINTEST_IN_TIME * reach)
        snapshots = Snapshots(states[steps], count**0.5 / sizes.of_fields, matrix.diagonal)
        return PulseRun(steps, snapshots, sizes, outputs, scales, count)

    def _errors_of_run(
        self, space: Space, linear: LinearSample, run: PulseRun
    ) -> tuple[float, np.ndarray]:
        """The worst error of the kept states, and that of each output, when the space runs."""
        matrix = self._sampler.matrix(linear.mu, linear.shift)
        try:
            factor = space.solver.shifted_factor(linear.mu, matrix.shift)
        except NotDefiniteError:
            return 1.0, np.ones(len(run.scales))
        values = self._family.tape.values(linear.mu)
        mass = factor.shift * space.solver.sums[MASS].matrix(values)
        pulse = factor.solve(space.project(matrix.times(run.states.rows[:1])))
        states = _trapezoidal(lambda u: factor.solve(mass @ u), pulse)
        coefficients = np.hstack(list(islice(states, len(run.outputs))))
        misses = run.states.rows - space.combine(coefficients[:, run.steps])
        squares = self._norms.of_errors(matrix, misses)
        fields = relative_errors(squares, run.sizes, np.arange(len(misses)))
        outputs = coefficients.T @ space.projected.outputs.matrix(values, len(coefficients))
        wrong = abs(outputs - run.outputs).max(axis=0)
        return float(fields.max() * run.num_inputs**0.5), wrong / run.scales


def _trapezoidal(
    middle_of: Callable[[np.ndarray], np.ndarray], first: np.ndarray
) -> Iterator[np.ndarray]:
    """The states at the middles of the steps, from that of a first step which started at rest."""
    middle = first
    end = 2 * first
    while True:
        yield middle
        middle = middle_of(end)
        end = 2 * middle - end

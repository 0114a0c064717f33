"""The study of a nonlinear residual.

Its family is the residual's derivative, frozen at the middle solution. That linear problem gives
the coarse cells, the norms and the spaces. The residual itself is interpolated at the samples, and
its terms are projected on each space.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from dolfinx_soc._evaluation import STIFFNESS, Feedback, NewtonSolver, SolutionOutputs
from dolfinx_soc._support import Report
from dolfinx_soc._terms import (
    Closeness,
    FineFeedback,
    UserForms,
    separate_residual,
)
from dolfinx_soc._training.fine_equations import FineState
from dolfinx_soc._training.fine_newton import FineNewton, several_solutions
from dolfinx_soc._training.linear_studies import LinearSample, SteadyStudy
from dolfinx_soc._training.residual_indicator import FAINT, ResidualIndicator
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.state_norms import StateNorms
from dolfinx_soc._training.study import Effort, Errors, Indicator

#: The interpolation may cause this share of `tol`. With a space's own error it keeps the promise.
_DEFECT = 0.6
#: Rounding the terms may change a solution by this share of `tol`.
_ROUNDED = 0.01
#: The interpolation is checked at so many samples before a space is tested.
_CHECKS = 8
#: The interpolation is made closer up to so many times.
_TRIES = 4
#: The least and the largest factor by which one try makes the interpolation closer.
_CLOSER = 1.4, 10
#: No coarse cell gets more candidates for interpolation than these.
_MOST_POINTS = 1024
#: Other solutions are sought from other guesses, at the middle and so many of the samples.
_RESTARTS = 12
#: Two solutions differ if they are this share of their norms apart.
_DISTINCT = 0.05


class NonlinearStudy(SteadyStudy):
    """The `Study` of a residual. A point is the parameters.

    Args:
        forms: That have the residual.
        sampler: Of the frozen Jacobian's family.
        newton: Solves on the fine mesh.
        closeness: Of the first interpolation.
        report: For the log.
    """

    # The samples must show the coefficients too. Each whole solution makes every term larger.
    effort = Effort(samples=1.5, whole=1e-2)

    def __init__(
        self,
        forms: UserForms,
        sampler: Sampler,
        newton: FineNewton,
        closeness: Closeness,
        report: Report,
    ):
        super().__init__(sampler)
        self.dimension = float(len(sampler.family.ranges.low))
        self._state_norms = StateNorms(forms, sampler)
        self._forms = forms
        self._newton = newton
        self._closeness = closeness
        self._report = report
        self._samples: list[LinearSample] = []
        self._terms: FineFeedback | None = None
        self._num_interpolated = 0  # the samples that those were interpolated at
        self._num_tightened = 0
        self._solver: NewtonSolver | None = None  # for the latest space
        self._suspects: list[int] = []  # new samples at which the interpolation was too far off

    @property
    def solver(self) -> NewtonSolver:
        """The small problem in the last space that `indicator` was given."""
        assert self._solver is not None
        return self._solver

    def solve(self, point: np.ndarray, space: Space | None) -> LinearSample:
        """Solve the residual, and the adjoints of the outputs that are sampled."""
        family = self._family
        guess = None
        if space and (coefficients := self.solver.find(point)) is not None:
            guess = self._state(space, point, coefficients)
        x = self._newton.solve(point, guess).x
        matrix = self._sampler.matrix(point)
        probes = self._mixer.outputs(matrix, self._is_sampled)
        rows = (x - self._sampler.lifting)[None]
        if len(probes):
            loads = family.outputs.combine(family.tape.values(point), probes)
            rows = np.vstack([rows, self._newton.equations.adjoints(loads) / family.weights])
        counts = np.r_[1, np.count_nonzero(probes, axis=1)]
        lifted = np.eye(1, len(rows))[0]
        self._samples.append(self._sample(matrix, 0.0, rows, lifted, counts, np.ones(1, bool)))
        return self._samples[-1]

    def indicator(self, space: Space) -> Indicator:
        """Project the residual on a new space, and rank points by their fine residuals."""
        spread = np.linspace(0, len(self._samples) - 1, _CHECKS - len(self._suspects)).astype(int)
        checked = np.union1d(spread, self._suspects).astype(int)
        self._suspects = []
        if self._terms is None:
            self._interpolate()
        while True:
            with self._report.phase("project"):
                self._solver = self._project(space)
            with self._report.phase("defects"):
                excess = self._defects(space, checked.tolist()) / (_DEFECT * self._sampler.tol)
            known = excess[checked < self._num_interpolated].max()
            message = "interpolation: %d terms, %.2f of the error allowed, %.2f at its own samples"
            terms = sum(map(len, self.solver.projected.operators[STIFFNESS].factors))
            self._report.info(message, terms, excess.max(), known)
            if excess.max() <= 1:
                return ResidualIndicator(self._sampler, space, self.solver, self._newton)
            # At new samples an interpolant may be off only since it has not seen their like.
            if known > 1:
                self._tighten(space, known)
            self._interpolate()

    def errors(self, space: Space, samples: Sequence[Any], chosen: Sequence[int]) -> Errors:
        """The errors of the small problem's solutions, with those of the interpolation."""
        errors = super().errors(space, samples, chosen)
        failed = [
            i for i, error in zip(chosen, errors.worst, strict=True) if error > self._sampler.tol
        ]
        if failed:
            defects = self._defects(space, failed)
            worst_first = np.argsort(-defects, kind="stable")[: _CHECKS // 2]
            is_suspect = defects > _DEFECT * self._sampler.tol
            self._suspects = [failed[i] for i in worst_first if is_suspect[i]]
        return errors

    def final_solver(self, space: Space) -> NewtonSolver:
        """The small problem in the last space, with its terms rounded to single precision.

        A step takes as long as reading them does. They stay as they are if rounding would matter.
        """
        exact = self.solver
        stiffness = exact.projected.operators[STIFFNESS]
        with np.errstate(over="ignore"):
            blocks = [some.astype(np.float32).astype(float) for some in stiffness.blocks]
        operators = exact.projected.operators | {STIFFNESS: stiffness._replace(blocks=blocks)}
        rounded = NewtonSolver(exact.projected._replace(operators=operators))

        def changes(sample: LinearSample) -> tuple[np.ndarray, np.ndarray]:
            before, after = (solver.find(sample.mu) for solver in (exact, rounded))
            if before is None or after is None:
                return _all_of(sample)
            gap = space.combine(before - after)
            u = sample.solutions.rows[:1] + self._sampler.lifting
            squares = self._norms.of_errors(self._sampler.matrix(sample.mu), gap)
            return squares, self._reader.of_errors(sample.mu, u, sample.lifted, gap)

        worst = self._judge(self._samples, range(_CHECKS), changes).worst.max()
        return rounded if worst <= _ROUNDED * self._sampler.tol else exact

    def require_one_solution(self, space: Space) -> None:
        """Refuse a residual for which other first guesses lead to another stable solution.

        The fine problem starts from the mirror images of the middle solution and of those at both
        ends of the ranges. The small one starts from those two for more parameters, and what it
        finds is confirmed on the fine mesh.
        """
        lifting = self._sampler.lifting
        middle = self._family.ranges.middle
        ends = [(sample.mu, sample.solutions.rows[0] + lifting) for sample in self._samples[:2]]
        for mu, x in [(middle, lifting), *ends]:
            matrix = self._sampler.matrix(mu)
            (offset,) = self._norms.offsets(matrix, matrix.times(x[None])) @ self._norms.constants
            dirichlet = self._family.dirichlet.at(mu)
            self._require_same(mu, FineState(x, dirichlet), FineState(2 * offset - x, dirichlet))
        solver = self.solver
        mus = [sample.mu for sample in self._samples[:_RESTARTS]] + [middle]
        solutions = [(mu, own) for mu in mus if (own := solver.find(mu)) is not None]
        for (mu, own), (_, guess) in product(solutions, solutions[:2]):
            other = solver.iterate(mu, guess)
            if other is None or not self._are_distinct(own, other):
                continue
            if first := self._newton.iterate(mu, self._state(space, mu, own)):
                self._require_same(mu, first, self._state(space, mu, other))

    def _judge(
        self, samples: Sequence[LinearSample], chosen: Sequence[int], misses_of: Any
    ) -> Errors:
        """The errors at some samples, of which none is judged by less than the faintest size."""
        usual = np.median([sample.sizes.squares for sample in samples], axis=0)
        squares = FAINT**2 * np.where(np.isfinite(usual), usual, 0)
        least = FAINT / 2 * np.median([abs(sample.readings.values) for sample in samples], axis=0)
        lenient = [
            sample._replace(
                sizes=sample.sizes._replace(squares=np.maximum(sample.sizes.squares, squares)),
                readings=sample.readings._replace(least=np.maximum(sample.readings.least, least)),
            )
            for sample in samples
        ]
        return super()._judge(lenient, chosen, misses_of)

    def _require_same(self, mu: np.ndarray, solution: FineState, guess: FineState) -> None:
        other = self._newton.iterate(mu, guess)
        if other and self._state_norms.relative(solution, mu, other.x, FAINT) > _DISTINCT:
            raise several_solutions(self._forms, mu, "two from different guesses")

    def _are_distinct(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two columns of coefficients differ, beside those of a typical solution."""
        feedback = self.solver.projected.feedback
        assert feedback is not None
        return bool(np.linalg.norm(first - second) > _DISTINCT * feedback.scale)

    def _state(self, space: Space, mu: np.ndarray, coefficients: np.ndarray) -> FineState:
        return FineState(space.combine(coefficients)[0], self._family.dirichlet.at(mu))

    def _tighten(self, space: Space, excess: float) -> None:
        """Interpolate more closely from now on, by what the last try was too far off."""
        self._num_tightened += 1
        if self._num_tightened > _TRIES:
            self.require_one_solution(space)
            raise _unstable_interpolant(excess)
        cut, points = self._closeness
        closer = float(np.clip(1.5 * excess, *_CLOSER))
        self._closeness = Closeness(cut / closer, min(2 * points, _MOST_POINTS))

    def _interpolate(self) -> None:
        """Interpolate the residual at all the samples so far."""
        self._num_interpolated = len(self._samples)
        self._terms = self._solver = None  # their memory is needed
        middle = self._family.ranges.middle
        mus = np.array([*(sample.mu for sample in self._samples), middle])
        solutions = [x.solutions.rows[0] + self._sampler.lifting for x in self._samples]
        states = self._forms.states(mus, np.array([*solutions, self._newton.middle.x]))
        with self._report.phase("separate"):
            self._terms = separate_residual(
                self._forms, states, self._closeness, self._family.closures
            )

    def _project(self, space: Space) -> NewtonSolver:
        terms = self._terms
        assert terms is not None
        stiffness = space.project_terms(terms.stiffness, is_symmetric=False)
        if len(self._norms.masks) == 1:
            stiffness = stiffness.mirrored_if_symmetric()
        quadratic = {name: space.project_terms(x, True) for name, x in terms.quadratic.items()}
        taps = space.project_columns(terms.taps, np.zeros(terms.taps.shape[1])).T.tocsr()
        feedback = Feedback(taps, self._starts(space), self._typical_norm(space))
        projected = space.projected._replace(
            tape=terms.tape,
            operators={STIFFNESS: stiffness} | quadratic,
            inputs=space.project_ports(terms.inputs),
            outputs=space.project_ports(terms.outputs),
            feedback=feedback,
        )
        return NewtonSolver(projected)

    def _typical_norm(self, space: Space) -> float:
        """The median norm of the first samples' coefficients in a space."""
        matrix = self._sampler.matrix(self._family.ranges.middle)
        rows = np.array([sample.solutions.rows[0] for sample in self._samples[:_CHECKS]])
        coefficients = space.solver.shifted_factor(matrix.mu, 0.0).solve(
            space.project(matrix.times(rows))
        )
        return float(np.median(np.linalg.norm(coefficients, axis=0)))

    def _starts(self, space: Space) -> np.ndarray:
        """`Feedback.starts` for a space. The slopes carry a change of Dirichlet values inwards."""
        ranges = self._family.ranges
        starts = np.zeros((1 + len(ranges.low), space.projected.size))
        starts[0, 0] = 1  # The lifting is the middle solution.
        at_middle = space.solver.rest(ranges.middle)
        for i in self._family.dirichlet.parameters:
            step = 1e-3 * (ranges.high[i] - ranges.low[i])
            moved = space.solver.rest(ranges.middle + step * np.eye(1, len(ranges.low), i)[0])
            starts[1 + i] = (moved - at_middle) / step
        return starts

    def _misses(self, space: Space, sample: LinearSample) -> tuple[np.ndarray, np.ndarray]:
        """The squares and the outputs of what the small solution misses of a sample."""
        mu = sample.mu
        truth = sample.solutions.rows[0] + self._sampler.lifting
        if (coefficients := self.solver.find(mu)) is None:
            return _all_of(sample)
        return self._gaps(space, sample, coefficients, truth)

    def _defects(self, space: Space, chosen: Sequence[int]) -> np.ndarray:
        """For some samples, the worst relative error that the interpolation alone causes.

        One step of Newton's method, with the true residual, leads to the space's exact solution.
        """

        def misses(sample: LinearSample) -> tuple[np.ndarray, np.ndarray]:
            mu = sample.mu
            coefficients = self.solver.find(mu)
            solved = None if coefficients is None else self.solver.tangent_at(mu, coefficients)
            if solved is None or solved.inverse is None:
                return _all_of(sample)
            (x,) = space.combine(solved.coefficients)
            forces = space.project(np.nan_to_num(self._newton.residual(mu, x))[None])
            exact = x - space.combine(solved.inverse.solve(forces))[0]
            return self._gaps(space, sample, solved.coefficients, exact)

        return self._judge(self._samples, chosen, misses).worst

    def _gaps(
        self, space: Space, sample: LinearSample, coefficients: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squares and the outputs by which a small solution is off a fine function."""
        family = self._family
        mu = sample.mu
        (x,) = space.combine(coefficients)
        state = FineState(sample.solutions.rows[0] + self._sampler.lifting, family.dirichlet.at(mu))
        matrix = self._sampler.matrix(mu)
        squares = self._state_norms.of_errors(matrix, state, sample.sizes, (target - x)[None])
        (exact,) = self._forms.outputs_of(mu, target[None], family.outputs, family.tape.values(mu))
        solver = self.solver
        values = solver.values_at(mu, coefficients)
        ours = SolutionOutputs(solver, solver).of(mu, values, coefficients)[:, 0]
        for i, output in family.other_outputs.items():  # which get their cubature later
            ours[i] = output(mu, x[None], np.ones(1))[0]
        return squares, abs(np.nan_to_num(exact - ours, nan=np.inf))[None]


def _all_of(sample: LinearSample) -> tuple[np.ndarray, np.ndarray]:
    """The squares and the outputs of an error that is as large as a sample's solution."""
    squares = sample.sizes.squares
    return np.where(np.isfinite(squares), squares, 0), abs(sample.readings.values)


def _unstable_interpolant(excess: float) -> ValueError:
    return ValueError(
        f"The residual's interpolant is unstable: after {_TRIES} ever closer tries it leaves "
        f"{excess:.2g} times the error that `tol` allows for it. Write each flux as a positive "
        "coefficient times a gradient, narrow the ranges, or pass a larger `tol`."
    )

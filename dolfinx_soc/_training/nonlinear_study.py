"""The study of a nonlinear residual.

Its family is the residual's derivative, frozen at the middle solution. That linear problem gives
the coarse cells, the norms and the spaces. The residual itself is interpolated at the samples, and
its terms are projected on each space.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_soc._evaluation import STIFFNESS, NewtonSolver, SolutionOutputs
from dolfinx_soc._support import Report, agreed, concatenate
from dolfinx_soc._terms import (
    Closeness,
    FineFeedback,
    UserForms,
    separate_residual,
)
from dolfinx_soc._training.fine_equations import FineState
from dolfinx_soc._training.fine_newton import FineNewton
from dolfinx_soc._training.first_guesses import feedback_in
from dolfinx_soc._training.linear_studies import LinearSample, SteadyStudy
from dolfinx_soc._training.reducer import Snapshots
from dolfinx_soc._training.residual_indicator import FAINT, ResidualIndicator
from dolfinx_soc._training.sampler import SampleMatrix, Sampler
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.state_norms import StateNorms
from dolfinx_soc._training.study import Effort, Errors, Indicator
from dolfinx_soc._training.uniqueness import Restarts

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
#: The small iteration is tried at so many random corners at a time.
_CORNERS = 512
#: After the last try, the interpolant is refused if it has failed at over this share of them.
_FEW_FAILURES = 0.01
#: Each sample has so many tangents, towards random corners.
_TANGENTS = 2
#: A tangent counts as this share of its sample, or less if the solution changes by less.
_TANGENT_SIZE = 0.4


class NonlinearStudy(SteadyStudy):
    """The `Study` of a residual. A point is the parameters.

    Args:
        forms: That have the residual.
        sampler: Of the frozen Jacobian's family.
        newton: Solves on the fine mesh.
        closeness: Of the first interpolation.
        report: For the log.
    """

    # The samples must show the coefficients too. Each whole solution makes all the many terms
    # larger, which a call reads at each step.
    effort = Effort(samples=1.5, whole=4e-2, most_whole=0.4)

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
        self._rng = np.random.default_rng(0)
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

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` rows of parameters, with the operator's and the loads' at opposite ends too.

        The solution is largest, and so most nonlinear, where the largest loads meet a soft medium.
        """
        box = self._family.box
        is_in_operator = self._family.is_in_operators()
        opposite = np.where(is_in_operator, [box.low, box.high], [box.high, box.low])
        return np.vstack([super().start(rng, count)[:-2], box.with_normals(rng, opposite)])

    def solve(self, point: np.ndarray, space: Space | None) -> LinearSample:
        """Solve the residual, the adjoints of the outputs that are sampled, and some tangents."""
        family = self._family
        guess = None
        if space and (coefficients := self.solver.find(point)) is not None:
            guess = FineState(space.combine(coefficients)[0], family.dirichlet.at(point))
        x = self._newton.solve(point, guess).x
        matrix = self._sampler.matrix(point)
        probes = self._mixer.outputs(matrix, self._is_sampled)
        rows = (x - self._sampler.lifting)[None]
        if len(probes):
            loads = family.outputs.combine(family.tape.values(point), probes)
            rows = np.vstack([rows, self._newton.equations.adjoints(loads) / family.weights])
        counts = np.r_[1, np.count_nonzero(probes, axis=1)]
        lifted = np.eye(1, len(rows))[0]
        sample = self._sample(matrix, 0.0, rows, lifted, counts, np.ones(1, bool))
        self._samples.append(sample._replace(solutions=self._with_tangents(sample, matrix)))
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
                return ResidualIndicator(
                    self._forms, space, self.solver, self._newton.equations, self._state_norms
                )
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

    def stabilize(self, space: Space) -> None:
        """Interpolate again, with the corners at which the small iteration fails, until none does.

        An interpolated coefficient may turn negative for a solution that is unlike any sample. That
        is too rare for the search to meet, but takes no fine work to find.

        Raises:
            ValueError: If the iteration still fails at more than a few corners.
        """
        comm = self._family.comm
        for attempt in range(_TRIES):
            shares = self._rng.beta(2, 2, _CORNERS)
            corners = np.unique(self._family.box.corners(self._rng, shares), axis=0)
            with agreed(comm):
                own = np.array_split(corners, comm.size)[comm.rank]
                has_failed = np.array([self.solver.find(mu) is None for mu in own], dtype=bool)
            failures = corners[concatenate(comm, has_failed)]
            self._report.info("the small iteration fails at %d corners", len(failures))
            if not len(failures):
                return
            if attempt == _TRIES - 1 and len(failures) > _FEW_FAILURES * len(corners):
                raise _unstable_interpolant(
                    f"it fails at {len(failures)} of {len(corners)} corners"
                )
            for mu in failures[: 2 * _CHECKS]:
                self.solve(mu, None)
            self._terms = None
            self.indicator(space)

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
        """Refuse a residual for which other first guesses lead to another stable solution."""
        restarts = Restarts(self._forms, self._sampler, self._newton, self._state_norms)
        restarts.try_mirror_images(self._samples[:2])
        restarts.try_small_problem(space, self.solver, [sample.mu for sample in self._samples])

    def _with_tangents(self, sample: LinearSample, matrix: SampleMatrix) -> Snapshots:
        """The latest sample's snapshots, and then its derivatives towards some corners.

        Each costs one back-substitution, and shows the same medium with another flux through it.
        """
        rows, scales, diagonal = sample.solutions
        corners = self._family.box.corners(self._rng, np.full(_TANGENTS, 0.5))
        tangents = self._newton.tangents(sample.mu, rows[0] + self._sampler.lifting, corners)
        sizes = self._norms.of(matrix, tangents, np.zeros(_TANGENTS)).of_fields
        own = _TANGENT_SIZE * scales[0] / np.maximum(sizes * scales[0], 1)
        return Snapshots(np.vstack([rows, tangents]), np.vstack([scales, own]), diagonal)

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

    def _tighten(self, space: Space, excess: float) -> None:
        """Interpolate more closely from now on, by what the last try was too far off."""
        self._num_tightened += 1
        if self._num_tightened > _TRIES:
            self.require_one_solution(space)
            raise _unstable_interpolant(f"it leaves {excess:.2g} times the error that is allowed")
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
        projected = space.projected._replace(
            tape=terms.tape,
            operators={STIFFNESS: stiffness} | quadratic,
            inputs=space.project_ports(terms.inputs),
            outputs=space.project_ports(terms.outputs),
            feedback=feedback_in(space, terms.taps, self._sampler, self._samples),
        )
        return NewtonSolver(projected)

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


def _unstable_interpolant(finding: str) -> ValueError:
    return ValueError(
        f"The residual's interpolant is unstable: after {_TRIES} tries {finding}. Write each flux "
        "as a positive coefficient times a gradient, narrow the ranges, or pass a finer "
        "`partition` or a larger `tol`."
    )

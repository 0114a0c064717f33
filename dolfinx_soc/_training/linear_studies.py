"""The studies of linear problems (K + sM) u = b: steady ones, with s = 0, and those in time.

A model in time must be right for every real shift s from the slowest decay to beyond 1 / dt, since
those solutions span its transients (Ruhe, Linear Algebra Appl. 58, 1984).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import MASS, TimeScales
from dolfinx_soc._support import allreduce, dot, linalg, offsets_of
from dolfinx_soc._training.covering import first_points
from dolfinx_soc._training.indicators import PILOTS, LinearIndicator
from dolfinx_soc._training.loads import Mixer
from dolfinx_soc._training.norms import Norms, Sizes, relative_errors
from dolfinx_soc._training.readings import Reader, Readings, steady_scales, transient_scales
from dolfinx_soc._training.reducer import Snapshots
from dolfinx_soc._training.residuals import RowLottery
from dolfinx_soc._training.sampler import SampleMatrix, Sampler
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.study import NEAR_ROUNDING, Effort, Errors, Indicator, join_records

#: No space holds a snapshot more closely than this, beside its whole energy. To weight one for more
#: would drown the others in its rounding.
_RESOLVED = 1e-12
#: The slowest parameters are sought among so many.
_CANDIDATES = 256
#: The search for the slowest parameters ends when a turn gains less than this factor.
_SLOWER = 1.5


class LinearSample(NamedTuple):
    """Solutions for one matrix. All but the solutions have a row for each that is tested.

    The solutions are less their multiple of the lifting. The tested ones come first: those for the
    inputs and then for their variations. The others are for outputs as loads.
    """

    mu: np.ndarray
    shift: float
    solutions: Snapshots
    sizes: Sizes
    readings: Readings
    counts: np.ndarray  # of the inputs that are mixed in each
    is_input: np.ndarray  # and no variation
    lifted: np.ndarray  # the multiple of the Dirichlet values in each

    @property
    def snapshots(self) -> list[Snapshots]:
        """The solutions."""
        return [self.solutions]


class _Loads(NamedTuple):
    """Loads of one sample, with a first axis for each."""

    weights: np.ndarray  # of the inputs in the first ones, which are varied
    rows: np.ndarray  # on the unknowns, without the forces of the Dirichlet values
    lifted: np.ndarray  # the multiple of those values


class SteadyStudy:
    """The `Study` of K u = b, where b has the Dirichlet values. A point is the parameters."""

    effort = Effort()
    time_scales: TimeScales | None = None

    def __init__(self, sampler: Sampler):
        self._sampler = sampler
        self._family = family = sampler.family
        self.box = family.box
        self._norms = Norms(family, sampler.lifting)
        self._reader = Reader(family, self._norms)
        self._mixer = Mixer(sampler, self._norms)
        self._lottery = RowLottery(family)
        self._is_lifted = family.is_lifted
        # An output that is sampled like an input has the product of two errors.
        self._is_sampled = np.zeros(family.outputs.number, dtype=bool)
        self.dimension = float(family.is_in_operators().sum() * family.inputs.number)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` rows of parameters to start from: both ends, covering corners, and others."""
        return first_points(self._family, rng, count)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` rows of random parameters, of every kind at which a model might fail."""
        return self._family.box.draw(rng, count)

    def solve(self, point: np.ndarray, space: Space | None) -> LinearSample:
        """Solve for the inputs, for their variations, and for the outputs that are sampled."""
        family = self._family
        (mu,), (shift,) = self._unpack(point[None])
        matrix = self._sampler.factored(mu, shift)
        weights, rows, lifted = self._loads(matrix)
        probes = self._mixer.outputs(matrix, self._is_sampled)
        if lifted.any():
            rows = rows - np.outer(lifted, matrix.times(self._sampler.lifting) + matrix.coupling)
        solutions, variations = self._mixer.solve(matrix, weights, rows)
        adjoints = family.outputs.combine(family.tape.values(mu), probes)
        if len(probes):
            adjoints = self._sampler.solve(matrix, adjoints, is_adjoint=True)
        x = np.vstack([solutions, *variations, adjoints])
        num_tested = len(x) - len(probes)

        # Of the variations only the last has Dirichlet values.
        multiples = np.zeros(len(x))
        multiples[num_tested - len(weights) : num_tested] = lifted[: len(weights)]
        multiples[: len(rows)] = lifted
        mixed = np.count_nonzero(weights, axis=1)
        others = np.ones(len(rows) - len(weights))
        counts = np.r_[mixed, others, np.tile(mixed, len(variations)), (probes != 0).sum(axis=1)]
        return self._sample(matrix, shift, x, multiples, counts, np.arange(num_tested) < len(rows))

    def _sample(
        self,
        matrix: SampleMatrix,
        shift: float,
        x: np.ndarray,
        multiples: np.ndarray,
        counts: np.ndarray,
        is_input: np.ndarray,
    ) -> LinearSample:
        """Measure rows x of solutions, given the fields of a `LinearSample` for each."""
        sizes = self._norms.of(matrix, x, multiples)
        # A constant counts for so much that its rounding would pass for further functions.
        exact = sizes.is_constant
        x[exact] = sizes.offsets[exact] @ self._norms.constants
        x[exact] -= np.outer(multiples[exact], self._sampler.lifting)
        least = min(_RESOLVED / self._sampler.tol, 1) * sizes.squares[:, :1] ** 0.5
        scales = counts[:, None] ** 0.5 / np.maximum(sizes.of_fields, least)
        snapshots = Snapshots(x, scales, matrix.diagonal)

        tested = slice(len(is_input))
        sizes = sizes.first(len(is_input))
        lifted = multiples[tested]
        u = x[tested] + np.outer(lifted, self._sampler.lifting)
        readings = self._reader.read(matrix.mu, u, lifted, sizes)
        return LinearSample(
            matrix.mu, shift, snapshots, sizes, readings, counts[tested], is_input, lifted
        )

    def indicator(self, space: Space) -> Indicator:
        """What ranks points by the space's residuals."""
        pilots = self.draw(np.random.default_rng(space.projected.size), PILOTS)
        constants = self._norms.constants
        return LinearIndicator(self._family, space, self._lottery, constants, self._unpack, pilots)

    def errors(
        self, space: Space, samples: Sequence[LinearSample], chosen: Sequence[int]
    ) -> Errors:
        """The errors of the space's Galerkin solutions. All the samples show what is usual."""
        return self._judge(samples, chosen, partial(self._misses, space))

    def _judge(
        self,
        samples: Sequence[LinearSample],
        chosen: Sequence[int],
        misses_of: Callable[[LinearSample], tuple[np.ndarray, np.ndarray]],
    ) -> Errors:
        """The errors at some samples, given what finds their squares and those of the outputs."""
        lengths = [len(sample.is_input) for sample in samples]
        starts = offsets_of(lengths)
        rows = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in chosen])
        sizes = join_records([sample.sizes for sample in samples])
        readings = join_records([sample.readings for sample in samples])
        is_input = np.concatenate([sample.is_input for sample in samples])
        shifts = np.repeat([sample.shift for sample in samples], lengths)
        counts = np.concatenate([sample.counts for sample in samples])

        misses = (misses_of(samples[i]) for i in chosen)
        squares, wrong = map(np.vstack, zip(*misses, strict=True))
        # Each input of a mixture has unit size, and may have all of the error.
        fields = relative_errors(squares, sizes, rows) * counts[rows] ** 0.5
        scales = self._output_scales(readings, is_input, shifts)[rows]
        scales = np.maximum(scales, readings.least[rows]) + 1e-150
        outputs = np.maximum(wrong - readings.noise[rows], 0) / scales
        rounding = (sizes.rounding * sizes.squares[:, 0] ** 0.5 / sizes.size)[rows]
        worst = np.maximum(fields, outputs.max(axis=1, initial=0))
        real = worst * (worst > NEAR_ROUNDING * rounding)
        firsts = offsets_of(np.take(lengths, chosen))[:-1]
        return Errors(*(np.maximum.reduceat(x, firsts) for x in (fields, outputs, real)))

    def focus_on(self, is_missed: np.ndarray) -> None:
        """Sample some outputs like inputs from now on."""
        self._is_sampled |= is_missed

    def _unpack(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the shift of each row of points."""
        return points, np.zeros(len(points))

    def _loads(self, matrix: SampleMatrix) -> _Loads:
        is_lifted = self._is_lifted and matrix.is_at_rest
        weights = self._mixer.inputs(matrix, is_lifted)
        rows = self._family.inputs.combine(self._family.tape.values(matrix.mu), weights)
        return _Loads(weights, rows, is_lifted * weights.sum(axis=1))

    def _output_scales(
        self, readings: Readings, is_input: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        return steady_scales(readings, is_input, self._family.outputs.is_functional)

    def _misses(self, space: Space, sample: LinearSample) -> tuple[np.ndarray, np.ndarray]:
        """The squares and the outputs of what the space misses of a sample's tested solutions."""
        mu = sample.mu
        matrix = self._sampler.matrix(mu, sample.shift)
        x = sample.solutions.rows[: len(sample.is_input)]
        errors = space.misses(matrix, x)
        u = x + np.outer(sample.lifted, self._sampler.lifting) if self._reader.is_nonlinear else x
        squares = self._norms.of_errors(matrix, errors)
        return squares, self._reader.of_errors(mu, u, sample.lifted, errors)


class StudyInTime(SteadyStudy):
    """The `Study` of M u′ + K u = b. A point is the parameters and a shift s, for K + sM.

    Args:
        sampler: For a family with a mass.
        dt: The shortest step.
    """

    # Shifts are one more thing to cover. And an error at a shift is a mean over time, which a run's
    # error exceeds at its peak.
    effort = Effort(samples=2, closeness=2)

    def __init__(self, sampler: Sampler, dt: float):
        super().__init__(sampler)
        self.time_scales: TimeScales = TimeScales(dt, float(f"{self._slowest_time():.3g}"))
        # Each shift is as good as another input.
        self.dimension = np.inf
        # An output in a soft part lags behind its neighbours, with too little energy to be seen.
        self._is_sampled[:] = True

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The steady study's parameters, each with a shift."""
        return self._with_shifts(rng, super().start(rng, count))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The steady study's parameters, each with a shift."""
        return self._with_shifts(rng, super().draw(rng, count))

    def _with_shifts(self, rng: np.random.Generator, mus: np.ndarray) -> np.ndarray:
        """Rows of parameters, each with a shift: zero for a quarter, else even in its logarithm."""
        least, largest = self.time_scales.shifts
        places = (rng.permutation(len(mus)) + rng.random()) / len(mus)
        places[0] = 0
        shifts = least * (largest / least) ** ((places - 0.25) / 0.75)
        return np.column_stack([mus, shifts * (places > 0.25)])

    def _unpack(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(points[:, :-1]), points[:, -1]

    def _loads(self, matrix: SampleMatrix) -> _Loads:
        """Beyond the steady loads: each without an offset that hides it, and the Dirichlet values.

        Those are the state of rest, and matter at other shifts only if some are inputs.
        """
        weights, rows, lifted = super()._loads(matrix)
        stiffness = matrix if matrix.is_at_rest else self._sampler.matrix(matrix.mu)
        # A run that starts from the offset is the response to what it leaves of the load.
        whole = rows - np.outer(weights.sum(axis=1), stiffness.coupling)
        left = whole - stiffness.times(
            self._norms.offsets(stiffness, whole) @ self._norms.constants
        )
        before, after = allreduce(
            self._family.comm, np.array([rows, left]) ** 2 @ (1 / matrix.diagonal)
        )
        more = left[after < before / 4]
        is_moved = matrix.is_at_rest or self._family.num_signals > 0
        at_rest = np.zeros((int(self._is_lifted and is_moved), rows.shape[1]))
        multiples = np.r_[lifted, np.zeros(len(more)), np.ones(len(at_rest))]
        return _Loads(weights, np.vstack([rows, more, at_rest]), multiples)

    def _output_scales(
        self, readings: Readings, is_input: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        scales = transient_scales(readings)
        at_rest = shifts == 0
        resting = Readings(*(x[at_rest] for x in readings))
        steady = steady_scales(resting, is_input[at_rest], self._family.outputs.is_functional)
        scales[at_rest] = np.minimum(scales[at_rest], steady)
        return scales

    def _slowest_time(self) -> float:
        """About the longest time of decay for any parameters.

        It takes turns: the slowest mode for some parameters, and then the parameters for which that
        mode's Rayleigh quotient is slowest.
        """
        family = self._family
        box = family.box
        rng = np.random.default_rng(0)
        candidates = np.vstack([box.ends(rng), box.draw(rng, _CANDIDATES)])
        values = np.nan_to_num(family.tape.values(candidates), posinf=0, neginf=0)
        mu = family.ranges.middle
        least = self._sampler.matrix(mu).shift  # the rate of decay that rounding hides
        slowest = 0.0
        while True:
            time, mode = self._slowest_mode(mu)
            slowest = max(slowest, time)
            inertia = values @ family.operators[MASS].term_energies(mode)
            energy = values @ family.product.term_energies(mode)
            times = inertia / np.maximum(energy, least * inertia + 1e-300)
            if not times.max() > _SLOWER * slowest:
                return max(slowest, times.max())
            mu = candidates[np.argmax(times)]
            slowest = times.max()

    def _slowest_mode(self, mu: np.ndarray) -> tuple[float, np.ndarray]:
        """The time in which it decays and the mode, by inverse iteration from a constant.

        Where that may be a rigid motion, which does not count, it starts from noise.
        """
        family = self._family
        stiffness = self._sampler.factored(mu)
        (noise,) = self._lottery.noise(np.random.default_rng(0), 1)
        mass = family.matrix(mu, {MASS: 1.0})
        return linalg.power_iteration(
            lambda x: self._sampler.solve(stiffness, mass.times(x)[None])[0],
            noise if family.floating else np.ones(family.unknowns.size),
            steps=3,
            norm=lambda x: abs(dot(family.comm, x, mass.times(x))) ** 0.5,
        )

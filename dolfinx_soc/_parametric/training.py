"""Building a model in rounds: reduce the samples, test on fresh ones, and add those."""

import itertools
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from tqdm import tqdm

from dolfinx_soc._dynamics import scales_of
from dolfinx_soc._host import elements
from dolfinx_soc._parametric.samples import MIXTURES, Sample, Sampler, TimeScales
from dolfinx_soc._parametric.small_solver import SmallSolver
from dolfinx_soc._parametric.spaces import Reducer, Space
from dolfinx_soc._sampling import expected_samples
from dolfinx_soc._support import Report, allreduce, memory, tuning, warn

#: The samples that the first space is built from.
_FIRST_SAMPLES = 16
#: The fewest fresh ones that test a space.
_TEST_SAMPLES = 8
#: Local spaces start from this many times the samples that an interior needs for one coefficient.
_OVERSAMPLING = 2.5
#: After a failed test, the samples grow by this factor.
_SLOW_GROWTH = 1.15
#: After one that is far off, they grow by this.
_FAST_GROWTH = 1.5
#: A test is far off from this many times `tol`.
_FAR = 3
#: At first a space leaves out this share of `tol`, in a norm that overstates it.
_CUT = 0.7
#: The samples themselves may be off by this share of `tol`, or the next cut is closer.
_IN_SAMPLE = 0.5
#: Outputs may be off by this share of `tol`, beside the largest.
_OUTPUT_SHARE = 0.3
#: Each may be off by `tol` beside its own peak, unless that is below this share of what the field's
#: peak would give it.
_FAINTEST = 1e-4
#: In time, each output may be off by this share of `tol` at each shift, on the scale that a run is
#: judged by.
_OUTPUT_SHARE_IN_TIME = 0.6
#: A run whose outputs are all below about this share of the field gets a warning.
_FAINTEST_IN_TIME = 1e-2
#: Shifts are one more thing to cover, for which a model starts from, and is tested on, this many
#: times the samples.
_IN_TIME = 2
#: An output below this share is zero, as by a symmetry, and is judged by the field's peak.
_ZERO = 1e-9
#: The errors' logarithms are extrapolated by so many standard deviations.
_DEVIATIONS = 2.5
#: That tail must stay within this many times `tol`.
_TAIL = 2
#: Training ends after so many rounds in a row without gain.
_TRIES = 4
#: A round has no gain if it leaves this share of the error, or the number of functions as it was.
_NO_GAIN = 0.9
#: The copies of the samples that meet at the peak.
_ARRAYS_AT_PEAK = 3


class Errors(NamedTuple):
    """Those of a model on some samples."""

    energy: np.ndarray  # the worst for each sample
    outputs: (
        np.ndarray
    )  # the worst for each output, beside the one that it may have at a `tol` of 1

    def excess(self, tol: float) -> float:
        """By what factor they miss a tolerance."""
        logarithms = np.log(np.maximum(self.energy / tol, 0.1))
        tail = np.exp(logarithms.mean() + _DEVIATIONS * logarithms.std()) / _TAIL
        return float(max(self.energy.max() / tol, self.outputs.max(initial=0) / tol, tail))


class Trained(NamedTuple):
    """A space, with the worst error on parameters that it was not built from."""

    space: Space
    solver: SmallSolver
    error: float
    time_scales: TimeScales | None


class Trainer:
    """Draws the parameters, the same on every rank, and decides when a model is done.

    Args:
        sampler: Solves the fine problems.
        reducer: Builds the spaces.
        tol: The relative error in energy to reach.
        scales: For a model in time.
    """

    def __init__(self, sampler: Sampler, reducer: Reducer, tol: float, scales: TimeScales | None):
        self._sampler = sampler
        self._family = sampler.family
        self._reducer = reducer
        self._tol = tol
        self._scales = scales
        self._rng = np.random.default_rng(0)
        self._numbers = itertools.count()
        # The outputs that are sampled like inputs. In time all are: one in a soft part lags
        # behind its neighbours, with too little energy for the other samples to show it.
        self._faint = np.full(self._family.outputs.number, scales is not None)

    def train(self, num_varying: int, report: Report) -> Trained:
        """For a matrix that depends on so many parameters."""
        family = self._family
        tol = self._tol
        can_be_local = family.unknowns.num_cells > 1
        # In time, each shift is as good as another input.
        are_few = num_varying * family.inputs.number <= tuning.few_parameters and not self._scales
        is_local = can_be_local and not are_few
        count = max(self._first_for_local_spaces(), _FIRST_SAMPLES) if is_local else _FIRST_SAMPLES
        more = _IN_TIME if self._scales else 1
        count = more * count
        num_fresh = more * _TEST_SAMPLES
        cut = _CUT
        best = np.inf
        stalls = 0
        size = 0
        samples: list[Sample] = []
        with report.progress(0, "sample") as bar:
            while True:
                bar.total = count + num_fresh
                samples += self._draw(count - len(samples), bar, report)
                reduce = self._reducer.local_space if is_local else self._reducer.global_space
                with report.phase("reduce"):
                    space = reduce(samples, (cut * tol) ** 2 * count)
                    solver = SmallSolver(space.projected)
                fresh = self._draw(num_fresh, bar, report)
                with report.phase("test"):
                    errors = self._errors(space, solver, fresh)
                excess = errors.excess(tol)
                last_size = size
                size = space.projected.size - 1
                message = "%d samples, %d functions: error %.1e, and %.2f of what is allowed"
                report.info(message, count, size, errors.energy.max(), excess)
                # Where new samples add no function, a lower error is the luck of the test.
                stalls = stalls + 1 if size == last_size or excess > _NO_GAIN * best else 0
                best = min(best, excess)
                growth = _FAST_GROWTH if excess > _FAR or stalls > 1 else _SLOW_GROWTH
                count = max(math.ceil(growth * count), count + num_fresh)
                is_full = self._shortage(count + num_fresh, samples[-1])
                if excess <= 1 or stalls >= _TRIES or is_full:
                    break
                cut *= self._closer_cut(self._errors(space, solver, samples[-_TEST_SAMPLES // 2 :]))
                if errors.energy.max() <= _FAR * tol:
                    self._faint |= errors.outputs > max(tol, 2 * errors.energy.max())
                    cut *= _CUT if stalls else 1
                if can_be_local and not is_local and size > tuning.most_whole_solutions:
                    is_local = True
                    cut = _CUT
                    best = np.inf
                samples += fresh
                del space, solver  # their memory is needed
        self._sampler.release()
        self._warn_if_missed(errors, "do not fit in memory" if is_full else "do not lower it")
        return Trained(space, solver, float(errors.energy.max()), self._scales)

    def _closer_cut(self, in_sample: Errors) -> float:
        """The factor that leaves most of `tol` for what the samples have not seen."""
        excess = max(in_sample.energy.max(), in_sample.outputs.max(initial=0))
        excess /= _IN_SAMPLE * self._tol
        return max(0.8 / excess, 0.1) if excess > 1 else 1.0

    def _first_for_local_spaces(self) -> int:
        unknowns = self._family.unknowns
        components = elements.num_components(unknowns.V)
        expected = expected_samples(unknowns.dimension, components, max(self._tol, 1e-4))
        return math.ceil(_OVERSAMPLING * expected)

    def _warn_if_missed(self, errors: Errors, cause: str) -> None:
        energy = errors.energy.max()
        outputs = errors.outputs.max(initial=0)
        if max(energy, outputs) > self._tol:
            what = "The model" if energy > self._tol else f"Output {errors.outputs.argmax()}"
            error = energy if energy > self._tol else outputs
            warn(
                f"{what} has an error of {error:.1e} where `tol` is {self._tol:.1e}. More samples "
                f"{cause}. Pass a larger `tol`, or narrow the ranges."
            )

    def _shortage(self, count: int, like: Sample) -> bool:
        nbytes = _ARRAYS_AT_PEAK * count * like.solutions.nbytes
        return memory.shortage(self._family.comm, nbytes) is not None

    def _draw(self, count: int, bar: tqdm, report: Report) -> list[Sample]:
        samples = []
        with report.phase("sample"):
            for _ in range(count):
                number = next(self._numbers)
                mu = self._parameters(number)
                shift = self._shift(number)
                mixtures = self._mixtures(np.ones(self._family.inputs.number, dtype=bool))
                samples.append(
                    self._sampler.sample(mu, shift, mixtures, self._mixtures(self._faint))
                )
                bar.update()
        return samples

    def _parameters(self, number: int) -> np.ndarray:
        """The two ends; and then with half of them at an end, as a design's often are, or all."""
        ranges = self._family.ranges
        fractions = self._rng.random(len(ranges.low))
        if number < 2:
            return ranges.at(float(number))
        # A few parameters have so few corners that fresh ones would repeat the samples'.
        is_corner = number % 4 == 3 and 2 ** min(len(fractions), 30) > 4 * number
        return ranges.at(np.rint(fractions) if is_corner else np.clip(2 * fractions - 0.5, 0, 1))

    def _shift(self, number: int) -> float:
        """Every fourth sample is static. The others cover the shifts' logarithms evenly."""
        if self._scales is None or number % 4 == 0:
            return 0.0
        least, largest = self._scales.shifts
        return float(least * (largest / least) ** (number * 0.6180339887 % 1))

    def _mixtures(self, is_wanted: np.ndarray) -> np.ndarray:
        """Rows of signs, in one of which each wanted port is."""
        wanted = self._rng.permutation(np.flatnonzero(is_wanted))
        mixtures = np.zeros((min(len(wanted), MIXTURES), len(is_wanted)))
        mixtures[np.arange(len(wanted)) % MIXTURES, wanted] = self._rng.choice([-1, 1], len(wanted))
        return mixtures

    def _errors(self, space: Space, solver: SmallSolver, samples: list[Sample]) -> Errors:
        family = self._family
        harmonic_lifting = self._sampler.harmonic_lifting
        comm = self._family.comm
        energy = []
        sizes = []
        for mu, shift, mixtures, lifted, solutions, _ in samples:
            values = family.values(mu)
            solutions = solutions[: len(mixtures)]
            loads = space.projected.inputs.matrix(values, space.projected.size) @ mixtures.T
            coefficients = solver.solve(mu, shift, loads, lifted)
            coefficients[0] = 0
            gaps = solutions - space.combine(coefficients)
            products = family.system(family.weights(mu, shift)).times(gaps)
            energy.append(
                np.sqrt(np.abs(allreduce(comm, np.einsum("ij,ij->i", gaps, products))).max())
            )
            sums = family.outputs.sums(values)
            fields = solutions + np.outer(lifted, harmonic_lifting)
            probes = family.outputs.columns @ sums
            outputs = allreduce(comm, fields @ probes) + np.outer(
                lifted, family.outputs.on_lifting @ sums
            )
            highest = allreduce(comm, np.abs(fields).max(initial=0), MPI.MAX)
            reach = highest * allreduce(comm, abs(probes).sum(axis=0))
            found = np.abs([allreduce(comm, gaps @ probes), outputs]).max(axis=1)
            sizes.append([*found, reach])
        wrong, own, reach = np.array(sizes).transpose(1, 0, 2)
        excess = _steady_excess(wrong.max(axis=0), own.max(axis=0), reach.max(axis=0))
        if self._scales:
            excess = np.maximum(excess, _transient_excess(wrong, own, reach).max(axis=0))
        return Errors(np.array(energy), excess)


def _steady_excess(wrong: np.ndarray, own: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Each output's error over what it may have, from its peak and what the field's would give."""
    allowed = np.maximum(np.minimum(own, _OUTPUT_SHARE * own.max(initial=0)), _FAINTEST * reach)
    return wrong / (np.where(own > _ZERO * reach, allowed, _OUTPUT_SHARE * reach) + 1e-300)


def _transient_excess(wrong: np.ndarray, own: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Each output's error over what it may have, at each shift: a run may end at any time."""
    scales = np.array([scales_of(row[None]) for row in own]).reshape(own.shape)
    return wrong / (_OUTPUT_SHARE_IN_TIME * np.maximum(scales, _FAINTEST_IN_TIME * reach) + 1e-300)

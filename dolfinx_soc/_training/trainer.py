"""Building a model in rounds: reduce the samples, search for the worst new ones, and add those.

This is the greedy method of reduced bases, with several points in a round, and with the errors at
those points measured and not estimated.
"""

import math
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from dolfinx_soc._support import Report, memory, tuning, warn
from dolfinx_soc._training.reducer import Reducer
from dolfinx_soc._training.search import Search
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.study import Errors, Indicator, Sample, Study, join_records

#: The fewest new samples that test a space.
_TEST_SAMPLES = 8
#: A test takes at least this share of the samples so far.
_TEST_SHARE = 0.15
#: After a test that is far off, the search adds this share besides.
_GROWTH = 0.3
#: A test is far off from this many times `tol`.
_FAR = 3
#: At first a space leaves out this share of `tol`, in a norm that overstates it.
_CUT = 0.7
#: A sample that a space was built from may be off by this share of `tol`, or its weight is raised.
_IN_SAMPLE = 0.5
#: A round has no gain if it leaves this share of the error, or the number of functions as it was.
_NO_GAIN = 0.9
#: Whole solutions converge fast or not at all, so for them that share is lower.
_NO_GAIN_IF_WHOLE = 0.5
#: After so many rounds in a row without gain, whole solutions give way to local spaces.
_TRIES = 3
#: A model that stays this far off, and above `tol`, is refused.
_USELESS = 0.1
#: The copies of the samples that meet at the peak, when whole solutions are reduced.
_ARRAYS_AT_PEAK = 3


class Trainer:
    """Trains a space until a search finds no error above `tol`. It knows nothing of the physics.

    Args:
        study: Draws points, solves the fine problem there, and measures errors.
        reducer: Builds the spaces.
        tol: The relative error to reach.
        report: For the log and the progress bar.
    """

    def __init__(self, study: Study, reducer: Reducer, tol: float, report: Report):
        self._study = study
        self._reducer = reducer
        self._tol = tol
        self._report = report
        self._search = Search(study)
        self._samples: list[Sample] = []
        self._weights = np.empty(0)  # by which each counts in a space
        self._is_local = reducer.can_be_local and study.dimension > tuning.few_parameters
        self._usual_count = math.ceil(study.effort.samples * reducer.samples_for_local_space(tol))
        self._cut = _CUT
        self._sizes: list[int] = []  # of the spaces so far
        self._least = np.inf  # of their errors
        self._stalls = 0

    def train(self) -> tuple[Space, float]:
        """The space, and the worst error of its fields that the search found."""
        with self._report.progress(0, "sample") as bar:
            self._add(self._search.first(self._num_first()), None, bar)
            while not (result := self._round(bar)):
                pass
        return result

    def _round(self, bar: tqdm) -> tuple[Space, float] | None:
        """Build a space and test it. Returns it and its error, or None if another round is due."""
        space = self._reduce()
        with self._report.phase("search"):
            indicator = self._study.indicator(space)
            old = self._search.worst_so_far(indicator, _TEST_SAMPLES)
        num_trained = len(self._samples)
        errors = self._test(space, indicator, old, bar)
        self._record(space, errors)
        if errors.worst.max() <= self._tol or self._gives_up(errors):
            return space, float(errors.fields.max())
        self._search.learn(errors.fields[len(old) :])
        self._reweight(old, errors.worst[: len(old)])
        self._adapt(errors)
        more = int(_GROWTH * num_trained)
        if more >= _TEST_SAMPLES and (self._is_far(errors) or self._stalls > 1):
            self._add_worst(space, indicator, more, bar, is_test=False)
        return None

    def _num_first(self) -> int:
        """The first samples. Whole solutions take two for each way they vary, and the two ends."""
        few = 2 * min(self._study.dimension, tuning.few_parameters) + 2
        return max(self._usual_count if self._is_local else int(few), _TEST_SAMPLES)

    def _add(self, points: np.ndarray, space: Space | None, bar: tqdm) -> None:
        bar.total += len(points)
        with self._report.phase("sample"):
            for point in points:
                self._samples.append(self._study.solve(point, space))
                bar.update()
        self._weights = np.r_[self._weights, np.ones(len(points))]

    def _reduce(self) -> Space:
        effort = self._study.effort
        pairs = zip(self._samples, self._weights, strict=True)
        snapshots = [some.times(weight) for sample, weight in pairs for some in sample.snapshots]
        # Not in proportion to the samples, or many easy ones would hide a hard one.
        allowed = (self._cut * self._tol / effort.closeness) ** 2 * self._usual_count
        with self._report.phase("reduce"):
            if self._is_local:
                return self._reducer.local_space(snapshots, allowed, effort.bubbles)
            return self._reducer.global_space(snapshots, effort.whole * allowed)

    def _add_worst(
        self, space: Space, indicator: Indicator, count: int, bar: tqdm, is_test: bool
    ) -> None:
        with self._report.phase("search"):
            points = self._search.worst(indicator, count, is_test)
        self._add(points, space, bar)

    def _num_tests(self) -> int:
        least = max(self._study.effort.samples, 1) * _TEST_SAMPLES
        return math.ceil(max(least, _TEST_SHARE * len(self._samples)))

    def _test(self, space: Space, indicator: Indicator, old: list[int], bar: tqdm) -> Errors:
        """The errors at some old samples, which a space holds only nearly, and then at new ones."""
        num_trained = len(self._samples)
        self._add_worst(space, indicator, self._num_tests(), bar, is_test=True)
        errors = self._measure(space, [*old, *range(num_trained, len(self._samples))])
        if errors.worst.max() > self._tol:
            return errors
        with self._report.phase("search"):
            corners = self._search.overlooked_corners(indicator)
        if not len(corners):
            return errors
        self._add(corners, space, bar)
        more = self._measure(space, range(len(self._samples) - len(corners), len(self._samples)))
        return join_records([errors, more])

    def _measure(self, space: Space, chosen: Sequence[int]) -> Errors:
        with self._report.phase("test"):
            return self._study.errors(space, self._samples, chosen)

    def _record(self, space: Space, errors: Errors) -> None:
        """Log a space's test, and count the rounds in a row that have gained nothing."""
        size = space.projected.size - 1
        worst = errors.worst.max()
        message = "%d samples, %d functions: error %.1e, and %.2f of what is allowed"
        self._report.info(message, len(self._samples), size, errors.fields.max(), worst / self._tol)
        # Where new samples add no function, a lower error is the luck of the search.
        share = _NO_GAIN if self._is_local else _NO_GAIN_IF_WHOLE
        has_gained = worst < share * self._least and size not in self._sizes[-1:]
        self._stalls = 0 if has_gained else self._stalls + 1
        self._least = min(self._least, worst)
        self._sizes.append(size)

    def _gives_up(self, errors: Errors) -> bool:
        """Whether rounding or the memory ends the training, in which case it warns.

        Raises:
            ValueError: If the model is then of no use, or if ever more samples leave it so.
        """
        is_rounding = errors.beyond_rounding.max() <= self._tol
        # A space that ever closer cuts do not enlarge holds all that rounding leaves to hold.
        is_complete = self._stalls >= _TRIES and max(self._sizes[-_TRIES:]) <= self._sizes[-_TRIES]
        has_way_out = self._reducer.can_be_local and not self._is_local
        count = _ARRAYS_AT_PEAK * (len(self._samples) + self._num_tests())
        nbytes = count * sum(some.rows.nbytes for some in self._samples[-1].snapshots)
        if memory.shortage(self._reducer.comm, nbytes):
            cause = "More samples do not fit in memory"
        elif (is_rounding and self._stalls) or (is_complete and not has_way_out):
            cause = "Rounding keeps more samples from lowering it"
        elif self._stalls >= 2 * _TRIES and self._least > _USELESS and not has_way_out:
            cause = "More samples do not lower it, as happens where the small problem is unstable"
        else:
            return False
        is_field = errors.fields.max() > self._tol
        what = "The model" if is_field else "An output of the model"
        error = errors.fields.max() if is_field else errors.outputs.max()
        finding = f"{what} has an error of {error:.1e} where `tol` is {self._tol:.1e}. {cause}."
        if error > _USELESS:
            raise ValueError(f"{finding} Narrow the ranges.")
        warn(f"{finding} Pass a larger `tol`, or narrow the ranges.")
        return True

    def _is_far(self, errors: Errors) -> bool:
        return bool(errors.fields.max() > _FAR * self._tol)

    def _reweight(self, old: list[int], errors: np.ndarray) -> None:
        """Hold the samples more closely if their own errors leave too little of `tol` for others.

        The median of the errors that were measured stands for the samples that were not.
        """
        excess = errors / (_IN_SAMPLE * self._tol)
        gains = np.clip(excess**1.5, 1, 10)  # errors fall more slowly than the cut does
        self._cut /= np.median(gains)
        self._weights[old] *= np.maximum(gains / np.median(gains), 1)

    def _adapt(self, errors: Errors) -> None:
        """Choose how the next space is built, after one that has failed."""
        if not self._is_far(errors):
            is_alone = errors.outputs > np.maximum(self._tol, 2 * errors.fields[:, None])
            self._study.focus_on(is_alone.any(axis=0))
        if self._stalls > 1:
            self._cut *= _CUT
        most = self._study.effort.most_whole * tuning.most_whole_solutions
        is_spent = self._stalls >= _TRIES or self._sizes[-1] > most
        if is_spent and self._reducer.can_be_local and not self._is_local:
            self._is_local = True
            self._cut = _CUT
            self._least = np.inf
            self._stalls = 0

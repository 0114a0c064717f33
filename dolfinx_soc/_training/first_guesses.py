"""Where a small Newton iteration starts, and the functions in which it takes its first steps."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._evaluation import Feedback
from dolfinx_soc._training.linear_studies import LinearSample
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.space import Space

#: So many samples show the size of a solution, and the functions that it has most of.
_TYPICAL = 16
#: This share of the functions are leading. Fewer save no factor, and more cost what they save.
_LEADING = 1 / 3


def feedback_in(
    space: Space, taps: sp.csr_array, sampler: Sampler, samples: Sequence[LinearSample]
) -> Feedback:
    """The `Feedback` of a space, for fine taps with the axes (owned unknowns, taps)."""
    matrix = sampler.matrix(sampler.family.ranges.middle)
    rows = np.array([sample.solutions.rows[0] for sample in samples[:_TYPICAL]])
    loads = space.project(matrix.times(rows))
    coefficients = space.solver.shifted_factor(matrix.mu, 0.0).solve(loads)
    return Feedback(
        space.project_columns(taps, np.zeros(taps.shape[1])).T.tocsr(),
        _starts(space),
        float(np.median(np.linalg.norm(coefficients, axis=0))),
        _leading(coefficients),
    )


def _starts(space: Space) -> np.ndarray:
    """`Feedback.starts` for a space. The slopes carry a change of Dirichlet values inwards."""
    ranges = space.family.ranges
    starts = np.zeros((1 + len(ranges.low), space.projected.size))
    starts[0, 0] = 1  # The lifting is the middle solution.
    at_middle = space.solver.rest(ranges.middle)
    for i in space.family.dirichlet.parameters:
        step = 1e-3 * (ranges.high[i] - ranges.low[i])
        moved = space.solver.rest(ranges.middle + step * np.eye(1, len(ranges.low), i)[0])
        starts[1 + i] = (moved - at_middle) / step
    return starts


def _leading(coefficients: np.ndarray) -> np.ndarray:
    """`Feedback.leading`: the functions with the largest shares in some columns of coefficients."""
    squares = coefficients[1:] ** 2
    shares = (squares / (squares.sum(axis=0) + 1e-300)).mean(axis=1)
    kept = 1 + np.sort(np.argsort(-shares, kind="stable")[: int(_LEADING * len(shares))])
    return np.r_[0, kept] if len(kept) else kept

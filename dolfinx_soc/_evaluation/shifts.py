"""The shift σ that makes K + σM definite where K is singular or indefinite, for any parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

#: Rounding gives a rigid motion about 1e-16 of the traces' ratio as its eigenvalue. This share is
#: well above that, and below any eigenvalue that rounding leaves four digits of.
_LEAST = 1e-12
#: A form that needs more than this many times the ratio has negative coefficients.
_MOST = 1.0
#: Each shift that is tried is this many times the last.
_RUNG = 16


class Traces(NamedTuple):
    """For each place of a tape, the fine trace of what its value multiplies in K and in M."""

    stiffness: np.ndarray
    mass: np.ndarray

    def least_shift(self, values: np.ndarray) -> float:
        """The σ that only outweighs rounding, for the values of a tape."""
        stiffness, mass = (abs(x[x != 0] @ values[x != 0]) for x in self)
        return float(_LEAST * stiffness / (mass or np.nan))

    def ladder(self, values: np.ndarray, wanted: float) -> Iterator[float]:
        """The shifts to try in turn, for the values of a tape. None is below a wanted one."""
        least = self.least_shift(values)
        shift = max(least, wanted)
        yield shift
        while 0 < (shift := _RUNG * shift) < _MOST / _LEAST * least:
            yield shift

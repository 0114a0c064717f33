"""The ladder of shifts s at which a rational Krylov space takes the responses (K + sM)⁻¹b.

See Ruhe, Linear Algebra Appl. 58 (1984). The checks of a run space their times in the same way.
"""

import math

import numpy as np

#: The ratio of neighbouring shifts. Between them a response is 2% off in energy, and each further
#: moment gains a digit.
RATIO = 3
#: A span that exceeds a whole number of rungs by this much does so by rounding.
_ROUNDING = 1e-9


def ladder(
    lowest: float, highest: float, ratio: float = RATIO, most: float = math.inf
) -> np.ndarray:
    """The shortest geometric series from `lowest` to `highest` that rises by at most `ratio`.

    If that has more than `most` terms, the series has `most` terms and rises faster.
    """
    count = 1 + math.ceil(math.log(highest / lowest, ratio) - _ROUNDING)
    return np.geomspace(lowest, highest, int(np.clip(count, 0, most)))


def nearest_power(shift: float, ratio: float = RATIO) -> float:
    """The power of `ratio` that is nearest to a shift, on a logarithmic scale."""
    return float(ratio) ** round(math.log(shift, ratio))

"""The errors that a reduced model promises not to exceed, and the scales they are relative to."""

import numpy as np

from dolfinx_soc._solvers import PROMISED

#: For each order in time, the relative error that an output does not exceed without a warning.
PROMISES = {1: PROMISED, 2: 0.05}
#: A result passes if its estimated error is at most this share of the promised one.
ENOUGH = 1 / 3
#: An error below this share of the promised one is not worth mending.
NEGLIGIBLE = 1 / 20


def scales_of(outputs: np.ndarray) -> np.ndarray:
    """The scale of each output's error: its peak, but no less than a tenth of the highest peak.

    The array has the axes (steps or frequencies, outputs).
    """
    peaks = np.maximum(outputs.max(axis=0, initial=0), -outputs.min(axis=0, initial=0))
    return np.maximum(peaks, peaks.max(axis=0, initial=0) / 10 + 1e-300)

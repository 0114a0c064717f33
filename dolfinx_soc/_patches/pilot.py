"""What a pilot sample of patches tells before any function is built: the choice of γ."""

from collections.abc import Sequence

import numpy as np

#: Patches in a sample: enough for a quantile, and few beside those that follow.
PILOT_SIZE = 24
#: Solutions carry rounding, which a smaller γ would chase.
LEAST_REGULARIZATION = 3e-18
#: This share of the functions is to stay apart, with γ this many times their squared residual.
_QUANTILE, _MARGIN = 0.9, 2.5


def sample_of(cells: np.ndarray, size: int) -> np.ndarray:
    """Evenly spread cells. Golden-ratio steps cannot fall in step with a grid."""
    if len(cells) <= size:
        return cells
    return cells[((np.arange(size) * 0.6180339887 + 0.3) % 1 * len(cells)).astype(int)]


def choose_regularization(attainable: Sequence[np.ndarray]) -> float:
    """One γ for many patches, from the `attainable_residuals` of a sample of them."""
    residuals = np.concatenate([np.empty(0), *attainable])
    typical = float(np.quantile(residuals, _QUANTILE)) if len(residuals) else 0.0
    return max(_MARGIN * typical**2, LEAST_REGULARIZATION)

"""What a pilot sample of patches tells before any function is built: γ, and the error to expect."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from dolfinx_soc._patches.localization import Localization, factor_with_jitter
from dolfinx_soc._support import linalg

#: The number of patches in a pilot sample: enough for a quantile, and few beside all patches.
PILOT_SIZE = 24
#: The least γ. Solutions carry rounding, which a smaller one would chase.
LEAST_REGULARIZATION = 3e-18
#: γ is chosen so that this share of the functions stays apart from their neighbours.
_QUANTILE = 0.9
#: γ is this multiple of the squared residual that the functions attain, at `_QUANTILE`.
_MARGIN = 2.5


def pick_evenly(cells: np.ndarray, size: int) -> np.ndarray:
    """Pick `size` evenly spread cells. Golden-ratio steps cannot fall in step with a grid."""
    if len(cells) <= size:
        return cells
    return cells[((np.arange(size) * 0.6180339887 + 0.3) % 1 * len(cells)).astype(int)]


def choose_regularization(attainable: Sequence[np.ndarray]) -> float:
    """Choose one γ for many patches, from the `attainable_residuals` of a sample of them."""
    residuals = np.concatenate([np.empty(0), *attainable])
    typical = float(np.quantile(residuals, _QUANTILE)) if len(residuals) else 0.0
    return max(_MARGIN * typical**2, LEAST_REGULARIZATION)


def expected_error(patches: Sequence[Localization], gamma: float, theta: np.ndarray) -> float:
    """Forecast the localization error of a basis, from a sample of its patches.

    A solution is a sum of functions whose energies nearly cancel, while their residuals do not.
    The whole domain's Θ tells by how much: a thousandfold in a part that bends. From rods to rock,
    the error is mostly 0.3 to 10 times this forecast.
    """
    if not patches:
        return 0.0
    residuals = np.array([patch.weights(gamma)[1].max(initial=0) for patch in patches])
    sizes = np.sqrt(lapack.dpotri(factor_with_jitter(theta), lower=1)[0].diagonal())
    start = np.cos(np.arange(len(sizes)) ** 2.0)
    squared, _ = linalg.power_iteration(lambda x: sizes * (theta @ (sizes * x)), start, steps=6)
    return float(np.sqrt(np.mean(residuals**2) * squared))

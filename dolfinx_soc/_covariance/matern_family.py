"""The Matérn family of covariance functions."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dolfinx_soc._support import check

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]


def matern(nu: float, length: float = 1.0, variance: float = 1.0) -> Kernel:
    """The Matérn covariance σ² 2^(1-ν) / Γ(ν) s^ν K_ν(s), with s = √(2ν) |x - y| / length.

    Args:
        nu: The smoothness ν, up to 50. 1/2 gives exp(-|x - y| / length). Half-integers have a
            closed form, which is several times faster.
        length: The correlation length.
        variance: σ².

    Returns:
        A kernel for `compress_kernel`.
    """
    nu, length = check.positive("nu", nu), check.positive("length", length)
    variance = check.positive("variance", variance)
    if nu > 50:
        raise ValueError(f"`nu` must be at most 50, not {nu}. Beyond that, use a Gaussian kernel.")
    p = int(nu)
    polynomial = [math.comb(p, i) * 2**i / math.perm(2 * p, i) for i in range(p, -1, -1)]

    def kernel(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        distance = np.sqrt(sum((a - b) ** 2 for a, b in zip(x, y, strict=True)))
        s = math.sqrt(2 * nu) / length * distance
        if nu == p + 0.5:
            return variance * np.polyval(polynomial, s) * np.exp(-s)
        with np.errstate(all="ignore"):
            values = 2 ** (1 - nu) / math.gamma(nu) * s**nu * special.kv(nu, s)
        # K_ν overflows only where the limit 1 has been reached.
        return variance * np.where(np.isfinite(values) | (s > 1), values, 1.0)

    return kernel

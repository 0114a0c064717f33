"""The Matérn family of covariance functions."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from dolfinx_soc._covariance.evaluation import Kernel
from dolfinx_soc._support import check

#: From this s the covariance is zero in double precision, and its factors would overflow.
_FAR = 1e3


def matern(nu: float, length: float | Sequence[float] = 1.0, variance: float = 1.0) -> Kernel:
    r"""The Matérn covariance.

    .. math:: \sigma^2 \frac{2^{1 - \nu}}{\Gamma(\nu)} s^\nu K_\nu(s),
        \qquad s = \sqrt{2 \nu} \, | (x - y) / \text{length} |

    Args:
        nu: The smoothness ν, up to 50. 1/2 gives the exponential covariance. Half-integers have
            a closed form, which is several times faster.
        length: The correlation length, or one for each axis of the mesh.
        variance: σ².

    Returns:
        A kernel for `compress_kernel`.

    Example:
        >>> exponential = soc.matern(nu=0.5, length=2.0)
        >>> exponential(np.zeros((2, 1)), np.array([[2.0], [0.0]])).round(3)
        array([0.368])
    """
    nu = check.positive("nu", nu)
    variance = check.positive("variance", variance)
    is_per_axis = isinstance(length, tuple | list) or np.ndim(length) > 0
    lengths: Any = length if is_per_axis else [length] * 3
    rates = [math.sqrt(2 * nu) / check.positive("length", entry) for entry in lengths]
    if nu > 50:
        raise ValueError(f"`nu` must be at most 50, not {nu}. Beyond that, use a Gaussian kernel.")
    p = int(nu)
    polynomial = [variance * math.comb(p, i) * 2**i / math.perm(2 * p, i) for i in range(p, -1, -1)]

    def kernel(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if is_per_axis and len(rates) != len(x):
            raise ValueError(
                f"`length` has {len(rates)} entries, and the mesh {len(x)} axes. Give one per axis."
            )
        squares = (
            np.square(np.subtract(a, b) * rate) for a, b, rate in zip(x, y, rates, strict=False)
        )
        with np.errstate(over="ignore"):
            s = np.sqrt(np.minimum(functools.reduce(operator.iadd, squares), _FAR**2))
        if nu == p + 0.5:
            values = np.exp(-s)
            values *= functools.reduce(lambda total, c: total * s + c, polynomial)
            return values
        with np.errstate(all="ignore"):
            values = 2 ** (1 - nu) / math.gamma(nu) * s**nu * special.kv(nu, s)
        # K_ν overflows only where the limit 1 has been reached.
        return variance * np.where(np.isfinite(values), values, 1.0)

    return kernel

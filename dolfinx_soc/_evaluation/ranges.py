"""The names and bounds of a model's parameters, which are one flat array μ."""

import functools
from itertools import compress, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln

from dolfinx_soc._support import offsets_of, owners_of, warn

#: Parameters may lie this share of their size outside their bounds, as exp(log(x)) does.
_SLACK = 1e-9
#: The standard deviations from the middle of a normal parameter to each of its bounds.
DEVIATIONS = 4
#: Normal parameters are outside their bounds if a draw is less likely than this to come as far.
_UNLIKELY = 1e-9


class Ranges(NamedTuple):
    """What a model keeps of its parameters."""

    names: list[str]
    sizes: list[int]  # of each name
    low: np.ndarray
    high: np.ndarray
    nominal: np.ndarray
    is_normal: list[bool]  # for each name

    @property
    def normal(self) -> list[slice]:
        """The parameters of each name that is normal."""
        return list(compress(starmap(slice, pairwise(offsets_of(self.sizes))), self.is_normal))

    @property
    def middle(self) -> np.ndarray:
        """The geometric mean of each range that is positive and not normal, or else its mean."""
        is_positive = (self.low > 0) & ~np.repeat(self.is_normal, self.sizes)
        geometric = np.sqrt(abs(self.low)) * np.sqrt(abs(self.high))
        return np.where(is_positive, geometric, self.low / 2 + self.high / 2)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, widened by what rounding may add to a parameter."""
        return self.low - _SLACK * abs(self.low), self.high + _SLACK * abs(self.high)

    def between(self, first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
        """The parameters at a share of the way from some to others, by ratios where positive."""
        is_positive = (self.low > 0) & (first > 0) & (second > 0)
        ratios = np.where(is_positive, second, 1) / np.where(is_positive, first, 1)
        return np.where(is_positive, first * ratios**share, first + share * (second - first))

    def without_last(self) -> "Ranges":
        """The ranges of all names but the last."""
        low, high, nominal = (x[: -self.sizes[-1]] for x in (self.low, self.high, self.nominal))
        return Ranges(self.names[:-1], self.sizes[:-1], low, high, nominal, self.is_normal[:-1])

    def label(self, index: int) -> str:
        """The name of one entry of μ."""
        starts = offsets_of(self.sizes)
        i = int(owners_of(starts, index))
        return self.names[i] if self.sizes[i] == 1 else f"{self.names[i]}[{index - starts[i]}]"

    def describe(self, mu: np.ndarray) -> str:
        """The first of some parameters with their names, for a message."""
        values = ", ".join(f"{self.label(i)} = {x:.4g}" for i, x in enumerate(mu[:8]))
        return values + ", …" * (len(mu) > 8)

    def warn_if_outside(self, mu: np.ndarray) -> None:
        """Name the first parameter that is outside its bounds, in μ or in any row of it."""
        least, largest = self.limits
        outside = np.argwhere((mu < least) | (mu > largest))
        if len(outside):
            i = outside[0, -1]
            warn(
                f"{self.label(i)} = {mu[tuple(outside[0])]:.6g} is outside its bounds, "
                f"{self.low[i]:.6g} to {self.high[i]:.6g}, where the model was not tested. "
                "Build it with a wider range."
            )

    def warn_if_unlikely(self, mu: np.ndarray) -> None:
        """Name normal parameters that no draw would come near, in μ or in any row of it."""
        for own in self.normal:
            low = self.low[own]
            high = self.high[own]
            squares = (DEVIATIONS * (2 * mu[..., own] - low - high) / (high - low)) ** 2
            sums = np.sort(squares)[..., ::-1].cumsum(axis=-1)
            if (sums > _largest_sums(len(low))).any() and squares.max() <= DEVIATIONS**2:
                name = self.label(own.start).partition("[")[0]
                warn(
                    f"{name} is outside its bounds, since no normal draw would come near it, and "
                    "the model was not tested there. Widen its range, or leave out normal=True."
                )


@functools.cache
def _largest_sums(count: int) -> np.ndarray:
    """What the k largest squares of so many standard normal numbers hardly ever add up to."""
    k = np.arange(1, count + 1)
    choices = gammaln(count + 1) - gammaln(k + 1) - gammaln(count - k + 1)
    return chdtri(k, _UNLIKELY * np.exp(-choices))

"""The names and bounds of a model's parameters, which are one flat array μ."""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._support import offsets_of, owners_of, warn

#: Parameters may lie this share of their size outside their bounds, as exp(log(x)) does.
_SLACK = 1e-9


class Ranges(NamedTuple):
    """What a model keeps of its parameters."""

    names: list[str]
    sizes: list[int]  # of each name
    low: np.ndarray
    high: np.ndarray
    nominal: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        """The geometric mean of each range that is positive, and the plain mean of any other."""
        is_positive = self.low > 0
        geometric = np.sqrt(abs(self.low)) * np.sqrt(abs(self.high))
        return np.where(is_positive, geometric, self.low / 2 + self.high / 2)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, widened by what rounding may add to a parameter."""
        return self.low - _SLACK * abs(self.low), self.high + _SLACK * abs(self.high)

    def label(self, index: int) -> str:
        """The name of one entry of μ."""
        starts = offsets_of(self.sizes)
        i = int(owners_of(starts, index))
        return self.names[i] if self.sizes[i] == 1 else f"{self.names[i]}[{index - starts[i]}]"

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

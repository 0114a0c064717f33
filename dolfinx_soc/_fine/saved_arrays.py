"""Copies of arrays, which tell whether the user has changed a coefficient or moved a mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


class SavedArrays:
    """Copies of some arrays. Comparing with them is several times faster than a checksum."""

    def __init__(self, *arrays: np.ndarray):
        self._saved = [np.array(array) for array in arrays]

    @contextmanager
    def restore(self, *arrays: np.ndarray) -> Iterator[None]:
        """Give the arrays their saved values inside a `with` block."""
        present = [array.copy() for array in arrays]
        try:
            for array, saved in zip(arrays, self._saved, strict=True):
                array[:] = saved
            yield
        finally:
            for array, values in zip(arrays, present, strict=True):
                array[:] = values

    def differs_from(self, *arrays: np.ndarray, rtol: float = 0, atol: float = 0) -> bool:
        """Whether any entry differs from its saved value, by more than `rtol` and `atol` allow."""
        return not all(
            np.array_equal(saved.view(np.int64), np.asarray(array).view(np.int64))
            or (bool(rtol or atol) and np.allclose(array, saved, rtol, atol, equal_nan=True))
            for saved, array in zip(self._saved, arrays, strict=True)
        )

"""All the functions of the parameters that a model needs, as one list of steps that C runs."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import erf

from dolfinx_soc._native import library, pointer

#: In the order of their numbers, in C and in files.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "atan2": np.arctan2,
    "less": lambda x, y: 1.0 * (x < y),
    "where": lambda condition, x: np.where(condition, x, 0.0),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "cos": np.cos,
    "sin": np.sin,
    "tan": np.tan,
    "cosh": np.cosh,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "erf": erf,
}


def reading_matrix(
    rows: np.ndarray, parameters: np.ndarray, weights: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    """The readings of a `Tape`, from their entries."""
    matrix = sp.csr_array((weights.astype(float), (rows, parameters)), shape)
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


class Tape(NamedTuple):
    """A list of values: the parameters, some numbers, some readings, and the results of steps.

    A *reading* is a weighted sum of the parameters, such as a field's value at a point.
    """

    num_parameters: int
    numbers: np.ndarray
    readings: sp.csr_array  # with the axes (readings, parameters), and 32-bit indices
    steps: np.ndarray  # a row for each: its operation, and the places of two earlier values

    @property
    def size(self) -> int:
        """The number of values."""
        return self.num_parameters + len(self.numbers) + self.readings.shape[0] + len(self.steps)

    def for_c(self) -> Any:
        """The tape as C's struct, which is valid while this object lives."""
        readings = self.readings
        counts = self.num_parameters, len(self.numbers), readings.shape[0], len(self.steps)
        arrays = self.numbers, readings.indptr, readings.indices, readings.data, self.steps
        return library()[0].new("tape *", (*counts, *map(pointer, arrays)))

    def values(self, mu: np.ndarray) -> np.ndarray:
        """The values for μ, or a row of them for each row of μ.

        One that only an untaken branch of a condition needs may be NaN.
        """
        rows = np.ascontiguousarray(np.atleast_2d(mu))
        values = np.empty((len(rows), self.size))
        tape = self.for_c()
        for row, result in zip(rows, values, strict=True):
            library()[1].run_tape(tape, pointer(row), pointer(result))
        return values.reshape(*mu.shape[:-1], self.size)

    def gradient(self, values: np.ndarray, place: int) -> np.ndarray:
        """The derivatives of the value at one place by the parameters, given all the values."""
        return self.pull_back(values, np.eye(self.size, 1, -place))[:, 0]

    def pull_back(self, values: np.ndarray, by_place: np.ndarray) -> np.ndarray:
        """Columns of derivatives by each value, as those by each parameter, given the values."""
        derivatives = np.array(by_place, dtype=float, order="C")
        arguments = pointer(values), pointer(derivatives), derivatives.shape[1]
        library()[1].reverse_tape(self.for_c(), *arguments)
        return derivatives[: self.num_parameters]

    def sources(self) -> list[frozenset[int]]:
        """For each place, the parameters that its value is computed from."""
        sources = [frozenset([i]) for i in range(self.num_parameters)]
        sources += [frozenset()] * len(self.numbers)
        parameters = self.readings.indices.tolist()
        sources += [frozenset(parameters[a:b]) for a, b in pairwise(self.readings.indptr)]
        for _, first, second in self.steps.tolist():
            sources.append(sources[first] | sources[second])
        return sources

"""Our subclasses of pyMOR's classes. Import this module only after `pymor_models` has run."""

from typing import Any

from mpi4py import MPI

import numpy as np
from pymor.models.basic import StationaryModel
from pymor.parameters.base import Parameters
from pymor.parameters.functionals import ParameterFunctional

from dolfinx_soc._evaluation.tape import Tape
from dolfinx_soc._native import compile_once


class ListedName(str):
    """A parameter's name that sorts by its position in the user's list.

    pyMOR reads a flat array in the order of the sorted names. With these names that is our order,
    also in any model that pyMOR derives from ours. They equal and hash as their text does.
    """

    position: int

    def __new__(cls, text: str, position: int) -> "ListedName":
        name = super().__new__(cls, text)
        name.position = position
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return ListedName, (str(self), self.position)

    def __lt__(self, other: Any) -> bool:
        return isinstance(other, ListedName) and self.position < other.position

    def __gt__(self, other: Any) -> bool:
        return not isinstance(other, ListedName) or self.position > other.position


class ListedParameters(Parameters):
    """Parameters that give a dictionary's keys their listed order too."""

    __slots__ = ()

    def parse(self, mu: Any) -> Any:
        """As pyMOR's, with a result whose ``to_numpy`` is in our order."""
        if isinstance(mu, dict):
            listed = {name: name for name in self}
            mu = {listed.get(name, name): value for name, value in mu.items()}
        return super().parse(mu)


class ListedModel(StationaryModel):
    """A ``StationaryModel`` whose parameters are `ListedParameters`."""

    @property  # type: ignore[misc]
    def parameters(self) -> ListedParameters:
        """The names and their sizes, in the order of the user's list."""
        return ListedParameters(super().parameters)


class TapeReader:
    """A tape that is run once for all the factors, and once for each one's derivatives.

    Args:
        tape: The model's.
        sizes: Of its parameters, by name and in their order.
    """

    def __init__(self, tape: Tape, sizes: dict[str, int]):
        self.sizes = sizes
        self._tape = tape
        self._starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self._last: tuple[Any, np.ndarray, dict[int, np.ndarray]] = None, np.empty(0), {}

    def read(self, mu: Any, place: int, by: tuple[str, int] | None) -> float:
        """The value at a place, or its derivative by one entry of a named parameter."""
        if mu is not (last := self._last)[0]:
            flat = np.concatenate([np.asarray(mu[name], dtype=float) for name in self.sizes])
            self._last = last = mu, self._tape.values(flat), {}
        _, values, gradients = last
        if by is None:
            return float(values[place])
        if place not in gradients:
            gradients[place] = self._tape.gradient(values, place)
        return float(gradients[place][self._starts[by[0]] + by[1]])

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_reader, (tuple(self._tape), self.sizes)


class TapeFunctional(ParameterFunctional):
    """The value at one place of a tape, or its derivative `by` a parameter's name and index."""

    def __init__(
        self, reader: TapeReader, place: int, by: tuple[str, int] | None = None, name: Any = None
    ):
        self.reader = reader
        self.place = place
        self.by = by
        self.name = name
        self.parameters_own = reader.sizes

    def evaluate(self, mu: Any = None) -> float:
        """The number for pyMOR's parameter values."""
        return self.reader.read(mu, self.place, self.by)

    def d_mu(self, parameter: str, index: int = 0) -> Any:
        """The first derivative. pyMOR refuses a second one."""
        if self.by is None and parameter in self.reader.sizes:
            return TapeFunctional(self.reader, self.place, (parameter, index))
        return super().d_mu(parameter, index)


def _unpickle_reader(tape: tuple[Any, ...], sizes: dict[str, int]) -> TapeReader:
    compile_once(MPI.COMM_SELF, None)
    return TapeReader(Tape(*tape), sizes)

"""What the trainer knows of a kind of model."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dolfinx_soc._terms import Box
from dolfinx_soc._training.reducer import Snapshots
from dolfinx_soc._training.space import Space

#: An error within this factor of the rounding in a fine solve is not lowered by more samples.
NEAR_ROUNDING = 100

_Arrays = TypeVar("_Arrays", bound=tuple)


class Effort(NamedTuple):
    """How a study differs from one with a single steady solution in each sample."""

    samples: float = 1.0  # it takes this many times as many
    closeness: float = 1.0  # a space holds them this many times as closely
    bubbles: float = 1.0  # may lose this share of the energy that interfaces may
    whole: float = 1e-8  # whole solutions may lose this share of the energy that local ones may
    most_whole: float = 1.0  # they give way to local ones at this share of the usual number


class Indicator(Protocol):
    """Cheap guesses at a space's errors, which serve only to rank points.

    Attributes:
        operations: About those that one point takes.
        least_draws: It is to rank at least so many new points, whatever they take.
    """

    operations: float
    least_draws: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Guesses at the errors for rows of points, with the axes (kinds of error, points)."""


class Errors(NamedTuple):
    """A space's relative errors, with a first axis for some samples."""

    fields: np.ndarray  # the worst of a sample's solutions, which `tol` is to bound
    outputs: np.ndarray  # for each output, scaled so that `tol` is to bound that too
    beyond_rounding: np.ndarray  # the largest of those that rounding does not explain

    @property
    def worst(self) -> np.ndarray:
        """For each sample, the largest error of a field or an output."""
        return np.maximum(self.fields, self.outputs.max(axis=1, initial=0))


class Sample(Protocol):
    """The fine problem's answer at one point, with whatever its study needs to judge by it."""

    @property
    def snapshots(self) -> list[Snapshots]:
        """What a space is to hold of it."""


class Study(Protocol):
    """The problems that one kind of model must solve. Its calls are collective.

    A *point* is a row of numbers that picks one problem: the parameters, and perhaps more.

    Attributes:
        box: The ranges of the parameters.
        dimension: About how many numbers a solution depends on in a way that is not linear.
        effort: The samples that it takes, and how closely they are held.
    """

    box: Box
    dimension: float
    effort: Effort

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` rows of points to build a first space from, which may repeat."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Rows of random points, of every kind at which a model might fail."""

    def solve(self, point: np.ndarray, space: Space | None) -> Sample:
        """Solve the fine problem. The latest space, if there is one, may give a first guess."""

    def indicator(self, space: Space) -> Indicator:
        """What ranks points by a space's errors, with no fine solve."""

    def errors(self, space: Space, samples: Sequence[Any], chosen: Sequence[int]) -> Errors:
        """Measure a space's errors at the chosen ones of all the samples that `solve` has given."""

    def focus_on(self, is_missed: np.ndarray) -> None:
        """Let later samples hold more for some outputs, which miss though the fields do not."""


def join_records(records: Sequence[_Arrays]) -> _Arrays:
    """Records of arrays as one, along their first axis."""
    return type(records[0])(*map(np.concatenate, zip(*records, strict=True)))

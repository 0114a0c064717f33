"""Known solutions, at which coefficients that read the solution are sampled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.entries import DirichletValues

#: Mixtures have shares from the beta distribution with this shape, and so lie near their ends.
_SHAPE = 0.4


class States(NamedTuple):
    """Some solutions, and their mixtures, which cost no solve.

    A *point* is the parameters and then a weight for each solution. It stands for the parameters'
    Dirichlet values, and for that combination of the solutions on the unknowns.

    Attributes:
        dirichlet: The values of the conditions, or None if the unknown is to be zero.
        mus: With the axes (solutions, parameters).
        solutions: With the axes (solutions, owned unknowns).
    """

    unknowns: Unknowns
    coefficients: Coefficients
    dirichlet: DirichletValues | None
    mus: np.ndarray
    solutions: np.ndarray

    @classmethod
    def without_solutions(
        cls, unknowns: Unknowns, coefficients: Coefficients, dirichlet: DirichletValues | None
    ) -> "States":
        """States whose points are only the parameters."""
        mus = np.empty((0, len(coefficients.ranges.low)))
        return cls(unknowns, coefficients, dirichlet, mus, np.empty((0, unknowns.size)))

    def ends(self, rng: np.random.Generator) -> np.ndarray:
        """The points of the first two solutions."""
        return self._points(np.eye(2, len(self.mus)))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Rows of points: those of the solutions, and then mixtures of two each."""
        size = len(self.mus)
        first, second = np.eye(size)[rng.integers(size, size=(2, count))]
        shares = rng.beta(_SHAPE, _SHAPE, (count, 1))
        return self._points(np.vstack([np.eye(size), first + shares * (second - first)])[:count])

    @contextmanager
    def assign(self, point: np.ndarray, moves_mesh: bool = True) -> Iterator[None]:
        """Give the coefficients and the unknown a point's values for a while. It is collective.

        For parameters alone, the unknown has only their Dirichlet values.
        """
        mu, weights = np.split(point, [self.mus.shape[1]])
        (used,) = weights.nonzero()
        with self.coefficients.assign(mu, moves_mesh):
            if self.dirichlet is not None:
                x = weights[used] @ self.solutions[used]
                self.unknowns.function(x, self.dirichlet.at(mu), self.coefficients.unknown)
            yield

    def _points(self, weights: np.ndarray) -> np.ndarray:
        return np.hstack([weights @ self.mus, weights])

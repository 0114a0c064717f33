"""Known solutions, at which coefficients that read the solution are sampled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._support import allreduce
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

    def prominence(self, cells: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """How much each of some local cells matters on its site, with a mean of 1 there.

        Half of that is even. The other half follows the largest share that the cell has in a site's
        squared differences of any solution, and so finds corners and layers. It is collective.
        """
        if self.dirichlet is None or not len(self.mus):
            return np.ones(len(cells))
        V = self.unknowns.V
        comm = self.unknowns.comm
        count = comm.allreduce(sites.max(initial=0), MPI.MAX) + 1
        parts = elements.part_of_nodes(V)
        nodes = V.dofmap.list[cells].T

        def shares(values: np.ndarray) -> np.ndarray:
            return values / (
                allreduce(comm, 1.0 * np.bincount(sites, values, count))[sites] + 1e-300
            )

        largest = np.zeros(len(cells))
        for mu, x in zip(self.mus, self.solutions, strict=True):
            u = self.unknowns.function(x, self.dirichlet.at(mu)).x.array.reshape(-1, V.dofmap.bs)
            for part in range(parts.max() + 1):
                own = u[nodes[parts == part]]
                largest = np.maximum(
                    largest, shares(((own - own.mean(axis=0)) ** 2).sum(axis=(0, 2)))
                )
        return (1 + shares(largest) / shares(np.ones(len(cells)))) / 2

    def _points(self, weights: np.ndarray) -> np.ndarray:
        return np.hstack([weights @ self.mus, weights])

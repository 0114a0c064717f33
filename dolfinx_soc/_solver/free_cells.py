"""Each coarse cell's own problem, with free edges and zero moments, which bounds errors.

The ideal basis leaves an error e with zero moments. Split its residual r among the cells, and
solve there for w. Then a(e, e) = r·e = Σ a_cell(w, e), so e has at most the energy of all the w,
at any contrast. Localization changes this only in second order.
"""

from functools import cached_property

import numpy as np

from dolfinx_soc._fine import FineProblem, Measurements
from dolfinx_soc._native import BandFactors
from dolfinx_soc._support import Exchange, agreed, petsc

#: A free cell is singular until its moments are fixed, so it is factored with this shift.
_SHIFT = 1e-13


class FreeCells:
    """The factored problems of the owned coarse cells. The coefficients must be current."""

    def __init__(self, fine: FineProblem, measurements: Measurements):
        unknowns, matrix = fine.unknowns, fine.stiffness.by_cell()
        free = np.flatnonzero(unknowns.copied >= 0)
        starts = np.searchsorted(free, unknowns.copy_starts)
        route, shifts = (
            Exchange(fine.comm, unknowns.ranges, unknowns.copied[free]),
            np.zeros(len(unknowns.copied)),
        )
        shifts[free] = _SHIFT * route.fetch(petsc.diagonal(fine.matrix))
        with agreed(fine.comm):
            self._factors = BandFactors(matrix, free, starts, shifts)
        members = self._factors.members
        position = (np.cumsum(unknowns.copied >= 0) - 1)[members]
        self._factors.constrain(
            [
                moments.rows.take(position[begin:end] - begin, axis=1)
                for moments, begin, end in zip(
                    measurements.moments.values(), starts, starts[1:], strict=False
                )
            ]
        )
        self._route = Exchange(fine.comm, unknowns.ranges, unknowns.copied[members])
        # The stiffer side of an interface takes more of its residual.
        self._diagonal = np.maximum(matrix.diagonal(), shifts)[members]
        self._shares = self._diagonal / self._route.fetch(self._route.reduce(self._diagonal))

    def solve(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each owned cell's energy, and the solutions, for `joined`."""
        local = self._route.fetch(residual)
        local *= self._shares
        return self._factors.solve(local), local

    def at_most(self, residual: np.ndarray) -> np.ndarray:
        """With no solve, bounds for the owned sums of the energies and the solutions' squares."""
        return self._worst_weights @ residual**2

    @cached_property
    def _worst_weights(self) -> np.ndarray:
        """From each cell's largest wᵀDw / wᵀAw, by the power method and with a margin."""
        starts, D = self._factors.starts, self._diagonal
        cell = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        x, largest = np.random.default_rng(0).normal(size=len(D)) / np.sqrt(D), np.ones(len(D))
        for _ in range(6):
            x *= D / largest
            self._factors.solve(x)
            largest = np.sqrt(np.bincount(cell, D * x * x))[cell] + 1e-300
        least = np.full(len(starts), np.inf)
        np.minimum.at(least, cell, D)
        energies = 3 * largest * self._shares**2 / D
        return np.array([self._route.reduce(energies * w) for w in (1, 3 * largest / least[cell])])

    def joined(self, solutions: np.ndarray) -> np.ndarray:
        """The solutions as one function on the unknowns."""
        return self._route.reduce(self._shares * solutions)

    def unknowns_of(self, is_chosen: np.ndarray) -> np.ndarray:
        """Whether each owned unknown is in the closure of a cell that its owner has chosen."""
        return (
            self._route.reduce(np.repeat(is_chosen, np.diff(self._factors.starts)).astype(float))
            > 0
        )

"""Constrained Neumann problems: each coarse cell with free edges and zero moments bounds errors.

The ideal basis leaves an error e with zero moments. Split its residual r among the cells T, and
solve a_T(w_T, v) = r_T·v there, among the functions with zero moments. Then

    a(e, e) = r·e = Σ a_T(w_T, e),   and so   a(e, e) ≤ Σ a_T(w_T, w_T),

at any contrast. Localization changes this only in second order. It is an element residual estimate
(Ainsworth and Oden, Numer. Math. 65, 1993). The bound that needs no solve takes each cell's softest
mode from a few power steps, with a margin, and so is no proof.
"""

from functools import cached_property

import numpy as np

from dolfinx_soc._fine import FineProblem, Measurements
from dolfinx_soc._native import BandFactors
from dolfinx_soc._support import Exchange, agreed, linalg, petsc

#: A Neumann problem is singular until its moments are fixed, so it is factored with this shift.
_SHIFT = 1e-13
#: A few steps of the power method come within this factor of an eigenvalue.
_MARGIN = 3


class NeumannProblems:
    """The factored Neumann problems of the owned coarse cells."""

    def __init__(self, fine: FineProblem, measurements: Measurements):
        unknowns = fine.unknowns
        matrix = fine.stiffness.by_cell
        free = np.flatnonzero(unknowns.unknown_of_broken >= 0)
        starts = np.searchsorted(free, unknowns.broken_starts)
        route = Exchange(fine.comm, unknowns.ranges, unknowns.unknown_of_broken[free])
        shifts = np.zeros(len(unknowns.unknown_of_broken))
        shifts[free] = _SHIFT * route.fetch(petsc.diagonal(fine.matrix))
        with agreed(fine.comm):
            self._factors = BandFactors(matrix, free, starts, shifts)
        members = self._factors.members
        position = (np.cumsum(unknowns.unknown_of_broken >= 0) - 1)[members]
        self._factors.constrain(
            [
                moments.rows.take(position[begin:end] - begin, axis=1)
                for moments, begin, end in zip(
                    measurements.moments.values(), starts, starts[1:], strict=False
                )
            ]
        )
        self._route = Exchange(fine.comm, unknowns.ranges, unknowns.unknown_of_broken[members])
        self._cell = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
        # The stiffer side of an interface takes more of its residual.
        self._diagonal = np.maximum(matrix.diagonal(), shifts)[members]
        self._weights = self._diagonal / self._route.fetch(self._route.reduce(self._diagonal))

    def solve(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve each owned cell's problem for its share of a residual.

        Returns each cell's energy, and the solutions on the broken dofs, which `join` takes.
        """
        local = self._route.fetch(residual)
        local *= self._weights
        return self._factors.solve(local), local

    def is_singular(self) -> bool:
        """Whether an owned cell has a mode that only the shift holds, as an hourglass is."""
        loads = np.random.default_rng(0).normal(size=len(self._diagonal)) * self._diagonal**0.5
        return bool(self._factors.solve(loads).max(initial=0) > 0.01 / _SHIFT)

    def at_most(self, residual: np.ndarray) -> np.ndarray:
        """Bound the owned cells' summed energies and summed squares of solutions, with no solve."""
        return self.worst_weights @ residual**2

    def softness(self) -> np.ndarray:
        """Each owned cell's largest wᵀDw / wᵀAw among functions with zero moments, from below."""
        largest = np.zeros(len(self._factors.starts) - 1)
        largest[self._cell] = self._largest
        return largest

    @cached_property
    def _largest(self) -> np.ndarray:
        """On each broken dof, its cell's largest wᵀDw / wᵀAw, from below."""
        D = self._diagonal
        cell = self._cell

        def apply_inverse(x: np.ndarray) -> np.ndarray:
            x = D * x
            self._factors.solve(x)
            return x

        return linalg.power_iteration(
            apply_inverse,
            np.random.default_rng(0).normal(size=len(D)) / np.sqrt(D),
            steps=6,
            norm=lambda x: np.sqrt(np.bincount(cell, D * x * x))[cell],
        )[0]

    @cached_property
    def worst_weights(self) -> np.ndarray:
        """The weights of a squared residual in `at_most`, shaped (energy or squares, unknown)."""
        D = self._diagonal
        largest = _MARGIN * self._largest
        least = np.full(len(self._factors.starts), np.inf)
        np.minimum.at(least, self._cell, D)
        energies = largest * self._weights**2 / D
        return np.array(
            [self._route.reduce(energies * w) for w in (1, largest / least[self._cell])]
        )

    def join(self, solutions: np.ndarray) -> np.ndarray:
        """Average the cells' solutions, weighted by stiffness, to one function on the unknowns."""
        return self._route.reduce(self._weights * solutions)

"""MUMPS's Cholesky factor of a fine matrix, and what it would cost."""

import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._host import elements
from dolfinx_soc._solvers.system import FineSystem, ordering_for
from dolfinx_soc._support import allreduce, cholesky, options, petsc

#: The constant c in the cost of nested dissection. A box whose two least cross-sections have s ≤ t
#: rows takes about c s²t operations, and fills in c st entries.
_DISSECTION = 10
#: Without the largest separators, a factor has c log₂(rows) entries for each of A's, with this c.
_FILL = 0.4
_BYTES_PER_ENTRY = 12
#: A factor in double precision solves for a matrix that is no further than this from the true one.
_BACKWARD_ERROR = 1e-13


class FactorCost(NamedTuple):
    """A factor's cost, estimated in far less time than MUMPS's own analysis takes."""

    operations: float  # for the largest separators, which matter only in a solid
    entries: float
    nbytes: float  # on each rank

    @classmethod
    def of(cls, system: FineSystem) -> "FactorCost":
        """Estimate the cost of factoring a matrix, from its size and its cross-sections."""
        size, _ = system.matrix.getSize()
        entries = _FILL * math.log2(size + 2) * system.num_entries
        operations = 0.0
        if system.rows.V.mesh.topology.dim == 3:
            least, middle, _ = np.sort(_cross_sections(system))
            operations = _DISSECTION * least**2 * middle
            entries += _DISSECTION * least * middle
        return cls(operations, entries, _BYTES_PER_ENTRY * entries / system.comm.size)


class CholeskyFactor:
    """A fine matrix's Cholesky factor. Its analysis is kept for new values of the entries.

    Attributes:
        is_exact: Whether only rounding in double precision limits it, as measured on its first
            load. Options may have asked for less, as with single precision or low-rank blocks.
    """

    def __init__(self, system: FineSystem):
        matrix = system.definite_matrix()
        # MUMPS then spares the search for pivots, but still counts those that are negative.
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        try:
            solver = cholesky(matrix, options.FINE, ordering_for(system))
        finally:
            matrix.setOption(PETSc.Mat.Option.SPD, False)
        if solver is None:
            raise system.refusal()
        self._solver = solver
        self._system = system
        self.is_exact: bool | None = None

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        """Compute A⁻¹b, for loads shaped (row,) or (load, row)."""
        solutions = self._solver.solve(loads)
        if self.is_exact is None:
            self._measure(np.atleast_2d(loads)[:1], np.atleast_2d(solutions)[:1])
        return solutions

    def refactor(self, system: FineSystem) -> bool:
        """Factor the same matrix again with its new values. Returns whether that has worked."""
        if self._solver.matrix != system.matrix:
            return False
        self._system = system
        self.is_exact = None
        self._solver.factorize()
        return self._solver.is_definite

    def destroy(self) -> None:
        """Free the factor's memory and its communicators."""
        self._solver.destroy()

    def _measure(self, loads: np.ndarray, solutions: np.ndarray) -> None:
        """Set `is_exact` from the backward error of some solutions. A zero load leaves it open."""
        diagonal = self._system.diagonal
        residuals = loads - petsc.multiply(self._solver.matrix, solutions)
        squares = np.array([(residuals**2 / diagonal).sum(), (solutions**2 * diagonal).sum()])
        missed, size = allreduce(self._system.comm, squares)
        self.is_exact = bool(missed <= _BACKWARD_ERROR**2 * size) if size else None


def _cross_sections(system: FineSystem) -> np.ndarray:
    """For each axis, count the rows that a plane through the middle cuts off from a neighbour."""
    V = system.rows.V
    comm = system.comm
    points = system.rows.pick(elements.owned_places(V).repeat(V.dofmap.index_map_bs, axis=1))
    middle = allreduce(comm, points.sum(axis=1)) / max(system.matrix.getSize()[0], 1)
    is_beyond = points > middle[:, None]
    weights = np.random.default_rng(comm.rank).uniform(1, 2, points.shape[1])
    is_cut = (system.times(is_beyond * weights) != 0) & ~is_beyond
    return allreduce(comm, is_cut.sum(axis=1).astype(float))

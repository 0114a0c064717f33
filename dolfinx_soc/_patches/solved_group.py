"""Truncating to each centre's patch the solutions on a group's patch.

A centre takes the columns of its own patch's multipliers. Its functions keep their values on the
interfaces inside that patch and are zero on the others, and the interiors follow. So what
localization has to make small is their values on the patch's edge, or their residual where that
is the group's edge too.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._native import library, pointer
from dolfinx_soc._patches.condensed import CondensedSolver
from dolfinx_soc._patches.gather import PatchSolution, Region
from dolfinx_soc._patches.grouping import Group
from dolfinx_soc._patches.layers import distances
from dolfinx_soc._patches.localization import Localization
from dolfinx_soc._patches.saddle import SaddleSolver
from dolfinx_soc._support import offsets_of


class TruncatedFunctions(NamedTuple):
    """Some functions, as combinations of a group's multipliers, and the cells to keep of them."""

    functions: np.ndarray
    columns: np.ndarray  # the multipliers, by their position in the group
    weights: np.ndarray  # shaped (column, function)
    is_inside: np.ndarray  # whether each of the group's cells is kept
    residual: float  # the largest among the basis functions, relative to their energy


class SolvedGroup:
    """A group's factored patch.

    Args:
        region: The rows of A and C around the group.
        solver: The solver for the region's patches.
        group: The group.
        adjacency: The adjacency matrix of all coarse cells.
        softness: About the ratio of the weighted residual to the weighted values, on an edge.

    Attributes:
        theta: Θ, for all the group's multipliers.
    """

    def __init__(
        self,
        region: Region,
        solver: CondensedSolver | SaddleSolver,
        group: Group,
        adjacency: sp.csr_array,
        softness: float,
    ):
        self._region = region
        self._solver = solver
        self._softness = softness
        self.patch = region.patch(set(group.centres.tolist()), group.cells)
        self.theta, self._solve = solver.factor(self.patch)
        self._cells = cells = np.array(group.cells)
        self._centres = group.centres
        # A patch lies in the group, and so do the shortest paths from its centre.
        sources = np.searchsorted(cells, group.centres)
        among = adjacency[cells][:, cells]
        self._distances = distances(among, sources)
        self.is_closed = among.nnz == adjacency[cells].nnz
        self._whole: PatchSolution | None = None

    def inside(self, centre: int, layers: float) -> np.ndarray:
        """Which of the group's cells are in a centre's patch."""
        return self._distances[np.searchsorted(self._centres, centre)] <= layers

    def is_whole(self, centre: int, layers: int) -> bool:
        """Whether a centre's patch has no edge, so that its functions are the ideal ones."""
        return self.is_closed and bool(self.inside(centre, layers).all())

    def localization(
        self,
        centres: np.ndarray | list[int],
        is_inside: np.ndarray,
        with_own: bool,
        regularization: float = 0.0,
    ) -> tuple[Localization, np.ndarray]:
        """Set up the localization on the cells inside, for some centres' functions.

        Those are the correctors of their loads and, if `with_own`, their basis functions. Also
        returns the positions of the patch's multipliers among the group's.
        """
        owners = self.patch.owners
        m = self.patch.num_measurements
        is_centre = np.zeros(len(self._cells), dtype=bool)
        is_centre[np.searchsorted(self._cells, centres)] = True
        is_first = is_centre[owners[:m]] & with_own
        own = np.flatnonzero(is_first)
        others = np.flatnonzero(is_inside[owners[:m]] & ~is_first)
        loads = m + np.flatnonzero(is_centre[owners[m:]])
        columns = np.concatenate([own, others, loads])
        theta = self.theta.take(columns, axis=0).take(columns, axis=1)
        edge = self._edge(is_inside, columns)
        return Localization(theta, edge, len(own), len(loads), regularization), columns

    def blocks(
        self, parts: Sequence[TruncatedFunctions]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each cell, the functions that touch it, and the rows to recover them from."""
        functions = np.concatenate([part.functions for part in parts])
        starts = offsets_of([len(part.functions) for part in parts])
        weights = np.zeros((len(functions), len(self.theta)))
        for part, start in zip(parts, starts, strict=False):
            weights[start : start + len(part.functions), part.columns] = part.weights.T
        part_of = np.repeat(np.arange(len(parts)), np.diff(starts))
        is_inside = np.array([part.is_inside for part in parts]).T
        if is_inside.all():  # then a solve for just these functions is cheaper than combining Z
            self._whole = None
        solution = self._whole or self._solve(weights.T)
        is_kept = None
        if not is_inside.all():
            holders = self._holders[0]
            is_kept = holders @ (~is_inside).astype(holders.dtype) == 0
        for cell, rows, inside in zip(self.patch.cells, solution.rows, is_inside, strict=True):
            if len(touching := np.flatnonzero(inside[part_of])):
                values = solution.values.take(rows, axis=0)
                if self._whole:
                    values = values @ weights.take(touching, axis=0).T
                elif len(touching) < len(functions):
                    values = values.take(touching, axis=1)
                if is_kept is not None:
                    values *= is_kept.take(rows, axis=0).take(part_of[touching], axis=1)
                yield cell, functions[touching], values

    def _solution(self) -> PatchSolution:
        """The solutions Z for all the group's multipliers, which are computed once."""
        self._whole = self._whole or self._solve(np.eye(len(self.theta)))
        return self._whole

    def _edge(self, is_inside: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The rows that must vanish for Z's columns to vanish outside some cells."""
        if is_inside.all():
            return (
                np.empty((0, len(columns)))
                if self.is_closed
                else self._solution().residual[:, columns]
            )
        solution = self._solution()
        holders, reachers, weights = self._holders
        lib = library()[1]
        marks = is_inside.astype(holders.dtype)
        held = holders @ marks
        parts = (
            (solution.values, np.flatnonzero((held > 0) & (held < self._num_holders)), weights),
            (solution.residual, np.flatnonzero(reachers @ marks), np.ones(reachers.shape[0])),
        )
        edge = np.empty((len(parts[0][1]) + len(parts[1][1]), len(columns)))
        for (matrix, rows, scale), out in zip(
            parts, np.split(edge, [len(parts[0][1])]), strict=True
        ):
            if len(rows):
                lib.gather(
                    pointer(matrix),
                    matrix.shape[1],
                    pointer(rows),
                    len(rows),
                    pointer(scale),
                    pointer(columns),
                    len(columns),
                    pointer(out),
                )
        return edge

    @cached_property
    def _num_holders(self) -> np.ndarray:
        """For each row of the values, the number of the group's cells that have it."""
        return np.diff(self._holders[0].indptr).astype(np.int16)

    @cached_property
    def _holders(self) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
        """Which cells have each row of the values and of the residual, and the values' weights.

        The first two results are sparse matrices, shaped (row, cell of the group).
        """
        solver = self._solver
        solution = self._solution()
        region = self._region
        assert isinstance(solver, CondensedSolver)  # the other's groups have one centre

        def incidence(rows: list[np.ndarray], height: int) -> sp.csr_array:
            flat = np.concatenate(rows)
            starts = offsets_of([len(part) for part in rows])
            ones = np.ones(len(flat), dtype=np.int16)
            return sp.csc_array((ones, flat, starts), shape=(height, len(rows))).tocsr()

        rows = np.concatenate(solution.rows)
        variables = np.concatenate([solver.variables(cell) for cell in self.patch.cells])
        is_unknown = variables < len(region.weight)
        weights = np.zeros(len(solution.values))
        weights[rows[is_unknown]] = self._softness / region.weight[variables[is_unknown]]
        holders = incidence([part[part > 0] for part in solution.rows], len(solution.values))
        reachers = incidence([solver.reach(cell) for cell in self.patch.cells], len(region.weight))
        return holders, reachers[solution.outside], weights

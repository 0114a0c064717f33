"""Patch solves by static condensation and nested dissection.

Each coarse cell's interior I is eliminated once, by the rank that owns it. On its interface and its
multipliers, together Γ, that leaves the Schur complement

    S = K_ΓΓ - K_ΓI K_II⁻¹ K_IΓ,   for K = [A Cᵀ; C 0].

A patch is then halved recursively, and each piece's front eliminates the interface unknowns inside
the piece. The last complement is -Θ. See George, SIAM J. Numer. Anal. 10 (1973).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_soc._native import Csr, library, pointer
from dolfinx_soc._partition import Bisector
from dolfinx_soc._patches.fronts import CondensedCell, Workspace
from dolfinx_soc._patches.gather import FactoredPatch, Patch, PatchSolution, Region
from dolfinx_soc._support import agreed, deliver

#: The memory in which condensed cells may wait for a later patch.
_WAITING_BYTES = 250_000_000


class CondensedSolver:
    """Solves the patches of a region, from its cells' Schur complements."""

    def __init__(self, region: Region, bisector: Bisector):
        self._region = region
        self._bisector = bisector
        self._matrix = Csr(region.matrix)
        self._workspace = Workspace(region.sharing, region.weight, region.num_variables)
        self._condensed: dict[int, CondensedCell] = {}
        self._extensions: dict[int, np.ndarray] = {}
        self._foreign: set[int] = set()

    def share(self, comm: MPI.Comm, requests: Sequence[tuple[int, int]]) -> None:
        """Condense the owned cells that other ranks have asked for, and swap them."""
        parcels = defaultdict(list)
        with agreed(comm):
            for number, rank in requests:
                cell = self._cell(number)
                self._extensions[number] = cell.extension  # for the functions that come back
                parcels[rank].append((number, cell.schur, cell.response))
        for _, parcel in deliver(comm, np.arange(comm.size + 1), parcels):
            for number, *arrays in parcel:
                self._condensed[number] = CondensedCell(self._region, number).hold(*arrays)
                self._foreign.add(number)

    def factor(self, patch: Patch) -> FactoredPatch:
        """Eliminate all of a patch's unknowns."""
        workspace = self._workspace
        m = len(patch.multipliers)
        with workspace.enter([self._cell(number) for number in patch.cells]):
            fronts = workspace.dissect(patch.cells, self._bisector, lambda i: self._cell(i).front)
        theta = np.empty((m, m))
        library()[1].read_theta(
            fronts[-1], pointer(patch.multipliers), m, workspace.c, pointer(theta)
        )
        return FactoredPatch(theta, partial(self._solve, patch, fronts))

    def recover(self, cell: int, values: np.ndarray, out: np.ndarray) -> None:
        """Write functions on an owned cell's unknowns into `out`, from its variables' values."""
        is_shared = cell in self._extensions
        extension = self._extensions[cell] if is_shared else self._condensed[cell].extension
        np.matmul(extension, values, out=out)

    def variables(self, cell: int) -> np.ndarray:
        """The numbers of a cell's variables: unknowns on its interface, then its multipliers."""
        return self._condensed[cell].variables

    def reach(self, cell: int) -> np.ndarray:
        """The unknowns on which a cell's functions can leave a residual."""
        return self._condensed[cell].reach

    def forget(self, next_use: np.ndarray) -> None:
        """Drop the cells that have no next use, and own ones that would wait too long for it."""
        budget = _WAITING_BYTES
        for cell in sorted(self._condensed, key=next_use.__getitem__):
            budget -= self._condensed[cell].nbytes * (next_use[cell] > 0)
            if (budget < 0 and cell not in self._foreign) or np.isinf(next_use[cell]):
                del self._condensed[cell]

    def _cell(self, number: int) -> CondensedCell:
        """The condensed cell of this number, whose interior is eliminated at first need."""
        if number not in self._condensed:
            cell = CondensedCell(self._region, number)
            self._condensed[number] = cell.condense(self._matrix, self._workspace)
        return self._condensed[number]

    def _solve(self, patch: Patch, fronts: list[Any], combinations: np.ndarray) -> PatchSolution:
        """Back-substitute in a factored patch, for combinations shaped (multiplier, function)."""
        cells = [self._condensed[number] for number in patch.cells]
        reach = sum(len(cell.reach) for cell in cells)
        with self._workspace.enter(cells) as num_variables:
            solution = self._workspace.back_substitute(
                fronts[-1], cells, patch.multipliers, combinations, num_variables, reach
            )
        return solution._replace(values=solution.values[: np.concatenate(solution.rows).max() + 1])

"""One pass over some patches: solve each group, localize, and collect the functions by cell."""

import gc
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import Block
from dolfinx_soc._fine import Measurements
from dolfinx_soc._patches.collector import Collector
from dolfinx_soc._patches.condensed import CondensedSolver
from dolfinx_soc._patches.gather import Region
from dolfinx_soc._patches.global_basis import global_basis
from dolfinx_soc._patches.grouping import Group, is_shared_by_ranks, lone_groups, shared_groups
from dolfinx_soc._patches.layers import spans_domain
from dolfinx_soc._patches.localization import Localization
from dolfinx_soc._patches.pilot import (
    LEAST_REGULARIZATION,
    PILOT_SIZE,
    choose_regularization,
    expected_error,
    pick_evenly,
)
from dolfinx_soc._patches.request import ForecastMissError, Method, Request, Swept
from dolfinx_soc._patches.saddle import SaddleSolver
from dolfinx_soc._patches.solved_group import SolvedGroup, TruncatedFunctions
from dolfinx_soc._support import Report, agreed, allreduce, anywhere, concatenate, deliver, memory

#: Below this size of a basis, handing freed memory back takes longer than it is worth.
_WORTH_RELEASING = 500e6


def sweep_patches(
    matrix: PETSc.Mat,
    order: int,
    measurements: Measurements,
    method: Method,
    report: Report,
    request: Request,
) -> Swept:
    """Build the functions and the correctors of some coarse cells, for an operator of order 2k."""
    is_whole = request.wanted.all() or not request.with_basis
    if (
        is_whole
        and method.solves_in_groups
        and spans_domain(measurements.unknowns.adjacency, request.layers)
    ):
        with report.phase("patches"), _without_gc():
            swept = global_basis(matrix, measurements, request)
    else:
        swept = _in_groups(matrix, order, measurements, method, report, request)
    if swept.basis.total_bytes > _WORTH_RELEASING:
        memory.release()
    return swept


def _in_groups(
    matrix: PETSc.Mat,
    order: int,
    measurements: Measurements,
    method: Method,
    report: Report,
    request: Request,
) -> Swept:
    """Solve a request's patches group by group, each on one rank."""
    with report.phase("gather"):
        sweep = _Sweep(matrix, order, measurements, method, request)
    total = sum(len(group.centres) for group in sweep.groups)
    with report.phase("patches"), report.progress(total, "patch") as bar, _without_gc():
        sweep.share_cells()
        regularizations = sweep.common_regularizations()
        outcomes = []
        with agreed(measurements.unknowns.comm):
            for number, group in enumerate(sweep.groups):
                outcomes.append(sweep.build(number, regularizations))
                bar.update(len(group.centres))
        if anywhere(measurements.unknowns.comm, not all(outcomes)):
            raise ForecastMissError
        return sweep.finish([outcome for outcome in outcomes if outcome])


@contextmanager
def _without_gc() -> Iterator[None]:
    """Pause the garbage collector. A sweep makes no cycles, and searching is 5% of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Outcome(NamedTuple):
    """What a group has given besides its functions, for each of its centres."""

    centres: np.ndarray
    regularizations: np.ndarray
    residuals: np.ndarray


class _Sweep:
    """The state of a sweep on this rank: its groups, and their functions so far."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        order: int,
        measurements: Measurements,
        method: Method,
        request: Request,
    ):
        self._unknowns = unknowns = measurements.unknowns
        self._request = request
        num_cells = len(request.wanted)
        nothing = np.zeros(num_cells + 1, dtype=np.int64)
        self._offsets = (
            measurements.offsets if request.with_basis else nothing,
            request.loads.offsets if request.loads else nothing,
        )
        centres = np.flatnonzero(request.wanted & (np.diff(sum(self._offsets)) > 0))
        self._pilot_cells = pick_evenly(centres, PILOT_SIZE)
        loads = np.diff(self._offsets[1])
        # Hou and Zhang's functions, and those with no layer to be truncated in, need their own
        # patch.
        self._is_shared = method.solves_in_groups and request.layers[centres].min(initial=1) > 0
        if self._is_shared or (
            request.layers.min() >= num_cells and method.patch_solver == "condensed"
        ):
            may_split = request.give_up_beyond is None
            self.groups = shared_groups(measurements, centres, request.layers, loads, may_split)
        else:
            owned = centres[(centres >= unknowns.cells.start) & (centres < unknowns.cells.stop)]
            self.groups = lone_groups(unknowns.adjacency, owned, request.layers)
        self._uses = defaultdict(list)
        for number, group in reversed(list(enumerate(self.groups))):
            for cell in group.cells:
                self._uses[cell].append(number)

        comm = unknowns.comm
        foreign = {cell for cell in self._uses if cell not in unknowns.cells}
        self._requests = deliver(comm, unknowns.cell_ranges, dict.fromkeys(foreign, comm.rank))
        asked = {cell for cell, _ in self._requests}
        rows = request.loads.rows if request.loads else {}
        is_saddle = method.patch_solver == "saddle"
        self._region = region = Region(matrix, measurements, {*self._uses, *asked}, rows, is_saddle)
        self._solver: SaddleSolver | CondensedSolver
        if is_saddle:
            self._solver = SaddleSolver(region, method.petsc_options)
        else:
            self._solver = CondensedSolver(region, unknowns.layout.bisector)
        # A function's values on its patch's edge leave about this much weighted residual there.
        self._softness = 3 * min(2 / unknowns.nodes_across, 1) ** (2 * order - 1)
        self._is_super = method.localization == "super"
        self._next_use = np.full(num_cells, np.inf)
        self._next_use[list(self._uses)] = [uses[-1] for uses in self._uses.values()]
        self._collectors = [
            Collector(unknowns, self._solver.recover, foreign | asked) for _ in range(2)
        ]
        self._first: SolvedGroup | None = None

    def share_cells(self) -> None:
        """Let each rank do for its own cells what other ranks' patches need of them."""
        self._solver.share(self._unknowns.comm, self._requests)

    def common_regularizations(self) -> np.ndarray | None:
        """Choose γ for each coarse cell, or return None if each group is to choose its own.

        Lone patches share a sample, and so do ranks that have one group each.
        """
        if not self._is_super or self._request.regularizations is not None:
            return self._request.regularizations
        comm = self._unknowns.comm
        if self._is_shared and (
            not is_shared_by_ranks(self._unknowns) or anywhere(comm, len(self.groups) > 1)
        ):
            return None
        attainable = [np.empty(0)]
        with agreed(comm):
            for group in self.groups:
                if len(cells := np.intersect1d(group.centres, self._pilot_cells)):
                    solved = self._solve_group(group)
                    self._first = solved if self._is_shared else None
                    attainable += [x.attainable_residuals() for x in self._pilot(solved, cells)]
        gamma = choose_regularization(
            [concatenate(self._unknowns.comm, np.concatenate(attainable))]
        )
        return np.full(len(self._next_use), gamma)

    def build(self, number: int, regularizations: np.ndarray | None) -> _Outcome | None:
        """Solve a group, and file its functions under the cells that they touch.

        Returns None if the group's pilot sample forecasts a larger error than the request allows.
        """
        group = self.groups[number]
        solved = self._first or self._solve_group(group)
        layers = self._request.layers[group.centres]
        self._first = None
        gammas = (
            np.zeros(len(layers)) if regularizations is None else regularizations[group.centres]
        )
        if self._is_super and regularizations is None:
            centres = group.centres[np.diff(self._offsets[0])[group.centres] > 0]
            size = int(np.clip(len(centres) // 12, PILOT_SIZE // 3, PILOT_SIZE))
            pilot = self._pilot(solved, pick_evenly(centres, size))
            gammas[:] = choose_regularization([patch.attainable_residuals() for patch in pilot])
            limit = self._request.give_up_beyond
            count = solved.patch.num_measurements
            if limit and expected_error(pilot, gammas[0], solved.theta[:count, :count]) > limit:
                return None

        is_whole = np.array(
            [solved.is_whole(*pair) for pair in zip(group.centres, layers, strict=True)]
        )
        parts = [
            self._truncate(solved, group.centres[i], layers[i], gammas[i])
            for i in np.flatnonzero(~is_whole)
        ]
        residuals = np.zeros(len(layers))
        residuals[~is_whole] = [part.residual for part in parts]
        if is_whole.any():
            parts.append(self._ideal_functions(solved, group.centres[is_whole].tolist()))
        self._collect(solved.blocks(parts))
        self._forget(number)
        return _Outcome(group.centres, gammas, residuals)

    def finish(self, outcomes: list[_Outcome]) -> Swept:
        """Send each block to the owner of its cell, and return all that the sweep has built."""
        basis, correctors = (
            collector.finish(offsets)
            for offsets, collector in zip(self._offsets, self._collectors, strict=True)
        )
        chosen = np.zeros((2, len(self._next_use)))
        for outcome in outcomes:
            chosen[:, outcome.centres] = outcome.regularizations, outcome.residuals
        gammas, residuals = allreduce(self._unknowns.comm, chosen)
        # A cell with no function of its own may yet need a corrector.
        gammas = np.where(gammas > 0, gammas, gammas.max(initial=LEAST_REGULARIZATION))
        return Swept(basis, correctors, gammas if self._is_super else None, residuals, None)

    def _solve_group(self, group: Group) -> SolvedGroup:
        return SolvedGroup(
            self._region, self._solver, group, self._unknowns.adjacency, self._softness
        )

    def _pilot(self, solved: SolvedGroup, cells: np.ndarray) -> list[Localization]:
        """Set up the localizations of those centres that have functions and a patch's edge."""
        layers = self._request.layers
        counts = np.diff(self._offsets[0])
        return [
            solved.localization([centre], solved.inside(centre, layers[centre]), with_own=True)[0]
            for centre in cells
            if counts[centre] and not solved.is_whole(centre, layers[centre])
        ]

    def _truncate(
        self, solved: SolvedGroup, centre: int, layers: int, gamma: float
    ) -> TruncatedFunctions:
        """Localize a centre's functions on its patch. With γ = 0 they are Hou and Zhang's."""
        is_inside = solved.inside(centre, layers)
        own = self._offsets[0]
        patch, columns = solved.localization([centre], is_inside, self._request.with_basis, gamma)
        weights, residuals = patch.weights(gamma or None)
        residual = residuals[: own[centre + 1] - own[centre]].max(initial=0)
        return TruncatedFunctions(self._functions([centre]), columns, weights, is_inside, residual)

    def _ideal_functions(self, solved: SolvedGroup, centres: list[int]) -> TruncatedFunctions:
        """Hou and Zhang's functions of the centres whose patch has no edge, from one factor."""
        everywhere = np.ones(len(solved.patch.cells), dtype=bool)
        patch, columns = solved.localization(centres, everywhere, self._request.with_basis)
        weights, _ = patch.weights(None)
        return TruncatedFunctions(self._functions(centres), columns, weights, everywhere, 0.0)

    def _collect(self, blocks: Iterator[tuple[int, np.ndarray, np.ndarray]]) -> None:
        """Hand each cell's rows to the collector of the basis or to that of the correctors."""
        size = self._offsets[0][-1]
        for cell, functions, rows in blocks:
            for collector, is_its, first in zip(
                self._collectors, (functions < size, functions >= size), (0, size), strict=True
            ):
                if is_its.any():
                    numbers = (functions[is_its] - first).astype(np.int32)
                    part = Block(numbers, rows if is_its.all() else rows[:, is_its])
                    collector.add(cell, part, is_last=len(self._uses[cell]) == 1)

    def _forget(self, number: int) -> None:
        """Let go of the cells that no later group needs."""
        for cell in self.groups[number].cells:
            uses = self._uses[cell]
            uses.pop()
            self._next_use[cell] = uses[-1] if uses else np.inf
            if not uses:
                for collector in self._collectors:
                    collector.close(cell)
        self._solver.forget(self._next_use - (number + 1))

    def _functions(self, centres: list[int]) -> np.ndarray:
        """The numbers of some centres' basis functions, and then those of their correctors."""
        own, loads = self._offsets
        spans = [range(own[centre], own[centre + 1]) for centre in centres]
        spans += [range(own[-1] + loads[centre], own[-1] + loads[centre + 1]) for centre in centres]
        return np.array([function for span in spans for function in span], dtype=np.int32)

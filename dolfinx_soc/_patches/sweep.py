"""One pass over some patches: solve each group, localize, and collect the functions by cell."""

import gc
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block, Blocks, Pool, join
from dolfinx_soc._fine import FineProblem, Measurements
from dolfinx_soc._patches.condensed import CondensedSolver
from dolfinx_soc._patches.gather import Region
from dolfinx_soc._patches.grouping import Group, lone_groups, shared_groups
from dolfinx_soc._patches.localization import SMALLEST_EPSILON, choose_epsilon
from dolfinx_soc._patches.request import Epsilon, Method, Request, Swept
from dolfinx_soc._patches.saddle import SaddleSolver
from dolfinx_soc._patches.sizing import Survey, sample_of
from dolfinx_soc._patches.solved_group import Cut, SolvedGroup
from dolfinx_soc._support import Report, agreed, allreduce, concatenate, deliver, memory, sum_rows

#: A patch whose residual is this many times the goal gets a layer more than its neighbours.
_OUTLIER = 3
_WORTH_RELEASING = 500e6


def sweep_patches(
    fine: FineProblem, measurements: Measurements, method: Method, report: Report, request: Request
) -> Swept:
    """Build the functions and the correctors of some coarse cells."""
    with report.phase("gather"):
        sweep = _Sweep(fine, measurements, method, request)
    total = sum(len(group.mine) for group in sweep.groups)
    with report.phase("patches"), report.progress(total, "patch") as bar, _without_gc():
        sweep.agree_on_epsilon()
        with agreed(fine.comm):
            for number, group in enumerate(sweep.groups):
                sweep.build(number)
                bar.update(len(group.mine))
        swept = sweep.finish()
    del sweep
    if swept.basis.total_bytes > _WORTH_RELEASING:
        memory.release()
    return swept


@contextmanager
def _without_gc() -> Iterator[None]:
    """A sweep makes many small objects and no cycles: searching them is 5% of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Sweep:
    """This rank's groups, and what they have given so far."""

    def __init__(
        self, fine: FineProblem, measurements: Measurements, method: Method, request: Request
    ):
        self._unknowns = unknowns = measurements.unknowns
        self._request, num_cells = request, len(request.wanted)
        nothing = np.zeros(num_cells + 1, dtype=np.int64)
        self._offsets = (
            measurements.offsets if request.with_basis else nothing,
            request.loads.offsets if request.loads else nothing,
        )
        centres = np.flatnonzero(request.wanted & (np.diff(sum(self._offsets)) > 0))
        self._sample = sample_of(centres, 24)
        # The paper's functions, and those with no layer to be cut in, need their own patch.
        self._is_shared = method.shares_solves and request.layers[centres].min(initial=1) > 0
        if self._is_shared or (
            request.layers.min() >= num_cells and method.patch_solver == "condensed"
        ):
            self.groups = shared_groups(measurements, centres, request.layers)
        else:
            owned = centres[(centres >= unknowns.cells.start) & (centres < unknowns.cells.stop)]
            self.groups = lone_groups(unknowns.adjacency, owned, request.layers)
        self._uses = defaultdict(list)
        for number, group in reversed(list(enumerate(self.groups))):
            for cell in group.cells:
                self._uses[cell].append(number)

        loads = request.loads.rows if request.loads else {}
        self._region = region = Region(fine.matrix, measurements, sorted(self._uses), loads)
        self._solver: SaddleSolver | CondensedSolver
        if method.patch_solver == "saddle":
            self._solver = SaddleSolver(region, method.petsc_options)
        else:
            self._solver = CondensedSolver(region, unknowns.layout.bisector)
        self._softness = 3 * min(2 / unknowns.nodes_across, 1) ** (2 * fine.order - 1)
        self._epsilons = request.epsilons
        self._next_use = np.full(num_cells, np.inf)
        self._chosen = np.zeros((3, num_cells))  # layers, ε and residuals
        self._collectors = _Collector(), _Collector()
        self._inverse: sp.coo_array | None = None

    def agree_on_epsilon(self) -> None:
        """Lone patches get one ε, from a sample of every rank's."""
        if self._is_shared or self._epsilons is not Epsilon.CHOOSE:
            return
        attainable = [np.empty(0)]
        with agreed(self._unknowns.comm):
            for group in (group for group in self.groups if group.centres[0] in self._sample):
                everywhere = np.ones(len(group.cells), dtype=bool)
                localization, _ = self._solved(group).localization(group.centres, everywhere, True)
                attainable.append(localization.attainable_residuals())
        epsilon = choose_epsilon(concatenate(self._unknowns.comm, np.concatenate(attainable)))
        self._epsilons = np.full(len(self._next_use), epsilon)

    def build(self, number: int) -> None:
        """Solve a group, and file its functions under the cells that they touch."""
        group, request = self.groups[number], self._request
        solved = self._solved(group)
        survey = Survey(solved, group.centres[np.diff(self._offsets[0])[group.centres] > 0])
        cuts, uncut = [], []
        for centre in group.mine.tolist():
            layers = int(request.layers[centre])
            if request.goal is not None:
                layers = survey.layers(request.goal, layers)
            cut = self._cut(solved, survey, centre, layers)
            while (
                cut
                and self._chosen[2, centre] > _OUTLIER * (request.goal or np.inf)
                and layers < solved.room(centre)
            ):
                cut = self._cut(solved, survey, centre, layers := layers + 1)
            if cut:
                cuts.append(cut)
            else:
                uncut.append(centre)
        if uncut:
            cuts.append(self._uncut(solved, uncut))

        rank = self._offsets[0][-1]
        for cell, functions, values in solved.blocks(cuts):
            is_load = functions >= rank
            if not is_load.any():
                self._collectors[0].add(cell, Block(functions, values))
                continue
            self._collectors[0].add(
                cell, Block(functions[~is_load], values.compress(~is_load, axis=1))
            )
            self._collectors[1].add(
                cell,
                Block(
                    (functions[is_load] - rank).astype(np.int32), values.compress(is_load, axis=1)
                ),
            )
        for cell in group.cells:
            uses = self._uses[cell]
            uses.pop()
            self._next_use[cell] = uses[-1] if uses else np.inf
            if not uses:
                for collector in self._collectors:
                    collector.close(cell)
        self._solver.forget(self._next_use - (number + 1))

    def finish(self) -> Swept:
        """Send each block to the owner of its cell."""
        unknowns, comm = self._unknowns, self._unknowns.comm
        basis, correctors = (
            Blocks(unknowns, offsets, deliver(comm, unknowns.cell_ranges, collector.blocks))
            for offsets, collector in zip(self._offsets, self._collectors, strict=True)
        )
        layers, epsilons, residuals = allreduce(comm, self._chosen)
        # A cell with no function of its own may yet need a corrector.
        layers = np.where(layers > 0, layers, self._request.layers)
        epsilons = np.where(epsilons > 0, epsilons, epsilons.max(initial=SMALLEST_EPSILON))
        rank, rows = self._offsets[0][-1], None
        inverse = self._inverse if self._inverse is not None else sp.coo_array((rank, rank))
        if comm.allreduce(inverse.nnz) == rank**2 > 0:
            rows = sum_rows(comm, basis.ranges, inverse)
        return Swept(basis, correctors, layers.astype(int), epsilons, residuals, rows)

    def _solved(self, group: Group) -> SolvedGroup:
        return SolvedGroup(
            self._region, self._solver, group, self._unknowns.adjacency, self._softness
        )

    def _cut(self, solved: SolvedGroup, survey: Survey, centre: int, layers: int) -> Cut | None:
        """A centre's functions on a patch of this size, unless that patch has no edge."""
        epsilon, is_inside = self._epsilon(centre, layers, survey), solved.inside(centre, layers)
        self._chosen[:, centre] = layers, epsilon or 0, 0
        if solved.is_closed and is_inside.all():
            return None
        localization, columns = solved.localization(
            [centre], is_inside, self._request.with_basis, epsilon or 0
        )
        weights, residuals = localization.weights(epsilon)
        self._chosen[2, centre] = residuals[
            : np.diff(self._offsets[0][centre : centre + 2])[0]
        ].max(initial=0)
        return Cut(self._functions([centre]), columns, weights, is_inside)

    def _epsilon(self, centre: int, layers: int, survey: Survey) -> float | None:
        if self._epsilons is Epsilon.CHOOSE:
            return survey.epsilon(layers)
        return None if isinstance(self._epsilons, Epsilon) else float(self._epsilons[centre])

    def _uncut(self, solved: SolvedGroup, centres: list[int]) -> Cut:
        """The paper's functions of the centres whose patch has no edge, all from one factor."""
        everywhere = np.ones(len(solved.patch.cells), dtype=bool)
        localization, columns = solved.localization(centres, everywhere, self._request.with_basis)
        functions, weights = self._functions(centres), localization.weights(None)[0]
        rank, m = self._offsets[0][-1], solved.patch.num_measurements
        if m == rank and len(self.groups) == 1:  # then the weights, Θ⁻¹, are the coarse matrix
            own = functions[functions < rank]
            entries = (
                weights[:m, : len(own)].T.ravel(),
                (own.repeat(m), np.tile(columns[:m], len(own))),
            )
            self._inverse = sp.coo_array(entries, shape=(m, m))
        return Cut(functions, columns, weights, everywhere)

    def _functions(self, centres: list[int]) -> np.ndarray:
        """The numbers of some centres' basis functions, and after all those, of their loads."""
        own, loads = self._offsets
        spans = [range(own[centre], own[centre + 1]) for centre in centres]
        spans += [range(own[-1] + loads[centre], own[-1] + loads[centre + 1]) for centre in centres]
        return np.array([function for span in spans for function in span], dtype=np.int32)


class _Collector:
    """Holds a cell's blocks until the last has come."""

    def __init__(self) -> None:
        self._pool = Pool()
        self._parts: dict[int, list[Block]] = defaultdict(list)
        self.blocks: dict[int, Block] = {}

    def add(self, cell: int, block: Block) -> None:
        if len(block.functions):
            self._parts[cell].append(block)

    def close(self, cell: int) -> None:
        if cell in self._parts:
            functions, values = join(self._parts.pop(cell))
            self.blocks[cell] = Block(functions, self._pool.copy(values))

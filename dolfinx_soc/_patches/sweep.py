"""One pass over some patches: solve each, localize, and collect the functions cell by cell."""

import gc
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import Block, Blocks, Pool, join
from dolfinx_soc._fine import Measurements
from dolfinx_soc._native import compile_once
from dolfinx_soc._patches.condensed import CondensedSolver
from dolfinx_soc._patches.gather import Patch, PatchSolution, Region, patch_cells
from dolfinx_soc._patches.localization import Localization, choose_epsilon
from dolfinx_soc._patches.saddle import SaddleSolver
from dolfinx_soc._support import Report, agreed, allreduce, concatenate, deliver, offsets_of

#: Patches that are solved together, and so share eliminations and a working set.
_BATCH = 64
#: The memory, over all ranks, in which sampled solutions may wait for ε, and so may their cells.
_SAMPLE_BYTES = 200_000_000


@dataclass(frozen=True)
class Method:
    """How patches are solved and localized."""

    localization: str
    patch_solver: str
    petsc_options: Mapping[str, Any]

    @property
    def first_epsilon(self) -> "Epsilon":
        """Where ε comes from, for patches that have none yet."""
        return Epsilon.CHOOSE if self.localization == "super" else Epsilon.UNUSED


class Epsilon(Enum):
    """What a sweep may be given in place of each coarse cell's ε."""

    CHOOSE = auto()  # one value for all the wanted cells, from a sample of their patches
    UNUSED = auto()  # the paper's functions, which are not super-localized


class Shares(NamedTuple):
    """Loads that each lie on the unknowns of one home. They are numbered cell by cell."""

    offsets: np.ndarray  # where each coarse cell's start
    rows: Mapping[int, np.ndarray]  # of the wanted cells that this rank owns


@dataclass(frozen=True)
class Request:
    """What a sweep is to build. The arrays have an entry per coarse cell, on every rank.

    Attributes:
        wanted: Whether to build the cell's functions.
        layers: The size of its patch.
        epsilons: Its ε, or where that comes from.
        loads: If given, the functions are their correctors in place of the basis.
    """

    wanted: np.ndarray
    layers: np.ndarray
    epsilons: np.ndarray | Epsilon
    loads: Shares | None = None


class Swept(NamedTuple):
    """The result of a pass. The arrays have an entry per coarse cell, on every rank."""

    blocks: Blocks
    epsilons: np.ndarray | None  # those that the wanted cells had
    residuals: np.ndarray  # the largest among the cell's functions, relative to their energy


def sweep_patches(
    matrix: PETSc.Mat, measurements: Measurements, method: Method, report: Report, request: Request
) -> Swept:
    """Build the functions of some coarse cells, for the matrices A and C."""
    layers, loads = request.layers, request.loads
    first = (loads or measurements).offsets
    wanted = request.wanted & (np.diff(first) > 0)
    unknowns, comm = measurements.unknowns, measurements.unknowns.comm
    compile_once(comm)
    centres = np.array([cell for cell in unknowns.cells if wanted[cell]], dtype=np.int32)
    spans = patch_cells(unknowns.adjacency, centres, layers[centres])
    with report.phase("gather"):
        region = Region(matrix, measurements, np.unique(spans.indices), loads.rows if loads else {})

    with report.phase("patches"), report.progress(len(centres), "patch") as bar, _without_gc():
        with agreed(comm):
            patches = [
                region.patch(int(centre), tuple(spans.indices[begin:end].tolist()))
                for centre, begin, end in zip(centres, spans.indptr, spans.indptr[1:], strict=False)
            ]
            if method.patch_solver == "saddle":
                solver: SaddleSolver | CondensedSolver = SaddleSolver(region, method.petsc_options)
            else:
                solver = CondensedSolver(region, unknowns.layout.bisector)
            pool = Pool(int(np.diff(first)[centres] @ (spans @ np.diff(unknowns.offsets))))
            collector = _Collector(
                solver, np.bincount(spans.indices), first, loads is not None, pool
            )

        held: dict[int, tuple[PatchSolution, Localization]] = {}
        epsilons = None if isinstance(request.epsilons, Epsilon) else request.epsilons
        if request.epsilons is Epsilon.CHOOSE:
            with agreed(comm):
                sample = set(_sample(np.flatnonzero(wanted)))
                attainable = collector.survey(
                    [p for p in patches if p.centre in sample], held, _SAMPLE_BYTES // comm.size
                )
            epsilons = np.full(len(wanted), choose_epsilon(concatenate(comm, attainable)))

        with agreed(comm):
            for start in range(0, len(patches), _BATCH):
                batch = patches[start : start + _BATCH]
                solutions = solver.solve([patch for patch in batch if patch.centre not in held])
                for patch in batch:
                    solved = held.pop(patch.centre, None) or collector.prepare(
                        patch, next(solutions)
                    )
                    collector.add(
                        patch, *solved, None if epsilons is None else epsilons[patch.centre]
                    )
                    bar.update()
                collector.file()

        ranges = first[unknowns.cell_ranges]
        blocks = Blocks(unknowns, ranges, deliver(comm, unknowns.cell_ranges, collector.blocks))
    return Swept(blocks, epsilons, allreduce(comm, collector.residuals))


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


def _sample(cells: np.ndarray) -> list[int]:
    """Evenly spread cells. Golden-ratio steps cannot fall in step with a grid."""
    size = min(max(len(cells) // 24, 24), 48)  # few, since lone patches share no fronts
    if len(cells) <= size:
        return cells.tolist()
    return [int(cells[int((i * 0.6180339887 + 0.3) % 1 * len(cells))]) for i in range(size)]


class _Collector:
    """Turns patch solutions into blocks, finishing each cell when its last patch is done."""

    def __init__(
        self,
        solver: SaddleSolver | CondensedSolver,
        num_patches: np.ndarray,
        first_function: np.ndarray,
        has_loads: bool,
        pool: Pool,
    ):
        self._pool, self._has_loads = pool, has_loads
        self._solver, self._pending, self._first = solver, num_patches, first_function
        self._batch: list[tuple[Patch, list[int], np.ndarray]] = []
        self._parts: dict[int, list[Block]] = defaultdict(list)
        self.blocks: dict[int, Block] = {}
        self.residuals = np.zeros(len(first_function) - 1)

    def prepare(self, patch: Patch, solution: PatchSolution) -> tuple[PatchSolution, Localization]:
        """Set up a patch's localization, and drop the residual, which it has absorbed."""
        count = len(self._functions(patch))
        counts = (0, count) if self._has_loads else (count, 0)
        localization = Localization(solution.theta, solution.residual, *counts)
        return solution._replace(residual=np.empty(0)), localization

    def survey(
        self,
        patches: Sequence[Patch],
        held: dict[int, tuple[PatchSolution, Localization]],
        budget: int,
    ) -> np.ndarray:
        """The attainable residuals of some patches. Solutions go to `held` while they fit."""
        attainable, nbytes = [np.empty(0)], 0
        for patch in patches:
            solution, localization = self.prepare(patch, next(self._solver.solve([patch])))
            self._solver.trim(budget, 5 * max(len(p.cells) for p in patches))  # as a batch needs
            if localization.has_residual:
                attainable.append(localization.attainable_residuals())
            nbytes += solution.values.nbytes
            if nbytes < budget:
                held[patch.centre] = solution, localization
        return np.concatenate(attainable)

    def add(
        self,
        patch: Patch,
        solution: PatchSolution,
        localization: Localization,
        epsilon: float | None,
    ) -> None:
        """Localize a patch's functions."""
        weights, residuals = localization.weights(epsilon)
        self.residuals[patch.centre] = residuals.max()
        values = (weights.T @ solution.values.T).take(solution.rows, axis=1)
        self._batch.append((patch, solution.counts, values))

    def file(self) -> None:
        """File the functions added since the last call under the cells that they touch."""
        # One entry per function and cell, in the order in which their values lie.
        owners = [(f, p.cells, counts) for p, counts, _ in self._batch for f in self._functions(p)]
        functions = np.repeat([f for f, _, _ in owners], [len(c) for _, c, _ in owners])
        cells, counts = (np.concatenate([owner[i] for owner in owners]) for i in (1, 2))
        values = np.concatenate([values.ravel() for _, _, values in self._batch])
        starts, order = offsets_of(counts), np.argsort(cells, kind="stable")
        for patch, _, _ in self._batch:
            self._pending[list(patch.cells)] -= 1
        self._batch = []
        for entries in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            cell, rows = int(cells[entries[0]]), np.arange(counts[entries[0]])
            self._parts[cell].append(
                Block(functions[entries], values[np.add.outer(rows, starts[entries])])
            )
            if self._pending[cell] == 0:
                block = join(self._parts.pop(cell))
                recovered = self._pool.copy(self._solver.recover(cell, block.values))
                self.blocks[cell] = Block(block.functions, recovered)

    def _functions(self, patch: Patch) -> np.ndarray:
        return np.arange(self._first[patch.centre], self._first[patch.centre + 1], dtype=np.int32)

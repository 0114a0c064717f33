"""A basis that is held as a product Ψ = PΦ, of local bases P and coefficients Φ.

An *entity* is the unknowns that one set of coarse cells shares: an interior, a face, an edge or a
corner. Each has a few functions of its own, and those of all entities are the columns of P.
"""

from collections.abc import Iterator, Mapping, Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis.blocks import Block, Blocks, Pool
from dolfinx_soc._fine import Closure, Measurements, Numbering, Unknowns
from dolfinx_soc._support import concatenate, fetch_items, offsets_of, owners_of, petsc


class Subspace(Numbering):
    """The span of P. Its coordinates are numbered as unknowns are, so patches can be posed in it.

    Args:
        unknowns: The rows of P.
        bases: The functions of each owned entity in turn, shaped (unknown, function).

    Attributes:
        functions: P, with a block for each entity.
    """

    def __init__(self, unknowns: Unknowns, bases: Sequence[np.ndarray]):
        comm = unknowns.comm
        entities = unknowns.entities
        pool = Pool()
        starts = offsets_of(concatenate(comm, np.array([b.shape[1] for b in bases], dtype=int)))
        parts = (
            (entity, Block(np.arange(*starts[entity : entity + 2], dtype=np.int32), pool.copy(b)))
            for entity, b in zip(entities.cells, bases, strict=True)
        )
        self.unknowns = unknowns
        self.functions = Blocks(entities, starts, parts)
        self._first_entities = np.searchsorted(entities.offsets, unknowns.offsets)
        super().__init__(comm, starts[self._first_entities], unknowns.cell_ranges)
        self.layout = unknowns.layout
        self.adjacency = unknowns.adjacency
        self.nodes_across = unknowns.nodes_across
        self.num_fine = unknowns.num_fine
        self.closures = {}
        for cell, (closure, sharing) in unknowns.closures.items():
            members, first = np.unique(owners_of(entities.offsets, closure), return_index=True)
            widths = starts[members + 1] - starts[members]
            numbers = np.arange(widths.sum()) + (starts[members] - offsets_of(widths)[:-1]).repeat(
                widths
            )
            self.closures[cell] = Closure(numbers.astype(np.int32), sharing[first].repeat(widths))

    def entities_of(self, cell: int) -> range:
        """The numbers of the entities that a coarse cell owns."""
        return range(*self._first_entities[cell : cell + 2])

    def project_matrix(self, matrix: PETSc.Mat) -> sp.csr_array:
        """This rank's rows of PᵀBP, for a matrix B on the unknowns."""
        return self.functions.galerkin(matrix, self.functions)

    def project_measurements(self, measurements: Measurements) -> Measurements:
        """Compute the measurements CP on the subspace's coordinates."""
        entities = self.unknowns.entities
        closures = self.unknowns.closures
        members = {cell: np.sort(closure.unknowns) for cell, closure in closures.items()}
        holders = {cell: np.unique(owners_of(entities.offsets, m)) for cell, m in members.items()}
        needed = np.unique(np.concatenate([np.empty(0, int), *holders.values()]))
        bases = fetch_items(self.comm, entities.cell_ranges, self.functions.blocks, needed)
        moments = {}
        for cell, fine in measurements.moments.items():
            ascending = fine.rows[:, np.argsort(closures[cell].unknowns)]
            rows = _times_blocks(ascending, [bases[entity].values for entity in holders[cell]])
            moments[cell] = fine._replace(rows=rows, norms=np.linalg.norm(rows, axis=1))
        return Measurements(self, moments, measurements.num_modes)

    def restrict(self, cell: int, loads: np.ndarray) -> np.ndarray:
        """Compute Pᵀb on one coarse cell, from (load, its unknown) to (load, its coordinate)."""
        return _times_blocks(loads, self.bases(cell))

    def extend(self, cell: int, block: Block) -> Block:
        """Compute PΦ on one coarse cell, from a block of coefficients Φ."""
        values = _times_blocks(block.values.T, [basis.T for basis in self.bases(cell)])
        return Block(block.functions, np.ascontiguousarray(values.T))

    def bases(self, cell: int) -> list[np.ndarray]:
        """The blocks of P for the entities that a coarse cell owns."""
        return [self.functions.blocks[entity].values for entity in self.entities_of(cell)]


def _times_blocks(rows: np.ndarray, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply some rows by the block-diagonal matrix of these blocks."""
    parts = np.split(rows, offsets_of([len(block) for block in blocks])[1:], axis=1)
    products = (part @ block for part, block in zip(parts, blocks, strict=False))
    return np.hstack([rows[:, :0], *products])


class FactoredBlocks(Blocks):
    """The basis Ψ = PΦ, as `Blocks` whose blocks are multiplied out only when they are read.

    Args:
        subspace: P.
        coefficients: Φ.
    """

    def __init__(self, subspace: Subspace, coefficients: Blocks):
        super().__init__(subspace.unknowns, coefficients.offsets, ())
        self.subspace = subspace
        self.coefficients = coefficients
        self.blocks = _MultipliedOut(subspace, coefficients.blocks)
        self._tables = coefficients._tables  # noqa: SLF001 (which knows the functions' route)
        self.total_bytes = subspace.functions.total_bytes + coefficients.total_bytes

    def shapes(self) -> np.ndarray:
        """The rows and columns that each owned block has once it is multiplied out."""
        return np.column_stack(
            [np.diff(self.unknowns.offsets)[self.unknowns.cells], self.coefficients.shapes()[:, 1]]
        )

    def drain(self) -> Iterator[tuple[int, Block]]:
        """Yield the owned blocks one by one. Each exists only while it is read."""
        return iter(self.blocks.items())

    def factors(self, cell: int) -> tuple[Block, list[np.ndarray]]:
        """The cell's blocks of Φ and of P."""
        return self.coefficients.blocks[cell], self.subspace.bases(cell)

    def project_here(self, fine: np.ndarray, positions: np.ndarray | None = None) -> np.ndarray:
        """Compute this rank's term of ΦᵀPᵀx, shaped (needed function, vector).

        It sends nothing, since no column of P reaches beyond its rank.
        """
        coordinates = self.subspace.functions.project_here(fine, positions)
        return self.coefficients.project_here(np.ascontiguousarray(coordinates.T))

    def combine_here(
        self, coarse: np.ndarray, out: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """Write PΦc into `out`, for c shaped (needed function, vector)."""
        coordinates = np.empty((coarse.shape[1], self.subspace.size))
        self.coefficients.combine_here(coarse, coordinates)
        return self.subspace.functions.combine_here(coordinates.T, out, positions)

    def galerkin(self, matrix: PETSc.Mat, right: Blocks) -> sp.csr_array:
        """This rank's rows of ΨᵀB times other functions. ΨᵀBΨ is computed as Φᵀ(PᵀBP)Φ."""
        if right is not self:
            return super().galerkin(matrix, right)
        projected = petsc.to_petsc(
            self.comm, self.subspace.project_matrix(matrix), self.subspace.size
        )
        with petsc.destroying(projected):
            return self.coefficients.galerkin(projected, self.coefficients)


class _MultipliedOut(Mapping[int, Block]):
    """The blocks of PΦ, each made when it is read."""

    def __init__(self, subspace: Subspace, coefficients: Mapping[int, Block]):
        self._subspace = subspace
        self._coefficients = coefficients

    def __getitem__(self, cell: int) -> Block:
        return self._subspace.extend(cell, self._coefficients[cell])

    def __iter__(self) -> Iterator[int]:
        return iter(self._coefficients)

    def __len__(self) -> int:
        return len(self._coefficients)

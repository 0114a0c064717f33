"""Small spaces that hold some samples: of whole solutions, or of their pieces on coarse cells.

The first is the classical reduced basis, by proper orthogonal decomposition. The second is static
condensation with port reduction (Eftang and Patera, Int. J. Numer. Methods Eng. 96, 2013), trained
on the whole domain's solutions. On a coarse cell with the interior I and the interface Γ, a sample
splits into the extension of its trace and a *bubble*:

    u_I = -A_II⁻¹ A_IΓ u_Γ + bubble,

with A for the middle parameters. The space keeps the leading singular vectors of each part.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from dolfinx_soc._basis import Block
from dolfinx_soc._parametric.dissection import bisection
from dolfinx_soc._parametric.family import CellTerms, FinePorts
from dolfinx_soc._parametric.projected import Element, Projected, SmallPorts
from dolfinx_soc._parametric.samples import Sample, Sampler
from dolfinx_soc._sampling import local_bases
from dolfinx_soc._support import (
    MINIMUM_FILL_ORDERING,
    Exchange,
    agreed,
    allreduce,
    cholesky,
    concatenate,
    from_root,
    memory,
    mix,
    not_definite,
    offsets_of,
    options,
    petsc,
)

#: A Gram matrix resolves its eigenvalues down to this share of the largest.
_RESOLVED = 1e-10
#: Of a sample's unit energy, this share is rounding.
_ROUNDING = 1e-26
#: Whole solutions cost little to keep, and so lose only this share of what is allowed.
_WHOLE = 1e-8


class Space(NamedTuple):
    """A small space, and a family's terms in it."""

    projected: Projected
    blocks: list[Block]  # the functions on each owned coarse cell's own unknowns

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """A row on the unknowns for each column of coefficients."""
        parts = (values @ coefficients[functions] for functions, values in self.blocks)
        return np.vstack([coefficients[:0], *parts]).T


class Reducer:
    """Builds spaces for a sampler's family.

    Args:
        sampler: With the middle parameters.
        motions: The fields that have next to no energy. Every interface holds them exactly.
    """

    def __init__(self, sampler: Sampler, motions: np.ndarray):
        self._sampler = sampler
        self._family = family = sampler.family
        self._motions = motions
        self._comm = family.comm
        closures = [cell.unknowns[1:] for cell in family.cells.values()]
        members = np.concatenate([np.empty(0, int), *closures])
        self._route = Exchange(self._comm, family.unknowns.ranges, members)
        self._starts = offsets_of([len(closure) for closure in closures])

    def global_space(self, samples: Sequence[Sample], allowed: float) -> Space:
        """Whole solutions, which leave out no more than some energy of the samples."""
        system = self._family.system(self._sampler.middle)
        rows = np.vstack([sample.solutions for sample in samples])
        basis = _leading_functions(self._comm, rows, system.times, _WHOLE * allowed)
        functions = np.arange(1 + len(basis), dtype=np.int32)
        on_cells = self._on_closures(np.vstack([self._sampler.harmonic_lifting, basis]).T)
        sums: dict[int, np.ndarray] = {}
        blocks = []
        for (cell, terms), values in zip(self._family.cells.items(), on_cells, strict=True):
            values[0, 0] = 1
            blocks.append(Block(functions, self._own_rows(cell, values)))
            for term, block in zip(terms.terms, _project(terms, values), strict=True):
                sums[term] = sums.get(term, 0) + block
        present = np.unique(concatenate(self._comm, np.array(list(sums), dtype=np.int32)))
        nothing = np.zeros(len(functions) * (len(functions) + 1) // 2)
        total = allreduce(self._comm, np.array([sums.get(term, nothing) for term in present]))
        merges = np.empty((0, 2), np.int32)
        return self._space(len(functions), [Element(functions, present, total)], merges, blocks)

    def local_space(self, samples: Sequence[Sample], allowed: float) -> Space:
        """The samples' leading directions on each interface, extended inwards, and bubbles."""
        family = self._family
        comm = self._comm
        solutions = np.vstack([sample.solutions for sample in samples]).T
        # A sample counts by the stiffness that its own parameters gave the entity.
        stiffness = np.repeat(
            [self._by_entity(s.diagonal) for s in samples],
            [len(s.solutions) for s in samples],
            axis=0,
        ).T
        weights = np.sqrt(stiffness / self._by_entity(self._sampler.middle_diagonal)[:, None])
        labels, bases, size = self._interface_functions(solutions, weights, allowed / 2)
        on_cells = (
            self._on_closures(x)
            for x in (labels, bases, self._sampler.harmonic_lifting[:, None], solutions)
        )
        del solutions, bases
        widths = np.array(
            [
                len(cell.unknowns) * _count(own)
                for cell, own in zip(family.cells.values(), self._on_closures(labels), strict=True)
            ]
        )
        memory.require(comm, 10.0 * widths.sum(), "This model's functions", "Pass a larger `tol`")
        elements = []
        blocks = []
        counts = []
        each = allowed / 2 / family.unknowns.num_cells
        with agreed(comm):
            for (cell, terms), label, basis, harmonic_lifting, rows in zip(
                family.cells.items(), *on_cells, strict=True
            ):
                functions, traces = _traces(label, basis)
                interior = 1 + np.flatnonzero(label[1:, 0] == 0)
                own = self._entity_of[terms.unknowns[interior[:1]] - family.unknowns.start]
                scaled = rows * weights[own[0]] if len(own) else rows
                matrix = terms.matrix(self._sampler.middle)
                values = _extend(matrix, interior, traces, scaled, each)
                harmonic_lifting[0] = 1
                values = np.hstack([harmonic_lifting, values])
                counts.append(values.shape[1] - 1 - len(functions))
                elements.append(Element(functions, terms.terms, _project(terms, values)))
                blocks.append(self._own_rows(cell, values))
        firsts = size + offsets_of(concatenate(comm, np.array(counts, dtype=int)))
        for i, cell in enumerate(family.cells):
            numbers = np.r_[0, elements[i].functions, firsts[cell] : firsts[cell + 1]]
            elements[i] = elements[i]._replace(functions=numbers.astype(np.int32))
        own_blocks = [
            Block(e.functions, values) for e, values in zip(elements, blocks, strict=True)
        ]
        everywhere = [element for some in comm.allgather(elements) for element in some]
        return self._space(int(firsts[-1]), everywhere, self._merges, own_blocks)

    def _interface_functions(
        self, solutions: np.ndarray, weights: np.ndarray, allowed: float
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """For each owned unknown its first function and their number; their values; the size."""
        rows, is_interface = self._entities
        interfaces = np.flatnonzero(is_interface)
        root = self._sampler.middle_diagonal**0.5
        samples = ((rows[e], (solutions[rows[e]] * weights[e]).T) for e in interfaces)
        found = local_bases(self._comm, samples, self._motions, root, allowed)
        widths = np.array([basis.shape[1] for basis in found], dtype=int)
        starts = 1 + offsets_of(self._comm.allgather(widths.sum()))
        labels = np.zeros((len(solutions), 2), dtype=np.int64)
        bases = np.zeros((len(solutions), self._comm.allreduce(widths.max(initial=0), MPI.MAX)))
        for entity, basis, first in zip(interfaces, found, offsets_of(widths), strict=False):
            labels[rows[entity]] = starts[self._comm.rank] + first, basis.shape[1]
            bases[rows[entity], : basis.shape[1]] = basis
        return labels, bases, int(starts[-1])

    @cached_property
    def _entities(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The owned unknowns that each set of coarse cells shares, and whether that has several."""
        unknowns = self._family.unknowns
        cells = np.repeat(np.array(unknowns.cells, dtype=int), np.diff(self._starts))
        names = self._route.reduce(mix(cells))
        sharing = self._route.reduce(np.ones_like(cells))
        owners = unknowns.owners()
        order = np.lexsort((names, owners))
        is_new = (np.diff(names[order]) != 0) | (np.diff(owners[order]) != 0)
        rows = np.split(order, 1 + np.flatnonzero(is_new)) if len(order) else []
        return rows, np.array([sharing[own[0]] > 1 for own in rows], dtype=bool)

    @cached_property
    def _entity_of(self) -> np.ndarray:
        numbers = np.zeros(self._family.unknowns.size, dtype=int)
        for entity, rows in enumerate(self._entities[0]):
            numbers[rows] = entity
        return numbers

    @cached_property
    def _merges(self) -> np.ndarray:
        unknowns = self._family.unknowns
        return bisection(unknowns.layout.bisector, unknowns.num_cells)

    def _by_entity(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._entity_of, values, len(self._entities[0]))

    def _on_closures(self, owned: np.ndarray) -> Iterator[np.ndarray]:
        """Each owned cell's rows of an array, after a row of zeros for the lifting."""
        rows = self._route.fetch(owned)
        zeros = np.zeros((1, owned.shape[1]), owned.dtype)
        return (np.vstack([zeros, rows[begin:end]]) for begin, end in pairwise(self._starts))

    def _own_rows(self, cell: int, values: np.ndarray) -> np.ndarray:
        ends = self._family.unknowns.offsets[cell : cell + 2]
        return values[slice(*np.searchsorted(self._family.cells[cell].unknowns, ends))].copy()

    def _space(
        self, size: int, elements: list[Element], merges: np.ndarray, blocks: list[Block]
    ) -> Space:
        family = self._family
        ports = (
            self._project_ports(some, blocks, size) for some in (family.inputs, family.outputs)
        )
        return Space(Projected(family.ranges, family.tape, size, elements, merges, *ports), blocks)

    def _project_ports(self, ports: FinePorts, blocks: list[Block], size: int) -> SmallPorts:
        unknowns = self._family.unknowns
        count = len(ports.ports)
        found = [
            np.array([np.zeros(count), np.arange(count), ports.on_lifting])[
                :, : count * (self._comm.rank == 0)
            ]
        ]
        for cell, (functions, values) in zip(unknowns.cells, blocks, strict=True):
            own = ports.columns[unknowns.rows(cell)]
            if len(columns := np.unique(own.indices)):
                products = own[:, columns].T @ values
                found.append(
                    np.array(
                        [
                            np.tile(functions, len(columns)),
                            columns.repeat(len(functions)),
                            products.ravel(),
                        ]
                    )
                )
        functions, columns, entries = concatenate(self._comm, np.hstack(found).T).T
        summed = sp.csr_array(
            (entries, (functions.astype(int), columns.astype(int))), (size, count)
        )
        summed.eliminate_zeros()
        entries = summed.tocoo()
        indices = np.column_stack(
            [entries.row, ports.ports[entries.col], ports.factors[entries.col]]
        )
        return SmallPorts(ports.number, indices.astype(np.int32), entries.data)


def _count(labels: np.ndarray) -> int:
    """The number of interface functions on a closure."""
    return int(labels[np.unique(labels[:, 0], return_index=True)[1], 1].sum())


def _traces(labels: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interface functions on a closure, and a column of values for each."""
    rows, columns = np.nonzero(np.arange(bases.shape[1]) < labels[:, 1:])
    functions, places = np.unique(labels[rows, 0] + columns, return_inverse=True)
    traces = np.zeros((len(labels), len(functions)))
    traces[rows, places] = bases[rows, columns]
    return functions, traces


def _extend(
    matrix: sp.csr_array,
    interior: np.ndarray,
    traces: np.ndarray,
    samples: np.ndarray,
    allowed: float,
) -> np.ndarray:
    """Traces with the interior values of least energy, and then the samples' leading bubbles.

    A sample's bubble is what it has beyond the like extension of its own trace.
    """
    if not len(interior):
        return traces
    rows = matrix[interior]
    inner = sp.csr_array(rows[:, interior])
    with petsc.destroying(on_interior := petsc.to_petsc(MPI.COMM_SELF, inner, len(interior))):
        on_interior.setOption(PETSc.Mat.Option.SPD, True)
        if (factor := cholesky(on_interior, options.PATCH, MINIMUM_FILL_ORDERING)) is None:
            raise not_definite()
        with petsc.destroying(factor):
            solutions = factor.solve((rows @ np.hstack([traces, samples])).T)
    extensions, bubbles = np.split(solutions, [traces.shape[1]])
    bubbles = _leading_functions(MPI.COMM_SELF, bubbles, lambda x: (inner @ x.T).T, allowed)
    values = np.hstack([traces, np.zeros((len(traces), len(bubbles)))])
    values[interior] = np.vstack([-extensions, bubbles]).T
    return values


def _leading_functions(
    comm: MPI.Comm, rows: np.ndarray, times: Callable[[np.ndarray], np.ndarray], allowed: float
) -> np.ndarray:
    """The fewest orthonormal functions that hold some rows, but for an energy that is allowed."""
    basis = rows[:0]
    allowed = max(allowed, _ROUNDING * len(rows))
    while True:
        values, mixtures = from_root(comm, eigh, allreduce(comm, rows @ times(rows).T))
        is_needed = np.cumsum(np.maximum(values, 0)) > allowed
        is_kept = is_needed & (values > _RESOLVED * values[-1])
        found = (mixtures[:, is_kept] / np.sqrt(values[is_kept])).T[::-1] @ rows
        basis = np.vstack([basis, found])
        if (is_kept == is_needed).all():
            return basis
        rows = mixtures[:, ~is_kept].T @ rows
        products = times(basis)
        for _ in range(2):
            rows = rows - allreduce(comm, rows @ products.T) @ basis


def _project(terms: CellTerms, values: np.ndarray) -> np.ndarray:
    """The triangle of ΦᵀAΦ for each of a cell's terms A."""
    products = (terms.stacked @ values).reshape(len(terms.terms), *values.shape)
    rows, columns = np.triu_indices(values.shape[1])
    return (values.T @ products)[:, rows, columns]

"""A small space of functions Φ on the fine mesh, and a family's terms ΦᵀAΦ in it."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block
from dolfinx_soc._evaluation import (
    MASS,
    Floating,
    Projected,
    SmallOperator,
    SmallPorts,
    SmallSolver,
)
from dolfinx_soc._fine import polynomial_fields
from dolfinx_soc._support import NotDefiniteError, allreduce, concatenate, distinct_everywhere
from dolfinx_soc._terms import CellTerms, Family, FinePorts
from dolfinx_soc._training.closures import Closures
from dolfinx_soc._training.elimination import cheaper_merges
from dolfinx_soc._training.sampler import SampleMatrix


class Space:
    """Functions that are given cell by cell. Making one is collective.

    Args:
        family: The problems.
        closures: Of its coarse cells.
        blocks: For each owned cell, the functions that do not vanish there, on its closure.
        size: The number of functions, with the lifting as the first.
        merges: A first order in which to eliminate cells, or None if all have every function.

    Attributes:
        projected: The family in this space, on every rank.
        solver: For that.
        principal: The family's principal part in it, unless that is the stiffness.
        input_columns: The columns of the family's inputs in it, with the axes (functions, columns).
        output_columns: Those of its outputs.
    """

    def __init__(
        self,
        family: Family,
        closures: Closures,
        blocks: dict[int, Block],
        size: int,
        merges: np.ndarray | None,
    ):
        self.closures = closures
        self.blocks = blocks
        self.family = family
        self._size = size
        self._is_global = merges is None
        if merges is None:
            functions = [np.arange(size, dtype=np.int32)]
            merges = np.empty((0, 2), np.int32)
        else:
            functions = self._gather([own for own, _ in blocks.values()])
            merges = cheaper_merges(functions, merges)
        operators = {
            name: self.project_terms(operator.cells, operator.is_symmetric)
            for name, operator in family.operators.items()
        }
        self.principal = self._project_principal()
        self.input_columns = self.project_columns(family.inputs.columns, family.inputs.on_lifting)
        self.output_columns = self.project_columns(
            family.outputs.columns, family.outputs.on_lifting
        )
        inputs = _small_ports(family.inputs, self.input_columns)
        outputs = _small_ports(family.outputs, self.output_columns)
        floating = family.floating and Floating(family.floating.traces, np.empty((0, size)))
        self.projected = Projected(
            family.ranges,
            family.tape,
            size,
            functions,
            merges,
            operators,
            inputs,
            outputs,
            floating,
        )
        self.solver = SmallSolver(self.projected)
        if family.floating:
            floating = Floating(family.floating.traces, self._find_motions())
            self.projected = self.solver.projected = self.projected._replace(floating=floating)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Φc on the owned unknowns, with a row for each column c of coefficients."""
        fields = np.empty((coefficients.shape[1], self.family.unknowns.size))
        for rows, functions, values in self._owned():
            fields[:, rows] = coefficients[functions].T @ values.T
        return fields

    def project(self, loads: np.ndarray) -> np.ndarray:
        """Φᵀb on every rank, with a column for each row b of loads on the owned unknowns."""
        total = np.zeros((self._size, len(loads)))
        for rows, functions, values in self._owned():
            total[functions] += (loads[:, rows] @ values).T
        return allreduce(self.family.comm, total)

    def project_terms(self, cells: dict[int, CellTerms], is_symmetric: bool) -> SmallOperator:
        """An operator in the space, from the terms of each owned coarse cell."""
        return self._project_terms(cells, self._values(), is_symmetric)

    def project_ports(self, ports: FinePorts) -> SmallPorts:
        """Inputs or outputs in the space."""
        return _small_ports(ports, self.project_columns(ports.columns, ports.on_lifting))

    def misses(self, matrix: SampleMatrix, x: np.ndarray) -> np.ndarray:
        """What the nearest functions in a matrix's energy leave of rows x on the owned unknowns."""
        loads = self.project(matrix.times(x))
        try:
            coefficients = self.solver.shifted_factor(matrix.mu, matrix.shift).solve(loads)
        except NotDefiniteError:  # though the fine matrix is definite, or stable
            return x
        return matrix.rigid.remove_motion(x - self.combine(coefficients))

    def values_at(self, unknowns: np.ndarray) -> np.ndarray:
        """The rows of Φ for some owned unknowns."""
        found = np.zeros((len(unknowns), self._size))
        for rows, functions, values in self._owned():
            (inside,) = np.nonzero((rows.start <= unknowns) & (unknowns < rows.stop))
            found[inside[:, None], functions] = values[unknowns[inside] - rows.start]
        return found

    def _find_motions(self) -> np.ndarray:
        """Rows of coefficients for the rigid motions N, which solve (K + σM)N = σMN."""
        family = self.family
        middle = family.ranges.middle
        momenta = self.project(family.matrix(middle, {MASS: 1.0}).times(family.motions))
        if not momenta.size:
            return momenta.T
        factor = self.solver.shifted_factor(middle, 0.0)
        return np.ascontiguousarray(factor.shift * factor.solve(momenta).T)

    def _owned(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For each owned cell: the unknowns that it owns, its functions, and their values there."""
        unknowns = self.family.unknowns
        for cell, (functions, values) in self.blocks.items():
            begin, end = self.family.closures[cell].searchsorted(unknowns.offsets[cell : cell + 2])
            yield unknowns.rows(cell), functions, values[begin:end]

    def _gather(self, own: list[np.ndarray]) -> list[np.ndarray]:
        return [array for some in self.family.comm.allgather(own) for array in some]

    def _values(self) -> list[np.ndarray]:
        return [values for _, values in self.blocks.values()]

    def _project_principal(self) -> SmallOperator | None:
        if (principal := self.family.principal) is None:
            return None
        unknowns = self.family.unknowns
        centre = principal.centre @ unknowns.pick(polynomial_fields(unknowns.V, 0))
        pairs = zip(self._values(), self.closures.fetch(centre[:, None]), strict=True)
        centred = (np.hstack([values[:, :1] - own, values[:, 1:]]) for values, own in pairs)
        return self._project_terms(principal.operator.cells, centred, is_symmetric=True)

    def _project_terms(
        self, cells: dict[int, CellTerms], functions: Iterable[np.ndarray], is_symmetric: bool
    ) -> SmallOperator:
        """The factors and the blocks of each cell, or of all together in a global space."""
        comm = self.family.comm
        factors = [terms.factors for terms in cells.values()]
        blocks = (
            _project(*pair, is_symmetric) for pair in zip(cells.values(), functions, strict=True)
        )
        if not self._is_global:
            return SmallOperator(self._gather(factors), self._gather(list(blocks)), is_symmetric)
        present = distinct_everywhere(comm, np.concatenate([np.empty(0, np.int32), *factors]))
        total = np.zeros((len(present), self._size, self._size))
        for own, some in zip(factors, blocks, strict=True):
            total[np.searchsorted(present, own)] += some
        total = allreduce(comm, total)
        return SmallOperator(
            [present], [_symmetric_part(total) if is_symmetric else total], is_symmetric
        )

    def project_columns(self, loads: sp.csr_array, on_lifting: np.ndarray) -> sp.csr_array:
        """Φᵀb for each sparse column b, given its product with the Dirichlet values."""
        comm = self.family.comm
        count = len(on_lifting)
        given = np.column_stack([np.zeros(count), np.arange(count), on_lifting])
        found = [given[: count * (comm.rank == 0)]]
        for rows, functions, values in self._owned():
            own = loads[rows]
            if len(columns := np.unique(own.indices)):
                products = own[:, columns].T @ values
                places = np.tile(functions, len(columns)), columns.repeat(len(functions))
                found.append(np.column_stack([*places, products.ravel()]))
        functions, columns, entries = concatenate(comm, np.vstack(found)).T
        places = functions.astype(int), columns.astype(int)
        summed = sp.csr_array((entries, places), (self._size, count))
        summed.eliminate_zeros()
        return summed


def _small_ports(ports: FinePorts, columns: sp.csr_array) -> SmallPorts:
    entries = columns.tocoo()
    indices = np.column_stack([entries.row, ports.ports[entries.col], ports.factors[entries.col]])
    return SmallPorts(ports.number, indices.astype(np.int32), entries.data)


def _project(terms: CellTerms, values: np.ndarray, is_symmetric: bool) -> np.ndarray:
    """ΦᵀAΦ for each of a cell's terms A. To a symmetric sum only their symmetric parts add."""
    products = (terms.stacked @ values).reshape(len(terms.factors), *values.shape)
    blocks = values.T @ products
    return _symmetric_part(blocks) if is_symmetric else blocks


def _symmetric_part(blocks: np.ndarray) -> np.ndarray:
    return (blocks + blocks.transpose(0, 2, 1)) / 2

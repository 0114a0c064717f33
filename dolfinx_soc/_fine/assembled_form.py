"""The matrices of a bilinear form, for the coefficients that it had when it was assembled."""

import copy
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_soc._fine.assembly import assemble_full, require_finite_matrix, to_unknowns
from dolfinx_soc._fine.definiteness import is_definite_mass
from dolfinx_soc._fine.saved_arrays import SavedArrays
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import broken_form, compat, inspection
from dolfinx_soc._support import Exchange, offsets_of, petsc, sum_rows

#: A relative change that is rounding: a step from `np.diff` of n times is off by n × 1e-16.
_ROUNDING = 1e-10


class AssembledForm:
    """The matrices of a bilinear form, for its coefficients at the time that this is made.

    It is integrated once, coarse cell by coarse cell. The whole matrices are sums of those parts.

    Args:
        unknowns: The unknowns of the form's space.
        form: The UFL form.
        compiled: The compiled form, if there is one already.

    Attributes:
        by_cell: The form on each owned coarse cell alone, with free edges, on the broken degrees
            of freedom. It is block-diagonal. Facet integrals between two coarse cells are left out.
        between: This rank's facet integrals between coarse cells, and the route from their rows to
            the owners of the broken dofs. It is None if the form has no interior facets.
    """

    def __init__(self, unknowns: Unknowns, form: ufl.Form, compiled: fem.Form | None = None):
        self.unknowns = unknowns
        self.form = form
        comm = unknowns.comm
        V = unknowns.V
        self.compiled: fem.Form = unknowns.compiler(form) if compiled is None else compiled
        self._assembled = SavedArrays(*self._data())
        self._broken_ranges = offsets_of(comm.allgather(len(unknowns.unknown_of_broken)))

        labels = unknowns.labels_with_ghosts()
        cells, nodes, pair_of = distinct_pairs(labels, V.dofmap.list)
        numbers, broken_of = np.unique(unknowns.broken_nodes(cells, nodes), return_inverse=True)
        dofmap = broken_of.astype(np.int32).take(pair_of)
        components = V.dofmap.index_map_bs
        numbers = np.add.outer(numbers * components, np.arange(components)).ravel()
        self.by_cell = self._at_owners(self.broken(dofmap, labels, "within"), numbers)
        self.between: tuple[sp.csr_array, Exchange] | None = None
        if inspection.has_interior_facets(form):
            route = Exchange(comm, self._broken_ranges, numbers)
            self.between = self.broken(dofmap, labels, "between"), route
        require_finite_matrix(comm, self.by_cell.data, self.between[0].data if self.between else 0)
        # The parts do not tell periodic images apart, or cover every way in which meshes can meet.
        self._is_sum = not (unknowns.periodic or unknowns.compiler.entity_maps)
        if not self._is_sum:
            self.full = assemble_full(comm, self.compiled)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix on the unknowns."""
        if not self._is_sum:
            return to_unknowns(self.unknowns, self.full)
        return self._sum_parts(self.unknowns.unknown_of_broken, self.unknowns.ranges)

    @cached_property
    def full(self) -> PETSc.Mat:
        """The matrix on all of DOLFINx's degrees of freedom, with no conditions."""
        ranges = offsets_of(self.unknowns.comm.allgather(self.unknowns.num_dofs))
        return self._sum_parts(self.unknowns.dofs_of_broken(), ranges)

    @cached_property
    def is_definite(self) -> bool:
        """Whether this mass form is positive definite. One that is nowhere positive is refused."""
        return is_definite_mass(self.matrix, self.by_cell, self.unknowns)

    def plus(self, factor: float, other: "AssembledForm") -> "AssembledForm":
        """A copy whose matrices are this form's plus `factor` times those of `other`."""
        total = copy.copy(self)
        for name in ("matrix", "full"):
            vars(total).pop(name, None)
        own = self.by_cell
        added = other.by_cell
        if np.array_equal(own.indptr, added.indptr) and np.array_equal(own.indices, added.indices):
            data = own.data + factor * added.data
            total.by_cell = sp.csr_array((data, own.indices, own.indptr), own.shape)
        else:
            total.by_cell = _add_keeping_zeros(own, factor * added).tocsr()
        if joins := other.between:
            own = self.between[0] if self.between else sp.csr_array(joins[0].shape)
            total.between = _add_keeping_zeros(own, factor * joins[0]).tocsr(), joins[1]
        if not self._is_sum:
            total.full = self.full.copy()
            total.full.axpy(factor, other.full, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return total

    def has_changed(self) -> bool:
        """Whether this rank's coefficients differ from those assembled, by more than rounding."""
        return self._assembled.differs_from(*self._data(), rtol=_ROUNDING)

    def broken(
        self, nodes: np.ndarray, labels: np.ndarray, part: broken_form.FormPart
    ) -> sp.csr_array:
        """The matrix of one part of this rank's integrals, on the dofmap `nodes` (cell, node).

        The mesh is cut apart between cells with different `labels`.
        """
        maps = self.unknowns.compiler.entity_maps
        is_kept = broken_form.taking(labels, part)
        return broken_form.BrokenForm(self.form, self.compiled, maps, nodes, is_kept).matrix()

    def _at_owners(self, local: sp.csr_array, numbers: np.ndarray) -> sp.csr_array:
        """The sum of all ranks' `local` matrices, on the owned broken dofs.

        `numbers` has the global broken dof of each local row.
        """
        comm = self.unknowns.comm
        ranges = self._broken_ranges
        if comm.size == 1:
            return local
        owned = sum_rows(comm, ranges, _renumber(local, numbers, ranges[-1]))
        columns = owned.indices - owned.indices.dtype.type(ranges[comm.rank])
        return sp.csr_array((owned.data, columns, owned.indptr), shape=(owned.shape[0],) * 2)

    def _sum_parts(self, numbers: np.ndarray, ranges: np.ndarray) -> PETSc.Mat:
        """The sum of the coarse cells' matrices, with broken dof i in row and column numbers[i].

        Those with the number -1 are left out. `ranges` shares the rows among the ranks.
        """
        comm = self.unknowns.comm
        entries = _renumber(self.by_cell, numbers, ranges[-1])
        if self.between:
            joins = _renumber(self.between[0], self.between[1].fetch(numbers), ranges[-1])
            entries = _add_keeping_zeros(entries, joins)
        rows = sum_rows(comm, ranges, entries)
        return petsc.to_petsc(comm, rows, rows.shape[0])

    def _data(self) -> list[np.ndarray]:
        """The arrays that `has_changed` watches: coefficients, and another mesh's coordinates."""
        arrays = [f.x.array for f in self.form.coefficients()]
        if not compat.is_same_mesh(self.compiled.mesh, self.unknowns.V.mesh):
            arrays.append(self.compiled.mesh.geometry.x)
        return arrays + [constant.value for constant in self.form.constants()]


def _add_keeping_zeros(first: sp.sparray, second: sp.sparray) -> sp.coo_array:
    """A sum that keeps its zeros, so that its pattern does not depend on the coefficients."""
    terms = first.tocoo(), second.tocoo()
    data, rows, columns = (
        np.concatenate([getattr(term, name) for term in terms]) for name in ("data", "row", "col")
    )
    return sp.coo_array((data, (rows, columns)), first.shape)


def _renumber(matrix: sp.csr_array, numbers: np.ndarray, size: int) -> sp.coo_array:
    """A square matrix of `size`, with row and column i moved to numbers[i], or dropped at -1."""
    numbers = numbers.astype(np.int32 if size < 2**31 else np.int64)
    rows = np.repeat(numbers[: matrix.shape[0]], np.diff(matrix.indptr))
    columns = numbers.take(matrix.indices)
    data = matrix.data
    if numbers.min(initial=0) < 0:
        is_kept = (rows | columns) >= 0
        rows = rows[is_kept]
        columns = columns[is_kept]
        data = data[is_kept]
    return sp.coo_array((data, (rows, columns)), shape=(size, size))


def distinct_pairs(labels: np.ndarray, dofmap: np.ndarray) -> tuple[np.ndarray, ...]:
    """Number the distinct pairs of a cell's label and one of its nodes.

    Returns:
        The label of each pair, its node, and the pair of each entry of `dofmap`, as (cell, node).
    """
    size = int(dofmap.max(initial=-1)) + 1
    # Most nodes have one label, and need no sorting.
    some_label = np.zeros(size, dtype=np.int32)
    some_label[dofmap] = labels[:, None]
    rows, columns = np.nonzero(some_label.take(dofmap) != labels[:, None])
    keys = labels[rows].astype(np.int64) * size + dofmap[rows, columns]
    others, other_of = np.unique(keys, return_inverse=True)
    pair_of = dofmap.copy()
    pair_of[rows, columns] = size + other_of
    other_labels, other_nodes = np.divmod(others, max(size, 1))
    return np.r_[some_label, other_labels], np.r_[np.arange(size), other_nodes], pair_of

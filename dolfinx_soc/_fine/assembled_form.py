"""A bilinear form as it was when assembled."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_soc._fine.assembly import assemble_full, to_unknowns
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import compat
from dolfinx_soc._support import Exchange, offsets_of, petsc, sum_rows

#: A relative change that is rounding: a step from `np.diff` of n times is off by n × 1e-16.
_ROUNDING = 1e-10


class AssembledForm:
    """The matrix of a form, for the coefficients that it has now.

    Args:
        unknowns: Of the form's space.
        form: The form.
        earlier: The same form as assembled before, whose compiled code and pattern are reused.

    Attributes:
        full: The matrix on all of DOLFINx's degrees of freedom, with no conditions.
    """

    def __init__(self, unknowns: Unknowns, form: ufl.Form, earlier: "AssembledForm | None" = None):
        self.unknowns, self.form = unknowns, form
        self.compiled: fem.Form = earlier.compiled if earlier else unknowns.compiler(form)
        self._assembled = SavedArrays(*self._data())
        self.full: PETSc.Mat = assemble_full(unknowns.comm, self.compiled, earlier and earlier.full)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix on the unknowns."""
        return to_unknowns(self.unknowns, self.full)

    @cached_property
    def full_diagonal(self) -> np.ndarray:
        """The diagonal of `full`."""
        return petsc.diagonal(self.full)

    def has_changed(self) -> bool:
        """Whether this rank's coefficients differ from those assembled, by more than rounding."""
        return self._assembled.differs_from(*self._data(), rtol=_ROUNDING)

    def by_cell(self) -> sp.csr_array:
        """The present form on each owned coarse cell alone, with free edges, on the `copies`.

        The matrix is block-diagonal. Facet integrals between two coarse cells are left out.
        """
        unknowns, comm, V = self.unknowns, self.unknowns.comm, self.unknowns.V
        cell_map, labels = V.mesh.topology.index_map(V.mesh.topology.dim), unknowns.partition.labels
        to_ghosts = Exchange(comm, offsets_of(comm.allgather(len(labels))), cell_map.ghosts)
        labels = np.concatenate([labels, to_ghosts.fetch(labels)])
        cells, nodes, pair_of = _distinct_pairs(labels, V.dofmap.list)
        numbers, copy_of = np.unique(unknowns.copied_nodes(cells, nodes), return_inverse=True)
        dofmap = copy_of.astype(np.int32).take(pair_of)
        local = self.broken(dofmap, labels, with_facets=True)
        if comm.size == 1:
            return local
        components, entries = V.dofmap.index_map_bs, local.tocoo()
        numbers = np.add.outer(numbers * components, np.arange(components)).ravel()
        ranges = offsets_of(comm.allgather(len(unknowns.copied)))
        moved = sp.coo_array(
            (entries.data, (numbers[entries.row], numbers[entries.col])), shape=(ranges[-1],) * 2
        )
        return sum_rows(comm, ranges, moved)[:, ranges[comm.rank] : ranges[comm.rank + 1]]

    def broken(self, nodes: np.ndarray, labels: np.ndarray, with_facets: bool) -> sp.csr_array:
        """This rank's integrals on another dofmap, with the mesh cut apart between labels."""
        maps = self.unknowns.compiler.entity_maps
        return compat.assemble_broken(self.form, self.compiled, maps, nodes, labels, with_facets)

    def _data(self) -> list[np.ndarray]:
        arrays = [f.x.array for f in self.form.coefficients()]
        if not compat.is_same_mesh(self.compiled.mesh, self.unknowns.V.mesh):
            arrays.append(self.compiled.mesh.geometry.x)
        return arrays + [constant.value for constant in self.form.constants()]


class SavedArrays:
    """Copies of some arrays. Comparing with them is several times faster than a checksum."""

    def __init__(self, *arrays: np.ndarray):
        self._copies = [np.array(array) for array in arrays]

    def differs_from(self, *arrays: np.ndarray, rtol: float = 0, atol: float = 0) -> bool:
        """Whether any entry has changed by more than this."""
        return not all(
            np.array_equal(copy.view(np.int64), np.asarray(array).view(np.int64))
            or np.allclose(array, copy, rtol, atol, equal_nan=True)
            for copy, array in zip(self._copies, arrays, strict=True)
        )


def _distinct_pairs(labels: np.ndarray, dofmap: np.ndarray) -> tuple[np.ndarray, ...]:
    """The labels and nodes of the pairs that occur, and the pair of each entry of the dofmap."""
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

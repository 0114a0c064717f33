"""The free unknowns, renumbered by coarse cell.

The *closure* of a coarse cell is the unknowns of its fine cells. An unknown's *owner* is the
first coarse cell whose closure has it. Unknowns are numbered cell by cell, and live on the
rank that has their owner. Dirichlet values and periodic images are not unknowns.

The *broken degrees of freedom*, or broken dofs, are those of the mesh when it is cut apart between
coarse cells. Each cell has its own, fixed ones too, as in substructuring methods.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._fine.numbering import Closure, Numbering, Segments
from dolfinx_soc._fine.periodic import Periodic, PeriodicDirichlet, representatives
from dolfinx_soc._host import Compiler, elements
from dolfinx_soc._partition import CellLayout, Partition
from dolfinx_soc._support import (
    Exchange,
    concatenate,
    mix,
    offsets_of,
    owners_of,
    petsc,
    require_32_bits,
    stack_rows,
    sum_rows,
)


class Unknowns(Numbering):
    """The numbering of a space's free unknowns.

    Args:
        V: The space.
        partition: Its mesh's coarse cells.
        is_fixed: Whether each owned degree of freedom has a Dirichlet value.
        periodic: The axes along which the bounding box wraps, or the lattice vectors.
        compiler: The compiler of forms on the space.

    Attributes:
        broken_starts: Where each owned coarse cell's broken dofs start.
        unknown_of_broken: For each broken dof, its unknown, or -1 if it is fixed.
        num_dofs: The number of DOLFINx's degrees of freedom that this rank owns.
        fixed: The owned degrees of freedom that have Dirichlet values.
        periodic_dirichlet: How those values spread to a node's periodic images, or None.
        prolongation: The matrix P that takes the unknowns to DOLFINx's degrees of freedom.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        partition: Partition,
        is_fixed: np.ndarray,
        periodic: Periodic,
        compiler: Compiler,
    ):
        self.V = V
        self.partition = partition
        self.periodic = tuple(periodic)
        self.compiler = compiler
        self.comm = comm = petsc.lasting(V.mesh.comm)
        self.layout = CellLayout(V.mesh, partition.labels, partition.num_cells)
        self.cells = self.layout.owned
        self.cell_ranges = self.layout.ranges
        index_map = V.dofmap.index_map
        components = V.dofmap.index_map_bs
        require_32_bits(
            index_map.size_global * components, "degrees of freedom", "Use a coarser mesh"
        )
        node_ranges = offsets_of(comm.allgather(index_map.size_local))
        self._nodes = representatives(V, periodic)
        to_image = Exchange(comm, node_ranges, self._nodes[: index_map.size_local])
        self.periodic_dirichlet = None
        if periodic:
            is_given = is_fixed.reshape(-1, components)
            self.periodic_dirichlet = PeriodicDirichlet(comm, to_image, is_given)
            is_fixed = self.periodic_dirichlet.is_fixed
        self.num_dofs = len(is_fixed)
        self.fixed = np.flatnonzero(is_fixed)

        # One entry per pair of an owned coarse cell and a node of its closure.
        pairs = self.sum_over_cells(np.ones(V.dofmap.list[: len(partition.labels)].shape, bool))
        cell = np.repeat(np.array(self.cells, dtype=np.int32), np.diff(pairs.indptr))
        to_node = Exchange(comm, node_ranges, pairs.indices)
        sharing = to_node.fetch(to_node.reduce(np.ones_like(cell)))
        is_owner = to_node.fetch(to_node.reduce(cell, np.minimum, partition.num_cells)) == cell
        is_free = to_node.fetch(~is_fixed.reshape(-1, components))

        numbered = is_free & is_owner[:, None]
        counts = np.diff(offsets_of(numbered.sum(axis=1))[pairs.indptr])
        super().__init__(comm, offsets_of(concatenate(comm, counts)), self.layout.ranges)
        nodes = index_map.size_global / partition.num_cells / len(elements.parts(V))
        self.num_fine = int(self.offsets[-1])
        self.nodes_across = float(nodes ** (1 / V.mesh.topology.dim))

        number = np.full(numbered.shape, -1, dtype=PETSc.IntType)
        # An owner's nodes that the same cells share come together: fronts then add up in runs.
        order = np.flatnonzero(is_owner)
        sharers = to_node.fetch(to_node.reduce(_names(cell)))[order]
        order = order[np.lexsort((sharers, cell[order]))]
        in_order = np.cumsum(numbered[order]).reshape(-1, components) + (self.start - 1)
        number[order] = np.where(numbered[order], in_order, -1)
        number_of_node = np.stack(
            [to_node.reduce(column, np.maximum, -1) for column in number.T], axis=1
        )
        number = to_node.fetch(number_of_node)

        self.closures = {}
        self._pairs = pairs
        self.broken_starts = pairs.indptr.astype(np.int64) * components
        self.unknown_of_broken = number.ravel()
        sharing = np.broadcast_to(sharing[:, None], number.shape)
        for owned, begin, end in zip(self.cells, pairs.indptr, pairs.indptr[1:], strict=False):
            free = is_free[begin:end]
            self.closures[owned] = Closure(number[begin:end][free], sharing[begin:end][free])

        self._vertices = None
        on_interface = sharing[:, 0] > 1
        if elements.is_discontinuous(V):  # its cells share no node, and yet are neighbours
            linear = fem.functionspace(V.mesh, ("Lagrange", 1))
            none = np.zeros(linear.dofmap.index_map.size_local, dtype=bool)
            self._vertices = Unknowns(linear, partition, none, periodic, compiler)
            self.adjacency = self._vertices.adjacency
        else:
            self.adjacency = self._adjacency(
                Exchange(comm, node_ranges, pairs.indices[on_interface]), cell[on_interface]
            )
        self.prolongation = self._prolongation(to_image.fetch(number_of_node).ravel(), is_fixed)

    def labels_with_ghosts(self) -> np.ndarray:
        """The coarse cell of each of this rank's fine cells, ghosts too."""
        topology = self.V.mesh.topology
        labels = self.partition.labels
        ranges = offsets_of(self.comm.allgather(len(labels)))
        to_ghosts = Exchange(self.comm, ranges, topology.index_map(topology.dim).ghosts)
        return np.concatenate([labels, to_ghosts.fetch(labels)])

    def sum_over_cells(self, values: np.ndarray) -> sp.csr_array:
        """Sum values (owned fine cell, node) to a sparse array (owned coarse cell, global node).

        Its stored entries are in the order of the broken nodes.
        """
        nodes = self._nodes.astype(PETSc.IntType)[self.V.dofmap.list[: len(values)]]
        cells = np.repeat(self.partition.labels, nodes.shape[1])
        shape = (self.partition.num_cells, self.V.dofmap.index_map.size_global)
        entries = sp.coo_array((values.ravel(), (cells, nodes.ravel())), shape=shape)
        return sum_rows(self.comm, self.cell_ranges, entries)

    def mean_over_cells(self, values: np.ndarray) -> np.ndarray:
        """Average values (row, owned fine cell, node) to (row, owned broken node)."""
        sums = [self.sum_over_cells(row).data for row in (np.ones(values.shape[1:]), *values)]
        return np.array(sums[1:]) / sums[0]

    def dofs_of_broken(self) -> np.ndarray:
        """For each broken dof, the global number of its degree of freedom."""
        size = self.V.dofmap.index_map_bs
        return np.add.outer(self._pairs.indices * size, np.arange(size)).ravel()

    def broken_parts(self) -> np.ndarray:
        """For each broken node, its part of a mixed element."""
        if not self.V.ufl_element().is_mixed:
            return np.zeros(self._pairs.nnz, dtype=int)
        parts = np.tile(elements.part_of_nodes(self.V), (1, len(self.partition.labels), 1))
        return np.rint(self.mean_over_cells(parts)[0]).astype(int)

    def broken_nodes(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The global numbers of the broken nodes, for pairs of a coarse cell and a local node."""
        size = np.int64(self.V.dofmap.index_map.size_global)
        pairs = self._pairs
        route = Exchange(self.comm, self.cell_ranges, cells)
        known = np.repeat(np.arange(len(self.cells)) * size, np.diff(pairs.indptr)) + pairs.indices
        found = np.searchsorted(known, route.targets * size + route.send(self._nodes[nodes]))
        return route.reply(found + offsets_of(self.comm.allgather(pairs.nnz))[self.comm.rank])

    @cached_property
    def supports(self) -> sp.csr_array:
        """Whether a cell's closure has an unknown, as a sparse (owned unknown, coarse cell)."""
        closures = [closure.unknowns for closure in self.closures.values()]
        route = Exchange(self.comm, self.ranges, np.concatenate([np.empty(0, int), *closures]))
        cells = np.repeat(np.array(self.cells, np.int32), [len(closure) for closure in closures])
        entries = (np.ones(len(route.targets), np.int16), (route.targets, route.send(cells)))
        return sp.csr_array(entries, shape=(self.size, self.partition.num_cells))

    @cached_property
    def interface_sizes(self) -> np.ndarray:
        """Each coarse cell's share of the unknowns that it has in common with others."""
        if self._vertices:
            return self._vertices.interface_sizes * self.offsets[-1] / self._vertices.offsets[-1]
        return super().interface_sizes

    @cached_property
    def entities(self) -> Segments:
        """The segments of unknowns that the same cells share: interiors, faces, edges, corners."""
        sharers = self.supports @ _names(np.arange(self.num_cells))
        owners = self.owners()
        is_first = (np.diff(sharers, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
        starts = concatenate(self.comm, self.start + np.flatnonzero(is_first))
        offsets = np.append(starts, self.offsets[-1])
        return Segments(self.comm, offsets, np.searchsorted(offsets, self.ranges))

    @cached_property
    def dofs(self) -> np.ndarray | None:
        """Each unknown's degree of freedom, or None on several ranks or on a periodic mesh."""
        if self.comm.size > 1 or self.periodic:
            return None
        return petsc.to_scipy(self.prolongation).T.tocsr().indices.astype(np.int32)

    @cached_property
    def dof_masks(self) -> np.ndarray:
        """Whether a mixed element's field has a degree of freedom, as (field, owned dof)."""
        count = elements.field_of_nodes(self.V).max() + 1
        return np.equal.outer(np.arange(count), elements.owned_fields(self.V))

    @cached_property
    def field_masks(self) -> np.ndarray:
        """1 where a mixed element's field has an unknown and else 0, as (field, owned unknown)."""
        return np.rint(self.pick(1.0 * self.dof_masks))

    def by_owner(self, marks: np.ndarray) -> np.ndarray:
        """Whether a cell owns a marked unknown, as (owned cell, row), for marks (row, unknown)."""
        rows, marked = np.nonzero(marks)
        found = np.zeros((len(self.cells), len(marks)), dtype=bool)
        found[owners_of(self.offsets, marked + self.start) - self.cells.start, rows] = True
        return found

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """Pᵀb: a load, or each row of loads, from the owned degrees of freedom to the unknowns."""
        return petsc.multiply(self.prolongation, load, transpose=True)

    def restrict_columns(self, loads: sp.sparray) -> sp.csr_array:
        """Take sparse columns of loads from the owned degrees of freedom to the unknowns."""
        return petsc.multiply_columns(self.prolongation, loads, transpose=True)

    def extend(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Px: a vector, or each row of an array, from the unknowns to the owned dofs."""
        return petsc.multiply(self.prolongation, x, out=out)

    def multiplicities(self) -> np.ndarray:
        """The number of degrees of freedom that each unknown stands for."""
        return self.restrict(np.ones(self.num_dofs))

    def pick(self, values: np.ndarray) -> np.ndarray:
        """A field's values on the unknowns, from those on the owned dofs. It may have rows.

        Unlike `restrict`, it takes the mean over periodic images, and not their sum.
        """
        totals = self.restrict(values)
        return totals / self.multiplicities() if self.periodic else totals

    def function(
        self, x: np.ndarray, fixed_values: np.ndarray | None = None, u: fem.Function | None = None
    ) -> fem.Function:
        """`u`, or a new function, with the unknowns `x` and any Dirichlet values written into it.

        Its ghosts are brought up to date.
        """
        u = self._zero.copy() if u is None else u
        owned = u.x.array[: self.num_dofs]
        self.extend(x, out=owned)
        if fixed_values is not None:
            owned[self.fixed] = fixed_values[self.fixed]
        u.x.scatter_forward()
        return u

    @cached_property
    def _zero(self) -> fem.Function:
        """A zero function to copy. A new function would take two of MPI's few communicators."""
        return fem.Function(self.V)

    def _adjacency(self, to_node: Exchange, cell: np.ndarray) -> sp.csr_array:
        """Whether two coarse cells share a node, from pairs of a node and a cell that has it."""
        size = self.partition.num_cells
        cells = to_node.send(cell)
        shape = (to_node.targets.max(initial=0) + 1, size)
        incidence = sp.csr_array((np.ones(len(cells), bool), (to_node.targets, cells)), shape=shape)
        touching = incidence.T @ incidence + sp.eye_array(size, dtype=bool)
        owned = sum_rows(self.comm, self.cell_ranges, touching)
        return stack_rows(self.comm, owned)

    def _prolongation(self, number: np.ndarray, is_fixed: np.ndarray) -> PETSc.Mat:
        """The matrix P, from the `number` of each owned degree of freedom's unknown."""
        rows = sp.csr_array(
            (np.ones((~is_fixed).sum()), number[~is_fixed], offsets_of(~is_fixed)),
            shape=(len(is_fixed), self.offsets[-1]),
        )
        return petsc.to_petsc(self.comm, rows, self.size)


def _names(cells: np.ndarray) -> np.ndarray:
    """A hash of each coarse cell. Sums of them tell sets apart, and put later cells last."""
    return (cells.astype(np.int64) << 32) + (mix(cells) >> np.uint64(36)).astype(np.int64)

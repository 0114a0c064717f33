"""Names for cells and degrees of freedom that do not depend on ranks or on any reordering.

They are part of the file format, which ``docs/storage.md`` specifies. Sums wrap modulo 2⁶⁴.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import Exchange, mix, offsets_of

_WEIGHT_STEPS = 2**20 * 1.6180339887


def fingerprint(comm: MPI.Comm, keys: np.ndarray) -> int:
    """Sum a distributed set of keys to one number, modulo 2⁶⁴."""
    return comm.allreduce(int(keys.sum(dtype=np.uint64))) % 2**64


class Keys:
    """The keys of a space's cells and degrees of freedom.

    Attributes:
        cells: The key of each owned cell.
        dofs: The key of each owned degree of freedom.
        signs: For each owned degree of freedom, the sign that orients its edge by the keys, and not
            by DOLFINx's numbering.
    """

    def __init__(self, V: fem.FunctionSpace):
        vertices = _vertex_keys(V.mesh, geometry.num_owned_cells(V.mesh))
        self.cells = mix(vertices.sum(axis=0))

        # A node is named by its weights on the vertices, and by the cells around it, which
        # tell the two sides of a crack apart.
        linear = basix.create_element(basix.ElementFamily.P, V.mesh.basix_cell(), 1)
        weights = linear.tabulate(0, elements.reference_nodes(V))[0, :, :, 0]
        weights = np.rint(weights * _WEIGHT_STEPS).astype(np.int64).astype(np.uint64)
        index_map = V.dofmap.index_map
        nodes = V.dofmap.list[: len(self.cells)]
        sums = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.uint64)
        for node, row, tag in zip(nodes.T, weights, _tags(V), strict=True):
            position = sum(weight * vertices[i] for i, weight in enumerate(row) if weight)
            np.add.at(sums, node, position + self.cells + tag)
        ranges = offsets_of(V.mesh.comm.allgather(index_map.size_local))
        to_owner = Exchange(V.mesh.comm, ranges, index_map.ghosts)
        owned = sums[: index_map.size_local] + to_owner.reduce(sums[index_map.size_local :])
        components = np.arange(V.dofmap.index_map_bs, dtype=np.uint64)
        self.dofs = mix(mix(owned)[:, None] + components).ravel()
        self.signs = _signs(V).repeat(len(components))


def match(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Look up the wanted keys among distributed keys with values.

    Returns the value of each wanted key, with -1 in it if the two sets of keys differ.
    """
    ranks = np.arange(comm.size + 1)
    store, ask = (Exchange(comm, ranks, (k % np.uint64(comm.size))) for k in (keys, wanted))
    keys = store.send(keys)
    values = store.send(values)
    wanted = ask.send(wanted)
    found = np.full(len(wanted), -1, dtype=np.int64)
    if len(keys) == len(wanted):
        stored = np.argsort(keys)
        asked = np.argsort(wanted)
        found[asked] = np.where(keys[stored] == wanted[asked], values[stored], -1)
    return ask.reply(found)


def _tags(V: fem.FunctionSpace) -> np.ndarray:
    """A number for each node of a cell, which tells apart the nodes that lie at one point."""
    tags = elements.part_of_nodes(V)
    for element, nodes in elements.parts(V):
        if not element.interpolation_is_identity:
            for moments in (dofs for entities in element.entity_dofs for dofs in entities):
                tags[nodes[moments]] += 2**16 * np.arange(len(moments))
    return tags.astype(np.uint64)


def _signs(V: fem.FunctionSpace) -> np.ndarray:
    """For each owned node, the sign that orients its edge from the lower key to the higher."""
    if not elements.has_signs(V):
        return np.ones(V.dofmap.index_map.size_local)
    cells = np.arange(len(V.dofmap.list))
    signs = elements.signs(V, cells)
    vertices = _vertex_keys(V.mesh, len(cells))
    for edge, (first, second) in enumerate(basix.topology(V.mesh.basix_cell())[1]):
        is_reversed = vertices[first] > vertices[second]
        for element, nodes in elements.parts(V):
            if not element.dof_transformations_are_permutations:
                flips = element.base_transformations()[edge].diagonal()
                signs[np.ix_(is_reversed, nodes)] *= flips
    return np.sign(elements.on_nodes(V, signs)[: V.dofmap.index_map.size_local])


def _vertex_keys(mesh: Mesh, num_cells: int) -> np.ndarray:
    """The keys of the first cells' vertices, shaped (vertex of a cell, cell)."""
    keys = np.zeros(len(mesh.geometry.x), dtype=np.uint64)
    for x in geometry.lattice_points(mesh):
        keys = mix(keys + x.astype(np.uint64))
    return keys[np.ascontiguousarray(geometry.cell_vertices(mesh, num_cells).T)]

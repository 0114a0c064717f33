"""A parametric model's default coarse cells, which follow its regions."""

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._partition import Partition, Pieces, even_partition
from dolfinx_soc._support import allreduce, distinct_everywhere
from dolfinx_soc._terms.parameters import Coefficients

#: With no regions to follow there are so many coarse cells.
_USUAL_CELLS = 64
#: Fewer regions than these are cut into boxes.
_FEWEST_CELLS = 16
#: The fewest nodes across a coarse cell that we choose.
_NODES_ACROSS_CELL = 8
#: The fewest across a region that is to be a coarse cell.
_NODES_ACROSS_REGION = 3


def coarse_cells(V: fem.FunctionSpace, coefficients: Coefficients) -> Partition:
    """The regions' connected pieces. Untagged cells join the one whose centre is nearest."""
    mesh = V.mesh
    dim = V.mesh.topology.dim
    nodes = V.dofmap.index_map.size_global / len(elements.parts(V))
    zones = coefficients.zones[: geometry.num_owned_cells(mesh)]
    if len(coefficients.table) == 1:
        return even_partition(mesh, min(_USUAL_CELLS, nodes / _NODES_ACROSS_CELL**dim))
    is_regional = np.ptp(coefficients.table, axis=0) > 0
    is_tagged = (coefficients.table[:, is_regional] >= 0).any(axis=1)[zones]
    pieces = Pieces(mesh, zones).of_cell
    present = distinct_everywhere(mesh.comm, pieces[is_tagged])
    if len(present) > nodes / _NODES_ACROSS_REGION**dim:
        return even_partition(mesh, nodes / _NODES_ACROSS_CELL**dim)
    groups = np.searchsorted(present, pieces)
    points = geometry.lattice_midpoints(mesh)[:, is_tagged]
    sums = [
        np.bincount(groups[is_tagged], x, len(present)) for x in (*points, np.ones(points.shape[1]))
    ]
    *totals, counts = allreduce(mesh.comm, np.array(sums, dtype=float))
    centres = KDTree(np.transpose(totals) / counts[:, None])
    groups[~is_tagged] = centres.query(geometry.lattice_midpoints(mesh).T[~is_tagged])[1]
    if len(present) < _FEWEST_CELLS:
        boxes = even_partition(mesh, min(_FEWEST_CELLS, nodes / _NODES_ACROSS_CELL**dim))
        groups = groups * boxes.num_cells + boxes.labels
    return Partition(mesh, groups)

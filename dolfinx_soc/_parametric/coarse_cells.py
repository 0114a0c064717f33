"""Coarse cells that follow the regions, so that each depends on few parameters."""

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._parametric.parameters import Coefficients
from dolfinx_soc._partition import Partition, Pieces, even_partition
from dolfinx_soc._support import allreduce, concatenate, distinct

#: With no regions to follow there are so many coarse cells, and fewer regions than those are cut.
_USUAL, _FEWEST = 64, 16
#: The fewest nodes across a coarse cell that we choose, and across a region that is to be one.
_SMALL, _SMALLEST = 8, 3


def coarse_cells(V: fem.FunctionSpace, coefficients: Coefficients) -> Partition:
    """The regions' connected pieces. Untagged cells join the one whose centre is nearest."""
    mesh, dim = V.mesh, V.mesh.topology.dim
    nodes = V.dofmap.index_map.size_global / len(elements.parts(V))
    zones = coefficients.zones[: geometry.num_owned_cells(mesh)]
    if len(coefficients.table) == 1:
        return even_partition(mesh, min(_USUAL, nodes / _SMALL**dim))
    is_regional = np.ptp(coefficients.table, axis=0) > 0
    is_tagged = (coefficients.table[:, is_regional] >= 0).any(axis=1)[zones]
    pieces = Pieces(mesh, zones).of_cell
    present = distinct(concatenate(mesh.comm, distinct(pieces[is_tagged])))
    if len(present) > nodes / _SMALLEST**dim:
        return even_partition(mesh, nodes / _SMALL**dim)
    groups = np.searchsorted(present, pieces)
    points = geometry.lattice_midpoints(mesh)[:, is_tagged]
    sums = [
        np.bincount(groups[is_tagged], x, len(present)) for x in (*points, np.ones(points.shape[1]))
    ]
    *totals, counts = allreduce(mesh.comm, np.array(sums, dtype=float))
    centres = KDTree(np.transpose(totals) / counts[:, None])
    groups[~is_tagged] = centres.query(geometry.lattice_midpoints(mesh).T[~is_tagged])[1]
    if len(present) < _FEWEST:
        boxes = even_partition(mesh, min(_FEWEST, nodes / _SMALL**dim))
        groups = groups * boxes.num_cells + boxes.labels
    return Partition(mesh, groups)

"""A parametric model's default coarse cells, which follow its regions."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._partition import Partition, Pieces, even_partition
from dolfinx_soc._support import allreduce, distinct_everywhere, mix
from dolfinx_soc._terms.coefficients import Coefficients

#: With no regions to follow there are so many coarse cells.
_USUAL_CELLS = 64
#: Fewer regions than these are cut into boxes.
_FEWEST_CELLS = 16
#: The fewest nodes across a coarse cell that we choose.
_NODES_ACROSS_CELL = 8
#: The fewest across a region that is to be a coarse cell.
_NODES_ACROSS_REGION = 3
#: Regions are not cut into more quarters than these, since the small problem would grow too large.
_MOST_QUARTERS = 1024
#: A basis function is local if it has less than this share of its space's degrees of freedom.
_LOCAL = 0.3
#: A piece of less than this share of a typical one is a sliver.
_SLIVER = 0.1
#: Supports that cut the mesh into more than so many pieces for each are not followed.
_PIECES_EACH = 2


def coarse_cells(V: fem.FunctionSpace, coefficients: Coefficients, is_nonlinear: bool) -> Partition:
    """The connected pieces of the regions, or of where the same local basis functions act.

    Cells that have neither, and slivers between supports, join the piece whose centre is nearest.
    For a nonlinear residual on a surface, large pieces are cut into quarters. Each of those has one
    corner at which the solution may be singular, and so is interpolated from far fewer samples.
    """
    mesh = V.mesh
    dim = V.mesh.topology.dim
    nodes = V.dofmap.index_map.size_global / len(elements.parts(V))
    zones = coefficients.zones[: geometry.num_owned_cells(mesh)]
    patterns, num_local = _support_patterns(coefficients)
    most = nodes / _NODES_ACROSS_CELL**dim
    if len(coefficients.table) == 1 and not num_local:
        return even_partition(mesh, min(_USUAL_CELLS, most))
    is_regional = np.ptp(coefficients.table, axis=0) > 0
    is_tagged = (coefficients.table[:, is_regional] >= 0).any(axis=1)[zones]
    if len(coefficients.table) == 1:
        most = min(max(num_local, _USUAL_CELLS), most)
    if num_local:
        keys = (mix(patterns + zones.astype(np.uint64)) >> np.uint64(1)).astype(np.int64)
        found = Pieces(mesh, np.searchsorted(distinct_everywhere(mesh.comm, keys), keys))
        is_tagged |= patterns > 0
        sizes = allreduce(
            mesh.comm, np.bincount(found.of_cell[is_tagged], minlength=len(found.sizes))
        )
        is_tagged &= (sizes > _SLIVER * (sizes @ sizes) / sizes.sum())[found.of_cell]
    else:
        found = Pieces(mesh, zones)
    pieces = found.of_cell
    present = distinct_everywhere(mesh.comm, pieces[is_tagged])
    is_overlapping = num_local and len(present) > _PIECES_EACH * (
        num_local + len(coefficients.table)
    )
    if is_overlapping or len(present) > nodes / _NODES_ACROSS_REGION**dim:
        return even_partition(mesh, most)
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
    elif is_nonlinear and dim == 2 and 4 * len(present) <= min(most, _MOST_QUARTERS):
        groups = _quarters(mesh, groups, centres.data)
    return Partition(mesh, groups)


def _quarters(mesh: Mesh, groups: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Labels that cut each group of owned cells through its centre, across its two longest axes."""
    offsets = geometry.lattice_midpoints(mesh).T - centres[groups]
    spreads = np.array([np.bincount(groups, abs(x), len(centres)) for x in offsets.T], dtype=float)
    axes = np.argsort(-allreduce(mesh.comm, spreads).T, kind="stable")[:, :2]
    return 4 * groups + (np.take_along_axis(offsets, np.sort(axes)[groups], axis=1) > 0) @ [1, 2]


def _support_patterns(coefficients: Coefficients) -> tuple[np.ndarray, int]:
    """For each owned cell, a hash of the local basis functions on it, or 0; and their number."""
    mesh = coefficients.mesh
    patterns = np.zeros(geometry.num_owned_cells(mesh), dtype=np.uint64)
    count = 0
    for function, basis in coefficients.bases.items():
        dofmap = function.function_space.dofmap
        lengths = allreduce(mesh.comm, np.r_[np.diff(basis.indptr), basis.shape[0]])
        local = abs(basis[:, lengths[:-1] < _LOCAL * lengths[-1]])
        dofs = np.add.outer(dofmap.bs * dofmap.list[: len(patterns)], np.arange(dofmap.bs))
        starts = dofmap.bs * dofmap.list.shape[1] * np.arange(len(patterns) + 1)
        shape = len(patterns), basis.shape[0]
        on_cells = sp.csr_array(
            sp.csr_array((np.ones(dofs.size), dofs.ravel(), starts), shape) @ local
        )
        names = np.r_[np.uint64(0), np.cumsum(mix(1 + count + on_cells.indices))]
        patterns += np.diff(names[on_cells.indptr])
        count += mesh.comm.allreduce(local.nnz) and local.shape[1]
    return patterns, count

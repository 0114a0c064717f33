"""Loads that are given cell by cell, as a vector or as the columns of a sparse matrix."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._host import elements
from dolfinx_soc._support import check, offsets_of, petsc, sum_rows


class CellLoads(NamedTuple):
    """The contributions of owned cells to some loads, one in each row. A cell may recur."""

    cells: np.ndarray
    columns: np.ndarray  # the load that each contribution adds to
    weights: np.ndarray  # of the reference cell's shape functions, as (contribution, node)


def check_value(V: fem.FunctionSpace, value: npt.ArrayLike) -> np.ndarray:
    """Require a force with the shape of a space's values. Call it inside `agreed`."""
    force = check.numbers("value", value)
    shape = tuple(V.value_shape)
    if force.shape != shape:
        raise ValueError(
            f"`value` must have the shape of the space's values, {shape}, not {force.shape}. "
            "Give every component."
        )
    return force


def load_matrix(V: fem.FunctionSpace, loads: CellLoads, count: int, force: np.ndarray) -> PETSc.Mat:
    """The matrix of `count` loads along `force`, with DOLFINx's rows and a column per load."""
    comm = petsc.lasting(V.mesh.comm)
    rows, columns, values = _entries(V, loads, force)
    ranges = offsets_of(comm.allgather(V.dofmap.index_map.size_local * V.dofmap.index_map_bs))
    entries = sp.coo_array((values, (rows, columns)), shape=(ranges[-1], count))
    return petsc.to_petsc(comm, sum_rows(comm, ranges, entries), PETSc.DECIDE)


def load_vector(V: fem.FunctionSpace, loads: CellLoads, force: np.ndarray) -> PETSc.Vec:
    """The sum of all the contributions along `force`, as a ghosted vector."""
    index_map = V.dofmap.index_map
    size = V.dofmap.index_map_bs
    rows, _, values = _entries(V, loads, force)
    sizes = (index_map.size_local * size, index_map.size_global * size)
    ghosts = index_map.ghosts
    load = PETSc.Vec().createGhost(
        ghosts.astype(PETSc.IntType), sizes, size, comm=petsc.lasting(V.mesh.comm)
    )
    load.setValues(rows.astype(PETSc.IntType), values, PETSc.InsertMode.ADD)
    load.assemble()
    return load


def _entries(V: fem.FunctionSpace, loads: CellLoads, force: np.ndarray) -> list[np.ndarray]:
    """The global rows, the columns and the values of the loads' nonzero entries."""
    size = V.dofmap.index_map_bs
    dofmap = V.dofmap.list[loads.cells]
    nodes = V.dofmap.index_map.local_to_global(dofmap.ravel()).reshape(dofmap.shape)
    ones = np.ones((1, dofmap.shape[1]))
    along = _by_component(V, force) @ elements.in_each_component(V, ones, elements.part_of_nodes(V))
    values = (loads.weights * elements.signs(V, loads.cells)).repeat(size, axis=1) * along
    rows = np.add.outer(nodes * size, np.arange(size)).reshape(values.shape)
    return [
        array[values != 0] for array in np.broadcast_arrays(rows, loads.columns[:, None], values)
    ]


def _by_component(V: fem.FunctionSpace, force: np.ndarray) -> np.ndarray:
    """The force on each component of a node, which two entries of a symmetric tensor share."""
    if force.size == elements.num_components(V):
        return force.ravel()
    return (force + force.T - np.diag(force.diagonal()))[np.tril_indices(len(force))]

"""PETSc's algebraic multigrid on a fine matrix."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Unknowns, rigid_motions
from dolfinx_soc._solvers.factor import PREFIX
from dolfinx_soc._solvers.system import System
from dolfinx_soc._support import Exchange, offsets_of, petsc

#: The usual choices for 3D. Gauss-Seidel runs forwards on the way down and backwards on the way
#: up, which is symmetric at half the cost of the default. Flat hexahedra have couplings of half the
#: strongest that are no sign of smoothness, so the threshold is well above that.
_BOOMERAMG = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value
    for name, value in {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "strong_threshold": 0.7,
        "agg_nl": 1,
        "no_CF": True,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
    }.items()
}
#: For vectors, and where PETSc has no hypre. The threshold keeps aggregates within a material.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class Multigrid:
    """A V-cycle: BoomerAMG for a scalar field, and smoothed aggregation for a vector."""

    def __init__(self, system: System):
        rows, matrix = system.rows, system.definite_matrix()
        self._places: np.ndarray | None = None
        components = rows.V.dofmap.index_map_bs
        if components > 1:
            is_displacement = rows.with_rotations and components == rows.V.mesh.geometry.dim
            motions = rows.pick(rigid_motions(rows.V, is_displacement))
            if rows.unknowns:
                matrix, self._places = _by_node(matrix, rows.unknowns)
            if not matrix.getNearNullSpace():
                _set_near_null_space(matrix, motions, self._places)
        has_hypre = components == 1 and PETSc.Sys.hasExternalPackage("hypre")
        self._size, _ = matrix.getLocalSize()
        self._cycle = PETSc.PC().create(matrix.comm)
        self._cycle.setOperators(matrix)
        with petsc.options(_BOOMERAMG if has_hypre else _GAMG, PREFIX):
            self._cycle.setOptionsPrefix(PREFIX)
            self._cycle.setFromOptions()
            self._cycle.setUp()

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """One cycle, for a vector or for each row of an array."""
        if residual.ndim > 1:
            return np.array([self(row) for row in residual])
        if self._places is None:
            return petsc.solve(self._cycle, residual)
        padded = np.zeros(self._size)
        padded[self._places] = residual
        return petsc.solve(self._cycle, padded)[self._places]


def _by_node(matrix: PETSc.Mat, unknowns: Unknowns) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix as GAMG needs it, and where the unknowns are in it.

    GAMG aggregates whole nodes. So where a node has only some components fixed, they come back as
    rows that are coupled to nothing.
    """
    comm, size = unknowns.comm, unknowns.V.dofmap.index_map_bs
    dofs = np.arange(unknowns.num_dofs)
    nodes, components = (
        unknowns.pick(1.0 * x)
        for x in (dofs // size + offsets_of(comm.allgather(len(dofs)))[comm.rank], dofs % size)
    )
    components = np.rint(components).astype(int)
    is_first = (np.diff(nodes, prepend=-1) != 0) | (np.diff(components, prepend=size) <= 0)
    places, height = (np.cumsum(is_first) - 1) * size + components, is_first.sum() * size
    starts = offsets_of(comm.allgather(height))
    rows, lengths = petsc.to_scipy(matrix), np.zeros(height, dtype=int)
    lengths[places] = np.diff(rows.indptr)
    local, columns = rows.indices - unknowns.start, np.empty_like(rows.indices)
    is_own, numbers = (local >= 0) & (local < unknowns.size), places + starts[comm.rank]
    columns[is_own] = numbers[local[is_own]]
    columns[~is_own] = Exchange(comm, unknowns.ranges, rows.indices[~is_own]).fetch(numbers)
    rows = sp.csr_array((rows.data, columns, offsets_of(lengths)), (height, starts[-1]))
    if not lengths.all():
        typical = np.median(petsc.diagonal(matrix)) * (lengths == 0)
        rows = petsc.plus_diagonal(rows, starts[comm.rank], typical)
    blocked = petsc.to_petsc(comm, rows, height, size)
    blocked.setOption(PETSc.Mat.Option.SPD, True)
    return blocked, places


def _set_near_null_space(matrix: PETSc.Mat, motions: np.ndarray, places: np.ndarray | None) -> None:
    vectors: list[PETSc.Vec] = []
    for motion in motions:
        vector = matrix.createVecRight()
        vector.array_w[slice(None) if places is None else places] = motion
        length = vector.norm()
        for earlier in 2 * vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 1e-8 * length:
            vectors.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))

"""PETSc's algebraic multigrid on a fine matrix: one V-cycle as the preconditioner B ≈ A⁻¹.

See Henson and Yang, Appl. Numer. Math. 41 (2002), for BoomerAMG, and Vaněk, Mandel and Brezina,
Computing 56 (1996), for smoothed aggregation.
"""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Unknowns, rigid_motions
from dolfinx_soc._solvers.system import FineSystem
from dolfinx_soc._support import Exchange, offsets_of, options, petsc

#: BoomerAMG's usual options for 3D. Gauss-Seidel runs forwards on the way down and backwards on the
#: way up, which is symmetric at half the cost of the default. Flat hexahedra have couplings of half
#: the strongest that are no sign of smoothness, so the threshold is well above that.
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
#: GAMG's options, for vectors and where PETSc has no hypre. The threshold keeps aggregates within a
#: material.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
#: GAMG's options for a trial. With no smoothing and no coarse solver, a first level costs little.
_AGGREGATES_ALONE = {
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
#: The share of the rows that the first coarse level may keep. It is usually about a tenth.
_LEAST_COARSENING = 1 / 3
#: PETSc's Gauss-Seidel takes a block for singular at about 1e-15, whatever the units. So a matrix
#: with a diagonal entry below this is scaled.
_SMALL_ENTRY = 1e-8


class Multigrid:
    """A V-cycle: BoomerAMG for a scalar field, and smoothed aggregation for a vector."""

    def __init__(self, system: FineSystem):
        rows = system.rows
        matrix = system.definite_matrix()
        least = system.comm.allreduce(system.diagonal.min(initial=np.inf), MPI.MIN)
        self._unit = least if 0 < least < _SMALL_ENTRY else 1.0
        if self._unit != 1:
            matrix = matrix / self._unit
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
        self._matrix = matrix
        settings = _BOOMERAMG if has_hypre else _GAMG
        if not has_hypre and not _coarsens_well(matrix):
            settings = settings | {"pc_gamg_threshold": -1}
        self._cycle = PETSc.PC().create(matrix.comm)
        _set_up(self._cycle, matrix, options.FINE, settings)
        self._cycle.viewFromOptions("-ksp_view", self._cycle)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Apply one cycle, to residuals shaped (row,) or (vector, row)."""
        if residual.ndim > 1:
            return np.array([self(row) for row in residual])
        residual = residual / self._unit
        if self._places is None:
            return petsc.apply(self._cycle.apply, self._matrix, residual)
        padded = np.zeros(self._size)
        padded[self._places] = residual
        return petsc.apply(self._cycle.apply, self._matrix, padded)[self._places]


def _set_up(cycle: PETSc.PC, matrix: PETSc.Mat, prefix: str, settings: Mapping[str, Any]) -> None:
    """Set up a preconditioner for a matrix, with settings that the user's options override."""
    cycle.setOperators(matrix)
    with options.defaults(prefix, settings):
        cycle.setOptionsPrefix(prefix)
        cycle.setFromOptions()
        cycle.setUp()


def _coarsens_well(matrix: PETSc.Mat) -> bool:
    """Whether GAMG's threshold leaves aggregates so large that its coarse levels stay sparse.

    In flat cells a node has strong couplings along one line only. The levels then fill in, and take
    far longer to build than a factor does.
    """
    with petsc.destroying(trial := PETSc.PC().create(matrix.comm)):
        trial.setType("gamg")
        trial.setGAMGLevels(2)
        _set_up(trial, matrix, options.INTERNAL, _GAMG | _AGGREGATES_ALONE)
        if trial.getMGLevels() == 1:
            return True
        size, coarse_size = trial.getMGInterpolation(1).getSize()
    return coarse_size <= _LEAST_COARSENING * size


def _by_node(matrix: PETSc.Mat, unknowns: Unknowns) -> tuple[PETSc.Mat, np.ndarray]:
    """Pad a matrix to whole nodes. Returns the new matrix, and each unknown's row in it.

    GAMG aggregates whole nodes. So where a node has only some components fixed, they come back as
    rows that are coupled to nothing.
    """
    comm = unknowns.comm
    size = unknowns.V.dofmap.index_map_bs
    dofs = np.arange(unknowns.num_dofs)
    nodes, components = (
        unknowns.pick(1.0 * x)
        for x in (dofs // size + offsets_of(comm.allgather(len(dofs)))[comm.rank], dofs % size)
    )
    components = np.rint(components).astype(int)
    is_first = (np.diff(nodes, prepend=-1) != 0) | (np.diff(components, prepend=size) <= 0)
    places = (np.cumsum(is_first) - 1) * size + components
    height = is_first.sum() * size
    starts = offsets_of(comm.allgather(height))
    rows = petsc.to_scipy(matrix)
    lengths = np.zeros(height, dtype=int)
    lengths[places] = np.diff(rows.indptr)
    local = rows.indices - unknowns.start
    columns = np.empty_like(rows.indices)
    is_own = (local >= 0) & (local < unknowns.size)
    numbers = places + starts[comm.rank]
    columns[is_own] = numbers[local[is_own]]
    columns[~is_own] = Exchange(comm, unknowns.ranges, rows.indices[~is_own]).fetch(numbers)
    rows = sp.csr_array((rows.data, columns, offsets_of(lengths)), (height, starts[-1]))
    diagonal = petsc.diagonal(matrix)  # collective, so not under a test that differs by rank
    if not lengths.all():
        typical = np.median(diagonal) * (lengths == 0)
        rows = petsc.plus_diagonal(rows, starts[comm.rank], typical)
    blocked = petsc.to_petsc(comm, rows, height, size)
    blocked.setOption(PETSc.Mat.Option.SPD, True)
    return blocked, places


def _set_near_null_space(matrix: PETSc.Mat, motions: np.ndarray, places: np.ndarray | None) -> None:
    """Orthonormalise motions, shaped (motion, row), and attach them to the matrix for GAMG."""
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

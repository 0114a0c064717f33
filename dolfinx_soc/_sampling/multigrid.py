"""PETSc's algebraic multigrid on the fine matrix, with a measure of how well it works."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Unknowns, factor_bytes
from dolfinx_soc._support import Exchange, memory, not_definite, offsets_of, petsc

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
#: Noise has a part in every mode. By this tolerance, CG has met those that multigrid is slow for.
_TRIAL = 1e-7
#: Multigrid has stalled if that takes more steps. The samples would then cost more than a factor.
_STALLED = 250


class Multigrid:
    """A V-cycle B for the fine matrix A; or where multigrid stalls, the inverse of A from MUMPS.

    Args:
        matrix: A.
        unknowns: Its rows.
        motions: The fields that have next to no energy, one per row.

    Attributes:
        lowest: The least eigenvalue of BA. An error with the residual r has at most the energy
            r·Br / lowest.
    """

    def __init__(self, matrix: PETSc.Mat, unknowns: Unknowns, motions: np.ndarray):
        self._matrix = matrix
        self._rows: slice | np.ndarray = slice(None)
        if unknowns.V.dofmap.index_map_bs > 1:
            self._matrix, self._rows = _by_node(matrix, unknowns, motions)
        has_hypre = len(motions) == 1 and PETSc.Sys.hasExternalPackage("hypre")
        self._cycle = PETSc.PC().create(unknowns.comm)
        self._cycle.setOperators(self._matrix)
        with petsc.options(_BOOMERAMG if has_hypre else _GAMG) as prefix:
            self._cycle.setOptionsPrefix(prefix)
            self._cycle.setFromOptions()
            self._cycle.setUp()

        noise = np.random.default_rng(unknowns.comm.rank).normal(size=unknowns.size)
        self.lowest = self._iterated(noise * petsc.diagonal(matrix) ** 0.5, _TRIAL)[1]
        if not self.lowest:
            self._cycle.destroy()
            self._matrix, self._rows, self.lowest = matrix, slice(None), 1.0
            self._cycle = _factored(matrix, unknowns)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """One cycle, for a vector or for each row of an array."""
        if residual.ndim > 1:
            return np.array([self(row) for row in residual])
        return petsc.solve(self._cycle, self._padded(residual))[self._rows]

    def solve(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        """The solution, with about this relative error in energy."""
        # The error lies between √(r·Br) and its bound, and mostly below their geometric mean.
        return self._iterated(load, tolerance * self.lowest**0.25)[0]

    def _iterated(self, load: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """CG's solution, and the least eigenvalue that it has met. That is 0 if CG has failed."""
        solver, reasons = PETSc.KSP().create(self._matrix.comm), PETSc.KSP.ConvergedReason
        x, b = self._matrix.createVecs()
        with petsc.destroying(solver, x, b):
            solver.setPC(self._cycle)
            solver.setType("cg")
            solver.setNormType(PETSc.KSP.NormType.NATURAL)
            solver.setTolerances(rtol=tolerance, atol=0, divtol=np.inf, max_it=_STALLED)
            solver.setComputeSingularValues(True)
            b.array_w[:] = self._padded(load)
            solver.solve(b, x)
            if solver.getConvergedReason() == reasons.DIVERGED_INDEFINITE_MAT:
                raise not_definite()
            has_worked = solver.getConvergedReason() > 0 and solver.getIterationNumber() > 0
            lowest = min(solver.computeExtremeSingularValues()[1], 1.0) if has_worked else 0.0
            return x.array_r[self._rows].copy(), lowest

    def _padded(self, values: np.ndarray) -> np.ndarray:
        padded = np.zeros(self._matrix.getLocalSize()[0])
        padded[self._rows] = values
        return padded


def _by_node(
    matrix: PETSc.Mat, unknowns: Unknowns, motions: np.ndarray
) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix as GAMG needs it, and where the unknowns are in it.

    GAMG aggregates whole nodes. So where a node has only some components fixed, they come back as
    rows that are coupled to nothing.
    """
    comm, size = unknowns.comm, unknowns.V.dofmap.index_map_bs
    dofs = np.arange(unknowns.num_dofs)
    nodes, components = (
        unknowns.restrict(1.0 * x) / unknowns.multiplicities()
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

    vectors: list[PETSc.Vec] = []
    for motion in motions:
        vector = blocked.createVecRight()
        vector.array_w[places] = motion
        length = vector.norm()
        for earlier in 2 * vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 1e-8 * length:
            vectors.append(vector)
    blocked.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
    return blocked, places


def _factored(matrix: PETSc.Mat, unknowns: Unknowns) -> PETSc.PC:
    nbytes = factor_bytes(unknowns, unknowns.num_cells) / unknowns.comm.size
    job = "Multigrid stalls on this form, and a direct solver in its place"
    memory.require(unknowns.comm, nbytes, job, "Use a lower contrast, or more machines")
    if (factor := petsc.cholesky(matrix)) is None:
        raise not_definite()
    return factor

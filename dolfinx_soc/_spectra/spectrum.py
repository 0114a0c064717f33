"""Eigenvalue problems, through SLEPc or, where they are small, LAPACK."""

from collections.abc import Callable, Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from slepc4py import SLEPc

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._solvers import Accuracy, FineSolver
from dolfinx_soc._support import (
    NotConvergedError,
    agreed,
    dot,
    from_root,
    linalg,
    memory,
    petsc,
    require_same,
    stack_rows,
    stop_if_interrupted,
)

Action = Callable[[np.ndarray], np.ndarray]
#: An eigenvalue below this share of the shift is that of a rigid motion.
ZERO = 1e-8
#: Lanczos's cost for each eigenvalue and entry of the matrix, in LAPACK's operations. It takes four
#: steps for an eigenvalue, and each spends as long on an entry as 25 operations take.
_PER_ENTRY = 100
#: The accuracy of the fine solves in an eigensolver that is to find four digits.
_FOR_NORMS = Accuracy(1e-8, 1.0)


def operator_norm(comm: MPI.Comm, mass: PETSc.Mat, action: Action, rounding: float) -> float:
    """Compute the norm of a symmetric map from loads to functions, in the mass norm.

    Args:
        comm: The communicator.
        mass: The inner product.
        action: The map.
        rounding: A size below which the map is noise, on which no eigensolver converges.
    """
    size, _ = linalg.power_iteration(
        lambda x: action(petsc.multiply(mass, x)),
        np.random.default_rng(comm.rank).normal(size=mass.getLocalSize()[0]),
        steps=2,
        norm=lambda x: dot(comm, x, petsc.multiply(mass, x)) ** 0.5,
    )
    if size <= rounding:
        return float(size)

    # Both sides of order one, whatever the units.
    unit = mass.norm(PETSc.NormType.INFINITY)
    B = mass / unit
    context = _Shell(comm, lambda x: petsc.multiply(B, action(petsc.multiply(mass, x))) / size)
    A = PETSc.Mat().createPython(mass.getSizes(), context, comm=comm)
    A.setUp()
    solver = _eigensolver(A, B)
    with petsc.destroying(solver, A, B):
        ksp = solver.getST().getKSP()
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-12)
        solver.setDimensions(1, min(24, mass.getSize()[0]))
        solver.setTolerances(1e-4, 200)
        _solve(solver, 1)
        return float(abs(solver.getEigenvalue(0).real) * size)


def compression_error(coarse: CoarseSpace, solver: FineSolver, mass: PETSc.Mat) -> float:
    """Compute the compression error ‖A⁻¹ - ΨK⁻¹Ψᵀ‖ in the mass norm."""
    system = solver.system

    def solve(load: np.ndarray) -> np.ndarray:
        (solution,) = solver.solve(load[None], _FOR_NORMS)
        return solution.accurate_x()

    def apply_difference(load: np.ndarray) -> np.ndarray:
        # Projected on both sides, so that no large terms have to cancel.
        x = solve(load - system.times(coarse.apply(load)))
        return x - coarse.apply(system.times(x))

    ones = np.ones(mass.getLocalSize()[0])
    load = petsc.multiply(mass, ones)
    typical = dot(coarse.comm, load, solve(load)) / dot(coarse.comm, load, ones)
    return operator_norm(coarse.comm, mass, apply_difference, 1e-18 * typical)


def require_room_for_eigenpairs(unknowns: Unknowns, n: int, basis_size: int) -> None:
    """Refuse `n` eigenpairs if the basis or the memory is too small, or the ranks differ in `n`."""
    comm = unknowns.V.mesh.comm
    with agreed(comm):
        if n > basis_size:
            raise ValueError(
                f"The basis has {basis_size} functions, too few for {n} eigenpairs. "
                "Ask for fewer, or compress with more coarse cells."
            )
    require_same(comm, n=n)
    nbytes = 8.0 * 2 * n * unknowns.num_dofs
    memory.require(comm, nbytes, f"Solving for {n} eigenpairs", "Ask for fewer at a time")


def dense_eigenpairs(
    comm: MPI.Comm, M: sp.sparray, K: sp.sparray, n: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Solve Kx = λMx densely, for matrices that every rank holds whole.

    Returns the `n` lowest eigenvalues or all of them, ascending, and their vectors of unit energy,
    shaped (row, mode).
    """
    size = K.shape[0]
    nbytes = 8.0 * size * (4 * size * (comm.rank == 0) + 2 * (n or size))
    memory.require(comm, nbytes, f"Diagonalising {size} functions", "Use fewer coarse cells")

    def diagonalise() -> tuple[np.ndarray, np.ndarray]:
        # As M x = K x / λ, which keeps the lowest accurate however high the highest are.
        wanted = None if n is None else (size - n, size - 1)
        dense = (A.toarray("F") for A in (M, K))
        return eigh(*dense, overwrite_a=True, overwrite_b=True, subset_by_index=wanted)

    # On one rank, so that repeated eigenvalues get the same vectors on all.
    inverses, vectors = from_root(comm, diagonalise)
    return 1 / np.maximum(inverses[::-1], 1e-16 * inverses[-1]), vectors[:, ::-1].copy()


def lowest_eigenpairs(
    coarse: CoarseSpace, mass: PETSc.Mat, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the `n` lowest eigenpairs of the Galerkin problem.

    Returns the eigenvalues, and coefficients of unit mass, shaped (mode, owned function).
    """
    coarse_mass = coarse.scale_matrix(coarse.basis.galerkin(mass, coarse.basis))
    comm = coarse.comm
    ranges = coarse.basis.ranges
    # LAPACK's work is the cube of the size. Lanczos reads the matrices, and its own vectors.
    size = int(ranges[-1])
    entries = comm.allreduce(coarse.rows.nnz)
    if size < 100 + 12 * n or size**3 < _PER_ENTRY * n * entries:
        with petsc.destroying(coarse_mass):
            M, K = (stack_rows(comm, petsc.to_scipy(A)) for A in (coarse_mass, coarse.matrix))
        values, modes = dense_eigenpairs(comm, M, K, n)
        owned = modes[ranges[comm.rank] : ranges[comm.rank + 1]]
        return values, coarse.scale * (owned * np.sqrt(values)).T
    unit = coarse_mass.norm(PETSc.NormType.INFINITY)
    coarse_mass.scale(1 / unit)
    pairs: list[tuple[float, PETSc.Vec]] = []
    # A Krylov space may hold only one vector of a repeated eigenvalue. So look again, beside
    # all that was found, until nothing new is among the lowest.
    while True:
        found = _largest_eigenpairs(coarse_mass, coarse, n, [vector for _, vector in pairs])
        is_new = len(pairs) < n or found[0][0] > pairs[n - 1][0] * (1 + 1e-9)
        pairs = sorted(pairs + found, key=lambda pair: -pair[0])
        if not is_new or len(pairs) >= coarse.basis.ranges[-1]:
            break
    with petsc.destroying(coarse_mass, *(vector for _, vector in pairs)):
        lowest = [(value * unit, vector) for value, vector in pairs[:n]]
        vectors = [coarse.scale * vector.array_r / np.sqrt(abs(value)) for value, vector in lowest]
    return np.array([1 / value for value, _ in lowest]), np.array(vectors)


def _largest_eigenpairs(
    mass: PETSc.Mat, coarse: CoarseSpace, n: int, known: Sequence[PETSc.Vec]
) -> list[tuple[float, PETSc.Vec]]:
    """Find the largest μ of Mx = μKx besides the known vectors, each with x of unit energy."""
    solver = _eigensolver(mass, coarse.matrix)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    with petsc.destroying(solver):
        n = min(n, 4) if known else n
        solver.setDimensions(n)
        solver.setTolerances(1e-10, 1000)
        ksp = solver.getST().getKSP()
        ksp.setType("preonly")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Shell(coarse.comm, coarse.solve_scaled))
        if known:
            solver.setDeflationSpace(list(known))
        _solve(solver, n)
        pairs = []
        for i in range(n):
            vector = mass.createVecRight()
            value = solver.getEigenpair(i, vector).real
            x = vector.array_r
            vector.scale(dot(coarse.comm, x, petsc.multiply(coarse.matrix, x)) ** -0.5)
            pairs.append((value, vector))
    return pairs


def _eigensolver(A: PETSc.Mat, B: PETSc.Mat) -> SLEPc.EPS:
    """Make SLEPc's solver for the largest eigenvalues of the symmetric problem Ax = μBx."""
    solver = SLEPc.EPS().create(A.comm)
    solver.setOperators(A, B)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    return solver


def _solve(solver: SLEPc.EPS, n: int) -> None:
    """Run an eigensolver, and raise `NotConvergedError` unless `n` eigenvalues converge."""
    solver.solve()
    if solver.getConverged() < n:
        raise NotConvergedError(
            f"SLEPc converged on {solver.getConverged()} of {n} eigenvalues. They may be lost in "
            "rounding: ask for fewer, or use a coarser mesh."
        )


class _Shell:
    """An action on arrays, as the context of a PETSc Python matrix or preconditioner."""

    def __init__(self, comm: MPI.Comm, action: Action):
        self._comm = comm
        self._action = action

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        stop_if_interrupted(self._comm)
        y.array_w[:] = self._action(x.array_r)

    apply = mult

"""Jobs that the basis does not help, beside the usual solver for each."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401 (before PETSc)

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_vector, set_bc
from scipy.sparse.linalg import eigsh

import dolfinx_soc as soc

import cases
from cases import comm, common, materials, timed
from peers import BOOMERAMGS, HAS_HYPRE, matrix_of, solver_with

Solve = Callable[[], fem.Function]
_FACTOR = common.MUMPS | {"mat_mumps_icntl_7": 2}
_MULTIGRID = (
    BOOMERAMGS["BoomerAMG (aggressive, threshold 0.7)"] if HAS_HYPRE else {"pc_type": "gamg"}
)


def off_basis(name: str, is_small: bool) -> tuple[float, float, float]:
    """Our seconds, the peer's, and the largest difference in the results beside their peak."""
    job, large, small = JOBS[name]
    ours, theirs = job(*(small if is_small else large))
    turns = [(timed(ours), timed(theirs)) for _ in range(3)]
    (mine, x), (peer, y) = (min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True))
    return mine, peer, np.abs(x - y).max() / np.abs(y).max()


def heat(kind: str, n: int, steps: int) -> tuple[Any, Any]:
    """Implicit Euler steps. The peer assembles its matrix, and sets its solver up, once."""
    case = cases.make(kind, n, 0)
    u = fem.Function(case.V)
    a = materials.mass(case.V) + 1e-4 * case.a
    L = u * ufl.TestFunction(case.V) * ufl.dx + 1e-4 * case.L
    _, load = fem.form([a, L])
    iteration = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_initial_guess_nonzero": True}
    settings = _MULTIGRID | iteration if kind == "cube" else _FACTOR

    def set_up_once() -> Solve:
        solver = solver_with(matrix_of(a, case.bcs), settings)
        x = fem.Function(case.V)

        def solve() -> fem.Function:
            set_bc(b := assemble_vector(load), case.bcs)
            solver.solve(b, x.x.petsc_vec)
            return x

        return solve

    def loop(make: Callable[[], Solve]) -> np.ndarray:
        u.x.array[:] = 0
        solve = make()
        for _ in range(steps):
            u.x.array[:] = solve().x.array
        return u.x.array.copy()

    return partial(loop, lambda: soc.LinearProblem(a, L, bcs=case.bcs).solve), partial(
        loop, set_up_once
    )


def changing(n: int, steps: int, growth: float) -> tuple[Any, Any]:
    """A step that grows, or with no growth a new medium at each. The peer is DOLFINx's class."""
    case = cases.make("diffusion", n, 0)
    u, dt = fem.Function(case.V), fem.Constant(case.V.mesh, 1.0)
    a = materials.mass(case.V) + dt * case.a
    L = (u + dt) * ufl.TestFunction(case.V) * ufl.dx
    medium = case.k.x.array.copy()

    def loop(make: Any) -> np.ndarray:
        problem, rng = make(a, L, bcs=case.bcs), np.random.default_rng(0)
        u.x.array[:] = 0
        for step in range(steps):
            dt.value = 1e-4 * growth**step
            case.k.x.array[:] = rng.permutation(medium) if growth == 1 else medium
            u.x.array[:] = problem.solve().x.array
        return u.x.array.copy()

    return partial(loop, soc.LinearProblem), partial(loop, common.linear_problem)


def sources(n: int, count: int) -> tuple[Any, Any]:
    """Point sources with a reaction term, on a graded mesh. Each side starts with no factor."""
    V = _graded_space(n, 1, lambda x: 200 * np.sinh(4 * x) / np.sinh(4))
    a = materials.diffusion(V, 1) + fem.Constant(V.mesh, 1.6e-3) * materials.mass(V)
    loads = [soc.point_load(V, (x, 0)) for x in np.linspace(-40, 40, count)]
    operators = [soc.compress(a) for _ in range(3)]

    def theirs() -> np.ndarray:
        solver = solver_with(matrix_of(a), _FACTOR)
        solutions = [b.duplicate() for b in loads]
        for b, x in zip(loads, solutions, strict=True):
            solver.solve(b, x)
        return solutions[-1].array.copy()

    return lambda: operators.pop().solve_many(loads)[-1].x.array, theirs


def hydrogen(n: int, count: int) -> tuple[Any, Any]:
    """The levels of an atom in the plane. The peer is SciPy's shift and invert, below them."""
    V = _graded_space(n, 2, lambda x: 50 * np.sinh(7 * x) / np.sinh(7))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) - u * v / ufl.sqrt(x**2)) / 2 * ufl.dx(degree=5)
    bcs = common.fixed_boundary(V)
    operators = [soc.compress(a, bcs=bcs, shift="auto") for _ in range(3)]

    def theirs() -> np.ndarray:
        (K, M), _ = common.free_matrices([a, materials.mass(V)], bcs)
        return np.sort(eigsh(K, count, M, sigma=-0.6)[0])

    return lambda: operators.pop().eigenpairs(count)[0], theirs


def _graded_space(n: int, degree: int, grading: Any) -> fem.FunctionSpace:
    domain = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)
    domain.geometry.x[:] = grading(domain.geometry.x)
    return fem.functionspace(domain, ("Lagrange", degree))


JOBS: dict[str, tuple[Any, ...]] = {
    "heat": (heat, ("diffusion", 256, 100), ("diffusion", 24, 4)),
    "heat in a solid": (heat, ("cube", 64, 20), ("cube", 8, 3)),
    "growing steps": (changing, (24, 60, 1.2), (8, 3, 1.2)),
    "new media": (changing, (160, 12, 1), (8, 3, 1)),
    "point sources": (sources, (160, 48), (24, 4)),
    "hydrogen": (hydrogen, (30, 9), (16, 2)),
}

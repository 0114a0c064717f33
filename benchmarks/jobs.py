"""Whole jobs, from compiled forms to the last result, beside the peers that are best at them."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.linalg import eigh, solve_triangular
from slepc4py import SLEPc

import dolfinx_soc as soc

import cases
from cases import chip, comm, common, floorplans, materials, timed
from peers import matrix_of

#: MUMPS's numbers for AMF, PORD and METIS.
ORDERINGS = (2, 4, 5)
#: The steps that are compared with the fine mesh's: four times the chip's slowest time.
_CHECKED = 40


def chip_transient(folder: str | None, n: int, steps: int) -> list[tuple[Any, ...]]:
    """Time a chip's block temperatures under a power trace. Rows are (solver, seconds, error)."""
    blocks, watts = floorplans.example()
    if folder:
        blocks = floorplans.read_floorplan(Path(folder) / "ev6.flp")
        watts = floorplans.read_power(Path(folder) / "gcc.ptrace", blocks)
    watts = np.resize(watts, (steps, len(blocks)))
    a, m, loads = chip.package(blocks, n)
    fem.form([a, m, *loads])

    def ours() -> np.ndarray:
        model = soc.compress(a, mass=m).reduced_model(loads, loads)
        return model.transient(watts, chip.DT).outputs

    def assembled() -> tuple[PETSc.Mat, PETSc.Mat, np.ndarray]:
        vectors = [fem.assemble_vector(fem.form(L)).array.copy() for L in loads]
        return matrix_of(a), matrix_of(m), np.array(vectors)

    def krylov(moments: int, shift: float) -> np.ndarray:
        K, M, B = assembled()
        return diagonalised_transient(*krylov_model(K, M, B, moments, shift, ordering), watts)

    assembly, (K, M, B) = timed(assembled)
    set_up, ordering = min((timed(lambda o=o: cholesky_factor(K, o))[0], o) for o in ORDERINGS)
    exact = krylov(8, 0)
    moments, shift = next(
        (moments, shift)
        for moments in range(1, 9)
        for shift in (0, 0.3 / chip.DT, 1 / chip.DT)
        if np.abs(krylov(moments, shift) - exact).max() <= 0.05
    )
    (mine, y), (theirs, z) = _best_in_turn(ours, lambda: krylov(moments, shift))

    factor = cholesky_factor(K + M / chip.DT, ordering)
    x, b = K.createVecs()
    spread = sp.csr_array(B)

    def march() -> None:
        for row in watts[:100]:
            M.mult(x, b)
            b.array[:] = b.array / chip.DT + row @ spread
            factor.apply(b, x)
            spread @ x.array_r

    stepping = assembly + set_up + timed(march)[0] * steps / len(watts[:100])
    return [
        ("dolfinx-soc", mine, f"{np.abs(y - exact).max():.3f} K"),
        ("MUMPS at each step (100 timed)", stepping, ""),
        (
            f"block Krylov, {moments} moments at {shift:.0f}/s",
            theirs,
            f"{np.abs(z - exact).max():.3f} K",
        ),
    ]


def chip_tiles(n: int, count: int, steps: int) -> dict[str, Any]:
    """Time a chip whose count × count tiles are each an input and an output, beside block Krylov.

    The powers are random, up to 0.1 W. The peer's entries are missing where it does not fit.
    """
    a, m, _ = chip.package([floorplans.Block("die", 0.016, 0.016, 0, 0)], n)
    fem.form([a, m])
    watts = 0.1 * np.random.default_rng(0).random((steps, count**2))

    def ours() -> np.ndarray:
        model = soc.compress(a, mass=m).reduced_model(loads := chip.tiles(a, count), loads)
        return model.transient(watts, chip.DT).outputs[:_CHECKED]

    seconds, y = timed(ours)
    result = {"ours": seconds, "memory": cases.peak_megabytes()}
    assembly, (K, M, loads) = timed(lambda: (matrix_of(a), matrix_of(m), chip.tiles(a, count)))
    B = sp.csr_array(loads.getValuesCSR()[::-1], shape=loads.getSize()).T
    ordering = min((timed(lambda o=o: cholesky_factor(K, o))[0], o) for o in ORDERINGS)[1]
    exact = _exact_steps(K, M, B, watts[:_CHECKED], ordering)
    result["error"] = np.abs(y - exact).max()
    # The peer holds its basis twice, and some blocks of it. It is left out where that cannot fit.
    for moments, shift in itertools.product(range(1, 5), (0.3 / chip.DT, 1 / chip.DT, 0)):
        if 8 * (2 * moments + 4) * np.prod(B.shape) > 12e9:
            break
        seconds, reduced = timed(
            lambda k=moments, s=shift: krylov_model(K, M, B.toarray("C"), k, s, ordering)
        )
        error = np.abs(diagonalised_transient(*reduced, watts[:_CHECKED]) - exact).max()
        if error <= 0.05:
            seconds += assembly + timed(lambda r=reduced: diagonalised_transient(*r, watts))[0]
            return result | {"theirs": seconds, "their error": error, "moments": moments}
    return result


def plate_sweep(n: int, highest: int) -> list[tuple[Any, ...]]:
    """Time a plate's response to two forces at two probes. Rows are (solver, seconds, error).

    The 1,000 frequencies end at that of mode `highest`, which has 2% damping.
    """
    case = cases.make("plate", n, 0)
    m = materials.mass(case.V)
    places = [(0.31, 0.42), (0.66, 0.23), (0.77, 0.68), (0.2, 0.81)]
    fem.form(m)
    points = [soc.point_load(case.V, x) for x in places]
    B = np.array([b.array_r for b in points])

    def modal(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Eigenvalues, the modes at the points, and the static part of the other modes."""
        values, vectors, solver = _slepc(case.a, m, case.bcs, count, 1e-4)
        at_points = B @ np.array(vectors).T
        x = points[0].duplicate()
        static = np.empty((2, 2))
        for column, force in zip(static.T, points, strict=False):
            solver.getST().getKSP().solve(force, x)
            column[:] = B[2:] @ x.array_r
        return values, at_points, static

    def swept(values: np.ndarray, at: np.ndarray, static: np.ndarray) -> np.ndarray:
        stiffness = 1 + 1j * omegas[:, None] * damping[1]
        gains = 1 / (stiffness * values - omegas[:, None] ** 2) - 1 / (stiffness * values)
        return np.einsum("om,wm,im->woi", at[2:], gains, at[:2]) + static / stiffness[..., None]

    def ours() -> np.ndarray:
        model = soc.compress(case.a, bcs=case.bcs).reduced_model(points[:2], points[2:])
        return model.harmonic(omegas, damping)

    values, at_points, static = modal(4 * highest)
    top = values[highest - 1] ** 0.5
    omegas = np.linspace(top / 1000, top, 1000)
    damping = (0, 0.04 / top)
    # The truth: those modes, and for the rest a smooth curve through a few direct solves.
    nodes = np.array([0, 400, 750, 930, 999])
    seconds, direct = timed(
        lambda: common.fine_response(case.a, m, case.bcs, points, omegas[nodes], damping)
    )
    exact = swept(values, at_points, static)
    rest = (direct[:, 2:, :2] - exact[nodes]).reshape(-1, 4)
    exact += (
        np.vander(omegas / top, 5) @ np.linalg.solve(np.vander(omegas[nodes] / top), rest)
    ).reshape(-1, 2, 2)

    def error(response: np.ndarray) -> float:
        return (np.abs(response - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2))).max()

    counts = range(highest, 4 * highest + 1, max(highest // 10, 1))
    count = next(
        (k for k in counts if error(swept(values[:k], at_points[:, :k], static)) <= 0.01),
        counts[-1],
    )
    (mine, y), (theirs, z) = _best_in_turn(ours, lambda: swept(*modal(count)))
    # A complex factorisation costs at least a real one, which is all that this PETSc has.
    K = matrix_of(case.a, case.bcs)
    real = min(timed(lambda o=o: _refactor(K, o))[1] for o in ORDERINGS)
    return [
        ("dolfinx-soc", mine, f"{error(y):.2%}"),
        ("a complex SuperLU factorisation each (5 timed)", 200 * seconds, ""),
        ("a real MUMPS factorisation each, as a lower bound (1 timed)", 1000 * real, ""),
        (f"SLEPc, {count} modes and a static correction", theirs, f"{error(z):.2%}"),
    ]


def lowest_modes(n: int, count: int) -> list[tuple[Any, ...]]:
    """Time the lowest `count` eigenpairs of diffusion. Rows are (solver, seconds, error)."""
    case = cases.make("diffusion", n, 0)
    m = materials.mass(case.V)
    fem.form(m)
    exact = _slepc(case.a, m, case.bcs, count + 2, 1e-5)[0][:count]
    # SLEPc's tolerance is on the residual, so this is as loose as still gives 3%.
    (mine, y), (theirs, z) = _best_in_turn(
        lambda: soc.compress(case.a, bcs=case.bcs).eigenpairs(count)[0],
        lambda: _slepc(case.a, m, case.bcs, count, 1e-2)[0],
    )
    return [
        (name, seconds, f"{np.abs(values / exact - 1).max():.2%}")
        for name, seconds, values in (
            ("dolfinx-soc", mine, y),
            ("SLEPc, shift and invert", theirs, z),
        )
    ]


def _best_in_turn(*actions: Any) -> list[tuple[float, Any]]:
    """For each action, the seconds and the result of the faster of two alternating runs."""
    rounds = [[timed(action) for action in actions] for _ in range(2)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def use_mumps(pc: PETSc.PC, ordering: int) -> None:
    """Make a preconditioner MUMPS's Cholesky factor."""
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(7, ordering)
    pc.getFactorMatrix().setMumpsIcntl(14, 100)


def cholesky_factor(A: PETSc.Mat, ordering: int) -> PETSc.PC:
    """MUMPS's Cholesky factor of a matrix, with one of the `ORDERINGS`."""
    pc = PETSc.PC().create(comm)
    pc.setOperators(A)
    use_mumps(pc, ordering)
    pc.setUp()
    return pc


def _refactor(A: PETSc.Mat, ordering: int) -> float:
    """The time of a factorisation whose pattern has been analysed."""
    pc = cholesky_factor(A, ordering)
    A.scale(2)
    return timed(pc.setUp)[0]


def krylov_model(
    K: PETSc.Mat,
    M: PETSc.Mat,
    B: np.ndarray,
    moments: int,
    shift: float,
    ordering: int,
    C: sp.sparray | None = None,
) -> tuple[np.ndarray, ...]:
    """The reduced M, K, B and Cᵀ, by block Arnoldi for (K + shift M)⁻¹M in the mass inner product.

    `B` has the axes (inputs, unknowns), and `C` (outputs, unknowns). By default C is B.
    """
    shifted = K.copy()
    shifted.axpy(shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    shifted.setOption(PETSc.Mat.Option.SPD, True)
    pc = cholesky_factor(shifted, ordering)
    width = len(B)
    basis, weighted = np.empty((2, moments * width, B.shape[1]))

    def through(action: Any, rows: np.ndarray) -> np.ndarray:
        result = np.empty_like(rows)
        action(
            *(PETSc.Mat().createDense(x.shape[::-1], array=x.T, comm=comm) for x in (rows, result))
        )
        return result

    for done in range(0, len(basis), width):
        block = through(pc.getFactorMatrix().matSolve, weighted[done - width : done] if done else B)
        for _ in range(1 + (moments > 4)):  # once is enough for a few moments
            block -= (block @ weighted[:done].T) @ basis[:done]
        products = through(M.matMult, block)
        inverse = solve_triangular(
            np.linalg.cholesky(block @ products.T), np.eye(width), lower=True
        )
        basis[done : done + width] = inverse @ block
        weighted[done : done + width] = inverse @ products
    loads = basis @ B.T
    probes = loads if C is None else (C @ basis.T).T
    return basis @ weighted.T, basis @ through(K.matMult, basis).T, loads, probes


def _exact_steps(
    K: PETSc.Mat, M: PETSc.Mat, B: sp.sparray, watts: np.ndarray, ordering: int
) -> np.ndarray:
    """The chip's outputs on the fine mesh, as (steps, outputs), by steps that are exact in time.

    The matrix exponential is a polynomial in R = (M + γK)⁻¹M, to six digits.
    """
    gamma = chip.DT / 8
    x, b = K.createVecs()
    shifted = M.copy()
    shifted.axpy(gamma, K, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    factor = cholesky_factor(shifted, ordering)
    K, M = (sp.csr_array(A.getValuesCSR()[::-1]) for A in (K, M))
    gain = np.polynomial.Chebyshev.interpolate(
        lambda r: -np.expm1(8 - 8 / r) * gamma / (1 - r), 12, (0, 1)
    )

    def solved(load: np.ndarray) -> np.ndarray:
        b.array[:] = load
        factor.apply(b, x)
        return x.array_r.copy()

    u = np.zeros(B.shape[1])
    outputs = []
    for row in watts:
        first = solved(row @ B - K @ u)
        terms = [first, 2 * solved(M @ first) - first]
        while len(terms) < len(gain.coef):
            terms.append(4 * solved(M @ terms[-1]) - 2 * terms[-1] - terms[-2])
        u = u + gain.coef @ terms
        outputs.append(B @ u)
    return np.array(outputs)


def diagonalised_transient(
    M: np.ndarray,
    K: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    signals: np.ndarray,
    dt: float = chip.DT,
) -> np.ndarray:
    """The outputs of a `krylov_model` as (steps, outputs), by steps that are exact in time."""
    values, vectors = eigh(K, M)
    gain = -np.expm1(-dt * values)
    state = np.zeros(len(K))
    states = signals @ (B.T @ vectors) / values
    for row in states:
        state = state + gain * (row - state)
        row[:] = state
    return states @ (vectors.T @ C)


def use_shift_and_invert(solver: SLEPc.EPS, K: PETSc.Mat) -> None:
    """Have an eigensolver find the values nearest to zero, with MUMPS's factor of K."""
    solver.setTarget(0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.setPurify(False)
    solver.getST().setType("sinvert")
    ksp = solver.getST().getKSP()
    ksp.setType("preonly")
    ksp.setOperators(K)
    use_mumps(ksp.pc, ORDERINGS[0])


def _slepc(
    a: ufl.Form, m: ufl.Form, bcs: Sequence[fem.DirichletBC], count: int, tol: float
) -> tuple[np.ndarray, list[np.ndarray], SLEPc.EPS]:
    """The lowest eigenvalues, their vectors of unit mass, and the Krylov-Schur solver."""
    K = matrix_of(a, bcs)
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(K, matrix_of(m, bcs, 0))
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count, int(1.7 * count) + 10)  # about the fewest that need no restart
    solver.setTolerances(tol)
    use_shift_and_invert(solver, K)
    solver.solve()
    x = K.createVecRight()
    values = []
    vectors = []
    for i in range(count):
        values.append(solver.getEigenpair(i, x).real)
        vectors.append(x.array_r.copy())
    return np.array(values), vectors, solver

"""Meshes of a million unknowns in 3D, beside algebraic multigrid."""

from functools import partial
from pathlib import Path
from sys import stderr
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector
from scipy.linalg import eigh
from slepc4py import SLEPc

import dolfinx_soc as soc

import cases
import ordinary
from cases import comm, common, materials, spe10, timed
from peers import BOOMERAMG, System, matrix_of, multigrid_settings, set_near_null_space, solver_with

#: Modes beyond the wanted ones, which keep the reference's highest accurate.
_GUARD = 0.1
#: The modes on which LOBPCG is timed. Its later blocks of modes take no less time.
_TIMED = 32
#: LOBPCG's sizes of block, from SLEPc's default down.
_BLOCKS = (16, 8, 4)


def _case(kind: str, n: int, path: str | None) -> cases.Case:
    if kind == "rock":
        kx, kz = (spe10.read_permeability(Path(str(path)), name=k) for k in ("kx", "kz"))
        _, a, L, bcs = spe10.pressure_drop_3d(kx[:n, :n, :n], kz[:n, :n, :n])
    elif kind == "electrode":
        a, L, bcs = ordinary.electrode(str(path), n / 48)
    else:
        return cases.make(kind, n, 0)
    fem.form([a, L])
    return cases.Case(a.arguments()[0].ufl_function_space(), a.coefficients()[0], a, L, bcs, 0)


def large_problem(kind: str, n: int, path: str | None) -> dict[str, Any]:
    """A compression with no options and its solves, and then multigrid's."""
    case = _case(kind, n, path)
    b = assemble_vector(fem.form(case.L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    compression, op = timed(lambda: soc.compress(case.a, bcs=case.bcs))
    plain, (checked, u) = op.solve(b, correct=False), timed(partial(op.solve, b))
    result = {
        "size": op.rank,
        "megabytes": op._blocks.total_bytes / 1e6,
        "compression": compression,
        "ours": [
            checked,
            timed(partial(op.estimate, plain, b))[0],
            timed(partial(op.solve, b, 1e-6))[0],
        ],
        "memory": cases.peak_megabytes(),
    }
    del op

    problem = common.linear_problem(case.a, case.L, case.bcs, multigrid_settings(case.V))
    set_near_null_space(problem.A, case.V)
    result["multigrid"], reference = timed(problem.solve)
    del problem
    system = System(case)
    return result | {
        "unknowns": b.size,
        "errors": [common.energy_error(case.a, x, reference) for x in (plain, u)],
        "theirs": [
            system.multigrid(error, reference, {"": multigrid_settings(case.V)}).per_load
            for error in (1e-2, 1e-6)
        ],
    }


def many_modes(n: int, count: int) -> list[tuple[Any, ...]]:
    """The lowest eigenpairs of diffusion in a cube, beside SLEPc's LOBPCG with BoomerAMG."""
    case = cases.make("cube", n, 0)
    m = materials.mass(case.V)
    fem.form(m)
    ours, (op, values) = timed(
        lambda: (op := soc.compress(case.a, bcs=case.bcs), op.eigenpairs(count)[0])
    )
    _, modes = op.eigenpairs(round((1 + _GUARD) * count), correct=False)
    start = np.array([modes.pop().x.array for _ in range(len(modes))])
    del op

    assembly, (K, M) = timed(lambda: (matrix_of(case.a, case.bcs), matrix_of(m, case.bcs, 0)))
    set_up, solver = timed(lambda: solver_with(K, BOOMERAMG | {"ksp_type": "cg", "ksp_rtol": 0.03}))
    exact, part = _improved(K, M, solver, start)[:count], min(_TIMED, count)
    for tolerance in (1.0, 0.5, 0.25):  # the loosest that reaches the accuracy
        seconds, theirs = _timed_lobpcg(K, M, solver.pc, part, tolerance)
        if (their_error := np.abs(theirs / exact[:part] - 1).max()) < 0.03:
            break
    whole = assembly + set_up + seconds * count / part
    return [
        ("dolfinx-soc", ours, f"{np.abs(values / exact - 1).max():.2%}"),
        (f"SLEPc, LOBPCG with BoomerAMG ({part} timed)", whole, f"{their_error:.2%}"),
    ]


def _improved(K: PETSc.Mat, M: PETSc.Mat, solver: PETSc.KSP, modes: np.ndarray) -> np.ndarray:
    """The Ritz values on some modes and the solutions for their residuals."""
    (x, b), corrections = K.createVecs(), np.empty_like(modes)
    stiffness, mass = (sp.csr_array(A.getValuesCSR()[::-1]) for A in (K, M))
    for mode, correction in zip(modes, corrections, strict=True):
        force, inertia = stiffness @ mode, mass @ mode
        b.array[:] = force - (mode @ force) / (mode @ inertia) * inertia
        solver.solve(b, x)
        correction[:] = x.array_r / x.norm()
    batches = [rows[i : i + 32] for rows in (modes, corrections) for i in range(0, len(rows), 32)]
    products = (
        [np.vstack([modes @ (y := A @ rows.T), corrections @ y]) for rows in batches]
        for A in (stiffness, mass)
    )
    return eigh(*map(np.hstack, products), eigvals_only=True)


def _timed_lobpcg(*arguments: Any) -> tuple[float, np.ndarray]:
    """With the largest block that does not break down in rounding. Failed tries cost it nothing."""
    for block in _BLOCKS:
        try:
            return timed(partial(_lobpcg, *arguments, block))
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
            print(f"LOBPCG failed with blocks of {block}: {error.__cause__ or error}", file=stderr)
    raise RuntimeError("LOBPCG failed with every size of block.")


def _lobpcg(
    K: PETSc.Mat, M: PETSc.Mat, pc: PETSc.PC, count: int, tolerance: float, block: int
) -> np.ndarray:
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(K, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setType("lobpcg")
    solver.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    solver.setDimensions(count)
    solver.setLOBPCGBlockSize(min(block, count))
    # Its vectors have unit mass, so a residual's Euclidean norm is in these units.
    solver.setTolerances(tolerance * M.getDiagonal().max()[1] ** 0.5, 1000)
    solver.getST().setType("precond")
    solver.getST().getKSP().setType("preonly")
    # One vector at a time, since hypre does not take SLEPc's blocks.
    solver.getST().getKSP().pc.setType("python")
    solver.getST().getKSP().pc.setPythonContext(
        SimpleNamespace(apply=lambda _, x, y: pc.apply(x, y))
    )
    solver.solve()
    return np.sort([solver.getEigenvalue(i).real for i in range(count)])

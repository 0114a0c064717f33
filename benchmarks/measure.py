"""One measurement, in a process of its own so that its peak memory is its own. See run.py."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import set_bc
from flows_and_residuals import flow_or_residual, tracer  # noqa: F401
from interpolated_forms import interpolated_study  # noqa: F401
from large import large_problem, many_modes  # noqa: F401
from off_basis import off_basis  # noqa: F401
from parametric_models import beside_greedy, chip_in_time, parametric_family, wells_in_time  # noqa: F401
from parametric_modes import modal_fit, modal_study  # noqa: F401
from random_fields import fields, kriged_mean, wells  # noqa: F401
from ranks import on_ranks  # noqa: F401
from sensitivity import job_names, sensitivity  # noqa: F401

import dolfinx_soc as soc

import cases
import ordinary
from cases import comm, common, in_turn, materials, timed
from jobs import chip_tiles, chip_transient, lowest_modes, plate_sweep  # noqa: F401
from peers import System

LAYERS = {"diffusion": 3, "plate": 3, "cube": 2}


def table(kind: str, n: Any, coarse: int) -> dict[str, Any]:
    """Compressions and the fine solve in turn."""
    case, memory = cases.make(kind, n, coarse), None
    ways = {"ours": case.compress, "unpartitioned": lambda: soc.compress(case.a, bcs=case.bcs)}
    if layers := LAYERS.get(kind):
        ways["layers given"] = lambda: case.compress(layers=layers)
    seconds, solutions, ranks = {name: [] for name in (*ways, "fine")}, {}, {}
    for _ in range(3):
        for name, compress in ways.items():
            elapsed, op = timed(compress)
            memory = memory or cases.peak_megabytes()
            seconds[name].append(elapsed)
            solutions[name], ranks[name] = op.solve(case.L, correct=False), op.rank
            del op
        elapsed, reference = timed(common.linear_problem(case.a, case.L, case.bcs).solve)
        seconds["fine"].append(elapsed)
    return {
        "unknowns": reference.x.petsc_vec.size,
        "rank": ranks["ours"],
        "errors": {k: common.energy_error(case.a, u, reference) for k, u in solutions.items()},
        "seconds": {name: min(times) for name, times in seconds.items()},
        "memory": memory,
    }


def ordinary_problem(name: str, electrode: str | None, is_small: bool) -> dict[str, Any]:
    """A compression with no options and a first solve, in turn with the fine solve."""
    options = {"path": electrode} if name in ordinary.IMAGES else {}
    a, L, bcs = ordinary.PROBLEMS[name](scale=0.25 if is_small else 1, **options)
    fine, ours = [], []
    for _ in range(3):  # the first compiles
        seconds, reference = timed(common.linear_problem(a, L, bcs).solve)
        fine.append(seconds)
        seconds, (op, u) = timed(lambda: (op := soc.compress(a, bcs=bcs), op.solve(L)))
        ours.append(seconds)
    return {
        "unknowns": reference.x.petsc_vec.size,
        "size": op.rank,
        "is_global": op._model.is_global,
        "errors": [common.energy_error(a, x, reference) for x in (op.solve(L, correct=False), u)],
        "fine": min(fine),
        "ours": min(ours),
    }


def peers(kind: str, n: Any, coarse: int) -> dict[str, Any]:
    """The set-up and the cost per load, beside the peers'."""
    case = cases.make(kind, n, coarse)
    seconds, op = timed(case.compress, 2)
    system, reference = System(case), common.fine_solve(case.a, case.L, case.bcs)
    error = common.energy_error(case.a, op.solve(case.L, correct=False), reference)
    per_load = timed(lambda: op.apply(system.b, system.x), 20)[0]
    return {
        "assembly": system.assembly,
        "ours": ("dolfinx-soc", seconds - system.assembly, per_load, 0),
        "peers": system.all_peers(error, reference),
    }


def loads(kind: str, n: int, coarse: int) -> dict[str, Any]:
    """One load, 64 at once, and an implicit time step in coarse coordinates."""
    case = cases.make(kind, n, coarse)
    op, system = case.compress(), System(case)
    mumps, solver = system.mumps()
    B = PETSc.Mat().createDense((system.b.getSizes(), (PETSc.DECIDE, 64)), comm=comm)
    B.setUp()
    B.setRandom()
    X = B.duplicate()

    M = op.reduce(materials.mass(case.V))
    step = PETSc.PC().create(comm)
    step.setOperators(M + 1e-3 * op.reduce(case.a))
    step.setType("cholesky")
    step.setFactorSolverType("mumps")
    step.setUp()
    c = op.reduce(case.L)
    work = c.duplicate()
    factor = solver.pc.getFactorMatrix()
    one, step_time, back_substitution = in_turn(
        30,
        lambda: op.apply(system.b, system.x),
        lambda: (M.mult(c, work), step.apply(work, c)),
        lambda: solver.solve(system.b, system.x),
    )
    return {
        "name": mumps.name,
        "one": (one, back_substitution),
        "many": in_turn(7, lambda: op.apply(B, X), lambda: factor.matSolve(B, X)),
        "step": (step_time, back_substitution),
    }


def corrected(kind: str, n: int, coarse: int) -> dict[str, Any]:
    """`solve` for assembled loads of each kind, beside a back-substitution."""
    case, rng = cases.make(kind, n, coarse), np.random.default_rng(0)
    compression, op = timed(case.compress, 2)
    system = System(case)
    mumps, solver = system.mumps()
    noise = system.b.duplicate()
    noise.array[:] = rng.normal(size=noise.local_size)
    set_bc(noise, case.bcs)
    points = [soc.point_load(case.V, x) for x in rng.uniform(0.02, 0.98, (216, 2))]
    first = timed(lambda: op.solve(noise))[0]

    def error(load: PETSc.Vec) -> float:
        exact = fem.Function(case.V)
        solver.solve(load, exact.x.petsc_vec)
        return common.energy_error(case.a, op.solve(load), exact)

    errors = [error(load) for load in (system.b, points.pop(), noise)]
    smooth, point, rough, tight, unit = in_turn(
        21,
        lambda: op.solve(system.b),
        lambda: op.solve(points.pop()),
        lambda: op.solve(noise),
        lambda: op.solve(system.b, rtol=1e-9),
        lambda: solver.solve(system.b, system.x),
    )
    many, again = in_turn(
        3,
        lambda: op.solve_many([points.pop() for _ in range(64)]),
        lambda: solver.solve(system.b, system.x),
    )
    return {
        "name": mumps.name,
        "compress": compression,
        "first": first,
        "rows": [
            ("smooth", smooth, unit, errors[0]),
            ("a point at a new place", point, unit, errors[1]),
            ("noise", rough, unit, errors[2]),
            ("smooth, with `rtol=1e-9`", tight, unit, None),
            ("64 points at once, each", many / 64, again, None),
        ],
    }


def scaling(kind: str, n: int, coarse: int) -> dict[str, Any]:
    """The best times of compression, with the layers given and chosen, and the peak memory."""
    case = cases.make(kind, n, coarse)
    given = timed(lambda: case.compress(layers=LAYERS[kind]), 3)[0]
    chosen, op = timed(case.compress, 3)
    layers = int(np.median(op.layers))
    return {"given": given, "chosen": chosen, "layers": layers, "memory": cases.peak_megabytes()}


def iteration(kind: str, n: int, coarse: int) -> dict[str, Any]:
    """Steps and time to the fine solution."""
    case = cases.make(kind, n, coarse, contrast=1000)
    system, reference = System(case), common.fine_solve(case.a, case.L, case.bcs)
    compression, op = timed(case.compress)
    first, u = timed(lambda: op.solve(system.b, rtol=1e-9))
    per_load, _ = timed(lambda: op.solve(system.b, rtol=1e-9), 2)
    return {
        "error": common.energy_error(case.a, u, reference),
        "ours": (
            "dolfinx-soc",
            compression + first - per_load - system.assembly,
            per_load,
            op.iterations,
        ),
        "peers": system.all_peers(1e-7, reference),
    }


def storage(kind: str, n: int, coarse: int) -> dict[str, Any]:
    """Saving and loading, from the page cache."""
    case = cases.make(kind, n, coarse)
    compression, op = timed(case.compress, 3)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder)) / "operator.soc"
        return {
            "compress": compression,
            "save": timed(lambda: op.save(path))[0],
            "load": timed(lambda: soc.load(path, case.a, bcs=case.bcs), 3)[0],
            "megabytes": path.stat().st_size / 1e6,
        }


def update(kind: str, n: int, coarse: int) -> dict[str, Any]:
    """Fifty changes inside coarse cells, each by a random factor from 1/100 to 100."""
    case, rng = cases.make(kind, n, coarse), np.random.default_rng(0)
    compression, op = timed(case.compress, 3)
    x = case.k.function_space.tabulate_dof_coordinates()[:, :2] * coarse
    shapes = {
        "1 cell": [(0, 0)],
        "2 × 2 cells": [(0, 0), (0, 1), (1, 0), (1, 1)],
        "4 cells far apart": [(0, 0), (0, 13), (13, 0), (13, 13)],
    }
    seconds: dict[str, list[float]] = {name: [] for name in shapes}
    worst = 0.0
    for step in range(50):
        name, corner = list(shapes)[step % 3], rng.integers(3, coarse - 16, 2)
        for cell in corner + np.array(shapes[name]):
            case.k.x.array[np.abs(x - cell - 0.5).max(axis=1) < 0.5] *= 10 ** rng.uniform(-2, 2)
        seconds[name].append(timed(op.update)[0])
        if step in (0, 1, 2, 24, 49):
            reference = common.fine_solve(case.a, case.L, case.bcs)
            fresh_seconds, fresh = timed(case.compress)
            updated, best = (
                common.energy_error(case.a, o.solve(case.L, correct=False), reference)
                for o in (op, fresh)
            )
            worst, compression = max(worst, updated / best), min(compression, fresh_seconds)
    return {"compress": compression, "seconds": seconds, "worst": worst}


def spe10(path: str) -> dict[str, Any]:
    """Every fifth layer, with no options."""
    from spe10 import pressure_drop, read_permeability

    rows = []
    for layer, kx in list(enumerate(read_permeability(Path(path)), 1))[::5]:
        k, a, L, bcs = pressure_drop(kx)
        op = soc.compress(a, soc.partition_box(k.function_space.mesh, (12, 22)), bcs=bcs)
        u = op.solve(L, correct=False)
        error = common.energy_error(a, u, common.fine_solve(a, L, bcs))
        rows.append((layer, error, op.estimate(u, L), np.bincount(op.layers).tolist()))
    return {"rows": rows}


if __name__ == "__main__":
    cases.warm_up()
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    common.say(f"RESULT {json.dumps(result)}")

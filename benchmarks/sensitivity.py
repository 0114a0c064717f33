"""Halving and doubling the planner's numbers, on problems that they were not chosen for."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc._model import GalerkinModel, Plan
from dolfinx_soc._partition import default_counts
from dolfinx_soc._planning import plan
from dolfinx_soc._support import tuning

from cases import comm, common, materials, timed

FIELDS = [field.name for field in dataclasses.fields(tuning)]
#: Those of the partition, the planner and the cost of a basis.
NUMBERS = FIELDS[: FIELDS.index("global_margin")]
#: These act on more than the first plan, so only a whole run shows what they change.
BEYOND_THE_PLAN = {
    *("target", "target_solid", "target_for_modes", "sampling_share", "neumann_nodes_across"),
    *("global_affordable", "regularization_growth", "decay_per_layer"),
    "group_bytes",
}
LOADS = 10


class Job(NamedTuple):
    """A compression with some options, and then smooth loads or some modes."""

    operator: Callable[..., ufl.Form]
    cell: str
    counts: tuple[int, ...]
    degree: int = 1
    spread: float = 1.5  # of the coefficient's logarithm
    streaks: float = 1  # how much longer its features are along x
    options: dict[str, Any] | None = None
    modes: int = 0
    numbers: tuple[str, ...] = tuple(NUMBERS)


class Result(NamedTuple):
    """An operator, and what its error is measured on: its highest mode, or else a solution."""

    op: soc.CompressedOperator
    mode: fem.Function | None
    load: Any


JOBS = {
    "bar": Job(materials.diffusion, "interval", (200,), 2),
    "small arch": Job(materials.diffusion, "triangle", (110, 60)),
    "arch": Job(materials.diffusion, "triangle", (150, 90), 2),
    "large arch": Job(materials.diffusion, "quadrilateral", (760, 440)),
    "streaks": Job(materials.diffusion, "quadrilateral", (230, 170), spread=5, streaks=30),
    "elastic arch": Job(materials.elasticity, "triangle", (240, 130)),
    "plate": Job(materials.plate, "triangle", (84, 56), 2, spread=1),
    "small vault": Job(materials.diffusion, "tetrahedron", (34, 26, 22)),
    "vault": Job(materials.diffusion, "hexahedron", (54, 46, 42)),
    "large vault": Job(materials.diffusion, "hexahedron", (66, 56, 50)),
    "elastic vault": Job(materials.elasticity, "hexahedron", (24, 18, 16)),
    "lattice": Job(materials.diffusion, "lattice", (26, 22, 18)),
    "arch with tol": Job(materials.diffusion, "triangle", (260, 160), options={"tol": 1.5e-4}),
    "arch, energy": Job(
        materials.diffusion, "triangle", (110, 60), options={"localization": "energy"}
    ),
    "modes of a vault": Job(
        materials.diffusion, "hexahedron", (66, 56, 50), modes=181, numbers=("target_for_modes",)
    ),
}


def job_names() -> list[str]:
    """For run.py, which imports no MPI."""
    return list(JOBS)


def make(job: Job) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """A box that is bent into an arch and held at one end, with a log-normal coefficient."""
    counts = np.array(job.counts)
    dim = len(counts)
    if job.cell == "lattice":
        nodes = np.arange((counts + 1).prod()).reshape(counts + 1)
        ends = [(np.delete(nodes, -1, i), np.delete(nodes, 0, i)) for i in range(dim)]
        links = np.vstack([np.column_stack([low.ravel(), high.ravel()]) for low, high in ends])
        domain = common.mesh_from_arrays(links, np.array(list(np.ndindex(*nodes.shape))))
    elif dim == 1:
        domain = mesh.create_interval(comm, counts[0], [0, counts[0]])
    else:
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        cell = getattr(mesh.CellType, job.cell)
        ghosts = mesh.GhostMode.shared_facet
        domain = create(comm, [0 * counts, counts], counts, cell, ghost_mode=ghosts)
    rng = np.random.default_rng(7)
    waves = rng.normal(size=(60, 3)) / [4 * job.streaks, 4, 4]
    phases = rng.uniform(0, 2 * np.pi, (60, 1))
    k = materials.cellwise(
        domain, lambda x: np.exp(job.spread * np.cos(waves @ x + phases).sum(axis=0) / 30**0.5)
    )
    shape = (dim,) if job.operator is materials.elasticity else ()
    V = fem.functionspace(domain, ("Lagrange", job.degree, shape))
    held = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    f = fem.Function(V)
    f.interpolate(lambda x: np.tile(1 + np.cos(2 * x[0] / counts[0]), (V.dofmap.bs, 1)))
    if dim > 1:
        x = domain.geometry.x
        radius = counts[0] + x[:, 1]
        angle = x[:, 0] / (counts[0] + counts[1] / 2)
        x[:, 0], x[:, 1] = radius * np.sin(angle), radius * np.cos(angle)
    load = ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    return job.operator(V, k), load, [fem.dirichletbc(fem.Function(V), held)]


def first_choices(model: GalerkinModel) -> Any:
    """What the planner would now decide for a model's problem, before it builds anything."""
    fine, options = model.fine, model.options
    may_sample = plan.can_be_sampled(fine.forms.a, options.method)
    layers = plan.first_layers(fine, options, None)
    target = options.tol or plan.default_target(fine.unknowns)
    first = plan.choose_extent(Plan(model.problem, layers, target))
    return (
        default_counts(fine.V, fine.order, may_sample)[0],
        plan.sampling_pays(fine, options, layers, target),
        first.layers.max(),
        first.give_up_beyond,
    )


def sensitivity(name: str) -> dict[str, Any]:
    """For each change that gives another basis: the job's time, and the basis's error."""
    warnings.simplefilter("ignore", soc.AccuracyWarning)
    job = JOBS[name]
    a, L, bcs = make(job)
    load = fem.form(L)
    fem.form(a)
    read = set()

    class Traced(type(tuning)):
        def __getattribute__(self, number: str) -> Any:
            read.add(number)
            return super().__getattribute__(number)

    def run() -> Result:
        op = soc.compress(a, bcs=bcs, **(job.options or {}))
        if job.modes:
            values, modes = op.eigenpairs(job.modes, correct=False)
            inertia = fem.Constant(op.function_space.mesh, values[-1]) * modes[-1]
            return Result(op, modes[-1], inertia * L.arguments()[0] * ufl.dx)
        for _ in range(LOADS):
            op.solve(load)
        return Result(op, None, load)

    def outcome(result: Result) -> list[Any]:
        op, u, its_load = result
        error = op.estimate(op.solve(its_load, correct=False) if u is None else u, its_load)
        phases = sorted(op._report.seconds)
        return [error, op.rank, float(op.layers.mean()), op._blocks.total_bytes, phases]

    tuning.__class__ = Traced
    usual = run()
    tuning.__class__ = Traced.__base__
    read = comm.allreduce([read], MPI.SUM)
    choices = first_choices(usual.op._model)
    base = outcome(usual)
    times, changes = [timed(run)[0]], []
    for number, factor in itertools.product(job.numbers, (0.5, 2)):
        if not any(number in names for names in read):
            continue
        value = getattr(tuning, number)
        setattr(tuning, number, factor * value)
        if number in BEYOND_THE_PLAN or first_choices(usual.op._model) != choices:
            seconds, result = timed(run)
            found = outcome(result)
            del result
            if found[1:] == base[1:] and np.isclose(found[0], base[0], rtol=1e-3, atol=1e-9):
                times.append(seconds)
            else:
                changes.append([number, factor, seconds, *found])
        setattr(tuning, number, value)
    numbers = {number: getattr(tuning, number) for number in NUMBERS}
    return {"seconds": np.median(times), "usual": base, "changes": changes, "numbers": numbers}

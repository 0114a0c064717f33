"""Seeded random problems, over dimension, cell, degree, partition, contrast, units and ranks."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_soc as soc

import common
from problems import DIMENSIONS, comm, dense, difference, ignore_accuracy, problem, whole

SPACES = [
    ("diffusion", "interval", 1),
    ("diffusion", "interval", 4),
    ("diffusion", "triangle", 1),
    ("diffusion", "triangle", 3),
    ("diffusion", "quadrilateral", 1),
    ("diffusion", "quadrilateral", 3),
    ("diffusion", "tetrahedron", 2),
    ("diffusion", "hexahedron", 1),
    ("plate", "triangle", 2),
    ("plate", "quadrilateral", 2),
    ("elasticity", "triangle", 1),
    ("elasticity", "tetrahedron", 1),
]


def draw(seed, communicator):
    rng = np.random.default_rng(seed)
    kind, cell, degree = SPACES[seed % len(SPACES)]
    dim = DIMENSIONS[cell]
    n = {1: 90, 2: 24, 3: 10}[dim] // (1 if kind == "plate" else min(degree, 2)) + int(
        rng.integers(3)
    )
    p = problem(
        kind,
        cell,
        n,
        degree,
        squares=int(rng.integers(2, n)),
        contrast=10 ** rng.uniform(0, 4),
        seed=seed,
        communicator=communicator,
        size=10 ** rng.uniform(-6, 4),
        unit=10 ** rng.uniform(-15, 11),
    )
    cells = tuple(rng.integers(2, {1: 14, 2: 6, 3: 4}[dim], dim))
    if rng.random() < 0.5:
        partition = soc.partition_box(p.V.mesh, cells)
    else:
        partition = soc.partition_graph(p.V.mesh, int(np.prod(cells)))
    options = {
        "layers": int(rng.integers(1, 3)),
        "localization": str(rng.choice(["super", "energy"])),
        "patch_solver": str(rng.choice(["condensed", "saddle"], p=[0.75, 0.25])),
    }
    return p, partition, options


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.serial] * (s >= len(SPACES))) for s in range(36)]
)
def test_random_problem(seed):
    p, partition, options = draw(seed, comm)
    op = soc.compress(p.a, partition, bcs=p.bcs, **options)
    u, reference = op.solve(p.L), common.fine_solve(p.a, p.L, p.bcs)
    A, C, Psi = dense(p.a), dense(op.measurements), dense(op.basis)

    # Every function has its own moment, and the error is orthogonal to all in energy.
    duality = C @ Psi - np.eye(op.rank)
    assert (
        np.abs(duality if options["localization"] == "energy" else duality.diagonal()).max() < 1e-6
    )
    sizes = np.sqrt(np.sum(Psi * (A @ Psi), axis=0) * (whole(reference) @ A @ whole(reference)))
    assert np.abs(Psi.T @ A @ (whole(u) - whole(reference)) / sizes).max() < 1e-7

    error = common.energy_error(p.a, u, reference)
    assert 0.5 * error - 1e-9 < op.estimate(u, p.L) < 1.01 * error + 1e-9
    assert common.energy_error(p.a, op.solve(p.L, rtol=1e-9), reference) < 1e-6

    # Left to itself, it is about as good as the basis that is not localized at all.
    chosen, ideal = (
        common.energy_error(
            p.a, soc.compress(p.a, partition, bcs=p.bcs, layers=n).solve(p.L), reference
        )
        for n in (None, 99)
    )
    assert chosen < 1.3 * ideal + 1e-6

    if comm.size > 1:
        p, partition, options = draw(seed, MPI.COMM_SELF)
        assert difference(u, soc.compress(p.a, partition, bcs=p.bcs, **options).solve(p.L)) < 1e-6

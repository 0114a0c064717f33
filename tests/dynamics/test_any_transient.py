"""Seeded random transients and frequency responses, against the fine problem exact in time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc

import common
import materials
from exact import Exact, misfit, recording
from problems import DIMENSIONS, never_diagonalise, problem

SPACES = [
    ("quadrilateral", 1, 32, 6),
    ("interval", 1, 300, 16),
    ("triangle", 2, 16, 6),
    ("hexahedron", 1, 10, 3),
    ("interval", 2, 100, 10),
    ("triangle", 1, 36, 9),
    ("tetrahedron", 2, 5, 2),
]
KINDS = ("point", "facet", "block", "Dirichlet", "initial")


def draw(seed):
    """A random job: its generator, operator, reduced model, initial state and `Exact` truth."""
    rng, (cell, degree, n, coarse) = np.random.default_rng(seed), SPACES[seed % len(SPACES)]
    dim, kind = DIMENSIONS[cell], KINDS[seed % len(KINDS)]
    squares, contrast = int(rng.integers(2, n // 2 + 1)), 10 ** rng.uniform(0, 4)
    p = problem(
        "diffusion", cell, n, degree, squares, contrast, seed, unit=10 ** rng.uniform(-9, 9)
    )
    V, v, centre = p.V, ufl.TestFunction(p.V), rng.uniform(0.25, 0.75, (dim, 1))
    m = materials.mass(V, materials.checkerboard(V.mesh, 3, 10 ** rng.uniform(0, 1.5), seed))
    bcs = common.fixed_boundary(V, lambda x: x[0] == 0)
    block = materials.cellwise(V.mesh, lambda x: 1.0 * (abs(x[:dim] - centre).max(axis=0) < 0.13))
    inputs, initial = [], None
    if kind == "point":
        inputs = [soc.point_load(V, centre[:, 0])]
    elif kind == "block":
        inputs = [block * v * ufl.dx, p.L]
    elif kind == "facet":
        centre[0] = 1
        side = materials.cellwise(
            V.mesh, lambda x: 1.0 * (abs(x[:dim] - centre).max(axis=0) < 0.25)
        )
        inputs = [side * v * ufl.ds]
    elif kind == "Dirichlet":
        centre[0], inputs = 0, bcs
        bcs[0].g.x.array[:] = 1 + V.tabulate_dof_coordinates()[:, 1]
    else:
        initial = fem.Function(V)
        initial.interpolate(lambda x: rng.random() + (abs(x[:dim] - centre).max(axis=0) < 0.17))
    # Few outputs get functions of their own, and many do not.
    count = (1, 4, 40)[seed // 2 % 3]
    offsets = rng.normal(size=(count, dim)) * 10 ** rng.uniform(-2.5, -0.5, (count, 1))
    points = 1 - abs(1 - abs(centre.T + offsets.clip(-1, 1)))
    outputs = [soc.point_load(V, x) for x in points]
    op = soc.compress(p.a, soc.partition_box(V.mesh, (coarse,) * dim), bcs=bcs, mass=m)
    return rng, op, op.reduced_model(inputs, outputs), initial, Exact(p.a, m, bcs, inputs, outputs)


def first_order_errors(seed):
    """Yield each run's error and whether it warned, for steps of 1e-4 to 100 × `op.error()`."""
    rng, op, model, initial, exact = draw(seed)
    epsilon, width = op.error(), exact.B.shape[1]
    for dt in epsilon * 10 ** np.array(
        [rng.uniform(0, 2), rng.uniform(-1, 0.7), rng.uniform(-4, -1)]
    ):
        steps = int(rng.choice([5, 40, 300]))
        signals = rng.choice([1, 0.1]) * rng.normal(size=(steps, width)) + rng.choice([0, 1])
        with recording() as caught:
            ours = model.transient(signals, dt, initial=initial).outputs
        yield misfit(ours, exact.first_order(signals, dt, initial)), bool(caught)
        if width:
            omegas = np.array([0.3, 2]) / dt
            gains = 1 / (exact.values + 1j * omegas[:, None])
            truth = np.einsum("ok,wk,k->wo", exact.C, gains, exact.B[:, 0]) + exact.D[:, 0]
            with recording() as caught:
                ours = model.harmonic(omegas, order=1)[:, :, 0]
            yield (
                misfit(ours, truth),
                bool(caught),
            )


def second_order_errors(seed):
    """Yield each run's error and whether it warned, for pulses from resolved to far too short."""
    rng, op, model, _, exact = draw(seed)
    period, width = op.error() ** 0.5, exact.B.shape[1]
    for length in period * 10 ** np.array(
        [rng.uniform(1, 2), rng.uniform(0.3, 1), rng.uniform(-1, 0.3)]
    ):
        t = np.arange(int(rng.choice([80, 400])))[:, None] / 10
        signals = np.exp(-((t - 3.5) ** 2)) * np.ones(width)
        damping = [(0, 0), (0.1 / length, 0), (0, period * 10 ** rng.uniform(-3, 0))][
            rng.integers(3)
        ]
        with recording() as caught:
            ours = model.transient(signals, length / 10, order=2, damping=damping).outputs
        yield misfit(ours, exact.second_order(signals, length / 10, damping)), bool(caught)


def seeds(count, parallel):
    return [pytest.param(s, marks=[pytest.mark.serial] * (s >= parallel)) for s in range(count)]


@pytest.mark.parametrize("seed", seeds(35, 7))
def test_no_first_order_output_is_silently_wrong(seed, tune):
    if seed % 4 == 3:
        never_diagonalise(tune)
    results = list(first_order_errors(seed))
    assert all(error < 1e-2 or has_warned for error, has_warned in results), results
    assert not any(has_warned and error < 1e-3 for error, has_warned in results) or seed % 4 == 3
    assert seed % 4 == 3 or not results[0][1]  # long steps reach every output


@pytest.mark.parametrize("seed", [s for s in seeds(18, 4) if KINDS[s.values[0] % 5] != "initial"])
def test_no_second_order_output_is_silently_wrong(seed, tune):
    if seed % 4 == 3:
        never_diagonalise(tune)
    results = list(second_order_errors(seed))
    assert all(error < 0.05 or has_warned for error, has_warned in results), results
    # The basis resolves the longest pulse, but its steps excite any wave at a point or a support.
    assert seed % 4 == 3 or KINDS[seed % 5] in ("point", "Dirichlet") or not results[0][1]


def sweep_errors(seed):
    """The error of a sweep across some resonances, and whether it warned.

    The loss factor is from 0.001 to 1, and some outputs are faint.
    """
    rng, _, model, _, exact = draw(seed)
    values = np.sort(exact.values)
    top = values[rng.integers(1, 8)] ** 0.5
    omegas = top * np.linspace(rng.choice([0.01, 0.9]), 1.05, 300)
    loss = 10 ** rng.uniform(-3, 0)
    stiffness = 1 + 1j * loss
    gains = 1 / (stiffness * exact.values - omegas[:, None] ** 2)
    forces = exact.B * np.where(exact.is_support, stiffness, 1)
    truth = np.einsum("ok,wk,ki->woi", exact.C, gains, forces) + exact.D
    with recording() as caught:
        ours = model.harmonic(omegas, (0, loss / omegas))
    return max(misfit(ours[..., i], truth[..., i]) for i in range(truth.shape[2])), bool(caught)


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, pytest.param(125, marks=pytest.mark.serial)])
def test_sweeps_are_right_and_seldom_warn(count):
    errors, warned = np.array(
        [sweep_errors(s) for s in range(count) if KINDS[s % 5] != "initial"]
    ).T
    assert (errors[warned == 0] < 0.05).all()
    assert (errors[warned == 1] < 0.05).sum() < 0.05 * len(errors)
    assert warned.mean() < 0.2

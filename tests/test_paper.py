"""The experiments of Hou and Zhang's section 8."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc

import common
import materials
from problems import dense, ignore_accuracy, unit_mesh, whole

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)
BEST = 4.947e-5  # the 65th eigenvalue of exp(-|x - y|) on (0, 1)


def robin_error(cells, **options):
    V = fem.functionspace(unit_mesh("interval", 1024), ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (u.dx(0) * v.dx(0) + u * v) / 2 * ufl.dx + u * v / 2 * ufl.ds
    return soc.compress(a, soc.partition_box(V.mesh, (cells,)), **options).error()


@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
@pytest.mark.parametrize(
    ("localization", "layers", "expected"),
    [("energy", 1, 0.738), ("energy", 6, 8.579e-4), ("energy", 9, BEST), ("super", 2, BEST)],
)
def test_robin_problem(patch_solver, localization, layers, expected):
    error = robin_error(64, layers=layers, localization=localization, patch_solver=patch_solver)
    assert error == pytest.approx(expected, rel=0.01)


@pytest.mark.serial
def test_only_logarithmic_supports_keep_the_rate():
    counts = (16, 128)
    fixed = [robin_error(m, layers=5, localization="energy") for m in counts]
    growing = [
        robin_error(m, layers=math.ceil(1.2 * math.log2(m)), localization="energy") for m in counts
    ]
    assert common.rate(counts, fixed) < 0
    assert common.rate(counts, growing) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("localization", ["super", "energy"])
@pytest.mark.slow
def test_from_the_kernel_alone(localization):
    V = fem.functionspace(unit_mesh("interval", 512), ("Lagrange", 2))
    op = soc.compress_kernel(
        lambda x, y: np.exp(-np.abs(x[0] - y[0])),
        V,
        soc.partition_box(V.mesh, (64,)),
        localization=localization,
    )
    assert op.error() == pytest.approx(BEST, rel=0.02)
    assert op.layers.max() <= (7 if localization == "super" else 14)


@pytest.mark.serial
def test_beam_rates():
    V = fem.functionspace(unit_mesh("interval", 256), ("Lagrange", 3))
    rigidity = materials.oscillatory(40, seed=0)
    terms = {((2,), (2,)): materials.cellwise(V.mesh, lambda x: rigidity(x[0], x[0]))}
    a, bcs, counts = soc.divergence_form(V, terms), common.fixed_boundary(V), (4, 32)
    constant, linear = (
        np.sqrt(
            [
                soc.compress(a, soc.partition_box(V.mesh, (m,)), bcs=bcs, degree=d).error()
                for m in counts
            ]
        )
        for d in (0, 1)
    )
    assert common.rate(counts, linear) > 1.7
    assert common.rate(counts, constant) > 1.7
    assert ((constant / linear > 3) & (constant / linear < 4)).all()


@pytest.mark.serial
@pytest.mark.slow
def test_plate_functions_decay_exponentially():
    V = fem.functionspace(unit_mesh("quadrilateral", 32), ("Lagrange", 2))
    a, partition = materials.papers_plate(V), soc.partition_box(V.mesh, (8, 8))
    op = soc.compress(a, partition, bcs=common.fixed_boundary(V), layers=8, localization="energy")
    assert op.rank == 192
    assert np.abs(dense(op.measurements @ op.basis) - np.eye(192)).max() < 1e-8
    distance = V.tabulate_dof_coordinates().max(axis=1)  # the first cell is at the origin
    psi = np.abs(whole(op.basis_function(0)))
    tails = np.array([psi[distance > n / 8].max() for n in range(1, 8)])
    assert (tails[1:] < 0.6 * tails[:-1]).all()


@pytest.mark.serial
@pytest.mark.slow
def test_plate_rate():
    V = fem.functionspace(unit_mesh("quadrilateral", 64), ("Lagrange", 2))
    a, bcs, counts = materials.papers_plate(V), common.fixed_boundary(V), (8, 16)
    errors = [
        soc.compress(a, soc.partition_box(V.mesh, (m, m)), bcs=bcs, layers=3).error() ** 0.5
        for m in counts
    ]
    assert common.rate(counts, errors) > 1.8

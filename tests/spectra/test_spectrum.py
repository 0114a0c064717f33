"""Eigenpairs, against closed forms and the fine problem."""

import warnings

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials
from problems import (
    comm,
    cube_eigenvalues,
    dense,
    fine_eigenvalues,
    ignore_accuracy,
    porous,
    problem,
    unit_mesh,
    whole,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


def test_repeated_eigenvalues_are_all_found():
    p = problem(cell="hexahedron", n=14, contrast=1)
    values, _ = p.compress(7, layers=2).eigenpairs(17)
    exact = cube_eigenvalues(14, 17)
    assert values == pytest.approx(exact, rel=0.01)  # multiplicities 1, 3, 3, 3, 1, 6


def test_spectrum_of_the_sphere(data):
    pytest.importorskip("meshio")
    V = fem.functionspace(common.read_gmsh(data("fmm_grid2.msh"), 1), ("Lagrange", 1))
    a = materials.diffusion(V, 1.0) + materials.mass(V)
    values, _ = soc.compress(a, soc.partition_graph(V.mesh, 120)).eigenpairs(9)
    degrees = np.repeat([0, 1, 2], [1, 3, 5])
    assert values == pytest.approx(1 + degrees * (degrees + 1) / 1.5**2, rel=5e-3)


def cantilever():
    """The forms, clamp and partition of an aluminium beam of 1 m by 10 cm by 4 cm."""
    domain = mesh.create_box(
        comm, [(0, 0, 0), (1, 0.1, 0.04)], (60, 6, 3), mesh.CellType.hexahedron
    )
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    clamp = common.fixed_boundary(V, lambda x: np.isclose(x[0], 0))
    a, m = materials.elasticity(V, 69e9), 2712 * materials.mass(V)
    return a, m, clamp, soc.partition_box(domain, (12, 1, 1))


@pytest.mark.slow
def test_a_cantilever_has_its_twist():
    a, m, clamp, partition = cantilever()
    op, exact = soc.compress(a, partition, bcs=clamp, mass=m), fine_eigenvalues(a, m, clamp, 6)
    hertz = np.sqrt(op.eigenpairs(6)[0]) / (2 * np.pi)
    assert hertz == pytest.approx([34.1, 81.8, 212.4, 490.9, 519.8, 588.8], abs=0.06)
    assert op.eigenpairs(6, rtol=1e-8)[0] == pytest.approx(exact, rel=1e-7)
    unweighted = soc.compress(a, partition, bcs=clamp).eigenpairs(6)[0]
    assert unweighted == pytest.approx(2712 * exact, rel=1e-3)


@pytest.mark.slow
def test_a_missing_mode_warns_and_rtol_finds_it():
    a, m, clamp, partition = cantilever()
    op = soc.compress(a, partition, bcs=clamp, mass=m, degree=0)
    assert op.rank == 36
    with pytest.warns(soc.AccuracyWarning, match="mode may be missing.*`rtol`"):
        op.eigenpairs(6, correct=False)
    assert op.eigenpairs(6)[0] == pytest.approx(fine_eigenvalues(a, m, clamp, 6), rel=1e-2)
    assert op.eigenpairs(6, rtol=1e-3)[0] == pytest.approx(
        fine_eigenvalues(a, m, clamp, 6), rel=1e-3
    )


@pytest.mark.parametrize("shift", [1e6, 1e3])
@pytest.mark.slow
def test_a_free_beam_has_six_rigid_modes(shift):
    a, m, _, partition = cantilever()
    values = soc.compress(
        a + fem.Constant(partition.mesh, shift) * m, partition, mass=m
    ).eigenpairs(7)[0]
    assert values[:6] == pytest.approx(shift, rel=1e-3)
    assert values[6] - shift == pytest.approx(fine_eigenvalues(a, m, [], 7, -1e6)[6], rel=1e-3)


def test_a_porous_square():
    V = fem.functionspace(unit_mesh("quadrilateral", 32), ("Lagrange", 1))
    k, bcs = porous(V.mesh, 4), common.fixed_boundary(V, lambda x: x[0] == 0)
    a, m = materials.diffusion(V, k), materials.mass(V, k)
    op = soc.compress(a, soc.partition_box(V.mesh, (4, 4)), bcs=bcs, mass=m)
    assert op.eigenpairs(1)[0] == pytest.approx([1.93], abs=0.005)
    values, modes = op.eigenpairs(3, rtol=1e-8)
    assert values == pytest.approx(fine_eigenvalues(a, m, bcs, 3), rel=1e-7)
    X, A, M = np.array([whole(mode) for mode in modes]), dense(a), dense(m)
    assert np.allclose(X @ M @ X.T, np.eye(3))
    assert np.allclose(X @ A @ X.T, np.diag(values))


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.serial] * (s > 2)) for s in range(12)]
)
def test_no_eigenvalue_is_silently_wrong(seed):
    rng, kind = np.random.default_rng(seed), ("diffusion", "plate", "elasticity")[seed % 3]
    p = problem(
        kind,
        n=16 if kind == "plate" else 30,
        squares=int(rng.integers(3, 15)),
        contrast=10 ** rng.uniform(0, 4),
        seed=seed,
    )
    m = materials.mass(p.V, materials.checkerboard(p.V.mesh, 7, 10 ** rng.uniform(0, 2), seed))
    op, exact = p.compress(int(rng.integers(4, 6)), mass=m), fine_eigenvalues(p.a, m, p.bcs, 16)
    for n in (1, 2, 4, 7, 11, 16):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.filterwarnings("always", ".*too high", soc.AccuracyWarning)
            error = (op.eigenpairs(n, correct=False)[0] / exact[:n] - 1).max()
        assert error > 2e-3 if caught else error < 0.05
    assert op.eigenpairs(16, rtol=1e-8)[0] == pytest.approx(exact, rel=1e-7)

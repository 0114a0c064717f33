"""Operators whose patches are posed in a sampled subspace. Small problems are made to take it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh

import dolfinx_soc as soc
from dolfinx_soc._solvers import multigrid

import common
import materials
from problems import (
    always_sample,
    assembled,
    change,
    comm,
    cube_eigenvalues,
    dense,
    difference,
    fine_eigenvalues,
    free_dofs,
    problem,
    whole,
)


@pytest.fixture(autouse=True)
def _sampling(tune):
    always_sample(tune)


def cube(kind="diffusion", n=15, **options):
    return problem(kind, "hexahedron", n, squares=5, **options)


def constant_load(V):
    """A load of ones, which the ideal basis solves exactly, so that any error is sampling's."""
    return ufl.inner(fem.Constant(V.mesh, np.ones(V.value_shape)), ufl.TestFunction(V)) * ufl.dx


def basis_error(op, a, L, bcs=()):
    assert op._model.problem.accuracy
    return common.energy_error(a, op.solve(L, correct=False), common.fine_solve(a, L, bcs))


@pytest.mark.parametrize(
    ("cell", "degree", "n", "units"),
    [
        ("hexahedron", 1, 18, {}),
        ("hexahedron", 1, 18, {"size": 1e-6, "unit": 1e-15, "contrast": 1e8}),
        ("tetrahedron", 2, 9, {"size": 1e3, "unit": 1e11}),
    ],
)
def test_the_subspace_is_small_and_holds_the_ideal_space(cell, degree, n, units):
    p = problem("diffusion", cell, n, degree, squares=6, **units)
    op = soc.compress(p.a, soc.partition_graph(p.V.mesh, 20), bcs=p.bcs)
    assert op._blocks.subspace.offsets[-1] < 0.5 * op._unknowns.offsets[-1]
    assert basis_error(op, p.a, constant_load(p.V), p.bcs) < 1e-2


def test_loads_and_dirichlet_data():
    p, rng = cube(), np.random.default_rng(comm.rank)
    g, x = p.bcs[0].g.x.array, p.V.tabulate_dof_coordinates().T
    g[:] = 300 + x[0]
    op = p.compress(3)
    assert basis_error(op, p.a, p.L, p.bcs) < 1e-2
    g[:] = 1e-4 * np.sin(9 * x[1])
    noise = fem.Function(p.V)
    noise.x.array[:] = rng.normal(size=len(g))
    noise.x.scatter_forward()
    for L in (p.L, noise * ufl.TestFunction(p.V) * ufl.dx):
        exact, plain = common.fine_solve(p.a, L, p.bcs), op.solve(L, correct=False)
        assert common.energy_error(p.a, op.solve(L), exact) < 1e-2
        assert common.energy_error(p.a, op.solve_many([L, L])[1], exact) < 1e-2
        assert common.energy_error(p.a, op.solve(L, rtol=1e-9), exact) < 1e-8
        assert op.iterations < 20
        assert 0.85 < op.estimate(plain, L) / common.energy_error(p.a, plain, exact) < 1.01
    assert "bound" not in repr(op)  # the phase that factors the Neumann problems


def test_a_mass_form_and_its_modes():
    p = cube()
    m = materials.mass(p.V, p.k)
    op, exact = p.compress(5, mass=m), fine_eigenvalues(p.a, m, p.bcs, 3)
    assert basis_error(op, p.a, p.k * ufl.TestFunction(p.V) * ufl.dx, p.bcs) < 1e-2
    assert op.eigenpairs(3)[0] == pytest.approx(exact, rel=1e-2)
    assert op.eigenpairs(3, rtol=1e-6)[0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_many_modes_come_from_finer_cells(tune):
    tune(cells_across_sampled=2)
    p = problem("diffusion", "hexahedron", 24, contrast=1)
    op = soc.compress(p.a, bcs=p.bcs)
    values, modes = op.eigenpairs(11, correct=False)
    exact = cube_eigenvalues(24, 11)
    assert op.rank == 8 < len(modes)
    assert values == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("on_rollers", [True, False])
def test_elasticity(on_rollers):
    p = cube("elasticity", n=10)
    bcs = common.fixed_boundary(p.V, lambda x: x[0] < 1e-9)
    if on_rollers:
        sides = [
            mesh.locate_entities_boundary(p.V.mesh, 2, lambda x, i=i: x[i] < 1e-9) for i in range(3)
        ]
        bcs = [
            fem.dirichletbc(0.0, fem.locate_dofs_topological(p.V.sub(i), 2, side), p.V.sub(i))
            for i, side in enumerate(sides)
        ]
    op = soc.compress(p.a, soc.partition_box(p.V.mesh, (2, 2, 2)), bcs=bcs, tol=2e-2)
    assert basis_error(op, p.a, constant_load(p.V), bcs) < 1e-2
    assert 0.03 < op._model.problem.estimator.lowest < 1  # so it is multigrid, and a good one


def test_periodic_cells(monkeypatch):
    p = cube()
    a, partition = p.a + materials.mass(p.V), soc.partition_box(p.V.mesh, (3, 3, 3))
    load = soc.point_load(p.V, (0.95, 0.5, 0.02))
    op = soc.compress(a, partition, periodic=(0, 1, 2))
    assert basis_error(op, a, constant_load(p.V)) < 1e-2  # whose solution is 1, periodic or not
    monkeypatch.undo()
    plain = soc.compress(a, partition, periodic=(0, 1, 2))
    assert common.energy_error(a, op.solve(load), plain.solve(load, rtol=1e-8)) < 1e-2


def test_small_cells_keep_their_neumann_bound(tune):
    tune(neumann_nodes_across=7)
    p = cube()
    op, well = p.compress(3), soc.point_load(p.V, (0.3, 0.4, 0.5))
    assert p.error(op.solve(p.L)) < 1e-2
    assert common.energy_error(p.a, op.solve(well), op.solve(well, rtol=1e-8)) < 1e-2
    assert "bound" in repr(op)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(("n", "is_sampled"), [(24, False), (64, True)])
def test_the_plan_samples_only_large_solids(monkeypatch, n, is_sampled):
    monkeypatch.undo()
    p = problem("diffusion", "hexahedron", n, squares=n // 2)
    op = soc.compress(p.a, bcs=p.bcs)
    assert (op._model.problem.accuracy is not None) == is_sampled
    assert op.estimate(op.solve(p.L, correct=False), p.L) < 2e-2


def test_local_functions(tune):
    tune(global_margin=1e30)
    p = problem("diffusion", "hexahedron", 21, squares=7)
    op = p.compress(7)
    assert op.layers.max() == 2
    assert basis_error(op, p.a, constant_load(p.V), p.bcs) < 2e-2
    far = np.abs(p.V.tabulate_dof_coordinates()).max(axis=1) > 3 / 7 + 1e-9
    assert not op.basis_function(0).x.array[far].any()


def test_stiff_inclusions_do_not_drown_their_surroundings():
    p = problem("diffusion", "hexahedron", 18, contrast=1)
    x = p.k.function_space.tabulate_dof_coordinates()
    p.k.x.array[(np.abs(2 * x % 1 - 0.5) < 0.3).all(axis=1)] = 1e8
    assert basis_error(p.compress(6), p.a, constant_load(p.V), p.bcs) < 1e-2


def test_a_tolerance_takes_more_samples():
    p = cube()
    assert basis_error(p.compress(4, tol=1e-4), p.a, constant_load(p.V), p.bcs) < 1e-4


def test_a_time_step_is_solved_to_eight_digits():
    p = cube()
    a = materials.mass(p.V) + 1e-5 * p.a
    u = soc.compress(a, soc.partition_box(p.V.mesh, (3, 3, 3))).solve(p.L)
    assert common.energy_error(a, u, common.fine_solve(a, p.L, [])) < 1e-7


@pytest.mark.parametrize("fallback", ["MUMPS", "GAMG"])
def test_where_multigrid_stalls_or_hypre_is_absent(tune, monkeypatch, fallback):
    if fallback == "MUMPS":
        tune(longest_calibration=3)
    else:
        monkeypatch.setattr(multigrid, "_BOOMERAMG", multigrid._GAMG)
    p = cube()
    op = p.compress(3)
    assert (op._model.problem.estimator.lowest == 1) == (fallback == "MUMPS")
    assert basis_error(op, p.a, constant_load(p.V), p.bcs) < 1e-2
    assert p.error(op.solve(p.L, rtol=1e-8)) < 1e-7


def test_an_indefinite_form_is_refused():
    p = cube(contrast=1)
    a = p.a - materials.mass(p.V, fem.Constant(p.V.mesh, 31.0))  # the lowest eigenvalue is 3π²
    with pytest.raises(ValueError, match="not positive definite"):
        soc.compress(a, soc.partition_box(p.V.mesh, (3, 3, 3)), bcs=p.bcs)


def test_the_factored_basis_is_a_basis():
    p = cube(n=9)
    op, free = p.compress(2), free_dofs(p.V, p.bcs)
    Psi, A, M, b = dense(op.basis), dense(p.a), dense(materials.mass(p.V)), assembled(p.L)
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    for form in (p.a, u.dx(0) * v * ufl.dx):
        assert np.allclose(dense(op.reduce(form)), Psi.T @ dense(form) @ Psi, atol=1e-10)
    assert np.allclose(dense(op.measurements) @ Psi, np.eye(op.rank))
    assert np.allclose(whole(op.reduce(b)), Psi.T @ whole(b))
    assert np.allclose(whole(op.basis_function(3)), Psi[:, 3])
    inverse, x = Psi @ np.linalg.solve(Psi.T @ A @ Psi, Psi.T), b.duplicate()
    op.apply(b, x)
    assert np.allclose(whole(x), inverse @ whole(b), atol=1e-14)
    A, M, inverse = (matrix[free][:, free] for matrix in (A, M, inverse))
    missed = eigh(M @ (np.linalg.inv(A) - inverse) @ M, M, eigvals_only=True)[-1]
    assert op.error() == pytest.approx(missed, rel=1e-3)
    sample = whole(op.sample(0))
    assert np.allclose(Psi @ np.linalg.lstsq(Psi, sample)[0], sample) and sample.any()

    linear = common.linear_problem(p.a, p.L, p.bcs)
    op.precondition(linear)
    assert p.error(linear.solve()) < 1e-8
    assert linear.solver.getIterationNumber() < 20


def test_saving_and_updating(folder):
    def make(communicator):
        return cube(communicator=communicator)

    p = make(comm)
    saved = p.compress(3)
    saved.save(folder / "op")
    for q in (p, make(comm.Split(comm.rank))):
        op = soc.load(folder / "op", q.a, bcs=q.bcs)
        assert op._blocks.total_bytes == saved._blocks.total_bytes
        assert difference(op.solve(q.L, correct=False), saved.solve(p.L, correct=False)) < 1e-10
        assert op.update() == 0
    change(q, [(0.3, 0.3)], 0.2, 1e3)
    assert op.update() == 27
    assert basis_error(op, q.a, constant_load(q.V), q.bcs) < 1e-2


@pytest.mark.parametrize(
    "options", [{"layers": 1}, {"localization": "energy"}, {"patch_solver": "saddle"}]
)
def test_some_options_keep_the_fine_patches(options):
    assert not cube(n=8).compress(2, **options)._model.problem.accuracy

"""Forms that float or are indefinite, which `shift` takes. Results are for the form itself."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh, null_space

import dolfinx_soc as soc

import common
import materials
from problems import (
    always_sample,
    assembled,
    change,
    comm,
    dense,
    fine_eigenvalues,
    free_dofs,
    problem,
    unit_mesh,
    whole,
)


def exact_solution(a, m, L, bcs=()):
    """The dense solution for zero Dirichlet values that is m-orthogonal to a's null space."""
    free = free_dofs(a.arguments()[0].ufl_function_space(), bcs)
    values, modes = eigh(*(dense(form)[free][:, free] for form in (a, m)))
    modes, values = (x[..., values > 1e-12 * values[-1]] for x in (modes, values))
    u = np.zeros(len(free))
    u[free] = modes @ (
        modes.T @ whole(L if hasattr(L, "getArray") else assembled(L))[free] / values
    )
    return u


def misfit(u, exact):
    return np.abs(whole(u) - exact).max() / np.abs(exact).max()


def dipole(V, size=1.0, value=1):
    first, second = (soc.point_load(V, size * np.array(x), value) for x in ((0.2, 0.3), (0.7, 0.8)))
    return first - second


def islands(cell="quadrilateral", n=24):
    """A space on the unit square's left half, and on four separate patches in its right half."""
    domain = unit_mesh(cell, n)
    x = mesh.compute_midpoints(domain, 2, np.arange(domain.topology.index_map(2).size_local)).T
    is_kept = (x[0] < 0.5) | ((4 * x[0] % 1 > 0.5) & (2 * x[1] % 1 > 0.75))
    part = mesh.create_submesh(domain, 2, np.flatnonzero(is_kept).astype(np.int32))[0]
    return fem.functionspace(part, ("Lagrange", 1))


def test_a_balanced_load_on_an_insulated_square():
    V = fem.functionspace(unit_mesh("quadrilateral", 48), ("Lagrange", 1))
    op, exact = soc.compress(materials.diffusion(V, 1), shift="auto"), fem.Function(V)
    exact.interpolate(lambda x: np.cos(np.pi * x[0]))
    assert misfit(op.solve(np.pi**2 * exact * ufl.TestFunction(V) * ufl.dx), whole(exact)) < 3e-3


@pytest.mark.parametrize(
    ("options", "units"),
    [
        ({"shift": "auto"}, {}),
        ({"shift": "auto"}, {"size": 1e-6, "unit": 1e-15}),
        ({"shift": "auto", "layers": 2}, {"size": 1e3, "unit": 1e11}),
        ({"shift": 1e-3}, {}),
        ({"shift": 1e5}, {}),
    ],
)
def test_rough_loads_in_any_units_and_with_any_shift(options, units):
    p = problem(n=24, squares=12, **units)
    m, size = materials.mass(p.V, p.k), units.get("size", 1.0)
    op, L = (
        soc.compress(p.a, soc.partition_box(p.V.mesh, (6, 6)), mass=m, **options),
        dipole(p.V, size),
    )
    exact, plain = exact_solution(p.a, m, L), op.solve(L, correct=False)
    assert misfit(op.solve(L), exact) < 1e-2
    assert misfit(op.solve_many([L, L])[1], exact) < 1e-2
    assert misfit(op.solve(L, rtol=1e-9), exact) < 1e-7
    A, e = dense(p.a), whole(plain) - exact
    assert op.estimate(plain, L) == pytest.approx((e @ A @ e / (exact @ A @ exact)) ** 0.5, rel=0.1)
    op.apply(L, x := L.duplicate())
    assert misfit(x, whole(plain)) < 1e-7
    assert op.eigenpairs(4)[0][1:] == pytest.approx(eigh(A, dense(m))[0][1:4], rel=2e-2)
    weights, sample = dense(m).sum(axis=0), whole(op.sample(0))
    assert abs(weights @ sample) < 1e-6 * weights @ abs(sample)


@pytest.mark.parametrize("held", [False, True])
def test_a_free_sheet_or_one_on_rollers(held):
    p, bcs = problem("elasticity", n=16, squares=8), []
    if held:
        side = mesh.locate_entities_boundary(p.V.mesh, 1, lambda x: x[0] < 1e-9)
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(p.V.sub(0), 1, side), p.V.sub(0))]
    op, pinch = soc.compress(p.a, bcs=bcs, shift="auto"), dipole(p.V, value=(1, 1))
    assert op._model.fine.null_space.size == (1 if held else 3)
    assert misfit(op.solve(pinch), exact_solution(p.a, materials.mass(p.V), pinch, bcs)) < 1e-2
    if not held:
        with pytest.raises(ValueError, match="does not balance"):
            op.solve(dipole(p.V, value=(1, 0)))  # a couple


def test_islands_float_beside_a_part_that_is_held():
    V = islands()
    a, m, v = materials.diffusion(V, 1), materials.mass(V), ufl.TestFunction(V)
    g = fem.Constant(V.mesh, 0.0)
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    op, source = soc.compress(a, bcs=bcs, shift="auto"), soc.point_load(V, (0.3, 0.3))
    L = source + soc.point_load(V, (0.9, 0.9)) - soc.point_load(V, (0.99, 0.95))
    exact = exact_solution(a, m, L, bcs)
    assert misfit(op.solve(L), exact) < 1e-2
    values = op.eigenpairs(5)[0]
    assert values == pytest.approx([0, 0, 0, 0, np.pi**2], abs=0.05)

    g.value, left = 300.0, fem.Function(V)
    left.interpolate(lambda x: 300.0 * (x[0] < 0.51))
    assert misfit(op.solve(L, rtol=1e-8), exact + whole(left)) < 1e-7
    with pytest.raises(
        ValueError, match=r"between \(0.875, 0.375\) and \(1, 0.5\).*condition missing"
    ):
        op.solve(source + 1e-6 * soc.point_load(V, (0.9, 0.4)))
    for call in (
        lambda: op.solve_many([L, v * ufl.dx]),
        lambda: op.solve(v * ufl.dx, correct=False),
    ):
        with pytest.raises(ValueError, match="on 3 more"):
            call()


def test_a_network_with_a_cluster_that_is_cut_off():
    """On a mesh of intervals that branch, linear elements give the graph's Laplacian."""
    grid = np.arange(400).reshape(20, 20)
    pores = np.column_stack(np.divmod(grid.ravel(), 20)).astype(float)
    throats = np.vstack([np.c_[g[:-1].ravel(), g[1:].ravel()] for g in (grid, grid.T)])
    throats = throats[pores[throats, 0].mean(axis=1) != 16.5]
    V = fem.functionspace(common.mesh_from_arrays(throats, pores), ("Lagrange", 1))
    wells = soc.point_load(V, pores[42]) - soc.point_load(V, pores[275])
    pressure = soc.compress(materials.diffusion(V, 1), shift="auto").solve(wells)
    incidence, flows = np.eye(400)[throats[:, 0]] - np.eye(400)[throats[:, 1]], np.zeros(400)
    flows[[42, 275]] = 1, -1
    resistance = flows @ np.linalg.lstsq(incidence.T @ incidence, flows, rcond=1e-10)[0]
    assert wells.dot(pressure.x.petsc_vec) == pytest.approx(resistance, rel=1e-3)


def test_islands_take_no_coarse_cells_from_the_rest():
    assert len(soc.partition_graph(islands().mesh, 4)) >= 3 + 4


def test_a_hinge_is_refused_but_has_modes():
    domain = unit_mesh("quadrilateral", 12)
    x = mesh.compute_midpoints(domain, 2, np.arange(domain.topology.index_map(2).size_local)).T
    squares = np.flatnonzero((x[0] < 0.5) == (x[1] < 0.5)).astype(np.int32)
    V = fem.functionspace(mesh.create_submesh(domain, 2, squares)[0], ("Lagrange", 1, (2,)))
    a = materials.elasticity(V, 1)
    op = soc.compress(a, shift="auto")
    assert null_space(dense(a), 1e-12).shape[1] == 4 == (op.eigenpairs(5)[0] < 1e-4).sum()
    with pytest.raises(ValueError, match="mechanism"):
        op.solve(dipole(V, value=(1, 1)))


def test_a_free_steel_bar():
    box = mesh.create_box(comm, [[0, 0, 0], [0.06, 0.003, 0.003]], [20, 2, 2])
    V = fem.functionspace(box, ("Lagrange", 2, (3,)))
    a, m = materials.elasticity(V, 2e11), materials.mass(V, 7800)
    values, exact = (
        soc.compress(a, mass=m, shift="auto").eigenpairs(10)[0],
        fine_eigenvalues(a, m, [], 10, -1e8),
    )
    assert (np.abs(values - exact) < 1e-2 * np.maximum(exact, exact[6])).all()


def test_a_free_plate():
    V = fem.functionspace(unit_mesh("quadrilateral", 16), ("Lagrange", 2))
    a, m = materials.plate(V, 1, clamped=None), materials.mass(V)
    values = soc.compress(a, shift="auto").eigenpairs(6)[0]
    assert values == pytest.approx(eigh(dense(a), dense(m))[0][:6], rel=1e-2, abs=1e-2)


def well(depth, width=1.0, n=48):
    V = fem.functionspace(mesh.create_rectangle(comm, [(-8, -8), (8, 8)], (n, n)), ("Lagrange", 1))
    potential = fem.Function(V)
    potential.interpolate(lambda x: -depth * np.exp(-(x**2).sum(axis=0) / width**2))
    return materials.diffusion(V, 1) + materials.mass(V, potential), V, potential


@pytest.mark.parametrize(("depth", "width"), [(5, 1), (0.3, 1), (1, 3), (400, 0.3)])
def test_a_bound_state(depth, width):
    a, V, _ = well(depth, width)
    op, exact = soc.compress(a, shift="auto"), fine_eigenvalues(a, materials.mass(V), [], 1, -depth)
    assert exact < 0 and op.eigenpairs(1)[0] == pytest.approx(exact, rel=1e-2)
    with pytest.raises(ValueError, match="is indefinite"):
        op.solve(ufl.TestFunction(V) * ufl.dx)


def test_a_well_that_leaves_the_form_definite_is_solved():
    a, V, _ = well(0.3, n=32)
    bcs, L = common.fixed_boundary(V), ufl.TestFunction(V) * ufl.dx
    for shift in ("auto", -0.01):
        u = soc.compress(a, bcs=bcs, shift=shift).solve(L)
        assert common.energy_error(a, u, common.fine_solve(a, L, bcs)) < 1e-2


def test_states_that_a_random_potential_confines():
    V = fem.functionspace(unit_mesh("quadrilateral", 80), ("Lagrange", 1))
    heights = np.random.default_rng(3).uniform(0, 8000, (20, 20))
    potential = materials.cellwise(V.mesh, lambda x: heights[tuple((20 * x[:2]).astype(int))])
    a = materials.diffusion(V, 1) + materials.mass(V, potential)
    op, exact = soc.compress(a), fine_eigenvalues(a, materials.mass(V), [], 4)
    assert op.eigenpairs(4)[0] == pytest.approx(exact, rel=1e-2)
    with pytest.warns(soc.AccuracyWarning, match="too high"):
        assert (op.eigenpairs(4, correct=False)[0] > 1.02 * exact).any()


def test_shifts_that_are_missing_too_small_or_nonsense():
    (a, V, _), p = well(5), problem(n=16)
    for form, shift in ((p.a, None), (p.a, 0), (p.a, -1.0), (a, None), (a, 1.0)):
        with pytest.raises(ValueError, match='shift="auto", or a larger'):
            soc.compress(form, shift=shift)
    for shift in ("yes", True, [1.0], 1j):
        with pytest.raises(TypeError, match='"auto" or a number'):
            soc.compress(p.a, shift=shift)
    with pytest.raises(ValueError, match="not finite"):
        soc.compress(p.a, shift=np.nan)
    with pytest.raises(ValueError, match="mass form is not positive"):
        soc.compress(a, shift="auto", mass=-materials.mass(V))


def test_a_program_that_shifts_by_hand_keeps_its_results():
    p = problem(n=24, squares=12)
    by_hand, ours = soc.compress(p.a + 2 * materials.mass(p.V)), soc.compress(p.a, shift=2)
    assert by_hand.eigenpairs(3)[0] - 2 == pytest.approx(ours.eigenpairs(3)[0], abs=1e-6)
    assert 1 / by_hand.error() - 2 == pytest.approx(1 / ours.error(), rel=1e-3)
    assert whole(by_hand.solve(ufl.TestFunction(p.V) * ufl.dx)) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("shift", ["auto", 30.0])
def test_saving_and_updating(folder, shift):
    p = problem(n=32, squares=16)
    m, L = materials.mass(p.V), dipole(p.V)
    soc.compress(p.a, soc.partition_box(p.V.mesh, (8, 8)), shift=shift, layers=2).save(
        folder / "op"
    )
    op = soc.load(folder / "op", p.a)
    assert op.update() == 0
    change(p, [(0.05, 0.05)], 0.05, 5)
    assert 0 < op.update() < 20
    assert misfit(op.solve(L), exact_solution(p.a, m, L)) < 1e-2
    if shift == "auto":  # which follows the coefficients
        p.k.x.array[:] *= 1e-9
        assert op.update() == 64
        assert op.eigenpairs(2)[0][1] == pytest.approx(eigh(dense(p.a), dense(m))[0][1], rel=1e-2)


@pytest.mark.slow
def test_a_sampled_body_floats_too(tune):
    always_sample(tune)
    p = problem(cell="hexahedron", n=10, squares=5)
    L = soc.point_load(p.V, (0.2, 0.3, 0.4)) - soc.point_load(p.V, (0.9, 0.5, 0.5))
    op = soc.compress(p.a, soc.partition_box(p.V.mesh, (3, 3, 3)), shift="auto")
    assert misfit(op.solve(L), exact_solution(p.a, materials.mass(p.V), L)) < 1e-2

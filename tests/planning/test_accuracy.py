"""Errors against the fine solution, on the problems that the method is known by."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials
import spe10
from problems import comm, ignore_accuracy, problem, smooth_load, unit_mesh


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.serial) for s in (1, 2))])
def test_diffusion_at_contrast_1000(seed):
    p = problem(cell="triangle", n=120, squares=60, contrast=1000, seed=seed)
    op = p.compress(20, layers=3)
    assert op.rank == 400
    assert p.error(op.solve(p.L)) < 2.5e-3


def test_clamped_plate():
    p = problem("plate", n=48, squares=24, contrast=10)
    op = p.compress(8, layers=3)
    assert op.rank == 192
    assert p.error(op.solve(p.L)) < 2e-4


def solve_spe10(layer, **options):
    k, a, L, bcs = spe10.pressure_drop(layer)
    op = soc.compress(a, soc.partition_box(k.function_space.mesh, (12, 22)), bcs=bcs, **options)
    u = op.solve(L)
    return common.energy_error(a, u, common.fine_solve(a, L, bcs)), op.estimate(u, L)


@pytest.mark.parametrize("layer", [1, 85])
@pytest.mark.slow
def test_spe10_with_linear_measurements(data, layer):
    kx = spe10.read_permeability(data("spe10.npz"))
    assert solve_spe10(kx[layer - 1], degree=1, layers=3)[0] < 1e-6


@pytest.mark.serial
@pytest.mark.parametrize("layer", [11, 41, 61])
@pytest.mark.slow
def test_spe10_with_no_options(data, layer):
    error, estimate = solve_spe10(spe10.read_permeability(data("spe10.npz"))[layer - 1])
    assert error < 3e-3
    assert estimate == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("conditions", ["dirichlet", "neumann", "robin", "mixed"])
def test_boundary_conditions(conditions):
    V, k, a, L, _ = problem(cell="triangle", degree=2, n=24, squares=12)
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    g.interpolate(lambda x: np.sin(5 * x[0]) + x[1])
    where = {"dirichlet": lambda x: x[0] > -1, "mixed": lambda x: np.isclose(x[0], 0)}
    bcs = []
    if conditions in where:
        facets = mesh.locate_entities_boundary(V.mesh, 1, where[conditions])
        bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facets))]
    a += k * u * v * (ufl.dx if conditions in ("neumann", "dirichlet") else ufl.ds)
    op = soc.compress(a, soc.partition_box(V.mesh, (8, 8)), bcs=bcs, layers=3)
    solution, reference = op.solve(L), common.fine_solve(a, L, bcs)
    assert common.energy_error(a, solution, reference) < (1e-4 if bcs else 3e-3)
    # Ghosts and Dirichlet values too.
    scale = comm.allreduce(np.abs(reference.x.array).max(), MPI.MAX)
    assert np.abs(solution.x.array - reference.x.array).max() < 3e-3 * scale


@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
@pytest.mark.parametrize("kind", ["diffusion", "plate"])
def test_dirichlet_values_follow_changes_with_no_call(kind, patch_solver):
    p = problem(kind, n=18, squares=9)
    p.L.coefficients()[0].x.array[:] = 0
    op, g = p.compress(6, layers=3, patch_solver=patch_solver), p.bcs[0].g
    x = p.V.tabulate_dof_coordinates().T
    wave = np.sin(4 * x[0]) + x[1]
    for values in (wave, -3 * wave, np.where(x[0] < 0.3, 1.0, -3 * wave)):
        g.x.array[:] = values
        assert p.error(op.solve(p.L)) < 1e-4


def test_anisotropic_coefficient():
    V, k, _, L, bcs = problem(cell="triangle", n=48)
    a = materials.diffusion(V, k * ufl.as_matrix([[10, 3], [3, 1.5]]))
    op = soc.compress(a, soc.partition_box(V.mesh, (8, 8)), bcs=bcs)
    assert common.energy_error(a, op.solve(L), common.fine_solve(a, L, bcs)) < 1.5e-2


def test_a_jacobian_on_a_curved_mesh():
    flat = unit_mesh("quadrilateral", 18, MPI.COMM_SELF)
    nodes = fem.functionspace(flat, ("Lagrange", 2))
    r, angle, _ = nodes.tabulate_dof_coordinates().T + 1
    x, cells = (
        np.column_stack([r * np.cos(angle), r * np.sin(angle)]),
        nodes.dofmap.list.astype(np.int64),
    )
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)))
    keep = slice(None if comm.rank == 0 else 0)
    V = fem.functionspace(
        mesh.create_mesh(comm, cells=cells[keep], x=x[keep], e=element), ("Lagrange", 2)
    )
    w, v = fem.Function(V), ufl.TestFunction(V)
    w.interpolate(lambda x: np.sin(9 * x[0]))
    a = ufl.derivative((ufl.inner(ufl.grad(w), ufl.grad(v)) + w**3 * v) * ufl.dx, w)
    L = smooth_load(V)
    op = soc.compress(a, soc.partition_graph(V.mesh, 20), degree=1)
    assert common.energy_error(a, op.solve(L), common.fine_solve(a, L)) < 1e-3


def test_conditions_on_single_components():
    V, _, a, L, _ = problem("elasticity", n=24, squares=12)
    bcs = []
    for axis, side, value in ((0, 0, 0.0), (1, 0, 0.0), (0, 1, 0.1)):
        facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x, i=axis, s=side: x[i] == s)
        dofs = fem.locate_dofs_topological(V.sub(axis), 1, facets)
        bcs.append(fem.dirichletbc(value, dofs, V.sub(axis)))
    op = soc.compress(a, soc.partition_box(V.mesh, (6, 6)), bcs=bcs)
    assert op.rank == 108
    assert common.energy_error(a, op.solve(L), common.fine_solve(a, L, bcs)) < 3e-3


def clamped_at_both_ends(domain, squares, depth=1e-9):
    lower, upper = common.bounds(domain)
    V = fem.functionspace(domain, ("Lagrange", 1, (domain.geometry.dim,)))
    middle, half = (lower[0] + upper[0]) / 2, (upper[0] - lower[0]) / 2
    bcs = common.fixed_boundary(V, lambda x: np.abs(x[0] - middle) > half - depth)
    a, L = materials.elasticity(V, materials.checkerboard(domain, squares, 30)), smooth_load(V)
    return a, L, bcs, common.fine_solve(a, L, bcs)


def test_elasticity_on_a_gmsh_mesh_with_a_hole(data):
    pytest.importorskip("meshio")
    domain = common.read_gmsh(data("elasticFlag.msh"), 2)
    a, L, bcs, reference = clamped_at_both_ends(domain, (100, 16))
    op = soc.compress(a, soc.partition_graph(domain, 100), bcs=bcs, layers=4)
    assert common.energy_error(a, op.solve(L), reference) < 3e-3


@pytest.mark.serial
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.slow
def test_elasticity_in_a_solid_improves_with_layers(data):
    pytest.importorskip("meshio")
    domain = common.read_gmsh(data("solid.msh"))
    a, L, bcs, reference = clamped_at_both_ends(domain, 12, depth=0.1)
    partition = soc.partition_graph(domain, 40)
    errors = [
        common.energy_error(a, soc.compress(a, partition, bcs=bcs, layers=n).solve(L), reference)
        for n in (1, 2, 3)
    ]
    assert errors[0] > 1.2 * errors[1] > 1.44 * errors[2]


@pytest.mark.parametrize("kind", ["diffusion", "plate"])
def test_units_do_not_matter(kind):
    def error(**units):
        p = problem(kind, n=24, squares=12, contrast=10, **units)
        return p.error(p.compress(6).solve(p.L))

    plain = error()
    for units in ({"unit": 1e-15}, {"unit": 1e11}, {"size": 1e-6}, {"size": 1e4}):
        assert error(**units) == pytest.approx(plain, rel=2e-3)


@pytest.mark.parametrize(("cell", "axes"), [("interval", (0,)), ("triangle", (0, 1))])
def test_periodic_closed_form(cell, axes):
    domain = unit_mesh(cell, 32)
    V, x = fem.functionspace(domain, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    exact = 1 + np.prod([ufl.sin(2 * np.pi * x[i] + 1) for i in axes])
    a = materials.diffusion(V, 1.0) + materials.mass(V)
    L = (exact - ufl.div(ufl.grad(exact))) * ufl.TestFunction(V) * ufl.dx
    partition = soc.partition_box(domain, (8,) * len(axes))
    op = soc.compress(a, partition, periodic=axes, degree=1, layers=2)
    square = fem.assemble_scalar(fem.form((op.solve(L) - exact) ** 2 * ufl.dx))
    assert comm.allreduce(square) < 1e-3**2
    # Patches wrap around: every function has a support of the same size.
    supports = np.concatenate(
        comm.allgather(np.diff(op._blocks.matrix().transpose().getValuesCSR()[0]))
    )
    assert supports.min() > 0.9 * supports.max()
    values, _ = op.eigenpairs(1 + 2 * len(axes))
    assert values == pytest.approx([1] + [1 + 4 * np.pi**2] * 2 * len(axes), rel=1e-4)


def test_periodic_in_one_direction_with_dirichlet_values_in_the_other():
    V = fem.functionspace(unit_mesh("quadrilateral", 24), ("Lagrange", 2))
    exact = fem.Function(V)
    exact.interpolate(lambda x: np.sin(2 * np.pi * x[0] + 1) * np.exp(-2 * np.pi * x[1]))
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[1] - 0.5), 0.5))
    a, partition = materials.diffusion(V, 1.0), soc.partition_box(V.mesh, (6, 6))
    op = soc.compress(a, partition, bcs=[fem.dirichletbc(exact, dofs)], periodic=(0,))
    assert common.energy_error(a, op.solve(0 * ufl.TestFunction(V) * ufl.dx(V.mesh)), exact) < 1e-3

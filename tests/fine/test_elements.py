"""Mixed, serendipity and discontinuous elements, submeshes and pins, against fine solutions."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh

import dolfinx_soc as soc

import common
import materials
from problems import assembled, comm, difference, fine_eigenvalues, problem, unit_mesh, whole


def held(V):
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, lambda x: x[0] < 1e-9)
    V.mesh.topology.create_connectivity(dim, dim + 1)
    return [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))]


def mindlin(domain, k):
    deflection = basix.ufl.element("P", domain.basix_cell(), 3)
    rotations = basix.ufl.element("P", domain.basix_cell(), 2, shape=(2,))
    V = fem.functionspace(domain, basix.ufl.mixed_element([deflection, rotations]))
    (w, theta), (v, eta) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    bending = ufl.inner(ufl.sym(ufl.grad(theta)), ufl.sym(ufl.grad(eta)))
    shear = ufl.inner(ufl.grad(w) - theta, ufl.grad(v) - eta) / 0.03**2
    return V, k * (bending + shear) * ufl.dx, held(V)


def serendipity(degree, shape=None):
    def build(domain, k):
        V = fem.functionspace(
            domain, basix.ufl.element("S", domain.basix_cell(), degree, shape=shape)
        )
        return V, (materials.elasticity if shape else materials.diffusion)(V, k), held(V)

    return build


def discontinuous(degree):
    def build(domain, k):
        V = fem.functionspace(domain, ("DG", degree))
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
        h, mean = ufl.CellDiameter(domain), 2 / (1 / k("+") + 1 / k("-"))
        penalty = 20 * degree**2 + 1
        a = penalty * (
            mean / ufl.avg(h) * ufl.jump(u) * ufl.jump(v) * ufl.dS + k / h * u * v * ufl.ds
        )
        if degree:
            a += materials.diffusion(V, k)
            for p, q in ((u, v), (v, u)):
                a -= mean * ufl.inner(ufl.avg(ufl.grad(p)), ufl.jump(q, n)) * ufl.dS
                a -= k * ufl.inner(ufl.grad(p), n) * q * ufl.ds
        return V, a, []

    return build


CASES = {
    "Reissner-Mindlin": (mindlin, "triangle", 20),
    "serendipity 2": (serendipity(2), "quadrilateral", 32),
    "serendipity 3, elastic": (serendipity(3, (2,)), "quadrilateral", 20),
    "serendipity 3, solid": (serendipity(3), "hexahedron", 8),
    "DG 0": (discontinuous(0), "quadrilateral", 48),
    "DG 1": (discontinuous(1), "triangle", 28),
    "DG 1, solid": (discontinuous(1), "hexahedron", 10),
}


def made(name, communicator=comm):
    build, cell, n = CASES[name]
    domain = unit_mesh(cell, n, communicator)
    k = materials.checkerboard(domain, n // 2, 100)
    V, a, bcs = build(domain, k)
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    return V, k, a, bcs, (1 + x[0] * x[1]) * (v[0] if v.ufl_shape else v) * ufl.dx


def work(L, u):
    return assembled(L).dot(u.x.petsc_vec)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.quick] * (n in ("serendipity 2", "DG 1"))) for n in CASES],
)
def test_against_the_fine_solution(name, folder):
    V, k, a, bcs, L = made(name)
    op, solver = soc.compress(a, bcs=bcs), common.linear_problem(a, L, bcs)
    fine = solver.solve()
    assert common.energy_error(a, op.solve(L, correct=False), fine) < 0.03
    assert common.energy_error(a, op.solve(L), fine) < 1e-2
    assert common.energy_error(a, op.solve(L, rtol=1e-8), fine) < 1e-6

    # By reciprocity, the response to a force measures the solution at its point.
    point, value = np.array([0.613, 0.377, 0.521])[: V.mesh.geometry.dim], np.ones(V.value_shape)
    force = soc.point_load(V, point, value)
    assert work(L, op.solve(force)) == pytest.approx(force.dot(fine.x.petsc_vec), rel=1e-2)

    op.save(folder / "operator")
    _, _, a_alone, bcs_alone, L_alone = made(name, MPI.COMM_SELF)
    alone = soc.load(folder / "operator", a_alone, bcs_alone).solve(L_alone, correct=False)
    assert work(L_alone, alone) == pytest.approx(work(L, op.solve(L, correct=False)), rel=1e-8)

    k.x.array[k.function_space.tabulate_dof_coordinates()[:, :2].max(axis=1) < 0.2] *= 30
    assert op.update() > 0
    assert common.energy_error(a, op.solve(L), solver.solve()) < 1e-2


@pytest.mark.parametrize("name", ["Reissner-Mindlin", "serendipity 3, elastic", "DG 1"])
def test_probes_and_a_mass_form(name):
    V, k, a, bcs, _ = made(name)
    m, x, size = materials.mass(V, k), ufl.SpatialCoordinate(V.mesh), np.prod(V.value_shape or 1)
    values = soc.compress(a, bcs=bcs, mass=m).eigenpairs(2)[0]
    assert values == pytest.approx(fine_eigenvalues(a, m, bcs, 2), rel=1e-2)
    v = ufl.TestFunction(V)
    field = sum((1 + i) * (x[0] + 2 * x[1]) * (v[i] if v.ufl_shape else v) for i in range(size))
    linear = common.fine_solve(materials.mass(V), field * ufl.dx)
    for point in ((0.613, 0.377), (0.5, 0.25)):
        probe = soc.point_load(V, point, np.ones(V.value_shape)).dot(linear.x.petsc_vec)
        assert probe == pytest.approx((point[0] + 2 * point[1]) * size * (size + 1) / 2)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_probes_follow_the_direction_of_edges(is_mixed):
    n, rng = 5, np.random.default_rng(0)
    number = rng.permutation((n + 1) ** 2).reshape(n + 1, n + 1)
    nodes = np.empty((number.size, 2))
    nodes[number] = np.moveaxis(np.indices(number.shape), 0, -1) / n
    corners = np.stack([number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:]], -1)
    element = ufl.Mesh(basix.ufl.element("P", "quadrilateral", 1, shape=(2,)))
    keep = slice(0 if comm.rank else None)
    domain = mesh.create_mesh(comm, cells=corners.reshape(-1, 4)[keep], x=nodes[keep], e=element)
    scalar, vector = (basix.ufl.element("S", "quadrilateral", 3, shape=s) for s in (None, (2,)))
    V = fem.functionspace(domain, basix.ufl.mixed_element([scalar] * 2) if is_mixed else vector)
    v, (x, y) = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    cubic = common.fine_solve(materials.mass(V), (x**3 * v[0] + y**3 * v[1]) * ufl.dx)
    for point in rng.random((20, 2)):
        probe = soc.point_load(V, point, (1, 2)).dot(cubic.x.petsc_vec)
        assert probe == pytest.approx(point[0] ** 3 + 2 * point[1] ** 3, abs=1e-10)


def test_a_saddle_point_form_is_refused():
    domain = unit_mesh("triangle", 8)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    with pytest.raises(ValueError, match=r"saddle-point.*energy of its own"):
        soc.compress((ufl.inner(u, v) + p * ufl.div(v) + q * ufl.div(u)) * ufl.dx)


@pytest.mark.parametrize("over", ["submesh", "parent"])
def test_a_coefficient_on_the_parent_mesh(over, folder):
    parent = unit_mesh("triangle", 40)
    cells = mesh.locate_entities(parent, 2, lambda x: x[0] + x[1] < 1.3)
    part, to_parent = mesh.create_submesh(parent, 2, cells)[:2]
    k, V = materials.checkerboard(parent, 20, 100), fem.functionspace(part, ("Lagrange", 1))
    dx, maps = ufl.dx(part), [to_parent]
    if over == "parent":
        dx = ufl.dx(1, domain=parent, subdomain_data=mesh.meshtags(parent, 2, cells, 1))
    if isinstance(to_parent, np.ndarray):  # DOLFINx 0.9
        to_part = np.full(len(k.x.array), -1, dtype=np.int32)
        to_part[to_parent] = np.arange(len(to_parent))
        maps = {part: to_part} if over == "parent" else {parent: to_parent}
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), held(V)
    a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, k * v * dx
    with pytest.raises(ValueError, match="pass `entity_maps`"):
        soc.compress(a, bcs=bcs)
    soc.compress(a, bcs=bcs, entity_maps=maps, mass=k * u * v * dx).save(folder / "operator")
    op = soc.load(folder / "operator", a, bcs, mass=k * u * v * dx, entity_maps=maps)

    own = fem.Function(fem.functionspace(part, ("DG", 0)))
    for factor in (1, 20):
        k.x.array[k.function_space.tabulate_dof_coordinates()[:, 0] < 0.3] *= factor
        assert (op.update() > 0) == (factor > 1)
        every = np.arange(len(own.x.array), dtype=np.int32)
        own.x.array[:] = k.x.array[
            to_parent
            if isinstance(maps, dict)
            else to_parent.sub_topology_to_topology(every, False)
        ]
        plain = materials.diffusion(V, own)
        fine = common.fine_solve(plain, own * v * ufl.dx, bcs)
        assert common.energy_error(plain, op.solve(L), fine) < 1e-2


def test_compiler_options_reach_the_form_and_its_loads(folder):
    p, options = problem(cell="triangle", n=16, squares=8), {"table_atol": 0.2}  # wrong on purpose
    op = p.compress(4, form_compiler_options=options, jit_options={"cache_dir": folder})
    fine = common.fine_solve(p.a, p.L, p.bcs)
    (matrix,), free = common.free_matrices([p.a], p.bcs)
    load = whole(assembled(fem.form(p.L, form_compiler_options=dict(options))))[free]
    assert matrix @ whole(op.solve(p.L, rtol=1e-10))[free] == pytest.approx(load, rel=1e-6)
    assert difference(op.solve(p.L), fine) > 0.05
    assert options == {"table_atol": 0.2}
    assert list(folder.glob("libffcx_forms*"))
    with pytest.raises(TypeError, match="`entity_maps` must be"):
        p.compress(4, entity_maps=3)


def test_a_vector_of_dolfinx_is_a_load():
    p = problem("elasticity", n=16, squares=8)
    op, b = p.compress(4), fem.assemble_vector(fem.form(p.L))
    b.scatter_reverse(la.InsertMode.add)
    assert p.error(op.solve_many([b])[0]) < 1e-2
    with pytest.raises(ValueError, match="another mesh or function space"):
        op.solve(p.k.x)


@pytest.mark.parametrize("corner", [(0, 0), (1, 0), (1, 1)])
def test_a_pinned_laminate_has_the_harmonic_mean(corner, folder):
    V = fem.functionspace(unit_mesh("quadrilateral", 48), ("Lagrange", 1))
    conductivities = 100 ** np.random.default_rng(0).random(12)
    k = materials.cellwise(V.mesh, lambda x: conductivities[(12 * x[0]).astype(int)])
    a, L = materials.diffusion(V, k), -k * ufl.TestFunction(V).dx(0) * ufl.dx

    def pin(value, point):
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2].T, point).all(axis=1))
        return fem.dirichletbc(fem.Constant(V.mesh, value), dofs, V)

    bcs = [pin(2.0, corner)]
    soc.compress(a, bcs=bcs, periodic=(0, 1)).save(folder / "operator")
    op = soc.load(folder / "operator", a, bcs)
    for chi in (op.solve(L), op.solve(L, rtol=1e-8)):
        energy = k * ((1 + chi.dx(0)) ** 2 + chi.dx(1) ** 2) * ufl.dx
        effective = comm.allreduce(fem.assemble_scalar(fem.form(energy)))
        assert effective == pytest.approx(1 / np.mean(1 / conductivities), rel=1e-6)
        for point in np.ndindex(2, 2):
            assert soc.point_load(V, point).dot(chi.x.petsc_vec) == pytest.approx(2)

    bcs.append(pin(2.0, (0, 1)))
    op = soc.compress(a, bcs=bcs, periodic=(0, 1))
    assert whole(op.solve(0 * L)) == pytest.approx(2, rel=1e-4)
    bcs[1].g.value[...] = 3
    for call in (lambda: op.solve(L), lambda: soc.compress(a, bcs=bcs, periodic=(0, 1))):
        with pytest.raises(ValueError, match="values conflict"):
            call()

"""Bad input raises on every rank, names its cause, and leaves the process able to go on.

Where a fault can be on one rank alone, it is on the last.
"""

import ctypes

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc._host import inspection
from dolfinx_soc._native import loader
from dolfinx_soc._support import memory, refusals

import common
import materials
from problems import comm, problem, unit_mesh

IS_LAST = comm.rank == comm.size - 1


@pytest.fixture
def p():
    yield problem(cell="triangle", n=16, squares=8)
    good = problem(cell="triangle", n=16, squares=8)
    assert good.error(good.compress(4, layers=2).solve(good.L)) < 0.05


def refuses(cause, kind=ValueError):
    return pytest.raises(kind, match=cause)


def on_last(bad, good):
    return bad if IS_LAST else good


def compress(p, a=None, **options):
    options = {"bcs": p.bcs} | options
    return soc.compress(p.a if a is None else a, soc.partition_box(p.V.mesh, (4, 4)), **options)


def spoil(function, value):
    """Set a value that the last rank owns, away from the boundary."""
    V = function.function_space
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    if IS_LAST:
        function.x.array[np.abs(x - 0.5).max(axis=1).argmin()] = value


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_not_finite(p, value):
    op = compress(p)
    spoil(p.L.coefficients()[0], value)
    for call in (op.solve, op.reduce, lambda L: op.solve_many([L])):
        with refuses("load is not finite"):
            call(p.L)
    with refuses("load is not finite"):
        op.apply(*[p.L.coefficients()[0].x.petsc_vec] * 2)
    p.bcs[0].g.x.array[:] = on_last(value, 0)
    with refuses("Dirichlet values are not finite"):
        compress(p)
    spoil(p.k, value)
    with refuses("matrix is not finite"):
        compress(p)


@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_not_symmetric(p, size):
    wind = fem.Function(p.k.function_space)
    spoil(wind, size)
    with refuses("not symmetric"):
        compress(p, p.a + wind * ufl.TrialFunction(p.V).dx(0) * ufl.TestFunction(p.V) * ufl.dx)


@pytest.mark.parametrize("options", [{}, {"layers": 1}, {"layers": 2, "patch_solver": "saddle"}])
@pytest.mark.parametrize("fault", ["negative", "one cell", "zero", "barely", "deeply"])
def test_not_positive_definite(p, fault, options):
    p.k.x.array[:] = {"negative": -1, "zero": 0}.get(fault, 1)
    if fault == "one cell":
        spoil(p.k, -3)
    # The lowest eigenvalue is 2π² = 19.7.
    shift = fem.Constant(p.V.mesh, {"barely": 21.0, "deeply": 800.0}.get(fault, 0.0))
    with refuses("not positive definite"):
        compress(p, p.a - shift * materials.mass(p.V), **options)


@pytest.mark.parametrize("options", [{}, {"layers": 1, "localization": "energy"}])
@pytest.mark.parametrize("kind", ["diffusion", "plate", "elasticity", "hinge", "periodic"])
def test_singular(p, kind, options):
    if kind in ("plate", "elasticity", "hinge"):
        p = problem("elasticity" if kind == "elasticity" else "plate", n=16, squares=8)
    a = materials.plate(p.V, p.k, clamped=None) if kind in ("plate", "hinge") else p.a
    bcs = common.fixed_boundary(p.V, lambda x: x[0] == 0) if kind == "hinge" else []
    with refuses("singular.*shift"):
        compress(p, a, bcs=bcs, periodic=(0, 1) if kind == "periodic" else (), **options)


@pytest.mark.parametrize("gap", ["cut out", "no stiffness"])
def test_a_free_body_in_one_coarse_cell_with_a_held_one(p, gap):
    domain = unit_mesh("quadrilateral", 20)
    solid = materials.cellwise(domain, lambda x: 1.0 * (abs(x[0] - 0.525) > 0.01))
    if gap == "cut out":
        domain, solid = (
            mesh.create_submesh(domain, 2, np.flatnonzero(solid.x.array).astype(np.int32))[0],
            1.0,
        )
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    floor = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    bcs = common.fixed_boundary(V, lambda x: x[0] == 0)
    bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 1, floor), V.sub(1)))
    with refuses("singular.*separate part"):
        soc.compress(materials.elasticity(V, solid), soc.partition_box(domain, (3, 3)), bcs=bcs)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_a_coefficient_that_changes_sign_is_not_called_unsymmetric(p, cell):
    p = problem(cell=cell, n=8 if cell == "hexahedron" else 24)
    p.k.interpolate(lambda x: np.where(x[0] > 0.8, -1.0, 1.0))
    with refuses("not positive definite"):
        p.compress(2)


def test_bad_mass_forms(p):
    u, v, density = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), fem.Function(p.k.function_space)
    m = materials.mass(p.V, density)
    density.x.array[:] = 1
    for cause, bad in [
        ("mass form is not bilinear", on_last(p.L, m)),
        ("mass form is from another", on_last(materials.mass(problem().V), m)),
        ("mass form is not symmetric", m + u.dx(0) * v * ufl.dx),
        ("mass form is not positive", -m),
        ("mass form is not positive", u * v * ufl.dx(degree=0) - 1e-5 * m),
    ]:
        with refuses(cause):
            compress(p, mass=bad, bcs=[], a=p.a + m)
    op = compress(p, mass=m)
    spoil(density, -30)
    with refuses("mass form is not positive"):
        op.update()
    density.x.array[:] = 1
    assert op.update() == 0


def test_unsuitable_libraries(p, monkeypatch):
    class WithoutMumps:
        hasExternalPackage = staticmethod(lambda name: comm.rank < comm.size - 1)

    with monkeypatch.context() as patch, refuses("without MUMPS", RuntimeError):
        patch.setattr(inspection.PETSc, "Sys", WithoutMumps)
        compress(p)
    with monkeypatch.context() as patch, refuses("289 degrees of freedom.*32-bit"):
        patch.setattr(refusals, "LARGEST_INDEX", 288)
        compress(p)

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_int64), *[ctypes.c_void_p] * 4)
    def wide_ddot(length, *_):
        return max(length[0], 0)

    with monkeypatch.context() as patch, refuses("64-bit integers", RuntimeError):
        patch.setattr(loader, "_address", lambda _: ctypes.cast(wide_ddot, ctypes.c_void_p).value)
        loader._load(None)


def test_fourth_order_without_penalty(p):
    V = fem.functionspace(p.V.mesh, ("Lagrange", 2))
    u, v = (ufl.grad(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    with refuses("interior-penalty"):
        compress(p, ufl.inner(u, v) * ufl.dx, bcs=common.fixed_boundary(V))


def test_not_bilinear(p):
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    for bad in (p.L, p.a - p.L, u**2 * v * ufl.dx):
        with refuses("not bilinear"):
            compress(p, on_last(bad, p.a))
    for bad in (fem.form(p.a), "a"):
        with refuses("bilinear UFL form", TypeError):
            compress(p, on_last(bad, p.a))
    op = compress(p)
    with refuses("not a linear form"):
        op.solve(on_last(p.a, p.L))
    with refuses("linear form", TypeError):
        op.solve(on_last(None, p.L))


@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
def test_coarse_cells_too_small(p, patch_solver):
    for coarse, degree in ((16, 0), (8, 1), (4, 4), (4, 1000)):
        with refuses("(?i)coarse cells too small"):
            p.compress(coarse, degree=degree, patch_solver=patch_solver)
    # One triangle in a corner, which has no free unknown, is no reason to refuse the others.
    labels = soc.partition_box(p.V.mesh, (2, 2)).tags()
    midpoints = mesh.compute_midpoints(p.V.mesh, 2, labels.indices)
    values = np.where(midpoints[:, 0] - midpoints[:, 1] > 0.95, np.int32(9), labels.values)
    partition = soc.partition_tags(p.V.mesh, mesh.meshtags(p.V.mesh, 2, labels.indices, values))
    op = soc.compress(p.a, partition, bcs=p.bcs, patch_solver=patch_solver)
    assert op.rank == 4
    assert p.error(op.solve(p.L)) < 1e-2


def test_from_another_mesh_or_space(p):
    op, other = compress(p), problem(cell="triangle", n=16, squares=8)
    quadratic = fem.functionspace(p.V.mesh, ("Lagrange", 2))
    foreign = soc.partition_box(other.V.mesh, (4, 4))
    with refuses("partition is from another mesh"):
        soc.compress(p.a, on_last(foreign, op.partition), bcs=p.bcs)
    with refuses("tags are from another mesh"):
        soc.partition_tags(p.V.mesh, on_last(foreign, op.partition).tags())
    for bcs in (other.bcs, common.fixed_boundary(quadratic)):
        with refuses("condition is from another mesh or function space"):
            compress(p, bcs=on_last(bcs, p.bcs))
    function = fem.Function(quadratic)
    vector = function.x.petsc_vec
    for L in (other.L, fem.form(other.L), ufl.TestFunction(quadratic) * ufl.dx, vector):
        with refuses("load is from another mesh or function space"):
            op.solve(on_last(L, p.L))
    with refuses("another mesh"):
        op.solve(on_last(other.k * ufl.TestFunction(p.V) * ufl.dx(p.V.mesh), p.L))
    with refuses("another mesh or function space"):
        op.apply(vector, vector)
    with refuses("another mesh or function space"):
        op.reduce(on_last(other.a, p.a))
    with refuses("another mesh or function space"):
        op.estimate(on_last(fem.Function(other.V), fem.Function(p.V)), p.L)


def test_interior_facets_need_ghost_cells(p):
    V = fem.functionspace(unit_mesh("quadrilateral", 8, comm, mesh.GhostMode.none), ("Lagrange", 2))
    arguments = materials.plate(V, 1.0), soc.partition_box(V.mesh, (2, 2))
    if comm.size == 1:
        assert soc.compress(*arguments, bcs=common.fixed_boundary(V)).rank == 12
    else:
        with refuses("ghost cells.*shared_facet"):
            soc.compress(*arguments, bcs=common.fixed_boundary(V))


@pytest.mark.parametrize("family", ["RT", "N1curl", "mixed", "enriched"])
def test_unsupported_elements(p, family):
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    element = {
        "mixed": basix.ufl.mixed_element([linear, basix.ufl.element("RT", "triangle", 1)]),
        "enriched": basix.ufl.enriched_element(
            [linear, basix.ufl.element("Bubble", "triangle", 3)]
        ),
    }.get(family, (family, 1))
    with refuses("not supported.*Lagrange"):
        compress(p, on_last(materials.mass(fem.functionspace(p.V.mesh, element)), p.a))


def test_unsupported_scalar_types(p, monkeypatch):
    with refuses("float32 is not supported", TypeError):
        soc.partition_box(mesh.create_unit_square(comm, 4, 4, dtype=np.float32), (2, 2))
    imaginary = fem.Function(p.k.function_space, dtype=np.complex128)
    with refuses("complex128, is not supported", TypeError):
        compress(p, on_last(materials.diffusion(p.V, imaginary), p.a))
    with (
        monkeypatch.context() as patch,
        refuses("PETSc, complex128.*energy.*real build", TypeError),
    ):
        patch.setattr(inspection.PETSc, "ScalarType", np.complex128)
        compress(p)


@pytest.mark.parametrize(
    "bad",
    [
        {"layers": -1},
        {"layers": 2.5},
        {"layers": True},
        {"layers": 2, "tol": 0.1},
        {"tol": 0},
        {"tol": np.nan},
        {"degree": -1},
        {"degree": "1"},
        {"localization": "best"},
        {"patch_solver": "lu"},
        {"petsc_options": "-pc_type lu"},
        {"petsc_options": {"pc_type": "lu"}, "patch_solver": "condensed"},
        {"bcs": [None]},
        {"periodic": (2,)},
        {"periodic": True},
    ],
    ids=str,
)
@pytest.mark.quick
def test_nonsense_arguments(p, bad):
    with refuses(f"`{next(iter(bad))}`", (ValueError, TypeError)):
        compress(p, **on_last(bad, {}))


@pytest.mark.parametrize(
    ("petsc_options", "cause"),
    [
        ({"pc_type": "nonsense"}, "Correct `petsc_options`"),
        ({"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2}, "did not converge"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "did not converge"),
    ],
)
@pytest.mark.quick
def test_bad_petsc_options(p, petsc_options, cause):
    with refuses(cause):
        compress(p, patch_solver="saddle", petsc_options=on_last(petsc_options, {}))


def test_nonsense_for_other_calls(p):
    op, domain, errors = compress(p), p.V.mesh, (ValueError, TypeError)
    tags = op.partition.tags()
    partial = mesh.meshtags(domain, 2, tags.indices[1:], tags.values[1:])
    for cause, call, bad, good in [
        ("one count per axis", lambda x: soc.partition_box(domain, x), (4,), (4, 4)),
        ("`cells`", lambda x: soc.partition_box(domain, x), (4, 0), (4, 4)),
        ("`cells`", lambda x: soc.partition_box(domain, x), 4, (4, 4)),
        ("too small", lambda x: soc.partition_graph(domain, x), 10**6, 4),
        ("no tag", lambda x: soc.partition_tags(domain, x), partial, tags),
        ("`partition`", lambda x: soc.compress(p.a, x), (4, 4), op.partition),
        ("`rtol`", lambda x: op.solve(p.L, rtol=x), 1e-30, 1e-3),
        ("too few for 17", op.eigenpairs, 17, 1),
        ("`correct`", lambda x: op.solve(p.L, correct=x), "no", False),
        ("`correct`", lambda x: op.solve_many([p.L], correct=x), None, False),
        ("`rtol`", lambda x: op.eigenpairs(1, rtol=x), 2, 1e-3),
        ("`n`", op.eigenpairs, 0, 1),
        ("wrong size", op.expand, np.ones(99), np.ones(16)),
        ("not finite", op.expand, np.full(16, np.nan), np.ones(16)),
        ("`index`", op.basis_function, 16, 0),
        ("`rng`", op.sample, "seed", 0),
        ("`solver`", op.precondition, None, common.linear_problem(p.a, p.L, p.bcs)),
        ("`path`", op.save, None, "unused"),
    ]:
        with refuses(cause, errors):
            call(on_last(bad, good))


@pytest.mark.skipif(comm.size == 1, reason="needs two ranks to disagree")
def test_arguments_that_differ_between_ranks(p):
    with refuses("`layers` differs between ranks"):
        compress(p, layers=on_last(2, 3))
    with refuses("`rtol` differs between ranks"):
        compress(p).solve(p.L, rtol=on_last(1e-6, None))


def test_bad_terms(p):
    x, y, xx = (1, 0), (0, 1), (2, 0)
    for cause, bad in [
        ("degree at least 2", {(xx, xx): 1}),
        ("multi-indices", {((1,), (1,)): 1}),
        ("not finite", {(x, x): np.nan}),
        ("must be a scalar", {(x, x): ufl.grad(p.k)}),
        ("empty", {}),
    ]:
        with refuses(cause):
            soc.divergence_form(p.V, on_last(bad, {(x, x): 1}))
    for mirrored in ({}, {(y, x): 2.0}, {(y, x): p.k}):
        with refuses("not symmetric"):
            soc.divergence_form(p.V, on_last({(x, x): 1, (x, y): 1.0} | mirrored, {(x, x): 1}))
    with refuses("boundary measure", TypeError):
        soc.divergence_form(p.V, {(x, x): 1}, clamped=ufl.dx)


def test_bad_periodicity(p):
    a = p.a + materials.mass(p.V)
    with refuses("not supported with interior-facet"):
        compress(problem("plate", n=16), periodic=(0,))
    x = p.V.mesh.geometry.x
    x[:, 1] **= 1 + x[:, 0]
    with refuses("mesh is not periodic"):
        compress(p, a, bcs=[], periodic=(0,))


def test_bad_kernels(p):
    partition, good = soc.partition_box(p.V.mesh, (4, 4)), soc.matern(0.5)
    for cause, bad in [
        ("not finite", lambda x, y: np.where(x[0] == y[0], np.nan, good(x, y))),
        ("not symmetric", lambda x, y: good(x, y) + x[0]),
        ("one real number per pair", lambda x, y: np.exp(-np.abs(x - y))),
    ]:
        with refuses(cause):
            soc.compress_kernel(on_last(bad, good), p.V, partition)
    with refuses("not positive definite"):
        soc.compress_kernel(lambda x, y: 1 - good(x, y), p.V, partition)


def test_more_memory_than_the_machine_has(p, monkeypatch):
    with monkeypatch.context() as patch:
        limit = memory.Limit("machine", "the machine's memory", on_last(10**4, 10**12), 0)
        patch.setattr(memory, "limits", lambda: [limit])
        with refuses("Assembling this form needs.*GB of memory.*coarser mesh"):
            compress(p, layers=2)
        limit = limit._replace(total=on_last(2e5, 1e12))
        with refuses("GB of memory.*fewer `layers`"):
            p.compress(8, layers=8)
        with refuses("GB of memory"):
            soc.compress_kernel(soc.matern(0.5), p.V, soc.partition_box(p.V.mesh, (4, 4)))


@pytest.mark.serial
@pytest.mark.slow
def test_a_request_for_terabytes(p):
    with refuses("GB of memory"):
        problem(n=512).compress(256, layers=1000)

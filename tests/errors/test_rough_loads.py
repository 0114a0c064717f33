"""Loads that the basis cannot resolve, solved with no options."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

import dolfinx_soc as soc

import common
import materials
from problems import (
    assembled,
    by_position,
    comm,
    difference,
    porous,
    problem,
    unit_mesh,
    use_solver,
)


class Square:
    """Bilinear elements on the unit square, held on the left if at all."""

    def __init__(self, n):
        self.V = V = fem.functionspace(unit_mesh("quadrilateral", n), ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.x, self.laplace = ufl.SpatialCoordinate(V.mesh), materials.diffusion(V, 1.0)
        self.left = common.fixed_boundary(V, lambda x: x[0] == 0)

    def solve(self, a, L, bcs, coarse):
        op = soc.compress(a, soc.partition_box(self.V.mesh, (coarse, coarse)), bcs=bcs)
        return op.solve(L), op.solve(L, correct=False)

    def check(self, a, L, bcs, coarse):
        reference = common.fine_solve(a, L, bcs)
        u, plain = (common.energy_error(a, u, reference) for u in self.solve(a, L, bcs, coarse))
        assert u < 1e-2 < plain


def fine_solutions(a, loads, bcs):
    """The fine solutions for some assembled loads, with zero Dirichlet values."""
    A = assemble_matrix(fem.form(a), bcs=bcs)
    A.assemble()
    solver = PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")
    solver.pc.setFactorSetUpSolverType()
    solver.pc.getFactorMatrix().setMumpsIcntl(14, 400)
    solutions = [fem.Function(a.arguments()[0].ufl_function_space()) for _ in loads]
    for load, u in zip(loads, solutions, strict=True):
        b = load.copy()
        for bc in bcs:
            bc.set(b.array_w, alpha=0.0)
        solver.solve(b, u.x.petsc_vec)
        u.x.scatter_forward()
    solver.destroy()
    return solutions


def test_a_source_far_smaller_than_a_coarse_cell():
    s = Square(64)
    f = materials.cellwise(s.V.mesh, lambda x: 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.6) < 0.019))
    s.check(s.laplace, f * s.v * ufl.dx, s.left, 8)


@pytest.mark.parametrize(("transfer", "source"), [(25.0, 0.0), (0.5, 0.0), (1e4, 30.0)])
def test_a_wall_in_warm_air(transfer, source):
    s = Square(32)
    h, f = fem.Constant(s.V.mesh, transfer), fem.Constant(s.V.mesh, source)
    a, L = s.laplace + h * s.u * s.v * ufl.ds, h * 293 * s.v * ufl.ds + f * s.v * ufl.dx
    expected = by_position(common.fine_solve(a, L)) if source else 293
    assert np.abs(by_position(s.solve(a, L, [], 4)[0]) - expected).max() < 0.1


def test_boundary_values_by_nitsches_method():
    s = Square(32)
    du, dv = (ufl.dot(ufl.grad(w), ufl.FacetNormal(s.V.mesh)) for w in (s.u, s.v))
    a = s.laplace + (320 * s.u * s.v - du * s.v - s.u * dv) * ufl.ds
    s.check(a, (1 + s.x[0] ** 2) * (320 * s.v - dv) * ufl.ds, [], 4)


def test_the_divergence_of_a_rough_field():
    s = Square(48)
    k = materials.cellwise(s.V.mesh, lambda x: 10 ** (np.sin(40 * x[0]) * np.cos(33 * x[1])))
    s.check(materials.diffusion(s.V, k), -k * s.v.dx(0) * ufl.dx, s.left, 6)


def test_a_dominant_mass_term():
    s = Square(64)
    s.check(materials.mass(s.V) + 1e-4 * s.laplace, ufl.sin(3 * s.x[0]) * s.v * ufl.dx, [], 8)


def test_a_load_on_the_solid_around_voids():
    s = Square(32)
    k = porous(s.V.mesh, 4)
    s.check(materials.diffusion(s.V, k), k * s.v * ufl.dx, s.left, 4)


def draw_loads(p, rng):
    """A load vector of each rough kind, and last a smooth one with a little of each of those."""
    V, dim, v = p.V, p.V.mesh.geometry.dim, ufl.TestFunction(p.V)
    shape, centre = v.ufl_shape, rng.uniform(0.2, 0.8, (dim, 1))
    along = ufl.inner(fem.Constant(V.mesh, rng.normal(size=shape)), v)
    width = rng.uniform(0.08, 0.3)
    block = materials.cellwise(V.mesh, lambda x: 1.0 * (abs(x[:dim] - centre).max(axis=0) < width))
    noise, phases = fem.Function(V), rng.uniform(1e4, 2e4, (V.dofmap.bs, 3))
    noise.interpolate(lambda x: np.sin((phases @ x) * (1 + x[0] * x[1])))
    forms = (along * ufl.ds, block * along * ufl.dx, p.k * along.dx(0) * ufl.dx)
    point = soc.point_load(V, rng.uniform(0.1, 0.9, dim), rng.normal(size=shape))
    rough = [point, *map(assembled, forms), noise.x.petsc_vec.copy()]

    mixed, (smooth, *solutions) = (
        assembled(p.L),
        fine_solutions(p.a, [assembled(p.L), *rough], p.bcs),
    )
    energy = mixed.dot(smooth.x.petsc_vec)
    for load, u in zip(rough, solutions, strict=True):
        share = 10 ** rng.uniform(-2.5, -1.3)
        mixed.axpy(share * (energy / load.dot(u.x.petsc_vec)) ** 0.5, load)
    return [*rough, mixed]


KINDS = [
    ("diffusion", "quadrilateral", 40, 1),
    ("plate", "quadrilateral", 20, 2),
    ("elasticity", "triangle", 30, 1),
    ("diffusion", "tetrahedron", 12, 1),
    ("diffusion", "triangle", 20, 2),
    ("plate", "triangle", 18, 2),
    ("elasticity", "hexahedron", 9, 1),
]


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.serial] * (s >= len(KINDS))) for s in range(28)]
)
def test_no_load_is_silently_wrong(seed):
    rng, (kind, cell, n, degree) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    contrast = (1e6, 1e2, 1e4, 1e6)[seed // len(KINDS) % 4]
    p = problem(
        kind,
        cell,
        n,
        degree,
        int(rng.integers(3, n)),
        contrast,
        seed,
        unit=10 ** rng.uniform(-9, 9),
    )
    if seed % 3 == 0:  # two phases, whose islands and channels are harder than a spread of values
        p.k.x.array[:] = np.where(
            p.k.x.array > comm.allreduce(p.k.x.array.max(), MPI.MAX) / contrast**0.4, contrast, 1
        )
    p = p._replace(bcs=common.fixed_boundary(p.V, lambda x: x[0] == 0))
    dim = p.V.mesh.geometry.dim
    cells = rng.integers(2, 7 if dim == 2 else 4, dim)
    partition = (
        soc.partition_box(p.V.mesh, cells)
        if seed % 2
        else soc.partition_graph(p.V.mesh, int(cells.prod()))
    )
    op, loads = soc.compress(p.a, partition, bcs=p.bcs), draw_loads(p, rng)
    for u, reference in zip(op.solve_many(loads), fine_solutions(p.a, loads, p.bcs), strict=True):
        assert common.energy_error(p.a, u, reference) < 1e-2


@pytest.mark.parametrize("options", [{}, {"layers": 3}])
def test_point_loads_get_correctors_and_need_no_iteration(options):
    p = problem(n=120, squares=30)
    op = p.compress(24, **options)
    points = [(0.31, 0.62), (0.32, 0.61), (0.5, 0.5), (0.01, 0.77), (0.83, 0.125)]
    loads = [soc.point_load(p.V, point) for point in points]
    together = op.solve_many(loads)
    for u, load, exact in zip(together, loads, fine_solutions(p.a, loads, p.bcs), strict=True):
        assert common.energy_error(p.a, u, exact) < 2e-3
        assert difference(op.solve(load, max_iterations=1), u) < 2e-3
        assert common.energy_error(p.a, op.solve(load, correct=False), exact) > 0.1


def test_a_smooth_load_is_left_alone():
    p = problem(n=96, squares=24, contrast=10)
    op = p.compress(16)
    assert difference(op.solve(p.L), op.solve(p.L, correct=False)) < 1e-13


def test_fixed_layers_keep_their_own_error_and_no_other():
    p = problem(n=48, squares=24)
    p.L.coefficients()[0].x.array[:] = 1
    with pytest.warns(soc.AccuracyWarning, match="poor"):
        op = p.compress(8, layers=1)
    assert difference(op.solve(p.L), op.solve(p.L, correct=False)) < 1e-13
    point = soc.point_load(p.V, (0.4, 0.45))
    (exact,) = fine_solutions(p.a, [point], p.bcs)
    assert common.energy_error(p.a, op.solve(point), exact) < p.error(op.solve(p.L))


def test_a_correction_that_is_cut_short_warns(tune):
    use_solver(tune, "schwarz")
    p = problem(contrast=1e4)
    with pytest.warns(soc.AccuracyWarning, match="may be above 1%.*max_iterations"):
        p.compress(4).solve(p.k * ufl.TestFunction(p.V).dx(0) * ufl.dx, max_iterations=1)


@pytest.mark.parametrize("penalty", [1e12, 1e16, 1e20])
@pytest.mark.parametrize("measure", ["ds", "dx"])
def test_a_penalty_does_not_hide_the_interior(penalty, measure):
    s = Square(32)
    rim = materials.cellwise(s.V.mesh, lambda x: penalty * (abs(x[:2] - 0.5).max(axis=0) > 0.47))
    exact = fem.Function(s.V)
    exact.interpolate(lambda x: 1 + x[0] * x[1])  # harmonic, and in the space
    a, L = (
        s.laplace + rim * s.u * s.v * ufl.Measure(measure),
        rim * exact * s.v * ufl.Measure(measure),
    )
    op = soc.compress(a, soc.partition_box(s.V.mesh, (4, 4)))
    assert difference(op.solve(L), exact) < 5e-3
    u = op.solve(L, rtol=1e-6)
    assert difference(u, exact) < 1e-5
    assert op.estimate(u, L) < 1e-5
    bump = fem.Function(s.V)
    bump.interpolate(lambda x: np.maximum(0.3 - np.hypot(x[0] - 0.5, x[1] - 0.5), 0))
    u.x.array[:] += bump.x.array
    wrong = np.linalg.norm(by_position(bump)) / np.linalg.norm(by_position(exact))
    assert op.estimate(u, L) == pytest.approx(wrong, rel=0.2)

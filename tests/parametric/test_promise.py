"""Models that are right anywhere in their bounds: with offsets, wide ranges and narrow branches."""

import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials
import parametric_cases as families
from parametric_cases import Family, drawn, quick
from problems import comm, peak, unit_mesh, use_solver

#: The errors of a field and of the outputs that are promised at the default `tol`.
FIELD, OUTPUTS = 2e-2, 5e-3


def corners(model):
    return np.array(list(itertools.product(*zip(*model.bounds, strict=True))))


def worst_output(family, model, points, offset=0.0):
    pairs = ((model(mu) - offset, family.fine(mu)[0] - offset) for mu in np.array(points, float))
    return max(np.abs(ours - exact).max() / np.abs(exact).max() for ours, exact in pairs)


def worst_field(family, model, points, norm=None):
    """The largest relative error of a field at the points, in the energy of `norm` or of a."""
    pairs = ((model.solve(mu)[0], family.fine(mu)[1][0]) for mu in np.array(points, float))
    return max(common.energy_error(norm or family.a, *pair) for pair in pairs)


def bump(V, centre, width):
    x = ufl.SpatialCoordinate(V.mesh)
    return ufl.exp(-((x - ufl.as_vector(centre)) ** 2) / width**2)


@pytest.mark.parametrize(("air", "solver"), [(293.0, None), (1e4, None), (293.0, "multigrid")])
def test_a_fin_in_kelvin_has_its_rise(air, solver, tune):
    if solver:
        use_solver(tune, solver)
    domain = mesh.create_rectangle(comm, [(0, 0), (6, 1)], (144, 24))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, film = families.ones(domain), fem.Constant(domain, 1.0)
    zones = materials.tags(domain, lambda x: 2 * (x[0] // 0.75) + x[1] // 0.5)
    family = Family(
        materials.diffusion(V, k) + film * u * v * ufl.ds,
        [soc.Parameter(k, 0.1, 10, regions=zones), soc.Parameter(film, 0.5, 5)],
        [
            30 * bump(V, (0.4, 0.5), 0.22) * v * ufl.dx
            + film * fem.Constant(domain, air) * v * ufl.ds
        ],
        [soc.point_load(V, point) for point in ((0.3, 0.3), (0.9, 0.6), (1.6, 0.5))],
        [],
    )
    model = family.model()
    points = np.vstack([drawn(model, 3), drawn(model, 3, is_extreme=True)])
    assert worst_output(family, model, points, air) < OUTPUTS
    assert worst_field(family, model, points, materials.diffusion(V, k)) < FIELD


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "is_in_volume", "across"), [(1e6, False, 3), (1e12, False, 4), (1e9, True, 2)]
)
def test_a_penalty_s_energy_hides_no_error(size, is_in_volume, across):
    V, u, v = families.space("triangle", 32)
    k, wall, x = families.ones(V.mesh), fem.Constant(V.mesh, 1.0), ufl.SpatialCoordinate(V.mesh)
    penalty, slope = (fem.Constant(V.mesh, value) for value in (size, 1.0 * (across != 3)))
    where, measure = (ufl.conditional(x[0] < 0.125, 1, 0), ufl.dx) if is_in_volume else (1, ufl.ds)
    family = Family(
        materials.diffusion(V, k) + penalty * where * u * v * measure,
        [
            soc.Parameter(k, 0.1, 10, regions=materials.blocks(V.mesh, across)),
            soc.Parameter(wall, 0.5, 1),
        ],
        [10 * v * ufl.dx + penalty * where * (wall + slope * x[1]) * v * measure],
        [],
        [],
    )
    model = family.model()
    points = np.vstack([drawn(model, 3), drawn(model, 3, is_extreme=True)])
    assert worst_field(family, model, points, materials.diffusion(V, k)) < FIELD
    ours, (exact,) = model.solve(points[0])[0], family.fine(points[0])[1]
    exact.x.array[:] -= wall.value
    ours.x.array[:] -= wall.value + exact.x.array
    assert peak(ours) < FIELD * peak(exact)


@pytest.mark.slow
def test_loads_that_nearly_cancel():
    corner, cell = (1, 0.3, 0.1), mesh.CellType.hexahedron
    domain = mesh.create_box(comm, [(0, 0, 0), corner], (24, 6, 3), cell)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    length, forces = fem.Constant(domain, 1.0), fem.Constant(domain, np.ones((2, 3)))
    squeeze = ufl.diag(ufl.as_vector([1 / length, 1, 1]))
    first, second = (ufl.sym(ufl.grad(w) * squeeze) for w in (u, v))
    tip = ufl.conditional(x[0] > 0.999, 1, 0)
    patch = materials.cellwise(domain, lambda x: 18.0 * ((x[1] > 0.25) & (x[2] > 0.07)))
    family = Family(
        length * (ufl.inner(first, second) + ufl.tr(first) * ufl.tr(second)) * ufl.dx,
        [soc.Parameter(length, 0.5, 2), soc.Parameter(forces, -5, 5)],
        [tip * ufl.dot(forces[0, :] + patch * forces[1, :], v) * ufl.ds],
        [tip * v[i] * ufl.ds for i in range(3)],
        common.fixed_boundary(V, lambda x: x[0] < 1e-9),
    )
    model, points = family.model(), [np.r_[1.3, force, -force] for force in np.eye(3)]
    assert worst_output(family, model, points) < OUTPUTS
    assert worst_field(family, model, points) < FIELD


def with_one_parameter(integrand, low, high, n=48):
    """A family whose integrand holds one constant, with a narrow source and a probe beside it."""
    V, u, v = families.space("triangle", n)
    c = fem.Constant(V.mesh, 1.0)
    return Family(
        integrand(c, u, v, ufl.SpatialCoordinate(V.mesh)) * ufl.dx,
        [soc.Parameter(c, low, high)],
        [bump(V, (0.5, 0.5), 0.02) * v * ufl.dx(degree=4)],
        [soc.point_load(V, (0.45, 0.55))],
        common.fixed_boundary(V),
    )


def laplace(u, v):
    return ufl.dot(ufl.grad(u), ufl.grad(v))


def fibres(degrees, u, v, _):
    along = ufl.as_vector([f(np.pi / 180 * degrees) for f in (ufl.cos, ufl.sin)])
    return laplace(u, v) + 50 * ufl.dot(along, ufl.grad(u)) * ufl.dot(along, ufl.grad(v))


RANGES = {
    "from zero": (
        lambda c, u, v, _: laplace(u, v) + c * u * v,
        np.r_[0, np.geomspace(0.1, 1e4, 16)],
    ),
    "degrees": (fibres, np.linspace(1, 179, 24)),
    "decades": (
        lambda c, u, v, _: u.dx(0) * v.dx(0) + c * u.dx(1) * v.dx(1),
        np.geomspace(1e-6, 1e6, 31),
    ),
    "negative": (lambda c, u, v, _: laplace(u, v) - c * u * v, -np.geomspace(1e4, 1e-2, 16)),
    "through zero": (
        lambda c, u, v, _: laplace(u, v) + c**2 * u * v,
        np.sinh(np.linspace(-5, 4, 20)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RANGES)
def test_every_part_of_a_range_is_covered(kind):
    integrand, values = RANGES[kind]
    family = with_one_parameter(integrand, values[0], values[-1])
    model = family.model()
    assert worst_field(family, model, values[:, None]) < FIELD
    assert worst_output(family, model, values[:, None]) < OUTPUTS


def halves(x):
    return ufl.conditional(x[0] > 0.5, 10, 1)


#: Conductivities with a narrow branch, their ranges, and values at which a dropped term shows.
BRANCHES = {
    "saturating": (
        lambda c, x: 1 + ufl.min_value(c, 1) * halves(x) + ufl.min_value(c, 2) * (11 - halves(x)),
        (0, 1000),
        [0.5, 1, 1.5, 3],
    ),
    "window": (
        lambda c, x: halves(x) + ufl.conditional(abs(c - 50) < 0.1, 10, 0),
        (1, 100),
        [20, 50],
    ),
    "two thresholds": (
        lambda c, x: halves(x) + ufl.conditional(ufl.And(c > 7, c < 7.0001), c, 0),
        (1, 100),
        [7, 7.00005],
    ),
    "expanded square": (
        lambda c, x: halves(x) + ufl.conditional(c * c - 86 * c + 1848.9999 < 0, 10, 0),
        (1, 100),
        [42.9, 43],
    ),
    "equality": (lambda c, x: halves(x) + ufl.conditional(ufl.eq(c, 3), 10, 0), (1, 100), [3, 3.1]),
    "peak": (
        lambda c, x: halves(x) + 10 * ufl.exp(-1e4 * (c - 37) ** 2),
        (1, 100),
        [37, 37.01, 40],
    ),
    "variable": (
        lambda c, _: ufl.variable(ufl.diag(ufl.as_vector([c, 1 / c]))),
        (0.5, 2),
        [0.6, 1.7],
    ),
}


@pytest.mark.parametrize("kind", quick(BRANCHES, "window", "variable"))
def test_no_term_is_dropped(kind):
    conductivity, bounds, values = BRANCHES[kind]
    family = with_one_parameter(
        lambda c, u, v, x: ufl.dot(conductivity(c, x) * ufl.grad(u), ufl.grad(v)) + c * u * v,
        *bounds,
        n=24,
    )
    assert worst_output(family, family.model(), np.c_[values]) < OUTPUTS


def test_a_small_branch_of_two_parameters():
    V, _, v = families.space("triangle", 24)
    c, x = fem.Constant(V.mesh, (0.0, 0.0)), ufl.SpatialCoordinate(V.mesh)
    is_near = (c[0] - 0.3) ** 2 + (c[1] - 0.8) ** 2 < 1e-6
    family = Family(
        materials.diffusion(V, 1 + ufl.conditional(is_near, halves(x), 0)),
        [soc.Parameter(c, 0, 1)],
        [v * ufl.dx],
        families.probes(V, 3),
        common.fixed_boundary(V),
    )
    assert worst_output(family, family.model(), [(0.3, 0.8005), (0.3, 0.802)]) < OUTPUTS


@pytest.mark.slow
def test_every_corner_of_a_tee():
    """A post with two arms, mapped to fixed rectangles. Five lengths and three materials vary."""
    whole = mesh.create_rectangle(comm, [(-0.65, 0), (0.65, 0.6)], (52, 24))
    middles = mesh.compute_midpoints(
        whole, 2, np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    )
    kept = np.flatnonzero((abs(middles[:, 0]) < 0.15) | (middles[:, 1] > 0.4)).astype(np.int32)
    V = fem.functionspace(mesh.create_submesh(whole, 2, kept)[0], ("Lagrange", 1))
    u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    lengths, rest = fem.Constant(V.mesh, np.ones(5)), fem.Constant(V.mesh, np.ones(3))
    is_upper, is_arm, normal = y > 0.3999, abs(x) > 0.1501, ufl.FacetNormal(V.mesh)
    arm, of_arm, of_post = ufl.conditional(x < 0, lengths[3], lengths[4]), rest[2], rest[1]
    height = ufl.conditional(is_upper, lengths[2], lengths[1])
    width = ufl.conditional(is_arm, arm, lengths[0])
    slender = ufl.conditional(is_upper, lengths[2], lengths[1]) * ufl.conditional(
        is_arm, ufl.conditional(x < 0, 1 / lengths[3], 1 / lengths[4]), 1 / lengths[0]
    )
    stout = width * ufl.conditional(is_upper, 1 / lengths[2], 1 / lengths[1])
    a = ufl.conditional(is_arm, rest[0], 1) * (
        slender * u.dx(0) * v.dx(0) + stout * u.dx(1) * v.dx(1)
    )
    sides = height * normal[0] ** 2 + ufl.conditional(is_upper, width, 0) * normal[1] ** 2
    heater = ufl.conditional(y < 1e-9, lengths[0], 0) * v * ufl.ds
    family = Family(
        a * ufl.dx + ufl.conditional(is_arm, of_arm, of_post) * sides * u * v * ufl.ds,
        [soc.Parameter(lengths, 0.4, 2), soc.Parameter(rest, 0.1, 9)],
        [heater],
        [heater],
        [],
    )
    model = family.model()
    assert worst_field(family, model, corners(model)) < FIELD


@pytest.mark.slow
def test_discs_from_insulators_to_conductors():
    V, _, v = families.space("triangle", 48)
    k, x = families.ones(V.mesh), ufl.SpatialCoordinate(V.mesh)
    tags = materials.tags(
        V.mesh,
        lambda x: np.where(np.hypot(*(abs(x[:2] - 0.5) - 0.2)) < 0.1, (1, 2) @ (x[:2] > 0.5), -1),
    )
    family = Family(
        materials.diffusion(V, k),
        [soc.Parameter(k, 1e-6, 100, regions=tags)],
        [ufl.conditional(x[0] < 1e-9, v, 0) * ufl.ds],
        [],
        common.fixed_boundary(V, lambda x: x[0] > 1 - 1e-9),
    )
    model, even = family.model(), np.random.default_rng(0).uniform(0.1, 100, (8, 4))
    assert worst_field(family, model, np.vstack([drawn(model, 8), even, corners(model)])) < FIELD


@pytest.mark.slow
def test_checkerboards_of_many_regions():
    family = families.blocks(64, 8)
    model, (i, j) = family.model(), np.indices((8, 8)).reshape(2, -1)
    patterns = [(i + j) % 2, 1 - (i + j) % 2, i % 2, (i == 3) & (j == 4), (i != 3) | (j != 4)]
    points = np.where(patterns, 10, 0.1)
    assert worst_field(family, model, points) < FIELD
    assert worst_output(family, model, points) < OUTPUTS


@pytest.mark.parametrize(("across", "least"), [(4, 0.0), (3, 1e-2)])
@pytest.mark.slow
def test_each_field_of_a_mixed_element_is_right_alone(across, least):
    """Two pressures. The second is driven by the first, and is faint where they exchange little."""
    domain = unit_mesh("triangle", 24)
    V = fem.functionspace(
        domain, basix.ufl.mixed_element(2 * [basix.ufl.element("P", "triangle", 1)])
    )
    (p, q), (r, s) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    k, exchange = families.ones(domain), fem.Constant(domain, 1.0)
    first, second = k * laplace(p, r) * ufl.dx, laplace(q, s) * ufl.dx
    leaks = p * r + fem.Constant(domain, 1.0 * (least == 0)) * q * s
    family = Family(
        first + second + exchange * (p - q) * (r - s) * ufl.dx + leaks * ufl.ds,
        [
            soc.Parameter(k, 0.01, 100, regions=materials.blocks(domain, across)),
            soc.Parameter(exchange, least, 1e4),
        ],
        [ufl.SpatialCoordinate(domain)[0] * r * ufl.dx],
        [r * ufl.dx],
        [],
    )
    model = family.model()
    points = drawn(model, 4)
    points[:, -1] = 1e-2, 1, 1e2, 1e4
    assert max(worst_field(family, model, points, norm) for norm in (None, first, second)) < FIELD


def test_a_dirichlet_value_whose_range_starts_at_zero_is_the_only_load():
    V, u, v = families.space("interval", 100, ("Lagrange", 2))
    rate, head = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    a = materials.diffusion(V, 1) + rate**2 * u * v * ufl.dx
    held = fem.dirichletbc(head, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    parameters = [soc.Parameter(rate, 0.1, 5), soc.Parameter(head, 0, 1)]
    zero = fem.Constant(V.mesh, 0.0) * v * ufl.dx
    model = soc.parametric(a, parameters, zero, [soc.point_load(V, (1.0,))], bcs=[held])
    for mu in ([5, 1], [0.1, 1e-3], [2, 0]):
        assert model(mu) == pytest.approx([mu[1] / np.cosh(mu[0])], rel=5e-3, abs=1e-9)

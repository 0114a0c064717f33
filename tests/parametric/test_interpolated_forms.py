"""Forms that do not separate, moving meshes and further outputs, beside DOLFINx's own solves."""

import logging
import pickle
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigh
from scipy.spatial import KDTree

import dolfinx_soc as soc

import common
import materials
from parametric_cases import drawn, ones, probes, quick, space, vector
from problems import comm, dense, free_dofs, whole


class Case(NamedTuple):
    a: ufl.Form
    parameters: list
    load: Any
    outputs: list
    bcs: list
    options: dict = {}  # noqa: RUF012

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    def model(self, **more):
        return soc.parametric(*self[:4], bcs=self.bcs, **self.options | more)

    @contextmanager
    def at(self, mu):
        """A context in which the coefficients have the values mu, and the mesh is moved by hand."""
        materials.assign(self.parameters, mu)
        x = self.V.mesh.geometry.x
        home = x.copy()
        if (d := self.options.get("displacement")) is not None:
            W = fem.functionspace(self.V.mesh, ("Lagrange", 1, d.ufl_shape))
            moved, points = fem.Function(W), W.element.basix_element.points
            moved.interpolate(fem.Expression(d, points))
            nodes = KDTree(W.tabulate_dof_coordinates()).query(x)[1]
            x[:, : len(d)] += moved.x.array.reshape(-1, len(d))[nodes]
        try:
            yield
        finally:
            x[:] = home

    def fine(self, mu):
        with self.at(mu):
            u = common.fine_solve(self.a, self.load, self.bcs)
            if unknown := self.options.get("unknown"):
                unknown.x.array[:] = u.x.array
            return np.array([self.read(output, u) for output in self.outputs]), u

    def read(self, output, u):
        if isinstance(output, ufl.Form) and not output.arguments():
            return self.V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(output)))
        return vector(output).dot(u.x.petsc_vec)


def functions(V, fields):
    found = [fem.Function(V) for _ in fields]
    for function, field in zip(found, fields, strict=True):
        function.interpolate(field)
    return found


def pilots(n=24, across=3, communicator=comm):
    """A rough medium times the exponential of a bilinear function."""
    V, _, v = space("triangle", n, communicator=communicator)
    g, knots = fem.Function(V), np.indices((across + 1,) * 2).reshape(2, -1).T

    def hat(knot):  # rounded, so that its support is the same on any number of ranks
        return lambda x: np.maximum(1 - abs(across * x[:2].T - knot), 0).round(12).prod(axis=1)

    a = materials.diffusion(V, materials.checkerboard(V.mesh, n // 2, 30) * ufl.exp(g))
    parameters = [soc.Parameter(g, -1, 1, basis=functions(V, list(map(hat, knots))))]
    return Case(a, parameters, v * ufl.dx, probes(V, 4), common.fixed_boundary(V))


def lognormal():
    V, _, v = space(n=20)
    g = fem.Function(V)
    values, modes = soc.compress_kernel(soc.matern(2.5, 0.6), V).eigenpairs(8)
    bounds = 4 * values**-0.5
    parameters = [soc.Parameter(g, -bounds, bounds, basis=modes, normal=True, name="g")]
    a = materials.diffusion(V, ufl.exp(g))
    return Case(a, parameters, v * ufl.dx, probes(V, 4), common.fixed_boundary(V))


def torch():
    """A source that moves, and a sensor that follows it."""
    V, _, v = space("triangle", 20)
    place, x = fem.Constant(V.mesh, (0.5, 0.5)), ufl.SpatialCoordinate(V.mesh)
    L = ufl.exp(-40 * ufl.dot(x - place, x - place)) * v * ufl.dx(degree=3)
    a = materials.diffusion(V, materials.checkerboard(V.mesh, 10, 10))
    return Case(
        a, [soc.Parameter(place, 0.3, 0.7)], L, [L, *probes(V, 2)], common.fixed_boundary(V)
    )


def pressed(cell="triangle", n=12):
    """A block in the units of steel, whose top bulges and leans under a pressure."""
    dim = 3 if cell == "hexahedron" else 2
    V, _, v = space(cell, n, ("Lagrange", 1, (dim,)))
    shape, x = fem.Constant(V.mesh, (0.0, 0.0)), ufl.SpatialCoordinate(V.mesh)
    d = x[dim - 1] * ufl.as_vector([shape[0], *[0] * (dim - 2), shape[1] * ufl.sin(3 * x[0])])
    top = materials.boundary_tags(V.mesh, lambda x: x[dim - 1] > 0.999)
    L = -1e6 * ufl.dot(ufl.FacetNormal(V.mesh), v) * ufl.ds(1, subdomain_data=top)
    u = fem.Function(V)
    strain = ufl.sym(ufl.grad(u))
    outputs = [ufl.inner(strain, strain) * ufl.dx, (1e-6 + x[0] * u[dim - 1]) * ufl.dx]
    outputs.append(1 * ufl.dx(V.mesh))
    bcs = common.fixed_boundary(V, lambda x: x[dim - 1] < 1e-9)
    options = {"displacement": d, "unknown": u}
    parameters = [soc.Parameter(shape, -0.3, 0.3)]
    return Case(materials.elasticity(V, 2e11), parameters, L, outputs, bcs, options)


def pressed_solid():
    return pressed("hexahedron", 4)


def fin_in_kelvin():
    """A shaped fin whose offset, 300 times its rise, must not magnify interpolation's error."""
    V, u, v = space("triangle", 16)
    d = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1, (2,))))
    waves = [lambda x, k=k: np.array([0 * x[0], x[1] * np.cos(k * x[0])]) for k in (0, 3, 6)]
    parameters = [soc.Parameter(d, -0.15, 0.15, basis=functions(d.function_space, waves))]
    a, L = materials.diffusion(V, 1) + 3 * u * v * ufl.ds, 900 * v * ufl.ds + 8 * v * ufl.dx
    return Case(a, parameters, L, probes(V, 3), [], {"displacement": d})


def rod():
    """A rod whose length is a parameter, on which the flux through its ends depends too."""
    V, u, v = space("interval", 40, ("Lagrange", 2))
    growth, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    a = materials.diffusion(V, 1 + x[0]) + u * v * ufl.ds
    L = (2 + ufl.FacetNormal(V.mesh)[0] * x[0]) * v * ufl.ds
    options = {"displacement": growth * x[0] * x}
    return Case(a, [soc.Parameter(growth, -0.3, 1)], L, [v * ufl.dx], [], options)


def plate():
    """An interior-penalty plate with a thickness in each region."""
    V, _, v = space(n=12, element=("Lagrange", 2))
    t = ones(V.mesh)
    a = materials.plate(V, t**3 * materials.checkerboard(V.mesh, 6, 5))
    parameters = [soc.Parameter(t, 0.6, 1.6, regions=materials.blocks(V.mesh, 3))]
    return Case(a, parameters, v * ufl.dx, probes(V, 3), common.fixed_boundary(V))


def tapered_plate():
    V, _, v = space(n=8, element=("Lagrange", 2))
    taper, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    options = {"displacement": ufl.as_vector([0, taper * x[0] * x[1]])}
    parameters = [soc.Parameter(taper, -0.3, 0.3)]
    bcs = common.fixed_boundary(V)
    return Case(materials.plate(V, 1), parameters, v * ufl.dx, probes(V, 3), bcs, options)


def discontinuous():
    """Interior penalty with the harmonic mean of two sides, in a rough medium."""
    V, u, v = space("triangle", 12, ("DG", 1))
    factor, n, h = ones(V.mesh), ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)
    k = factor * materials.checkerboard(V.mesh, 6, 5)
    mean = 2 * k("+") * k("-") / (k("+") + k("-"))
    fluxes = sum(ufl.dot(ufl.avg(ufl.grad(p)), ufl.jump(q, n)) for p, q in ((u, v), (v, u)))
    a = materials.diffusion(V, k) + 10 * u * v * ufl.ds
    a += mean * (20 / ufl.avg(h) * ufl.jump(u) * ufl.jump(v) - fluxes) * ufl.dS
    parameters = [soc.Parameter(factor, 0.3, 3, regions=materials.blocks(V.mesh, 3))]
    return Case(a, parameters, v * ufl.dx, probes(V, 3), [])


def sides(V, values):
    ends = [fem.locate_dofs_geometrical(V, lambda x, i=i: np.isclose(x[0], i)) for i in (0, 1)]
    return [fem.dirichletbc(value, dofs, V) for value, dofs in zip(values, ends, strict=True)]


def dam():
    """Two heads on an offset, whose ranges overlap. The outputs differ in size by 1e8."""
    V, _, v = space("triangle", 18)
    factor, heads, h = ones(V.mesh), [fem.Constant(V.mesh, 0.0) for _ in "ab"], fem.Function(V)
    k, x = factor * materials.checkerboard(V.mesh, 9, 10), ufl.SpatialCoordinate(V.mesh)
    parameters = [
        soc.Parameter(factor, 0.1, 10, regions=materials.blocks(V.mesh, 3)),
        soc.Parameter(heads[0], 100, 105),
        soc.Parameter(heads[1], 99, 100.01),
    ]
    energy = k * ufl.dot(ufl.grad(h), ufl.grad(h))
    outputs = [
        1e8 * energy * ufl.dx,
        ufl.conditional(x[1] < 0.2, energy, 0) * ufl.dx,
        h**2 * ufl.ds,
    ]
    zero = fem.Constant(V.mesh, 0.0) * v * ufl.dx
    return Case(
        materials.diffusion(V, k), parameters, zero, outputs, sides(V, heads), {"unknown": h}
    )


def inlet():
    """A profile of Dirichlet values, as a function with a basis."""
    V, _, v = space(n=16)
    profile = fem.Function(V)
    basis = functions(V, [lambda x, k=k: np.cos(k * x[1]) for k in (0, 3, 6)])
    bcs = [fem.dirichletbc(profile, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]
    a = materials.diffusion(V, materials.checkerboard(V.mesh, 8, 10))
    return Case(a, [soc.Parameter(profile, 0, 2, basis=basis)], v * ufl.dx, [v * ufl.ds], bcs)


CASES = [
    pilots,
    pressed,
    lognormal,
    torch,
    pressed_solid,
    fin_in_kelvin,
    rod,
    plate,
    tapered_plate,
    discontinuous,
    dam,
    inlet,
]


def points_for(case, model):
    if not case.parameters[0].normal:
        return [*drawn(model, 2), *drawn(model, 3, is_extreme=True)]
    return model.bounds[1] / 4 * np.random.default_rng(0).normal(size=(5, len(model.nominal)))


@pytest.mark.parametrize(
    "make", quick(CASES, rod, serial=[lognormal, torch, fin_in_kelvin, plate, tapered_plate, inlet])
)
def test_the_promise_holds_and_derivatives_are_those_of_the_fine_problem(make):
    case = make()
    home = case.V.mesh.geometry.x.copy()
    model = case.model()
    assert np.array_equal(case.V.mesh.geometry.x, home)
    offset = 300 * (make is fin_in_kelvin)
    for mu in (points := points_for(case, model)):
        outputs, u = case.fine(mu)
        scales = abs(outputs) if "unknown" in case.options else abs(outputs - offset).max()
        assert (abs(model(mu) - outputs) < 5e-3 * scales).all()
        ours, estimate = model.solve(mu), model.estimate(mu)
        u.x.array[:] -= offset
        ours.x.array[:] -= offset
        with case.at(mu):
            error = common.energy_error(case.a, ours, u)
        assert error < 2e-2
        assert offset or make is dam or estimate == pytest.approx(error, rel=0.05, abs=1e-6)

    mu, width = points[0], np.ptp(model.bounds, axis=0)
    step = 1e-5 * width * np.random.default_rng(0).normal(size=len(mu))
    jacobian = model.jacobian(mu)
    for outputs, tolerance in ((model, 1e-4), (lambda x: case.fine(x)[0], 5e-2)):
        slope = (outputs(mu + step) - outputs(mu - step)) / 2
        usual = np.maximum(abs(slope), 1e-5 * scales)
        assert (abs(jacobian @ step - slope) < tolerance * usual).all()
    weights = np.random.default_rng(1).normal(size=len(jacobian))
    assert model.gradient([mu, mu], weights)[1] == pytest.approx(weights @ jacobian, rel=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).jacobian(mu), jacobian)


@pytest.mark.skipif(comm.size == 1, reason="it compares one rank with several")
@pytest.mark.slow
def test_one_rank_gives_what_several_do():
    cases = pilots(), pilots(communicator=MPI.COMM_SELF)  # the default partition follows the ranks
    ours, alone = (case.model(partition=soc.partition_box(case.V.mesh, (3, 3))) for case in cases)
    mu = drawn(ours, 3)
    assert ours(mu) == pytest.approx(alone(mu), rel=1e-4)


def test_a_stretched_membrane_has_its_closed_form_modes():
    V, _, _ = space(n=8, element=("Lagrange", 3))
    growth, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    model = soc.parametric(
        materials.diffusion(V, 1),
        [soc.Parameter(growth, 0, 1)],
        bcs=common.fixed_boundary(V),
        modes=3,
        displacement=ufl.as_vector([growth * x[0], 0]),
    )
    found = model.modes([0.3])
    along, across = np.pi**2 * np.array([[1, 4, 1], [1, 1, 4]])
    assert found.values == pytest.approx(along / 1.3**2 + across, rel=1e-3)
    assert found.jacobian[:, 0] == pytest.approx(-2 * along / 1.3**3, rel=1e-2)


def dense_run(case, mass, loads, liftings, signals, dt):
    """The fields of a run from rest, with the axes (steps, dofs). Each lifting has its signal."""
    free, K, M = free_dofs(case.V, case.bcs), dense(case.a), dense(mass)
    values, vectors = eigh(K[np.ix_(free, free)], M[np.ix_(free, free)])
    modes = np.zeros((len(K), len(values)))
    modes[free] = vectors
    liftings = liftings - (liftings @ M @ modes) @ modes.T
    rests, q, fields = (loads - liftings @ K) @ modes / values, 0, []
    for row in signals:
        q = row @ rests + np.exp(-dt * values) * (q - row @ rests)
        fields.append(modes @ q + row @ liftings)
    return np.array(fields)


@pytest.mark.slow
def test_a_moved_model_in_time():
    case = fin_in_kelvin()
    case = case._replace(load=ufl.TestFunction(case.V) * ufl.dx)
    model, mass = case.model(dt=1e-2), materials.mass(case.V)
    mu, signals = drawn(model, 1, is_extreme=True)[0], np.ones((30, 1))
    with case.at(mu):
        loads = whole(vector(case.load))[None]
        fields = dense_run(case, mass, loads, 0 * loads, signals, 1e-2)
    exact = fields @ np.transpose([whole(x) for x in case.outputs])
    outputs = model.at(mu).transient(signals, 1e-2).outputs
    assert outputs == pytest.approx(exact, abs=3e-3 * exact.max())


@pytest.mark.parametrize("dt", [None, 1e-3])
def test_a_condition_as_an_input(dt):
    V, _, v = space("triangle", 16)
    k, values = ones(V.mesh), [fem.Constant(V.mesh, x) for x in (2.0, 0.5)]
    bcs, outputs = sides(V, values), [v * ufl.ds, *probes(V, 2)]
    parameters = [soc.Parameter(k, 0.1, 10, regions=materials.blocks(V.mesh, 2))]
    case = Case(materials.diffusion(V, k), parameters, v * ufl.dx, outputs, bcs)
    model = soc.parametric(case.a, parameters, [bcs[0], case.load], outputs, bcs=bcs, dt=dt)
    mu, zero = drawn(model, 1)[0], fem.Constant(V.mesh, 0.0) * v * ufl.dx

    def fine(mu, inlet, load):
        values[0].value = inlet
        found = case._replace(load=load).fine(mu)
        values[0].value = 2.0
        return found

    def both(mu):
        return np.column_stack([fine(mu, 2.0, zero)[0], fine(mu, 0.0, case.load)[0]])

    assert model([mu, mu])[1] == pytest.approx(both(mu), rel=5e-3)
    assert whole(model.solve(mu)[0]) == pytest.approx(whole(fine(mu, 2.0, zero)[1]), abs=2e-2)
    assert len(model.nominal) == 4 and model.estimate(mu) < 1e-2
    slope, jacobian = (both(mu * [1.0001, 1, 1, 1]) - both(mu)) / (1e-4 * mu[0]), model.jacobian(mu)
    assert jacobian[..., 0] == pytest.approx(slope, abs=2e-2 * abs(slope).max())
    assert model.gradient(mu, 1.0) == pytest.approx(jacobian.sum(axis=(0, 1)))
    if dt:
        rest, signals = whole(fine(mu, 0.0, zero)[1]), np.random.default_rng(0).random((40, 2))
        lifting = (whole(fine(mu, 2.0, zero)[1]) - rest) * ~free_dofs(V, bcs)
        loads, liftings = (
            np.array([0 * rest, whole(vector(case.load))]),
            np.array([lifting, 0 * rest]),
        )
        fields = rest + dense_run(case, materials.mass(V), loads, liftings, signals, dt)
        run, exact = (
            model.at(mu).transient(signals, dt),
            fields @ np.transpose([whole(vector(c)) for c in outputs]),
        )
        assert run.outputs == pytest.approx(exact, abs=2e-3 * abs(exact).max())
        assert whole(run.function(7)) == pytest.approx(fields[7], abs=2e-2)


@pytest.mark.slow
@pytest.mark.serial
def test_what_no_normal_draw_comes_near_is_outside():
    model = lognormal().model()
    assert not model.nominal.any()
    model(model.bounds[1] / 4 * np.random.default_rng(0).normal(size=(2000, 8)).clip(-4, 4))
    with pytest.warns(soc.AccuracyWarning, match="g is outside its bounds, since no normal draw"):
        model(0.9 * model.bounds[1])


def test_refusals_come_before_any_solve(caplog):
    caplog.set_level(logging.INFO, "dolfinx_soc")
    V, _, v = space("triangle", 16)
    g, u, c, x = (
        fem.Function(V),
        fem.Function(V),
        fem.Constant(V.mesh, 0.0),
        ufl.SpatialCoordinate(V.mesh),
    )
    other = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2)))
    endless, plain = fem.Function(V), materials.diffusion(V, 1)
    endless.x.array[:] = np.inf
    in_g, in_c = materials.diffusion(V, ufl.exp(g)), [soc.Parameter(c, -2, 2, name="c")]
    for pattern, a, parameters, options in [
        ("on another space", in_g, [soc.Parameter(g, 0, 1, basis=[other])], {}),
        ("`basis` .* not finite", in_g, [soc.Parameter(g, 0, 1, basis=[endless])], {}),
        ("`basis` is empty", in_g, [soc.Parameter(g, 0, 1, basis=[])], {}),
        (
            r"turns over the cell at \(.*c = -2",
            plain,
            in_c,
            {"displacement": ufl.as_vector([c * x[0], 0])},
        ),
        ("must have the shape", plain, in_c, {"displacement": c * x[0]}),
        ("as `unknown`", plain, in_c, {"outputs": [c * u * ufl.dx]}),
        ("depend on the solution", materials.diffusion(V, 3 + c + u), in_c, {"unknown": u}),
        (
            "for static results",
            plain,
            in_c,
            {"outputs": [c * u * u * ufl.dx], "unknown": u, "dt": 1},
        ),
    ]:
        with pytest.raises(ValueError, match=pattern):
            soc.parametric(a, parameters, v * ufl.dx, bcs=common.fixed_boundary(V), **options)
    assert "factor:" not in caplog.text
    soc.parametric(plain, in_c, (3 + c) * v * ufl.dx, bcs=common.fixed_boundary(V))
    assert comm.bcast("factor:" in caplog.text)  # which is how the log shows a solve


@pytest.mark.slow
def test_a_rough_field_is_refused_before_any_solve(caplog):
    caplog.set_level(logging.INFO, "dolfinx_soc")
    V, _, v = space(n=40)
    g, waves = fem.Function(V), np.random.default_rng(0).normal(0, 40, (300, 3))
    basis = functions(V, [lambda x, k=k: np.cos(k[:2] @ x[:2] + k[2]) / 10 for k in waves])
    with pytest.raises(ValueError, match=r"too rough.*smoother functions"):
        soc.parametric(
            materials.diffusion(V, ufl.exp(g)),
            [soc.Parameter(g, -4, 4, basis=basis, normal=True)],
            v * ufl.dx,
            bcs=common.fixed_boundary(V),
            partition=soc.partition_box(V.mesh, (2, 2)),
        )
    assert "factor:" not in caplog.text

"""Parametric models of forms that are not symmetric, beside dense fine solves."""

import pickle

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import expm, lu_factor, lu_solve

import dolfinx_soc as soc

import common
import materials
from parametric_cases import Family, drawn, ones, prescribe, probes, quick, space, vector
from problems import comm, dense, free_dofs, unit_mesh, whole


def laplace(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def swirl(domain):
    x, y = np.pi * ufl.SpatialCoordinate(domain)
    return ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])


def zones(domain, across=4, low=0.3, high=3):
    k = ones(domain)
    return k, soc.Parameter(k, low, high, regions=materials.blocks(domain, across), name="k")


def vortex(communicator=comm, across=4):
    """Each family comes with the forms whose norms its fields are measured in."""
    V, u, v = space("triangle", 24, communicator=communicator)
    (k, conductivities), speed = zones(V.mesh, across), fem.Constant(V.mesh, 0.0)
    diffusion = k * materials.checkerboard(V.mesh, 12, 10) * laplace(u, v) * ufl.dx
    a = diffusion + speed * ufl.dot(swirl(V.mesh), ufl.grad(u)) * v * ufl.dx(degree=2)
    parameters = [conductivities, soc.Parameter(speed, 0, 100, name="speed")]
    return Family(a, parameters, [v * ufl.dx], probes(V, 4), common.fixed_boundary(V)), [diffusion]


def few():
    return vortex(across=1)


def channel(element=("Lagrange", 1)):
    """A flow from a held inlet in kelvin, with streamline upwinding that does not separate."""
    V, u, v = space("triangle", 16, element)
    k, speed, inlet = (fem.Constant(V.mesh, x) for x in (1.0, 1.0, 300.0))
    h, y = ufl.CellDiameter(V.mesh), ufl.SpatialCoordinate(V.mesh)[1]
    flow = speed * ufl.as_vector([0.2 + 4 * y * (1 - y), 0])
    tau = 1 / (2 * flow[0] / h + 12 * k / h**2)
    upwind = tau * ufl.dot(flow, ufl.grad(v))
    diffusion = k * laplace(u, v) * ufl.dx
    a = diffusion + ufl.dot(flow, ufl.grad(u)) * v * ufl.dx
    a += (ufl.dot(flow, ufl.grad(u)) - k * ufl.div(ufl.grad(u))) * upwind * ufl.dx(degree=2)
    parameters = [
        soc.Parameter(k, 0.1, 1),
        soc.Parameter(speed, 1, 100),
        soc.Parameter(inlet, 280, 320),
    ]
    held = fem.dirichletbc(inlet, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    L = 50 * y * (v + upwind) * ufl.dx(degree=2)
    return Family(a, parameters, [L], probes(V, 3), [held]), [diffusion]


def upwinded():
    """Discontinuous elements, with a penalty and an upwind flux."""
    V, u, v = space("quadrilateral", 12, ("DG", 1))
    (rate, rates), speed = zones(V.mesh, 4, 1, 100), fem.Constant(V.mesh, 1.0)
    n, flow = ufl.FacetNormal(V.mesh), speed * ufl.as_vector([1.0, 0.5])
    outflow = (ufl.dot(flow, n) + abs(ufl.dot(flow, n))) / 2
    diffusion = (laplace(u, v) + rate * u * v) * ufl.dx + 120 * ufl.jump(u) * ufl.jump(v) * ufl.dS
    a = diffusion - ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) * ufl.dS
    a += -ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(u, n)) * ufl.dS + outflow * u * v * ufl.ds
    a += ufl.jump(outflow * u) * ufl.jump(v) * ufl.dS - u * ufl.dot(flow, ufl.grad(v)) * ufl.dx
    parameters = [rates, soc.Parameter(speed, 1, 50)]
    return Family(a, parameters, [v * ufl.dx], [v * ufl.ds], []), [diffusion]


def injected():
    """Flow from a source, around which the symmetric part is indefinite."""
    V, u, v = space("triangle", 24)
    (k, conductivities), rate = zones(V.mesh), fem.Constant(V.mesh, 1.0)
    x = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.45, 0.55])
    diffusion = k * laplace(u, v) * ufl.dx
    a = diffusion + rate * ufl.dot(x / (x**2 + 0.02), ufl.grad(u)) * v * ufl.dx(degree=2)
    parameters = [conductivities, soc.Parameter(rate, 0, 2)]
    return Family(a, parameters, [v * ufl.dx], probes(V, 3), common.fixed_boundary(V)), [diffusion]


def late():
    """Only a thin part of the range has any flow."""
    family, (diffusion,) = few()
    u, v = ufl.TrialFunction(family.V), ufl.TestFunction(family.V)
    speed = 50 * ufl.max_value(family.parameters[1].coefficient - 99, 0)
    return family._replace(a=diffusion + speed * u.dx(0) * v * ufl.dx), [diffusion]


def die(kelvin=1.0, metre=1.0, across=3):
    """Heat, and the expansion that it causes. The two fields' units may be anything."""
    domain = unit_mesh("triangle", 12)
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in ((), (2,))]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (T, u), (S, v) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    k, conductivities = zones(domain, across, 10, 100)
    young = ones(domain)
    moduli = soc.Parameter(young, 5e10, 2e11, regions=materials.blocks(domain, across))
    kelvin, metre = (fem.Constant(domain, unit) for unit in (kelvin, metre))
    heat = kelvin * k * laplace(T, S) * ufl.dx
    strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    elastic = metre * young * strain * ufl.dx
    a = heat + elastic - 3e-5 * kelvin * young * T * ufl.div(v) * ufl.dx
    outputs = [metre * v[0] * ufl.ds, metre * v[1] * ufl.dx, 1e-5 * kelvin * S * ufl.dx]
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    family = Family(a, [conductivities, moduli], [1e4 * S * ufl.dx], outputs, bcs)
    return family._replace(mass=kelvin * 100 * T * S * ufl.dx), [heat, elastic]


def steady(family):
    return family._replace(mass=None).model()


CASES = {
    "vortex": vortex,
    "few": few,
    "channel": channel,
    "quadratic channel": lambda: channel(("Lagrange", 2)),
    "upwinded": upwinded,
    "injected": injected,
    "late": late,
    "die": die,
    "die in large units": lambda: die(1e12, 1e-12),
    "die in small units": lambda: die(1e-15, 1e9),
    "die with few": lambda: die(1e-15, 1e9, across=1),
}


class Fine:
    """The dense fine problem at some parameters."""

    def __init__(self, family, mu):
        family.assign(mu)
        self.free, self.K = free_dofs(family.V, family.bcs), dense(family.a)
        self.inner = np.ix_(self.free, self.free)
        self.B, self.C = (
            np.array([whole(vector(x)) for x in some]) for some in (family.inputs, family.outputs)
        )
        given = fem.Function(family.V)
        for bc in family.bcs:
            bc.set(given.x.array)
        self.given = whole(given)
        self.M = None if family.mass is None else dense(family.mass)

    def fields(self):
        # Scaled, so that rows are not exchanged between fields for their units.
        K, u = self.K[self.inner], np.tile(self.given, (len(self.B), 1))
        scales = abs(K).max(axis=1, keepdims=True)
        loads = (self.B - self.K @ self.given)[:, self.free]
        u[:, self.free] = np.linalg.solve(K / scales, loads.T / scales).T
        return u

    def outputs(self):
        return self.C @ self.fields().T

    def run(self, signals, dt, substeps=16):
        """The outputs after each step, by extrapolating implicit Euler steps. M may be singular."""
        K, M, B = self.K[self.inner], self.M[self.inner], self.B[:, self.free]

        def euler(count):
            factor, u, outputs = lu_factor(K + count / dt * M), np.zeros(len(K)), []
            for row in signals:
                for _ in range(count):
                    u = lu_solve(factor, row @ B + count / dt * (M @ u))
                outputs.append(self.C[:, self.free] @ u)
            return np.array(outputs)

        return 2 * euler(2 * substeps) - euler(substeps)

    def exact_run(self, signals, dt):
        K, M, B = self.K[self.inner], self.M[self.inner], self.B[:, self.free]
        kept, rests = expm(-dt * np.linalg.solve(M, K)), signals @ np.linalg.solve(K, B.T).T
        u = np.zeros(len(K))
        return np.array([u := rest + kept @ (u - rest) for rest in rests]) @ self.C[:, self.free].T


def misfit(ours, exact):
    peaks = np.abs(exact).max(axis=0)
    return (np.abs(ours - exact) / np.maximum(peaks, peaks.max() / 10)).max()


def field_errors(model, family, norms, mu):
    (exact,), (ours,) = Fine(family, mu).fields(), model.solve(mu)
    gap = whole(ours) - exact
    return [(gap @ A @ gap / (exact @ A @ exact)) ** 0.5 for A in map(dense, norms)]


@pytest.mark.parametrize(
    "name", quick(CASES, "die in small units", serial=["quadratic channel", "die in large units"])
)
def test_each_field_keeps_the_promise_and_derivatives_are_the_fine_ones(name):
    family, norms = CASES[name]()
    model = steady(family)
    for mu in (*model.bounds, *drawn(model, 2), *drawn(model, 2, is_extreme=True)):
        assert max(field_errors(model, family, norms, mu)) < 2e-2
        exact = Fine(family, mu).outputs()
        offset = mu[-1] if "channel" in name else 0
        assert abs(model(mu) - exact).max() < 5e-3 * abs(exact - offset).max()

    (mu,) = drawn(model, 1, seed=1)
    step = 1e-4 * mu * np.random.default_rng(0).normal(size=len(mu))
    fine = (Fine(family, mu + step).outputs() - Fine(family, mu - step).outputs()) / 2
    own = (model(mu + step) - model(mu - step)) / 2
    jacobian = model.jacobian(mu)
    assert abs(jacobian @ step - fine).max() < 2e-2 * abs(fine).max()
    assert abs(jacobian @ step - own).max() < 1e-6 * abs(own).max()
    weights = np.random.default_rng(1).normal(size=fine.shape)
    assert model.gradient(mu, weights) @ step == pytest.approx((weights * own).sum(), rel=1e-5)


@pytest.mark.parametrize("make", [vortex, die])
def test_an_estimate_is_the_worst_field_s_error(make):
    family, norms = make()
    model = family._replace(mass=None).model(tol=5e-2)
    (mu,) = drawn(model, 1, is_extreme=True)
    assert model.estimate(mu) == pytest.approx(max(field_errors(model, family, norms, mu)), rel=0.1)


def test_a_boundary_layer_has_its_closed_form():
    V, u, v = space("interval", 200, ("Lagrange", 2))
    peclet, places = fem.Constant(V.mesh, 1.0), np.array([0.3, 0.9, 0.97])
    a = (laplace(u, v) + peclet * u.dx(0) * v) * ufl.dx
    sensors, bcs = soc.point_loads(V, places[:, None]), common.fixed_boundary(V)
    parameters = [soc.Parameter(peclet, -40, 60)]
    model = soc.parametric(a, parameters, v * ufl.dx, sensors, bcs=bcs, tol=1e-5)

    def exact(p):
        return (places - np.expm1(p * places) / np.expm1(p)) / p

    for p in (-40.0, 0.5, 17.0, 60.0):
        assert model([p]) == pytest.approx(exact(p), rel=1e-4)
        assert model.jacobian([p])[:, 0] == pytest.approx(exact(p + 1e-20j).imag / 1e-20, rel=1e-3)


def test_one_rank_and_all_ranks_agree():
    models = []
    for communicator in (comm, MPI.COMM_SELF):
        family, _ = vortex(communicator)
        models.append(family.model(partition=soc.partition_box(family.V.mesh, (4, 4))))
    together, alone = (model(drawn(model, 3)) for model in models)
    assert abs(together - alone).max() < 1e-3 * abs(alone).max()


def test_conditions_as_inputs_and_quadratic_outputs():
    family, (diffusion,) = few()
    V, h = family.V, fem.Function(family.V)
    prescribe(family.V, family.bcs, lambda x: x[0] * x[1])
    energy = ufl.action(ufl.action(diffusion, h), h)
    given = family.a, family.parameters, family.bcs, [energy, h * ufl.dx]
    model = soc.parametric(*given, bcs=family.bcs, unknown=h)
    zero = fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx

    def exact(mu):
        fine = Fine(family._replace(inputs=[zero], outputs=family.inputs), mu)
        (u,) = fine.fields()
        return np.array([[u @ dense(diffusion) @ u], fine.C @ u])

    mu, step = np.array([0.5, 70.0]), np.array([1e-5, 1e-2])
    assert model(mu) == pytest.approx(exact(mu), rel=5e-3)
    assert model.jacobian(mu) @ step == pytest.approx(exact(mu + step) - exact(mu), rel=2e-2)


def tracer(n=32):
    """A pulse from a well goes through 16 zones, to three wells downstream."""
    V, u, v = space("quadrilateral", n)
    (k, dispersions), peclet = zones(V.mesh, 4, 0.5, 2), fem.Constant(V.mesh, 10.0)
    a = (k * laplace(u, v) + peclet * u.dx(0) * v) * ufl.dx
    wells = [soc.point_load(V, p) for p in ((0.15, 0.5), (0.5, 0.52), (0.7, 0.4), (0.9, 0.55))]
    parameters = [dispersions, soc.Parameter(peclet, 10, 100)]
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    return Family(a, parameters, wells[:1], wells[1:], bcs, materials.mass(V))


@pytest.mark.slow
def test_a_pulse_of_tracer_is_within_one_percent_at_wells_downstream(folder):
    family, pulse = tracer(), 1.0 * (np.arange(100) < 3)[:, None]
    model = family.model(dt=2e-4)
    for mu in (*drawn(model, 2), *drawn(model, 2, is_extreme=True)):
        fine, reduced, dt = Fine(family, mu), model.at(mu), 2e-2 / mu[-1]
        assert misfit(reduced.transient(pulse, dt).outputs, fine.exact_run(pulse, dt)) < 1e-2
    omegas = np.array([1, 1e2, 1e3])
    K, M = fine.K[fine.inner], fine.M[fine.inner]
    C, B = fine.C[:, fine.free], fine.B[:, fine.free].T
    exact = np.array([C @ np.linalg.solve(K + 1j * omega * M, B) for omega in omegas])
    assert misfit(reduced.harmonic(omegas, order=1), exact) < 1e-2

    def slope(h):
        ahead, behind = (model.at(mu * (1 + s)).transient(pulse, dt).outputs for s in (h, -h))
        return (ahead - behind) / (2 * h)

    (mu,) = drawn(model, 1)
    assert abs(slope(1e-7) - slope(1e-4)).max() < 1e-3 * abs(slope(1e-4)).max()
    model.save(folder / "tracer.soc")
    for copy in (soc.load(folder / "tracer.soc"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(copy.jacobian(mu), model.jacobian(mu))
        runs = (x.at(mu).transient(pulse, dt).outputs for x in (copy, model))
        assert np.array_equal(*runs)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-15, 1e9)])
def test_a_field_with_no_mass_follows_the_heat(units):
    family, _ = die(*units, across=1)
    model = family.model(dt=1e-2)
    signals = np.random.default_rng(0).normal(size=(8, 1))
    for mu in drawn(model, 2, is_extreme=True):
        exact = Fine(die(across=1)[0], mu).run(signals, 5e-2)
        assert misfit(model.at(mu).transient(signals, 5e-2).outputs, exact) < 1e-2


@pytest.mark.slow
def test_a_pulse_at_the_inlet_and_an_initial_state():
    V, u, v = space("quadrilateral", 16)
    speed = fem.Constant(V.mesh, 1.0)
    a = (laplace(u, v) + speed * u.dx(0) * v) * ufl.dx
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    prescribe(V, bcs, lambda x: 1 + x[1])
    family = Family(a, [soc.Parameter(speed, 5, 30)], bcs, probes(V, 3), bcs, materials.mass(V))
    model = family.model(dt=1e-3)
    fine = Fine(family._replace(inputs=[v * ufl.dx]), [20.0])
    # With no jump in the momenta, the inlet acts as this load and this part of the field.
    shares = np.linalg.solve(fine.M[fine.inner], (fine.M @ fine.given)[fine.free])
    fine.B[0, fine.free] = fine.K[fine.inner] @ shares - (fine.K @ fine.given)[fine.free]
    signals = 1.0 * (np.arange(60) < 10)[:, None]
    exact = fine.exact_run(signals, 1e-3) - signals * (fine.C[:, fine.free] @ shares)
    reduced = model.at([20.0])
    run = reduced.transient(signals, 1e-3)
    assert misfit(run.outputs, exact) < 1e-2
    later = reduced.transient(signals[20:], 1e-3, initial=run.function(19))
    assert misfit(later.outputs, exact[20:]) < 1e-2


@pytest.mark.slow
def test_a_closed_vortex_keeps_its_tracer():
    V, u, v = space("triangle", 16)
    speed, stream = fem.Constant(V.mesh, 1.0), fem.Function(V)
    stream.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    a = (laplace(u, v) + speed * ufl.dot(ufl.curl(stream), ufl.grad(u)) * v) * ufl.dx
    (well, *wells), mass = probes(V, 4), materials.mass(V)
    family = Family(a, [soc.Parameter(speed, 0, 20)], [well], [*wells, v * ufl.dx], [], mass)
    model = family.model(dt=2e-3, shift="auto")
    signals = 1.0 * (np.arange(50) < 5)[:, None]
    ours = model.at([15.0]).transient(signals, 2e-3).outputs
    assert misfit(ours, Fine(family, [15.0]).run(signals, 2e-3)) < 1e-2
    assert ours[-1, -1] == pytest.approx(5 * 2e-3, rel=1e-6)


@pytest.mark.serial
def test_pymor_gets_the_same_model():
    pytest.importorskip("pymor")
    family, _ = few()
    prescribe(family.V, family.bcs, lambda x: x[0] * x[1])
    model = family.model()
    assert model.to_pymor().output([0.5, 70.0]).ravel() == pytest.approx(model([0.5, 70.0]).ravel())


@pytest.mark.filterwarnings("ignore:.*outside its bounds")
def test_a_small_problem_that_is_unstable_gives_no_number():
    V, u, v = space("triangle", 12)
    rate = fem.Constant(V.mesh, 0.0)
    a, bcs = (laplace(u, v) + 2 * u.dx(0) * v - rate * u * v) * ufl.dx, common.fixed_boundary(V)
    given = [v * ufl.dx], probes(V, 2)
    model = soc.parametric(a, [soc.Parameter(rate, 0, 15)], *given, bcs=bcs, dt=1e-2)
    # The lowest eigenvalue is 2π² + 1. Beyond the third, the determinant is of either sign.
    for call in (model, model.jacobian, model.at):
        with pytest.raises(ValueError, match="unstable"):
            call([25.0])
    for value in (60.0, 90.0, 120.0):
        with pytest.raises(ValueError, match="unstable"):
            model.at([value]).transient(np.ones((3, 1)), 1e-2)
    with pytest.raises(ValueError, match="singular or unstable for rate = 30"):
        soc.parametric(a, [soc.Parameter(rate, 0, 30, name="rate")], *given, bcs=bcs)


def test_what_has_no_meaning_is_refused_by_name():
    V, u, v = space("triangle", 8)
    speed, bcs = fem.Constant(V.mesh, 1.0), common.fixed_boundary(V)
    a, parameters = (laplace(u, v) + speed * u.dx(0) * v) * ufl.dx, [soc.Parameter(speed, 0, 5)]
    for pattern, options in [
        ("no real `modes`", {"bcs": bcs, "modes": 3}),
        ("mass form is not symmetric", {"bcs": bcs, "dt": 1, "mass": (u + u.dx(0)) * v * ufl.dx}),
        ("singular", {}),
        ("neither gain nor lose", {"shift": "auto", "dt": 1}),
    ]:
        with pytest.raises(ValueError, match=pattern):
            soc.parametric(a, parameters, v * ufl.dx, **options)
    with pytest.raises(ValueError, match=r"not symmetric.*`parametric`"):
        soc.compress(a, bcs=bcs)

    shapes = {2: (2,), 1: ()}
    parts = [basix.ufl.element("Lagrange", "triangle", p, shape=s) for p, s in shapes.items()]
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    for sign in (1, -1):
        stokes = (
            laplace(u, v) + (1 + speed) * ufl.dot(u, v) - p * ufl.div(v) + sign * q * ufl.div(u)
        )
        with pytest.raises(ValueError, match="saddle-point"):
            soc.parametric(stokes * ufl.dx, parameters, v[0] * ufl.dx)

"""Parametric models of nonlinear residuals, beside closed forms and Newton's method in DOLFINx."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc
from dolfinx_soc._evaluation import NewtonSolver
from dolfinx_soc._training.nonlinear_study import NonlinearStudy

import common
import materials
from parametric_cases import drawn, ones, probes, quick, space, vector
from problems import ROOT, comm, unit_mesh

DX = ufl.dx(degree=2)


def laplace(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


class Case(NamedTuple):
    F: ufl.Form
    u: fem.Function
    parameters: list
    outputs: list
    bcs: list
    norms: list  # bilinear forms, in each of which a field is to be right
    offset: Any = 0.0  # of the outputs

    def model(self, **options):
        given = {"outputs": self.outputs, "bcs": self.bcs, "unknown": self.u}
        return soc.parametric(self.F, self.parameters, **given, **options)

    def fine(self, mu, guess):
        """The outputs. The coefficients and the unknown keep their values."""
        materials.assign(self.parameters, mu)
        self.u.x.array[:] = guess.x.array
        common.Newton(self.F, self.u, self.bcs).solve(1e-9)
        return np.array([self.read(output) for output in self.outputs])

    def read(self, output):
        if isinstance(output, ufl.Form) and not output.arguments():
            return comm.allreduce(fem.assemble_scalar(fem.form(output)))
        return vector(output).dot(self.u.x.petsc_vec)


def zoned(across, low, high, communicator=comm, n=24):
    V, w, v = space("triangle", n, communicator=communicator)
    k = ones(V.mesh)
    return (
        V,
        fem.Function(V),
        w,
        v,
        soc.Parameter(k, low, high, regions=materials.blocks(V.mesh, across)),
    )


def hot(across=4, communicator=comm):
    V, u, w, v, zones = zoned(across, 0.1, 10, communicator)
    power = fem.Constant(V.mesh, 0.0)
    k = zones.coefficient * materials.checkerboard(V.mesh, 12, 10) * (1 + u**2)
    F = k * laplace(u, v) * DX - power * v * ufl.dx
    parameters = [zones, soc.Parameter(power, 50, 200, name="power")]
    outputs = [v * ufl.dx, *probes(V, 3)]
    return Case(F, u, parameters, outputs, common.fixed_boundary(V), [k * laplace(w, v) * DX])


def iron(n=24, most=30):
    V, u, w, v, zones = zoned(4, 0.3, 3, n=n)
    current, k = fem.Constant(V.mesh, 0.0), zones.coefficient * (1 + laplace(u, u))
    F = k * laplace(u, v) * DX - current * v * ufl.dx
    parameters = [zones, soc.Parameter(current, most / 4, most)]
    return Case(F, u, parameters, probes(V, 3), common.fixed_boundary(V), [k * laplace(w, v) * DX])


def glow():
    """Radiation and natural convection in kelvin, with no condition, and written with a minus."""
    V, u, w, v, zones = zoned(1, 5, 50, n=12)
    u.x.array[:] = 400
    c, k = fem.Constant(V.mesh, (1.0, 1.0)), zones.coefficient * (u / 300) ** -0.5
    losses = 2 * abs(u - 293) ** 0.25 * (u - 293) + 5.67e-8 * c[0] * (u**4 - 293.0**4)
    F = 1e4 * c[1] * v * ufl.dx - k * laplace(u, v) * DX - losses * v * ufl.ds(degree=3)
    parameters = [zones, soc.Parameter(c, 0.2, 1)]
    return Case(F, u, parameters, probes(V, 3), [], [k * laplace(w, v) * DX], 293.0)


def idle():
    """The power and the air's temperature vary, so that the solution may be any constant."""
    V, u, w, v, zones = zoned(1, 5, 50, n=8)
    u.x.array[:] = 300
    air, power = fem.Constant(V.mesh, 293.0), fem.Constant(V.mesh, 0.0)
    losses = 5 * (u - air) + 4e-8 * (u**4 - air**4)
    F = zones.coefficient * laplace(u, v) * DX + losses * v * ufl.ds(degree=3) - power * v * DX
    parameters = [zones, soc.Parameter(air, 250, 330), soc.Parameter(power, 0, 1e4)]
    return Case(F, u, parameters, [(u - air) * ufl.dx], [], [laplace(w, v) * DX])


def stretched():
    """A neo-Hookean block in plane strain, which is pulled to nearly twice its length."""
    V, _, v = space("triangle", 10, ("Lagrange", 1, (2,)))
    u, shear, pull = fem.Function(V), fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, (0.0, 0.0))
    F = ufl.Identity(2) + ufl.grad(u)
    modulus, volume = shear * materials.checkerboard(V.mesh, 5, 2), ufl.ln(ufl.det(F))
    energy = modulus * (ufl.tr(F.T * F) / 2 - volume + 0.75 * volume**2) * ufl.dx(degree=1)
    end = ufl.ds(1, subdomain_data=materials.boundary_tags(V.mesh, lambda x: x[0] > 0.999))
    residual = ufl.derivative(energy, u, v) - ufl.dot(pull, v) * end
    parameters = [soc.Parameter(shear, 1, 3), soc.Parameter(pull, [0.1, -0.2], [1.5, 0.2])]
    bcs, norms = common.fixed_boundary(V, lambda x: x[0] < 1e-9), [materials.elasticity(V, modulus)]
    return Case(residual, u, parameters, probes(V, 3, value=(1.0, 1.0)), bcs, norms)


def leaking():
    """A source that grows with the temperature, and a Dirichlet value that is a parameter."""
    V, u, w, v, zones = zoned(2, 1, 4, n=16)
    u.x.array[:] = 300
    rate, wall = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 300.0)
    k = zones.coefficient / ufl.sqrt(1 + 1e-3 * laplace(u, u))
    F = k * laplace(u, v) * DX - rate * ufl.exp((u - 300) / 60) * v * DX
    held = fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    parameters = [zones, soc.Parameter(rate, 2, 10), soc.Parameter(wall, 290, 320)]
    outputs = [(u - wall) * ufl.dx, laplace(u, u) * ufl.dx, k * u.dx(0) ** 3 * DX]
    return Case(F, u, parameters, outputs, [held], [k * laplace(w, v) * DX])


def burgers():
    V, w, v = space("quadrilateral", 10, ("Lagrange", 2))
    u, viscosity, push = fem.Function(V), fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    F = (viscosity * laplace(u, v) + u * u.dx(0) * v - push * v) * ufl.dx
    parameters = [soc.Parameter(viscosity, 0.05, 1), soc.Parameter(push, -1, 2)]
    return Case(F, u, parameters, probes(V, 3), common.fixed_boundary(V), [laplace(w, v) * DX])


def joule():
    """A current heats a conductor whose resistance rises, in SI units on a mixed element."""
    domain = unit_mesh("triangle", 12)
    V = fem.functionspace(
        domain, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    )
    u, current, k = fem.Function(V), fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
    (phi, T), (q, S), (psi, R) = ufl.split(u), ufl.TestFunctions(V), ufl.TrialFunctions(V)
    sigma = 5e7 * materials.checkerboard(domain, 6, 5) / (1 + 4e-3 * T)
    F = (sigma * laplace(phi, q) + k * laplace(T, S) - sigma * laplace(phi, phi) * S) * DX
    F -= current * ufl.SpatialCoordinate(domain)[0] * q * ufl.ds
    parameters = [soc.Parameter(current, 1e5, 1e6), soc.Parameter(k, 100, 400)]
    norms = [sigma * laplace(psi, q) * DX, k * laplace(R, S) * DX]
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    return Case(F, u, parameters, [S * ufl.dx, 1e3 * q * ufl.ds], bcs, norms)


CASES = {f.__name__: f for f in (glow, hot, iron, leaking, burgers, joule, stretched)}


@pytest.mark.parametrize("name", quick(CASES, serial=["iron", "stretched"]))
def test_the_promise_holds_and_derivatives_are_the_fine_ones(name):
    case = CASES[name]()
    guess = case.u.x.array.copy()
    model = case.model()
    assert np.array_equal(case.u.x.array, guess)
    for mu in (*model.bounds, *drawn(model, 2), *drawn(model, 2, is_extreme=True)):
        field = model.solve(mu)
        exact = case.fine(mu, field)
        errors = [common.energy_error(norm, field, case.u) for norm in case.norms]
        assert max(errors) < 2e-2
        sizes = abs(exact) if name == "leaking" else abs(exact - case.offset).max()
        assert (abs(model(mu) - exact) < 5e-3 * sizes).all()
    if name in ("hot", "iron"):
        assert model.estimate(mu) == pytest.approx(max(errors), rel=0.4)

    (mu,) = drawn(model, 1, seed=1)
    step = 1e-4 * mu * np.random.default_rng(0).normal(size=len(mu))
    field, jacobian = model.solve(mu), model.jacobian(mu)
    fine = (case.fine(mu + step, field) - case.fine(mu - step, field)) / 2
    own = (model(mu + step) - model(mu - step)) / 2
    assert abs(jacobian @ step - fine).max() < 2e-2 * abs(fine).max()
    assert abs(jacobian @ step - own).max() < 1e-5 * abs(own).max()
    weights = np.random.default_rng(1).normal(size=fine.shape)
    assert model.gradient(mu, weights) == pytest.approx(weights @ jacobian, rel=1e-8)


@pytest.mark.slow
@pytest.mark.serial
def test_errors_are_guessed_well_where_the_conductivity_has_fallen(monkeypatch):
    """The middle solution's Jacobian would hide the errors of the hottest corners."""
    indicators, indicator = [], NonlinearStudy.indicator

    def kept(study, space):
        indicators.append(indicator(study, space))
        return indicators[-1]

    monkeypatch.setattr(NonlinearStudy, "indicator", kept)
    V, u, w, v, zones = zoned(2, 2, 20, n=16)
    u.x.array[:] = 300
    c = fem.Constant(V.mesh, (1.0, 1.0))
    k = zones.coefficient * materials.checkerboard(V.mesh, 8, 30) / 5 * (300 / u) ** 1.3
    losses = 20 * (u - 300) + 5e-8 * c[0] * (u**4 - 300.0**4)
    F = k * laplace(u, v) * DX + losses * v * ufl.ds(degree=3) - c[1] * v * DX
    parameters = [zones, soc.Parameter(c, [0.5, 1e3], [1, 1.6e4])]
    case = Case(F, u, parameters, [v * DX], [], [k * laplace(w, v) * DX])
    model = case.model()
    corners = np.array(list(itertools.product(*np.transpose(model.bounds))))
    (guesses,) = indicators[-1](corners)
    errors = []
    for mu in corners:
        case.fine(mu, field := model.solve(mu))
        errors.append(common.energy_error(case.norms[0], field, u))
    assert 0.4 < min(guesses / errors) <= max(guesses / errors) < 1.5
    assert max(errors) < 1.3 * model.error < 1.3e-2


@pytest.mark.slow
def test_deep_saturation_is_solved_at_every_corner_that_is_tried():
    """The mesh is so fine that the regions are cut into quarters."""
    case = iron(n=64, most=300)
    model = case.model()
    corners = drawn(model, 300, is_extreme=True)
    outputs = model(corners)
    for i in np.argsort(outputs.max(axis=1))[[0, -1]]:
        field = model.solve(corners[i])
        assert outputs[i] == pytest.approx(
            case.fine(corners[i], field), abs=5e-3 * outputs[i].max()
        )
        assert common.energy_error(case.norms[0], field, case.u) < 2e-2


@pytest.mark.slow
def test_an_iteration_that_keeps_failing_at_corners_is_refused(monkeypatch):
    stabilize = NonlinearStudy.stabilize

    def failing(study, space):
        monkeypatch.setattr(NewtonSolver, "find", lambda *_: None)
        monkeypatch.setattr(study, "indicator", lambda _: None)
        stabilize(study, space)

    monkeypatch.setattr(NonlinearStudy, "stabilize", failing)
    V, u, _, v, zones = zoned(2, 0.5, 2, n=8)
    F = zones.coefficient * (1 + u**2) * laplace(u, v) * DX - v * ufl.dx
    with pytest.raises(ValueError, match=r"interpolant is unstable.*fails at 16 of 16 corners"):
        soc.parametric(F, [zones], outputs=[v * ufl.dx], bcs=common.fixed_boundary(V), unknown=u)


PLACES = np.array([0.1, 0.5])


def kirchhoff(mu):
    """The rod's outputs. For k = 1 + βu, the function u + βu²/2 is the solution for k = 1."""
    beta, power = mu
    linear = power * PLACES * (1 - PLACES) / 2
    return np.r_[((1 + 2 * beta * linear) ** 0.5 - 1) / beta, power**3 / 1120]


def heated_rod():
    V, _, v = space("interval", 60, ("Lagrange", 2))
    u, beta, power = fem.Function(V), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    F = ((1 + beta * u) * laplace(u, v) - power * v) * ufl.dx
    parameters = [soc.Parameter(beta, 0.1, 5, name="beta"), soc.Parameter(power, 10, 50)]
    outputs = [*(soc.point_load(V, [x]) for x in PLACES), (u + beta * u**2 / 2) ** 3 * ufl.dx]
    return Case(F, u, parameters, outputs, common.fixed_boundary(V), [])


@pytest.fixture(scope="module")
def rod():
    return heated_rod().model(tol=1e-4), kirchhoff


def test_kirchhoff_s_transform(rod):
    model, exact = rod
    for mu in (*model.bounds, *drawn(model, 3)):
        assert model(mu) == pytest.approx(exact(mu), rel=1e-4)
        slopes = np.transpose([exact(mu + step).imag / 1e-20 for step in 1e-20j * np.eye(2)])
        assert abs((model.jacobian(mu) - slopes) * mu).max(axis=1) == pytest.approx(
            0, abs=2e-3 * exact(mu).max()
        )


def test_results_depend_on_no_earlier_call_and_a_loaded_model_gives_the_same(rod, folder):
    model, _ = rod
    mus = drawn(model, 12)
    outputs, jacobians = model(mus), model.jacobian(mus)
    assert np.array_equal(model(mus[::-1])[::-1], outputs)
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(list(pool.map(model.jacobian, mus)), jacobians)
    model.save(folder / "rod.soc")
    for copy in (soc.load(folder / "rod.soc"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(copy(mus), outputs)
        assert np.array_equal(copy.jacobian(mus), jacobians)


def test_the_file_of_format_3_opens():
    model = soc.load(ROOT / "tests" / "parametric_3.soc")
    assert model([2.0, 20.0]) == pytest.approx(kirchhoff([2.0, 20.0]), rel=1e-3)


def test_a_small_iteration_that_fails_names_the_parameters(rod):
    model, _ = rod
    for call in (model, model.jacobian, model.solve):
        with pytest.raises(RuntimeError, match="no stable solution for beta = -5"):
            call([-5, 50])  # The root in the closed form is of a negative number.
    with pytest.raises(ValueError, match="nonlinear residual"):
        model.to_pymor()


@pytest.mark.slow
def test_a_linear_residual_gives_the_linear_model():
    V, u, w, v, zones = zoned(2, 0.1, 10, n=12)
    a, L = zones.coefficient * laplace(w, v) * ufl.dx + w * v * ufl.ds, v * ufl.dx + 3 * v * ufl.ds
    outputs, F = probes(V, 3), ufl.action(a, u) - L
    linear = soc.parametric(a, [zones], L, outputs)
    mus = drawn(linear, 4)
    for residual in (F, -F):
        model = soc.parametric(residual, [zones], outputs=outputs, unknown=u)
        assert model(mus) == pytest.approx(linear(mus), rel=1e-9)


@pytest.mark.slow
def test_one_rank_and_all_ranks_agree():
    models = []
    for communicator in (comm, MPI.COMM_SELF):
        case = hot(2, communicator)
        models.append(case.model(partition=soc.partition_box(case.u.function_space.mesh, (2, 2))))
    together, alone = (model(drawn(model, 3)) for model in models)
    assert abs(together - alone).max() < 2e-3 * abs(alone).max()


@pytest.mark.slow
def test_a_shape_moves_a_nonlinear_rod():
    V, _, v = space("interval", 40, ("Lagrange", 2))
    u, stretch = fem.Function(V), fem.Constant(V.mesh, 0.0)
    F = ((1 + u) * laplace(u, v) - 10 * v) * ufl.dx
    moved = {"displacement": stretch * ufl.SpatialCoordinate(V.mesh)}
    given = [soc.Parameter(stretch, -0.5, 1)], [soc.point_load(V, [0.5])], common.fixed_boundary(V)
    model = Case(F, u, *given, []).model(**moved)
    for length in (0.5, 1.3, 2):
        assert model([length - 1]) == pytest.approx([(1 + 2.5 * length**2) ** 0.5 - 1], rel=5e-3)


@pytest.mark.slow
def test_a_range_of_powers_may_start_at_zero():
    case = idle()
    model = case.model()
    for mu in ([5, 250, 1e4], [50, 330, 1e4], [5, 260, 50], [20, 320, 50]):
        assert model(mu) == pytest.approx(case.fine(mu, model.solve(mu)), rel=5e-3)
    assert abs(model([5, 250, 0])) < 5e-3 * model([5, 250, 50])


@pytest.mark.slow
def test_no_solution_and_several_are_refused():
    V, _, v = space("interval", 40)
    u, c, bcs = fem.Function(V), fem.Constant(V.mesh, 1.0), common.fixed_boundary(V)

    def build(reaction, low, high):
        F = (laplace(u, v) + reaction * v) * DX
        return Case(F, u, [soc.Parameter(c, low, high, name="c")], [v * ufl.dx], bcs, []).model()

    # Bratu's problem has its fold at 3.51. Below that, its second solution is not stable.
    assert build(-c * ufl.exp(u), 0.1, 3.4)([1.0]) == pytest.approx([0.09324], rel=5e-3)
    with pytest.raises(RuntimeError, match=r"does not converge .* for c = 5"):
        build(-c * ufl.exp(u), 0.1, 5)
    with pytest.raises(ValueError, match=r"several solutions for c = .*unstable"):
        build(25 * (u**3 - u) - c, -0.1, 0.2)
    u.x.array[:] = 1
    with pytest.raises(ValueError, match=r"several solutions for c = .*two from different"):
        build(25 * (u**3 - u) - c, 0.1, 1)


def test_what_has_no_meaning_for_a_residual_is_refused_by_name():
    case = hot(1)
    V, u, v = case.u.function_space, case.u, ufl.TestFunction(case.u.function_space)
    for pattern, options in [
        ("takes no `dt`", {"dt": 1}),
        ("takes no `modes`", {"modes": 2}),
        ("takes no `inputs`", {"inputs": v * ufl.dx}),
        ("takes no `shift`", {"shift": "auto"}),
    ]:
        with pytest.raises(ValueError, match=pattern):
            case.model(**options)
    for pattern, changed in [
        ("pass the Function .* as `unknown`", {"u": None}),
        ("does not depend on `unknown`", {"u": fem.Function(V)}),
        ("first guess", {"F": case.F + ufl.ln(u) * v * DX}),
        ("interior facets", {"F": case.F + ufl.avg(u) ** 3 * ufl.avg(v) * ufl.dS}),
    ]:
        with pytest.raises(ValueError, match=pattern):
            case._replace(**changed).model()


@pytest.mark.slow
def test_a_p_norm_of_the_stress_in_a_linear_model(folder):
    V, _, v = space(n=16, element=("Lagrange", 1, (2,)))
    u, young, push = fem.Function(V), ones(V.mesh), fem.Constant(V.mesh, 1e6)
    modulus = young * materials.checkerboard(V.mesh, 8, 3)
    stress = modulus * ufl.dev(ufl.sym(ufl.grad(u)))
    outputs = [ufl.inner(stress, stress) ** 3 * DX, ufl.sqrt(1e-12 + u**2) * ufl.ds(degree=2)]
    a, bcs = materials.elasticity(V, modulus), common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    loads = [-push * v[1] * ufl.dx, push * v[0] * ufl.dx]
    regions = materials.blocks(V.mesh, 2)
    parameters = [soc.Parameter(young, 5e10, 2e11, regions=regions), soc.Parameter(push, 5e5, 2e6)]
    model = soc.parametric(a, parameters, loads, outputs, bcs=bcs, unknown=u)

    def exact(mu):
        materials.assign(parameters, mu)
        found = []
        for load in loads:
            u.x.array[:] = common.fine_solve(a, load, bcs).x.array
            found.append([comm.allreduce(fem.assemble_scalar(fem.form(y))) for y in outputs])
        return np.transpose(found)

    for mu in (*drawn(model, 2), *drawn(model, 2, is_extreme=True)):
        assert model(mu) == pytest.approx(exact(mu), rel=5e-3)
    (mu,) = drawn(model, 1, seed=1)
    step = 1e-4 * mu * np.random.default_rng(0).normal(size=len(mu))
    fine = (exact(mu + step) - exact(mu - step)) / 2
    assert (abs(model.jacobian(mu) @ step - fine) < 2e-6 * exact(mu)).all()
    own = (model(mu + step) - model(mu - step)) / 2
    assert model.jacobian(mu) @ step == pytest.approx(own, rel=1e-5)
    model.save(folder / "bracket.soc")
    assert np.array_equal(soc.load(folder / "bracket.soc").jacobian(mu), model.jacobian(mu))
    with pytest.raises(ValueError, match="nonlinear in `unknown` is for static"):
        soc.parametric(a, parameters, loads, outputs, bcs=bcs, unknown=u, modes=2)

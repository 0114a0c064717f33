"""Modes and vibration for any parameters, beside the fine problem's dense eigendecomposition."""

import pickle
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh, expm

import dolfinx_soc as soc
from dolfinx_soc._evaluation.lanczos import largest_eigenpairs
from dolfinx_soc._host import compat

import common
import materials
import parametric_cases as families
from parametric_cases import Family, drawn, ones, probes, space, vector
from problems import comm, dense, free_dofs, whole

COUNT = 10


def membrane(n=24, across=4, contrast=10.0, communicator=comm):
    """A membrane with a stiffness and a density in each block."""
    V, _, _ = space("triangle", n, communicator=communicator)
    k, rho, blocks = ones(V.mesh), ones(V.mesh), materials.blocks(V.mesh, across)
    a = materials.diffusion(V, k * materials.checkerboard(V.mesh, n // 2, 5))
    parameters = [
        soc.Parameter(k, 1, contrast, regions=blocks),
        soc.Parameter(rho, 1, 2, regions=blocks),
    ]
    points = probes(V, 4)
    return Family(
        a, parameters, points[:2], points, common.fixed_boundary(V), materials.mass(V, rho)
    )


def free_sheet():
    """A steel sheet with three rigid motions, and a hammer that does not balance."""
    V, _, _ = space(n=18, element=("Lagrange", 1, (2,)))
    young, rho = ones(V.mesh), fem.Constant(V.mesh, 8e3)
    parameters = [
        soc.Parameter(young, 5e10, 2e11, regions=materials.blocks(V.mesh, 3)),
        soc.Parameter(rho, 7e3, 9e3),
    ]
    points = probes(V, 3, value=(0.6, 0.8))
    a = materials.elasticity(V, young)
    return Family(a, parameters, points[:1], points, [], materials.mass(V, rho))


def symmetric():
    """A square whose one parameter keeps its symmetry, so that modes repeat and cross."""
    V, _, _ = space(n=24)
    k = ones(V.mesh)
    middle = materials.tags(V.mesh, lambda x: 1.0 * (abs(x[:2] - 0.5).max(axis=0) < 0.25) - 1)
    parameters = [soc.Parameter(k, 0.01, 100, regions=middle)]
    a = materials.diffusion(V, k)
    return Family(a, parameters, [], probes(V, 2), common.fixed_boundary(V), materials.mass(V))


def soft_spots():
    """A membrane in which any one block may be so soft that all the lowest modes are its own."""
    return membrane(32, 4, 1e4)._replace(inputs=[])


def on_springs():
    """A membrane on springs, which floats only at the lower end of their range."""
    V, u, v = space(n=16)
    spring, k = fem.Constant(V.mesh, 1.0), ones(V.mesh)
    parameters = [
        soc.Parameter(spring, 0, 100),
        soc.Parameter(k, 1, 3, regions=materials.blocks(V.mesh, 2)),
    ]
    a = materials.diffusion(V, k) + spring * u * v * ufl.ds
    return Family(a, parameters, probes(V, 1), probes(V, 2, 1), [], materials.mass(V))


def buckling():
    """A load that takes the lowest eigenvalues below zero."""
    V, u, v = space(n=20)
    load, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    a = materials.diffusion(V, 1) - load * x[0] * u * v * ufl.dx
    parameters = [soc.Parameter(load, 0, 150)]
    return Family(a, parameters, [], [], common.fixed_boundary(V), materials.mass(V))


def islands():
    """Three free bodies, of which two lie inside coarse cells."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 24, 24)
    cells = compat.geometry_dofmap(domain)
    x, y, _ = domain.geometry.x[cells].mean(axis=1).T
    is_kept = (x < 0.75) | ((x > 0.83) & (abs(y - 0.5) > 0.3))
    used, numbers = np.unique(cells[is_kept], return_inverse=True)
    domain = common.mesh_from_arrays(numbers.reshape(-1, 3), domain.geometry.x[used, :2])
    V, k = fem.functionspace(domain, ("Lagrange", 1)), ones(domain)
    parameters = [soc.Parameter(k, 0.1, 10, regions=materials.blocks(domain, 4))]
    return Family(materials.diffusion(V, k), parameters, [], [], [], materials.mass(V))


def thick_plate():
    """A free Mindlin plate. Its rotations have no mass, and its rigid tilts are no constants."""
    domain = families.unit_mesh("quadrilateral", 8)
    parts = [basix.ufl.element("Lagrange", "quadrilateral", 2, shape=s) for s in ((), (2,))]
    V, t = fem.functionspace(domain, basix.ufl.mixed_element(parts)), ones(domain)
    (w, theta), (z, phi) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    bending = t**3 / 12 * ufl.inner(ufl.sym(ufl.grad(theta)), ufl.sym(ufl.grad(phi)))
    a = (bending + t / 3 * ufl.inner(ufl.grad(w) - theta, ufl.grad(z) - phi)) * ufl.dx
    parameters = [soc.Parameter(t, 0.05, 0.1, regions=materials.blocks(domain, 4))]
    return Family(a, parameters, [], [], [], t * w * z * ufl.dx)


def periodic_cell():
    V, _, _ = space(n=16)
    k = ones(V.mesh)
    parameters = [soc.Parameter(k, 1, 10, regions=materials.blocks(V.mesh, 4))]
    return Family(materials.diffusion(V, k), parameters, [], [], [], materials.mass(V))


def thin_plate():
    V, _, _ = space(n=10, element=("Lagrange", 2))
    t = fem.Constant(V.mesh, 1.0)
    a = materials.plate(V, t**3 * materials.checkerboard(V.mesh, 5, 5))
    parameters = [soc.Parameter(t, 0.5, 2)]
    return Family(a, parameters, [], [], common.fixed_boundary(V), materials.mass(V, t))


FLOATING = free_sheet, on_springs, buckling, islands, thick_plate


class Fine:
    """All the fine modes that have mass, of unit mass."""

    def __init__(self, family, mu):
        family.assign(mu)
        free = free_dofs(family.V, family.bcs)
        self.K, self.M = dense(family.a), dense(family.mass)
        K, M = (A[np.ix_(free, free)] for A in (self.K, self.M))
        shift = 0.05 * np.trace(K) / np.trace(M)
        inverses, vectors = eigh(M, K + shift * M)
        kept = np.flatnonzero(inverses > 1e-12 * inverses[-1])[::-1]
        self.values = 1 / inverses[kept] - shift
        self.values *= abs(self.values) > 1e-12 * shift
        self.modes = np.zeros((len(free), len(kept)))
        self.modes[free] = vectors[:, kept] / np.sqrt(inverses[kept])
        self.B, self.C = (
            np.reshape([whole(vector(x)) for x in some], (-1, len(free))) @ self.modes
            for some in (family.inputs, family.outputs)
        )

    def response(self, omegas, loss):
        gains = 1 / ((1 + 1j * loss) * self.values - omegas[:, None, None] ** 2)
        return (self.C * gains) @ self.B.T

    def run(self, signals, dt, alpha, start=0.0):
        """The amplitudes after each step, by the exponential of each mode's system."""
        systems = np.zeros((len(self.values), 3, 3))
        systems[:, 0, 1] = systems[:, 1, 2] = 1
        systems[:, 1, 0], systems[:, 1, 1] = -self.values, -alpha
        steps, state, states = expm(dt * systems), np.zeros((len(self.values), 3)), []
        state[:, 0] = start
        for row in signals:
            state[:, 2] = row @ self.B
            state = np.einsum("mij,mj->mi", steps, state)
            states.append(state[:, 0].copy())
        return np.array(states)


def model_of(family, **options):
    return family.model(**{"modes": COUNT} | options)


def misfit(ours, exact):
    peaks = np.abs(exact).max(axis=0)
    return (np.abs(ours - exact) / np.maximum(peaks, peaks.max() / 10)).max()


@pytest.fixture(scope="module")
def held():
    family = membrane()
    return family, model_of(family)


@pytest.fixture(scope="module")
def free():
    family = free_sheet()
    return family, model_of(family, shift="auto")


@pytest.mark.parametrize(
    "make",
    families.quick(
        [symmetric, membrane, soft_spots, thin_plate, *FLOATING],
        on_springs,
        serial=[membrane, soft_spots, thin_plate, thick_plate],
    ),
)
def test_no_mode_is_missed_anywhere_in_the_bounds(make):
    family = make()
    model = model_of(family, shift="auto" if make in FLOATING else None)
    low, high = model.bounds
    alone = [np.where(np.arange(len(low)) == i, low, high) for i in {0, 5 % len(low)}]
    for mu in [low, high, *alone, *drawn(model, 2), *drawn(model, 2, is_extreme=True)]:
        fine, found = Fine(family, mu), model.modes(mu)
        exact = fine.values[:COUNT]
        assert found.values == pytest.approx(exact, rel=1e-3, abs=1e-6 * abs(exact).max())
        # Near a crossing only the subspace is determined.
        x = whole(found.function(-1))
        near = fine.modes[:, abs(fine.values / exact[-1] - 1) < 0.2]
        gap = x - near @ (near.T @ fine.M @ x)
        assert x @ fine.M @ x == pytest.approx(1)
        assert gap @ fine.K @ gap < 0.02**2 * exact[-1]
        assert model.estimate(mu) < 0.02


def test_a_string_has_its_closed_form():
    V, _, _ = space("interval", 200, ("Lagrange", 2))
    tension, rho = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    model = soc.parametric(
        materials.diffusion(V, tension),
        [soc.Parameter(tension, 1e-9, 1e-6), soc.Parameter(rho, 1e3, 1e4)],
        outputs=[soc.point_load(V, (0.3,))],
        bcs=common.fixed_boundary(V),
        mass=materials.mass(V, rho),
        modes=5,
    )
    found, waves = model.modes([3e-8, 2e3]), np.pi * np.arange(1, 6)
    assert found.values == pytest.approx(3e-8 / 2e3 * waves**2, rel=1e-4, abs=0)
    assert found.jacobian == pytest.approx(
        np.outer(found.values, [1 / 3e-8, -1 / 2e3]), rel=1e-6, abs=0
    )
    assert found.shapes[0] == pytest.approx(abs(np.sin(0.3 * waves)) / 1e3**0.5, rel=5e-3)


@pytest.mark.slow
def test_a_periodic_cell_has_its_plane_waves():
    model = model_of(periodic_cell(), periodic=(0, 1), shift="auto", modes=9)
    line = 6 * 16**2 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))
    expected = 3 * line * np.array([0, 1, 1, 1, 1, 2, 2, 2, 2])
    assert model.modes(np.full(16, 3.0)).values == pytest.approx(expected, rel=1e-3)


def test_shapes_and_derivatives_are_those_of_the_fine_problem(held):
    family, model = held
    mu = drawn(model, 1, seed=3)[0]
    found, fine = model.modes(mu), Fine(family, mu)
    exact = fine.C[:, :COUNT] * np.sign((fine.C[:, :COUNT] * found.shapes).sum(axis=0))
    assert found.shapes == pytest.approx(exact, abs=5e-3 * abs(exact).max())
    third = found.function(2)
    assert found.shapes[:, 2] == pytest.approx([c.dot(third.x.petsc_vec) for c in family.outputs])
    step = 1e-5 * mu * np.random.default_rng(0).normal(size=len(mu))
    for values, tolerance in [
        (lambda x: Fine(family, x).values[:COUNT], 5e-3),
        (lambda x: model.modes(x).values, 1e-4),
    ]:
        slope = (values(mu + step) - values(mu - step)) / 2
        assert found.jacobian @ step == pytest.approx(slope, abs=tolerance * abs(slope).max())


def test_a_repeated_value_has_the_derivatives_of_its_mean():
    V, u, v = space(n=12)
    k = fem.Constant(V.mesh, (1.0, 1.0))
    a = (k[0] * u.dx(0) * v.dx(0) + k[1] * u.dx(1) * v.dx(1)) * ufl.dx
    model = soc.parametric(
        a, [soc.Parameter(k, 1, 2)], bcs=common.fixed_boundary(V), modes=3, tol=1e-6
    )
    found = model.modes([1.5, 1.5])
    assert found.values[1] == pytest.approx(found.values[2])
    assert found.jacobian == pytest.approx(np.outer(found.values, [1 / 3, 1 / 3]), rel=1e-6)


@pytest.mark.parametrize("name", ["held", "free"])
def test_responses_are_within_five_percent_at_each_frequency(name, request):
    family, model = request.getfixturevalue(name)
    for mu in [*drawn(model, 1), *drawn(model, 2, is_extreme=True)]:
        fine = Fine(family, mu)
        top = fine.values[COUNT - 1] ** 0.5
        omegas = np.r_[np.linspace(0.02, 1, 60) * top, fine.values[3:COUNT] ** 0.5]
        ours, exact = model.at(mu).harmonic(omegas, (0, 0.01 / omegas)), fine.response(omegas, 0.01)
        assert (abs(ours - exact).max(axis=1) < 0.05 * abs(exact).max(axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["held", "free"])
def test_a_smooth_pulse_is_within_five_percent(name, request):
    family, model = request.getfixturevalue(name)
    mu = drawn(model, 1, is_extreme=True)[0]
    fine = Fine(family, mu)
    top = fine.values[COUNT - 1] ** 0.5
    pulse = np.exp(-(((np.arange(400) - 150) / 50) ** 2))
    signals, dt = np.outer(pulse, np.ones(len(family.inputs))), 0.1 / top
    run = model.at(mu).transient(signals, dt, order=2, damping=(0.01 * top, 0))
    exact = fine.run(signals, dt, 0.01 * top)
    assert misfit(run.outputs, exact @ fine.C.T) < 0.05
    field = fine.modes @ exact[170]
    assert whole(run.function(170)) == pytest.approx(field, abs=0.05 * abs(field).max())


def test_what_the_modes_cannot_hold_is_right_or_names_the_cure(held):
    family, model = held
    mu = drawn(model, 1)[0]
    fine, reduced = Fine(family, mu), model.at(mu)
    peaks = fine.values**0.5
    with pytest.warns(soc.AccuracyWarning, match="highest mode.*more `modes`"):
        reduced.harmonic([2 * peaks[COUNT]], (0, 1e-3))
    with pytest.warns(soc.AccuracyWarning, match="sharper.*more `damping`"):
        reduced.harmonic(peaks[[7]], (0, 1e-5 / peaks[7]))
    verdicts = []
    for width in (1, 3, 10, 30, 100):
        signals = np.outer(np.exp(-((np.arange(600) / width - 3) ** 2)), [1, 0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.filterwarnings("always", "The outputs may be .*`modes`", soc.AccuracyWarning)
            outputs = reduced.transient(signals, 0.1 / peaks[COUNT], order=2).outputs
        is_right = misfit(outputs, fine.run(signals, 0.1 / peaks[COUNT], 0) @ fine.C.T) < 0.05
        assert is_right or caught
        verdicts.append(bool(caught))
    assert verdicts[0] and not verdicts[-1]


def test_a_run_from_an_initial_state(held):
    family, model = held
    mu = drawn(model, 1)[0]
    fine, reduced, still = Fine(family, mu), model.at(mu), fem.Function(family.V)
    start, dt = model.modes(mu).function(1), 0.2 / fine.values[1] ** 0.5
    outputs = reduced.transient(np.zeros((50, 2)), dt, order=2, initial=(start, still)).outputs
    exact = fine.run(np.zeros((50, 2)), dt, 0, whole(start) @ fine.M @ fine.modes)
    assert misfit(outputs, exact @ fine.C.T) < 0.01
    start.interpolate(lambda x: np.sin(50 * x[0]) * np.sin(50 * x[1]))
    with pytest.warns(soc.AccuracyWarning, match="of the initial field|outputs may be") as caught:
        reduced.transient(np.zeros((50, 2)), dt, order=2, initial=(start, still))
    assert "of the initial field" in str(caught[0].message)


def test_static_results_beside_the_modes(held, free):
    family, model = held
    assert max(family.errors(model, drawn(model, 1, is_extreme=True)[0])) < 2e-2
    for call in (free[1], free[1].jacobian, free[1].solve):
        with pytest.raises(ValueError, match="does not balance"):
            call(free[1].bounds[0])


@pytest.mark.slow
def test_modes_and_diffusion_in_one_model():
    family = membrane(16, 2)
    families.prescribe(family.V, family.bcs, lambda x: 1 + x[0])
    model = model_of(family, dt=1e-3, modes=4)
    mu = drawn(model, 1)[0]
    fine, reduced = Fine(family, mu), model.at(mu)
    assert model.modes(mu).values == pytest.approx(fine.values[:4], rel=1e-3)
    exact = (fine.C / (fine.values + 30j)) @ fine.B.T
    assert misfit(reduced.harmonic([30.0], order=1), exact[None]) < 1e-2
    at_rest = family._replace(inputs=[0 * family.inputs[0]]).fine(mu)[0][:, 0]
    for order in (1, 2):
        assert reduced.transient([[0, 0]], 1e-3, order=order).outputs[0] == pytest.approx(
            at_rest, 5e-3
        )


def test_batches_and_copies_give_the_same(free, folder):
    _, model = free
    mus = drawn(model, 3)
    batch = model.modes(mus)
    model.save(folder / "modes.soc")
    if comm.rank == comm.size - 1:
        for copy in (soc.load(folder / "modes.soc"), pickle.loads(pickle.dumps(model))):
            one = copy.modes(mus[1])
            for name in ("values", "shapes", "jacobian"):
                assert np.array_equal(getattr(one, name), getattr(batch, name)[1])
            assert np.array_equal(*(m.at(mus[0]).harmonic([1e3], (9, 0)) for m in (copy, model)))
            with pytest.raises(ValueError, match="no mesh"):
                one.function(0)
    assert not batch.values[:, :3].any() and not batch.jacobian[:, :3].any()


@pytest.mark.skipif(comm.size == 1, reason="it compares one rank with several")
@pytest.mark.slow
def test_one_rank_gives_what_several_do(held):
    _, model = held
    mu = drawn(model, 1)[0]
    ours, alone = (m.modes(mu) for m in (model, model_of(membrane(communicator=MPI.COMM_SELF))))
    assert ours.values == pytest.approx(alone.values, rel=1e-5)
    assert ours.shapes == pytest.approx(alone.shapes, abs=1e-3 * abs(alone.shapes).max())


def test_refusals(held):
    family = membrane(4, 2)
    k, rho = family.parameters
    for cause, changed, options in [
        ("only 9 degrees of freedom", {}, {"modes": 10}),
        ("`modes`", {}, {"modes": 0}),
        ("mass form is not symmetric and positive", {"mass": -family.mass}, {}),
        (
            "mass form is not",
            {"parameters": [k, soc.Parameter(rho.coefficient, -1, 1, regions=rho.regions)]},
            {},
        ),
        ('pass shift="auto"', {"bcs": []}, {}),
        ("There are no `inputs`", {"inputs": []}, {"dt": 1.0}),
    ]:
        with pytest.raises(ValueError, match=cause):
            model_of(family._replace(**changed), **{"modes": 2} | options)
    every = model_of(family._replace(inputs=[]), modes=9)
    mu = drawn(every, 1)[0]
    assert every.modes(mu).values == pytest.approx(Fine(family, mu).values, rel=1e-3)
    with pytest.raises(ValueError, match="only modes"):
        every(mu)
    with pytest.raises(ValueError, match="built for vibration"):
        held[1].at(held[1].bounds[0]).transient([[0, 0]], 1.0)
    with pytest.raises(ValueError, match="has no modes"):
        family._replace(mass=None, parameters=[k]).model().modes(np.ones(4))
    with pytest.raises(ValueError, match="not finite"):
        every.modes(np.nan * mu)


@pytest.mark.slow
def test_a_model_that_would_not_fit_is_refused_before_any_solve():
    family = membrane(400, 2)._replace(inputs=[], outputs=[])
    with pytest.raises(ValueError, match=r"A model of 100000 modes.*fewer `modes`"):
        model_of(family, modes=100_000)


@pytest.mark.serial
@pytest.mark.parametrize("seed", families.quick(range(6), 1))
def test_lanczos_finds_every_copy(seed):
    rng, size = np.random.default_rng(seed), 900
    copies = rng.choice([1, 2, 5, 11, 30], size)
    values = np.repeat(1 / (1 + np.arange(size) + rng.random(size)), copies)[:size]
    values[[size, 60, 25][seed % 3] :] = 0  # as where only a part has mass
    found, vectors = largest_eigenpairs(
        lambda x: values[:, None] * x, np.empty((size, 0)), 20, 0, 1e-6
    )
    assert found == pytest.approx(values[:20], rel=1e-9)
    assert vectors.T @ vectors == pytest.approx(np.eye(20), abs=1e-9)

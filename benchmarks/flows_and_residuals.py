"""Parametric models of forms that are not symmetric or not linear, beside DOLFINx with MUMPS's LU.

The peer keeps its analysis, and starts Newton's method from the solution for the middle parameters.
"""

from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before PETSc)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu

import dolfinx_soc as soc

import cases
from cases import comm, common, materials, timed
from changing_coefficients import draw, ones, probes, size_of, vector_of

DX = ufl.dx(degree=2)


class Job(NamedTuple):
    """The arguments of `parametric`, and a form for each field's norm. A residual has no load."""

    a: ufl.Form
    parameters: list[soc.Parameter]
    load: ufl.Form | None
    outputs: list[Any]
    bcs: list[fem.DirichletBC]
    norms: list[ufl.Form]
    unknown: fem.Function | None = None

    def model(self) -> soc.ParametricModel:
        """With the default `tol`."""
        inputs = () if self.load is None else self.load
        options = {"bcs": self.bcs, "unknown": self.unknown}
        return soc.parametric(self.a, self.parameters, inputs, self.outputs, **options)


class Peer:
    """Assigns the parameters, solves on the fine mesh, and reads the outputs."""

    def __init__(self, job: Job, middle: np.ndarray):
        self._job = job
        self._outputs = [
            vector_of(fem.form(x) if isinstance(x, ufl.Form) else x) for x in job.outputs
        ]
        self._start = None
        if job.unknown is None:
            settings = common.MUMPS | {"pc_type": "lu"}
            self._solver = common.linear_problem(job.a, job.load, job.bcs, settings)
        else:
            self._solver = common.Newton(job.a, job.unknown, job.bcs)
        self(middle)
        self._start = self.u.x.array.copy()

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """The outputs. The solution is kept as `u`."""
        materials.assign(self._job.parameters, mu)
        if self._start is not None:
            self.u.x.array[:] = self._start
        self.u = self._solver.solve()
        return np.array([output.dot(self.u.x.petsc_vec) for output in self._outputs])


def flow_or_residual(name: str, arguments: list[Any]) -> dict[str, Any]:
    """A model's costs in the peer's solves, and its worst errors at six parameters."""
    job = globals()[name](*arguments)
    build, model = timed(job.model)
    result = {"size": size_of(model), "memory": cases.peak_megabytes()}
    low, high = model.bounds
    peer = Peer(job, np.where(low > 0, np.sqrt(abs(low * high)), (low + high) / 2))
    solves, calls, slopes, errors = [], [], [], []
    for mu in np.vstack([draw(model, 3), draw(model, 3, True)]):
        seconds, exact = timed(partial(peer, mu))
        solves.append(seconds)
        calls.append(timed(partial(model, mu), 10)[0])
        slopes.append(timed(partial(model.jacobian, mu), 10)[0])
        field = max(common.energy_error(norm, model.solve(mu), peer.u) for norm in job.norms)
        offset = 293 if name == "glow" else 0
        errors.append([field, abs(model(mu) - exact).max() / abs(exact - offset).max()])
    solve = float(np.median(solves[:3]))
    return result | {
        "parameters": len(low),
        "solve": solve,
        "build": build / solve,
        "speed-up": solve / np.median(calls),
        "jacobian": np.median(slopes) / np.median(calls),
        "errors": np.max(errors, axis=0).tolist(),
    }


def tracer(n: int) -> dict[str, Any]:
    """A pulse through 16 zones, read at three wells for 100 steps, at Péclet numbers of 10 to 100.

    The truth takes 16 steps of a second-order backward difference for each of ours.
    """
    V, u, v = _triangles(n)
    (k, zones), peclet = _zones(V.mesh, 4, 0.5, 2), fem.Constant(V.mesh, 0.0)
    rock = k * materials.checkerboard(V.mesh, n // 4, 10) / 10**0.5
    a, m = materials.diffusion(V, rock) + peclet * u.dx(0) * v * ufl.dx, materials.mass(V)
    wells = [soc.point_load(V, p) for p in ((0.15, 0.5), (0.5, 0.52), (0.7, 0.4), (0.9, 0.55))]
    parameters = [zones, soc.Parameter(peclet, 10, 100)]
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    build, model = timed(
        partial(soc.parametric, a, parameters, wells[:1], wells[1:], bcs=bcs, mass=m, dt=2e-4)
    )
    pulse, errors, runs, loops = 1.0 * (np.arange(100) < 3)[:, None], [], [], []
    for mu in np.vstack([draw(model, 3), draw(model, 3, True)]):
        dt = 2e-2 / mu[-1]
        seconds, ours = timed(lambda mu=mu, dt=dt: model.at(mu).transient(pulse, dt).outputs)
        materials.assign(parameters, mu)
        (K, M), is_free = common.free_matrices([a, m], bcs)
        source, *readers = (well.array_r[is_free] for well in wells)
        march = partial(_backward_differences, K, M, source, np.array(readers), pulse[:, 0], dt)
        exact = march(16)
        peaks = abs(exact).max(axis=0)
        errors.append((abs(ours - exact) / peaks).max())
        runs.append(seconds)
        loops.append(timed(partial(march, 1))[0])
    loop = float(np.median(loops))
    costs = {"loop": loop, "build": build / loop, "speed-up": loop / np.median(runs)}
    return costs | {"size": size_of(model), "error": max(errors)}


def _backward_differences(
    K: Any, M: Any, b: np.ndarray, C: np.ndarray, signals: np.ndarray, dt: float, substeps: int
) -> np.ndarray:
    """The outputs at the end of each step, by the formula of order 2."""
    rate = substeps / dt
    solve = splu(K + 1.5 * rate * M, "MMD_AT_PLUS_A", 1e-3).solve
    earlier = last = np.zeros(len(b))
    # Half of the signal's jump is added, which keeps the order across it.
    fine = signals.repeat(substeps)
    outputs = []
    for signal in 1.5 * fine - 0.5 * np.r_[0, fine[:-1]]:
        earlier, last = last, solve(signal * b + rate * (M @ (2 * last - 0.5 * earlier)))
        outputs.append(C @ last)
    return np.array(outputs[substeps - 1 :: substeps])


def vortex(n: int, across: int) -> Job:
    """Zones of a rough medium, in a vortex of any strength up to a Péclet number of 100."""
    V, u, v = _triangles(n)
    (k, zones), speed = _zones(V.mesh, across, 0.3, 3), fem.Constant(V.mesh, 0.0)
    x, y = np.pi * ufl.SpatialCoordinate(V.mesh)
    flow = speed * ufl.curl(ufl.sin(x) * ufl.sin(y) / np.pi)
    diffusion = materials.diffusion(V, k * materials.checkerboard(V.mesh, n // 4, 100) / 10)
    a = diffusion + ufl.dot(flow, ufl.grad(u)) * v * DX
    parameters = [zones, soc.Parameter(speed, 0, 100)]
    return Job(a, parameters, v * ufl.dx, probes(V, 20), common.fixed_boundary(V), [diffusion])


def die(n: int, across: int) -> Job:
    """Heat and the expansion that it causes, in SI units, with two materials in each zone."""
    domain = mesh.create_unit_square(comm, n, n)
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in ((), (2,))]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (T, u), (S, v) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    (k, conductivities), (young, moduli) = (
        _zones(domain, across, *ends) for ends in ((10, 100), (5e10, 2e11))
    )
    heat = k * materials.checkerboard(domain, n // 4, 10) * _laplace(T, S) * ufl.dx
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 0.75 * ufl.div(u) * ufl.div(v)
    elastic = young / 1.3 * strains * ufl.dx
    a = heat + elastic - 3e-5 * young * T * ufl.div(v) * ufl.dx
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    outputs = [v[0] * ufl.ds, v[1] * ufl.dx]
    return Job(a, [conductivities, moduli], 1e4 * S * ufl.dx, outputs, bcs, [heat, elastic])


def hot(n: int, across: int) -> Job:
    """Zones of a rough medium, whose conductivity the temperature raises several times."""
    V, _, _ = _triangles(n)
    u, (k, zones) = fem.Function(V), _zones(V.mesh, across, 0.1, 10)
    return _heated(u, k * materials.checkerboard(V.mesh, n // 4, 100) * (1 + u**2), zones, 800)


def iron(n: int, across: int) -> Job:
    """Zones whose reluctivity grows with the flux."""
    V, _, _ = _triangles(n)
    u, (k, zones) = fem.Function(V), _zones(V.mesh, across, 0.3, 3)
    return _heated(u, k * (1 + _laplace(u, u)), zones, 30)


def glow(n: int, across: int) -> Job:
    """A part that loses its heat to the air and by radiation, in kelvin."""
    V, w, v = _triangles(n)
    u, (k, zones) = fem.Function(V), _zones(V.mesh, across, 5, 50)
    u.x.array[:] = 293
    emissivity, power = shares = fem.Constant(V.mesh, (1.0, 1.0))
    conductivity = k / ufl.sqrt(u / 300)
    losses = 10 * (u - 293) + 5.67e-8 * emissivity * (u**4 - 293.0**4)
    F = (
        conductivity * _laplace(u, v) * DX
        + losses * v * ufl.ds(degree=3)
        - 1e5 * power * v * ufl.dx
    )
    parameters, norms = [zones, soc.Parameter(shares, 0.2, 1)], [conductivity * _laplace(w, v) * DX]
    return Job(F, parameters, None, [v * ufl.dx, *probes(V, 10)], [], norms, u)


def _heated(u: fem.Function, coefficient: Any, zones: soc.Parameter, most: float) -> Job:
    """A uniform source, from a quarter of the most up to that, in a square whose sides are held."""
    V = u.function_space
    w, v, source = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    F = coefficient * _laplace(u, v) * DX - source * v * ufl.dx
    parameters, norms = (
        [zones, soc.Parameter(source, most / 4, most)],
        [coefficient * _laplace(w, v) * DX],
    )
    return Job(
        F, parameters, None, [v * ufl.dx, *probes(V, 10)], common.fixed_boundary(V), norms, u
    )


def _zones(domain: mesh.Mesh, across: int, low: float, high: float) -> tuple[Any, soc.Parameter]:
    factor = ones(domain)
    return factor, soc.Parameter(factor, low, high, regions=materials.blocks(domain, across))


def _laplace(u: Any, v: Any) -> Any:
    return ufl.dot(ufl.grad(u), ufl.grad(v))


def _triangles(n: int) -> tuple[fem.FunctionSpace, Any, Any]:
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)

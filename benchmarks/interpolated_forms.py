"""Parametric models of forms that do not separate, beside DOLFINx with MUMPS's analysis kept."""

from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import dolfinx_soc as soc

import cases
from cases import comm, common, materials, timed
from changing_coefficients import draw, ones, probes, size_of, unit_space, vector_of
from peers import matrix_of


class Study(NamedTuple):
    """The arguments of `parametric`. A `basis` is a matrix, and a displacement a function."""

    a: ufl.Form
    parameters: list[soc.Parameter]
    load: ufl.Form
    outputs: list[Any]
    bcs: list[fem.DirichletBC]
    displacement: fem.Function | None = None
    unknown: fem.Function | None = None

    def model(self) -> soc.ParametricModel:
        """With the default `tol`."""
        options = {"displacement": self.displacement, "unknown": self.unknown}
        return soc.parametric(*self[:4], bcs=self.bcs, **options)


class Peer:
    """Assigns the parameters, moves the mesh, assembles, factors, solves and reads the outputs."""

    def __init__(self, study: Study):
        self._study = study
        self._problem = common.linear_problem(study.a, study.load, study.bcs)
        self._outputs = [fem.form(x) if isinstance(x, ufl.Form) else x for x in study.outputs]
        self._x = self._problem.u.function_space.mesh.geometry.x
        self._home = self._x.copy()
        if study.displacement is not None:
            nodes = study.displacement.function_space.tabulate_dof_coordinates()
            self._nodes = KDTree(nodes).query(self._x)[1]

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """The outputs. The mesh stays moved."""
        study = self._study
        if (first := study.parameters[0]).basis is None:
            materials.assign(study.parameters, mu)
        else:
            first.basis.mult(PETSc.Vec().createWithArray(mu), first.coefficient.x.petsc_vec)
        if study.displacement is not None:
            self._x[:, :2] = (
                self._home[:, :2] + study.displacement.x.array.reshape(-1, 2)[self._nodes]
            )
        u = self._problem.solve()
        if study.unknown is not None:
            study.unknown.x.array[:] = u.x.array
            return np.array([fem.assemble_scalar(output) for output in self._outputs])
        return np.array([vector_of(output).dot(u.x.petsc_vec) for output in self._outputs])

    def errors(self, model: soc.ParametricModel, mu: np.ndarray) -> tuple[float, float]:
        """Of the field in energy, and of the outputs as they are promised."""
        self._x[:] = self._home
        ours, exact = model.solve(mu).x.array, self(mu)
        u, A = self._problem.u.x.array, sp.csr_array(matrix_of(self._study.a).getValuesCSR()[::-1])
        sizes = abs(exact).max() if self._study.unknown is None else abs(exact)
        energy = ((u - ours) @ (A @ (u - ours)) / (u @ (A @ u))) ** 0.5
        return energy, (abs(model(mu) - exact) / sizes).max()


def interpolated_study(name: str, arguments: list[Any]) -> dict[str, Any]:
    """A model's costs in the peer's solves, and its worst errors at six parameters."""
    study = globals()[name](*arguments)
    peer = Peer(study)
    build, model = timed(study.model)
    result = {"size": size_of(model), "memory": cases.peak_megabytes()}
    points = np.vstack([draw(model, 3), draw(model, 3, True)])
    if study.parameters[0].normal:
        points = np.random.default_rng(0).normal(size=points.shape)
    errors = np.max([peer.errors(model, mu) for mu in points], axis=0)
    solves = [timed(partial(peer, mu), 2)[0] for mu in points[:3]]
    calls = [timed(partial(model, mu), 20)[0] for mu in points[:3]]
    if name == "lognormal":
        result["coarse"] = _coarse_mesh(arguments, model, points, [peer(mu) for mu in points])
    return result | {
        "parameters": len(model.nominal),
        "solve": min(solves),
        "build": build / min(solves),
        "speed-up": min(solves) / min(calls),
        "errors": errors.tolist(),
    }


def _coarse_mesh(
    arguments: list[Any], model: soc.ParametricModel, points: np.ndarray, exact: list[np.ndarray]
) -> list[Any]:
    """The coarsest mesh whose outputs are within 0.5%, or else the finest that was tried.

    Returns its cells along a side, its error, and its time over the model's.
    """
    n, *others = arguments
    for share in (32, 24, 16, 12, 8, 6, 4, 3, 2):
        peer = Peer(lognormal(max(n // share, 2), *others, squares=n // 4))
        error = max(
            abs(peer(mu) - y).max() / abs(y).max() for mu, y in zip(points, exact, strict=True)
        )
        if error <= 5e-3:
            break
    theirs, ours = cases.in_turn(7, partial(peer, points[0]), partial(model, points[0]))
    return [n // share, error, theirs / ours]


def holes(n: int, across: int) -> Study:
    """Stiff discs on a grid. Each has a radius and a centre, which the mesh follows."""
    V = _triangles(n)
    d = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1, (2,))))
    squares, offsets = np.divmod(across * d.function_space.tabulate_dof_coordinates()[:, :2], 1)
    offsets -= 0.5
    disc = np.clip(squares, 0, across - 1).astype(int) @ [1, across]
    bump = np.interp(np.linalg.norm(offsets, axis=1), [0.25, 0.5], [1 / across, 0])[:, None]
    motions = (bump * x for x in (0.3 * offsets, [0.06, 0], [0, 0.06]))
    columns = [sp.csr_array((x.ravel(), (np.arange(x.size), disc.repeat(2)))) for x in motions]
    k = materials.cellwise(
        V.mesh, lambda x: 1 + 99 * (np.linalg.norm(across * x[:2] % 1 - 0.5, axis=0) < 0.25)
    )
    parameters = [soc.Parameter(d, -1, 1, basis=_to_petsc(sp.hstack(columns)))]
    return _uniformly_loaded(V, materials.diffusion(V, k), parameters, 10)._replace(displacement=d)


def pilots(n: int, across: int) -> Study:
    """A rough medium times the exponential of a bilinear function, whose nodal values vary."""
    V = _triangles(n)
    x, y, _ = V.tabulate_dof_coordinates().T
    along, up = (
        np.maximum(1 - abs(np.subtract.outer(across * t, range(across + 1))), 0) for t in (x, y)
    )
    return _multiplied(V, np.einsum("pi,pj->pij", along, up), n // 4, 100, 1.15, normal=False)


def lognormal(n: int, across: int, contrast: float, squares: int | None = None) -> Study:
    """A rough medium times a log-normal field of unit variance, which is a series of cosines."""
    V = _triangles(n)
    x, y, _ = V.tabulate_dof_coordinates().T
    waves = np.arange(across)
    deviations = (1 + np.add.outer(waves**2, waves**2) / 4) ** -1.5
    along, up = (np.where(waves, 2**0.5, 1) * np.cos(np.pi * np.outer(t, waves)) for t in (x, y))
    basis = np.einsum("pi,pj,ij->pij", along, up, deviations / np.linalg.norm(deviations))
    return _multiplied(V, basis, squares or n // 4, contrast, 4, normal=True)


def torch(n: int) -> Study:
    """A Gaussian source that moves over a rough medium."""
    V = _triangles(n)
    place, x = fem.Constant(V.mesh, (0.5, 0.5)), ufl.SpatialCoordinate(V.mesh)
    a = materials.diffusion(V, materials.checkerboard(V.mesh, n // 4, 100))
    load = ufl.exp(-(((x - place) / 0.08) ** 2)) * ufl.TestFunction(V) * ufl.dx(degree=2)
    return Study(a, [soc.Parameter(place, 0.2, 0.8)], load, probes(V, 20), common.fixed_boundary(V))


def plate(n: int, across: int) -> Study:
    """A rough clamped plate, with a thickness in each region."""
    V = fem.functionspace(unit_space(n, 2).mesh, ("Lagrange", 2))
    thickness = ones(V.mesh)
    a = materials.plate(V, thickness**3 * materials.checkerboard(V.mesh, n // 4, 10))
    parameters = [soc.Parameter(thickness, 0.6, 1.6, regions=materials.blocks(V.mesh, across))]
    return _uniformly_loaded(V, a, parameters, 6)


def dam(n: int, across: int) -> Study:
    """Zones between two heads. The outputs are a mean flux, and the energies of all and of half."""
    V = _triangles(n)
    factor, h, x = ones(V.mesh), fem.Function(V), ufl.SpatialCoordinate(V.mesh)
    k = factor * materials.checkerboard(V.mesh, n // 4, 100)
    parameters, bcs = [soc.Parameter(factor, 0.1, 10, regions=materials.blocks(V.mesh, across))], []
    for side, bounds in enumerate([(102, 105), (99, 101)]):
        parameters.append(soc.Parameter(head := fem.Constant(V.mesh, 0.0), *bounds))
        dofs = fem.locate_dofs_geometrical(V, lambda x, side=side: np.isclose(x[0], side))
        bcs.append(fem.dirichletbc(head, dofs, V))
    energy = k * ufl.grad(h) ** 2
    outputs = [
        f * ufl.dx for f in (k * (1 - h.dx(0)), energy, ufl.conditional(x[1] < 0.5, energy, 0))
    ]
    zero = fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx
    return Study(materials.diffusion(V, k), parameters, zero, outputs, bcs, unknown=h)


def _multiplied(
    V: fem.FunctionSpace,
    basis: np.ndarray,
    squares: int,
    contrast: float,
    bound: float,
    normal: bool,
) -> Study:
    g, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    k = materials.checkerboard(V.mesh, squares, contrast) * ufl.exp(g)
    columns = _to_petsc(basis.reshape(len(basis), -1))
    parameters = [soc.Parameter(g, -bound, bound, basis=columns, normal=normal)]
    a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
    return Study(a, parameters, v * ufl.dx, probes(V, 20), common.fixed_boundary(V))


def _uniformly_loaded(V: fem.FunctionSpace, a: ufl.Form, parameters: Any, sensors: int) -> Study:
    load = ufl.TestFunction(V) * ufl.dx
    return Study(a, parameters, load, [load, *probes(V, sensors)], common.fixed_boundary(V))


def _triangles(n: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))


def _to_petsc(matrix: Any) -> PETSc.Mat:
    rows = sp.csr_array(matrix)
    rows.eliminate_zeros()
    indices = (x.astype(PETSc.IntType) for x in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(rows.shape, csr=(*indices, rows.data), comm=comm)

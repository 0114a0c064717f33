"""Problems with parameters, and their *repeat solve*: the peer of a parametric model."""

from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc
from scipy.spatial import KDTree

import dolfinx_soc as soc

from cases import comm, common, materials
from peers import BOOMERAMG, matrix_of, solver_with


class Family(NamedTuple):
    """The arguments of `parametric`. Its conditions are homogeneous."""

    a: ufl.Form
    parameters: list[soc.Parameter]
    inputs: list[Any]
    outputs: list[Any]
    bcs: list[fem.DirichletBC]

    @property
    def is_solid(self) -> bool:
        """Whether multigrid is its peer, and 3e-2 its tolerance."""
        return self.a.ufl_domain().ufl_cargo().topology.dim == 3

    def model(self, **options: Any) -> soc.ParametricModel:
        """With the defaults, unless it is a solid."""
        options = {"tol": 3e-2} | options if self.is_solid else options
        return soc.parametric(*self[:4], bcs=self.bcs, **options)


class RepeatSolver:
    """Assembles, factors with the analysis kept or sets up BoomerAMG, and solves for each input."""

    def __init__(self, family: Family, rtol: float = 1e-4):
        self._family = family
        self._a = fem.form(family.a)
        self._inputs = [fem.form(load) for load in family.inputs]
        self._outputs = [vector_of(fem.form(load)) for load in family.outputs]
        self.A = matrix_of(family.a, family.bcs)
        iteration = BOOMERAMG | {"ksp_type": "cg", "ksp_rtol": rtol}
        self._solver = solver_with(self.A, iteration if family.is_solid else common.MUMPS)
        self.solutions: list[PETSc.Vec] = []

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """The outputs. It keeps the solutions."""
        materials.assign(self._family.parameters, mu)
        self.A.zeroEntries()
        assemble_matrix(self.A, self._a, bcs=self._family.bcs).assemble()
        self.solutions = [self.A.createVecRight() for _ in self._inputs]
        for load, x in zip(self._inputs, self.solutions, strict=True):
            set_bc(b := vector_of(load), self._family.bcs)
            self._solver.solve(b, x)
        return np.array([[c.dot(x) for x in self.solutions] for c in self._outputs])

    def error(self, fields: list[np.ndarray]) -> float:
        """The worst of some fields', in energy, against the last solutions."""
        errors = []
        for values, x in zip(fields, self.solutions, strict=True):
            gap = x.copy()
            gap.array -= values[: gap.local_size]
            errors.append((gap.dot(self.A @ gap) / x.dot(self.A @ x)) ** 0.5)
        return max(errors)


def vector_of(load: Any) -> PETSc.Vec:
    """A new vector, from a compiled form or a vector."""
    if isinstance(load, PETSc.Vec):
        return load.copy()
    b = assemble_vector(load)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


def draw(model: soc.ParametricModel, count: int, is_extreme: bool = False) -> np.ndarray:
    """Random parameters, by their logarithms where they are positive; or random corners."""
    low, high = model.bounds
    shares = np.random.default_rng(1 + is_extreme).random((count, len(low)))
    shares = np.rint(shares) if is_extreme else shares
    by_logarithm = low * (high / np.where(low > 0, low, high)) ** shares
    return np.where(low > 0, by_logarithm, low + (high - low) * shares)


def size_of(model: soc.ParametricModel) -> int:
    """The number of its functions."""
    return model._stored.projected.size - 1  # noqa: SLF001


def checkerboards(model: soc.ParametricModel, dim: int) -> np.ndarray:
    """The two corners that alternate along each axis, if the regions are a square or a cube."""
    count = len(model.nominal)
    numbers = np.arange(count)
    across = round(count ** (1 / dim))
    parities = sum(numbers // across**axis for axis in range(dim)) % 2
    return np.where([parities, 1 - parities], *model.bounds)


def blocks(n: int, across: int, shape: str = "squares", dim: int = 2) -> Family:
    """A checkerboard of contrast 100, times a factor from 0.1 to 10 in each region."""
    V = unit_space(n, dim)
    seeds = KDTree(np.random.default_rng(0).random((across**dim, dim)))

    def region(x: np.ndarray) -> np.ndarray:
        if shape == "grains":
            return seeds.query(x[:dim].T)[1]
        square = across ** np.arange(dim) @ np.floor(across * x[:dim])
        is_inside = np.linalg.norm(across * x[:dim] % 1 - 0.5, axis=0) < 0.3
        return np.where(is_inside | (shape == "squares"), square, -1)

    factor = ones(V.mesh)
    a = materials.diffusion(V, factor * materials.checkerboard(V.mesh, n // 4, 100))
    parameters = [soc.Parameter(factor, 0.1, 10, regions=materials.tags(V.mesh, region))]
    load = ufl.TestFunction(V) * ufl.dx
    return Family(a, parameters, [load], probes(V, 20), common.fixed_boundary(V))


def wells(n: int, across: int) -> Family:
    """The same, where each of 32 wells pumps in turn and all are read."""
    family = blocks(n, across)
    points = probes(family.a.arguments()[0].ufl_function_space(), 32)
    return family._replace(inputs=points, outputs=points)


def bracket(n: int, across: int) -> Family:
    """A sheet under its weight, held on one side. Each region has a modulus, and all one ν."""
    V = unit_space(n, 2, (2,))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    modulus, nu = ones(V.mesh), fem.Constant(V.mesh, 0.3)
    strain = ufl.sym(ufl.grad(u))
    stress = (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2)) / (1 + nu)
    a = modulus * materials.checkerboard(V.mesh, n // 4, 10) * ufl.inner(stress, ufl.grad(v))
    parameters = [
        soc.Parameter(modulus, 2e10, 2e11, regions=materials.blocks(V.mesh, across)),
        soc.Parameter(nu, 0.2, 0.4),
    ]
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    return Family(a * ufl.dx, parameters, [-1e6 * v[1] * ufl.dx], probes(V, 20, (0.0, 1.0)), bcs)


def cookies(n: int) -> Family:
    """The benchmark of Bäck, Nobile, Tamellini and Tempone (2011), as UM-Bridge has it."""
    V = unit_space(n, 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    inside, dx = fem.Constant(V.mesh, np.full(8, 0.4)), ufl.dx(degree=8)
    centres = np.delete(0.2 + 0.3 * np.indices((3, 3)).reshape(2, -1).T[:, ::-1], 4, axis=0)
    k = 1
    for i, centre in enumerate(centres):
        k += ufl.conditional((x - ufl.as_vector(centre)) ** 2 < 0.13**2, inside[i] - 1, 0)
    is_heated = ufl.And(abs(x[0] - 0.5) < 0.1, abs(x[1] - 0.5) < 0.1)
    middle = ufl.conditional(is_heated, v, 0) * dx
    a, parameters = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, [soc.Parameter(inside, 0.01, 0.8)]
    return Family(a, parameters, [100 * middle], [middle], common.fixed_boundary(V))


def layers(n: int) -> Family:
    """The part of ``demos/calibration.py``."""
    domain = mesh.create_rectangle(comm, [(0, 0), (0.04, 0.02)], (n, n // 2))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    k, film, air = ones(domain), fem.Constant(domain, 500.0), fem.Constant(domain, 20.0)
    cooled = film * ufl.conditional(x[1] > 0.01999, v, 0)
    heated = ufl.conditional(ufl.And(x[1] < 1e-9, x[0] < 0.01), 5e4 * v, 0)
    regions = materials.tags(domain, lambda x: np.digitize(x[1] / 0.02, [1 / 4, 5 / 16, 5 / 8]))
    parameters = [
        soc.Parameter(k, 1, 400, regions=regions),
        soc.Parameter(film, 200, 2000),
        soc.Parameter(air, 0, 40),
    ]
    a = materials.diffusion(V, k) + u * cooled * ufl.ds
    return Family(a, parameters, [(heated + air * cooled) * ufl.ds], probes(V, 10), [])


def unit_space(n: int, dim: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """Q1 elements on the unit square or cube."""
    if dim == 2:
        domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
    return fem.functionspace(domain, ("Lagrange", 1, shape))


def ones(domain: mesh.Mesh) -> fem.Function:
    """A coefficient that is 1 on each cell."""
    return materials.cellwise(domain, lambda x: np.ones(x.shape[1]))


def probes(V: fem.FunctionSpace, count: int, value: Any = 1.0) -> list[PETSc.Vec]:
    """Forces or sensors at random points."""
    lower, upper = common.bounds(V.mesh)
    shares = np.random.default_rng(count).uniform(0.1, 0.9, (count, len(lower)))
    return [soc.point_load(V, point, value) for point in lower + shares * (upper - lower)]

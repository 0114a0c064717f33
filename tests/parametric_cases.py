"""Small problems with parameters, and their fine solutions."""

from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc

import common
import materials
from problems import assembled, comm, unit_mesh


class Family(NamedTuple):
    a: ufl.Form
    parameters: list
    inputs: list
    outputs: list
    bcs: list
    mass: Any = None

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    def model(self, **options):
        given = self.a, self.parameters, self.inputs, self.outputs
        return soc.parametric(*given, bcs=self.bcs, mass=self.mass, **options)

    def assign(self, mu):
        materials.assign(self.parameters, mu)

    def fine(self, mu):
        """DOLFINx's outputs, with the axes (outputs, inputs), and its field for each input.

        The coefficients are left at the values mu.
        """
        self.assign(mu)
        zero = ufl.inner(fem.Function(self.V), ufl.TestFunction(self.V)) * ufl.dx
        linear, fields = common.linear_problem(self.a, zero, self.bcs), []
        lifted = linear.solve().copy()
        for load in self.inputs:
            b, u = vector(load).copy(), fem.Function(self.V)
            for bc in self.bcs:
                bc.set(b.array_w, alpha=0.0)
            linear.solver.solve(b, u.x.petsc_vec)
            u.x.scatter_forward()
            u.x.array[:] += lifted.x.array
            fields.append(u)
        outputs = [[vector(c).dot(u.x.petsc_vec) for u in fields] for c in self.outputs]
        return np.array(outputs), fields

    def errors(self, model, mu):
        """The model's worst error at mu in a field's energy, and in an output by the largest."""
        outputs, fields = self.fine(mu)
        pairs = zip(model.solve(mu), fields, strict=True)
        energy = max(common.energy_error(self.a, *pair) for pair in pairs)
        return energy, np.abs(model(mu) - outputs).max() / np.abs(outputs).max()


def quick(cases, *chosen, serial=()):
    """A test's cases: `make test` takes the chosen ones too, and several ranks leave some out."""
    marks = dict.fromkeys(chosen, pytest.mark.quick) | dict.fromkeys(serial, pytest.mark.serial)
    return [pytest.param(c, marks=marks[c]) if c in marks else c for c in cases]


def vector(load):
    return assembled(load) if isinstance(load, ufl.Form) else load


def drawn(model, count, seed=0, is_extreme=False):
    (low, high), shares = (
        model.bounds,
        np.random.default_rng(seed).random((count, len(model.nominal))),
    )
    shares = np.rint(shares) if is_extreme else shares
    is_positive = low > 0
    by_logarithm = low * (high / np.where(is_positive, low, high)) ** shares
    return np.where(is_positive, by_logarithm, low + (high - low) * shares)


def probes(V, count, seed=0, value=1.0):
    points = np.random.default_rng(seed).uniform(0.1, 0.9, (count, V.mesh.geometry.dim))
    return [soc.point_load(V, point, value) for point in points]


def space(cell="quadrilateral", n=32, element=("Lagrange", 1), communicator=comm):
    V = fem.functionspace(unit_mesh(cell, n, communicator), element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def prescribe(V, bcs, values):
    bcs[0].g.x.array[:] = values(V.tabulate_dof_coordinates().T)


def ones(domain):
    return materials.cellwise(domain, lambda x: np.ones(x.shape[1]))


def blocks(n=32, across=4, cell="quadrilateral", communicator=comm):
    """A rough medium with a factor in each block."""
    V, _, v = space(cell, n, communicator=communicator)
    factor = ones(V.mesh)
    a = materials.diffusion(V, factor * materials.checkerboard(V.mesh, n // 2, 30))
    parameter = soc.Parameter(factor, 0.1, 10, regions=materials.blocks(V.mesh, across), name="k")
    return Family(a, [parameter], [v * ufl.dx], probes(V, 5), common.fixed_boundary(V))


def wells(count=12, **options):
    """Blocks with more inputs than mixtures: points, and a smooth load with far more energy."""
    family = blocks(**options)
    points = probes(family.V, count, seed=1)
    return family._replace(inputs=[*points, 1e3 * family.inputs[0]], outputs=points)


def discs():
    """Discs in an untagged rough medium, under a square root, with uneven Dirichlet values."""
    V, _, v = space("triangle", 40)
    k = materials.checkerboard(V.mesh, 20, 10)
    tags = materials.tags(
        V.mesh,
        lambda x: np.where(
            np.linalg.norm(x[:2] * 4 % 1 - 0.5, axis=0) < 0.35,
            7 * ((4 * x[0]) // 1 + 4 * ((4 * x[1]) // 1)),
            -1,
        ),
    )
    bcs = common.fixed_boundary(V, lambda x: abs(x[0] - 0.5) > 0.499)
    prescribe(V, bcs, lambda x: 300 + x[0] + x[1] ** 2)
    flux = k * v.dx(0) * ufl.dx
    parameters = [soc.Parameter(k, np.linspace(0.1, 1, 16), 50, regions=tags)]
    return Family(
        materials.diffusion(V, ufl.sqrt(k)), parameters, [v * ufl.dx, k * v * ufl.ds], [flux], bcs
    )


def cooled(n=24):
    """A cooled part with no Dirichlet condition, and few parameters, one only in the load."""
    V, u, v = space("triangle", n)
    k, film, ambient = ones(V.mesh), fem.Constant(V.mesh, 5.0), fem.Constant(V.mesh, 20.0)
    layers = materials.tags(V.mesh, lambda x: x[1] // 0.34)
    parameters = [
        soc.Parameter(k, 1, 400, regions=layers, name="k"),
        soc.Parameter(film, 2, 20, name="film"),
        soc.Parameter(ambient, -10, 40, name="ambient"),
    ]
    a = materials.diffusion(V, k) + film * u * v * ufl.ds
    L = film * ambient * v * ufl.ds + 500 * ufl.SpatialCoordinate(V.mesh)[0] * v * ufl.dx
    return Family(a, parameters, [L], [*probes(V, 3), film * v * ufl.ds], [])


def bracket():
    """A steel bracket, whose form is not affine in its parameter for Poisson's ratio."""
    V, u, v = space(element=("Lagrange", 1, (2,)))
    young, nu = ones(V.mesh), fem.Constant(V.mesh, 0.3)
    strain = ufl.sym(ufl.grad(u))
    stress = young / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2))
    parameters = [
        soc.Parameter(young, 2e10, 2e11, regions=materials.blocks(V.mesh, 4)),
        soc.Parameter(nu, 0.2, 0.45),
    ]
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    return Family(a, parameters, [-1e6 * v[1] * ufl.dx], probes(V, 4, value=(0.0, 1.0)), bcs)


def fibres():
    """An angle, a matrix of constants, a logarithm that is added to a field, and a switch."""
    V, u, v = space(n=16)
    angle, log_k = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    D, fixed = fem.Constant(V.mesh, np.eye(2)), fem.Constant(V.mesh, 2.0)
    x = ufl.SpatialCoordinate(V.mesh)
    along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    k = ufl.exp(log_k + ufl.sin(9 * x[0])) * ufl.Identity(2) + 5 * ufl.outer(along, along)
    k += ufl.conditional(x[1] < 0.5, D[0, 0] * D[1, 1], 1 / (fixed + D[0, 1])) * ufl.Identity(2)
    a = (ufl.dot(k * ufl.grad(u), ufl.grad(v)) + ufl.erf(D[1, 0]) ** 2 * u * v) * ufl.dx
    parameters = [
        soc.Parameter(angle, -1, 1),
        soc.Parameter(log_k, -1, 1),
        soc.Parameter(D, [[0.5, 0], [1, 2]], [[2, 1], [3, 4]]),
    ]
    L = ufl.conditional(angle > 2, ufl.sqrt(angle - 2), 1 + angle**2) * v * ufl.dx
    return Family(a, parameters, [L], probes(V, 3), common.fixed_boundary(V))


def plate():
    """An interior-penalty plate on a bed, whose many inputs make the model's spaces local."""
    V, _, _ = space(n=16, element=("Lagrange", 2))
    thickness, bed = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    a = materials.plate(V, thickness**3 * materials.checkerboard(V.mesh, 8, 5)) + materials.mass(
        V, bed
    )
    parameters = [soc.Parameter(thickness, 0.5, 2), soc.Parameter(bed, 10, 1e4)]
    return Family(a, parameters, probes(V, 7), probes(V, 3, seed=1), common.fixed_boundary(V))


def orthotropic():
    """A plate with a constant of its own in each direction."""
    V, _, v = space("triangle", 8, ("Lagrange", 2))
    D, xx, yy, xy = fem.Constant(V.mesh, np.ones(3)), (2, 0), (0, 2), (1, 1)
    a = soc.divergence_form(V, {(xx, xx): D[0], (yy, yy): D[1], (xy, xy): 2 * D[2]})
    return Family(
        a, [soc.Parameter(D, 0.5, 2)], [v * ufl.dx], probes(V, 3), common.fixed_boundary(V)
    )


def mixed():
    """Two fields of different degrees that exchange heat at a rate in each block."""
    domain = unit_mesh("triangle", 16)
    parts = [fem.functionspace(domain, ("Lagrange", degree)).ufl_element() for degree in (1, 2)]
    V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, w), (v, z), rate = ufl.TrialFunctions(V), ufl.TestFunctions(V), ones(domain)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(ufl.grad(w), ufl.grad(z))) * ufl.dx
    a += rate * (u - w) * (v - z) * ufl.dx + u * v * ufl.ds
    parameters = [soc.Parameter(rate, 1, 1e3, regions=materials.blocks(domain, 4))]
    return Family(a, parameters, [z * ufl.dx], [z * ufl.dx, v * ufl.ds], [])


def solid():
    return blocks(12, 3, "hexahedron")

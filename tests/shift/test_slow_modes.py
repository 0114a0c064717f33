"""Free bodies whose lowest eigenvalue above zero is far below the shift."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh

import dolfinx_soc as soc

import common
import materials
from problems import comm, dense, unit_mesh, use_solver


def sealed(cell, n, soft):
    """A square with a seal across its middle fifth."""
    V = fem.functionspace(unit_mesh(cell, n), ("Lagrange", 1))
    k = materials.cellwise(V.mesh, lambda x: np.where(abs(x[0] - 0.5) < 0.1, soft, 1))
    return V, materials.diffusion(V, k)


def pinned_solution(a, L, V, points):
    """The fine solution with the fewest supports: some components at some points."""
    bcs = []
    for point, components in points:
        vertex = mesh.locate_entities(
            V.mesh, 0, lambda x, p=point: np.isclose(x[:2].T, p).all(axis=1)
        )
        for S in [V.sub(i) for i in components] or [V]:
            V.mesh.topology.create_connectivity(0, 2)
            bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(S, 0, vertex), S))
    return common.fine_solve(a, L, bcs)


@pytest.mark.parametrize(
    ("solver", "soft"), [("factor", 1e-7), ("factor", 1e-4), ("factor", 1e-9), ("multigrid", 1e-7)]
)
def test_the_slowest_rate_through_a_seal(tune, solver, soft):
    use_solver(tune, solver)
    _, a = sealed("quadrilateral", 100, soft)
    line = fem.functionspace(mesh.create_unit_interval(comm, 100), ("Lagrange", 1))
    k = materials.cellwise(line.mesh, lambda x: np.where(abs(x[0] - 0.5) < 0.1, soft, 1))
    # The mode does not vary along the seal.
    exact = eigh(dense(materials.diffusion(line, k)), dense(materials.mass(line)))[0][1]
    assert soc.compress(a, shift="auto").eigenpairs(2)[0][1] == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize(
    ("solver", "soft"), [("factor", 1e-8), ("factor", 1e-5), ("multigrid", 1e-8), ("schwarz", 1e-8)]
)
def test_a_flow_through_a_seal(tune, solver, soft):
    use_solver(tune, solver)
    V, a = sealed("triangle", 40, soft)
    L = (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * ufl.TestFunction(V) * ufl.dx
    exact = pinned_solution(a, L, V, [((0, 0), ())])
    assert common.energy_error(a, soc.compress(a, shift="auto").solve(L), exact) < 1e-2


@pytest.mark.parametrize("thickness", [5e-4, 5e-3])
def test_a_free_strip_that_bends(thickness):
    strip = mesh.create_rectangle(comm, [(0, 0), (1, thickness)], (48, 3))
    V = fem.functionspace(strip, ("Lagrange", 2, (2,)))
    a, x = materials.elasticity(V, 1), ufl.SpatialCoordinate(strip)[0]
    L = (6 * x**2 - 6 * x + 1) * ufl.TestFunction(V)[1] * ufl.dx
    exact = pinned_solution(a, L, V, [((0, 0), (0, 1)), ((1, 0), (1,))])
    gap = soc.compress(a, shift="auto").solve(L) - exact

    def energy(u):
        """a(u, u) from the strains, since a rigid motion's rounding in a matrix would swamp it."""
        trial, test = a.arguments()
        form = fem.form(ufl.replace(a, {trial: u, test: u}))
        return comm.allreduce(fem.assemble_scalar(form))

    assert energy(gap) < 1e-4 * energy(exact)

"""The lowest states of the Hamiltonian -Δ + V, for a periodic and for a random potential.

The domain is a square with free edges. The periodic potential is a lattice of wells, and its states
spread over all of them. In the random potential each well has a depth of its own, and a low state
stays in a few neighbouring ones, as Anderson found. Both potentials are negative, so the form is
indefinite, and `shift="auto"` lets `compress` take it. The energies are those of the form itself.

Hou and Zhang name such operators as a use of their method. The middle pictures show that a basis
function is local for either potential. The energies are compared with SLEPc's on the fine mesh.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from slepc4py import SLEPc

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials


def fine_energies(a: ufl.Form, count: int, below: float) -> np.ndarray:
    """The lowest eigenvalues on the fine mesh, by shift and invert from a value below them all."""
    H, M = (assemble_matrix(fem.form(form)) for form in (a, materials.mass(V)))
    H.assemble()
    M.assemble()
    solver = SLEPc.EPS().create(H.comm)
    solver.setOperators(H, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    # Krylov's method finds the second copy of a repeated eigenvalue only through rounding.
    solver.setDimensions(4 * count)
    solver.setTolerances(1e-13)
    solver.setTarget(below)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().pc.setType("cholesky")
    solver.getST().getKSP().pc.setFactorSolverType("mumps")
    solver.solve()
    return np.sort([solver.getEigenvalue(i).real for i in range(4 * count)])[:count]


args = common.options(__doc__).parse_args()
wells, n = (6, 48) if args.small else (12, 144)
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, 0), (wells, wells)], (n, n), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
partition = soc.partition_box(domain, (2 * wells, 2 * wells))
depths = {
    "periodic": np.full((wells, wells), 20.0),
    "random": np.random.default_rng(0).uniform(0, 40, (wells, wells)),
}

figure, axes = common.panels(2, 3)
for row, (name, depth) in zip(axes, depths.items(), strict=True):
    potential = materials.cellwise(
        domain,
        lambda x, d=depth: -d[tuple(x[:2].astype(int))] * np.sin(np.pi * x[:2]).prod(axis=0) ** 2,
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + potential * u * v) * ufl.dx
    op = soc.compress(a, partition, shift="auto", layers=3)
    energies, states = op.eigenpairs(4)
    error = np.abs(energies / fine_energies(a, 4, -depth.max()) - 1).max()
    common.say(f"{name} potential: energies {energies.round(3)}, largest error {error:.1e}")

    plot.solution(potential, row[0], label="V")
    plot.basis_function(op, op.rank // 4 - 1, row[1], log=True)
    states[0].x.array[:] **= 2
    plot.solution(states[0], row[2], label="density")
    titles = f"{name} potential", "a basis function", f"ground state, E = {energies[0]:.2f}"
    for ax, title in zip(row, titles, strict=True):
        ax.set_title(title)
common.save(figure, args.output, "hamiltonian")

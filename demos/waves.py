"""Waves in a rough medium, stepped in coarse coordinates.

For u_tt - div(k grad u) = s(t) f, `reduce` gives the mass and stiffness matrices and the load
in the basis, once. No time step touches the fine mesh; `expand` makes a function only for
output. The same Newmark steps on the fine mesh give the error.
"""

import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
n, coarse = (64, 16) if args.small else (256, 32)
dt, steps = 0.002, 150


def march(M: PETSc.Mat, K: PETSc.Mat, load: PETSc.Vec) -> tuple[list[PETSc.Vec], float]:
    """Newmark's average acceleration from rest. Returns three snapshots and the time per step."""
    solver = PETSc.KSP().create(M.comm)
    solver.setOperators(M + (dt**2 / 4) * K)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")
    solver.setUp()
    u, velocity, acceleration, force = (K.createVecRight() for _ in range(4))
    snapshots, start = [], time.perf_counter()
    for step in range(1, steps + 1):
        velocity.axpy(dt / 2, acceleration)
        u.axpy(dt, velocity)  # the prediction; the new acceleration corrects it below
        u.axpy(-(dt**2) / 4, acceleration)
        K.mult(u, force)
        phase = (step * dt - 0.08) / 0.03
        force.axpby(-phase * np.exp(-(phase**2)), -1.0, load)
        solver.solve(force, acceleration)
        u.axpy(dt**2 / 4, acceleration)
        velocity.axpy(dt / 2, acceleration)
        if step % (steps // 3) == 0:
            snapshots.append(u.copy())
    return snapshots, (time.perf_counter() - start) / steps


domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
x = ufl.SpatialCoordinate(domain)
a, m = materials.diffusion(V, materials.checkerboard(domain, 64, 20)), materials.mass(V)
L = ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.08**2) * ufl.TestFunction(V) * ufl.dx

# The walls reflect, so `a` alone is singular. Compress it with a shift; reduce it without.
op = soc.compress(a + m, soc.partition_box(domain, (coarse, coarse)), layers=3)
snapshots, coarse_time = march(op.reduce(m), op.reduce(a), op.reduce(L))
waves = [op.expand(coefficients) for coefficients in snapshots]

M, K, load = (
    assemble_matrix(fem.form(m)),
    assemble_matrix(fem.form(a)),
    assemble_vector(fem.form(L)),
)
M.assemble()
K.assemble()
load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
fine_snapshots, fine_time = march(M, K, load)
reference = fem.Function(V)
fine_snapshots[-1].copy(reference.x.petsc_vec)
reference.x.scatter_forward()
common.say(f"per step: {1e3 * coarse_time:.2f} ms coarse, {1e3 * fine_time:.2f} ms fine")
common.say(f"energy error {common.energy_error(a, waves[-1], reference):.2e} after {steps} steps")

figure, axes = common.panels(1, 3)
for third, (ax, wave) in enumerate(zip(axes, waves, strict=True), 1):
    plot.solution(wave, ax)
    ax.set_title(f"t = {third * steps // 3 * dt:.2f}")
common.save(figure, args.output, "waves")

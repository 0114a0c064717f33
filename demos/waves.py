r"""Waves in a rough medium, from a reduced model.

A membrane with a fixed edge and a rough stiffness $k$ is struck by a pulse $s(t)$:

$$\partial_t^2 u - \nabla \cdot (k \nabla u) = s(t) \, f.$$

No time step touches the fine mesh, and each is exact for a signal that is constant within it.
`function` makes a field only for the steps that are drawn. Newmark's scheme on the fine mesh,
with a tenth of the step, gives the error.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from scipy.sparse.linalg import splu

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
n, coarse, width = (64, 16, 0.1) if args.small else (192, 32, 0.05)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
x, bcs = ufl.SpatialCoordinate(domain), common.fixed_boundary(V)
a = materials.diffusion(V, materials.checkerboard(domain, 64, 20))
L = ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.08**2) * ufl.TestFunction(V) * ufl.dx
dt, steps = width / 20, 150
phase = (np.arange(steps) + 0.5) * dt / width - 3
pulse = -phase * np.exp(-(phase**2))

op = soc.compress(a, soc.partition_box(domain, (coarse, coarse)), bcs=bcs)
start = time.perf_counter()
run = op.reduced_model(inputs=[L]).transient(pulse[:, None], dt, order=2)
reduced = time.perf_counter()

(K, M), is_free = common.free_matrices([a, materials.mass(V)], bcs)
b = fem.assemble_vector(fem.form(L))
b.scatter_reverse(la.InsertMode.add)
load, h = np.concatenate(domain.comm.allgather(b.petsc_vec.array_r))[is_free], dt / 10
solve, u, velocity = splu(M + h**2 / 4 * K, "MMD_AT_PLUS_A", 0).solve, 0 * load, 0 * load
for s in pulse.repeat(10):
    change = h * solve(s * load - K @ (u + h / 2 * velocity))
    u, velocity = u + h * (velocity + change / 2), velocity + change
common.say(f"{reduced - start:.2f} s reduced, {time.perf_counter() - reduced:.2f} s fine")
last = run.function(-1)
error = np.concatenate(domain.comm.allgather(last.x.petsc_vec.array_r))[is_free] - u
common.say(f"energy error {np.sqrt(error @ K @ error / (u @ K @ u)):.2e} after {steps} steps")

figure, axes = common.panels(1, 3)
for ax, step in zip(axes, (70, 110, 150), strict=True):
    plot.solution(run.function(step - 1), ax)
    ax.set_title(f"t = {step * dt:.2f}")
common.save(figure, args.output, "waves")

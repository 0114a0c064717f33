r"""A laser that moves across a plate.

    mpiexec -n 2 python demos/laser.py

A beam heats the top of a thin steel plate, and air cools it. The rise $u$ in temperature obeys

$$c \, \partial_t u - \nabla \cdot (k \nabla u) = 0, \qquad
k \, \partial_n u + h u = \sum_j s_j(t) \, \chi_j / |F_j|.$$

The top is divided into small squares $F_j$ with the indicators $\chi_j$, and $s_j$ is the power
that falls on each. `region_loads` makes the squares along the beam's track the inputs of a reduced
model, and `point_loads` makes three thermocouples its outputs. A moving beam is then only a table
of signals, so another speed or power costs no new model. The second run shows that.

Extrapolated implicit Euler steps on the fine mesh give the error.
"""

import time

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu

import dolfinx_soc as soc

import common
import materials

LENGTH, WIDTH, THICKNESS = 0.06, 0.03, 1e-3  # m
POWER, RADIUS, DT = 20.0, 1.5e-3, 0.05  # W absorbed, m, s
THERMOCOUPLES = np.array([(0.015, 0.021, THICKNESS), (0.03, 0.015, 0), (0.045, 0.012, THICKNESS)])

args = common.options(__doc__).parse_args()
comm, n = MPI.COMM_WORLD, 20 if args.small else 60
domain = mesh.create_box(
    comm, [(0, 0, 0), (LENGTH, WIDTH, THICKNESS)], (2 * n, n, 2), mesh.CellType.hexahedron
)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k = materials.checkerboard(domain, (40, 20, 1), 3)  # grains of 15 to 45 W/(m K)
a, m = materials.diffusion(V, 15 * k) + 25 * u * v * ufl.ds, materials.mass(V, 3.8e6)


def track(x: np.ndarray) -> np.ndarray:
    """The y of the beam's centre."""
    return WIDTH / 2 + 0.006 * np.sin(2 * np.pi * x / LENGTH)


# Every square of 1.5 mm that the beam touches gets its number as a tag.
side = 1.5e-3
squares = (np.array(list(np.ndindex(40, 20))) + 0.5) * side
is_lit = np.abs(squares[:, 1] - track(squares[:, 0])) < 2 * RADIUS
top = mesh.locate_entities_boundary(domain, 2, lambda x: x[2] > 0.99 * THICKNESS)
numbers = (mesh.compute_midpoints(domain, 2, top)[:, :2] / side).astype(np.int32) @ np.int32(
    [20, 1]
)
tags = mesh.meshtags(domain, 2, top[is_lit[numbers]], numbers[is_lit[numbers]])
inputs, outputs = soc.region_loads(V, tags), soc.point_loads(V, THERMOCOUPLES)


def beam(speed: float) -> np.ndarray:
    """The watts on each square in each step, for one pass."""
    x = np.arange(speed * DT / 2, LENGTH, speed * DT)[:, None]
    distances = np.hypot(squares[is_lit, 0] - x, squares[is_lit, 1] - track(x))
    profile = np.exp(-2 * (distances / RADIUS) ** 2)
    return POWER * profile / profile.sum(axis=1, keepdims=True)


start = time.perf_counter()
model, runs = soc.compress(a, mass=m).reduced_model(inputs, outputs), {}
for speed in (0.02, 0.005):
    runs[speed] = model.transient(beam(speed), DT)
    common.say(f"{1e3 * speed:.0f} mm/s: {time.perf_counter() - start:.2f} s, with {model}")
    start = time.perf_counter()

(K, M), _ = common.free_matrices([a, m], [])
B, C = (
    sp.vstack(comm.allgather(sp.csr_array(A.getValuesCSR()[::-1], (A.local_size[0], A.size[1]))))
    for A in (inputs, outputs)
)
fine = 0.0
for substeps, weight in ((4, -1), (8, 2)):
    solve, field, readings = (
        splu(M + DT / substeps * K, "MMD_AT_PLUS_A", 0).solve,
        0 * K.diagonal(),
        [],
    )
    for watts in beam(0.02).repeat(substeps, axis=0):
        field = solve(M @ field + DT / substeps * (B @ watts))
        readings.append(field @ C)
    fine += weight * np.array(readings[substeps - 1 :: substeps])
error = (np.abs(runs[0.02].outputs - fine).max(axis=0) / fine.max(axis=0)).max()
common.say(f"largest error {error:.2%} of a thermocouple's peak")

size, last = V.dofmap.index_map.size_local, runs[0.02].function(44)
x = V.tabulate_dof_coordinates()[:size]
on_top = x[:, 2] > 0.99 * THICKNESS
x, rise = (np.concatenate(comm.allgather(y[on_top])) for y in (1e3 * x, last.x.array[:size]))
figure, (left, right) = common.panels(1, 2, 6.0, 3.3)
image = left.tripcolor(x[:, 0], x[:, 1], rise, shading="gouraud", cmap="inferno")
left.scatter(*1e3 * THERMOCOUPLES.T[:2], c=["C0", "C1", "C2"], edgecolors="white")
left.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal", title="the top at 20 mm/s, after 2.25 s")
left.margins(0)
figure.colorbar(image, ax=left, shrink=0.7).ax.set_title("K")
for (speed, run), style in zip(runs.items(), ("-", "--"), strict=True):
    position = 1e3 * speed * DT * np.arange(1, len(run.outputs) + 1)
    right.set_prop_cycle(None)
    right.plot(position, run.outputs, style)[0].set_label(f"{1e3 * speed:.0f} mm/s")
right.set(xlabel="the beam's x (mm)", ylabel="rise (K)", title="the thermocouples")
right.legend(fontsize=9)
common.save(figure, args.output, "laser")

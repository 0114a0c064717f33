"""A fibre composite loses one fibre after another.

Each defect changes the matrix in a few coarse cells, and `update` rebuilds only the patches
that hold them. The time of each step stands beside that of a fresh MUMPS solve. The operator
starts from a file, as it would in a later job.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
coarse, steps = (12, 3) if args.small else (32, 12)
n, fibres = 12 * coarse, 3 * coarse // 4
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
k = materials.cellwise(
    domain, lambda x: np.where(np.linalg.norm(fibres * x[:2] % 1 - 0.5, axis=0) < 0.35, 50.0, 1.0)
)
a, bcs = materials.diffusion(V, k), common.fixed_boundary(V)
L = ufl.exp(ufl.SpatialCoordinate(domain)[0]) * ufl.TestFunction(V) * ufl.dx

args.output.mkdir(parents=True, exist_ok=True)
path = args.output / "composite.soc"
soc.compress(a, soc.partition_box(domain, (coarse, coarse)), bcs=bcs, layers=3).save(path)
op = soc.load(path, a, bcs=bcs)
intact = op.solve(L)

midpoints = k.function_space.tabulate_dof_coordinates()[:, :2]
ours, theirs = [], []
for step, fibre in enumerate(np.random.default_rng(0).integers(2, fibres - 2, (steps, 2)), 1):
    k.x.array[np.linalg.norm(fibres * midpoints - fibre - 0.5, axis=1) < 0.45] = 0.01
    problem, start = common.linear_problem(a, L, bcs), time.perf_counter()
    rebuilt = op.update()
    u, middle = op.solve(L), time.perf_counter()
    reference = problem.solve()
    ours.append(middle - start)
    theirs.append(time.perf_counter() - middle)
    common.say(
        f"defect {step:2}: {rebuilt} patches, {ours[-1]:.2f} s; MUMPS {theirs[-1]:.2f} s; "
        f"energy error {common.energy_error(a, u, reference):.2e}"
    )

figure, axes = common.panels(1, 3)
plot.solution(k, axes[0], log=True, label="conductivity")
u.x.array[:] -= intact.x.array
plot.solution(u, axes[1], label="change of u")
axes[2].plot(range(1, steps + 1), ours, "o-", label="update and solve")
axes[2].plot(range(1, steps + 1), theirs, "s-", label="fresh MUMPS solve")
axes[2].set(xlabel="defect", ylabel="seconds", ylim=0, xticks=range(2, steps + 1, 2))
axes[2].legend()
common.save(figure, args.output, "defects")

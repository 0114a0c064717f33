r"""The spread of the flow through 200 random permeability fields.

The permeability is log-normal: $k = e^g$, where $g$ is a Gaussian field with a Matérn
covariance. It is layered, with a correlation length four times as long along the flow as across
it. The pressure solves

$$\nabla \cdot (k \nabla p) = 0,$$

with $p = 1$ on the left and $p = 0$ on the right, and the flow is $\int k \, |\nabla p|^2$.

Twelve wells have measured $g$, and every field honours them. The picture shows the kriged mean of
$g$ and its standard deviation, which is zero at the wells. The fields have one value per cell, and
each costs far less than its flow. Each flow is another operator with a single load, which is a job
for MUMPS.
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
n = 24 if args.small else 128
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
per_cell = fem.functionspace(domain, ("DG", 0))
field = soc.compress_kernel(soc.matern(nu=1.5, length=(0.4, 0.1)), per_cell)
common.say(f"{field}")

rng = np.random.default_rng(0)
wells = (rng.integers(n, size=(12, 2)) + 0.5) / n
truth = field.sample(rng)
readings = [soc.point_load(per_cell, well).dot(truth.x.petsc_vec) for well in wells]
given = field.condition(wells, readings)

V, k = fem.functionspace(domain, ("Lagrange", 1)), fem.Function(per_cell)
bcs = [
    fem.dirichletbc(
        1 - side, fem.locate_dofs_geometrical(V, lambda x, s=side: np.isclose(x[0], s)), V
    )
    for side in (0.0, 1.0)
]
L = fem.Constant(domain, 0.0) * ufl.TestFunction(V) * ufl.dx
problem = common.linear_problem(materials.diffusion(V, k), L, bcs)
flow = fem.form(k * ufl.grad(problem.u) ** 2 * ufl.dx)

flows, sampling = [], 0.0
for _ in range(200):
    start = time.perf_counter()
    k.x.array[:] = np.exp(given.sample(rng).x.array)
    sampling += time.perf_counter() - start
    problem.solve()
    flows.append(domain.comm.allreduce(fem.assemble_scalar(flow)))
low, median, high = np.percentile(flows, [5, 50, 95])
common.say(f"median flow {median:.2f}, 90% from {low:.2f} to {high:.2f}; sampling {sampling:.2f} s")

spread = given.variance.copy()
spread.x.array[:] **= 0.5
figure, axes = common.panels(1, 4)
plot.solution(given.mean, axes[0], label="kriged mean of g")
plot.solution(spread, axes[1], label="its standard deviation")
plot.solution(k, axes[2], log=True, label="one permeability")
for ax in axes[:3]:
    ax.plot(*wells.T, "o", color="white", markeredgecolor="black", markersize=4)
axes[3].hist(flows, bins=20)
axes[3].set(xlabel="flow", ylabel="fields")
common.save(figure, args.output, "random_flow")

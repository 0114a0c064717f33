r"""Diffusion through a rough medium.

    mpiexec -n 2 python demos/quickstart.py

The problem is $-\nabla \cdot (k \nabla u) = f$, with $k$ a random checkerboard of contrast 1,000.
It is solved in a basis 250 times smaller than the mesh. This is an ordinary DOLFINx script with
two more lines, and needs no other file.
"""

import argparse
import inspect
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_soc as soc
from dolfinx_soc import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
parser.add_argument("--small", action="store_true", help="run at a size that takes seconds")
args = parser.parse_args()
n, comm = 128 if args.small else 256, MPI.COMM_WORLD

domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
k = fem.Function(fem.functionspace(domain, ("DG", 0)))
squares = 1000 ** np.random.default_rng(0).random((64, 64))
k.interpolate(lambda x: squares[(64 * x[0]).astype(int), (64 * x[1]).astype(int)])

w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
a = k * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
L = (1 + ufl.sin(3 * x[0]) * x[1]) * v * ufl.dx
edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs = [fem.dirichletbc(0.0, edge, V)]

# The fine solution, to compare with. DOLFINx wants an options prefix from version 0.10 on.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
takes_prefix = "petsc_options_prefix" in inspect.signature(LinearProblem.__init__).parameters
prefix = {"petsc_options_prefix": "fine_"} if takes_prefix else {}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=mumps, **prefix)
start = time.perf_counter()
reference = problem.solve()
solved_fine = time.perf_counter()

# The two lines.
op = soc.compress(a, bcs=bcs)
compressed = time.perf_counter()
u = op.solve(L)
solved = time.perf_counter()

error, size = (
    np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(k * ufl.grad(f) ** 2 * ufl.dx))))
    for f in (u - reference, reference)
)
estimate = op.estimate(u, L)
if comm.rank == 0:
    print(f"fine unknowns     {V.dofmap.index_map.size_global}")
    print(f"basis functions   {op.rank}")
    print(f"fine solve        {solved_fine - start:.3f} s")
    print(f"compression       {compressed - solved_fine:.3f} s (a first run also compiles)")
    print(f"each load         {solved - compressed:.3f} s")
    print(
        f"energy error      {error / size:.2e} (estimated without the fine solve: {estimate:.2e})"
    )

plt.switch_backend("Agg")
plt.rcParams.update({"font.size": 13, "axes.formatter.limits": (-2, 4)})
figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
plot.solution(k, axes[0], log=True, label="k")
plot.basis_function(op, op.rank // 5, axes[1], log=True)
plot.solution(u, axes[2])
if comm.rank == 0:
    axes[0].set_title("coefficient")
    axes[1].set_title(f"one of {op.rank} basis functions")
    axes[2].set_title(f"solution, error {error / size:.2%}")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "quickstart.png", dpi=90, bbox_inches="tight")
    print(f"wrote {args.output / 'quickstart.png'}")

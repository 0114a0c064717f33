r"""The idea of the method, in one picture.

Divide a rough medium into coarse cells, and solve $-\nabla \cdot (k \nabla u) = f$ for a load that
is 1 on one of them and 0 elsewhere. That solution has all the medium's detail, but it fills the
domain. The solutions for neighbouring cells look much the same from afar, so some combination of
them cancels outside a small patch. That combination is a basis function.

The first picture is the medium, and the second is one cell's solution, by MUMPS. The third is the
same cell's basis function, with two layers of cells around it. The demo also prints how well
such functions, one for each cell, solve a smooth load.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
cells, n = 9, 54 if args.small else 144
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
k = materials.checkerboard(domain, n // 3, 200)
a, v, bcs = materials.diffusion(V, k), ufl.TestFunction(V), common.fixed_boundary(V)
partition = soc.partition_box(domain, (cells, cells))
op = soc.compress(a, partition, bcs=bcs, layers=2)

L = ufl.exp(ufl.SpatialCoordinate(domain)[0]) * v * ufl.dx
error = common.energy_error(a, op.solve(L, correct=False), common.fine_solve(a, L, bcs))
common.say(f"{op.rank} functions for {(n - 1) ** 2} unknowns: energy error {error:.1e}")

middle = materials.cellwise(domain, lambda x: 1.0 * (abs(x[:2] - 0.5).max(axis=0) < 0.5 / cells))
labels = partition.labels[middle.x.array[: len(partition.labels)] > 0]
own = MPI.COMM_WORLD.allreduce(int(labels.max(initial=0)), MPI.MAX)

figure, axes = common.panels(1, 3, 4.0, 3.4)
plot.solution(k, axes[0], log=True, label="coefficient")
plot.solution(common.fine_solve(a, middle * v * ufl.dx, bcs), axes[1])
plot.basis_function(op, own, axes[2])
titles = (
    "a rough medium, in coarse cells",
    "the solution for one cell",
    "that cell's basis function",
)
lines = np.linspace(0, 1, cells + 1)
for ax, title, colour in zip(axes, titles, ("white", "white", "grey"), strict=True):
    for draw in (ax.hlines, ax.vlines):
        draw(lines, 0, 1, colors=colour, linewidths=0.6)
    ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
for ax, layers in ((axes[1], 0), (axes[2], 2)):
    half = (layers + 0.5) / cells
    ax.plot(0.5 + half * np.r_[-1, 1, 1, -1, -1], 0.5 + half * np.r_[-1, -1, 1, 1, -1], "k")
common.save(figure, args.output, "localization")

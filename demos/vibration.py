"""The lowest vibration modes of a clamped plate with a rough rigidity.

The eigenproblem is solved on the coarse matrices only. The eigenvalues are upper bounds, and
their error is about the square of the energy error.
"""

from mpi4py import MPI

from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
n = 24 if args.small else 72
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
a = materials.plate(V, materials.checkerboard(domain, 24, 30))
op = soc.compress(a, bcs=common.fixed_boundary(V))
values, modes = op.eigenpairs(6)

figure, axes = common.panels(2, 3)
for number, (ax, value, mode) in enumerate(zip(axes.flat, values, modes, strict=True), 1):
    common.say(f"mode {number}: angular frequency {value**0.5:.4f}")
    plot.solution(mode, ax, label="deflection")
    ax.set_title(f"mode {number}, ω = {value**0.5:.1f}")
common.save(figure, args.output, "vibration")

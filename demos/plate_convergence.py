"""The convergence rate of a rough plate in 2D, which Hou and Zhang left open.

The theory gives an energy error of order H² for the worst load of unit L² norm. A smooth load
does better, by two more orders with linear measurements.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials

args = common.options(__doc__).parse_args()
counts, n = ([2, 4, 8], 32) if args.small else ([2, 4, 8, 16], 80)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
x = ufl.SpatialCoordinate(domain)
a, bcs = materials.papers_plate(V), common.fixed_boundary(V)
L = ufl.exp(x[0] * x[1]) * ufl.TestFunction(V) * ufl.dx
reference = common.fine_solve(a, L, bcs)

worst, smooth = [], []
for m in counts:
    op = soc.compress(a, soc.partition_box(domain, (m, m)), bcs=bcs, layers=4)
    worst.append(np.sqrt(op.error()))
    smooth.append(common.energy_error(a, op.solve(L, correct=False), reference))
    common.say(f"{m:2} x {m:2}: worst load {worst[-1]:.3e}, smooth load {smooth[-1]:.3e}")

figure, axes = common.panels(1, 2, 4.6, 3.6)
for ax, name, errors, order in ((axes[0], "worst", worst, 2), (axes[1], "smooth", smooth, 4)):
    rate = common.rate(counts[-2:], errors[-2:])
    common.say(f"{name} load: last rate {rate:.2f}")
    ax.loglog(counts, errors, "o-", label=f"last rate {rate:.2f}")
    ax.loglog(
        counts, errors[-1] * (counts[-1] / np.array(counts)) ** order, "k--", label=f"order {order}"
    )
    ax.set(title=f"{name} load", ylabel="energy error" if order == 2 else "relative energy error")
    common.label_counts(ax, counts, "coarse cells per side")
common.save(figure, args.output, "plate_convergence")

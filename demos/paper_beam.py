"""Hou and Zhang, section 8.2: a clamped beam with a rough rigidity.

A fourth-order operator asks for linear measurements, which give an energy error of order h².
The paper reports order h for constant measurements. Here they also reach nearly h², with a
larger constant. The worst load of unit L² norm has the energy error √op.error().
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
counts = [4, 8, 16] if args.small else [4, 8, 16, 32]
domain = mesh.create_unit_interval(MPI.COMM_WORLD, 128 if args.small else 256)
V = fem.functionspace(domain, ("Lagrange", 3))
rigidity, force = materials.oscillatory(40, seed=0), materials.oscillatory(40, seed=1)
a = soc.divergence_form(
    V, {((2,), (2,)): materials.cellwise(domain, lambda x: rigidity(x[0], x[0]))}
)
f = fem.Function(V)
f.interpolate(lambda x: force(x[0], x[0]))
L, bcs = f * ufl.TestFunction(V) * ufl.dx, common.fixed_boundary(V)
reference = common.fine_solve(a, L, bcs)

figure, axes = common.panels(1, 3, 4.0, 3.6)
for degree, name in enumerate(("constant", "linear")):
    worst, papers = [], []
    for m in counts:
        # As in the paper, the functions are not cut off.
        partition = soc.partition_box(domain, (m,))
        op = soc.compress(a, partition, bcs=bcs, degree=degree, layers=m, localization="energy")
        worst.append(np.sqrt(op.error()))
        papers.append(common.energy_error(a, op.solve(L, correct=False), reference))
    plot.decay(op, op.rank // 2, axes[0], label=name)
    for ax, load, errors in ((axes[1], "worst", worst), (axes[2], "paper's", papers)):
        rate = common.rate(counts, errors)
        ax.loglog(counts, errors, "o-", label=f"{name}: rate {rate:.2f}")
        common.say(f"{name} measurements, {load} load: error {errors[-1]:.2e}, rate {rate:.2f}")

axes[0].set_title("decay of a basis function")
axes[1].set(ylabel="energy error", title="worst load")
axes[2].set(ylabel="relative energy error", title="the paper's load")
for ax in axes[1:]:
    common.label_counts(ax, counts, "coarse cells")
if MPI.COMM_WORLD.rank == 0:
    axes[0].legend()
common.save(figure, args.output, "paper_beam")

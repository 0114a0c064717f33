"""Hou and Zhang, section 8.3: the basis functions of a rough clamped plate decay exponentially.

8 x 8 coarse cells with three linear measurements each give 192 functions. The patches cover
the plate, so that the decay is the functions' own.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
n = 32 if args.small else 64
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
partition = soc.partition_box(domain, (8, 8))
bcs = common.fixed_boundary(V)
op = soc.compress(materials.papers_plate(V), partition, bcs=bcs, layers=8, localization="energy")
common.say(repr(op))

# The paper's cell, [3/8, 1/2]², from the label of a fine cell in it.
cells = mesh.locate_entities(domain, 2, lambda x: np.abs(x[:2] - 7 / 16).max(axis=0) < 0.063)
labels = partition.labels[cells[cells < len(partition.labels)]]
first = 3 * max(MPI.COMM_WORLD.allgather(int(labels.max(initial=0))))

figure, axes = common.panels(2, 3)
for column, name in enumerate(("1", "x", "y")):
    plot.basis_function(op, first + column, axes[0, column])
    plot.basis_function(op, first + column, axes[1, column], log=True)
    axes[0, column].set_title(f"dual to the moment {name}")
common.save(figure, args.output, "paper_plate")

figure, ax = common.panels(1, 1, 4.8, 3.6)
for column, name in enumerate(("1", "x", "y")):
    plot.decay(op, first + column, ax, label=f"moment {name}")
if MPI.COMM_WORLD.rank == 0:
    ax.legend()
    common.say(f"largest |ψ| by layer: {np.array2string(ax.lines[0].get_ydata(), precision=4)}")
common.save(figure, args.output, "paper_plate_decay")

"""Sparse principal components and samples of a Matérn random field.

The principal components of a covariance fill the whole domain. The localized basis spans
nearly the same space with functions of small support. It comes from the covariance function
alone: there is no operator and no boundary condition.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common

args = common.options(__doc__).parse_args()
n, coarse = (24, 6) if args.small else (96, 16)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
partition = soc.partition_box(domain, (coarse, coarse))
op = soc.compress_kernel(soc.matern(nu=1.5, length=0.2), V, partition, layers=3)

values, components = op.eigenpairs(op.rank)
common.say(f"{op}\nthe basis holds {op.captured_variance:.2%} of the variance")

figure, axes = common.panels(2, 3)
plot.solution(components[5], axes[0, 0], label="value")
plot.basis_function(op, op.rank // 5, axes[0, 1])
axes[0, 0].set_title("a principal component")
axes[0, 1].set_title("a sparse component")
axes[0, 2].loglog(np.arange(1, op.rank + 1), 1 / values)
axes[0, 2].set(xlabel="principal component", ylabel="variance")
rng = np.random.default_rng(0)
for ax in axes[1]:
    plot.solution(op.sample(rng, subgrid=False), ax, label="value")
    ax.set_title("a sample")
common.save(figure, args.output, "matern_field")

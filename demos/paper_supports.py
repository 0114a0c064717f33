r"""Hou and Zhang, section 8.1: how large must the supports be?

The covariance $e^{-|x - y|}$ on (0, 1) is the inverse of $(1 - d^2/dx^2) / 2$ with Robin
conditions. No $m$ functions compress it better than its eigenvalue $m + 1$, which falls as $h^2$
with $h = 1/m$. The paper's basis keeps that rate only if its supports grow as $h \log(1/h)$. The
super-localized basis keeps it with two layers.
"""

import math
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq

import dolfinx_soc as soc

import common


def eigenvalue(n: int) -> float:
    """The covariance's nth eigenvalue, from its closed form."""
    root = brentq(lambda w: w - 2 * np.arctan2(1, w) - (n - 1) * np.pi, 0, n * np.pi)
    return 2 / (1 + root**2)


args = common.options(__doc__).parse_args()
counts = [4, 8, 16, 32] if args.small else [2, 4, 8, 16, 32, 64, 128]
domain = mesh.create_unit_interval(MPI.COMM_WORLD, 256 if args.small else 1024)
V = fem.functionspace(domain, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (u.dx(0) * v.dx(0) + u * v) / 2 * ufl.dx + u * v / 2 * ufl.ds


def error(m: int, layers: int, localization: str = "energy") -> float:
    """The covariance's compression error, with m coarse cells and `layers` around each."""
    with warnings.catch_warnings():  # poor bases are the point here
        warnings.simplefilter("ignore", soc.AccuracyWarning)
        partition = soc.partition_box(domain, (m,))
        return soc.compress(a, partition, layers=layers, localization=localization).error()


fixed = {f"{2 * n + 1} cells": [error(m, n) for m in counts] for n in (1, 3, 5)}
growing = {
    f"radius {c} h log₂(1/h)": [error(m, math.ceil(c * math.log2(m))) for m in counts]
    for c in (1, 1.2, 2.4)
}
growing["super, 2 layers"] = [error(m, 2, "super") for m in counts]
best = [eigenvalue(m + 1) for m in counts]

figure, axes = common.panels(1, 2, 4.8, 3.9)
for ax, title, curves in zip(axes, ("fixed", "logarithmic"), (fixed, growing), strict=True):
    for (name, errors), marker in zip(curves.items(), "os^x", strict=False):
        ax.loglog(counts, errors, marker=marker, label=name)
        rate = common.rate(counts[-2:], errors[-2:])
        common.say(f"{name:24} error {errors[-1]:.3e}, last rate {rate:.2f}")
    ax.loglog(counts, best, "k--", label="eigenfunctions")
    ax.set(ylabel="compression error", title=f"{title} supports")
    common.label_counts(ax, counts, "coarse cells")

from_kernel = soc.compress_kernel(soc.matern(0.5), V, soc.partition_box(domain, (counts[-2],)))
common.say(f"from the kernel, {counts[-2]} cells: {from_kernel.error():.3e}; best {best[-2]:.3e}")
common.save(figure, args.output, "paper_supports")

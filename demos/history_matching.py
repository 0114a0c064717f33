r"""Matching the pressures at wells, on a layer of SPE10.

    mpiexec -n 2 python demos/history_matching.py spe_perm.dat --layer 85

The layer's permeability $k_0$ is known cell by cell, but its level drifts from place to place:

$$k = k_0 \exp \sum_i \mu_i \varphi_i.$$

The functions $\varphi_i$ are the principal components of a smooth Gaussian field, which
`compress_kernel` gives. Their weights $\mu_i$ are independent and normal, and are the parameters
of a model. Water is injected in the middle and produced at the ends, and gauges in thirty wells
read the pressure. SciPy finds the most likely weights for those readings.

The data are those of Christie and Blunt's tenth SPE comparative solution project.
"""

import time
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import least_squares

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials
import spe10

WELLS, NOISE = 30, 0.005

parser = common.options(__doc__)
parser.add_argument("path", type=Path, help="spe_perm.dat, or an .npz file with the array kx")
parser.add_argument("--layer", type=int, default=85, choices=range(1, 86), metavar="1 to 85")
args = parser.parse_args()
layer = common.read_on_rank_0(lambda: spe10.read_permeability(args.path)[args.layer - 1])
known, *_ = spe10.pressure_drop(layer[::4, ::4] if args.small else layer, 1)
domain = known.function_space.mesh
V = fem.functionspace(domain, ("Lagrange", 1))
bcs = common.fixed_boundary(V, lambda x: abs(x[1] / spe10.FEET[1] - 0.5) > 0.4999)

field = soc.compress_kernel(soc.matern(nu=2.5, length=800, variance=0.5), V)
values, components = field.eigenpairs(6 if args.small else 20)
deviations, drift = values**-0.5, fem.Function(V)
parameters = [soc.Parameter(drift, -4 * deviations, 4 * deviations, basis=components, normal=True)]
a = materials.diffusion(V, known * ufl.exp(drift))
y = ufl.SpatialCoordinate(domain)[1] / spe10.FEET[1]
L = ufl.exp(-100 * (y - 0.5) ** 2) * ufl.TestFunction(V) * ufl.dx

rng = np.random.default_rng(0)
wells = rng.uniform(0.05, 0.95, (WELLS, 2)) * spe10.FEET
gauges = [soc.point_load(V, well) for well in wells]
start = time.perf_counter()
model = soc.parametric(a, parameters, L, gauges, bcs=bcs)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")


def fine_pressures(mu: np.ndarray) -> np.ndarray:
    """The fine solution's pressure at each gauge, for the weights mu."""
    materials.assign(parameters, mu)
    pressure = common.fine_solve(a, L, bcs)
    return np.array([gauge.dot(pressure.x.petsc_vec) for gauge in gauges])


truth = deviations * rng.normal(size=len(deviations))
exact = fine_pressures(truth)
error = NOISE * exact.mean()
readings = exact + error * rng.normal(size=WELLS)

# The unknowns are the weights in their standard deviations, whose prior is a sum of squares too.
start = time.perf_counter()
fit = least_squares(
    lambda z: np.r_[(model(deviations * z) - readings) / error, z],
    0 * truth,
    lambda z: np.vstack([model.jacobian(deviations * z) * deviations / error, np.eye(len(z))]),
    (-4, 4),
)
common.say(f"fitted in {time.perf_counter() - start:.2f} s and {fit.nfev} trials")
before, after = (fine_pressures(mu) for mu in (0 * truth, deviations * fit.x))
for name, pressures in (("before", before), ("after", after)):
    misfit = np.sqrt(np.mean((pressures - readings) ** 2)) / error
    common.say(f"misfit {name}: {misfit:.2f} times the noise")

figure, (*maps, match) = common.panels(1, 3, 3.7, 4.2)
for ax, title, mu in zip(maps, ("true", "fitted"), (truth, deviations * fit.x), strict=True):
    materials.assign(parameters, mu)
    plot.solution(drift, ax=ax)
    ax.plot(*wells.T, "w.", markeredgecolor="black")
    ax.set(title=f"the {title} drift of ln k")
match.plot(readings, before, "o", color="silver", label="before")
match.plot(readings, after, "C0.", label="after")
match.axline((readings[0], readings[0]), slope=1, color="black", linewidth=0.5)
match.set(xlabel="the gauge's reading", ylabel="the fine solution's", title="pressures")
match.legend()
common.save(figure, args.output, "history_matching")

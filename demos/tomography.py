r"""Hydraulic tomography: an aquifer's zones, from the drawdown at some wells.

    mpiexec -n 2 python demos/tomography.py

Some wells pump in turn, and all the wells record the drawdown $u$, by which the head falls:

$$S \, \partial_t u - \nabla \cdot (T \nabla u) = \sum_j Q_j(t) \, \delta_{x_j}.$$

The transmissivity $T$ is a known fine pattern, times an unknown factor in each of 64 zones. A fit
of those takes hundreds of whole pumping tests. Each is one call of `model.at(mu).transient`, which
is smooth in the parameters, so that the optimiser can take differences. The processes share those.
The readings come from a model of the true aquifer that knows nothing of the parametric one.
"""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.optimize import least_squares

import dolfinx_soc as soc

import common
import materials

SIDE, T, S, Q = 400.0, 1e-3, 1e-4, 2e-3  # m, m²/s, 1, m³/s
DT, STEPS_EACH, NOISE = 60.0, 15, 2e-3  # s, 1, m

args = common.options(__doc__).parse_args()
n, across, pumps, wells = (48, 4, 2, 4) if args.small else (128, 8, 2, 7)
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
zones = materials.blocks(domain, across)
domain.geometry.x[:] *= SIDE
V = fem.functionspace(domain, ("Lagrange", 1))
factor = fem.Function(fem.functionspace(domain, ("DG", 0)))
a = materials.diffusion(V, T / 3 * factor * materials.checkerboard(domain, n // 4, 9))
m, bcs = materials.mass(V, S), common.fixed_boundary(V)
pumping, observing = (
    SIDE * (np.indices((count, count)).reshape(2, -1).T + 0.5) / count for count in (pumps, wells)
)
observing += 7.0  # so that none lies in a pumping well
inputs, outputs = soc.point_loads(V, pumping), soc.point_loads(V, observing)
rates = Q * np.eye(len(pumping)).repeat(STEPS_EACH, axis=0)

parameters = [soc.Parameter(factor, 0.1, 10, regions=zones)]
start = time.perf_counter()
model = soc.parametric(a, parameters, inputs, outputs, bcs=bcs, mass=m, dt=DT)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

rng = np.random.default_rng(3)
truth = gaussian_filter(rng.normal(size=(across, across)), 0.7).ravel()
truth *= 2 / np.abs(truth).max()
materials.assign(parameters, np.exp(truth))
aquifer = soc.compress(a, bcs=bcs, mass=m).reduced_model(inputs, outputs)
readings = aquifer.transient(rates, DT).outputs
readings += NOISE * rng.normal(size=readings.shape)


def misfits(x: np.ndarray) -> np.ndarray:
    """The readings' misfits over the noise, for the factors' logarithms x, followed by x.

    Those last terms keep the factor of a zone that no well sees near 1.
    """
    drawdown = model.at(np.exp(x)).transient(rates, DT).outputs
    return np.r_[(drawdown - readings).ravel() / NOISE, x]


def differences(x: np.ndarray) -> np.ndarray:
    """The Jacobian of `misfits` by differences, with the axes (terms, zones).

    Each process takes some of the zones, and steps away from the bounds.
    """
    here, columns = misfits(x), []
    for zone in np.array_split(np.arange(len(x)), comm.size)[comm.rank]:
        step = -np.copysign(1e-6, x[zone])
        columns.append((misfits(x + step * (np.arange(len(x)) == zone)) - here) / step)
    return np.transpose([column for some in comm.allgather(columns) for column in some])


start = time.perf_counter()
fit = least_squares(misfits, np.zeros(across**2), differences, np.log(model.bounds), ftol=1e-3)
runs = fit.nfev + fit.njev * (across**2 + 1)
common.say(f"{runs} pumping tests in {time.perf_counter() - start:.0f} s")
common.say(f"median error of a zone {np.median(np.abs(np.expm1(fit.x - truth))):.1%}")

figure, axes = common.panels(1, 3, 4.1, 3.4)
for ax, values, title in ((axes[0], truth, "the true factors"), (axes[1], fit.x, "recovered")):
    grid = np.exp(values).reshape(across, across)
    image = ax.imshow(
        grid, "RdBu_r", "log", vmin=0.1, vmax=10, origin="lower", extent=(0, SIDE, 0, SIDE)
    )
    ax.plot(*observing.T, "k.", *pumping.T, "k^", markersize=4)
    ax.set(title=title, xlabel="x (m)")
figure.colorbar(image, ax=axes[1])
minutes, shown = DT / 60 * np.arange(1, len(rates) + 1), slice(None, None, len(observing) // 4)
axes[2].plot(minutes, readings[:, shown], ".", color="grey", markersize=2)
axes[2].plot(minutes, model.at(np.exp(fit.x)).transient(rates, DT).outputs[:, shown], linewidth=1)
axes[2].set(xlabel="time (min)", ylabel="drawdown (m)", title="some readings, and the fit")
common.save(figure, args.output, "tomography")

r"""Calibrating a layered part, and then sweeping its designs.

    mpiexec -n 2 python demos/calibration.py

A heater on the bottom of a part of four layers gives the flux $q$. The top loses heat to the air:

$$-\nabla \cdot (k \nabla u) = 0, \qquad -k \, \partial_n u = h \, (u - u_\mathrm{air}).$$

The layers' conductivities $k$ and the film coefficient $h$ are known only within wide ranges, and
so they are the parameters of a model. So is the air's temperature, which is only in the load.
SciPy fits them to the readings of a few thermocouples, with the model's exact Jacobian. The same
model then gives the heater's temperature for ten thousand choices of the bond and the cooling.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import least_squares

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

WIDTH, HEIGHT, FLUX = 0.04, 0.02, 5e4  # m, m, W/m²
NAMES = ("base", "bond", "core", "cover", "film", "air")
TRUTH = np.array([150.0, 2.5, 40.0, 15.0, 800.0, 22.0])

args = common.options(__doc__).parse_args()
n = 64 if args.small else 256
domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (WIDTH, HEIGHT)], (n, n // 2))
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
k = fem.Function(fem.functionspace(domain, ("DG", 0)))
film, air = fem.Constant(domain, 500.0), fem.Constant(domain, 20.0)
top = ufl.conditional(x[1] > 0.9999 * HEIGHT, 1, 0)
heater = ufl.conditional(ufl.And(x[1] < 1e-9, x[0] < WIDTH / 4), 1, 0)
a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + film * top * u * v * ufl.ds
L = (FLUX * heater + film * air * top) * v * ufl.ds

layers = materials.tags(domain, lambda x: np.digitize(x[1] / HEIGHT, [1 / 4, 5 / 16, 5 / 8]))
parameters = [
    soc.Parameter(k, 1, 400, regions=layers, name="k"),
    soc.Parameter(film, 200, 2000, name="film"),
    soc.Parameter(air, 0, 40, name="air"),
]
points = [(WIDTH * i, HEIGHT * j) for i in (0.05, 0.5, 0.95) for j in (0, 0.24, 0.33, 0.62, 1)]
probes = [soc.point_load(V, point) for point in points]
start = time.perf_counter()
model = soc.parametric(a, parameters, L, probes, tol=1e-4)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

# The readings come from the fine problem, with a noise of 0.002 K.
materials.assign(parameters, TRUTH)
fine = common.fine_solve(a, L)
readings = np.array([probe.dot(fine.x.petsc_vec) for probe in probes])
readings += 0.002 * np.random.default_rng(0).normal(size=len(probes))

guess = np.array([20.0, 20.0, 20.0, 20.0, 500.0, 20.0])
start = time.perf_counter()
fit = least_squares(
    lambda mu: model(mu) - readings, guess, model.jacobian, model.bounds, x_scale=guess
)
common.say(f"fitted in {1e3 * (time.perf_counter() - start):.0f} ms")
for name, found, true in zip(NAMES, fit.x, TRUTH, strict=True):
    common.say(f"{name:<8}{found:9.2f}, and truly {true:g}")
common.say(f"largest misfit of a parameter {np.abs(fit.x / TRUTH - 1).max():.2%}")

bonds, films = np.meshgrid(np.geomspace(1, 100, 100), np.geomspace(200, 2000, 100))
designs = np.tile(fit.x, (bonds.size, 1))
designs[:, 1], designs[:, 4] = bonds.ravel(), films.ravel()
start = time.perf_counter()
hottest = model(designs)[:, 0].reshape(bonds.shape)
common.say(f"{len(designs)} designs in {1e3 * (time.perf_counter() - start):.0f} ms")

figure, (left, right) = common.panels(1, 2, 5.2, 3.6)
plot.solution(model.solve(fit.x), ax=left)
left.plot(*np.transpose(points), "w.", markeredgecolor="black", clip_on=False)
left.set(title="the fitted temperature (°C), and the probes")
figure.colorbar(right.contourf(bonds, films, hottest, 12, cmap="inferno"), label="°C")
right.plot(fit.x[1], fit.x[4], "wo", markeredgecolor="black")
right.set(xscale="log", yscale="log", title="the heater's temperature by design")
right.set(xlabel="bond, W/(m K)", ylabel="film, W/(m² K)")
common.save(figure, args.output, "calibration")

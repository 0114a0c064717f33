r"""Finding a damaged region of a free part from its lowest frequencies.

    mpiexec -n 2 python demos/damage.py

A tapered aluminium plate hangs on soft cords, so that it is free. A hammer strikes one corner, and
a sensor at another gives the frequencies $\omega_i$ of its modes:

$$K(E) \, x_i = \omega_i^2 M x_i.$$

Damage lowers Young's modulus $E$, and each mode feels that as much as it strains the place. The
plate is divided into zones, whose moduli are the parameters of a model. SciPy fits them to the
measured frequencies, with the eigenvalues' exact derivatives. The taper matters: on a symmetric
part, no frequency could tell a zone from its mirror image.
"""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.optimize import least_squares
from scipy.sparse.linalg import eigsh

import dolfinx_soc as soc

import common
import materials

LENGTH, WIDTH, THICKNESS, MODULUS = 0.5, 0.3, 0.01, 7e10  # m, m, m, Pa
RIGID, MEASURED, LOSS = 6, 18, 0.01

args = common.options(__doc__).parse_args()
(nx, ny), fine = ((4, 3), 2) if args.small else ((6, 4), 4)
domain = mesh.create_unit_cube(MPI.COMM_WORLD, fine * nx, fine * ny, 1, mesh.CellType.hexahedron)
zones = materials.tags(domain, lambda x: np.floor(nx * x[0]) + nx * np.floor(ny * x[1]))


def placed(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points of the tapered plate that belong to points (x, y) of the unit square."""
    return LENGTH * x, WIDTH * y * (1 - 0.4 * x)


points = domain.geometry.x
points[:, 0], points[:, 1] = placed(points[:, 0], points[:, 1])
points[:, 2] *= THICKNESS
V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
left = fem.Function(fem.functionspace(domain, ("DG", 0)))  # the share of the modulus
a, m = materials.elasticity(V, MODULUS * left, 0.33), materials.mass(V, 2700)
hammer, sensor = (
    soc.point_load(V, (*placed(*corner), THICKNESS), (0.0, 0.0, 1.0))
    for corner in ((0.02, 0.02), (0.98, 0.98))
)

parameters = [soc.Parameter(left, 0.4, 1.1, regions=zones, name="left")]
start = time.perf_counter()
model = soc.parametric(
    a, parameters, hammer, [sensor], mass=m, modes=RIGID + MEASURED + 2, shift="auto"
)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

# The measurements come from the fine problem, with a noise of 0.02% in each frequency.
intact, truth = np.ones((2, nx * ny))
truth[nx + 1] = 0.6
materials.assign(parameters, truth)
(K, M), _ = common.free_matrices([a, m], [])
values = np.sort(eigsh(K, RIGID + MEASURED, M, sigma=-1e3, v0=np.cos(np.arange(K.shape[0])))[0])
measured = values[RIGID:] * (1 + 4e-4 * np.random.default_rng(0).normal(size=MEASURED))
measured = domain.comm.bcast(measured)

# Zones outnumber the frequencies, so a faint pull towards no damage settles the rest.
elastic, pull = slice(RIGID, RIGID + MEASURED), 1e-3
start = time.perf_counter()
fit = least_squares(
    lambda mu: np.r_[model.modes(mu).values[elastic] / measured - 1, pull * (mu - 1)],
    intact - 0.01,
    lambda mu: np.vstack(
        [model.modes(mu).jacobian[elastic] / measured[:, None], pull * np.eye(len(mu))]
    ),
    (0.4, 1.0),
)
common.say(f"fitted in {time.perf_counter() - start:.1f} s and {fit.nfev} trials")
common.say(f"zone {fit.x.argmin()} has {fit.x.min():.1%} left; truly zone {nx + 1} has 60%")
common.say(f"largest error of a zone {np.abs(fit.x - truth).max():.1%}")

omegas = np.linspace(0.02, 1, 2000) * measured[-1] ** 0.5
figure, (plate, curves) = common.panels(1, 2, 5.4, 3.6)
grid = placed(*np.meshgrid(np.linspace(0, 1, nx + 1), np.linspace(0, 1, ny + 1)))
colours = plate.pcolormesh(*grid, fit.x.reshape(ny, nx), cmap="magma", vmin=0.5, edgecolor="grey")
figure.colorbar(colours, label="share of the modulus")
plate.set(aspect="equal", title="the fitted zones", xlabel="m")
for label, mu, colour in (("intact", intact, "silver"), ("fitted", fit.x, "C0")):
    response = model.at(mu).harmonic(omegas, damping=(0, LOSS / omegas))[:, 0, 0]
    curves.semilogy(omegas / (2 * np.pi), abs(omegas**2 * response), colour, label=label)
along_top = {"transform": curves.get_xaxis_transform(), "label": "measured"}
curves.plot(measured**0.5 / (2 * np.pi), np.full(MEASURED, 0.97), "kv", ms=4, **along_top)
curves.set(xlabel="Hz", ylabel="m/s² per N", title="from the hammer to the sensor")
curves.legend(fontsize=9, loc="lower right")
common.save(figure, args.output, "damage")

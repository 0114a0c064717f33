r"""A cold plate: the temperatures of three chips, for any flow, inlet temperature and materials.

    mpiexec -n 2 python demos/cooled_part.py

Water flows through a channel under a plate, which has eight zones of their own conductivity $k$.
Three chips heat the plate's top. With the water's velocity $b$ and heat capacity $c$,

$$c \, b \cdot \nabla u - \nabla \cdot (k \nabla u) = 0.$$

The flow makes the form unsymmetric, and it is fast enough to need streamline upwinding. That is one
more term of the form, and the model takes it as it is. The demo then asks for the least flow that
keeps every chip below 60 °C, for each temperature of the inlet and for a thousand plates.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

LENGTH, CHANNEL, PLATE = 0.04, 0.002, 0.008  # m
CAPACITY, CONDUCTIVITY, FLUX, LIMIT = 4.18e6, 0.6, 4e4, 60.0  # J/(m³ K), W/(m K), W/m², °C

args = common.options(__doc__).parse_args()
n = 20 if args.small else 160
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(0, -CHANNEL), (LENGTH, PLATE)], (2 * n, n), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v, (x, y) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)

zones = materials.tags(
    domain, lambda p: np.where(p[1] > 0, 4 * p[0] // LENGTH + 4 * (p[1] > PLATE / 2), -1)
)
k = materials.cellwise(domain, lambda p: np.full(p.shape[1], CONDUCTIVITY))
speed, inlet = fem.Constant(domain, 0.1), fem.Constant(domain, 20.0)
advection = CAPACITY * speed * ufl.max_value(-6 * y * (y + CHANNEL) / CHANNEL**2, 0) * u.dx(0)
upwinded = v + LENGTH / (4 * n) * v.dx(0)  # by half of a cell
a = materials.diffusion(V, k) + advection * upwinded * ufl.dx(degree=3)

centres = LENGTH * np.array([0.2, 0.5, 0.8])
is_chip = sum(ufl.conditional(abs(x - centre) < LENGTH / 10, 1, 0) for centre in centres)
L = FLUX * is_chip * ufl.conditional(y > 0.999 * PLATE, v, 0) * ufl.ds
chips = [soc.point_load(V, (centre, PLATE)) for centre in centres]
entry = fem.locate_dofs_geometrical(V, lambda p: (p[0] < 1e-9) & (p[1] < -1e-9))
bcs = [fem.dirichletbc(inlet, entry, V)]

parameters = [
    soc.Parameter(speed, 0.005, 0.2, name="speed"),
    soc.Parameter(inlet, 10, 45, name="inlet"),
    soc.Parameter(k, 20, 400, regions=zones, name="k"),
]
start = time.perf_counter()
model = soc.parametric(a, parameters, L, chips, bcs=bcs)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

mu = np.r_[0.02, 25, 400, 200, 50, 20, 20, 50, 200, 400]
materials.assign(parameters, mu)
fine = common.linear_problem(a, L, bcs, common.MUMPS | {"pc_type": "lu"}).solve()
rises = np.array([chip.dot(fine.x.petsc_vec) for chip in chips]) - mu[1]
error = abs(model(mu) - mu[1] - rises).max() / rises.max()
common.say(f"beside a fine solve, a chip's rise is off by {error:.3%}")

# The inlet's temperature only adds to the chips', so one sweep over the speeds serves them all.
speeds, inlets = np.geomspace(0.005, 0.2, 20), np.linspace(10, 45, 36)
plates = 20 * 20 ** np.random.default_rng(0).random((100 if args.small else 1000, 8))
start = time.perf_counter()
rows = np.array([[s, 10, *plate] for plate in plates for s in speeds])
hottest = model(rows).max(axis=1).reshape(len(plates), -1) - 10
common.say(f"{len(rows)} designs in {time.perf_counter() - start:.1f} s")
needed = 100 * np.array([np.interp(inlets - LIMIT, -own, speeds, right=np.nan) for own in hottest])

figure, (top, bottom) = common.panels(2, 1, 8, 2.8)
plot.solution(model.solve(mu), ax=top)
top.set_title("the temperature in °C, at 2 cm/s and an inlet of 25 °C")
top.set(xlabel="x (m)", ylabel="y (m)")
bottom.fill_between(
    inlets, *np.quantile(needed, [0.05, 0.95], axis=0), alpha=0.3, label="90% of the plates"
)
bottom.semilogy(inlets, np.median(needed, axis=0), label="the median plate")
bottom.set(
    xlabel="inlet (°C)", ylabel="cm/s", title=f"the speed that keeps the chips at {LIMIT:g} °C"
)
bottom.legend()
common.save(figure, args.output, "cooled_part")

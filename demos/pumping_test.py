r"""A pumping test, beside Theis's solution.

    mpiexec -n 2 python demos/pumping_test.py

A well draws water at the rate $Q$ from a confined aquifer with the transmissivity $T$ and the
storativity $S$. The drawdown $u$, by which the head falls, obeys

$$S \, \partial_t u - \nabla \cdot (T \nabla u) = Q \, \delta_{x_0}.$$

In a uniform aquifer without edges, Theis (1935) found it at the distance $r$ from the well:

$$u = \frac{Q}{4 \pi T} \, E_1 \left( \frac{r^2 S}{4 T t} \right).$$

The well is a reduced model's input, and three observation wells are its outputs. All lie within
about one coarse cell, and the steps are far shorter than the time that the drawdown takes to
cross it. The model adds functions for such times by itself. A second aquifer, whose
transmissivity varies a hundredfold, shows what a real test might record.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.special import exp1

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

T, S, Q = 3.6e-4, 3.75e-4, 1e-3  # m²/s, 1, m³/s
SIDE, DT, STEPS = 2400.0, 300.0, 576  # m, s; two days
DISTANCES = np.array([50.0, 100.0, 200.0])

args = common.options(__doc__).parse_args()
n = 144 if args.small else 288
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [(-SIDE / 2,) * 2, (SIDE / 2,) * 2], (n, n), mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1))
well, probes = soc.point_load(V, (0, 0)), [soc.point_load(V, (r, 0)) for r in DISTANCES]
uniform, rough = (materials.checkerboard(domain, 48, contrast) for contrast in (1, 100))
uniform.x.array[:] *= T
rough.x.array[:] *= T / 10  # the same geometric mean

runs = []
for transmissivity in (uniform, rough):
    a = materials.diffusion(V, transmissivity)
    op = soc.compress(a, bcs=common.fixed_boundary(V), mass=materials.mass(V, S))
    model = op.reduced_model(inputs=[well], outputs=probes)
    runs.append(model.transient(np.full((STEPS, 1), Q), DT))
    common.say(f"{model}, for a basis of {op.rank}")

t = DT * np.arange(1, STEPS + 1)
theis = Q / (4 * np.pi * T) * exp1(DISTANCES**2 * S / (4 * T * t[:, None]))
difference = (np.abs(runs[0].outputs - theis).max(axis=0) / theis.max(axis=0)).max()
common.say(f"largest difference from Theis {difference:.2%} of a well's last drawdown")

figure, (left, right) = common.panels(1, 2, 5.2, 4.0)
marked = np.unique(np.geomspace(1, STEPS, 14).astype(int)) - 1
for i, r in enumerate(DISTANCES):
    left.semilogx(t / 3600, runs[0].outputs[:, i], f"C{i}", label=f"{r:.0f} m, uniform")
    left.semilogx(t / 3600, runs[1].outputs[:, i], f"C{i}--", label=f"{r:.0f} m, rough")
left.plot(t[marked].repeat(3) / 3600, theis[marked].ravel(), "kx", label="Theis")
left.set(xlabel="time (h)", ylabel="drawdown (m)")
left.legend(fontsize=9)
plot.solution(runs[1].function(-1), right, label="drawdown (m)")
right.set(title="the rough aquifer after two days", xlim=(-600, 600), ylim=(-600, 600))
common.save(figure, args.output, "pumping_test")

r"""The frequency response of a rough plate, driven at a point.

A clamped plate of rigidity $D$ is shaken by a force at $x_0$. With viscous damping, its
amplitude at the angular frequency $\omega$ solves

$$(1 + i \omega \beta) \, \nabla^2 : (D \nabla^2 u) - \omega^2 u = \delta_{x_0}.$$

On the fine mesh each frequency costs a complex factorisation. The reduced model is diagonalised
once, and gives a thousand for less than one. A `point_load` is both the force and the probe. A
few fine solves check the curves.
"""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
n, highest = (32, 8) if args.small else (96, 30)
domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 2))
rigidity = materials.checkerboard(domain, 32, 30)
a, bcs = materials.plate(V, rigidity), common.fixed_boundary(V)
places = {"at the force": (0.31, 0.42), "across the plate": (0.77, 0.68)}
points = [soc.point_load(V, place) for place in places.values()]

op = soc.compress(a, bcs=bcs)
top = op.eigenpairs(highest)[0][-1] ** 0.5
omegas, damping = np.linspace(0, top, 1000), (0, 0.04 / top)  # 2% at the top
start = time.perf_counter()
model = op.reduced_model(inputs=points[:1], outputs=points)
response = model.harmonic(omegas, damping)[:, :, 0]
common.say(f"{model}: 1,000 frequencies in {time.perf_counter() - start:.2f} s")

checked = slice(199, None, 200)
fine = common.fine_response(a, materials.mass(V), bcs, points, omegas[checked], damping)[:, :, 0]
errors = np.abs(response[checked] - fine).max(axis=1) / np.abs(fine).max(axis=1)
common.say(f"largest error {errors.max():.2e}")

figure, (left, right) = common.panels(1, 2, 5.2, 3.8)
plot.solution(rigidity, left, log=True, label="rigidity")
left.plot(*np.transpose(list(places.values())), "o", color="red")
for name, curve in zip(places, response.T, strict=True):
    right.semilogy(omegas, np.abs(curve), label=name)
right.semilogy(omegas[checked].repeat(2), np.abs(fine).ravel(), "kx", label="fine mesh")
right.set(xlabel="ω", ylabel="amplitude per unit force")
right.legend(fontsize=9)
common.save(figure, args.output, "plate_response")

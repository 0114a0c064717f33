r"""A processor's steady temperatures, with silicon that conducts less and leaks more when hot.

    mpiexec -n 2 python demos/leakage.py
    mpiexec -n 2 python demos/leakage.py ev6.flp gcc.ptrace

The package is that of the demo `chip`, and $u$ is the rise above the air. In the die the
conductivity falls with the temperature $T$ as $T^{-1.3}$, and the leakage doubles every 35 K:

$$-\nabla \cdot (k(T) \nabla u) = \sum_j s_j \, \chi_j / |B_j| + q \, 2^{u / 35}.$$

Each fine solve is then a Newton loop. The model is built from the residual, for any power $s_j$ of
each block up to one and a half times its peak in the trace. It then gives the steady state for
every line of the trace, which a linear model would put too low.
"""

import time

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_soc as soc

import chip
import common
import materials

LEAKAGE, DOUBLING = 8.0, 35.0  # W at the air's temperature, and K

parser = chip.options(__doc__)
args = parser.parse_args()
blocks, watts = chip.read_design(parser)

a, _, means = chip.package(blocks, 12 if args.small else 48)
V = a.arguments()[0].ufl_function_space()
u, v, powers = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, watts.mean(axis=0))
(lower, upper), (heights, silicon, _) = common.bounds(V.mesh), chip.LAYERS[-1]
die = materials.cellwise(V.mesh, lambda x: 1.0 * (x[2] > upper[2] - sum(heights)))

lost = silicon * (1 - ((chip.AIR + u) / 300) ** -1.3)  # of the conductivity that `a` has
leakage = LEAKAGE / (np.prod((upper - lower)[:2]) * sum(heights)) * 2 ** (u / DOUBLING)
heating = sum(powers[j] * mean.coefficients()[0] for j, mean in enumerate(means))
linear = ufl.action(a, u) - heating * v * ufl.dx
F = linear - die * (lost * ufl.dot(ufl.grad(u), ufl.grad(v)) + leakage * v) * ufl.dx(degree=2)

parameters = [soc.Parameter(powers, 0, 1.5 * watts.max(axis=0) + 1e-3, name="watts")]
start = time.perf_counter()
model = soc.parametric(F, parameters, outputs=means, unknown=u)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

start = time.perf_counter()
kelvin = chip.AIR + model(watts)
each = (time.perf_counter() - start) / len(watts)
without = chip.AIR + soc.parametric(linear, parameters, outputs=means, unknown=u)(watts)

line, block = np.unravel_index(kelvin.argmax(), kelvin.shape)
powers.value = watts[line]
newton = common.Newton(F, u, [])
start = time.perf_counter()
newton.solve()
ratio = (time.perf_counter() - start) / each
fine = [common.comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(y, u)))) for y in means]
error = abs(kelvin[line] - chip.AIR - fine).max() / max(fine)
common.say(f"{blocks[block].name} reaches {kelvin.max():.1f} K, or {without.max():.1f} K if linear")
common.say(f"beside Newton's method, a rise is off by {error:.3%}, {ratio:.0f} times as fast")

figure, (left, right) = common.panels(1, 2, 5.2, 4.2)
chip.draw_die(left, blocks, model.solve(watts[line]))
right.plot(kelvin[:, block], label="with leakage and k(T)")
right.plot(without[:, block], "--", label="linear")
right.set(xlabel="line of the trace", ylabel="K", title=f"{blocks[block].name}, in a steady state")
right.legend()
common.save(figure, args.output, "leakage")

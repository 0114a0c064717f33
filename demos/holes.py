r"""Shaping the holes of an elastic part, for the least mean square stress.

    mpiexec -n 2 python demos/holes.py

A steel strip with three holes is clamped at one end, and is pulled and bent at the other. Each hole
may become an ellipse, and may move up or down. Those motions are the basis of a displacement $d$,
which carries the mesh along. Every form is then taken on the moved mesh, and so is the output

$$y = \int_{\Omega + d} \sigma(u) : \sigma(u) \, dx,$$

which is written in the solution $u$ itself. The material's area is a second output. SciPy lowers
the mean square stress and keeps that area, with the model's exact derivatives. The best design is
then solved once more, on a mesh that is moved by hand.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import minimize
from scipy.spatial import Delaunay, KDTree

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

HOLES, RADIUS, MODULUS, POISSON = 3, 0.24, 2e11, 0.3

args = common.options(__doc__).parse_args()
rings, along = (5, 8) if args.small else (24, 36)

# Each hole has rings of nodes, from its circle out to the sides of its unit square.
side = np.linspace(-0.5, 0.5, along, endpoint=False) - 0.5j
square = np.concatenate([side * 1j**turn for turn in range(4)])
shares = np.linspace(0, 1, rings + 1)[:, None]
nodes = np.add.outer(
    np.arange(HOLES), (1 - shares) * RADIUS * square / abs(square) + shares * square
)
nodes = np.unique(nodes.round(12)).view(float).reshape(-1, 2)
cells = Delaunay(nodes).simplices
middles = nodes[cells].mean(axis=1) @ [1, 1j]
domain = common.mesh_from_arrays(cells[abs(middles - middles.real.round()) > RADIUS], nodes)

V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
d, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x, y, _ = V.tabulate_dof_coordinates().T
basis = []
for hole in range(HOLES):
    fade = np.interp(np.hypot(x - hole, y), [RADIUS, 0.5], [1, 0])
    for motion in ((x - hole, 0 * y), (0 * x, y), (0 * x, 0 * y + 0.1)):  # wider, taller, higher
        basis.append(fem.Function(V))
        basis[-1].x.array[:] = (fade * motion).T.ravel()


def stress(w: fem.Function) -> ufl.core.expr.Expr:
    """The stress tensor of a displacement w, in plane strain."""
    strain = ufl.sym(ufl.grad(w))
    return (
        MODULUS
        / (1 + POISSON)
        * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(2))
    )


a = materials.elasticity(V, MODULUS, POISSON)
end = materials.boundary_tags(domain, lambda x: x[0] > HOLES - 0.501)
L = (1e7 * v[0] - 1e6 * v[1]) * ufl.ds(1, subdomain_data=end)
bcs = common.fixed_boundary(V, lambda x: x[0] < -0.499)
outputs = [ufl.inner(stress(u), stress(u)) * ufl.dx, 1 * ufl.dx(domain)]

parameters = [soc.Parameter(d, -0.3, 0.3, basis=basis, name="shape")]
start = time.perf_counter()
model = soc.parametric(a, parameters, L, outputs, bcs=bcs, displacement=d, unknown=u)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

circles = model(model.nominal)
same_area = {
    "type": "eq",
    "fun": lambda mu: model(mu)[1] / circles[1] - 1,
    "jac": lambda mu: model.jacobian(mu)[1] / circles[1],
}
start = time.perf_counter()
best = minimize(
    lambda mu: model(mu)[0] / circles[0],
    model.nominal,
    jac=lambda mu: model.gradient(mu, [1 / circles[0], 0]),
    bounds=np.transpose(model.bounds),
    constraints=same_area,
)
common.say(
    f"the mean square stress falls by {1 - best.fun:.1%}, in {time.perf_counter() - start:.1f} s"
)

figure, axes = common.panels(2, 1, 8, 2.7)
size = fem.Function(fem.functionspace(domain, ("DG", 0)))
of_geometry = KDTree(V.tabulate_dof_coordinates()).query(domain.geometry.x)[1]
for ax, title, mu in zip(axes, ("circles", "the best holes"), (model.nominal, best.x), strict=True):
    materials.assign(parameters, mu)
    domain.geometry.x[:, :2] += d.x.array.reshape(-1, 2)[of_geometry]
    fine = common.fine_solve(a, L, bcs)
    u.x.array[:] = fine.x.array
    truth = domain.comm.allreduce(fem.assemble_scalar(fem.form(outputs[0])), MPI.SUM)
    size.interpolate(fem.Expression(ufl.sqrt(stress(u) ** 2) / 1e6, np.array([[1 / 3, 1 / 3]])))
    plot.solution(size, ax=ax)
    ax.set(title=f"{title}: the stress in MPa")
common.say(
    f"on the moved mesh, the model's optimum is off by {abs(best.fun * circles[0] / truth - 1):.3%}"
)
common.save(figure, args.output, "holes")

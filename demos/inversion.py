r"""Bayesian inversion, with a Markov chain on each process.

    mpiexec -n 2 python demos/inversion.py

This is the benchmark of Aristoff and Bangerth (SIAM Review 65, 2023), on a far finer mesh:

$$-\nabla \cdot (\theta \nabla u) = 10, \qquad u = 0 \text{ on the boundary}.$$

The coefficient $\theta$ is constant on each of 8 × 8 squares. We read $u$ at 13 × 13 points, with a
noise of 0.05. Beforehand, each $\ln \theta$ is normal with a standard deviation of 2, cut off at
the model's bounds. The posterior is what the readings leave of that doubt.

A chain needs many thousands of solves, each with a new coefficient. The processes build one model
together, and then each runs a chain alone. It is a Metropolis-adjusted Langevin chain, which uses
the model's gradient, and whose steps are shaped by the curvature at the most probable $\theta$.
"""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import least_squares

import dolfinx_soc as soc

import common
import materials

NOISE, SPREAD, ACROSS = 0.05, 2.0, 8
#: The share of proposals at which a Langevin chain mixes best (Roberts and Rosenthal, 1998).
ACCEPTED = 0.574

args = common.options(__doc__).parse_args()
n, steps = (32, 2_000) if args.small else (256, 40_000)
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
theta = fem.Function(fem.functionspace(domain, ("DG", 0)))
a, L = materials.diffusion(V, theta), 10 * ufl.TestFunction(V) * ufl.dx
bcs = common.fixed_boundary(V)
probes = soc.point_loads(V, [(i / 14, j / 14) for j in range(1, 14) for i in range(1, 14)])
parameters = [soc.Parameter(theta, 0.01, 100, regions=materials.blocks(domain, ACROSS))]
start = time.perf_counter()
model = soc.parametric(a, parameters, L, probes, bcs=bcs)
common.say(f"{model}, built in {time.perf_counter() - start:.1f} s")

truth = np.ones((ACROSS, ACROSS))
truth[1:3, 1:3], truth[5:7, 5:7] = 0.1, 10
materials.assign(parameters, truth.ravel())
fine, exact = common.fine_solve(a, L, bcs), probes.createVecRight()
probes.multTranspose(fine.x.petsc_vec, exact)
readings = np.concatenate(comm.allgather(exact.array))
readings += NOISE * np.random.default_rng(0).normal(size=len(readings))
low, high = np.log(model.bounds)


def misfits(x: np.ndarray) -> np.ndarray:
    """The terms r(x) for x = ln θ, such that the posterior is proportional to exp(−|r|²/2)."""
    return np.r_[(model(np.exp(x)) - readings) / NOISE, x / SPREAD]


def slopes(x: np.ndarray) -> np.ndarray:
    """The Jacobian of `misfits`, with the axes (terms, squares)."""
    return np.vstack([model.jacobian(np.exp(x)) * np.exp(x) / NOISE, np.eye(len(x)) / SPREAD])


def potential(x: np.ndarray) -> tuple[float, np.ndarray]:
    """The posterior's negative logarithm at x = ln θ, up to a constant, and its gradient."""
    terms = misfits(x)
    gradient = np.exp(x) * model.gradient(np.exp(x), terms[: len(readings)] / NOISE)
    return terms @ terms / 2, gradient + x / SPREAD**2


def chain(x: np.ndarray, shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The states of a Langevin chain from x, with the axes (steps, squares).

    Proposals have the covariance `shape @ shape.T`, times a length squared. The first quarter of
    the steps tunes that length, and is left out.
    """
    (energy, gradient), length, states = potential(x), 0.3, []
    for step in range(steps):
        kick = rng.normal(size=len(x))
        halfway = kick - length / 2 * gradient @ shape
        y, chance = x + length * shape @ halfway, 0.0
        if ((low < y) & (y < high)).all():
            new_energy, new_gradient = potential(y)
            back = halfway - length / 2 * new_gradient @ shape
            chance = np.exp(min(energy - new_energy + (kick @ kick - back @ back) / 2, 0))
        if rng.random() < chance:
            x, energy, gradient = y, new_energy, new_gradient
        if step < steps // 4:
            length *= np.exp(0.05 * (chance - ACCEPTED))
        else:
            states.append(x)
    return np.array(states)


start = time.perf_counter()
best = least_squares(misfits, np.zeros(ACROSS**2), slopes, (low, high))
shape = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac))
states = np.vstack(comm.allgather(chain(best.x, shape, np.random.default_rng(comm.rank + 1))))
common.say(f"{comm.size} chains of {steps} steps in {time.perf_counter() - start:.0f} s")
mean, spread = (x.reshape(truth.shape) for x in (states.mean(axis=0), states.std(axis=0)))
common.say(f"posterior in the soft inclusion {np.exp(mean[1:3, 1:3].mean()):.3f}, and truly 0.1")
is_covered = abs(mean - np.log(truth)) < 2 * spread
common.say(f"the truth is within two deviations in {is_covered.mean():.0%} of the squares")

figure, axes = common.panels(1, 3, 3.9, 3.3)
scale = {"vmin": -3, "vmax": 3, "cmap": "RdBu_r"}
for ax, values, title, style in (
    (axes[0], np.log(truth), "the true ln θ", scale),
    (axes[1], mean, "its posterior mean", scale),
    (axes[2], spread, "its standard deviation", {"vmin": 0}),
):
    figure.colorbar(ax.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style), ax=ax)
    ax.set_title(title)
common.save(figure, args.output, "inversion")

r"""Monte Carlo for a medium with 64 uncertain zones.

    mpiexec -n 2 python demos/monte_carlo.py

Heat arises everywhere in a rough square, and leaves through its edge:
$-\nabla \cdot (\mu k \nabla u) = 1$. The factor $\mu$ is unknown in each of 64 zones, and lies
between 0.1 and 10. How hot can the middle get? Each draw has another matrix, so no factor can be
kept. A parametric model is built once, and then answers for every draw.

The usual way is timed too, on a few draws, which also show the model's error. There each process
solves its own draws with MUMPS, and keeps the analysis.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

args = common.options(__doc__).parse_args()
n, num_draws = (64, 2_000) if args.small else (256, 20_000)
comm = MPI.COMM_WORLD
NUM_TIMED = 10


def problem(communicator: MPI.Comm) -> tuple:
    """The medium's forms a and L, its conditions, its zones as a parameter, and the probe."""
    domain = mesh.create_unit_square(communicator, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    k = materials.checkerboard(domain, n // 4, 100)
    factor = fem.Function(k.function_space)
    a = materials.diffusion(V, factor * k)
    L = ufl.TestFunction(V) * ufl.dx
    zones = soc.Parameter(factor, 0.1, 10, regions=materials.blocks(domain, 8))
    return a, L, common.fixed_boundary(V), zones, soc.point_load(V, (0.44, 0.56))


a, L, bcs, zones, probe = problem(comm)
fem.form([a, L])  # so that neither time has the form compiler in it
draws = 10 ** np.random.default_rng(comm.rank).uniform(-1, 1, (num_draws // comm.size, 64))

start = MPI.Wtime()
model = soc.parametric(a, [zones], L, [probe], bcs=bcs)
built = MPI.Wtime()
own = model(draws)[:, 0]  # with no communication
temperatures = np.concatenate(comm.allgather(own))
our_seconds = MPI.Wtime() - start

a, L, bcs, zones, probe = problem(MPI.COMM_SELF)
usual = common.linear_problem(a, L, bcs, common.MUMPS | {"mat_mumps_icntl_7": 2})
errors, seconds = [], []
for mu, found in zip(draws[:NUM_TIMED], own, strict=False):
    materials.assign([zones], mu)
    before = MPI.Wtime()
    exact = probe.dot(usual.solve().x.petsc_vec)
    seconds.append(MPI.Wtime() - before)
    errors.append(abs(found / exact - 1))
their_seconds = comm.allreduce(np.median(seconds) * len(draws), MPI.MAX)
error = comm.allreduce(max(errors), MPI.MAX)

figure, (left, right) = common.panels(1, 2, 4.8, 3.6)
hottest = comm.allreduce((own.max(), draws[own.argmax()].tolist()), MPI.MAX)[1]
plot.solution(model.solve(hottest), ax=left)
left.plot(0.44, 0.56, "wo", markeredgecolor="black")
left.set(title="the hottest draw, and the probe")
right.hist(temperatures, 80)
right.set(xlabel="u at the probe", ylabel="draws", title=f"{len(temperatures):,} draws")
common.save(figure, args.output, "monte_carlo")

common.say(f"mean {temperatures.mean():.4f}, 99% quantile {np.quantile(temperatures, 0.99):.4f}")
common.say(f"largest error of {NUM_TIMED * comm.size} draws {error:.3%}")
common.say(f"dolfinx-soc        {our_seconds:7.1f} s, of which {built - start:.1f} s to build")
common.say(f"MUMPS for each     {their_seconds:7.1f} s, scaled from those draws")
common.say(f"the whole job is {their_seconds / our_seconds:.0f} times as fast")

"""Flow through a pore network: a graph Laplacian, written as a form on a mesh of intervals.

Pores are the vertices, and throats are the intervals. By Poiseuille's law a throat of radius r
conducts in proportion to r⁴, so linear elements for -(r⁴ p′)′ = f give the weighted Laplacian of
the graph. Some throats are blocked, which cuts clusters of pores off from the rest.

No pressure is fixed anywhere, so every cluster floats, and `shift="auto"` lets `compress` take the
form. Fluid is injected at one pore and drawn at another. That load balances, and the pressure has
mean zero on each cluster. It is compared with a direct solve on the connected pores.

DOLFINx 0.9 cannot spread such a mesh over processes, so there each process solves the whole.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import spsolve

import dolfinx_soc as soc

import common
import materials


def network(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Pores near the points of a grid, and the throats that are open between neighbours."""
    rng, grid = np.random.default_rng(0), np.arange(n * n).reshape(n, n)
    pores = np.column_stack(np.divmod(grid.ravel(), n)) + rng.uniform(0.2, 0.8, (n * n, 2))
    throats = np.vstack([np.c_[g[:-1].ravel(), g[1:].ravel()] for g in (grid, grid.T)])
    used, throats = np.unique(throats[rng.random(len(throats)) < 0.65], return_inverse=True)
    return pores[used], throats.reshape(-1, 2)


def conductivity(x: np.ndarray) -> np.ndarray:
    """r⁴ for the throats with these midpoints. The radii vary by a factor of 4."""
    return 4 ** (2 * np.sin(91 * x[0] * x[1]))


args = common.options(__doc__).parse_args()
n = 40 if args.small else 200
pores, throats = network(n)
ends = pores[throats]
weights = conductivity(ends.mean(axis=1).T) / np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
links = sp.csr_array((weights, tuple(throats.T)), (len(pores),) * 2)
count, cluster = connected_components(links, directed=False)
connected = np.flatnonzero(cluster == np.bincount(cluster).argmax())
inlet, outlet = (
    connected[np.linalg.norm(pores[connected] - n * x, axis=1).argmin()] for x in (0.2, 0.8)
)

V = fem.functionspace(common.mesh_from_arrays(throats, pores, MPI.COMM_WORLD), ("Lagrange", 1))
op = soc.compress(materials.diffusion(V, materials.cellwise(V.mesh, conductivity)), shift="auto")
wells = soc.point_load(V, pores[inlet]) - soc.point_load(V, pores[outlet])
p = op.solve(wells)
drop = wells.dot(p.x.petsc_vec)

others = connected[connected != outlet]
matrix = sp.csc_array(laplacian(links + links.T).tocsr()[others][:, others])
exact = spsolve(matrix, 1.0 * (others == inlet))[others == inlet].item()
common.say(f"{len(pores)} pores in {count} clusters: {op}")
common.say(f"pressure drop {drop:.5g}, relative error {abs(drop / exact - 1):.1e}")

owned = V.dofmap.index_map.size_local
local = np.column_stack([V.tabulate_dof_coordinates()[:, :2], p.x.array])[:owned]
x, y, pressure = np.concatenate(V.mesh.comm.allgather(local)).T
figure, ax = common.panels(1, 1, 6, 5)
limit = np.quantile(abs(pressure), 0.995)
dots = ax.scatter(
    x, y, s=(300 / n) ** 2, c=pressure, cmap="coolwarm", vmin=-limit, vmax=limit, lw=0
)
ax.set(aspect="equal", title="pressure in the pores")
figure.colorbar(dots, ax=ax)
common.save(figure, args.output, "pore_network")

"""A rough bar with a hole sags under its own weight.

    mpiexec -n 2 python demos/elasticity.py [MESH.msh] [--refine 2]

Any Gmsh mesh of triangles or tetrahedra will do: the last 2% of each end along x is clamped.
Without one, the demo makes its own. `partition_graph` needs no structure in the mesh. The
partition, a basis function and the displacement are also written for ParaView.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from scipy.spatial import Delaunay

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials


def bar_with_hole(n: int) -> mesh.Mesh:
    """A 2.5 x 0.5 bar, n cells high, with a round hole."""
    grid = np.mgrid[0 : 5 * n + 1, 0 : n + 1].reshape(2, -1).T / (2 * n)
    centre, radius, angles = np.array([0.7, 0.25]), 0.12, np.linspace(0, 2 * np.pi, 2 * n)[1:]
    rim = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    x = np.vstack([grid[np.linalg.norm(grid - centre, axis=1) > radius + 0.25 / n], rim])
    cells = Delaunay(x).simplices
    cells = cells[(cells < len(x) - len(rim)).any(axis=1)]
    return common.mesh_from_arrays(cells, x, MPI.COMM_WORLD)


parser = common.options(__doc__)
parser.add_argument("path", type=Path, nargs="?", help="a Gmsh file")
parser.add_argument("--refine", type=int, default=0, help="uniform refinements of that mesh")
args = parser.parse_args()
domain = (
    common.read_gmsh(args.path, args.refine)
    if args.path
    else bar_with_hole(20 if args.small else 60)
)

dim, (lower, upper) = domain.geometry.dim, common.bounds(domain)
V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
modulus = materials.checkerboard(
    domain, np.ceil(80 * (upper - lower) / (upper - lower).max()).astype(int), 30
)
a, L = materials.elasticity(V, modulus), -ufl.TestFunction(V)[1] * ufl.dx
middle, length = (lower[0] + upper[0]) / 2, upper[0] - lower[0]
bcs = common.fixed_boundary(V, lambda x: np.abs(x[0] - middle) > 0.48 * length)

partition = soc.partition_graph(domain, 30 if args.small else 100)
op = soc.compress(a, partition, bcs=bcs)
u, reference = op.solve(L), common.fine_solve(a, L, bcs)
common.say(f"{op}\nenergy error {common.energy_error(a, u, reference):.2e}")

args.output.mkdir(parents=True, exist_ok=True)
u.name = "displacement"
with io.XDMFFile(domain.comm, args.output / "elasticity.xdmf", "w") as file:
    file.write_mesh(domain)
    domain.topology.create_connectivity(dim, dim)
    file.write_meshtags(partition.tags(), domain.geometry)
    file.write_function(op.basis_function(op.rank // 2))
    file.write_function(u)

if dim == 2:
    figure, axes = common.panels(4, 1, 9.5, 2.0)
    plot.solution(modulus, axes[0], log=True, label="modulus")
    plot.partition(partition, axes[1])
    plot.solution(u, axes[2], label="|u|")
    plot.error(u, reference, axes[3])
else:
    figure, ax = common.panels(1, 1)
    plot.decay(op, op.rank // 2, ax)
common.save(figure, args.output, "elasticity")

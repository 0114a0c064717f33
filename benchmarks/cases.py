"""The benchmark problems, and how they are timed."""

import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import chip  # noqa: F401
import common
import floorplans  # noqa: F401
import materials
import spe10

comm = MPI.COMM_WORLD
KINDS: dict[str, tuple[Any, mesh.CellType]] = {
    "diffusion": (materials.diffusion, mesh.CellType.quadrilateral),
    "triangles": (materials.diffusion, mesh.CellType.triangle),
    "plate": (materials.plate, mesh.CellType.quadrilateral),
    "sheet": (materials.elasticity, mesh.CellType.quadrilateral),
    "cube": (materials.diffusion, mesh.CellType.hexahedron),
    "block": (materials.elasticity, mesh.CellType.hexahedron),
    "tetrahedra": (materials.diffusion, mesh.CellType.tetrahedron),
}


class Case(NamedTuple):
    """A problem with its coarse cells. Its forms have been compiled."""

    V: fem.FunctionSpace
    k: fem.Function
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    coarse: int  # along each axis; on simplices, in all

    def compress(self, **options: Any) -> soc.CompressedOperator:
        """Partition and compress: all that a user pays before the first load."""
        domain = self.V.mesh
        if domain.topology.cell_type in (mesh.CellType.triangle, mesh.CellType.tetrahedron):
            partition = soc.partition_graph(domain, self.coarse)
        else:
            partition = soc.partition_box(domain, (self.coarse,) * domain.geometry.dim)
        return soc.compress(self.a, partition, bcs=self.bcs, **options)


def make(kind: str, n: Any, coarse: int, contrast: float = 100) -> Case:
    """One of the problems of docs/benchmarks.md. For "rock", `n` is the path of SPE10."""
    if kind == "rock":
        kx, kz = (spe10.read_permeability(Path(n), name=k)[35:65, :60, :30] for k in ("kx", "kz"))
        k, a, L, bcs = spe10.pressure_drop_3d(kx, kz)
        fem.form([a, L])
        return Case(a.arguments()[0].ufl_function_space(), k, a, L, bcs, coarse)
    operator, cell = KINDS[kind]
    dim = 3 if cell.name.endswith("hedron") else 2
    create = mesh.create_unit_cube if dim == 3 else mesh.create_unit_square
    domain = create(comm, *(n,) * dim, cell)
    shape = (dim,) if operator is materials.elasticity else ()
    V = fem.functionspace(domain, ("Lagrange", 2 if kind == "plate" else 1, shape))
    if kind == "plate":
        k = materials.cellwise(domain, materials.a20)
    else:
        k = materials.checkerboard(domain, n // (2 if dim == 3 else 4), contrast)
    f = fem.Function(V)
    f.interpolate(lambda x: np.tile(1 + np.sin(3 * x[0]) * np.cos(2 * x[1]), (V.dofmap.bs, 1)))
    a, L = operator(V, k), ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    fem.form([a, L])
    held = (lambda x: np.isclose(x[0], 0)) if shape else None
    return Case(V, k, a, L, common.fixed_boundary(V, held), coarse)


def warm_up() -> None:
    """Compile and load the package's C loops."""
    make("diffusion", 32, 4).compress()


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of some runs, each as long as its slowest rank, and the last result."""
    best = np.inf
    for _ in range(repeats):
        result = None  # free the earlier one first
        comm.barrier()
        start = MPI.Wtime()
        result = action()
        best = min(best, comm.allreduce(MPI.Wtime() - start, MPI.MAX))
    return best, result


def in_turn(rounds: int, *actions: Callable[[], Any]) -> list[float]:
    """Each action's median time. They take turns, so that a busy machine slows all alike."""
    times = [[timed(action)[0] for action in actions] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def peak_megabytes(before: float = 0) -> float:
    """The most memory that any rank has held so far, beyond what it had before."""
    return comm.allreduce(own_peak_megabytes() - before, MPI.MAX)


def own_peak_megabytes() -> float:
    """This rank's, libraries and mesh included."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6

"""The benchmark problems, and how they are timed."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))
import common
import materials

comm = MPI.COMM_WORLD


class Case(NamedTuple):
    """A problem with its coarse grid. Its forms have been compiled."""

    V: fem.FunctionSpace
    k: fem.Function
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    coarse: int
    layers: int

    def compress(self) -> soc.CompressedOperator:
        """Partition and compress: all that a user pays before the first load."""
        partition = soc.partition_box(self.V.mesh, (self.coarse,) * self.V.mesh.geometry.dim)
        return soc.compress(self.a, partition, bcs=self.bcs, layers=self.layers)


def make(kind: str, n: int, coarse: int, contrast: float = 100) -> Case:
    """Q1 diffusion in 2D ("diffusion") or 3D ("cube"), or the clamped Q2 "plate"."""
    if kind == "cube":
        domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
    else:
        domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 2 if kind == "plate" else 1))
    if kind == "plate":
        k = materials.cellwise(domain, materials.a20)
        a = materials.plate(V, k)
    else:
        k = materials.checkerboard(domain, n // (2 if kind == "cube" else 4), contrast)
        a = materials.diffusion(V, k)
    f = fem.Function(V)
    f.interpolate(lambda x: 1 + np.sin(3 * x[0]) * np.cos(2 * x[1]))
    L = f * ufl.TestFunction(V) * ufl.dx
    fem.form([a, L])
    return Case(V, k, a, L, common.fixed_boundary(V), coarse, 2 if kind == "cube" else 3)


def warm_up() -> None:
    """Compile and load the package's C loops."""
    make("diffusion", 32, 4).compress()


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of some runs, each as long as its slowest rank, and the last result."""
    best = np.inf
    for _ in range(repeats):
        result = None  # free the earlier one first
        comm.barrier()
        start = time.perf_counter()
        result = action()
        best = min(best, comm.allreduce(time.perf_counter() - start, MPI.MAX))
    return best, result


def in_turn(rounds: int, *actions: Callable[[], Any]) -> list[float]:
    """Each action's median time. They take turns, so that a busy machine slows all alike."""
    times = [[timed(action)[0] for action in actions] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def peak_megabytes() -> float:
    """The most memory that any rank has held so far, libraries and mesh included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, MPI.MAX)

"""Test problems, and ways to compare their solutions."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from slepc4py import SLEPc

import dolfinx_soc as soc

import common
import materials

comm = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
ignore_accuracy = "ignore::dolfinx_soc.AccuracyWarning"


class Problem(NamedTuple):
    V: fem.FunctionSpace
    k: fem.Function
    a: ufl.Form
    L: ufl.Form
    bcs: list

    def compress(self, coarse, **options):
        cells = (coarse,) * self.V.mesh.geometry.dim
        return soc.compress(self.a, soc.partition_box(self.V.mesh, cells), bcs=self.bcs, **options)

    def error(self, u):
        return common.energy_error(self.a, u, common.fine_solve(self.a, self.L, self.bcs))


def unit_mesh(cell, n, communicator=comm, ghost_mode=mesh.GhostMode.shared_facet):
    if cell == "interval":
        return mesh.create_unit_interval(communicator, n, ghost_mode=ghost_mode)
    create = mesh.create_unit_square if DIMENSIONS[cell] == 2 else mesh.create_unit_cube
    sizes = (n,) * DIMENSIONS[cell]
    return create(communicator, *sizes, getattr(mesh.CellType, cell), ghost_mode=ghost_mode)


def smooth_load(V):
    """A smooth load, given at the nodes so that one compiled form serves every size."""
    f, (lower, upper) = fem.Function(V), common.bounds(V.mesh)

    def values(x):
        x = (x[: len(lower)] - lower[:, None]) / (upper - lower).max()
        return np.tile(1 + np.sin(3 * x[0]) * np.cos(2 * x[-1]), (V.dofmap.index_map_bs, 1))

    f.interpolate(values)
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx


def problem(
    kind="diffusion",
    cell="quadrilateral",
    n=32,
    degree=None,
    squares=16,
    contrast=100,
    seed=0,
    communicator=comm,
    size=1.0,
    unit=1.0,
):
    """Diffusion, a plate or elasticity on a checkerboard, fixed all around."""
    domain = unit_mesh(cell, n, communicator)
    domain.geometry.x[:] *= size
    shape = (DIMENSIONS[cell],) if kind == "elasticity" else None
    V = fem.functionspace(domain, ("Lagrange", degree or 1 + (kind == "plate"), shape))
    k = materials.checkerboard(domain, squares, contrast, seed)
    k.x.array[:] *= unit
    return Problem(V, k, getattr(materials, kind)(V, k), smooth_load(V), common.fixed_boundary(V))


KINDS = [("diffusion", "triangle", 2), ("plate", "quadrilateral", 2), ("elasticity", "triangle", 1)]


def tilted(kind, cell, degree, communicator=comm):
    p = problem(kind, cell, 18, degree, squares=9, communicator=communicator)
    p.bcs[0].g.x.array[:] = 1e-4 * p.V.tabulate_dof_coordinates()[:, 0].repeat(p.V.dofmap.bs)
    return p


def change(p, centres, radius, factor):
    x = p.k.function_space.tabulate_dof_coordinates()[:, :2]
    for centre in centres:
        p.k.x.array[np.abs(x - centre).max(axis=1) < radius] *= factor


def assembled(L):
    b = assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


def never_diagonalise(tune):
    """Make reduced models step as large ones do."""
    tune(most_diagonalised=0, dense_from_fill=1)


def always_sample(tune):
    """Make small problems take the path of large ones in 3D."""
    tune(sampling_margin=0, neumann_nodes_across=0)


def use_solver(tune, name):
    """Make small problems take the fine solver of large ones: "multigrid" or "schwarz"."""
    if name != "factor":
        tune(factor_margin=1e30)
    if name == "schwarz":
        tune(may_use_multigrid=False)


def porous(domain, pores):
    """A coefficient of 1, but of 1e-6 in a square void in each of pores × pores boxes."""
    return materials.cellwise(
        domain, lambda x: np.where((abs(x[:2] * pores % 1 - 0.5) < 0.25).all(axis=0), 1e-6, 1)
    )


def cube_eigenvalues(n, count):
    """The lowest eigenvalues of -Δ on a held unit cube of n³ Q1 cells, in closed form."""
    line = 6 * n**2 * (1 - (c := np.cos(np.pi * np.arange(1, n) / n))) / (2 + c)
    return np.sort(np.add.outer(np.add.outer(line, line), line).ravel())[:count]


def fine_eigenvalues(a, m, bcs, n, shift=0.0):
    """The n lowest eigenvalues of a and m on the fine mesh, by SLEPc inverting about `shift`."""
    A, M = (assemble_matrix(fem.form(f), bcs, d) for f, d in ((a, 1.0), (m, 0.0)))
    A.assemble()
    M.assemble()
    solver = SLEPc.EPS().create(A.comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(n + 4)
    solver.setTolerances(1e-12)
    solver.setTarget(shift)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().pc.setType("lu")
    solver.getST().getKSP().pc.setFactorSolverType("mumps")
    solver.solve()
    values = np.sort([solver.getEigenvalue(i).real for i in range(n + 4)])[:n]
    solver.destroy()
    return values


def by_position(u):
    """All of a function's values, in an order that does not depend on the ranks."""
    V = u.function_space
    n = V.dofmap.index_map.size_local
    rows = np.column_stack([V.tabulate_dof_coordinates(), u.x.array.reshape(-1, V.dofmap.bs)])[:n]
    rows = np.concatenate(V.mesh.comm.allgather(rows))
    return rows[np.lexsort(np.round(rows[:, :3] / np.abs(rows[:, :3]).max() * 1e7 * np.pi).T), 3:]


def difference(u, v):
    u, v = by_position(u), by_position(v)
    return np.abs(u - v).max() / np.abs(v).max()


def peak(u):
    return np.abs(by_position(u)).max()


def dense(matrix):
    """A whole PETSc matrix, or that of a form, on every rank."""
    if isinstance(matrix, ufl.Form):
        matrix = assemble_matrix(fem.form(matrix))
        matrix.assemble()
    indptr, indices, values = matrix.getValuesCSR()
    rows = sp.csr_array((values, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))
    return np.concatenate(matrix.comm.tompi4py().allgather(rows.toarray()))


def whole(vector):
    """A whole PETSc vector, or a function's, on every rank."""
    owned = vector.x.petsc_vec if isinstance(vector, fem.Function) else vector
    return np.concatenate(owned.comm.tompi4py().allgather(owned.array_r.copy()))


def free_dofs(V, bcs):
    marker = fem.Function(V)
    for bc in bcs:
        marker.x.array[bc._cpp_object.dof_indices()[0]] = 1
    return whole(marker) == 0


def environment(**variables):
    """The environment for new processes, from os.environ, which lacks what MPI has set here."""
    folders = [str(ROOT / name) for name in ("", "demos", "tests")]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join([*folders, os.environ.get("PYTHONPATH", "")]),
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "OPENBLAS_NUM_THREADS": "1",
        **variables,
    }


def run(*arguments, ranks=1, cwd=None, check=True, program=sys.executable, **variables):
    """Run a program in new processes, and return what it printed."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    if cwd not in (None, ROOT):
        Path(cwd, "dolfinx_jit_options.json").write_text('{"timeout": 180}')  # as in conftest.py
    command = ["timeout", "600", *launcher, program, *map(str, arguments)]
    result = subprocess.run(
        command, env=environment(**variables), cwd=cwd, capture_output=True, text=True
    )
    output = result.stdout + result.stderr
    assert result.returncode != 124, f"It hung: {output}"
    assert (result.returncode == 0) == check, output
    return output

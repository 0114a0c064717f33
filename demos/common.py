"""What the demos and benchmarks share: options, the reference solve, meshes and figures."""

import argparse
import inspect
import itertools
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, create_matrix
from scipy.sparse.linalg import splu

comm = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_problems = itertools.count()


def options(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every demo takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    parser.add_argument("--small", action="store_true", help="run at a size that takes seconds")
    return parser


def say(text: str) -> None:
    """Print a line on rank 0."""
    if comm.rank == 0:
        print(text, flush=True)


def read_lines(path: Path) -> list[str]:
    """The lines of a UTF-8 text file, which may have a byte-order mark and any line ends."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")
    for number, line in enumerate(lines, 1):
        if "\N{REPLACEMENT CHARACTER}" in line or "\0" in line:
            raise ValueError(f"{path}, line {number}: this is not UTF-8 text. Save it as UTF-8.")
    return lines


def read_on_rank_0(read: Callable[[], Any]) -> Any:
    """The result of `read()` on rank 0, sent to all. On bad input, all exit with the reason."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = read()
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            failure = str(error)
    result, failure = comm.bcast((result, failure))
    if failure:
        raise SystemExit(failure if comm.rank == 0 else 1)
    return result


def panels(rows: int, columns: int, width: float = 4.2, height: float = 3.3) -> tuple[Any, Any]:
    """A figure and its axes, at a size whose text stays readable in a README."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    plt.rcParams.update({"font.size": 11, "axes.formatter.limits": (-3, 4)})
    return plt.subplots(
        rows, columns, figsize=(columns * width, rows * height), layout="constrained"
    )


def save(figure: Any, folder: Path, name: str) -> None:
    """Write rank 0's figure to `folder/name.png`."""
    if comm.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=110, bbox_inches="tight")
        say(f"wrote {folder / name}.png")


def linear_problem(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], settings: dict[str, Any] = MUMPS
) -> LinearProblem:
    """DOLFINx's `LinearProblem` with these PETSc settings, and a prefix from version 0.10 on."""
    prefix = {"petsc_options_prefix": f"fine{next(_problems)}_"}
    if "petsc_options_prefix" not in inspect.signature(LinearProblem.__init__).parameters:
        prefix = {}
    problem = LinearProblem(a, L, bcs=list(bcs), petsc_options=settings, **prefix)
    problem.solver.setErrorIfNotConverged(True)
    if settings.get("pc_factor_mat_solver_type") == "mumps":
        # Its default work space is too small for plates in parallel.
        problem.solver.pc.setFactorSetUpSolverType()
        problem.solver.pc.getFactorMatrix().setMumpsIcntl(14, 100)
    return problem


class Newton:
    """Solves a residual for its unknown, by PETSc's SNES with MUMPS's LU and its analysis kept."""

    def __init__(self, F: ufl.Form, u: fem.Function, bcs: Sequence[fem.DirichletBC]):
        self._u, self._bcs = u, list(bcs)
        self._F, self._J = fem.form(F), fem.form(ufl.derivative(F, u))
        self._snes = PETSc.SNES().create(u.function_space.mesh.comm)
        self._snes.setFunction(self._residual, u.x.petsc_vec.copy())
        self._snes.setJacobian(self._jacobian, create_matrix(self._J))
        self._snes.ksp.setType("preonly")
        self._snes.ksp.pc.setType("lu")
        self._snes.ksp.pc.setFactorSolverType("mumps")

    def solve(self, rtol: float = 1e-7) -> fem.Function:
        """Solve F(u) = 0 from u's present values, and return u."""
        x = self._u.x.petsc_vec.copy()
        self._snes.setTolerances(rtol=rtol)
        self._snes.solve(None, x)
        if (reason := self._snes.getConvergedReason()) < 0:
            raise RuntimeError(
                f"Newton's method has not converged: SNES gives the reason {reason}."
            )
        self._take(x)
        return self._u

    def _take(self, x: PETSc.Vec) -> None:
        self._u.x.array[: x.local_size] = x.array_r
        self._u.x.scatter_forward()

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._take(x)
        b, values = fem.assemble_vector(self._F), self._u.x.array
        fem.apply_lifting(b.array, [self._J], [self._bcs], [values], -1.0)
        b.scatter_reverse(la.InsertMode.add)
        for bc in self._bcs:
            bc.set(b.array, values, -1.0)
        out.array_w[:] = b.array[: out.local_size]

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, A: PETSc.Mat, __: PETSc.Mat) -> None:
        self._take(x)
        A.zeroEntries()
        assemble_matrix(A, self._J, self._bcs)
        A.assemble()


def fine_solve(a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> fem.Function:
    """The solution of a(u, v) = L(v) on the fine mesh, by MUMPS."""
    return linear_problem(a, L, bcs).solve()


def free_matrices(
    forms: Sequence[ufl.Form], bcs: Sequence[fem.DirichletBC]
) -> tuple[list[sp.csc_array], np.ndarray]:
    """The forms' matrices on the free degrees of freedom, and a mask of those, on every rank."""
    marker, matrices = fem.Function(forms[0].arguments()[0].ufl_function_space()), []
    for bc in bcs:
        marker.x.array[bc._cpp_object.dof_indices()[0]] = 1  # noqa: SLF001
    is_free = np.concatenate(comm.allgather(marker.x.petsc_vec.array_r == 0))
    for form in forms:
        A = assemble_matrix(fem.form(form))
        A.assemble()
        rows = sp.csr_array(A.getValuesCSR()[::-1], shape=(A.local_size[0], A.size[1]))
        matrices.append(sp.csc_array(sp.vstack(comm.allgather(rows))[is_free][:, is_free]))
        A.destroy()
    return matrices, is_free


def fine_response(
    a: ufl.Form,
    m: ufl.Form,
    bcs: Sequence[fem.DirichletBC],
    points: Sequence[Any],
    omegas: np.ndarray,
    damping: tuple[float, float],
) -> np.ndarray:
    """The fine frequency response Bᵀ((1 + iωβ) K + (iωα − ω²) M)⁻¹ B, for the damping (α, β).

    The columns of B are the load vectors `points`, and the result has the axes (frequencies,
    points, points). SuperLU solves, since it has the complex numbers that PETSc lacks.
    """
    (K, M), is_free = free_matrices([a, m], bcs)
    B = np.concatenate(comm.allgather(np.array([b.array_r for b in points]).T))[is_free] + 0j
    responses = []
    for w in omegas:
        matrix = (1 + 1j * w * damping[1]) * K + (1j * w * damping[0] - w**2) * M
        factor = splu(matrix, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True})
        responses.append(B.T @ factor.solve(B))
    return np.array(responses)


def energy_error(a: ufl.Form, u: fem.Function, reference: fem.Function) -> float:
    """The relative error ‖u − reference‖ / ‖reference‖, in the energy norm of the form a."""
    A, exact = assemble_matrix(fem.form(a)), reference.x.petsc_vec
    A.assemble()
    error, product = u.x.petsc_vec - exact, A.createVecLeft()
    squares = []
    for x in (error, exact):
        A.mult(x, product)
        squares.append(x.dot(product))
    for item in (A, error, product):
        item.destroy()
    return float(np.sqrt(abs(squares[0] / squares[1])))


def rate(cells_per_side: Sequence[int], errors: Sequence[float]) -> float:
    """The order p at which errors fall as cells_per_side⁻ᵖ, from the first entry to the last."""
    return float(np.log(errors[0] / errors[-1]) / np.log(cells_per_side[-1] / cells_per_side[0]))


def fixed_boundary(V: fem.FunctionSpace, where: Any = None) -> list[fem.DirichletBC]:
    """A list of one condition: u = 0 on the boundary, or on the part that `where(x)` marks."""
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, where or (lambda x: x[0] == x[0]))
    V.mesh.topology.create_connectivity(dim, dim + 1)
    return [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))]


def bounds(domain: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corner of a mesh."""
    x = domain.geometry.x[:, : domain.geometry.dim]
    corners = domain.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    return np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]


def mesh_from_arrays(cells: np.ndarray, x: np.ndarray, communicator: MPI.Comm = comm) -> mesh.Mesh:
    """A distributed mesh of rank 0's triangles, tetrahedra, or intervals that may branch.

    `cells` has the axes (cells, vertices), and `x` has (nodes, coordinates).
    """
    shape = {2: "interval", 3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    options = {"e": ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(x.shape[1],)))}
    if shape == "interval":
        if "max_facet_to_cell_links" in inspect.signature(mesh.create_mesh).parameters:
            options["max_facet_to_cell_links"] = None
        else:  # DOLFINx 0.9 would tear the junctions between ranks, so each keeps what it passes
            communicator = MPI.COMM_SELF
    if communicator.rank > 0:
        cells, x = cells[:0], x[:0]
    cells, x = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(x, np.float64)
    return mesh.create_mesh(communicator, cells=cells, x=x, **options)


def read_gmsh(path: Path, refinements: int = 0, communicator: MPI.Comm = comm) -> mesh.Mesh:
    """The mesh of a Gmsh file's tetrahedra, or else of its triangles, refined uniformly."""
    import meshio

    data = meshio.gmsh.read(path)
    cells = data.cells_dict["tetra" if "tetra" in data.cells_dict else "triangle"]
    used, renumbered = np.unique(cells, return_inverse=True)
    x = data.points[used] if np.ptp(data.points[:, 2]) > 0 else data.points[used, :2]
    domain = mesh_from_arrays(renumbered.reshape(cells.shape), x, communicator)
    for _ in range(refinements):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return domain


def label_counts(ax: Any, counts: Sequence[int], label: str) -> None:
    """Put the ticks of a logarithmic x axis at `counts`, label it, and add the legend."""
    ax.set_xticks(counts, labels=map(str, counts))
    ax.set_xticks([], minor=True)
    ax.set_xlabel(label)
    ax.legend(fontsize=9)

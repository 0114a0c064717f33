"""The operator's matrices and spectra, against dense linear algebra."""

import gc
import logging

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector
from scipy.linalg import eigvalsh, null_space

import dolfinx_soc as soc

import common
import materials
from problems import (
    comm,
    dense,
    difference,
    free_dofs,
    ignore_accuracy,
    problem,
    run,
    unit_mesh,
    whole,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


def assembled(L):
    b = assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return b


@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
@pytest.mark.parametrize("kind", ["diffusion", "plate", "elasticity"])
def test_papers_functions_minimise_energy_on_their_patch(kind, patch_solver):
    p = problem(kind, n=12, squares=6)
    op = p.compress(4, layers=1, localization="energy", patch_solver=patch_solver)
    A, C, Psi = dense(p.a), dense(op.measurements), dense(op.basis)
    assert np.abs(C @ Psi - np.eye(op.rank)).max() < 1e-9

    n = p.V.dofmap.index_map.size_local
    x = np.concatenate(comm.allgather(p.V.tabulate_dof_coordinates()[:n, :2]))
    x = x.repeat(p.V.dofmap.bs, axis=0)
    for i in range(0, op.rank, 5):
        centre = (np.floor(4 * x[C[i] != 0].mean(axis=0)) + 0.5) / 4
        inside = free_dofs(p.V, p.bcs) & (np.abs(x - centre).max(axis=1) < 0.375 - 1e-9)
        assert not Psi[~inside, i].any()
        gradient = A[inside] @ Psi[:, i]
        assert np.abs(null_space(C[:, inside]).T @ gradient).max() < 1e-9 * np.abs(gradient).max()


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_measurements_are_orthonormal_moments(cell):
    V = fem.functionspace(unit_mesh(cell, 4), ("Lagrange", 3))
    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x.sum(axis=1) / 3
    dim = V.mesh.geometry.dim
    op = soc.compress(
        materials.mass(V), soc.partition_box(V.mesh, (2,) + (1,) * (dim - 1)), degree=1, layers=1
    )
    f = fem.Function(V)
    f.interpolate(lambda x: 1 + 2 * x[0] - x[1])
    moments = dense(op.measurements) @ whole(f)
    assert op.rank == 2 * (dim + 1)
    # Parseval's identity, for a function in the polynomials' span.
    assert moments @ moments == pytest.approx(
        whole(f) @ dense(materials.mass(V)) @ whole(f), rel=1e-11
    )


@pytest.mark.parametrize("layers", [1, 5])
def test_apply_error_and_eigenpairs_against_dense_algebra(layers):
    p = problem(cell="triangle", n=20, squares=10)
    op, free = p.compress(5, layers=layers), free_dofs(p.V, p.bcs)
    A, M, Psi = dense(p.a), dense(materials.mass(p.V)), dense(op.basis)
    assert not Psi[~free].any()
    compressed = Psi @ np.linalg.solve(Psi.T @ A @ Psi, Psi.T)

    b, u = assembled(p.L), fem.Function(p.V)
    op.apply(b, u.x.petsc_vec)
    assert np.allclose(whole(u), compressed @ whole(b), rtol=1e-9, atol=0)
    assert np.allclose(u.x.array, op.solve(p.L).x.array, rtol=1e-9, atol=0)

    inner = np.ix_(free, free)
    missed = M[inner] @ (np.linalg.inv(A[inner]) - compressed[inner]) @ M[inner]
    assert op.error() == pytest.approx(eigvalsh(missed, M[inner])[-1], rel=1e-4)

    values, functions = op.eigenpairs(op.rank)
    assert values == pytest.approx(eigvalsh(Psi.T @ A @ Psi, Psi.T @ M @ Psi), rel=1e-8)
    assert (values > eigvalsh(A[inner], M[inner])[: op.rank]).all()
    modes = np.array([whole(f) for f in functions])
    assert np.allclose(modes @ M @ modes.T, np.eye(op.rank))
    assert np.allclose(modes @ A @ modes.T, np.diag(values), atol=1e-7 * values[0])


def test_repeated_eigenvalues_are_all_found():
    p = problem(cell="hexahedron", n=14, contrast=1)
    values, _ = p.compress(7, layers=2).eigenpairs(17)
    line = 6 * 14**2 * (1 - (c := np.cos(np.pi * np.arange(1, 5) / 14))) / (2 + c)
    exact = np.sort(np.add.outer(np.add.outer(line, line), line).ravel())[:17]
    assert values == pytest.approx(exact, rel=0.01)  # multiplicities 1, 3, 3, 3, 1, 6


def test_spectrum_of_the_sphere(data):
    pytest.importorskip("meshio")
    V = fem.functionspace(common.read_gmsh(data("fmm_grid2.msh"), 1), ("Lagrange", 1))
    a = materials.diffusion(V, 1.0) + materials.mass(V)
    values, _ = soc.compress(a, soc.partition_graph(V.mesh, 120)).eigenpairs(9)
    degrees = np.repeat([0, 1, 2], [1, 3, 5])
    assert values == pytest.approx(1 + degrees * (degrees + 1) / 1.5**2, rel=5e-3)


def test_reduce_and_expand():
    p = problem(n=16, squares=8)
    op, u, v = p.compress(8, layers=2), ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    Psi = dense(op.basis)
    # Neither symmetric, nor with the sparsity of the compressed form.
    form = u.dx(0) * v * ufl.dx + ufl.jump(u.dx(1)) * ufl.avg(v.dx(0)) * ufl.dS
    expected = Psi.T @ dense(form) @ Psi
    assert np.abs(dense(op.reduce(form)) - expected).max() < 1e-11 * np.abs(expected).max()
    users = common.linear_problem(p.a, p.L, p.bcs)
    users.solve()
    assert np.allclose(dense(users.A.ptap(op.basis)), dense(op.reduce(p.a)))
    b = op.reduce(p.L)
    assert np.allclose(whole(b), Psi.T @ whole(assembled(p.L)))
    assert np.allclose(whole(op.expand(b)), Psi @ whole(b))
    coefficients = np.linalg.solve(dense(op.reduce(p.a)), whole(b))
    assert difference(op.expand(coefficients), op.solve(p.L)) < 1e-10


def test_many_loads_at_once():
    p = problem(n=16, squares=8)
    p.bcs[0].g.x.array[:] = 0.01 * p.V.tabulate_dof_coordinates()[:, 0]
    op, loads = p.compress(4, layers=2), [fem.Constant(p.V.mesh, i - 9.0) * p.L for i in range(67)]
    loads[:2] = fem.form(loads[0]), assembled(loads[1])
    for u, L in zip(op.solve_many(iter(loads)), loads, strict=True):
        assert np.allclose(u.x.array, op.solve(L).x.array, rtol=1e-9, atol=1e-14)
    assert op.solve_many([]) == []

    b, x = loads[1], loads[1].duplicate()
    B = PETSc.Mat().createDense((b.getSizes(), (PETSc.DECIDE, 67)), comm=comm)
    B.setUp()
    B.getDenseArray()[:] = np.random.default_rng(comm.rank).normal(size=(b.local_size, 67))
    B.assemble()
    X = B.duplicate()
    op.apply(B, X)
    for column in (0, 63, 66):
        op.apply(B.getColumnVector(column), x)
        assert np.allclose(X.getDenseArray()[:, column], x.array_r, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "cell", "coarse", "options"),
    [
        ("diffusion", "triangle", (8, 8), {"layers": 2}),
        ("diffusion", "triangle", (8, 8), {}),
        ("diffusion", "quadrilateral", (6, 6), {"localization": "energy"}),
        ("plate", "quadrilateral", (6, 6), {"layers": 2}),
        ("elasticity", "triangle", (6, 6), {"layers": 2}),
        ("diffusion", "triangle", (1, 1), {}),
        ("plate", "quadrilateral", (2, 1), {"layers": 1}),
        ("diffusion", "triangle", (2, 1), {"patch_solver": "saddle"}),
    ],
)
def test_results_do_not_depend_on_the_ranks(kind, cell, coarse, options):
    results = []
    for communicator in (comm, MPI.COMM_SELF):
        p = problem(kind, cell, n=24, squares=12, communicator=communicator)
        p.bcs[0].g.x.array[:] = 1e-4 * p.V.tabulate_dof_coordinates()[:, 0].repeat(p.V.dofmap.bs)
        op = soc.compress(p.a, soc.partition_box(p.V.mesh, coarse), bcs=p.bcs, **options)
        assert p.error(op.solve(p.L, rtol=1e-8)) < 1e-6
        results.append((op.solve(p.L), op.sample(7), op.eigenpairs(1)[0], op.error()))
    (u, sample, value, error), alone = results
    assert difference(u, alone[0]) < 1e-7
    assert difference(sample, alone[1]) < 1e-6
    assert value == pytest.approx(alone[2], rel=1e-7)
    assert error == pytest.approx(alone[3], rel=1e-6)


def test_operators_on_many_meshes_leak_no_communicators():
    # MPICH has 2,048, and MUMPS takes more than a dozen for each matrix.
    for _ in range(150):
        gc.collect(1)
        assert problem(cell="interval", n=12, squares=4).compress(3, layers=2).rank == 3


def test_a_rank_may_have_no_fine_cells():
    p = problem(cell="interval", n=2, degree=5, squares=2)
    p.L.coefficients()[0].x.array[:] = 1
    assert p.error(p.compress(2).solve(p.L)) < 1e-10


FIELD_SPLIT = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "cholesky",
    "fieldsplit_1_ksp_type": "gmres",
    "fieldsplit_1_ksp_rtol": 1e-12,
    "fieldsplit_1_pc_type": "none",
}


@pytest.mark.parametrize(
    "petsc_options",
    [
        None,
        {"pc_type": "lu"},
        FIELD_SPLIT,
        FIELD_SPLIT | {"ksp_type": "fgmres", "pc_fieldsplit_detect_saddle_point": None},
    ],
)
def test_patch_solvers_agree(petsc_options):
    p = problem(cell="triangle", n=18, squares=9)
    p.bcs[0].g.x.array[:] = 0.01 * p.V.tabulate_dof_coordinates()[:, 1]
    saddle = p.compress(6, layers=2, patch_solver="saddle", petsc_options=petsc_options)
    assert difference(saddle.solve(p.L), p.compress(6, layers=2).solve(p.L)) < 1e-7


def test_blas_runs_on_one_thread_and_is_restored():
    threadpoolctl, seen = pytest.importorskip("threadpoolctl"), []

    def threads():
        return [
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        ]

    def kernel(x, y):
        seen.extend(threads())
        return soc.matern(0.5)(x, y)

    V = problem().V
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        soc.compress_kernel(kernel, V, soc.partition_box(V.mesh, (2, 2)))
        assert threads() == before
    assert set(seen) == {1}


def test_logging_and_repr(caplog, capfd):
    with caplog.at_level(logging.INFO, "dolfinx_soc"):
        op = problem().compress(4, layers=2)
    assert ("patches" in caplog.text) == (comm.rank == 0)
    assert capfd.readouterr() == ("", "")  # no progress bar, since this is no terminal
    assert all(word in repr(op) for word in ("rank 16", "layers 2", " MB", "patches"))


@pytest.mark.serial
def test_progress_bar_and_petsc_events():
    script = (
        "import io, sys; "
        "from mpi4py import MPI; import petsc4py; petsc4py.init(['', '-log_view'])\n"
        "from problems import problem\n"
        "class Terminal(io.StringIO): isatty = lambda self: True\n"
        "sys.stderr = Terminal(); problem().compress(4, layers=2); print(sys.stderr.getvalue())"
    )
    output = run("-c", script, ranks=2)
    assert output.count("0/8 [00:00<") == 1
    assert all(f"SOC {phase}" in output for phase in ("assemble", "gather", "patches", "coarse"))


def test_public_names():
    from dolfinx_soc import plot

    def public(item):
        return {name for name in dir(item) if not name.startswith("_")}

    assert (
        public(soc) - {"plot"}
        == set(soc.__all__)
        == {
            *("compress", "compress_kernel", "load", "divergence_form", "matern"),
            *("partition_box", "partition_graph", "partition_tags"),
            *("AccuracyWarning", "CompressedKernel", "CompressedOperator", "Partition"),
        }
    )
    assert plot.__all__ == ["basis_function", "decay", "error", "partition", "solution"]
    assert public(soc.CompressedKernel) == {
        *("solve", "solve_many", "apply", "reduce", "expand", "error", "eigenpairs", "sample"),
        *(
            "rank",
            "layers",
            "basis",
            "basis_function",
            "measurements",
            "partition",
            "function_space",
        ),
    }
    op = problem().compress(2)
    assert public(op) - public(soc.CompressedKernel) == {
        "estimate",
        "iterations",
        "precondition",
        "save",
        "update",
    }
    assert public(op.partition) == {"labels", "mesh", "num_cells", "tags"}

"""The operator's matrices and spectra, against dense linear algebra."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigvalsh

import dolfinx_soc as soc

import common
import materials
from problems import (
    assembled,
    comm,
    dense,
    difference,
    free_dofs,
    ignore_accuracy,
    problem,
    whole,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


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
    assert np.allclose(u.x.array, op.solve(p.L, correct=False).x.array, rtol=1e-9, atol=0)

    inner = np.ix_(free, free)
    missed = M[inner] @ (np.linalg.inv(A[inner]) - compressed[inner]) @ M[inner]
    assert op.error() == pytest.approx(eigvalsh(missed, M[inner])[-1], rel=1e-4)

    values, functions = op.eigenpairs(op.rank, correct=False)
    assert values == pytest.approx(eigvalsh(Psi.T @ A @ Psi, Psi.T @ M @ Psi), rel=1e-8)
    assert (values > eigvalsh(A[inner], M[inner])[: op.rank]).all()
    modes = np.array([whole(f) for f in functions])
    assert np.allclose(modes @ M @ modes.T, np.eye(op.rank))
    assert np.allclose(modes @ A @ modes.T, np.diag(values), atol=1e-7 * values[0])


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
    assert difference(op.expand(coefficients), op.solve(p.L, correct=False)) < 1e-10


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


def test_a_rank_may_have_no_fine_cells():
    p = problem(cell="interval", n=2, degree=5, squares=2)
    p.L.coefficients()[0].x.array[:] = 1
    assert p.error(p.compress(2).solve(p.L)) < 1e-10


def test_public_names():
    from dolfinx_soc import plot

    def public(item):
        return {name for name in dir(item) if not name.startswith("_")}

    assert (
        public(soc) - {"plot"}
        == set(soc.__all__)
        == {
            *("compress", "compress_kernel", "load", "divergence_form", "matern"),
            *("partition_box", "partition_graph", "partition_tags", "point_load"),
            *("AccuracyWarning", "CompressedKernel", "CompressedOperator", "Partition"),
            *("ReducedModel", "point_loads", "region_loads", "LinearProblem"),
            *("Parameter", "ParametricModel", "parametric"),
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
            "condition",
            "captured_variance",
        ),
    }
    op = (p := problem()).compress(2)
    assert public(op) - public(soc.CompressedKernel) == {
        "estimate",
        "iterations",
        "precondition",
        "reduced_model",
        "save",
        "update",
    }
    assert public(op.reduced_model([p.L])) == {*"MKBCD", "transient", "harmonic", "to_pymor"}
    assert public(op.partition) == {"labels", "mesh", "num_cells", "tags"}

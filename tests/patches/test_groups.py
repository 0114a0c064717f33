"""Patch solves that groups of cells share, and the global basis."""

from mpi4py import MPI

import numpy as np
import pytest

from problems import comm, dense, difference, ignore_accuracy, problem

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


@pytest.mark.parametrize(("kind", "n", "coarse"), [("diffusion", 64, 16), ("plate", 50, 10)])
@pytest.mark.slow
def test_groups_of_any_size_agree_with_single_patches(tune, kind, n, coarse):
    p = problem(kind, n=n, squares=n // 2, contrast=10)
    p.L.coefficients()[0].x.array[:] = 1  # which leaves only the localization error
    errors = []
    for nbytes in (1e9, 1e6, 1):
        tune(group_bytes=nbytes)
        errors.append(p.error(p.compress(coarse, layers=3).solve(p.L, correct=False)))
    single = p.compress(coarse, layers=3, patch_solver="saddle")
    assert len(set(errors)) == 3
    assert max(errors) < 10 * p.error(single.solve(p.L, correct=False)) < 1e-3


@pytest.mark.skipif(comm.size == 1, reason="it compares one rank with several")
def test_several_groups_give_one_result_on_any_number_of_ranks(tune):
    tune(group_bytes=3e5)

    def solution(communicator):
        p = problem(cell="triangle", n=48, squares=24, communicator=communicator)
        return p.compress(12, layers=3).solve(p.L, correct=False)

    assert difference(solution(comm), solution(MPI.COMM_SELF)) < 1e-8


def test_a_function_that_is_cut_from_a_group_stays_in_its_patch():
    p = problem(n=40, squares=20)
    op = p.compress(10, layers=2)
    x = p.V.tabulate_dof_coordinates()[: p.V.dofmap.index_map.size_local, :2]
    x, C, Psi = np.concatenate(comm.allgather(x)), dense(op.measurements), dense(op.basis)
    for row, function in zip(C, Psi.T, strict=True):
        centre = (np.floor(10 * x[row != 0].mean(axis=0)) + 0.5) / 10
        assert np.abs(x[function != 0] - centre).max() < 0.25


@pytest.mark.parametrize("kind", ["diffusion", "elasticity"])
def test_a_small_solid_gets_the_exact_basis(kind):
    p = problem(kind, "hexahedron", 12, squares=6, contrast=1e4)
    p.L.coefficients()[0].x.array[:] = 1
    assert p.error(p.compress(4).solve(p.L, correct=False)) < 1e-9

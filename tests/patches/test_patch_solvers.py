"""The two patch solvers, against the definition and each other."""

import numpy as np
import pytest
from scipy.linalg import null_space

from problems import (
    comm,
    dense,
    difference,
    free_dofs,
    ignore_accuracy,
    problem,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
@pytest.mark.parametrize("kind", ["diffusion", "plate", "elasticity"])
@pytest.mark.quick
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
    ideal = p.compress(6, layers=6).solve(p.L, correct=False)
    for op in (saddle, p.compress(6, layers=2)):
        assert 1e-5 < difference(op.solve(p.L, correct=False), ideal) < 1e-3
    direct = p.compress(6, layers=2, patch_solver="saddle")
    assert difference(saddle.solve(p.L), direct.solve(p.L)) < 1e-7

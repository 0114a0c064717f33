"""What the ranks share: condensed cells, the global dissection, and the coarse solve."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl

import dolfinx_soc as soc
from dolfinx_soc._patches import eccentricities, fronts
from dolfinx_soc._patches.layers import distances

import materials
from problems import always_sample, change, comm, dense, difference, free_dofs, problem


@pytest.mark.quick
@pytest.mark.parametrize("is_large", [True, False])
def test_a_whole_job_is_as_good_as_on_one_rank(tune, folder, is_large):
    if is_large:
        tune(shared_from_unknowns=0)
        tune(replicated_entries=0)

    def job(communicator, path):
        p = problem(n=64, squares=32, communicator=communicator)
        p.L.coefficients()[0].x.array[:] = 1  # which leaves only the localization error
        p.compress(16).save(path)
        op = soc.load(path, p.a, bcs=p.bcs)
        assert op.layers.max() == 3
        errors = [p.error(op.solve(p.L, correct=False))]
        change(p, [(0.4, 0.6)], 0.05, 30)
        assert 0 < op.update() < 128
        errors.append(p.error(op.solve(p.L, correct=False)))
        ports = [soc.point_load(p.V, (0.31, 0.42)), ufl.TestFunction(p.V) * ufl.dx]
        model = op.reduced_model(ports, ports)
        steps = model.transient(np.ones((5, 2)), 1e-3).outputs
        return np.array(errors), steps, model.harmonic(np.arange(7.0), order=1)

    ours, alone = job(comm, folder / "op"), job(MPI.COMM_SELF, folder / f"op{comm.rank}")
    assert (ours[0] < np.minimum(3 * alone[0], 2e-3)).all()
    for result, expected in zip(ours[1:], alone[1:], strict=True):
        assert np.abs(result - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.quick
@pytest.mark.parametrize("layers", [2, 100])
def test_no_cell_is_condensed_twice(tune, monkeypatch, layers):
    calls, condense = [], fronts.CondensedCell.condense
    tune(shared_from_unknowns=0)
    tune(group_bytes=1e5)
    monkeypatch.setattr(
        fronts.CondensedCell, "condense", lambda *a: calls.append(1) or condense(*a)
    )
    op = problem(n=40, squares=20, contrast=2).compress(10, layers=layers)
    assert len(calls) == len(op._unknowns.cells)


@pytest.mark.parametrize(("kind", "cells"), [("plate", 5), ("elasticity", 7), ("diffusion", 1)])
def test_the_global_basis_is_the_papers(kind, cells):
    p = problem(kind, n=12, squares=6)
    p.bcs[0].g.x.array[:] = np.sin(3 * p.V.tabulate_dof_coordinates()[:, 0]).repeat(p.V.dofmap.bs)
    p.L.coefficients()[0].x.array[:] = 1
    op = soc.compress(p.a, soc.partition_graph(p.V.mesh, cells), bcs=p.bcs, layers=cells)
    free = free_dofs(p.V, p.bcs)
    A, C = dense(p.a)[free][:, free], dense(op.measurements)[:, free]
    Z = np.linalg.solve(A, C.T)
    assert (
        np.abs(dense(op.basis)[free] - Z @ np.linalg.inv(C @ Z)).max()
        < 1e-7 * np.abs(dense(op.basis)).max()
    )
    assert p.error(op.solve(p.L, correct=False)) < 1e-8


def test_ranks_that_have_nothing_to_do_take_part(tune, folder):
    tune(shared_from_unknowns=0)
    p = problem(n=24, squares=12)
    p.compress(8, layers=2).save(folder / "op")
    op = soc.load(folder / "op", p.a, bcs=p.bcs)
    change(p, [(0.02, 0.02)], 0.03, 2)
    assert 0 < op.update() < 20
    assert p.error(op.solve(p.L)) < 2e-2

    p, dipole = (
        problem("elasticity", n=8, squares=4),
        [((0.2, 0.2), (1, 1)), ((0.7, 0.7), (-1, -1))],
    )
    one_cell, (pull, push) = (
        soc.partition_box(p.V.mesh, (1, 1)),
        (soc.point_load(p.V, *x) for x in dipole),
    )
    for is_sampled in (False, True):
        if is_sampled:
            always_sample(tune)
        soc.compress(p.a, one_cell, shift="auto").save(folder / "op")
        free = soc.load(folder / "op", p.a)
        assert free.estimate(free.solve(pull + push), pull + push) < 1e-2
        ours = soc.LinearProblem(p.a, p.L, bcs=p.bcs, partition=one_cell, mass=p.a)
        assert p.error(ours.solve()) < 1e-5


@pytest.mark.skipif(comm.size == 1, reason="it compares one rank with several")
def test_a_large_plate_differs_between_ranks_by_its_localization_error(tune):
    tune(shared_from_unknowns=0)

    def solution(communicator):
        p = problem("plate", n=36, squares=18, contrast=10, communicator=communicator)
        m = materials.mass(p.V)
        return p.compress(9, layers=3, mass=m).solve(p.L, correct=False)

    assert difference(solution(comm), solution(MPI.COMM_SELF)) < 1e-5


@pytest.mark.parametrize("density", [0.05, 0.005])
def test_eccentricities_are_the_largest_distances(density):
    links = np.random.default_rng(0).random((70, 70)) < density
    graph = sp.csr_array(links | links.T | np.eye(70, dtype=bool))
    assert np.array_equal(eccentricities(graph), distances(graph, np.arange(70)).max(axis=1))

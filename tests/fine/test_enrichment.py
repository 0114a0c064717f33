"""Channels that cross coarse cells without touching, which layers do not contain."""

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_soc as soc

import common
import spe10
from problems import change, comm, difference, ignore_accuracy, problem


def channelled(communicator=comm):
    """A problem with two thin channels through each row of 12 coarse cells."""
    p = problem(n=96, squares=48, contrast=3, communicator=communicator)
    x = p.k.function_space.tabulate_dof_coordinates()
    p.k.x.array[(np.floor(96 * x[:, 1]) % 4 == 1) & (abs(x[:, 0] - 0.5) < 0.47)] = 1e6
    p.L.coefficients()[0].x.array[:] = 1
    return p


@pytest.fixture
def too_large_to_be_global(tune):
    tune(global_affordable=0)


def plain_error(p, op):
    return p.error(op.solve(p.L, correct=False))


def test_channels_are_measured_in_place_of_more_layers(too_large_to_be_global):
    p = channelled()
    op = p.compress(12)
    assert op.rank > 1.5 * 144
    assert plain_error(p, op) < 3e-3
    assert (
        difference(op.solve(p.L), (q := channelled(MPI.COMM_SELF)).compress(12).solve(q.L)) < 1e-6
    )


@pytest.mark.filterwarnings(ignore_accuracy)
def test_a_given_degree_adds_nothing(too_large_to_be_global):
    assert channelled().compress(12, degree=0).rank == 144


@pytest.mark.slow
def test_saving_loading_and_updating_keep_the_modes(folder, too_large_to_be_global):
    p = channelled()
    fresh = p.compress(12)
    fresh.save(folder / "op")
    loaded = soc.load(folder / "op", p.a, bcs=p.bcs)
    assert difference(loaded.solve(p.L), fresh.solve(p.L)) < 1e-9
    change(p, [(0.05, 0.05)], 0.03, 5.0)
    assert 0 < loaded.update() < 72
    assert loaded.rank == fresh.rank > 144
    assert plain_error(p, loaded) < 3e-3


@pytest.mark.parametrize("may_be_global", [True, False])
def test_rock_in_3d(data, tune, may_be_global):
    if not may_be_global:
        tune(global_affordable=0)
    kx, kz = (spe10.read_permeability(data("spe10.npz"), name=name) for name in ("kx", "kz"))
    k, a, L, bcs = spe10.pressure_drop_3d(kx[35:47, :48, :12], kz[35:47, :48, :12])
    op = soc.compress(a, soc.partition_box(k.function_space.mesh, (2, 8, 2)), bcs=bcs)
    error = common.energy_error(a, op.solve(L, correct=False), common.fine_solve(a, L, bcs))
    assert error < (1e-9 if may_be_global else 3e-2)
    assert (op.rank == 32) == may_be_global

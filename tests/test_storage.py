"""Saving, loading and updating."""

import struct
import zlib

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials
from problems import ROOT, comm, dense, difference, problem, run

KINDS = [("diffusion", "triangle", 2), ("plate", "quadrilateral", 2), ("elasticity", "triangle", 1)]


def tilted(kind, cell, degree, communicator=comm):
    p = problem(kind, cell, 18, degree, squares=9, communicator=communicator)
    p.bcs[0].g.x.array[:] = 1e-4 * p.V.tabulate_dof_coordinates()[:, 0].repeat(p.V.dofmap.bs)
    return p


@pytest.mark.parametrize("kind", [*KINDS, ("diffusion", "tetrahedron", 3)], ids=str)
def test_saved_on_two_ranks_and_loaded_on_any_number(folder, kind):
    def make(communicator):
        return (
            problem(*kind[:2], 3, 3, 3, communicator=communicator)
            if kind[2] == 3
            else tilted(*kind, communicator)
        )

    coarse, pair = 3 if kind[2] == 3 else 6, comm.Split(comm.rank < 2)
    if comm.rank < 2:
        make(pair).compress(coarse, layers=2).save(folder / "op")
    comm.barrier()
    for communicator in (MPI.COMM_SELF, comm):
        p = make(communicator)
        loaded, fresh = soc.load(folder / "op", p.a, bcs=p.bcs), p.compress(coarse, layers=2)
        assert common.energy_error(p.a, loaded.solve(p.L), fresh.solve(p.L)) < 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"localization": "energy", "petsc_options": {"pc_type": "lu"}}]
)
def test_a_loaded_operator_does_all_that_a_fresh_one_does(folder, options):
    p = problem(n=18, squares=9)
    a, partition = p.a + materials.mass(p.V), soc.partition_graph(p.V.mesh, 20)
    fresh = soc.compress(a, partition, periodic=(0,), **options)
    fresh.save(str(folder / "op"))
    soc.load(folder / "op", a).save(folder / "op")
    loaded = soc.load(folder / "op", a)
    assert np.array_equal(loaded.layers, fresh.layers)
    assert np.array_equal(loaded.partition.labels, partition.labels)
    assert np.allclose(dense(loaded.basis), dense(fresh.basis))
    assert np.allclose(dense(loaded.measurements), dense(fresh.measurements))
    assert loaded.error() == pytest.approx(fresh.error())
    assert loaded.eigenpairs(3)[0] == pytest.approx(fresh.eigenpairs(3)[0])
    assert difference(loaded.sample(1), fresh.sample(1)) < 1e-9
    change(p, [(0.1, 0.1)], 0.08, 3.0)
    assert loaded.update() == fresh.update() > 0
    for rtol in (None, 1e-9):
        assert difference(loaded.solve(p.L, rtol), fresh.solve(p.L, rtol)) < 1e-8


def fixture_problem():
    """The problem of ``version1.soc``. It has no random numbers, and must never change."""
    V = fem.functionspace(mesh.create_unit_square(comm, 6, 6), ("Lagrange", 2))
    k = materials.cellwise(
        V.mesh, lambda x: 1.0 + (7 * np.floor(6 * x[0]) + 3 * np.floor(6 * x[1])) % 11
    )
    return materials.diffusion(V, k), ufl.TestFunction(V) * ufl.dx, common.fixed_boundary(V)


def test_format_version_1_still_opens():
    a, L, bcs = fixture_problem()
    op = soc.load(ROOT / "tests" / "version1.soc", a, bcs=bcs)
    assert op.rank == 9
    # Its patches cover the domain, so it is exact for a constant load.
    assert common.energy_error(a, op.solve(L), common.fine_solve(a, L, bcs)) < 1e-10


def test_damaged_files(folder):
    a, _, bcs = fixture_problem()
    good, path = (ROOT / "tests" / "version1.soc").read_bytes(), folder / "op"

    def refuses(content, cause):
        if comm.rank == 0:
            path.write_bytes(content)
        comm.barrier()
        with pytest.raises(ValueError, match=cause):
            soc.load(path, a, bcs=bcs)

    with pytest.raises(FileNotFoundError):
        soc.load(path, a, bcs=bcs)
    for length in (0, 5, 22, 100, len(good) // 2, len(good) - 1):
        refuses(good[:length], "truncated")
    for i in (0, 8, 13, 21, 60, *range(700, len(good), len(good) // 17), len(good) - 1):
        refuses(good[:i] + bytes([good[i] ^ 4]) + good[i + 1 :], "corrupt")
    refuses(good + b"\n", "corrupt")
    refuses(b"\x89HDF\r\n\x1a\n" + good, "not a file from dolfinx-soc")
    preamble = good[:8] + struct.pack("<I", 2) + good[12:20]
    refuses(preamble + struct.pack("<I", zlib.crc32(preamble)) + good[24:], "version 2.*Upgrade")


def test_load_says_what_differs(folder):
    p, path = problem(n=16), folder / "op"
    p.compress(4).save(path)
    moved = problem(n=16)
    moved.V.mesh.geometry.x[:, 0] **= 1.001
    for cause, other in [
        ("mesh", problem(n=20)),
        ("mesh", problem(n=16, cell="triangle")),
        ("mesh", problem(n=16, size=2.0)),
        ("mesh", moved),
        ("function space", problem(n=16, degree=2)),
        ("function space", problem("elasticity", n=16)),
        ("boundary conditions", p._replace(bcs=[])),
        ("matrix", problem(n=16, unit=4.0)),
        ("matrix", p._replace(a=p.a + materials.mass(p.V))),
    ]:
        with pytest.raises(ValueError, match=f"The {cause} (is|are) not"):
            soc.load(path, other.a, bcs=other.bcs)
    change(p, [(0.47, 0.47)], 0.02, 1 + 1e-6)
    with pytest.raises(ValueError, match=r"The matrix is not.*coefficient"):
        soc.load(path, p.a, bcs=p.bcs)


def test_a_failed_save_leaves_the_earlier_file(folder, monkeypatch):
    p, path = problem(n=16), folder / "op"
    p.compress(2).save(path)
    before, op = path.read_bytes(), p.compress(4)

    def full_disk(descriptor):
        if comm.rank == comm.size - 1:
            raise OSError("No space left on device")

    with pytest.raises(FileNotFoundError, match="no folder"):
        op.save(folder / "absent" / "op")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        op.save(path)
    comm.barrier()
    assert path.read_bytes() == before
    assert list(folder.iterdir()) == [path]


@pytest.mark.serial
def test_a_killed_save_leaves_the_earlier_file(folder):
    p, path = problem(n=16), folder / "op"
    p.compress(2).save(path)
    script = (
        "import os, sys; from problems import problem, comm; op = problem(n=16).compress(4)\n"
        "if comm.rank == 1: os.fsync = lambda descriptor: os.kill(os.getpid(), 9)\n"
        "op.save(sys.argv[1])"
    )
    run("-c", script, path, ranks=2, check=False)
    assert len(list(folder.glob("op.*.partial"))) == 1
    assert soc.load(path, p.a, bcs=p.bcs).rank == 4


def change(p, centres, radius, factor):
    x = p.k.function_space.tabulate_dof_coordinates()[:, :2]
    for centre in centres:
        p.k.x.array[np.abs(x - centre).max(axis=1) < radius] *= factor


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.filterwarnings("ignore:The basis is poor")
def test_update_gives_the_papers_basis_exactly(kind):
    p = tilted(*kind)
    op = p.compress(6, layers=1, localization="energy")
    stale = op.solve(p.L), dense(op.basis)
    assert op.update() == 0
    change(p, [(0.36, 0.36), (0.97, 0.03)], 0.03, 50.0)  # at a coarse corner, and at the boundary
    assert 0 < op.update() < 30
    fresh = p.compress(6, layers=1, localization="energy")
    assert difference(op.solve(p.L), fresh.solve(p.L)) < 1e-9 < difference(op.solve(p.L), stale[0])
    assert np.allclose(dense(op.basis), dense(fresh.basis), atol=1e-8)


def test_update_rebuilds_just_the_patches_that_hold_the_change():
    p = problem(n=48, squares=24)
    op = p.compress(12, layers=2)
    change(p, [(6.5 / 12, 6.5 / 12)], 1 / 24, 10.0)  # one whole coarse cell
    with pytest.warns(soc.AccuracyWarning, match=r"Call update\(\)"):
        op.solve(p.L)
    assert op.update() == 25
    assert p.error(op.solve(p.L, rtol=1e-9)) < 1e-7


@pytest.mark.serial
def test_fifty_updates_lose_no_accuracy():
    p, rng = problem(n=72, squares=36), np.random.default_rng(0)
    op = p.compress(12, layers=3)
    for _ in range(50):
        change(p, rng.random((1, 2)), 0.03, 10 ** rng.uniform(-2, 2))
        op.update()
    assert p.error(op.solve(p.L)) < 1.05 * p.error(p.compress(12, layers=3).solve(p.L))


def test_update_keeps_the_accuracy_of_chosen_layers():
    p = problem(n=48, contrast=1)
    op = p.compress(12)
    p.k.x.array[:] = materials.checkerboard(p.V.mesh, 24, 1e4).x.array
    op.update()
    assert p.error(op.solve(p.L)) < 1.2 * p.error(p.compress(12).solve(p.L))


@pytest.mark.parametrize(("factor", "cause"), [(np.nan, "not finite"), (-1.0, "positive definite")])
def test_a_refused_update_loses_nothing(factor, cause):
    p = problem(n=24, squares=12)
    op, values = p.compress(6), p.k.x.array.copy()
    before = op.solve(p.L)
    change(p, [(0.5, 0.5)], 0.1, factor)
    with pytest.raises(ValueError, match=cause):
        op.update()
    p.k.x.array[:] = values
    assert difference(op.solve(p.L), before) == 0
    assert op.update() == 0

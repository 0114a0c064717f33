"""Saving and loading."""

import os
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
from problems import KINDS, ROOT, change, comm, dense, difference, problem, run, tilted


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
    """The problem of the stored files. It has no random numbers, and must never change."""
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


def test_format_version_2_still_opens():
    a, _, bcs = fixture_problem()
    V, (k,) = a.arguments()[0].ufl_function_space(), a.coefficients()
    op = soc.load(ROOT / "tests" / "version2.soc", a, bcs=bcs, mass=materials.mass(V, k))
    L = k * ufl.TestFunction(V) * ufl.dx
    assert op.rank == 9
    assert common.energy_error(a, op.solve(L, correct=False), common.fine_solve(a, L, bcs)) < 1e-10


def test_format_version_3_still_opens():
    a, L, bcs = fixture_problem()
    op = soc.load(ROOT / "tests" / "version3.soc", a, bcs=bcs)
    assert op.rank == 9 and op._model.problem.accuracy
    assert common.energy_error(a, op.solve(L, correct=False), common.fine_solve(a, L, bcs)) < 2e-3


@pytest.mark.parametrize(("version", "error"), [(1, 1e-10), (3, 2e-3)])
def test_earlier_files_update_and_are_saved_again(folder, version, error):
    a, L, bcs = fixture_problem()
    op = soc.load(ROOT / "tests" / f"version{version}.soc", a, bcs=bcs)
    a.coefficients()[0].x.array[:] **= 2
    assert op.update() == 9
    op.save(folder / "op")
    u = soc.load(folder / "op", a, bcs=bcs).solve(L, correct=False)
    assert common.energy_error(a, u, common.fine_solve(a, L, bcs)) < error


def test_damaged_files(folder):
    a, _, bcs = fixture_problem()
    good, path = (ROOT / "tests" / "version1.soc").read_bytes(), folder / "op"

    def refuses(content, cause):
        if comm.rank == 0:
            path.write_bytes(content)
        comm.barrier()
        with pytest.raises(ValueError, match=cause):
            soc.load(path, a, bcs=bcs)

    with pytest.raises(FileNotFoundError, match=str(path)):
        soc.load(path, a, bcs=bcs)
    for length in (0, 5, 22, 100, len(good) // 2, len(good) - 1):
        refuses(good[:length], "truncated")
    for i in (0, 8, 13, 21, 60, *range(700, len(good), len(good) // 17), len(good) - 1):
        refuses(good[:i] + bytes([good[i] ^ 4]) + good[i + 1 :], "corrupt")
    refuses(good + b"\n", "corrupt")
    refuses(b"\x89HDF\r\n\x1a\n" + good, "not a file from dolfinx-soc")
    preamble = good[:8] + struct.pack("<I", 4) + good[12:20]
    refuses(preamble + struct.pack("<I", zlib.crc32(preamble)) + good[24:], "version 4.*Upgrade")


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


@pytest.mark.slow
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


def test_the_mass_form_and_rotations_are_kept(folder):
    p, path = problem("elasticity", n=18, squares=9), folder / "a name: with ü"
    density = materials.checkerboard(p.V.mesh, 6, 10, seed=1)
    m = materials.mass(p.V, density)
    fresh = p.compress(6, mass=m)
    fresh.save(path)
    for wrong in (None, materials.mass(p.V), 1.001 * m):
        with pytest.raises(ValueError, match="mass form is not the one"):
            soc.load(path, p.a, p.bcs, mass=wrong)
    loaded = soc.load(path, p.a, p.bcs, mass=m)
    change(p._replace(k=density), [(0.1, 0.1)], 0.05, 3.0)
    assert loaded.update() == fresh.update() > 0
    assert loaded.rank == 108
    assert loaded.eigenpairs(2)[0] == pytest.approx(fresh.eigenpairs(2)[0])


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400])
def test_saving_over_a_file_keeps_who_may_read_it(folder, mode):
    op, path, link = problem(n=16).compress(2), folder / "op", folder / "link"
    op.save(path)
    if comm.rank == 0:
        (folder / "plain").touch()
        assert path.stat().st_mode == (folder / "plain").stat().st_mode
        path.chmod(mode)
        link.symlink_to(path)
        if os.geteuid() == 0:
            os.chown(path, 1234, 4321)
    comm.barrier()
    before = path.stat()
    op.save(link)
    after = path.stat()
    assert link.is_symlink()
    assert after.st_ino != before.st_ino
    assert (after.st_mode & 0o777, after.st_uid, after.st_gid) == (
        mode,
        before.st_uid,
        before.st_gid,
    )


def test_only_regular_files_are_replaced(folder):
    if comm.rank == 0:
        os.mkfifo(folder / "pipe")
    comm.barrier()
    op = problem(n=16).compress(2)
    for path in (folder / "pipe", folder):
        with pytest.raises(OSError, match="not a regular file"):
            op.save(path)
    assert (folder / "pipe").is_fifo()

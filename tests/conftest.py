"""The suite runs as it is on any number of ranks, each running every test."""

import gc
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit

from dolfinx_soc._support import tuning

comm = MPI.COMM_WORLD
os.environ.setdefault("MPLBACKEND", "Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job lacks
# Two halves of the suite share a cache, and one may have to wait for the other's compiler.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = 180, "seconds"


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    # The first check takes each test's first case, and those that are marked `quick`.
    seen = set()
    for item in items:
        if item.function in seen and not item.get_closest_marker("quick"):
            item.add_marker("slow")
        seen.add(item.function)
    if comm.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    yield
    # "1/4" takes every fourth test from the first on, and under MPI all that are about ranks.
    if part := os.environ.get("TEST_PART"):
        first, step = map(int, part.split("/"))
        taken = set(items[first - 1 :: step])
        items[:] = [i for i in items if i in taken or (comm.size > 1 and "rank" in i.name)]


def pytest_collection_finish(session):
    gc.freeze()  # or the collection after each test would walk through all that is imported


def pytest_sessionstart(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if comm.rank > 0:
        session.config.pluginmanager.unregister(reporter)


def pytest_runtest_logreport(report):
    # The other ranks may be waiting for this one in a collective call.
    if report.failed and comm.size > 1:
        print(f"\nrank {comm.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        comm.Abort(1)


@pytest.fixture(autouse=True)
def _collect_garbage():
    """DOLFINx's meshes hold communicators, and are in reference cycles.

    MPI has few of those, and a later test's threads are not to free them.
    """
    yield
    gc.collect()


@pytest.fixture
def tune(monkeypatch):
    """Sets numbers of the tuning record for one test."""

    def set_numbers(**numbers):
        for name, value in numbers.items():
            monkeypatch.setattr(tuning, name, value)

    return set_numbers


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def data():
    """Finds a public data file, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    directory = Path(os.environ.get("DOLFINX_SOC_DATA", default))

    def find(name):
        if not (directory / name).exists():
            pytest.skip(f"{name} is absent; set DOLFINX_SOC_DATA to a folder that has it")
        return directory / name

    return find

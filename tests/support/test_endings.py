"""An interrupt, a lack of memory or an error on one rank never leaves the others waiting."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_soc as soc
from dolfinx_soc._support import agreement

import materials
from problems import comm, difference, environment, ignore_accuracy, problem, run

SCRIPT = Path(__file__).with_name("ending.py")
in_parallel = pytest.mark.skipif(comm.size == 1, reason="one rank waits for no other")


@contextmanager
def interrupted_at(step, rank, handler=signal.default_int_handler):
    """Send one rank SIGINT as it enters the package's function of that number. Yields a counter."""
    steps = count()

    def watch(frame, event, _):
        name = frame.f_globals.get("__name__", "")
        is_ours = name.startswith("dolfinx_soc") and name != agreement.__name__
        if event == "call" and is_ours and agreement._state.is_in_call and next(steps) == step:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, handler)
    sys.setprofile(watch if comm.rank == rank else None)
    try:
        yield steps
    finally:
        sys.setprofile(None)
        assert signal.signal(signal.SIGINT, before) is handler


@in_parallel
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(
    "name", ["save", "compress", "modes", "transient", "kernel", "problem", "parametric"]
)
def test_an_interrupt_on_one_rank_ends_a_call_on_all(name, folder):
    p = problem(n=16)
    op, path, point = p.compress(4), folder / "kept.soc", soc.point_load(p.V, (0.3, 0.4))
    op.save(path)
    expected = op.solve(p.L)
    film = fem.Constant(p.V.mesh, 1.0)
    family = p.a + materials.mass(p.V, film), [soc.Parameter(film, 1, 10)]
    call = {
        "save": lambda: op.save(path),
        "compress": lambda: p.compress(4, layers=1),
        "modes": lambda: op.eigenpairs(3, rtol=1e-6),
        "transient": lambda: op.reduced_model([point], [point]).transient([[1.0]] * 5, 1e-3),
        "kernel": lambda: soc.compress_kernel(soc.matern(0.5), p.V, op.partition).sample(0),
        "problem": lambda: soc.LinearProblem(p.a, p.L, bcs=p.bcs).solve(),
        "parametric": lambda: soc.parametric(*family, p.L, bcs=p.bcs).solve([2.0]),
    }[name]
    call()
    for rank in (0, comm.size - 1):
        with interrupted_at(-1, rank) as steps:
            call()
        total = comm.bcast(next(steps), root=rank)
        for step in np.linspace(0, total - 1, 12, dtype=int):
            with pytest.raises(KeyboardInterrupt), interrupted_at(step, rank):
                call()
    assert difference(op.solve(p.L), expected) < 1e-12
    assert difference(soc.load(path, p.a, p.bcs).solve(p.L), expected) < 1e-10
    assert [file.name for file in folder.iterdir()] == ["kept.soc"]


@in_parallel
def test_a_handler_of_the_users_own_is_followed():
    p, seen = problem(n=16), []
    with interrupted_at(50, 0, lambda *_: seen.append(1)):
        assert p.compress(4).rank == 16
    assert len(seen) == (comm.rank == 0)
    with pytest.raises(SystemExit, match="7"), interrupted_at(50, 0, lambda *_: sys.exit(7)):
        p.compress(4)


@in_parallel
def test_a_handler_s_exception_has_its_own_class_on_every_rank():
    class OutOfTimeError(Exception):
        def __init__(self, hours, minutes):
            super().__init__(f"after {hours}:{minutes}")

    def handler(*_):
        raise OutOfTimeError(3, 45)

    with pytest.raises(OutOfTimeError, match="after 3:45"), interrupted_at(50, 0, handler):
        problem(n=16).compress(4)


@pytest.mark.serial
@pytest.mark.slow
def test_an_uncaught_error_on_one_rank_ends_the_job():
    command = ["timeout", "100", "mpiexec", "-n", "2", sys.executable, SCRIPT, "uncaught", "16"]
    job = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert job.returncode not in (0, 124) and "a slip in the script" in job.stderr


@in_parallel
@pytest.mark.slow
def test_a_rank_that_is_late_still_gets_its_refusal(monkeypatch):
    p = problem(n=16)
    monkeypatch.setattr(agreement, "_PATIENCE", 0.5)
    time.sleep(comm.rank > 0)
    with pytest.raises(TypeError, match="Multi-point"):
        soc.LinearProblem(p.a, p.L, mpc=None)


def seconds_to_end(folder, delay, targets, n=64):
    """The seconds that an endless job takes to end after SIGINT to some ranks, and its output."""
    command = ["timeout", "120", "mpiexec", "-n", "2", sys.executable, SCRIPT, "loop", str(n)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment(), **options) as job:
        processes = []
        while len(processes) < 2:
            line = job.stdout.readline()
            assert line
            processes += re.findall(r"process (\d+)", line)
        time.sleep(delay)
        start = time.monotonic()
        for target in targets:
            os.kill(int(processes[target]), signal.SIGINT)
        output = job.stdout.read()
    assert job.returncode not in (0, 124), output  # the second is that of `timeout`
    return time.monotonic() - start, output


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(("delay", "targets"), [(0.21, [0, 1]), (0.07, [1]), (0.43, [0])])
def test_ctrl_c_ends_a_job_and_leaves_its_file_whole(tmp_path, delay, targets):
    assert "KeyboardInterrupt" in seconds_to_end(tmp_path, delay, targets)[1]
    p = problem(cell="triangle", n=64)
    assert p.error(soc.load(tmp_path / "kept.soc", p.a, p.bcs).solve(p.L)) < 1e-2


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is that of Linux")
@pytest.mark.parametrize("spare", [10e6, 120e6, 400e6])
def test_a_cap_on_one_rank_gives_a_refusal_or_a_result(spare):
    fits = spare > 300e6
    output = run(SCRIPT, "cap", 300, spare, ranks=2, check=fits)
    assert re.search("solved" if fits else "NotEnoughMemoryError: .* but `ulimit -v`", output)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "text"), [("error", "only here.*ran out of memory"), ("exit", "has ended without")]
)
def test_what_cannot_be_agreed_on_is_printed_and_aborts(way, text):
    assert re.search(text + ".*aborted", run(SCRIPT, way, 32, ranks=2, check=False), re.S)

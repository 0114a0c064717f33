"""What cannot fit in memory is refused at once."""

import re
import resource
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_soc as soc
from dolfinx_soc._support import memory

from problems import comm, environment, problem, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are those of Linux")
SIZE = r"needs an estimated ([\d.e+]+) GB of memory"


@contextmanager
def ulimit(flag, spare):
    """A context in which `ulimit -v` or `-d` leaves the last rank `spare` more bytes."""
    kind = {"v": resource.RLIMIT_AS, "d": resource.RLIMIT_DATA}[flag]
    with open("/proc/self/status") as status:
        used = re.search(rf"Vm{'Size' if flag == 'v' else 'Data'}:\s*(\d+) kB", status.read())[1]
    before = resource.getrlimit(kind)
    if comm.rank == comm.size - 1:
        resource.setrlimit(kind, (1024 * int(used) + int(spare), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.parametrize("flag", "vd")
def test_ulimit(flag):
    p = problem(n=128)
    assert p.compress(4, layers=2).rank == 16
    with ulimit(flag, 3e8):
        with pytest.raises(ValueError, match=f"{SIZE}, but `ulimit -{flag}` is"):
            p.compress(64, layers=100)
        assert p.compress(4, layers=2).rank == 16


@pytest.mark.serial
@pytest.mark.parametrize(
    ("groups", "mount", "files"),
    [
        (
            "0::/slurm/job_7/step_0/task_1",
            "/ {} rw - cgroup2 cgroup2 rw",
            {"slurm/job_7/memory.max": 2000, "slurm/job_7/step_0/task_1/memory.max": "max"},
        ),
        (
            "5:cpu:/\n4:memory:/pbs/7\n0::/",
            "/ {} rw shared:1 - cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": 2**63, "pbs/7/memory.limit_in_bytes": 2000},
        ),
        (
            "4:memory:/docker/a1",
            "/docker/a1 {} ro - cgroup cgroup rw,memory",
            {"memory.limit_in_bytes": 2000},
        ),
    ],
    ids=["Slurm, version 2", "PBS, version 1", "Docker, version 1"],
)
@pytest.mark.quick
def test_a_jobs_own_control_group(tmp_path, groups, mount, files):
    (tmp_path / "cgroup").write_text(groups + "\n")
    drive = "/ /mnt/d rw - 9p D:\\134 rw,aname=drvfs;path=D:\\Drive - Name;uid=1000"  # from WSL2
    mounts = ["/ /proc rw - proc proc rw", drive, "/ /cut", mount.format(tmp_path / "tree")]
    (tmp_path / "mountinfo").write_text("".join(f"30 20 0:9 {line}\n" for line in mounts))
    for name, limit in (files | {"another_job/memory.max": 5}).items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_text(f"{limit}\n")
    assert min(limit for _, limit in memory._control_groups(tmp_path)) == 2000


def test_ranks_share_a_machine_but_not_a_ulimit(monkeypatch):
    for name, sharers in (("machine", comm.size), (f"v {comm.rank}", 1)):
        monkeypatch.setattr(memory, "limits", lambda n=name: [memory.Limit(n, "it", 12e9, 1e9)])
        each = 12e9 / sharers - 1e9
        assert memory.room(comm) == pytest.approx(each)
        assert memory.shortage(comm, 0.99 * each) is None
        assert "it is 12 GB" in memory.shortage(comm, 1.01 * each)


def test_results_that_cannot_fit():
    p = problem(n=64)
    op, point = p.compress(8), soc.point_load(p.V, (0.3, 0.4))
    model, many = (
        op.reduced_model([point] * 1000, [point] * 1000),
        op.reduced_model([], [point] * 1000),
    )
    with pytest.raises(ValueError, match=SIZE + ".*fewer frequencies") as refusal:
        model.harmonic(np.linspace(0, 1, 10**6))
    assert float(re.search(SIZE, str(refusal.value))[1]) == pytest.approx(
        16e3 * comm.size, rel=0.01
    )
    distinct = [point.copy() for _ in range(1500)]
    with ulimit("v", 1e8):
        for call in (
            lambda: many.transient(np.empty((10**5, 0)), 1.0),
            lambda: op.solve_many([point] * 10**5),
            lambda: op.reduced_model(distinct),
        ):
            with pytest.raises(ValueError, match=SIZE):
                call()


@pytest.mark.slow
@pytest.mark.serial
def test_a_model_is_linear_in_its_outputs_and_holds_them_sparse():
    p = problem(n=48)
    op, point = p.compress(4), soc.point_load(p.V, (0.3, 0.4))
    op.reduced_model([point])

    def lines_and_bytes(count):
        outputs, lines = [point.copy() for _ in range(count)], [0]

        def counted(*_):
            lines[0] += 1
            return counted

        tracemalloc.start()
        sys.settrace(counted)
        try:
            model = op.reduced_model([], outputs)
        finally:
            sys.settrace(None)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert np.allclose(model.C, model.C[0])
        return np.array([lines[0], peak])

    few, many = lines_and_bytes(200), lines_and_bytes(1600)
    assert many[0] < 8 * few[0]
    assert (many[1] - few[1]) / 1400 < point.array_r.nbytes / 5


@pytest.mark.serial
def test_other_processes_count():
    code = "import sys; held = b'x' * 10**9; print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as other:
        other.stdout.readline()
        machine = memory.limits()[0]
        assert memory.room(MPI.COMM_SELF) < machine.total - machine.used - 1e9


@pytest.mark.serial
@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": 9000, "memory.current": 5000, "memory.stat": "anon 1\nactive_file 1000"},
        {
            "memory.high": 9000,
            "memory.current": 5000,
            "memory.stat": "inactive_file 300\nslab_reclaimable 700\nslab_unreclaimable 50",
        },
        {
            "memory.limit_in_bytes": 9000,
            "memory.usage_in_bytes": 5000,
            "memory.stat": "inactive_file 3\ntotal_inactive_file 600\ntotal_active_file 400",
        },
    ],
)
def test_a_jobs_other_processes_count_but_not_its_file_cache(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    assert memory._used_by_group(tmp_path / next(iter(files))) == 4000


@pytest.mark.serial
def test_the_mark_above_which_a_job_is_throttled_is_a_limit(tmp_path):
    (tmp_path / "cgroup").write_text("0::/\n")
    (tmp_path / "mountinfo").write_text(f"1 2 0:3 / {tmp_path} rw - cgroup2 cgroup2 rw\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "memory.high").write_text("7000\n")
    assert memory._control_groups(tmp_path) == [(tmp_path / "memory.high", 7000)]


@pytest.mark.parametrize("text", ["", "MemAvailable: many\nVmSize: ² kB\n\0 - - -"])
def test_limits_that_cannot_be_read_refuse_nothing(monkeypatch, text):
    def unknown(name):
        raise ValueError(name)

    monkeypatch.setattr(memory, "_read", lambda path: text)
    monkeypatch.setattr(memory.os, "sysconf", unknown)
    assert problem(n=16).compress(4).rank == 16


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "n"), [("diffusion", 300), ("plate", 64)])
def test_the_least_address_space_that_is_admitted_is_enough(kind, n):
    script = f"""
from dolfinx import fem
import dolfinx_soc as soc
from problems import problem
from test_memory import ulimit
p = problem("{kind}", "triangle", {n})
fem.form(p.a)
for spare in range(10, 2000, 20):
    try:
        with ulimit("v", 1e6 * spare):
            print("compressed to", soc.compress(p.a, bcs=p.bcs).rank, "with", spare)
        break
    except ValueError as refusal:
        assert "ulimit -v" in str(refusal)
"""
    folders = f"{Path(__file__).parent}:{environment()['PYTHONPATH']}"
    output = run("-c", "from mpi4py import MPI" + script, PYTHONPATH=folders)
    assert 50 < int(re.search(r"compressed to \d+ with (\d+)", output)[1]) < 600

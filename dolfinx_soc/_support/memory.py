"""How much memory the ranks may take, so that work which cannot fit is refused before it starts."""

import ctypes
import functools
import math
import os
import re
import resource
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import blas

from dolfinx_soc._support.refusals import NotEnoughMemoryError

#: A control group's line in mountinfo. Other lines may hold any text, and are passed over.
_MOUNT = re.compile(r"^\d+ \d+ \S+ (\S+) (\S+) .*? - (cgroup2?) \S* (\S*)$", re.MULTILINE)
#: A line of one of the kernel's tables: a name, a number and perhaps a unit.
_COUNTER = re.compile(r"^(\w+):?\s+(\d+)( kB)?$", re.MULTILINE)
#: The address space taken for each byte that is written. MUMPS reserves twice what it expects to
#: need, as do arrays that grow by doubling.
_MAPPED_PER_BYTE = 2
#: NumPy's and SciPy's BLAS each map 32 MiB at their first product, and exit if they cannot.
_BLAS_BYTES = 70e6
#: The bytes set aside for compiled modules, and for all that is too small for an estimate.
_SMALL_BYTES = 16e6
#: The entries of ``memory.stat`` that count caches, which give way when memory is short.
_RECLAIMABLE = "active_file", "inactive_file", "slab_reclaimable"
#: For each file that holds a control group's limit, the file that holds its use, and its entries
#: for caches. Above ``memory.high`` a group is throttled until it all but stops.
_GROUP_FILES = {
    "memory.max": ("memory.current", _RECLAIMABLE),
    "memory.high": ("memory.current", _RECLAIMABLE),
    "memory.limit_in_bytes": (
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


class Limit(NamedTuple):
    """A bound on memory. The ranks of one machine that have the same `name` share it."""

    name: str
    description: str
    total: float
    used: float  # by this rank
    used_by_all: float = 0  # by every process under it, where the system tells
    per_byte: float = 1  # how much of it a byte of our arrays takes


def require(comm: MPI.Comm, nbytes: float, job: str, cure: str) -> None:
    """Refuse a job, on every rank, unless each rank has room for its own `nbytes`."""
    if figures := shortage(comm, nbytes):
        raise NotEnoughMemoryError(f"{job} needs {figures}. {cure}.")
    _map_blas()


def shortage(comm: MPI.Comm, nbytes: float) -> str | None:
    """None if each rank has room for `nbytes` more, or else the tightest limit's figures."""
    needed, left = _tightest(comm, nbytes)
    if needed <= left.total - left.used:
        return None
    return (
        f"an estimated {needed / 1e9:.3g} GB of memory, but {left.description} is "
        f"{left.total / 1e9:.3g} GB, of which {left.used / 1e9:.3g} GB are in use or set aside"
    )


def room(comm: MPI.Comm) -> float:
    """The bytes that every rank can still take at once."""
    sharers, left = _tightest(comm, 1)
    return (left.total - left.used) / sharers


def release() -> None:
    """Hand freed memory back, which glibc keeps although the large arrays to come cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def limits() -> list[Limit]:
    """The limits on this rank's memory: the machine's, its control groups' and `ulimit`'s."""
    status = _counters(Path("/proc/self/status"))
    own = status.get("RssAnon", 0)
    found = [_machine(own)]
    for path, total in _control_groups(Path("/proc/self")):
        if total < found[0].total:  # a group without a limit has a huge one
            description = "the limit of this job or container"
            found.append(Limit(str(path), description, total, own, _used_by_group(path)))
    reserved = _SMALL_BYTES + (0 if _map_blas.cache_info().currsize else _BLAS_BYTES)
    for flag, kind, key in (
        ("v", resource.RLIMIT_AS, "VmSize"),
        ("d", resource.RLIMIT_DATA, "VmData"),
    ):
        if (total := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            name = f"{flag} {os.getpid()}"
            used = status.get(key, 0) + reserved
            found.append(Limit(name, f"`ulimit -{flag}`", total, used, per_byte=_MAPPED_PER_BYTE))
    return found


def _machine(own: float) -> Limit:
    """The machine's physical memory as a limit, of which this rank uses `own` bytes."""
    try:
        total: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (OSError, ValueError):
        total = 0
    if total <= 0:  # the system does not tell
        return Limit("machine", "the machine's memory", math.inf, own)
    available = _counters(Path("/proc/meminfo")).get("MemAvailable", total)
    return Limit("machine", "the machine's memory", total, own, total - available)


def _used_by_group(limit_file: Path) -> float:
    """The bytes that a control group uses, without its caches, or 0 if the system does not tell."""
    usage_file, cache_entries = _GROUP_FILES[limit_file.name]
    usage = _read(limit_file.with_name(usage_file))
    counters = _counters(limit_file.with_name("memory.stat"))
    if not (usage.isdecimal() and counters):
        return 0
    return int(usage) - sum(counters.get(entry, 0) for entry in cache_entries)


@functools.cache
def _map_blas() -> None:
    """Let BLAS take its buffers while there is room for them."""
    square = np.ones((256, 256))  # smaller products need none
    blas.dgemm(1.0, square @ square, square)


def _tightest(comm: MPI.Comm, nbytes: float) -> tuple[float, Limit]:
    """The bytes needed under the limit that `nbytes` on each rank fill the most, and that limit.

    Both the need and the limit's use are summed over the ranks that share it.
    """
    needed: Counter[tuple[str, str]] = Counter()
    sharers = defaultdict(list)
    for machine, need, own in comm.allgather((MPI.Get_processor_name(), nbytes, limits())):
        for limit in own:
            sharers[machine, limit.name].append(limit)
            needed[machine, limit.name] += need * limit.per_byte
    joined = {
        key: same[0]._replace(
            total=min(limit.total for limit in same),
            used=max(sum(limit.used for limit in same), *(limit.used_by_all for limit in same)),
        )
        for key, same in sharers.items()
    }
    key = max(joined, key=lambda key: needed[key] / max(joined[key].total - joined[key].used, 1))
    return needed[key], joined[key]


@functools.cache
def _control_groups(process: Path) -> list[tuple[Path, int]]:
    """The file and the bytes of the limit of each control group above a process.

    All levels count, since a batch job's limit is rarely set on the process's own group.
    """
    return [
        (path, int(text)) for path in _limit_files(process) if (text := _read(path)).isdecimal()
    ]


def _limit_files(process: Path) -> Iterator[Path]:
    """The files that may hold limits on a process, for control groups of version 1 or 2."""
    groups = dict(re.findall(r"^\d+:(.*?):(.*)$", _read(process / "cgroup"), re.MULTILINE))
    for root, folder, kind, options in _MOUNT.findall(_read(process / "mountinfo")):
        if kind == "cgroup2":
            group = groups.get("")
            names = ["memory.max", "memory.high"]
        elif kind == "cgroup" and "memory" in options.split(","):
            group = next((path for key, path in groups.items() if "memory" in key), None)
            names = ["memory.limit_in_bytes"]
        else:
            continue
        # A container mounts only its own part of the tree.
        is_below = group is not None and Path(group).is_relative_to(root)
        inner = Path(group or "").relative_to(root) if is_below else Path()
        yield from (Path(folder, path, name) for path in (inner, *inner.parents) for name in names)


def _counters(path: Path) -> dict[str, int]:
    """The bytes that the lines of one of the kernel's tables give for each name."""
    lines = _COUNTER.findall(_read(path))
    return {name: int(count) * (1024 if unit else 1) for name, count, unit in lines}


def _read(path: Path) -> str:
    """The text of a system file, which is empty if the file cannot be read."""
    try:
        return path.read_text(errors="replace").strip()
    except (OSError, ValueError):  # not Linux, or not ours to read
        return ""

"""How much memory the ranks may take, so that work which cannot fit is refused before it starts."""

import ctypes
import functools
import os
import re
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from dolfinx_soc._support.refusals import NotEnoughMemoryError

#: A control group's line in mountinfo. Others may hold any text, and are passed over.
_MOUNT = re.compile(r"^\d+ \d+ \S+ (\S+) (\S+) .*? - (cgroup2?) \S* (\S*)$", re.MULTILINE)


class Limit(NamedTuple):
    """A bound on memory. The ranks of one machine that have the same `name` share it."""

    name: str
    description: str
    total: float
    used: float  # by this rank


def require(comm: MPI.Comm, nbytes: float, job: str, cure: str) -> None:
    """Refuse a job, on every rank, unless each has room for its bytes."""
    if figures := shortage(comm, nbytes):
        raise NotEnoughMemoryError(f"{job} needs {figures}. {cure}.")


def shortage(comm: MPI.Comm, nbytes: float) -> str | None:
    """If the ranks cannot each take these bytes more, the figures of the tightest limit."""
    needed, left = _tightest(comm, nbytes)
    if needed <= left.total - left.used:
        return None
    return (
        f"an estimated {needed / 1e9:.3g} GB of memory, but {left.description} is "
        f"{left.total / 1e9:.3g} GB, of which {left.used / 1e9:.3g} GB are in use"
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
    """Those of the machine, of the control groups that this rank is in, and of `ulimit`."""
    page, statistics = os.sysconf("SC_PAGE_SIZE"), _read(Path("/proc/self/statm")).split()
    mapped, resident, shared, _, _, data, *_ = (page * int(n) for n in statistics or "000000")
    own = resident - shared
    found = [Limit("machine", "the machine's memory", page * os.sysconf("SC_PHYS_PAGES"), own)]
    for path, total in _control_groups(Path("/proc/self")):
        found.append(Limit(str(path), "the limit of this job or container", total, own))
    for flag, kind, used in (("v", resource.RLIMIT_AS, mapped), ("d", resource.RLIMIT_DATA, data)):
        if (total := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            found.append(Limit(f"{flag} {os.getpid()}", f"`ulimit -{flag}`", total, used))
    return found


def _tightest(comm: MPI.Comm, nbytes: float) -> tuple[float, Limit]:
    """The limit that these bytes fill the most, with all that its ranks need and use."""
    needed: Counter[tuple[str, str]] = Counter()
    joined: dict[tuple[str, str], Limit] = {}
    for machine, need, own in comm.allgather((MPI.Get_processor_name(), nbytes, limits())):
        for limit in own:
            key = machine, limit.name
            if before := joined.get(key):
                limit = limit._replace(
                    total=min(limit.total, before.total), used=limit.used + before.used
                )
            joined[key] = limit
            needed[key] += need
    key = max(joined, key=lambda key: needed[key] / max(joined[key].total - joined[key].used, 1))
    return needed[key], joined[key]


@functools.cache
def _control_groups(process: Path) -> list[tuple[Path, int]]:
    """The limit of each group above a process. A batch job's is rarely that of its own group."""
    return [(path, int(text)) for path in _limit_files(process) if (text := _read(path)).isdigit()]


def _limit_files(process: Path) -> Iterator[Path]:
    groups = dict(re.findall(r"^\d+:(.*?):(.*)$", _read(process / "cgroup"), re.MULTILINE))
    for root, folder, kind, options in _MOUNT.findall(_read(process / "mountinfo")):
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in options.split(","):
            group = next((path for key, path in groups.items() if "memory" in key), None)
            name = "memory.limit_in_bytes"
        else:
            continue
        # A container mounts only its own part of the tree.
        is_below = group is not None and Path(group).is_relative_to(root)
        inner = Path(group or "").relative_to(root) if is_below else Path()
        yield from (Path(folder, path, name) for path in (inner, *inner.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:  # not Linux, or not ours to read
        return ""

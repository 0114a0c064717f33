"""One problem on some number of ranks, timed by ``MPI.Wtime``."""

import gc
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, la

import dolfinx_soc as soc

import cases
from cases import timed


def on_ranks(kind: str, n: int, turns: int) -> dict[str, Any]:
    """The best of some compressions with no options, its memory, and a smooth load."""
    case = cases.make(kind, n, 0)
    b = fem.assemble_vector(fem.form(case.L))
    b.scatter_reverse(la.InsertMode.add)
    gc.collect()
    before, runs, wall = _resident_from_now(), [], np.inf
    for _ in range(turns):
        op = None  # free the earlier one first
        start = time.perf_counter()
        seconds, op = timed(lambda: soc.compress(case.a, bcs=case.bcs))
        wall = min(wall, time.perf_counter() - start)
        runs.append((seconds, dict(op._report.seconds), cases.peak_megabytes(before)))
    seconds, phases, _ = min(runs, key=lambda run: run[0])
    return {
        "compression": seconds,
        "wall clock": wall,
        "phases": phases,
        "memory": runs[0][2],
        "load": np.median([timed(lambda: op.solve(b))[0] for _ in range(9)]),
        "error": op.estimate(op.solve(b, correct=False), b),
    }


def _resident_from_now() -> float:
    """The megabytes that this rank holds. On Linux, its peak starts from there again."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return cases.own_peak_megabytes()

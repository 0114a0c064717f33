"""An estimate of the memory that a compression needs, before any of it is taken."""

import ctypes
import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._patches.gather import patch_cells
from dolfinx_soc._support import allreduce

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_bytes() -> int:
    """The machine's memory, or its container's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in map(Path, _LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def compression_bytes(unknowns: Unknowns, per_cell: float, layers: np.ndarray) -> float:
    """What this rank needs for its basis, its coarse matrix and its largest patch."""
    sizes = unknowns.interface_sizes
    if not unknowns.cells:
        return 0.0
    sample = np.unique(np.linspace(unknowns.cells[0], unknowns.cells[-1], 16).astype(np.int32))
    patches = patch_cells(unknowns.adjacency, sample, layers[sample])
    overlapping = patch_cells(unknowns.adjacency, sample, 2 * layers[sample] + 1)
    basis = (patches @ np.diff(unknowns.offsets)).mean() * per_cell * len(unknowns.cells)
    coarse = 10 * overlapping.nnz / len(sample) * per_cell**2 * len(unknowns.cells)

    interface = 2 * sizes[unknowns.cells].max()
    interior = max(len(closure.unknowns) for closure in unknowns.closures.values())
    cells, dim = int(np.diff(patches.indptr).max()), unknowns.V.mesh.topology.dim
    condensed = cells * (interior + 2 * interface) * interface
    fronts = 2 * (interface * cells ** (1 - 1 / dim) / 2) ** 2
    solutions = cells * per_cell * (cells * interface / 2 + 6 * cells * per_cell)
    return 8.0 * (basis + coarse + condensed + fronts + solutions)


def shortage(comm: MPI.Comm, nbytes: float) -> str | None:
    """If the ranks of some machine need more than it has, the figures."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = float(allreduce(machine, np.array([nbytes]))[0]), machine_bytes()
    machine.Free()
    _, needed, available = comm.allreduce((needed / available, needed, available), MPI.MAX)
    if needed <= available:
        return None
    return (
        f"an estimated {needed / 1e9:.3g} GB of memory on a machine with {available / 1e9:.3g} GB"
    )


def release() -> None:
    """Hand freed memory back, which glibc keeps although the large arrays to come cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)

"""Which coarse cells share a patch solve, and which rank does it.

Neighbouring patches overlap so much that their union is cheaper to solve than they are. In a
large problem each rank groups its own cells. In a small one the groups follow from the coarse cells
alone, so that results do not depend on the ranks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Measurements, Numbering
from dolfinx_soc._partition import Cells, owner_ranges
from dolfinx_soc._patches.layers import patch_cells
from dolfinx_soc._support import distinct, tuning


class Group(NamedTuple):
    """Some coarse cells whose functions come from one solve."""

    centres: np.ndarray
    cells: Cells  # the union of their patches


def is_shared_by_ranks(unknowns: Numbering) -> bool:
    """Whether a problem is so large that each of several ranks groups its own cells."""
    return unknowns.comm.size > 1 and unknowns.num_fine > tuning.shared_from_unknowns


def lone_groups(adjacency: sp.csr_array, centres: np.ndarray, layers: np.ndarray) -> list[Group]:
    """Make a group of each centre alone, with its own patch."""
    spans = patch_cells(adjacency, centres, layers[centres])
    return [
        Group(centre, tuple(spans.indices[begin:end].tolist()))
        for centre, begin, end in zip(
            centres[:, None], spans.indptr, spans.indptr[1:], strict=False
        )
    ]


def shared_groups(
    measurements: Measurements,
    centres: np.ndarray,
    layers: np.ndarray,
    loads: np.ndarray,
    may_split: bool = True,
) -> list[Group]:
    """Group all ranks' centres by bisection while that saves work, and return this rank's.

    `layers` and `loads` have each coarse cell's number of layers and of loads.
    """
    unknowns = measurements.unknowns
    counts = np.diff(measurements.offsets)
    comm = unknowns.comm
    # The work of nested dissection grows with this power of the cells.
    exponent = max(3 - 3 / round(unknowns.dimension), 1.5)
    interfaces = unknowns.interface_sizes  # collective, so ranks with no centre take part
    if is_shared := is_shared_by_ranks(unknowns):
        centres = centres[(centres >= unknowns.cells.start) & (centres < unknowns.cells.stop)]
    spans = patch_cells(unknowns.adjacency, centres, layers[centres])

    def union(members: np.ndarray) -> np.ndarray:
        return distinct(spans[np.searchsorted(centres, members)].indices)

    def work(members: np.ndarray, cells: np.ndarray) -> float:
        return len(cells) ** exponent * (1 + loads[members].sum() / max(counts[cells].sum(), 1))

    if len(centres) == 0:
        return []
    groups = []
    waiting = [(centres, union(centres))]
    while waiting:
        members, cells = waiting.pop()
        if may_split and len(members) > 1:
            halves = [np.array(half) for half in unknowns.layout.bisector.halve(members.tolist())]
            parts = [union(half) for half in halves]
            columns = counts[cells].sum() + loads[members].sum()
            is_too_large = 8 * interfaces[cells].sum() * columns > tuning.group_bytes
            is_cheaper = sum(map(work, halves, parts)) < work(members, cells)
            if is_cheaper or (is_too_large and min(map(len, parts)) < 0.9 * len(cells)):
                waiting += [(halves[1], parts[1]), (halves[0], parts[0])]
                continue
        groups.append(Group(members, tuple(cells.tolist())))

    if is_shared:
        return groups
    if len(groups) <= comm.size:
        return groups[comm.rank : comm.rank + 1]
    ranges = owner_ranges(np.array([len(group.cells) for group in groups]), comm.size)
    return groups[ranges[comm.rank] : ranges[comm.rank + 1]]

"""Which coarse cells share a patch solve, and which rank does it.

Neighbouring patches overlap so much that their union is cheaper to solve than they are. Groups
follow from the coarse cells alone, but for a first split that only several ranks gain from.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Measurements, Numbering
from dolfinx_soc._partition import Cells, owner_ranges
from dolfinx_soc._patches.gather import patch_cells

#: The most memory for a group's solutions on its interfaces.
GROUP_BYTES = 350e6
#: From this many unknowns, a second rank's share is worth up to this much more work in all.
_WORTH_SHARING, _SHARING_COST = 30_000, 1.2


class Group(NamedTuple):
    """Some coarse cells whose functions come from one solve."""

    centres: np.ndarray
    cells: Cells  # the union of their patches
    mine: np.ndarray  # the centres that this rank localizes


def is_shared_by_ranks(unknowns: Numbering) -> bool:
    """Whether a problem is large enough to be split in two for the sake of a second rank."""
    return unknowns.comm.size > 1 and unknowns.offsets[-1] > _WORTH_SHARING


def lone_groups(adjacency: sp.csr_array, centres: np.ndarray, layers: np.ndarray) -> list[Group]:
    """A group for each centre."""
    spans = patch_cells(adjacency, centres, layers[centres])
    return [
        Group(centre, tuple(spans.indices[begin:end].tolist()), centre)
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
    """This rank's groups, from every rank's centres, which have so many loads each."""
    unknowns, counts = measurements.unknowns, np.diff(measurements.offsets)
    # The work of nested dissection grows with this power of the cells.
    comm, exponent = unknowns.comm, max(3 - 3 / round(unknowns.dimension), 1.5)
    spans = patch_cells(unknowns.adjacency, centres, layers[centres])

    def union(members: np.ndarray) -> np.ndarray:
        return np.unique(spans[np.searchsorted(centres, members)].indices)

    def work(members: np.ndarray, cells: np.ndarray) -> float:
        return len(cells) ** exponent * (1 + loads[members].sum() / max(counts[cells].sum(), 1))

    if len(centres) == 0:
        return []
    groups, waiting = (
        [],
        [(centres, union(centres), _SHARING_COST if is_shared_by_ranks(unknowns) else 1)],
    )
    while waiting:
        members, cells, allowed = waiting.pop()
        if may_split and len(members) > 1:
            halves = [np.array(half) for half in unknowns.layout.bisector.halve(members.tolist())]
            parts = [union(half) for half in halves]
            columns = counts[cells].sum() + loads[members].sum()
            is_too_large = 8 * unknowns.interface_sizes[cells].sum() * columns > GROUP_BYTES
            is_cheaper = sum(map(work, halves, parts)) < allowed * work(members, cells)
            if is_cheaper or (is_too_large and min(map(len, parts)) < 0.9 * len(cells)):
                waiting += [(halves[1], parts[1], 1), (halves[0], parts[0], 1)]
                continue
        groups.append(Group(members, tuple(cells.tolist()), members))

    if len(groups) >= comm.size:
        ranges = owner_ranges(np.array([len(group.cells) for group in groups]), comm.size)
        return groups[ranges[comm.rank] : ranges[comm.rank + 1]]
    # Spare ranks repeat a group's solve, and share the rest of its work.
    group = groups[comm.rank % len(groups)]
    shares = np.array_split(
        group.centres, len(range(comm.rank % len(groups), comm.size, len(groups)))
    )
    mine = shares[comm.rank // len(groups)]
    return [group._replace(mine=mine)] if len(mine) else []

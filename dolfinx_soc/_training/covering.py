"""Corners of the ranges that show each place of the mesh every pattern of the parameters around it.

Where four regions meet, the solution has another singularity for each of their 16 patterns of low
and high. A local space must have seen them all. Random corners leave some out at some vertex for a
long time, and a checkerboard then has them all at once.

So the corners are an orthogonal array. Each parameter has a *code* of d bits, and is at one end in
corner j if the code and j share an odd number of bits. Parameters whose codes are linearly
independent then take all their patterns in the 2^d corners.
"""

import math
from collections.abc import Iterable

import numpy as np

from dolfinx_soc._evaluation import STIFFNESS
from dolfinx_soc._support import allreduce, mix
from dolfinx_soc._terms import Family

#: Each code is chosen anew so many times, once its neighbours have theirs.
_SWEEPS = 6


def first_points(family: Family, rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows of parameters: all low, and all high; covering corners for about half; and others."""
    box = family.box
    corners = _covering_corners(family, rng, round(math.log2(count / 2)))
    between = box.between_corners(rng, count - len(corners) - 2)
    return np.vstack([box.ends(rng), box.with_normals(rng, corners), between])


def softest_and_stiffest(family: Family) -> np.ndarray:
    """Two corners: with the least and with the largest ratio of stiffness to mass."""
    low = family.ranges.low
    high = family.ranges.high
    middle = family.ranges.middle
    is_moved = np.eye(len(low), dtype=bool)
    stiffness, mass = (
        allreduce(family.comm, A.diagonals.sum(axis=0)) for A in family.system.values()
    )
    ends = (np.nan_to_num(family.tape.values(np.where(is_moved, x, middle))) for x in (low, high))
    at_low, at_high = (values @ stiffness / (values @ mass + 1e-300) for values in ends)
    corners = np.where(at_low < at_high, [low, high], [high, low])
    return family.box.with_normals(np.random.default_rng(0), corners)


def soft_spots(family: Family, soft: np.ndarray, stiff: np.ndarray) -> np.ndarray:
    """Rows of corners, in each of which one coarse cell has the soft parameters, and no other.

    The lowest modes may then all be that cell's own, as no other corner shows.
    """
    sources = family.tape.sources()
    own = set()
    for cell in family.closures:
        places = np.concatenate([A.cells[cell].factors for A in family.system.values()])
        own.add(tuple(sorted(frozenset().union(*(sources[place] for place in places)))))
    groups = sorted(set().union(*family.comm.allgather(own)))
    return np.array([np.where(np.isin(range(len(soft)), group), soft, stiff) for group in groups])


def _covering_corners(family: Family, rng: np.random.Generator, bits: int) -> np.ndarray:
    """2^bits rows of parameters, which cover the patterns of those that meet as far as they can."""
    count = len(family.ranges.low)
    around: list[list[tuple[int, ...]]] = [[] for _ in range(count)]
    for group in _groups_that_meet(family):
        for parameter in group:
            around[parameter].append(tuple(other for other in group if other != parameter))
    codes = rng.integers(1, 2**bits, count).tolist()
    for parameter in _SWEEPS * list(range(count)):
        clashes = 1e-3 * rng.random(2**bits)  # to break ties
        clashes[0] = np.inf
        for others in around[parameter]:
            clashes[_span(codes[other] for other in others)] += 1 / len(others)
        codes[parameter] = int(np.argmin(clashes))
    shared = np.bitwise_and.outer(np.arange(2**bits), codes)
    parities = sum(shared >> bit for bit in range(bits)) + rng.integers(2, size=count)
    return np.where(parities % 2, family.ranges.high, family.ranges.low)


def _groups_that_meet(family: Family) -> list[tuple[int, ...]]:
    """The sets of parameters that act on one row of the stiffness, less those that act on all."""
    diagonals = family.operators[STIFFNESS].diagonals
    sources = family.tape.sources()
    names = np.r_[np.uint64(0), np.cumsum(mix(diagonals.indices))][diagonals.indptr]
    _, rows = np.unique(np.diff(names), return_index=True)
    ends = zip(diagonals.indptr[rows], diagonals.indptr[rows + 1], strict=True)
    places = (diagonals.indices[begin:end] for begin, end in ends)
    own = {frozenset().union(*(sources[place] for place in some)) for some in places}
    groups = set().union(*family.comm.allgather(own))
    everywhere = frozenset.intersection(*groups)
    local = {tuple(sorted(group - everywhere)) for group in groups}
    return sorted(group for group in local if len(group) > 1)


def _span(codes: Iterable[int]) -> list[int]:
    """All the sums of some codes, bit by bit modulo 2."""
    sums = {0}
    for code in codes:
        sums |= {known ^ code for known in sums}
    return list(sums)

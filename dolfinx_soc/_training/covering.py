"""Corners of the ranges that show each place of the mesh every pattern of the parameters around it.

Where four regions meet, the solution has another singularity for each of their 16 patterns of low
and high. A local space must have seen them all. Random corners leave some out at some vertex for a
long time, and a checkerboard then has them all at once.

So the corners are an orthogonal array. Each parameter has a *code* of d bits, and is at one end in
corner j if the code and j share an odd number of bits. Parameters whose codes are linearly
independent then take all their patterns in the 2^d corners.
"""

from collections.abc import Iterable

import numpy as np

from dolfinx_soc._evaluation import STIFFNESS
from dolfinx_soc._support import mix
from dolfinx_soc._terms import Family

#: Each code is chosen anew so many times, once its neighbours have theirs.
_SWEEPS = 6


def covering_corners(family: Family, rng: np.random.Generator, bits: int) -> np.ndarray:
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

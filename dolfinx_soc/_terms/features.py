"""Choosing the factors of a form that does not separate: its coefficients at a few points.

A *site* is a part of the mesh with factors of its own. Each gets so many that their combinations
give the coefficients at all of its candidates, for hundreds of parameters. None of this solves or
assembles anything.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._support import agreed, allreduce
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.candidates import Candidates
from dolfinx_soc._terms.integrands import Integrand
from dolfinx_soc._terms.selection import independent_columns, spanning_columns
from dolfinx_soc._terms.states import States

#: The numbers of parameters that are tried in turn.
_SAMPLES = 512, 1024, 2048
#: There are no more factors than this share of those.
_MOST = 3 / 16
#: A coefficient vanishes somewhere if it falls to this share of its own largest value there.
_VANISHING = 1e-9


class Feature(NamedTuple):
    """One factor: a coefficient at a point."""

    integrand: int
    place: int  # on that integrand's tape
    point: Candidates  # of which it has one


class SiteFeatures(NamedTuple):
    """The factors of one site."""

    features: list[Feature]
    table: np.ndarray  # their values times the weights, with the axes (samples, features)
    weights: np.ndarray  # by which each sample counts


class _Scale(NamedTuple):
    """What the errors in one group of coefficients are set beside."""

    is_relative: bool  # their own size at each point, or else
    sizes: np.ndarray  # for each sample, their root mean square on the whole domain


class FeatureFinder:
    """Chooses the factors of all sites. Its calls are collective.

    Args:
        comm: The communicator.
        integrands: Of one kind of integral.
        candidates: For each integrand, those of this rank's sites.
        are_operators: For each, whether a soft place counts as much as a stiff one. In a load it
            does not.
        noun: For the form, in messages.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        integrands: Sequence[Integrand],
        candidates: Sequence[dict[int, Candidates]],
        are_operators: Sequence[bool],
        noun: str,
    ):
        self._comm = comm
        self._integrands = integrands
        self._candidates = candidates
        self._are_operators = are_operators
        self._noun = noun

    def find(self, box: Box | States, cut: float) -> tuple[np.ndarray, dict[int, SiteFeatures]]:
        """Rows of sampled parameters, and on every rank the factors of each site that has any.

        Raises:
            ValueError: If no modest number of factors brings the relative error down to the cut.
        """
        sites = sorted(set().union(*self._candidates))
        for count in _SAMPLES:
            rng = np.random.default_rng(count)
            mus = np.vstack([box.ends(rng), rng.permutation(box.draw(rng, count - 2))])
            scales = [self._scales(number, mus) for number in range(len(self._integrands))]
            found = {}
            worst = 0.0
            with agreed(self._comm):
                for site in sites:
                    found[site], error = self._choose(site, mus, scales, cut)
                    if (worst := max(worst, error)) > cut:
                        break
            if (worst := self._comm.allreduce(worst, MPI.MAX)) <= cut:
                everywhere = (pair for some in self._comm.allgather(found) for pair in some.items())
                return mus, {site: own for site, own in everywhere if own.features}
            if worst > cut**0.5:  # twice the terms would not be enough
                break
        most = round(_MOST * count)
        finding = f"with {most} terms on a coarse cell, a coefficient is still {worst:.1%} off"
        if isinstance(box, States):
            raise ValueError(
                f"The {self._noun} has no stable interpolant: {finding}. Write each flux as a "
                "smooth, positive coefficient times a gradient. Or use narrower ranges, a finer "
                "`partition` or a larger `tol`."
            )
        raise ValueError(
            f"The {self._noun} is too rough in its parameters to interpolate: {finding}. "
            "Use fewer or smoother functions in a `basis`, narrower ranges, a finer "
            "`partition` or a larger `tol`. Move an interface by a `displacement`, and not by a "
            "condition."
        )

    def _tables(self, number: int, site: int, mus: np.ndarray) -> list[np.ndarray]:
        """Each group of an integrand on a site, with the axes (samples, coefficients, points)."""
        candidates = self._candidates[number][site]
        tables = self._integrands[number].evaluate(candidates.leaves(mus))
        if not all(np.isfinite(table).all() for table in tables):
            raise ValueError(
                f"The {self._noun} is not finite for some parameters within their ranges. Look "
                "for a division by zero, or a root of a negative number, and narrow the ranges."
            )
        count = len(candidates.tickets)
        return [np.broadcast_to(x, (len(mus), x.shape[1], count)) for x in tables]

    def _scales(self, number: int, mus: np.ndarray) -> list[_Scale]:
        num_groups = len(self._integrands[number].groups)
        sums = np.zeros((num_groups, len(mus)))
        vanishing = np.zeros(num_groups)
        with agreed(self._comm):
            for site in self._candidates[number]:
                for group, table in enumerate(self._tables(number, site, mus)):
                    squares = np.einsum("sip,sip->sp", table, table) / table.shape[1]
                    sums[group] += squares.mean(axis=1)
                    vanishing[group] += (squares < _VANISHING**2 * squares.max(axis=0)).any()
        num_sites = max(self._comm.allreduce(len(self._candidates[number])), 1)
        sizes = np.sqrt(allreduce(self._comm, sums) / num_sites)
        return [
            _Scale(self._are_operators[number] and not count, _positive(own))
            for count, own in zip(allreduce(self._comm, vanishing), sizes, strict=True)
        ]

    def _choose(
        self, site: int, mus: np.ndarray, scales: list[list[_Scale]], cut: float
    ) -> tuple[SiteFeatures, float]:
        """A site's factors, and the worst sample's error."""
        features = []
        values = []
        weights = None
        worst = 0.0
        for number, integrand in enumerate(self._integrands):
            if site not in self._candidates[number]:
                continue
            tables = self._tables(number, site, mus)
            for places, table, scale in zip(integrand.groups, tables, scales[number], strict=True):
                scaled, relative, sizes = _normalize(table, scale)
                chosen, error = spanning_columns(scaled, relative, cut, round(_MOST * len(mus)))
                worst = max(worst, error)
                weights = 1 / sizes if weights is None and chosen else weights
                for i, point in zip(*np.divmod(chosen, table.shape[2]), strict=True):
                    own = self._candidates[number][site].take(np.array([point]))
                    features.append(Feature(number, int(places[i]), own))
                    values.append(table[:, i, point])
        weights = np.ones(len(mus)) if weights is None else weights
        table = weights[:, None] * np.reshape(values, (-1, len(mus))).T
        kept = independent_columns(table)
        return SiteFeatures([features[i] for i in kept], table[:, kept], weights), worst


def _normalize(table: np.ndarray, scale: _Scale) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale a group of coefficients, so that a known medium and each sample's size drop out.

    Returns:
        The table with one row for each sample; the weights that make its errors relative ones; and
        the size of each sample, which its row has been divided by.
    """
    if not scale.is_relative:
        return (table / scale.sizes[:, None, None]).reshape(len(table), -1), np.ones(1), scale.sizes
    squares = np.einsum("sip,sip->sp", table, table) / table.shape[1]
    logarithms = np.log(np.where(squares > 0, squares, 1)) / 2
    typical = logarithms.mean(axis=0)
    sizes = (logarithms - typical).mean(axis=1)
    expected = np.add.outer(sizes, typical)
    scaled = (table * np.exp(-expected)[:, None]).reshape(len(table), -1)
    return scaled, np.tile(np.exp(expected - logarithms), table.shape[1]), np.exp(sizes)


def _positive(sizes: np.ndarray) -> np.ndarray:
    """Sizes, each raised to at least the rounding of the largest."""
    return np.maximum(sizes, 1e-12 * sizes.max() + 1e-300)

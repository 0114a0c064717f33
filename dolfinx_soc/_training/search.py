"""The search for the points at which a space is worst.

It ranks a pool of random points by a study's indicator, and then adds variations of the worst. The
pool is cut into as many regions as points are wanted, and each region gives its worst. So the
points are not all alike, and an indicator that is blind in one region still has it tested.

A residual understates an error that lies in a soft direction, as across strong fibres. The tests
show where it does, and guesses near those points are raised.

With few parameters, one corner may be far worse than all others, and a random pool may lack it. So
all of them are ranked before a space is accepted.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from dolfinx_soc._training.study import Indicator, Study

#: A pool takes about so many operations. With many parameters errors average out, so that a small
#: pool is enough.
_WORK = 1e10
#: The least and the largest pool.
_CANDIDATES = 64, 1024
#: Of the corners that a test has overlooked, up to so many are solved.
_OVERLOOKED = 4
#: A point that is only to be trained on is chosen among so many of the worst.
_CHOICE = 3
#: Indicators that agree to so many decimals of their logarithm tie, on any number of ranks.
_DECIMALS = 3
#: An indicator is blind where it understates an error by this factor more than it usually does.
_BLIND = 10
#: No guess is raised by more than this factor.
_MOST_BLIND = 1e4


class Search:
    """Chooses a study's points, the same on every rank, and never one twice."""

    def __init__(self, study: Study):
        self._study = study
        self._rng = np.random.default_rng(0)
        self._taken: dict[bytes, np.ndarray] = {}
        self._last_guesses = np.empty((0, 0))  # as (kinds of error, points last given)
        self._tested: list[np.ndarray] = []
        self._understatements: list[float] = []  # at each of those, or 1 where it was not blind

    def first(self, count: int) -> np.ndarray:
        """`count` distinct points to start from, as rows."""
        pool = np.vstack(
            [self._study.start(self._rng, count), self._study.draw(self._rng, 4 * count)]
        )
        return self._take(self._unseen(pool)[:count])

    def worst(self, indicator: Indicator, count: int, is_test: bool) -> np.ndarray:
        """`count` new points at which an indicator is large, as rows.

        Those of a test come from all regions, and others only from where the space is worst.
        """
        half = max(int(np.clip(_WORK / indicator.operations, *_CANDIDATES)) // 2, 2 * count)
        pool = self._unseen(self._study.draw(self._rng, max(half, indicator.least_draws)))
        guesses = indicator(pool)
        parents = pool[self._worst_of_regions(pool, self._corrected(pool, guesses), count)]
        more = self._unseen(np.vstack([pool, self._vary(parents, half)]))[len(pool) :]
        if len(more):
            pool = np.vstack([pool, more])
            guesses = np.hstack([guesses, indicator(more)])
        corrected = self._corrected(pool, guesses)
        kept = np.arange(len(pool))
        if not is_test:
            places = rankdata(-_rounded(corrected), axis=1).min(axis=0)
            kept = np.argsort(places, kind="stable")[: _CHOICE * count]
        chosen = kept[self._worst_of_regions(pool[kept], corrected[:, kept], count)]
        self._last_guesses = guesses[:, chosen]
        return self._take(pool[chosen])

    def overlooked_corners(self, indicator: Indicator) -> np.ndarray:
        """The worst new corners that rank above half of the points that `worst` has last given.

        They are rows, and join those points. There are none if the corners outnumber a large pool.
        """
        corners = self._study.box.every_corner(self._rng, _CANDIDATES[1])
        if not len(corners) or not self._last_guesses.size:
            return np.empty((0, 0))
        pool = self._study.draw(self._rng, len(corners))
        pool[:, : corners.shape[1]] = corners
        if not len(pool := self._unseen(pool)):
            return pool
        guesses = indicator(pool)
        usual = np.median(_rounded(self._last_guesses), axis=1, keepdims=True)
        excess = (_rounded(self._corrected(pool, guesses)) - usual).max(axis=0)
        worst = np.argsort(-excess, kind="stable")[:_OVERLOOKED]
        chosen = worst[excess[worst] > 0]
        self._last_guesses = np.hstack([self._last_guesses, guesses[:, chosen]])
        return self._take(pool[chosen])

    def learn(self, errors: np.ndarray) -> None:
        """Take note of the fields' measured errors at the points that were last given."""
        if not len(errors):
            return
        measured, guessed = _rounded(np.nan_to_num([errors, self._last_guesses[0]]))
        ratios = measured - guessed
        excess = np.exp(np.minimum(ratios - np.median(ratios), np.log(_MOST_BLIND)))
        is_blind = (excess > _BLIND) & (measured >= np.median(measured))
        self._tested += list(self._taken.values())[-len(errors) :]
        self._understatements += np.where(is_blind, excess, 1).tolist()

    def worst_so_far(self, indicator: Indicator, count: int) -> list[int]:
        """The numbers of the `count` points taken so far at which an indicator is largest."""
        points = np.array(list(self._taken.values()))
        return self._worst_of_regions(points, indicator(points), count)

    def _corrected(self, points: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """Guesses, with the fields' raised by the understatement at the nearest tested point."""
        if max(self._understatements, default=1) == 1:
            return guesses
        places = rankdata(np.vstack([points, self._tested]), axis=0)
        nearest = cdist(*np.split(places, [len(points)])).argmin(axis=1)
        return np.vstack([guesses[0] * np.take(self._understatements, nearest), guesses[1:]])

    def _vary(self, parents: np.ndarray, count: int) -> np.ndarray:
        """Copies of some points, in which about the root of the number of entries is drawn anew."""
        fresh = self._study.draw(self._rng, count)
        is_new = self._rng.random(fresh.shape) < fresh.shape[1] ** -0.5
        return np.where(is_new, fresh, np.resize(parents, fresh.shape))

    def _worst_of_regions(self, pool: np.ndarray, guesses: np.ndarray, count: int) -> list[int]:
        """One point for each region. The regions take turns among the kinds of error."""
        orders = _rounded(guesses)
        regions = self._regions(rankdata(pool, axis=0), np.arange(len(pool)), count)
        return [
            region[np.argmax(orders[i % len(orders), region])]
            for i, region in enumerate(regions)
            if len(region)
        ]

    def _regions(self, places: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
        """Cut some points into so many equal regions, by planes of random directions."""
        if count == 1:
            return [members]
        along = places[members] @ self._rng.normal(size=places.shape[1])
        ascending = members[np.argsort(along, kind="stable")]
        half = count // 2
        below, above = np.split(ascending, [len(members) * half // count])
        return self._regions(places, below, half) + self._regions(places, above, count - half)

    def _unseen(self, points: np.ndarray) -> np.ndarray:
        """The distinct ones of some points that have not been taken, in their order."""
        distinct = {point.tobytes(): point for point in points}
        unseen = [point for key, point in distinct.items() if key not in self._taken]
        return np.array(unseen).reshape(-1, points.shape[1])

    def _take(self, points: np.ndarray) -> np.ndarray:
        self._taken |= {point.tobytes(): point for point in points}
        return points


def _rounded(guesses: np.ndarray) -> np.ndarray:
    return np.log(guesses + 1e-300).round(_DECIMALS)

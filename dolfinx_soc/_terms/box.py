"""The ranges of some parameters, and random points that cover them in every way.

No one distribution does that. An angle needs an even spread, a conductivity its logarithm, a range
from zero its small decades, and a narrow branch of a condition its own points.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dolfinx_soc._evaluation import DEVIATIONS

#: Points come within so many decades of a piece's width from its ends.
_DECADES = 12
#: This share of normal draws has a length that true ones exceed with the probability `_RARE`.
_RARE_SHARE = 0.1
_RARE = 1e-4


class Box(NamedTuple):
    """Ranges. A method that draws gives an array with the axes (points, parameters).

    Attributes:
        landmarks: For each parameter, ascending, the values inside its range at which a formula
            changes its branch or its sign. They cut the range into *pieces*.
        normal: The parameters of each `Parameter` that is normal. Whatever kind of point is asked
            for, these have a normal draw.
    """

    low: np.ndarray
    high: np.ndarray
    landmarks: list[np.ndarray]
    normal: Sequence[slice] = ()

    @classmethod
    def plain(cls, low: np.ndarray, high: np.ndarray) -> "Box":
        """A box whose only landmark is zero."""
        return cls(low, high, [np.empty(0)] * len(low)).with_landmarks([np.zeros(1)] * len(low))

    def with_landmarks(self, more: list[np.ndarray]) -> "Box":
        """This box with further landmarks for each parameter. Any outside its range are dropped."""
        landmarks = [
            np.union1d(known, new[(low < new) & (new < high)])
            for low, high, known, new in zip(*self[:3], more, strict=True)
        ]
        return self._replace(landmarks=landmarks)

    def trial_point(self) -> np.ndarray:
        """One fixed point at which nothing is special, as zero or the middle may be."""
        rng = np.random.default_rng(0)
        return self.with_normals(rng, self.logarithmic(rng, 1, decades=1))[0]

    def ends(self, rng: np.random.Generator) -> np.ndarray:
        """Two points: all parameters low, and all high."""
        return self.with_normals(rng, np.array([self.low, self.high]))

    def with_normals(self, rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
        """Give rows of points new draws of their normal parameters. A few are rare ones."""
        for own in self.normal:
            draws = rng.normal(size=points[:, own].shape)
            is_rare = rng.random(len(draws)) < _RARE_SHARE
            lengths = np.linalg.norm(draws[is_rare], axis=1, keepdims=True)
            draws[is_rare] *= chdtri(draws.shape[1], _RARE) ** 0.5 / lengths
            shares = np.clip((1 + draws / DEVIATIONS) / 2, 0, 1)
            points[:, own] = self.low[own] + shares * (self.high - self.low)[own]
        return points

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points of every kind at which a model might fail: corners, and others in turn.

        In a third of the corners few parameters are at one end, and a solution is concentrated.
        """
        points = np.empty((count, len(self.low)))
        shares = np.where(np.arange(count // 2) % 3 == 2, rng.beta(0.7, 0.7, count // 2), 0.5)
        points[1::2] = self.corners(rng, shares)
        points[::2] = self.between_corners(rng, count - count // 2)
        return points

    def between_corners(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points of which a quarter are even, and a quarter logarithmic.

        In the others half of the parameters are at an end, as a design's often are.
        """
        corners = self.corners(rng, np.full(count, 0.5))
        is_end = rng.random(corners.shape) < 0.5
        partly = np.where(is_end, corners, self.scatter(rng, count, _DECADES))
        kinds = np.array([partly, self.logarithmic(rng, count, _DECADES), self.even(rng, count)])
        return self.with_normals(rng, kinds[np.resize([0, 1, 0, 2], count), np.arange(count)])

    def corners(self, rng: np.random.Generator, shares: np.ndarray) -> np.ndarray:
        """A corner for each of some shares, in which about that share of parameters is high."""
        is_high = rng.random((len(shares), len(self.low))) < shares[:, None]
        return self.with_normals(rng, np.where(is_high, self.high, self.low))

    def every_corner(self, rng: np.random.Generator, most: int) -> np.ndarray:
        """All the corners, or none if there are more than `most`."""
        has_ends = np.ones(len(self.low), dtype=bool)
        for own in self.normal:
            has_ends[own] = False
        (axes,) = has_ends.nonzero()
        if 2 ** len(axes) > most:
            return np.empty((0, len(self.low)))
        is_high = np.zeros((2 ** len(axes), len(self.low)), dtype=bool)
        is_high[:, axes] = list(product((False, True), repeat=len(axes)))
        return self.with_normals(rng, np.where(is_high, self.high, self.low))

    def even(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Uniform points."""
        points = self._clip(rng.uniform(self.low, self.high, (count, len(self.low))))
        return self.with_normals(rng, points)

    def logarithmic(self, rng: np.random.Generator, count: int, decades: float) -> np.ndarray:
        """Points that are uniform in the logarithm, or `near_landmarks` in a range with zero."""
        has_one_sign = np.sign(self.low) == np.sign(self.high)
        ratios = np.where(has_one_sign, self.high, 1) / np.where(has_one_sign, self.low, 1)
        points = self._clip(self.low * ratios ** rng.random((count, len(ratios))))
        return np.where(has_one_sign, points, self.near_landmarks(rng, count, decades))

    def near_landmarks(self, rng: np.random.Generator, count: int, decades: float) -> np.ndarray:
        """Points in a random piece each, at up to so many decades of its width from an end."""
        counts = np.array([len(some) + 1 for some in self.landmarks])
        ends = np.concatenate([np.r_[a, some, b] for a, b, some in zip(*self[:3], strict=True)])
        firsts = np.cumsum(counts + 1) - (counts + 1)
        pieces = firsts + rng.integers(counts, size=(count, len(counts)))
        is_downwards = rng.random(pieces.shape) < 0.5
        start = ends[pieces + is_downwards]
        stop = ends[pieces + ~is_downwards]
        return self._clip(start + (stop - start) * 0.1 ** (decades * rng.random(pieces.shape) ** 2))

    def scatter(self, rng: np.random.Generator, count: int, decades: float) -> np.ndarray:
        """Points inside, in which each parameter is drawn in a way of its own."""
        ways = [
            self.even(rng, count),
            self.logarithmic(rng, count, decades),
            self.near_landmarks(rng, count, decades),
        ]
        return self.with_normals(rng, np.choose(rng.choice([0, 1, 1, 2], ways[0].shape), ways))

    def _clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.low, self.high)

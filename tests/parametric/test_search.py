"""The search for a space's worst points, with indicators whose worst point is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from dolfinx_soc._terms import Box
from dolfinx_soc._training.search import Search


class Spike:
    """A dear indicator that is 1 but at one corner, so that nothing leads a search there."""

    operations = 1e12
    least_draws = 0

    def __init__(self, corner):
        self.corner = corner

    def __call__(self, points):
        return 1.0 + (points[:, : len(self.corner)] == self.corner).all(axis=1)[None]


def search_in(box):
    search = Search(SimpleNamespace(box=box, draw=box.draw, start=box.draw))
    return search, search.first(8)


@pytest.mark.parametrize("count", [10, 5, 7])
def test_no_corner_of_a_few_parameters_is_overlooked(count):
    box = Box.plain(np.ones(count), np.full(count, 3.0))
    for corner in box.corners(np.random.default_rng(count), np.full(10, 0.5)):
        search, first = search_in(box)
        tested = search.worst(Spike(corner), 8, is_test=True)
        points = np.vstack([first, tested, search.overlooked_corners(Spike(corner))])
        assert (points == corner).all(axis=1).sum() == 1
        assert len(points) <= 17


def test_normal_parameters_have_no_corners():
    box = Box.plain(np.ones(30), np.full(30, 3.0))
    rng = np.random.default_rng(0)
    assert box.every_corner(rng, 1024).shape == (0, 30)
    corners = box._replace(normal=[slice(2, 30)]).every_corner(rng, 1024)
    assert corners[:, :2].tolist() == [[1, 1], [1, 3], [3, 1], [3, 3]]
    assert (abs(corners[:, 2:] - 2) < 1).all()

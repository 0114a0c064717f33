"""Choosing ε and the layers of a group's patches, from its one solve."""

import numpy as np

from dolfinx_soc._patches.localization import choose_epsilon
from dolfinx_soc._patches.solved_group import SolvedGroup

#: A group's solutions carry more rounding than a patch's, which a smaller ε would chase.
_LEAST_EPSILON = 3e-18


def sample_of(cells: np.ndarray, size: int) -> np.ndarray:
    """Evenly spread cells. Golden-ratio steps cannot fall in step with a grid."""
    if len(cells) <= size:
        return cells
    return cells[((np.arange(size) * 0.6180339887 + 0.3) % 1 * len(cells)).astype(int)]


class Survey:
    """What a sample of a group's patches reaches, with any number of layers."""

    def __init__(self, solved: SolvedGroup, centres: np.ndarray):
        self._solved = solved
        self.sample = sample_of(centres, int(np.clip(len(centres) // 12, 8, 24)))
        self._results: dict[int, tuple[float, float]] = {}

    def epsilon(self, layers: int) -> float:
        """The ε for patches of this size."""
        return self._result(layers)[0]

    def layers(self, goal: float, most: int) -> int:
        """The fewest with which a typical patch is well within a goal for its residual."""
        return next((n for n in range(2, most) if self._result(n)[1] <= goal / 2), most)

    def _result(self, layers: int) -> tuple[float, float]:
        """ε, and the median residual with it."""
        if layers not in self._results:
            solved = self._solved
            patches = [(centre, solved.inside(centre, layers)) for centre in self.sample]
            sampled = [
                solved.localization([centre], inside, with_own=True)[0]
                for centre, inside in patches
                if not (solved.is_closed and inside.all())
            ]
            attainable = [np.empty(0), *(patch.attainable_residuals() for patch in sampled)]
            # Cut functions stay apart with less ε than those that are solved on their patch.
            epsilon = max(choose_epsilon(np.concatenate(attainable) / 2), _LEAST_EPSILON)
            residuals = [patch.weights(epsilon)[1].max(initial=0) for patch in sampled]
            self._results[layers] = epsilon, float(np.median(residuals or [0]))
        return self._results[layers]

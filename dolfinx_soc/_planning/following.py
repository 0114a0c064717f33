"""Following a matrix that keeps changing: on the old basis, until a new one is cheaper."""

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._fine import FineProblem
from dolfinx_soc._model import GalerkinModel

#: A compression takes about as long as this many CG steps.
_STEPS_PER_COMPRESSION = 100


class Follower:
    """Counts the steps that an outdated basis costs, beyond those that a current one took.

    It is worn out once they add up to a compression. Whatever changes come, that wastes at most
    as much again as the best choice would have.
    """

    def __init__(self) -> None:
        self._usual, self._wasted = 0, 0

    @property
    def steps_left(self) -> int:
        """The most that one solve on the outdated basis may take."""
        return max(self._usual + _STEPS_PER_COMPRESSION - self._wasted, 0)

    @property
    def is_worn_out(self) -> bool:
        """Whether the basis should be updated."""
        return self._wasted >= _STEPS_PER_COMPRESSION

    def record(self, steps: int, is_current: bool) -> None:
        """Note a solve."""
        if is_current:
            self._usual, self._wasted = max(steps, self._usual), 0
        else:
            self._wasted += max(steps - self._usual, 0)


def on_old_basis(model: GalerkinModel, fine: FineProblem) -> GalerkinModel:
    """A model for another matrix on the same unknowns. It serves only as a preconditioner."""
    problem = model.problem.with_other_matrix(fine)
    coarse = CoarseSpace.assemble(fine.matrix, model.coarse.basis, None)
    return GalerkinModel(problem, coarse, model.layers, model.regularizations, model.target)

"""Static solves for the present coefficients, where the basis is for others."""

import numpy as np

from dolfinx_soc._fine import FineProblem
from dolfinx_soc._model.unshifted_model import indefinite
from dolfinx_soc._solvers import FineSolver, FineSystem, Rows, Workload
from dolfinx_soc._support import Report, not_definite


class BareProblem:
    """A fine problem with a solver that needs no basis.

    Args:
        shifted: The problem, with its shift if it has one. It is refused if it is not definite.
        report: For the log.

    Attributes:
        fine: The problem of the user's form itself.
        solver: The fine solver for `fine`.
    """

    def __init__(self, shifted: FineProblem, report: Report):
        shifted.require_definite()
        self.shifted = shifted
        self.fine = shifted.without_shift()
        null_space = shifted.null_space if shifted.shift else None
        refusal = indefinite if shifted.shift else not_definite
        system = FineSystem(self.fine.matrix, Rows.of(shifted), null_space, refusal)
        self.solver = FineSolver(system, report, Workload.FEW)

    def project_onto_range(self, load: np.ndarray) -> np.ndarray:
        """Remove the net force that quadrature leaves in a load. Refuse one that is unbalanced."""
        null_space = self.solver.system.null_space
        return null_space.project_onto_range(load) if null_space else load

    def start(self, load: np.ndarray, guess: np.ndarray | None) -> np.ndarray | None:
        """The start of an iteration for a load: the guess itself, since there is no basis."""
        return guess

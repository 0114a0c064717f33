"""Starting an iteration from the last solutions of similar problems.

With those as the columns of X, the start is the Galerkin solution X(XᵀAX)⁻¹Xᵀb. See Fischer,
Comput. Methods Appl. Mech. Eng. 163 (1998).
"""

from collections import deque

import numpy as np

from dolfinx_soc._solvers.system import FineSystem
from dolfinx_soc._support import allreduce, from_root, linalg

#: The number of last solutions that are kept.
_LENGTH = 4


class SolutionHistory:
    """The last few solutions, on the owned degrees of freedom and without Dirichlet values."""

    def __init__(self) -> None:
        self._solutions = deque[np.ndarray](maxlen=_LENGTH)

    def append(self, x: np.ndarray) -> None:
        """Keep a solution, in place of the oldest one if there are enough."""
        self._solutions.append(x)

    def clear(self) -> None:
        """Forget all solutions."""
        self._solutions.clear()

    def start(self, system: FineSystem, load: np.ndarray) -> np.ndarray | None:
        """Compute the Galerkin solution among the kept solutions, or None if there are none."""
        if not self._solutions:
            return None
        rows = system.rows.pick(np.array(self._solutions))
        # Successive solutions are nearly dependent, and their differences are not.
        for first in range(1, len(rows)):
            rows[first:] = np.diff(rows[first - 1 :], axis=0)
        products = allreduce(system.comm, rows @ np.vstack([system.times(rows), load]).T)
        basis = from_root(system.comm, linalg.orthonormal_directions, products[:, :-1])
        return (basis @ products[:, -1]) @ basis @ rows

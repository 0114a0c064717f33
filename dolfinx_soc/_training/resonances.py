"""The modes of single coarse cells, which a model's modes become where one cell is soft and heavy.

Few samples have such a cell, and each has only one. So a local space takes them from the cell
alone, as component mode synthesis does (Craig and Bampton, AIAA J. 6, 1968).
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from dolfinx_soc._evaluation import MASS, STIFFNESS
from dolfinx_soc._terms import Family

#: A cell's mode is felt up to thrice the model's highest frequency, which is this in eigenvalues.
_FELT = 9
#: The number of a cell's modes that are looked for at first.
_FIRST = 6
#: A cell with no more unknowns than these is diagonalised whole.
_DENSE = 200


class Resonances:
    """Finds each owned coarse cell's modes once, with its interfaces held. It does not communicate.

    Args:
        family: The problems.
        soft: The parameters for which every cell is softest and heaviest.
        most: The number of the model's modes, which no cell needs more of.

    Attributes:
        highest: The largest eigenvalue that the model's highest mode has been seen to have.
    """

    def __init__(self, family: Family, soft: np.ndarray, most: int):
        self._operators = family.operators[STIFFNESS], family.operators[MASS]
        self._values = family.tape.values(soft)
        self._most = most
        self._found: dict[int, np.ndarray] = {}
        self.highest = 0.0

    def of(self, cell: int, interior: np.ndarray) -> np.ndarray:
        """A cell's modes, of any scale, as rows on its interior. There may be none."""
        if cell not in self._found:
            terms = [operator.cells[cell] for operator in self._operators]
            self._found[cell] = np.empty((0, len(interior)))
            if all(len(own.factors) for own in terms):
                K, M = (x.matrix(self._values[x.factors])[interior][:, interior] for x in terms)
                self._found[cell] = self._modes(K, M)
        return self._found[cell]

    def _modes(self, K: sp.csr_array, M: sp.csr_array) -> np.ndarray:
        # With this shift, a part that floats inside the cell or buckles there does no harm.
        shifted = sp.csc_array(K + self.highest * M)
        least = 1 / ((1 + _FELT) * self.highest)
        size = K.shape[0]
        if min(size, np.count_nonzero(M.diagonal())) <= max(_DENSE, 3 * self._most):
            inverses, vectors = eigh(M.toarray(), shifted.toarray())
        else:
            solve = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
            options = {
                "OPinv": LinearOperator(K.shape, solve),
                "v0": np.cos(np.arange(size) ** 2.0),
            }
            for count in (min(_FIRST, self._most), self._most):
                values, vectors = eigsh(K, count, M, -self.highest, tol=1e-4, **options)
                if (inverses := 1 / (values + self.highest)).min() < least:
                    break
        lowest = np.argsort(-inverses)[: self._most]
        return vectors[:, lowest[inverses[lowest] > least]].T

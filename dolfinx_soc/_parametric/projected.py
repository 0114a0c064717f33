"""The small problem for all parameters at once: all that a model needs without its mesh.

Its function 0 is the lifting of the Dirichlet values, whose coefficient is given.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._native import run_tape
from dolfinx_soc._parametric.factors import Tape
from dolfinx_soc._parametric.parameters import Ranges


class Element(NamedTuple):
    """A coarse cell's part of the matrix."""

    functions: np.ndarray  # ascending
    terms: np.ndarray  # numbered as a `Family` does
    blocks: np.ndarray  # a row for each term, with the entries at ``np.triu_indices``


class SmallPorts(NamedTuple):
    """Inputs or outputs."""

    number: int
    indices: np.ndarray  # a row for each entry: its function, its port, and its factor
    entries: np.ndarray

    def matrix(self, values: np.ndarray, size: int) -> np.ndarray:
        """One column for each port, for the values of a tape."""
        functions, ports, factors = self.indices.T
        entries = self.entries * values[factors], (functions, ports)
        return sp.coo_array(entries, (size, self.number)).toarray()


class Projected(NamedTuple):
    """The terms of a family in a small space.

    Attributes:
        merges: An order of elimination. Each row joins two elements or earlier rows, which are
            numbered after the elements.
    """

    ranges: Ranges
    tape: Tape
    size: int
    elements: list[Element]
    merges: np.ndarray
    inputs: SmallPorts
    outputs: SmallPorts

    def values(self, mu: np.ndarray) -> np.ndarray:
        """Those of the tape."""
        return run_tape(*self.tape, mu)


class TermSums:
    """Sums of a projected family's matrix terms, as sparse matrices."""

    def __init__(self, projected: Projected):
        size = projected.size
        places = []
        terms = []
        for element in projected.elements:
            rows, columns = element.functions[np.array(np.triu_indices(len(element.functions)))]
            places.append(np.tile(rows.astype(np.int64) * size + columns, len(element.terms)))
            terms.append(element.terms.repeat(len(rows)))
        present, entries = np.unique(np.concatenate(places), return_inverse=True)
        values = np.concatenate([element.blocks.ravel() for element in projected.elements])
        self.terms, which = np.unique(np.concatenate(terms), return_inverse=True)
        self._sums = sp.csr_array((values, (entries, which)), (len(present), len(self.terms)))
        # The pattern, whose values say where in the triangle each entry is.
        upper = sp.csr_array((1 + np.arange(len(present)), np.divmod(present, size)), (size, size))
        self._whole = sp.csr_array(upper + sp.triu(upper, 1).T)
        self._free = sp.csr_array(self._whole[1:, 1:])

    def term(self, index: int) -> sp.csr_array:
        """One of `terms`, with the lifting's row and column."""
        matrix = self._fill(self._whole, 1.0 * (np.arange(len(self.terms)) == index))
        matrix.eliminate_zeros()
        return matrix

    def matrices(self, values: np.ndarray) -> list[sp.csr_array]:
        """K and M without the lifting, for the values of a tape."""
        factors, is_mass = np.divmod(self.terms, 2)
        return [self._fill(self._free, np.where(is_mass == i, values[factors], 0)) for i in (0, 1)]

    def _fill(self, pattern: sp.csr_array, weights: np.ndarray) -> sp.csr_array:
        data = (self._sums @ weights)[pattern.data - 1]
        return sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

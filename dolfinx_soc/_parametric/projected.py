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

    functions: np.ndarray
    terms: np.ndarray  # numbered as a `Family` does
    blocks: np.ndarray  # a row for each term, with the entries at ``np.triu_indices``

    def square(self, weights: np.ndarray) -> np.ndarray:
        """The sum of its blocks, given one weight for each."""
        upper = np.triu_indices(len(self.functions))
        matrix = np.empty((len(self.functions),) * 2)
        matrix[upper] = matrix[upper[::-1]] = weights @ self.blocks
        return matrix


class SmallPorts(NamedTuple):
    """Inputs or outputs."""

    count: int
    indices: np.ndarray  # a row for each entry: its function, its port, and its factor
    entries: np.ndarray

    def matrix(self, values: np.ndarray, size: int) -> np.ndarray:
        """One column for each port, for the values of a tape."""
        functions, ports, factors = self.indices.T
        entries = self.entries * values[factors], (functions, ports)
        return sp.coo_array(entries, (size, self.count)).toarray()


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

    def term(self, number: int) -> sp.csr_array:
        """One of the matrix's."""
        return self.matrix(1.0 * (np.arange(self._num_terms()) == number))

    def _num_terms(self) -> int:
        return 2 * (len(self.ranges.low) + len(self.tape.numbers) + len(self.tape.steps))

    def matrix(self, weights: np.ndarray) -> sp.csr_array:
        """The sum of the terms, with the lifting's row and column."""
        used = [element for element in self.elements if weights[element.terms].any()]
        rows = [np.empty(0, int), *(e.functions.repeat(len(e.functions)) for e in used)]
        columns = [np.empty(0, int), *(np.tile(e.functions, len(e.functions)) for e in used)]
        values = [np.empty(0), *(e.square(weights[e.terms]).ravel() for e in used)]
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.concatenate(values), places), (self.size, self.size))

"""The small problem for all parameters at once: all that a model needs without its mesh.

Its function 0 is the lifting of the Dirichlet values, whose coefficient is given.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._evaluation.cubature import Cubature
from dolfinx_soc._evaluation.ranges import Ranges
from dolfinx_soc._evaluation.shifts import Traces
from dolfinx_soc._evaluation.tape import Tape

#: The names of operators, in the code and in files. Every model has a stiffness.
STIFFNESS = "stiffness"
MASS = "mass"
#: A block that differs from its transpose by this share of its largest entry does so by rounding.
_ROUNDING = 1e-9


def quadratic_name(output: int) -> str:
    """The name of the operator that has an output's quadratic part."""
    return f"output {output}"


def shifted(shift: float) -> dict[str, float]:
    """The multiples of the operators in K + shift M, by their names."""
    return {STIFFNESS: 1.0, MASS: shift} if shift else {STIFFNESS: 1.0}


class SmallOperator(NamedTuple):
    """A matrix for any parameters: a sum of terms, each a block on one coarse cell times a factor.

    Attributes:
        factors: For each cell, the places of its terms' factors on the tape.
        blocks: For each cell, its terms, with the axes (terms, functions, functions).
        is_symmetric: Whether the sum is.
    """

    factors: list[np.ndarray]
    blocks: list[np.ndarray]
    is_symmetric: bool

    def energies(
        self, functions: Sequence[np.ndarray], values: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """cᵀAc for each column c of coefficients, where A is for that row of the tape's values."""
        by_place = self.term_products(functions, values.shape[1], coefficients, coefficients)
        return np.where(by_place != 0, by_place * values.T, 0).sum(axis=0)

    def term_products(
        self, functions: Sequence[np.ndarray], num_values: int, z: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """zᵀTx for what each value of a tape multiplies, as (places, pairs of columns z, x)."""
        total = np.zeros((num_values, x.shape[1]))
        for own, factors, blocks in zip(functions, self.factors, self.blocks, strict=True):
            products = blocks.reshape(-1, len(own)) @ x[own]
            total[factors] += np.einsum("tij,ij->tj", products.reshape(-1, *z[own].shape), z[own])
        return total

    def mirrored_if_symmetric(self) -> "SmallOperator":
        """This operator as a symmetric one, if only the lifting's row keeps it from being so.

        That row is of no use, and becomes the lifting's column.
        """
        for blocks in self.blocks:
            inner = blocks[:, 1:, 1:]
            gaps, sizes = (
                abs(x).max(axis=(1, 2), initial=0) for x in (inner - inner.swapaxes(1, 2), inner)
            )
            if (gaps > _ROUNDING * sizes).any():
                return self
        lower = (np.tril(blocks) for blocks in self.blocks)
        return SmallOperator(self.factors, [x + np.tril(x, -1).swapaxes(1, 2) for x in lower], True)

    def times(
        self, functions: Sequence[np.ndarray], values: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """Ac for each column c of coefficients, where A is for the values of a tape."""
        total = np.zeros(coefficients.shape)
        for own, factors, blocks in zip(functions, self.factors, self.blocks, strict=True):
            total[own] += np.tensordot(values[factors], blocks @ coefficients[own], 1)
        return total


class SmallPorts(NamedTuple):
    """Inputs or outputs."""

    number: int
    indices: np.ndarray  # a row for each entry: its function, its port, and its factor
    entries: np.ndarray

    def matrix(self, values: np.ndarray, size: int) -> np.ndarray:
        """The ports for the values of a tape, with the axes (functions, ports)."""
        functions, ports, factors = self.indices.T
        places = functions.astype(np.int64) * self.number + ports
        sums = np.bincount(places, self.entries * values[factors], size * self.number)
        return sums.astype(float, copy=False).reshape(size, self.number)

    def restricted(self, kept: np.ndarray) -> "SmallPorts":
        """These ports for only some functions, ascending, which are numbered anew."""
        is_kept = np.isin(self.indices[:, 0], kept)
        indices = self.indices[is_kept]
        indices[:, 0] = kept.searchsorted(indices[:, 0])
        return SmallPorts(self.number, indices, self.entries[is_kept])

    def term_products(self, num_values: int, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """xᵀTw for what each value of a tape multiplies, as (places, pairs of columns x, w)."""
        functions, ports, factors = self.indices.T
        entries = self.entries, (factors, np.arange(len(factors)))
        return sp.csr_array(entries, (num_values, len(factors))) @ (x[functions] * weights[ports])


class TimeScales(NamedTuple):
    """The times that a model in time is built for."""

    step: float  # the shortest
    slowest: float  # about the longest in which any mode decays, for any parameters

    @property
    def shifts(self) -> tuple[float, float]:
        """The least and the largest s for which K + sM matters. Faster motion ends in a step."""
        return 1 / (3 * max(self.slowest, self.step)), 9 / self.step


class Floating(NamedTuple):
    """What a family has if its form may be singular or indefinite. It then has a mass too."""

    traces: Traces
    motions: (
        np.ndarray
    )  # that have no energy for any parameters, with the axes (motions, functions)


class Feedback(NamedTuple):
    """What a family has if its factors read the solution.

    Attributes:
        taps: With the axes (taps, functions). A *tap* is the value of the solution, or of one of
            its derivatives, at a point. They are the tape's last parameters.
        starts: Newton's first guess, with the axes (1 + parameters, functions): the solution for
            the middle parameters, and then its slope by each that is a Dirichlet value.
        scale: The norm of a typical solution's coefficients.
        leading: The few functions that hold most of any solution, ascending from function 0.
            Newton's method takes its first steps in those alone. There may be none.
    """

    taps: sp.csr_array
    starts: np.ndarray
    scale: float
    leading: np.ndarray


class Projected(NamedTuple):
    """The terms of a family in a small space.

    Attributes:
        size: The number of functions, with the lifting.
        functions: For each coarse cell, those that do not vanish on it, ascending.
        merges: An order of elimination. Each row joins two cells or earlier rows, which are
            numbered after the cells.
        operators: By name, with the stiffness first.
        floating: If the model was built with a `shift`.
        feedback: If it was built from a nonlinear residual.
        cubature: If some outputs are neither affine nor quadratic in the solution.
    """

    ranges: Ranges
    tape: Tape
    size: int
    functions: list[np.ndarray]
    merges: np.ndarray
    operators: dict[str, SmallOperator]
    inputs: SmallPorts
    outputs: SmallPorts
    floating: Floating | None = None
    feedback: Feedback | None = None
    cubature: Cubature | None = None

    @property
    def quadratic_outputs(self) -> dict[int, str]:
        """For each output that has a quadratic part, the name of that operator."""
        names = {i: quadratic_name(i) for i in range(self.outputs.number)}
        return {i: name for i, name in names.items() if name in self.operators}

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix to factor is symmetric. With feedback, it never is."""
        return self.operators[STIFFNESS].is_symmetric and not self.feedback

    @property
    def is_lifted(self) -> bool:
        """Whether the Dirichlet values load any function."""
        return any(blocks[:, 1:, 0].any() for blocks in self.operators[STIFFNESS].blocks)

    @property
    def motions(self) -> np.ndarray:
        """The rigid motions, of which there may be none, with the axes (motions, functions)."""
        return self.floating.motions if self.floating else np.empty((0, self.size))


class TermSums:
    """One operator of a projected family as sparse matrices, with the lifting's row and column.

    Attributes:
        factors: The distinct places of its factors on the tape.
    """

    def __init__(self, projected: Projected, name: str):
        size = projected.size
        operator = projected.operators[name]
        places = [
            np.tile(np.add.outer(own.astype(np.int64) * size, own).ravel(), len(factors))
            for own, factors in zip(projected.functions, operator.factors, strict=True)
        ]
        present, entries = np.unique(np.concatenate(places), return_inverse=True)
        lengths = [len(own) ** 2 for own in projected.functions]
        counts = [len(factors) for factors in operator.factors]
        self.factors, which = np.unique(np.concatenate(operator.factors), return_inverse=True)
        values = np.concatenate([blocks.ravel() for blocks in operator.blocks])
        triplets = values, (entries, which.repeat(np.repeat(lengths, counts)))
        self._sums = sp.csr_array(triplets, (len(present), len(self.factors)))
        self._pattern = sp.csr_array((np.ones(len(present)), np.divmod(present, size)), (size,) * 2)

    def term(self, index: int) -> sp.csr_array:
        """What one of `factors` multiplies."""
        matrix = self._fill(1.0 * (np.arange(len(self.factors)) == index))
        matrix.eliminate_zeros()
        return matrix

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The sum of the terms, for the values of a tape."""
        return self._fill(values[self.factors])

    def _fill(self, weights: np.ndarray) -> sp.csr_array:
        pattern = self._pattern
        data = self._sums @ weights
        return sp.csr_array((data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)

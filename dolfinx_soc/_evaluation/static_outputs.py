"""Static outputs that take more than one call of C: nonlinear ones, and those of conditions."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dolfinx_soc._evaluation.projected import SmallPorts
from dolfinx_soc._evaluation.small_solver import SmallSolver, empty_array, not_finite
from dolfinx_soc._support import blas_lock, one_thread


class Statics(Protocol):
    """A model's static outputs. The parameters μ may be one vector, or rows of them."""

    def outputs(self, mu: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The outputs, in a shape with room for (outputs, inputs)."""

    def derivatives(
        self, mu: np.ndarray, weights: np.ndarray | None, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The derivatives of the outputs, or of their weighted sum, with a last axis for μ."""


class SolutionOutputs:
    """The `Statics` that first find the solutions c, and then y = Cᵀc + cᵀQc + the `Cubature`.

    Each output's derivative by c is the load of its adjoint.

    Args:
        whole: The solver of the family with all its functions.
        held: The one that solves its static problems, which may be the same.
    """

    def __init__(self, whole: SmallSolver, held: SmallSolver):
        self._projected = whole.projected
        self._whole = whole
        self._held = held
        self._quadratic = whole.projected.quadratic_outputs

    def outputs(self, mu: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The outputs, in a shape with room for (outputs, inputs)."""
        rows = np.atleast_2d(mu)
        y = empty_array((len(rows), *shape), "This batch of outputs")
        with blas_lock(), one_thread():
            for row, result in zip(rows, y, strict=True):
                values, x, *_ = self._held.solve(row)
                result[...] = self.of(row, values, x).reshape(shape)
        return self._checked(mu, y)

    def of(self, mu: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A column of outputs for each column x of coefficients, given the tape's values."""
        found = self._ports(self._projected.outputs, values).T @ x
        for output, products in self._products(values, x).items():
            found[output] += np.einsum("ij,ij->j", x, products)
        if cubature := self._projected.cubature:
            found += cubature.outputs(mu, x)
        return found

    def derivatives(
        self, mu: np.ndarray, weights: np.ndarray | None, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The derivatives of the outputs, or of their weighted sum, with a last axis for μ."""
        rows = np.atleast_2d(mu)
        counts = self._projected.outputs.number, self._projected.inputs.number
        result = empty_array((len(rows), *shape, rows.shape[1]), "This derivative")
        with blas_lock(), one_thread():
            for i, row in enumerate(rows):
                if weights is None:
                    found = self._differentiate(
                        row, np.eye(counts[0])[:, :, None].repeat(counts[1], 2)
                    )
                else:
                    found = self._differentiate(row, weights.reshape(-1, 1, *counts)[i]).sum(axis=1)
                result[i] = found.reshape(result.shape[1:])
        return self._checked(mu, result)

    def _differentiate(self, mu: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Derivatives as (sums, inputs, parameters), for weights as (sums, outputs, inputs)."""
        projected = self._projected
        values, solutions, inverse, term_products = self._held.linearize(mu)
        assert inverse is not None
        count = solutions.shape[1]
        # From here on there is a column for each sum and each input.
        x = np.tile(solutions, len(weights))
        mixtures = np.hstack(list(weights))
        loads = self._ports(projected.outputs, values) @ mixtures
        for output, products in self._products(values, solutions).items():
            loads += 2 * mixtures[output] * np.tile(products, len(weights))
        direct = np.zeros((len(mu), x.shape[1]))
        if projected.cubature:
            direct, by_coefficients = projected.cubature.derivatives(mu, solutions, weights)
            loads += by_coefficients
        adjoints = inverse.solve_transposed(loads)

        given = projected.functions, projected.tape.size
        by_place = -term_products(adjoints, x)
        for output, name in self._quadratic.items():
            energies = projected.operators[name].term_products(*given, solutions, solutions)
            by_place += mixtures[output] * np.tile(energies, len(weights))
        by_place += projected.outputs.term_products(len(values), x, mixtures)
        by_place += projected.inputs.term_products(
            len(values), adjoints, np.tile(np.eye(count), len(weights))
        )
        found = direct + projected.tape.pull_back(values, by_place)[: len(mu)]
        return found.T.reshape(len(weights), count, -1)

    def _ports(self, ports: SmallPorts, values: np.ndarray) -> np.ndarray:
        return ports.matrix(values, self._projected.size)

    def _products(self, values: np.ndarray, x: np.ndarray) -> dict[int, np.ndarray]:
        """Qx for each quadratic output."""
        return {
            i: self._whole.operator(name, values).times(x) for i, name in self._quadratic.items()
        }

    def _checked(self, mu: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not np.isfinite(rows).all():
            raise not_finite()
        self._projected.ranges.warn_if_outside(mu)
        return rows if mu.ndim > 1 else rows[0]


class ConditionInputs:
    """The `Statics` of a model in which some inputs are Dirichlet conditions.

    Its family has a load of zero for each of those, and a last parameter, its *signal*, that
    multiplies the condition's values. Each so takes one more solve, in which its signal is 1.

    Args:
        statics: Of that family.
        conditions: Which of the inputs they are.
        counts: The numbers of outputs and of inputs.
    """

    def __init__(self, statics: Statics, conditions: Sequence[int], counts: tuple[int, int]):
        self._statics = statics
        self._counts = counts
        self._num_signals = len(conditions)
        self._row_of_input = row_of_input(conditions, counts[1])

    def outputs(self, mu: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The outputs, in a shape with room for (outputs, inputs)."""
        y = self._statics.outputs(with_signals(mu, self._num_signals), self._counts)
        return self._pick(y[..., None]).reshape(mu.shape[:-1] + shape)

    def derivatives(
        self, mu: np.ndarray, weights: np.ndarray | None, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The derivatives of the outputs, or of their weighted sum, with a last axis for μ."""
        rows = with_signals(mu, self._num_signals)
        if weights is None:
            found = self._pick(self._statics.derivatives(rows, None, self._counts))
        else:
            is_own = np.equal.outer(np.arange(1 + self._num_signals), self._row_of_input)
            spread = weights.reshape(-1, 1, *self._counts) * is_own[:, None]
            found = self._statics.derivatives(rows, spread.reshape(-1, *self._counts), ())
            found = found.reshape(-1, 1 + self._num_signals, rows.shape[1]).sum(axis=1)
        return found[..., : mu.shape[-1]].reshape(*mu.shape[:-1], *shape, mu.shape[-1])

    def _pick(self, found: np.ndarray) -> np.ndarray:
        """From the axes (rows with signals, outputs, inputs, any) to each input's own row."""
        found = found.reshape(-1, 1 + self._num_signals, *found.shape[1:])
        return np.stack([found[:, row, :, i] for i, row in enumerate(self._row_of_input)], axis=2)


def with_signals(mu: np.ndarray, count: int) -> np.ndarray:
    """For μ or each row of it, rows with so many signals more: all 0, and then each alone 1."""
    rows = np.atleast_2d(mu)
    signals = np.tile(np.eye(count + 1, count, -1), (len(rows), 1))
    return np.hstack([rows.repeat(count + 1, axis=0), signals])


def row_of_input(conditions: Sequence[int], count: int) -> np.ndarray:
    """For each of so many inputs, the row of `with_signals` that its solution is for."""
    rows = np.zeros(count, dtype=int)
    rows[list(conditions)] = 1 + np.arange(len(conditions))
    return rows

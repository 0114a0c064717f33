"""The Cholesky factor A = LLᵀ of a small matrix, in the fronts of C.

Loads and coefficients are columns with a row for each function, the lifting first. *Whitened*
columns, L⁻¹b or Lᵀx, have a row for each variable in the order of elimination, without the lifting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_soc._evaluation.layout import FrontLayout
from dolfinx_soc._native import library, pointer


class SmallFactor:
    """It stays valid, whatever is factored later. Made by `SmallSolver.factor`.

    Attributes:
        shift: The multiple of the mass in A.
    """

    def __init__(
        self, layout: FrontLayout, work: np.ndarray, call: Callable[..., Any], shift: float
    ):
        self._layout = layout
        self._work = pointer(work)
        self._call = call
        self._lib = library()[1]
        self._strips: dict[str, Any] = {}  # the operators' blocks, summed at first need
        self.shift = shift

    def solve(self, loads: np.ndarray, lifted: np.ndarray | float = 0.0) -> np.ndarray:
        """A⁻¹b for each column b of loads. The lifting's row is not solved for, but is `lifted`."""
        x = self._forward(self._to_variables(loads))
        x[-1] = lifted
        return self._backward(x)[self._layout.variable]

    def solve_transposed(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀc for each column c of loads, as an adjoint needs. The lifting's row is zero."""
        return self.solve(loads)

    def whiten(self, loads: np.ndarray) -> np.ndarray:
        """L⁻¹b for each column b of loads."""
        return self._forward(self._to_variables(loads))[:-1]

    def unwhiten(self, whitened: np.ndarray) -> np.ndarray:
        """The coefficients L⁻ᵀy for each whitened column y."""
        return self._backward(_with_lifting(whitened))[self._layout.variable]

    def times(self, name: str, coefficients: np.ndarray) -> np.ndarray:
        """Bx for each column x, where B is the operator of this name for the same parameters."""
        return self._multiply(name, self._to_variables(coefficients))[self._layout.variable]

    def whitened_times(self, name: str, whitened: np.ndarray) -> np.ndarray:
        """L⁻¹BL⁻ᵀy for each whitened column y, where B is as for `times`."""
        return self._forward(self._multiply(name, self._backward(_with_lifting(whitened))))[:-1]

    def _multiply(self, name: str, x: np.ndarray) -> np.ndarray:
        number = self._layout.names.index(name)
        if name not in self._strips:
            strips = pointer(np.empty(self._layout.size_of_squares))
            self._call(self._lib.sum_strips, number, self._work, strips)
            self._strips[name] = strips
        product = np.empty_like(x)
        self._sweep(self._lib.multiply_strips, self._strips[name], x, pointer(product), number)
        return product

    def _to_variables(self, columns: np.ndarray) -> np.ndarray:
        x = np.empty(columns.shape)
        x[self._layout.variable] = columns
        return x

    def _forward(self, x: np.ndarray) -> np.ndarray:
        self._sweep(self._lib.forward_small, self._work, x)
        return x

    def _backward(self, x: np.ndarray) -> np.ndarray:
        self._sweep(self._lib.backward_small, self._work, x)
        return x

    def _sweep(self, function: Callable[..., Any], matrix: Any, x: np.ndarray, *more: Any) -> None:
        if width := x.shape[1]:
            scratch = np.empty(2 * self._layout.c.largest * width)
            self._call(function, matrix, width, pointer(x), pointer(scratch), *more)


def _with_lifting(whitened: np.ndarray) -> np.ndarray:
    x = np.empty((len(whitened) + 1, whitened.shape[1]))
    x[:-1] = whitened
    x[-1] = 0
    return x

"""Small matrices for some parameters, in the fronts of C: a sum of terms, or a factor A = LVᵀ.

Loads and coefficients are columns with a row for each function, the lifting first. If A is
symmetric, V is L. *Whitened* columns, L⁻¹b or Lᵀx, then have a row for each variable in the order
of elimination, without the lifting.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dolfinx_soc._evaluation.layout import FrontLayout
from dolfinx_soc._native import library, pointer


class Inverse(Protocol):
    """Solves with a small matrix A, for columns of loads."""

    def solve(self, loads: np.ndarray, lifted: np.ndarray | float = 0.0) -> np.ndarray:
        """A⁻¹b for each column b. The lifting's row is not solved for, but is `lifted`."""

    def solve_transposed(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀc for each column c, as an adjoint needs. The lifting's row is zero."""


class SummedOperator:
    """The matrix of an operator whose blocks are packed, for the values of a tape."""

    def __init__(
        self, layout: FrontLayout, call: Callable[..., Any], name: str, values: np.ndarray
    ):
        self._layout = layout
        self._call = call
        self._number = layout.names.index(name)
        self._strips = pointer(np.empty(layout.size_of_squares))
        call(library()[1].sum_strips, self._number, pointer(values), self._strips)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The matrix times each column of coefficients."""
        return self.on_variables(_to_variables(self._layout, coefficients))[self._layout.variable]

    def on_variables(self, x: np.ndarray) -> np.ndarray:
        """The matrix times columns that are in the order of elimination."""
        product = np.empty_like(x)
        kernel = library()[1].multiply_strips
        _sweep(self._layout, self._call, kernel, self._strips, x, pointer(product), self._number)
        return product


class SmallFactor:
    """A factor A = LVᵀ, which stays valid whatever is factored later.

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
        self.shift = shift

    def solve(self, loads: np.ndarray, lifted: np.ndarray | float = 0.0) -> np.ndarray:
        """A⁻¹b for each column b of loads. The lifting's row is not solved for, but is `lifted`."""
        x = self._forward(_to_variables(self._layout, loads))
        x[-1] = lifted
        return self._backward(x)[self._layout.variable]

    def solve_transposed(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀc for each column c of loads, as an adjoint needs. The lifting's row is zero."""
        x = self._forward(_to_variables(self._layout, loads), is_transposed=True)
        x[-1] = 0
        return self._backward(x, is_transposed=True)[self._layout.variable]

    def whiten(self, loads: np.ndarray) -> np.ndarray:
        """L⁻¹b for each column b of loads."""
        return self._forward(_to_variables(self._layout, loads))[:-1]

    def unwhiten(self, whitened: np.ndarray) -> np.ndarray:
        """The coefficients L⁻ᵀy for each whitened column y."""
        return self._backward(_with_lifting(whitened))[self._layout.variable]

    def whitened_times(self, matrix: SummedOperator, whitened: np.ndarray) -> np.ndarray:
        """L⁻¹BL⁻ᵀy for a matrix B of the same model, and each whitened column y."""
        return self._forward(matrix.on_variables(self._backward(_with_lifting(whitened))))[:-1]

    def _forward(self, x: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        _sweep(self._layout, self._call, self._lib.forward_small, self._work, x, is_transposed)
        return x

    def _backward(self, x: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        _sweep(self._layout, self._call, self._lib.backward_small, self._work, x, is_transposed)
        return x


def _sweep(
    layout: FrontLayout,
    call: Callable[..., Any],
    kernel: Any,
    matrix: Any,
    x: np.ndarray,
    *more: Any,
) -> None:
    if width := x.shape[1]:
        scratch = np.empty(2 * layout.c.largest * width)
        call(kernel, matrix, width, pointer(x), pointer(scratch), *more)


def _to_variables(layout: FrontLayout, columns: np.ndarray) -> np.ndarray:
    x = np.empty(columns.shape)
    x[layout.variable] = columns
    return x


def _with_lifting(whitened: np.ndarray) -> np.ndarray:
    x = np.empty((len(whitened) + 1, whitened.shape[1]))
    x[:-1] = whitened
    x[-1] = 0
    return x

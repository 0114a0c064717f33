"""Checks of what a reduced model's calls take. Call them inside `agreed`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._dynamics import Damping, Matrices
from dolfinx_soc._support import check


def signals(value: Any, width: int) -> np.ndarray:
    """A checked copy of the signals, with the axes (steps, `width` inputs)."""
    array = check.numbers("signals", value)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(
            f"`signals` needs one row per step and one column per input, so the shape "
            f"(steps, {width}), not {array.shape}."
        )
    return np.ascontiguousarray(array)


def frequencies(value: Any) -> np.ndarray:
    """The angular frequencies as a checked vector."""
    omegas = np.atleast_1d(check.numbers("omegas", value))
    if omegas.ndim > 1:
        raise ValueError(f"`omegas` must be a list of numbers, not of shape {omegas.shape}.")
    if (np.abs(omegas) > 1e100).any():
        raise ValueError("`omegas` has a frequency above 1e100. Check its units.")
    return omegas


def damping(order: Any, value: Any, count: int | None = None) -> Damping:
    """Check the order, and return α and β: as numbers, or as arrays for `count` frequencies."""
    if check.integer("order", order, 1) > 2:
        raise ValueError(f"`order` must be 1 or 2, not {order}.")
    is_sequence = isinstance(value, tuple | list) or np.ndim(value) > 0
    parts = [check.numbers("damping", part) for part in (value if is_sequence else [value])]
    if len(parts) != 2 or any(p.shape not in ((), (count,)) or (p < 0).any() for p in parts):
        each = "" if count is None else f" Each may also have {count}, one per frequency."
        raise ValueError(
            f"`damping` must be two numbers (α, β), neither negative, not {value!s:.80}.{each}"
        )
    if order == 1 and any(part.any() for part in parts):
        raise ValueError("`damping` has no meaning for order 1. Pass order=2, or leave it out.")
    return Damping(*(float(p) if count is None else np.broadcast_to(p, count) for p in parts))


def initial(order: int, value: Any) -> list[Any]:
    """The initial state as a list: empty, the field, or for order 2 the field and its velocity."""
    if value is None:
        return []
    if order == 2 and not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError("For order 2, `initial` must be a pair: the field and its velocity.")
    return list(value) if order == 2 else [value]


def matrices(public: Mapping[str, Any], size: int, ports: tuple[int, int] | None) -> Matrices:
    """Checked copies of the matrices that the user may have changed.

    Args:
        public: M, K, B, C and D, by name.
        size: The number of the model's functions.
        ports: The numbers of outputs and of inputs, if Dirichlet values forbid changing them.
    """
    M, K = (sp.csr_array(public[name], dtype=float, copy=True) for name in "MK")
    B, C, D = (check.numbers(name, public[name]) for name in "BCD")
    if not (M.shape == K.shape == (size, size) and B.shape[:-1] == C.shape[1:] == (size,)):
        raise ValueError(
            f"The model has {size} functions. `M` and `K` must be square of that size, `B` must "
            "have a row for each, and `C` a column."
        )
    shape = len(C), B.shape[1]
    if shape != (ports or shape) or (D.any() and D.shape != shape):
        raise ValueError(
            "`B` and `C` have other numbers of inputs and outputs than `D` or the Dirichlet values "
            "are for. Make a new model with those."
        )
    M.sum_duplicates()
    K.sum_duplicates()
    return Matrices(M, K, B, C, D if D.any() else np.zeros(shape))


def require_symmetric(system: Matrices, names: str) -> None:
    """Refuse a system whose M, or with the names "MK" whose K too, is not symmetric."""
    for name, A in zip(names, system, strict=False):
        if not abs(A - A.T).max() <= 1e-10 * abs(A).max():
            raise ValueError(
                f"`{name}` is no longer symmetric and finite. Restore it, or step the model with "
                "pyMOR."
            )

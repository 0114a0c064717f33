"""Checks of plain arguments, which raise on one rank only. Call them inside `agreed`.

Most take the argument's `name`, for the message, and return its value as a plain type.
"""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np


def integer(name: str, value: Any, minimum: int) -> int:
    """Require an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, not {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def positive(name: str, value: Any) -> float:
    """Require a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if not 0 < float(value) < float("inf"):
        raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    return float(value)


def tolerance(name: str, value: Any) -> float:
    """Require a relative tolerance that double precision can express."""
    if not 1e-15 <= positive(name, value) < 1:
        raise ValueError(
            f"`{name}` is a relative error, and cannot converge below rounding: "
            f"pass a value from 1e-15 up to 1, not {value}."
        )
    return float(value)


def numbers(name: str, value: Any) -> np.ndarray:
    """Require a finite real number, or an array of them."""
    require_unmasked(f"`{name}`", value)
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must be real numbers, not {value!r:.80}.")
    if not np.isfinite(array).all():
        where = f", first at entry {np.argwhere(~np.isfinite(array))[0, 0]}" if array.ndim else ""
        raise ValueError(f"`{name}` is not finite{where}. Look for NaN or inf in it.")
    return array.astype(np.float64)


def require_unmasked(what: str, value: Any) -> None:
    """Refuse masked entries, whose hidden values NumPy would pass on without a word."""
    if isinstance(value, list | tuple):
        for entry in value:
            require_unmasked(what, entry)
    elif np.ma.is_masked(value):
        raise ValueError(
            f"{what} has masked entries. Give them values, for instance with .filled(0)."
        )


def layers_or_tolerance(layers: Any, tol: Any) -> tuple[int | None, float | None]:
    """Require valid `layers` and `tol`, of which at most one is given, and return both."""
    layers = None if layers is None else integer("layers", layers, 0)
    tol = None if tol is None else tolerance("tol", tol)
    if layers is not None and tol is not None:
        raise ValueError("`tol` chooses the layers. Pass either `layers` or `tol`, not both.")
    return layers, tol


def choice(name: str, value: Any, *allowed: str) -> str:
    """Require one of the `allowed` strings."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, allowed))}, not {value!r}.")
    return value


def instance(name: str, value: Any, kind: Any, description: str) -> None:
    """Require an instance of `kind`, which the message calls `description`."""
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be {description}, not {type(value).__name__}.")


def loads(name: str, value: Any) -> list[Any]:
    """Require several loads or a matrix, and return a list. A single vector is refused."""
    if isinstance(value, PETSc.Mat):
        return [value]
    if hasattr(value, "getArray") or not isinstance(value, Iterable):
        raise TypeError(f"`{name}` must be a list of loads, not {type(value).__name__}.")
    return list(value)


def communicator(*candidates: Any) -> MPI.Comm:
    """The communicator of the first mesh, space, function or form given, or else COMM_SELF.

    It takes arguments that are not yet checked, so that the ranks can agree on their errors.
    """
    for candidate in candidates:
        if isinstance(candidate, list | tuple):  # blocks of forms
            if (of_blocks := communicator(*candidate)) != MPI.COMM_SELF:
                return of_blocks
            continue
        space = getattr(candidate, "function_space", candidate)
        holders = [space, getattr(space, "mesh", None)]
        if hasattr(candidate, "integrals"):
            holders += [integral.ufl_domain().ufl_cargo() for integral in candidate.integrals()]
        for holder in holders:
            if isinstance(comm := getattr(holder, "comm", None), MPI.Comm):
                return comm
    return MPI.COMM_SELF

"""Checks of the vectors and coefficients that a user passes. Call them inside `agreed`."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_soc._basis import Blocks
from dolfinx_soc._fine import Unknowns, require_layout
from dolfinx_soc._support import check


def columns_of(unknowns: Unknowns, name: str, x: Any, read_only: bool) -> np.ndarray:
    """A view of a vector or a dense matrix, shaped (column, owned dof)."""
    check.instance(name, x, (PETSc.Vec, PETSc.Mat), "a PETSc vector or dense matrix")
    require_layout(unknowns, f"argument `{name}`", x)
    if isinstance(x, PETSc.Vec):
        return x.getArray(read_only)[None]
    if "dense" not in x.getType():
        raise TypeError(f"`{name}` must be a dense matrix, not {x.getType()}.")
    return x.getDenseArray(read_only).T


def owned_coefficients(basis: Blocks, coefficients: PETSc.Vec | npt.ArrayLike) -> np.ndarray:
    """Check the argument of `expand`, and return the coefficients of the owned functions."""
    basis_size = int(basis.ranges[-1])
    is_vector = isinstance(coefficients, PETSc.Vec)
    check.require_unmasked("`coefficients`", coefficients)
    given: Any = getattr(coefficients, "array_r", coefficients)
    if np.iscomplexobj(given):
        raise TypeError(
            "The coefficients are complex, and a function is real. Expand their real and "
            "imaginary parts one by one."
        )
    values = np.asarray(given, dtype=np.float64)
    if values.shape == (basis_size,) and not is_vector:
        values = values[basis.owned]
    if values.shape != (basis.num_owned,):
        raise ValueError(
            f"The coefficients have the wrong size, {values.shape}. Pass "
            f"{basis_size} numbers, or a vector laid out as those from `reduce`."
        )
    if not np.isfinite(values).all():
        raise ValueError("The coefficients are not finite. Look for NaN or inf in them.")
    return values

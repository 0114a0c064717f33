"""Checks of the forms and conditions that a user passes. Call them inside `agreed`."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import Forms, Periodic
from dolfinx_soc._host import Compiler, elements, inspection
from dolfinx_soc._partition import require_partition
from dolfinx_soc._support import check, require_mumps


def check_forms(a: Any, mass: Any, bcs: Any, compiler: Compiler, partition: Any = None) -> Forms:
    """Check the forms, the conditions and any partition, and return them as `Forms`."""
    compiler.require_valid()
    V = inspection.space_of(a, compiler.entity_maps)
    require_mumps()
    if mass is not None:
        check.instance("mass", mass, ufl.Form, "a bilinear UFL form (not a compiled one)")
        if len(mass.arguments()) != 2:
            raise ValueError(
                "The mass form is not bilinear. Write it as, say, rho * inner(u, v) * dx."
            )
        inspection.require_form_on(V, mass, "mass form", compiler.entity_maps)
    conditions = inspection.conditions_on(V, bcs)
    if partition is not None:
        require_partition(partition, V.mesh)
    return Forms(a, mass, conditions, compiler)


def check_periodic(a: ufl.Form, periodic: Any, V: fem.FunctionSpace) -> Periodic:
    """Check `periodic`, and return it as a list of axes or of lattice vectors."""
    dim = V.mesh.geometry.dim
    wanted = "a tuple of axes, such as (0, 1), or lattice vectors in rows"
    check.instance("periodic", periodic, (tuple, list, range, np.ndarray), wanted)
    if np.ndim(periodic if isinstance(periodic, np.ndarray) else ()) == 0:
        raise TypeError(f"`periodic` must be {wanted}, not one number.")
    axes: list[Any]
    if any(map(np.ndim, periodic)):
        vectors = check.numbers("periodic", periodic)
        if vectors.shape[1:] == (3,) and not vectors[:, dim:].any():
            vectors = vectors[:, :dim]
        if vectors.shape[1:] != (dim,) or np.linalg.matrix_rank(vectors) < len(vectors):
            raise ValueError(
                f"`periodic` needs independent lattice vectors of {dim} coordinates, one per row, "
                f"not {vectors.tolist()!s:.200}."
            )
        axes = vectors.tolist()
    else:
        axes = sorted({check.integer("periodic", axis, 0) for axis in periodic})
        if axes and axes[-1] >= dim:
            raise ValueError(f"`periodic` names axis {axes[-1]}, but the axes are 0 to {dim - 1}.")
    if axes and inspection.has_interior_facets(a):
        raise ValueError(
            "Periodic conditions are not supported with interior-facet terms, which DOLFINx "
            "cannot assemble across the seam. Use a second-order form."
        )
    if axes and (elements.is_discontinuous(V) or elements.has_signs(V)):
        raise ValueError(
            "Periodic conditions are not supported for discontinuous elements, or serendipity "
            "ones above degree 2. Use continuous Lagrange elements."
        )
    return axes


def check_shift(shift: Any) -> Any:
    """Check `shift`, and return it as None, "auto" or a float."""
    if shift is None or (isinstance(shift, str) and shift == "auto"):
        return shift
    if isinstance(shift, str) or np.ndim(shift) or np.asarray(shift).dtype.kind not in "fiu":
        raise TypeError(f'`shift` must be "auto" or a number, not {shift!r:.80}.')
    return float(check.numbers("shift", shift))

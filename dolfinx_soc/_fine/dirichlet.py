"""Dirichlet conditions as arrays: the rows that they fix, their values, and their lifting."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import compat, elements
from dolfinx_soc._support import anywhere


class Lifting(NamedTuple):
    """Dirichlet values g, with the load on the free rows and the energy that they add."""

    values: np.ndarray | None = None  # g, on the owned degrees of freedom
    load: np.ndarray | float = 0.0  # -Ag
    energy: float = 0.0  # g·Ag


def dirichlet_values(
    unknowns: Unknowns,
    bcs: Sequence[fem.DirichletBC],
    only: Sequence[fem.DirichletBC] | None = None,
) -> np.ndarray:
    """The present Dirichlet values on the owned degrees of freedom, and zero elsewhere.

    With `only` some conditions, the others give zero. Where they overlap, the last one holds.
    """
    values = np.zeros(elements.num_local_dofs(unknowns.V))
    for bc in bcs:
        bc.set(values, alpha=float(only is None or any(bc is other for other in only)))
    require_finite_values(unknowns.comm, values[unknowns.fixed])
    values = values[: unknowns.num_dofs]
    periodic = unknowns.periodic_dirichlet
    return periodic.spread(values) if periodic else values


def fixed_mask(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether each owned degree of freedom has a Dirichlet condition."""
    is_fixed = np.zeros(elements.num_local_dofs(V), dtype=bool)
    for bc in bcs:
        is_fixed[compat.constrained_dofs(bc)] = True
    return is_fixed[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


def are_same(first: Sequence[fem.DirichletBC], second: Sequence[fem.DirichletBC]) -> bool:
    """Whether two lists hold the very same conditions."""
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


def require_finite_values(comm: MPI.Comm, dirichlet: np.ndarray) -> None:
    """Refuse NaN and inf among Dirichlet values, on every rank."""
    if anywhere(comm, not np.isfinite(dirichlet).all()):
        raise ValueError("The Dirichlet values are not finite. Look for NaN or inf in them.")

"""A fine matrix, with what a solver needs to know of its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import FineProblem, NullSpace, Unknowns
from dolfinx_soc._host import elements, inspection
from dolfinx_soc._support import (
    AUTOMATIC_ORDERING,
    MINIMUM_FILL_ORDERING,
    NotDefiniteError,
    not_definite,
    petsc,
)


def suits_multigrid(a: ufl.Form | fem.Form) -> bool:
    """Whether algebraic multigrid is meant for a form: second order, and one continuous field."""
    if not isinstance(a, ufl.Form):
        return False
    V = a.arguments()[0].ufl_function_space()
    if not inspection.is_supported(V):
        return False
    is_plain = elements.is_nodal(V) and not V.ufl_element().is_mixed
    is_conforming = not elements.is_discontinuous(V) and not inspection.has_interior_facets(a)
    return is_plain and is_conforming and inspection.operator_order(a) == 1


@dataclass(frozen=True)
class Rows:
    """What the rows of a form's matrix stand for.

    Attributes:
        a: The form.
        V: The form's space.
        num_free: The number of rows on all ranks that have no Dirichlet condition. Vectors are zero
            in the other rows.
        unknowns: The numbering of the rows, or None if they are DOLFINx's own degrees of freedom.
        with_rotations: Whether rotations of a vector field may have next to no energy.
    """

    a: ufl.Form | fem.Form
    V: fem.FunctionSpace
    num_free: int
    unknowns: Unknowns | None = None
    with_rotations: bool = True

    @classmethod
    def of(cls, fine: FineProblem, with_rotations: bool = True) -> "Rows":
        """Describe the rows of a fine problem's matrix, which are its unknowns."""
        return cls(fine.forms.a, fine.V, fine.unknowns.num_fine, fine.unknowns, with_rotations)

    def pick(self, fields: np.ndarray) -> np.ndarray:
        """Take fields, shaped (..., owned dof), to their values on the rows."""
        return self.unknowns.pick(fields) if self.unknowns else fields


@dataclass(frozen=True)
class FineSystem:
    """A fine matrix A. If it is symmetric, it is positive definite apart from a known null space.

    Attributes:
        matrix: A.
        rows: What its rows stand for.
        null_space: The null space of A, if it is singular.
        refusal: A function that makes the error for a direction of negative energy.
    """

    matrix: PETSc.Mat
    rows: Rows
    null_space: NullSpace | None = None
    refusal: Callable[[], NotDefiniteError] = not_definite

    @cached_property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.rows.unknowns.comm if self.rows.unknowns else self.rows.V.mesh.comm

    @cached_property
    def diagonal(self) -> np.ndarray:
        """This rank's part of A's diagonal."""
        return petsc.diagonal(self.matrix)

    @cached_property
    def num_entries(self) -> float:
        """The number of A's stored entries, on all ranks."""
        return max(self.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"], 1)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Compute Ax, for x shaped (row,) or (vector, row)."""
        return petsc.multiply(self.matrix, x)

    def definite_matrix(self) -> PETSc.Mat:
        """A, with a spring at one row for each null vector. A load that balances strains none."""
        if not self.null_space or not self.null_space.size:
            return self.matrix
        springs = self.diagonal * self.null_space.supports(self.diagonal)
        start, _ = self.matrix.getOwnershipRange()
        rows = petsc.plus_diagonal(petsc.to_scipy(self.matrix), start, springs)
        return petsc.to_petsc(self.comm, rows, len(springs))

    def on_range(self, solve: Callable[[np.ndarray], np.ndarray], loads: np.ndarray) -> np.ndarray:
        """Solve for the part of some loads that balances, and leave out the null space."""
        if not self.null_space:
            return solve(loads)
        return self.null_space.remove_motion(solve(self.null_space.remove_net_force(loads)))


def ordering_for(system: FineSystem) -> int:
    """The ordering for MUMPS to take, as its ICNTL(7).

    In the plane, nested dissection takes longer to find than a factor does.
    """
    is_plain = system.rows.V.mesh.topology.dim < 3 and system.comm.size == 1
    return MINIMUM_FILL_ORDERING if is_plain else AUTOMATIC_ORDERING

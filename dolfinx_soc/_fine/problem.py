"""The user's form and conditions, as they were when assembled."""

import copy
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine.assembly import assemble_into, to_unknowns
from dolfinx_soc._fine.definiteness import require_definite
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import compat, inspection
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import anywhere, dot, petsc


class FineProblem:
    """A bilinear form as it was when assembled. It is never changed in place.

    Attributes:
        full: The matrix on all of DOLFINx's degrees of freedom, with no conditions.
        order: k, half the order of the operator.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        partition: Partition,
        periodic: Sequence[int],
    ):
        self.form, self.bcs, self.order = a, bcs, inspection.half_order(a)
        self.V: Any = a.arguments()[0].ufl_function_space()
        self.comm = petsc.lasting(self.V.mesh.comm)
        self._compiled = fem.form(a)
        self._assemble(compat.create_matrix(self.comm, self._compiled))
        self.unknowns = Unknowns(self.V, partition, fixed_mask(self.V, bcs), periodic)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """A: the matrix on the unknowns."""
        return to_unknowns(self.unknowns, self.full)

    def require_definite(self) -> None:
        """Refuse a matrix that is seen not to be symmetric positive definite."""
        require_definite(self.matrix, self.unknowns, self.order)

    def reassembled(self) -> "FineProblem":
        """The problem with the form's present coefficients."""
        other = copy.copy(self)
        other.__dict__.pop("matrix", None)
        other._assemble(self.full.duplicate())  # noqa: SLF001 (of this class)
        return other

    def is_stale(self) -> bool:
        """Whether the form's coefficients have changed since it was assembled."""
        return anywhere(self.comm, self._checksum() != self._assembled_checksum)

    def dirichlet_values(self) -> np.ndarray:
        """The present Dirichlet values on the owned degrees of freedom, and zero elsewhere."""
        values = np.zeros(_num_local(self.V))
        for bc in self.bcs:
            bc.set(values)
        values = values[: self.unknowns.num_dofs]
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise ValueError("The Dirichlet values are not finite. Look for NaN or inf in them.")
        return values

    def boundary_load(self, dirichlet: np.ndarray) -> np.ndarray:
        """The load on the unknowns that stands for Dirichlet values."""
        if not anywhere(self.comm, dirichlet.any()):
            return np.zeros(self.unknowns.size)
        return -self.unknowns.restrict(petsc.multiply(self.full, dirichlet))

    def energy_norm(self, x: np.ndarray, dirichlet: np.ndarray | float = 0.0) -> float:
        """The energy norm of a function, but no less than rounding leaves of a constant's."""
        u = self.unknowns.extend(x) + dirichlet
        rounding = 1e-16 * dot(self.comm, u * petsc.diagonal(self.full), u)
        return float(np.sqrt(max(dot(self.comm, u, petsc.multiply(self.full, u)), rounding)))

    def _assemble(self, zero: PETSc.Mat) -> None:
        self._assembled_checksum = self._checksum()
        self.full = assemble_into(zero, self._compiled)

    def _checksum(self) -> int:
        arrays = [f.x.array for f in self.form.coefficients()]
        checksum = 0
        for array in (*arrays, *(constant.value for constant in self.form.constants())):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        return checksum


def fixed_mask(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether each owned degree of freedom has a Dirichlet condition."""
    fixed = np.zeros(_num_local(V), dtype=bool)
    for bc in bcs:
        fixed[compat.constrained_dofs(bc)] = True
    return fixed[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


def _num_local(V: fem.FunctionSpace) -> int:
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs

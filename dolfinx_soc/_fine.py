"""The fine problem: DOLFINx's forms and conditions, assembled and moved to the unknowns."""

import copy
import zlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc

from dolfinx_soc import _arguments as check
from dolfinx_soc import _compat, _inspection, _petsc
from dolfinx_soc._definiteness import require_definite
from dolfinx_soc._mpi import agreed, anywhere, dot, require_same
from dolfinx_soc._partition import Partition
from dolfinx_soc._unknowns import Unknowns

Load: TypeAlias = ufl.Form | fem.Form | PETSc.Vec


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
        self.form, self.bcs, self.order = a, bcs, _inspection.half_order(a)
        self.V: Any = a.arguments()[0].ufl_function_space()
        self.comm = _petsc.lasting(self.V.mesh.comm)
        self._compiled = fem.form(a)
        self._assemble(_compat.create_matrix(self.comm, self._compiled))
        self.fixed = fixed_dofs(self.V, bcs)
        self.unknowns = Unknowns(self.V, partition, self.fixed, periodic)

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
        other._assemble(self.full.duplicate())
        return other

    def is_stale(self) -> bool:
        """Whether the form's coefficients have changed since it was assembled."""
        return anywhere(self.comm, self._checksum() != self._assembled_checksum)

    def dirichlet_values(self) -> np.ndarray:
        """The present Dirichlet values on the owned degrees of freedom, and zero elsewhere."""
        values = np.zeros(_num_local(self.V))
        for bc in self.bcs:
            bc.set(values)
        values = values[: len(self.fixed)]
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise ValueError("The Dirichlet values are not finite. Look for NaN or inf in them.")
        return values

    def boundary_load(self, dirichlet: np.ndarray) -> np.ndarray:
        """The load on the unknowns that stands for Dirichlet values."""
        if not anywhere(self.comm, dirichlet.any()):
            return np.zeros(self.unknowns.size)
        return -self.unknowns.restrict(_petsc.multiply(self.full, dirichlet))

    def energy_norm(self, x: np.ndarray, dirichlet: np.ndarray | float = 0.0) -> float:
        """The energy norm of a function, but no less than rounding leaves of a constant's."""
        u = self.unknowns.extend(x) + dirichlet
        rounding = 1e-16 * dot(self.comm, u * _petsc.diagonal(self.full), u)
        return float(np.sqrt(max(dot(self.comm, u, _petsc.multiply(self.full, u)), rounding)))

    def _assemble(self, zero: PETSc.Mat) -> None:
        self._assembled_checksum = self._checksum()
        self.full = _assemble_into(zero, self._compiled)

    def _checksum(self) -> int:
        arrays = [f.x.array for f in self.form.coefficients()]
        checksum = 0
        for array in (*arrays, *(constant.value for constant in self.form.constants())):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        return checksum


def fixed_dofs(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether each owned degree of freedom has a Dirichlet condition."""
    fixed = np.zeros(_num_local(V), dtype=bool)
    for bc in bcs:
        fixed[_compat.constrained_dofs(bc)] = True
    return fixed[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


def to_unknowns(unknowns: Unknowns, full: PETSc.Mat) -> PETSc.Mat:
    """A matrix on DOLFINx's degrees of freedom, moved to the unknowns."""
    product = full.ptap(unknowns.prolongation)
    with _petsc.destroying(product):  # it holds on to its factors and work space
        return product.copy()


def assemble_matrix(unknowns: Unknowns, form: ufl.Form | fem.Form) -> PETSc.Mat:
    """The matrix of a bilinear form, on the unknowns."""
    compiled = fem.form(form) if isinstance(form, ufl.Form) else form
    full = _compat.create_matrix(unknowns.comm, compiled)
    with _petsc.destroying(full):
        return to_unknowns(unknowns, _assemble_into(full, compiled))


def mass_matrix(unknowns: Unknowns) -> PETSc.Mat:
    """The L² inner product on the unknowns."""
    u, v = ufl.TrialFunction(unknowns.V), ufl.TestFunction(unknowns.V)
    return assemble_matrix(unknowns, ufl.inner(u, v) * ufl.dx)


def num_arguments(form: ufl.Form | fem.Form) -> int:
    """1 for a linear form, 2 for a bilinear one."""
    return len(form.arguments()) if isinstance(form, ufl.Form) else form.rank


def assemble_load(unknowns: Unknowns, L: Load) -> np.ndarray:
    """A linear form, or a vector assembled from one, on the unknowns."""
    V, size = unknowns.V, unknowns.prolongation.getLocalSize()[0]
    is_zero = isinstance(L, ufl.ZeroBaseForm) or (
        isinstance(L, ufl.Form)
        and all(isinstance(i.integrand(), ufl.classes.Zero) for i in L.integrals())
    )
    with agreed(unknowns.comm):
        if isinstance(L, PETSc.Vec):
            require_layout(unknowns, "load", L)
        elif not is_zero:
            check.instance("L", L, (ufl.Form, fem.Form), "a linear form or a PETSc vector")
            if num_arguments(L) != 1:
                raise ValueError("The load is not a linear form. Write it with one test function.")
            _inspection.require_form_on(V, L, "load")
    require_same(unknowns.comm, L=(type(L).__name__, is_zero))
    if isinstance(L, PETSc.Vec):
        values = L.array_r
    elif is_zero:
        values = np.zeros(size)
    else:
        vector = fem.assemble_vector(fem.form(L) if isinstance(L, ufl.Form) else L)
        vector.scatter_reverse(la.InsertMode.add)
        values = vector.array[:size]
    load = unknowns.restrict(values)
    require_finite_load(unknowns, load)
    return load


def require_finite_load(unknowns: Unknowns, load: np.ndarray) -> None:
    """Refuse NaN and inf, on every rank."""
    if anywhere(unknowns.comm, not np.isfinite(load).all()):
        raise ValueError("The load is not finite. Look for NaN, inf or a division by zero in it.")


def require_layout(unknowns: Unknowns, name: str, x: PETSc.Vec | PETSc.Mat) -> None:
    """Refuse a vector, or a block of them, that is not distributed as the space is."""
    if not x.handle:
        raise ValueError(f"The {name} has been destroyed. Keep the Function that owns it alive.")
    sizes = x.getSizes() if isinstance(x, PETSc.Vec) else x.getSizes()[0]
    expected = unknowns.prolongation.getSizes()[0]
    if sizes != expected:
        raise ValueError(
            f"The {name} is from another mesh or function space: its local and global sizes are "
            f"{sizes}, not {expected}. Create it from the operator's space."
        )


def _assemble_into(zero: PETSc.Mat, compiled: fem.Form) -> PETSc.Mat:
    fem_petsc.assemble_matrix(zero, compiled)  # type: ignore[arg-type]
    zero.assemble()
    ones = np.ones(zero.getLocalSize()[1])
    if anywhere(zero.comm.tompi4py(), not np.isfinite(_petsc.multiply(zero, ones)).all()):
        raise ValueError(
            "The form's matrix is not finite. Look for NaN, inf or a division by zero in its "
            "coefficients."
        )
    return zero


def _num_local(V: fem.FunctionSpace) -> int:
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs

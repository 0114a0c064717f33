"""The user's loads and functions: checked, assembled and moved to the unknowns."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol, TypeAlias

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import Compiler, compat, inspection
from dolfinx_soc._support import agreed, allreduce, anywhere, check, petsc, require_same

#: One load: a linear form, compiled or not, or a vector assembled from one.
Load: TypeAlias = ufl.Form | fem.Form | PETSc.Vec | la.Vector
#: Several loads. A matrix has one in each column.
Loads: TypeAlias = Iterable[Load | PETSc.Mat] | PETSc.Mat


class Role(NamedTuple):
    """The names of a load in error messages: in words, and as the user's argument."""

    noun: str
    argument: str

    @classmethod
    def among(cls, argument: str, index: int) -> "Role":
        """The names of one entry of a list, whose `argument` is "inputs" or "outputs"."""
        return cls(f"{argument.removesuffix('s')} `{argument}[{index}]`", f"{argument}[{index}]")


_LOAD = Role("load", "L")


class Dofs(Protocol):
    """A space's owned degrees of freedom, of which some have Dirichlet values."""

    V: fem.FunctionSpace
    comm: MPI.Comm
    compiler: Compiler
    num_dofs: int
    fixed: np.ndarray


def num_arguments(form: ufl.Form | fem.Form) -> int:
    """The number of a form's arguments: 1 if it is linear, and 2 if it is bilinear."""
    return len(form.arguments()) if isinstance(form, ufl.Form) else form.rank


def assemble_load(
    unknowns: Unknowns, L: Load, dirichlet: np.ndarray | None = None, role: Role = _LOAD
) -> np.ndarray:
    """The load vector of a linear form or an assembled vector, on the owned unknowns.

    If the `dirichlet` values are given, a vector that already holds them is refused.
    """
    values = assemble_on_dofs(unknowns, L, role)
    if dirichlet is not None:
        require_unlifted(unknowns, L, values, dirichlet, role)
    return unknowns.restrict(values)


def require_unlifted(
    dofs: Dofs, L: Load, values: np.ndarray, dirichlet: np.ndarray, role: Role = _LOAD
) -> None:
    """Refuse a load vector whose fixed rows hold the Dirichlet values, unless those are zero.

    It has been through ``set_bc``, and would be lifted twice.
    """
    if not isinstance(L, PETSc.Vec | la.Vector):
        return
    given = dirichlet[dofs.fixed]
    found = values[dofs.fixed]
    counts = allreduce(dofs.comm, np.array([given.any(), (found != given).any()], int))
    if counts[0] and not counts[1]:
        raise ValueError(
            f"The {role.noun} already has its Dirichlet values set, and would be lifted twice. "
            "Pass it without apply_lifting and set_bc, or pass the form."
        )


def assemble_on_dofs(dofs: Dofs, L: Load, role: Role = _LOAD) -> np.ndarray:
    """Check a load, and return its vector on DOLFINx's owned degrees of freedom, fixed ones too."""
    V = dofs.V
    size = dofs.num_dofs
    is_zero = inspection.is_zero(L)
    with agreed(dofs.comm):
        if isinstance(L, PETSc.Vec):
            require_layout(dofs, role.noun, L)
        elif isinstance(L, la.Vector):
            _require_native_layout(dofs, role.noun, L)
        elif not is_zero:
            check.instance(role.argument, L, (ufl.Form, fem.Form), "a linear form or a vector")
            if num_arguments(L) != 1:
                raise ValueError(
                    f"The {role.noun} is not a linear form. Write it with one test function."
                )
            inspection.require_form_on(V, L, role.noun, dofs.compiler.entity_maps)
    require_same(dofs.comm, **{role.argument: (type(L).__name__, is_zero)})
    if isinstance(L, PETSc.Vec):
        values = L.array_r
    elif isinstance(L, la.Vector):
        values = L.array[:size]
    elif is_zero:
        values = np.zeros(size)
    else:
        vector = fem.assemble_vector(dofs.compiler(L))
        vector.scatter_reverse(la.InsertMode.add)
        values = vector.array[:size]
    if anywhere(dofs.comm, not np.isfinite(values).all()):
        require_finite_load(dofs, np.delete(values, dofs.fixed), role)
        return np.where(np.isfinite(values), values, 0)  # only where the solution is given
    return values


def load_columns(unknowns: Unknowns, loads: Load | PETSc.Mat, role: Role) -> sp.csc_array:
    """A load, or a matrix of loads, as a sparse array (owned degree of freedom, load)."""
    require_same(unknowns.comm, **{role.argument: isinstance(loads, PETSc.Mat)})
    if not isinstance(loads, PETSc.Mat):
        values = assemble_on_dofs(unknowns, loads, role)
        (rows,) = values.nonzero()
        return sp.csc_array((values[rows], rows, [0, len(rows)]), (len(values), 1))
    with agreed(unknowns.comm):
        require_layout(unknowns, f"matrix `{role.argument}`", loads)
        if not loads.isAssembled():
            raise ValueError(
                f"The matrix `{role.argument}` is not assembled. Call its assemble() first."
            )
        is_dense = "dense" in loads.getType()
        columns = sp.csc_array(loads.getDenseArray(True) if is_dense else petsc.to_scipy(loads))
    require_finite_load(unknowns, columns.data, role)
    return columns


def values_of(dofs: Dofs, u: fem.Function, name: str, must_be_finite: bool = True) -> np.ndarray:
    """Check a user's function, and return a view of its owned values. Call it inside `agreed`."""
    check.instance(name, u, fem.Function, "a dolfinx.fem.Function")
    if not compat.is_same_space(u.function_space, dofs.V):
        raise ValueError(
            f"`{name}` is from another mesh or function space. Interpolate it into the operator's."
        )
    values = u.x.array[: dofs.num_dofs]
    if values.dtype != np.float64:
        raise TypeError(f"`{name}` has the scalar type {values.dtype}. Use float64.")
    if must_be_finite and not np.isfinite(values).all():
        raise ValueError(f"`{name}` is not finite. Look for NaN or inf in it.")
    return values


def require_finite_load(dofs: Dofs, load: np.ndarray, role: Role = _LOAD) -> None:
    """Refuse a load that has NaN or inf, on every rank."""
    if anywhere(dofs.comm, not np.isfinite(load).all()):
        raise ValueError(
            f"The {role.noun} is not finite. Look for NaN, inf or a division by zero in it."
        )


def require_layout(dofs: Dofs, name: str, x: PETSc.Vec | PETSc.Mat) -> None:
    """Refuse a vector, or a block of them, that is not distributed as the space is."""
    if not x.handle:
        raise ValueError(f"The {name} has been destroyed. Keep the Function that owns it alive.")
    sizes = x.getSizes() if isinstance(x, PETSc.Vec) else x.getSizes()[0]
    expected = _layout(dofs)
    if sizes != expected:
        raise ValueError(
            f"The {name} is from another mesh or function space: its local and global sizes are "
            f"{sizes}, not {expected}. Create it from the operator's space."
        )


def _require_native_layout(dofs: Dofs, name: str, x: la.Vector) -> None:
    """Refuse a ``dolfinx.la.Vector`` that is not float64, or not distributed as the space is."""
    sizes = tuple(x.block_size * n for n in (x.index_map.size_local, x.index_map.size_global))
    if sizes != _layout(dofs):
        raise ValueError(
            f"The {name} is from another mesh or function space. Create it from the operator's "
            "space."
        )
    if x.array.dtype != np.float64:
        raise TypeError(
            f"The scalar type of the {name}, {x.array.dtype}, is not supported. Use float64."
        )


def _layout(dofs: Dofs) -> tuple[int, int]:
    """The numbers of degrees of freedom that this rank owns, and that all ranks do."""
    return dofs.num_dofs, dofs.V.dofmap.index_map.size_global * dofs.V.dofmap.index_map_bs

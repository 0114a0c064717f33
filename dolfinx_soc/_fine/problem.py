"""The user's forms and conditions, as they were when assembled."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, Literal, NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine.assembled_form import AssembledForm
from dolfinx_soc._fine.assembly import (
    full_mass_matrix,
    plain_mass,
    to_unknowns,
)
from dolfinx_soc._fine.definiteness import is_semidefinite, require_definite
from dolfinx_soc._fine.dirichlet import Lifting, dirichlet_values, fixed_mask
from dolfinx_soc._fine.null_space import NullSpace
from dolfinx_soc._fine.periodic import Periodic
from dolfinx_soc._fine.saved_arrays import SavedArrays
from dolfinx_soc._fine.shift import automatic_shift
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import Compiler, elements, inspection
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import anywhere, dot, memory, petsc

#: An automatic shift stays through an update while it is within this factor of the new choice.
_STILL_GOOD = 8


class Forms(NamedTuple):
    """The user's forms, conditions and shift. The user may go on changing their values."""

    a: ufl.Form
    mass: ufl.Form | None
    bcs: Sequence[fem.DirichletBC]
    compiler: Compiler
    shift: float | Literal["auto"] | None = None


class FineProblem:
    """The matrices of the user's forms at one moment. It is never changed in place.

    Args:
        forms: The forms and conditions.
        partition: The coarse cells.
        periodic: The axes along which the bounding box wraps, or the lattice vectors.
        earlier: The same problem at an earlier moment, from which to keep what still holds.
        shift: The value that an automatic shift had when it was saved.

    Attributes:
        order: k, half the order of the operator.
        unshifted: The user's form.
        mass: The user's mass form, if there is one.
        inertia: The user's mass form, or else the L² inner product if a shift needs one.
        stiffness: The form that is compressed: the user's, plus `shift` times `inertia`.
    """

    def __init__(
        self,
        forms: Forms,
        partition: Partition,
        periodic: Periodic,
        earlier: "FineProblem | None" = None,
        shift: float | None = None,
    ):
        self.forms = forms
        self.order = inspection.operator_order(forms.a)
        self.V: Any = forms.a.arguments()[0].ufl_function_space()
        self.comm = petsc.lasting(self.V.mesh.comm)
        self._geometry = SavedArrays(self.V.mesh.geometry.x)
        self._last_bits = 1e-15 * np.abs(self.V.mesh.geometry.x).max(initial=0)
        if earlier is None:
            # A row has about two cells' entries, and five copies of the matrix meet at the peak.
            entries = (
                2 * elements.num_local_dofs(self.V) * self.V.dofmap.list.shape[1] * self.V.dofmap.bs
            )
            if inspection.has_interior_facets(forms.a):  # then it has those cells' neighbours too
                entries *= self.V.mesh.topology.dim + 1
            cure = "Use a coarser mesh, or more machines"
            memory.require(self.comm, 5 * 12.0 * entries, "Assembling this form", cure)
        self.unknowns: Unknowns
        if earlier is None or anywhere(self.comm, earlier.has_moved()):
            self.unknowns = Unknowns(
                self.V, partition, fixed_mask(self.V, forms.bcs), periodic, forms.compiler
            )
        else:
            self.unknowns = earlier.unknowns
        self.unshifted: AssembledForm = AssembledForm(
            self.unknowns, forms.a, earlier.unshifted.compiled if earlier else None
        )
        self.inertia: AssembledForm | None = self._assemble_mass(
            earlier.inertia if earlier else None
        )
        self.mass = None if forms.mass is None else self.inertia
        if forms.mass is not None and not inspection.half_order(forms.mass):
            self.require_true_mass("a mass without derivatives, unlike a prestress,")
        self.stiffness = self.unshifted
        self.shift = 0.0
        if self.inertia and forms.shift is not None:
            self.require_true_mass("a `shift`")
            if forms.shift != "auto":
                shift = forms.shift
            elif shift is None:
                floor, shift = automatic_shift(self.unshifted, self.inertia, self.order)
                # The same shift keeps the patches that have not changed.
                if (
                    earlier
                    and max(floor, shift / _STILL_GOOD) <= earlier.shift <= _STILL_GOOD * shift
                ):
                    shift = earlier.shift
            self.stiffness = self.unshifted.plus(shift, self.inertia)
            self.shift = shift

    def _assemble_mass(self, before: AssembledForm | None) -> AssembledForm | None:
        """The form for `inertia`, assembled. The one from `before` is kept if it is current."""
        unknowns = self.unknowns
        form = self.forms.mass
        if before is not None:
            is_current = before.unknowns is unknowns and not before.has_changed()
            is_stale = anywhere(self.comm, not is_current)
            return AssembledForm(unknowns, before.form, before.compiled) if is_stale else before
        if form is None and self.forms.shift is not None:
            form = plain_mass(self.V)
            return AssembledForm(unknowns, form, unknowns.compiler.own(form))
        return None if form is None else AssembledForm(unknowns, form)

    def without_shift(self) -> "FineProblem":
        """A copy whose stiffness is the user's form itself, with no shift."""
        problem = copy.copy(self)
        problem.stiffness = self.unshifted
        problem.shift = 0.0
        return problem

    @cached_property
    def null_space(self) -> NullSpace:
        """The null space of the user's unshifted form. Only a problem with a shift has one."""
        assert self.inertia is not None
        mass = self.inertia.matrix
        weights = petsc.diagonal(self.matrix)
        return NullSpace(self.unshifted.matrix, mass, weights, self.unknowns, self.order)

    @property
    def interface_depth(self) -> int:
        """The nodes across an interface. Interior-facet terms make it a layer of fine cells."""
        is_layer = inspection.has_interior_facets(self.forms.a)
        return (
            elements.degree(self.V) + 1 if is_layer and not elements.is_discontinuous(self.V) else 1
        )

    @property
    def matrix(self) -> PETSc.Mat:
        """The stiffness matrix A on the unknowns, with any shift."""
        return self.stiffness.matrix

    @property
    def mass_matrix(self) -> PETSc.Mat:
        """The mass matrix M on the unknowns. By default it is that of L², on the mesh as it was."""
        return self.inertia.matrix if self.inertia else self._plain_mass

    @cached_property
    def full_mass_matrix(self) -> PETSc.Mat:
        """The mass matrix M on DOLFINx's degrees of freedom."""
        return self.inertia.full if self.inertia else self._assemble_plain_mass()

    @cached_property
    def _plain_mass(self) -> PETSc.Mat:
        with petsc.destroying(full := self._assemble_plain_mass()):
            return to_unknowns(self.unknowns, full)

    def _assemble_plain_mass(self) -> PETSc.Mat:
        with self.on_its_mesh():
            return full_mass_matrix(self.unknowns)

    @cached_property
    def has_indefinite_mass(self) -> bool:
        """Whether the mass form gives some function a negative square, as a prestress may."""
        mass = self.mass
        return mass is not None and not (mass.is_definite or is_semidefinite(mass.matrix))

    def require_true_mass(self, call: str) -> None:
        """Refuse an indefinite mass form. The message names `call` as what cannot take it."""
        if self.has_indefinite_mass:
            raise ValueError(
                "The mass form is not positive: it gives some function a negative square, which "
                f"{call} cannot take. Make its density positive or zero everywhere, and integrate "
                "it exactly."
            )

    @contextmanager
    def on_its_mesh(self) -> Iterator[None]:
        """Inside a `with` block, put the mesh back where it was when this was assembled."""
        x = self.V.mesh.geometry.x
        with self._geometry.restore(x) if self.has_moved() else nullcontext():
            yield

    def require_definite(self) -> None:
        """Refuse a matrix that is seen not to be symmetric positive definite."""
        require_definite(self.matrix, self.unknowns, self.order)

    def reassemble(self) -> "FineProblem":
        """The problem with the present coefficients and mesh."""
        return FineProblem(self.forms, self.unknowns.partition, self.unknowns.periodic, self)

    def has_moved(self) -> bool:
        """Whether this rank's part of the mesh has moved since it was assembled."""
        return self._geometry.differs_from(self.V.mesh.geometry.x, atol=self._last_bits)

    def is_stale(self) -> bool:
        """Whether coefficients have changed, or the mesh has moved, since it was assembled."""
        changes = [form.has_changed() for form in (self.stiffness, self.mass) if form]
        return anywhere(self.comm, any(changes) or self.has_moved())

    def dirichlet_values(self, only: Sequence[fem.DirichletBC] | None = None) -> np.ndarray:
        """The present Dirichlet values on the owned degrees of freedom, and zero elsewhere.

        With `only` some conditions, the others give zero.
        """
        return dirichlet_values(self.unknowns, self.forms.bcs, only)

    def is_homogeneous(self, dirichlet: np.ndarray) -> bool:
        """Whether all the Dirichlet values are zero."""
        return not anywhere(self.comm, dirichlet[self.unknowns.fixed].any())

    def lifting(self, dirichlet: np.ndarray | None) -> Lifting:
        """The load on the unknowns that stands for Dirichlet values, and their own energy."""
        if dirichlet is None or self.is_homogeneous(dirichlet):
            return Lifting(dirichlet)
        forces = petsc.multiply(self.stiffness.full, dirichlet)
        energy = dot(self.comm, dirichlet, forces)
        return Lifting(dirichlet, -self.unknowns.restrict(forces), energy)

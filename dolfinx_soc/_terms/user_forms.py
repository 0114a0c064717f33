"""The user's own forms behind a parametric model, which the user may go on changing."""

from collections.abc import Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import (
    Forms,
    Lifting,
    Periodic,
    Unknowns,
    assemble_full,
    assemble_load,
    dirichlet_values,
    fixed_mask,
    to_unknowns,
)
from dolfinx_soc._host import compat
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import anywhere, checksum, dot, petsc
from dolfinx_soc._terms.assembly import holds
from dolfinx_soc._terms.coarse_cells import coarse_cells
from dolfinx_soc._terms.parameters import Coefficients
from dolfinx_soc._terms.ports import FinePorts, Port


class UserForms:
    """The arguments of `parametric`, on the unknowns of their space.

    Args:
        forms: With the conditions and the compiler.
        operators: The bilinear forms by name, with the stiffness first.
        coefficients: The parameters.
        ports: The inputs and the outputs.
        partition: The coarse cells, unless they are to follow the regions.
        periodic: The axes along which the bounding box wraps, or the lattice vectors.

    Attributes:
        dirichlet: The values on the owned degrees of freedom, as they were at the start.
    """

    def __init__(
        self,
        forms: Forms,
        operators: dict[str, ufl.Form],
        coefficients: Coefficients,
        ports: tuple[Sequence[Port], Sequence[Port]],
        partition: Partition | None,
        periodic: Periodic,
    ):
        V: Any = forms.a.arguments()[0].ufl_function_space()
        self.operators = operators
        self.coefficients = coefficients
        self.inputs, self.outputs = ports
        self._bcs = forms.bcs
        self._all = [*operators.values(), *(port.load for some in ports for port in some)]
        self._require_held()
        partition = partition or coarse_cells(V, coefficients)
        self.unknowns = Unknowns(V, partition, fixed_mask(V, forms.bcs), periodic, forms.compiler)
        if not self.unknowns.num_fine:
            raise ValueError("The conditions fix every degree of freedom. Use a finer mesh.")
        self._require_fixed()
        self.dirichlet = dirichlet_values(self.unknowns, self._bcs)
        self._as_built = self._checksums()

    def have_changed(self) -> bool:
        """Whether the mesh, a Dirichlet value or a coefficient that is no parameter has changed."""
        return anywhere(self.unknowns.comm, self._checksums() != self._as_built)

    def matrix(self, mu: np.ndarray, name: str) -> tuple[PETSc.Mat, Lifting]:
        """An operator's matrix for some parameters, and its Dirichlet values, as they now stand."""
        unknowns = self.unknowns
        with self.coefficients.assign(mu):
            full = assemble_full(unknowns.comm, unknowns.compiler(self.operators[name]))
        with petsc.destroying(full):
            values = dirichlet_values(unknowns, self._bcs)
            forces = petsc.multiply(full, values)
            energy = dot(unknowns.comm, values, forces)
            return to_unknowns(unknowns, full), Lifting(values, -unknowns.restrict(forces), energy)

    def loads(
        self, mu: np.ndarray, as_built: FinePorts, values: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Each input on the unknowns for some parameters, with the forms as they now stand.

        A vector or a matrix, which its owner may have destroyed, is taken from the inputs as they
        were built, for these values of the tape.
        """
        columns = as_built.matrix(values).tocsc()
        for i, origin in enumerate(as_built.origins):
            load, role = self.inputs[origin]
            if isinstance(load, ufl.Form | fem.Form):
                with self.coefficients.assign(mu):
                    assembled = assemble_load(self.unknowns, load, role=role)
                yield assembled
            else:
                yield columns[:, [i]].toarray()[:, 0]

    def _checksums(self) -> list[Any]:
        with self.coefficients.assign(self.coefficients.ranges.low):
            arrays = [array for form in self._all for array in _data_of(form)]
            values = dirichlet_values(self.unknowns, self._bcs)
            return checksum(self.unknowns.V.mesh.geometry.x, values, *arrays)

    def _require_held(self) -> None:
        coefficients = self.coefficients
        pairs = zip(coefficients.first_variables, coefficients.ranges.names, strict=True)
        for coefficient, name in pairs:
            if not any(holds(form, coefficient) for form in self._all):
                raise ValueError(
                    f"None of the UFL forms holds the parameter {name}. Pass the very coefficient "
                    "that they are written with. A compiled form or a Dirichlet value cannot hold "
                    "one."
                )

    def _require_fixed(self) -> None:
        """Refuse what changes with the parameters, but has no expression to separate."""
        compiled = [form for form in self._all if isinstance(form, fem.Form)]
        seen = []
        for mu in (self.coefficients.ranges.low, self.coefficients.ranges.high):
            with self.coefficients.assign(mu):
                arrays = [array for form in compiled for array in _data_of(form)]
                seen.append(
                    (checksum(dirichlet_values(self.unknowns, self._bcs)), checksum(*arrays))
                )
        (values, data), (other_values, other_data) = seen
        if anywhere(self.unknowns.comm, values != other_values):
            raise ValueError(
                "A Dirichlet value holds a parameter, which is not supported. Impose it by a "
                "penalty or a Robin term in the forms."
            )
        if anywhere(self.unknowns.comm, data != other_data):
            raise ValueError("A compiled form holds a parameter. Pass the UFL form in its place.")


def _data_of(form: Any) -> list[np.ndarray]:
    """The values of a form's constants and functions. A vector or a matrix has none."""
    if isinstance(form, ufl.Form):
        return [*(c.value for c in form.constants()), *(f.x.array for f in form.coefficients())]
    return compat.coefficients_of(form) if isinstance(form, fem.Form) else []

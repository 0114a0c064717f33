"""The user's own forms behind a parametric model, which the user may go on changing."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_soc._fine import (
    Forms,
    Lifting,
    Periodic,
    Unknowns,
    assemble_full,
    assemble_load,
    assemble_on_dofs,
    dirichlet_values,
    fixed_mask,
    to_unknowns,
)
from dolfinx_soc._host import compat
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import agreed, allreduce, anywhere, checksum, dot, petsc
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.coarse_cells import coarse_cells
from dolfinx_soc._terms.coefficients import Coefficients, array_of
from dolfinx_soc._terms.entries import DirichletValues
from dolfinx_soc._terms.functionals import is_functional
from dolfinx_soc._terms.parameters import coefficients_in, holds
from dolfinx_soc._terms.ports import FinePorts, Port
from dolfinx_soc._terms.residual import Residual
from dolfinx_soc._terms.states import States

#: A displacement is tested for so many random parameters, besides both ends of the ranges.
_UPRIGHT_TRIALS = 24


class UserForms:
    """The arguments of `parametric`, on the unknowns of their space.

    Args:
        forms: With the conditions and the compiler.
        operators: The bilinear forms by name, with the stiffness first.
        coefficients: The parameters.
        ports: The inputs and the outputs.
        partition: The coarse cells, unless they are to follow the regions.
        periodic: The axes along which the bounding box wraps, or the lattice vectors.
        residual: If the problem is nonlinear. The stiffness is then its frozen Jacobian.

    Attributes:
        conditions: The inputs that are Dirichlet conditions, by their places in the user's list.
        inputs: In which each of those is a load of zero.
        dirichlet: The values of the conditions, as they were at the start.
    """

    def __init__(
        self,
        forms: Forms,
        operators: dict[str, ufl.Form],
        coefficients: Coefficients,
        ports: tuple[Sequence[Port], Sequence[Port]],
        partition: Partition | None,
        periodic: Periodic,
        residual: Residual | None,
    ):
        V: Any = forms.a.arguments()[0].ufl_function_space()
        self.operators = operators
        self.residual = residual
        self.coefficients = coefficients
        inputs, self.outputs = ports
        self.conditions = {
            i: x for i, (x, _) in enumerate(inputs) if isinstance(x, fem.DirichletBC)
        }
        nothing = fem.Function(V).x if self.conditions else None
        self.inputs = [
            x._replace(load=nothing) if i in self.conditions else x for i, x in enumerate(inputs)
        ]
        self._bcs = forms.bcs
        self._ports = [port.load for some in ports for port in some]
        self._all = [*([residual.form] if residual else operators.values()), *self._ports]
        self._require_conditions(V)
        partition = partition or coarse_cells(V, coefficients, residual is not None)
        self.unknowns = Unknowns(V, partition, fixed_mask(V, forms.bcs), periodic, forms.compiler)
        if not self.unknowns.num_fine:
            raise ValueError("The conditions fix every degree of freedom. Use a finer mesh.")
        self._require_fixed()
        self.dirichlet = self._find_dirichlet_values()
        self._require_held()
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
            values = self.dirichlet_at(mu)
            forces = petsc.multiply(full, values)
            energy = dot(unknowns.comm, values, forces)
            return to_unknowns(unknowns, full), Lifting(values, -unknowns.restrict(forces), energy)

    def loads(
        self,
        mu: np.ndarray,
        as_built: FinePorts,
        weights: np.ndarray,
        values: np.ndarray,
        chosen: Iterable[int],
    ) -> Iterator[np.ndarray]:
        """Some inputs on the unknowns for some parameters, with the forms as they now stand.

        A vector or a matrix, which its owner may have destroyed, is taken from the inputs as they
        were built, for these values of the tape. Each row has the weight of its equation.
        """
        columns = as_built.matrix(values).tocsc()
        for i in chosen:
            load, role = self.inputs[as_built.origins[i]]
            if isinstance(load, ufl.Form | fem.Form):
                with self.coefficients.assign(mu):
                    assembled = assemble_load(self.unknowns, load, role=role)
                yield weights * assembled
            else:
                yield columns[:, [i]].toarray()[:, 0]

    def outputs_of(
        self, mu: np.ndarray, x: np.ndarray, as_built: FinePorts, values: np.ndarray
    ) -> np.ndarray:
        """The outputs of rows x on the unknowns, with the Dirichlet values, as (rows, outputs).

        Those that are vectors or matrices are taken as `loads` takes them.
        """
        unknowns = self.unknowns
        comm = unknowns.comm
        found = allreduce(comm, x @ as_built.matrix(values)) + as_built.on_lifting @ as_built.sums(
            values
        )
        dirichlet = self.dirichlet_at(mu)
        fields = [unknowns.function(row, dirichlet) for row in x]
        for i, origin in enumerate(as_built.origins):
            output, role = self.outputs[origin]
            if is_functional(output):
                found[:, i] = self.functional(unknowns.compiler(output), mu, x, np.ones(len(x)))
            elif isinstance(output, ufl.Form):
                with self.coefficients.assign(mu):
                    probe = assemble_on_dofs(unknowns, output, role)
                found[:, i] = [dot(comm, probe, u.x.array[: len(probe)]) for u in fields]
        return found

    def functional(
        self, output: fem.Form, mu: np.ndarray, x: np.ndarray, lifted: np.ndarray
    ) -> np.ndarray:
        """A compiled functional of rows x, each with a multiple of the Dirichlet values."""
        dirichlet = self.dirichlet.at(mu)
        found = np.zeros(len(x))
        with self.coefficients.assign(mu):
            for i, row in enumerate(x):
                self.unknowns.function(row, lifted[i] * dirichlet, self.coefficients.unknown)
                found[i] = fem.assemble_scalar(output)
        return allreduce(self.unknowns.comm, found)

    def states(self, mus: np.ndarray, solutions: np.ndarray) -> States:
        """Rows of parameters with their solutions on the unknowns, to interpolate at."""
        return States(self.unknowns, self.coefficients, self.dirichlet, mus, solutions)

    def require_upright(self, box: Box) -> None:
        """Refuse a displacement that turns a cell over, for some parameters in a box."""
        if (displacement := self.coefficients.displacement) is None:
            return
        rng = np.random.default_rng(0)
        corners = box.corners(rng, np.full(_UPRIGHT_TRIALS, 0.5))
        for mu in np.vstack([box.ends(rng), corners[::2], box.draw(rng, _UPRIGHT_TRIALS // 2)]):
            with agreed(self.unknowns.comm), self.coefficients.assign(mu, moves_mesh=False):
                if (point := displacement.turned_cell()) is not None:
                    place = ", ".join(f"{x:.4g}" for x in point)
                    raise ValueError(
                        f"The `displacement` turns over the cell at ({place}), or is not finite "
                        f"there, for {self.coefficients.ranges.describe(mu)}. Narrow the ranges, "
                        "or spread the displacement over more cells."
                    )

    def dirichlet_at(self, mu: np.ndarray) -> np.ndarray:
        """The present values of the conditions, of which each that is an input has its signal."""
        driven = list(self.conditions.values())
        fixed = [bc for bc in self._bcs if not any(bc is other for other in driven)]
        with self.coefficients.assign(mu, moves_mesh=False):
            values = dirichlet_values(self.unknowns, self._bcs, fixed)
            for bc, signal in zip(driven, mu[len(mu) - len(driven) :], strict=True):
                values += signal * dirichlet_values(self.unknowns, self._bcs, [bc])
        return values

    def _find_dirichlet_values(self) -> DirichletValues:
        """They are affine in the parameters, since a condition has a coefficient's own values."""
        comm = self.unknowns.comm
        ranges = self.coefficients.ranges
        size = len(ranges.low)
        fixed = self.dirichlet_at(np.zeros(size))
        trial = np.random.default_rng(0).uniform(1, 2, size)
        columns = [sp.csc_array((len(fixed), 1))] * size
        parameters = []
        for own in np.split(np.arange(size), np.cumsum(ranges.sizes)[:-1]):
            if anywhere(
                comm, (self.dirichlet_at(trial * np.isin(range(size), own)) != fixed).any()
            ):
                for i in own.tolist():
                    columns[i] = sp.csc_array(
                        (self.dirichlet_at(np.eye(1, size, i)[0]) - fixed)[:, None]
                    )
                    parameters += [i] * anywhere(comm, columns[i].nnz)
        found = DirichletValues(fixed, sp.hstack(columns, "csc"), parameters)
        expected = self.dirichlet_at(trial)
        if anywhere(
            comm,
            not np.allclose(found.at(trial), expected, 1e-9, 1e-9 * abs(expected).max(initial=0)),
        ):
            raise ValueError(
                "A condition that is an input holds a parameter too. Its signal scales its values "
                "already, so leave it out of the `inputs` or of the `parameters`."
            )
        return found

    def _checksums(self) -> list[Any]:
        ranges = self.coefficients.ranges
        with self.coefficients.assign(ranges.low, moves_mesh=False):
            arrays = [array for form in self._all for array in _data_of(form)]
            arrays += map(array_of, self._moving)
            values = dirichlet_values(self.unknowns, self._bcs)
            return checksum(self.unknowns.V.mesh.geometry.x, values, *arrays)

    @property
    def _moving(self) -> list[Any]:
        """The coefficients of the displacement."""
        displacement = self.coefficients.displacement
        return coefficients_in([displacement.expression] if displacement else [])

    def _require_conditions(self, V: fem.FunctionSpace) -> None:
        with agreed(V.mesh.comm):
            if any(isinstance(load, fem.DirichletBC) for load, _ in self.outputs):
                raise TypeError(
                    "A DirichletBC cannot be an output. Pass a linear form or a vector."
                )
            if not all(any(bc is other for other in self._bcs) for bc in self.conditions.values()):
                raise ValueError(
                    "An input is a DirichletBC that the model does not have. Pass the very object "
                    "that is among the `bcs`."
                )

    def _require_held(self) -> None:
        coefficients = self.coefficients
        is_held = coefficients.held_by(self._moving)
        is_held[[i for i in self.dirichlet.parameters if i < len(is_held)]] = True
        for coefficient, name in zip(
            coefficients.first_variables, coefficients.ranges.names, strict=False
        ):
            is_in_form = any(holds(form, coefficient) for form in self._all)
            if not (is_in_form or is_held[coefficients.held_by([coefficient])].any()):
                raise ValueError(
                    f"None of the UFL forms holds the parameter {name}, and no condition does. "
                    "Pass the very coefficient that they are written with. A compiled form cannot "
                    "hold one."
                )

    def _require_fixed(self) -> None:
        """Refuse what changes with the parameters or the unknown, but must not."""
        coefficients = self.coefficients
        compiled = [form for form in self._all if isinstance(form, fem.Form)]
        seen = []
        for mu in (coefficients.ranges.low, coefficients.ranges.high):
            with coefficients.assign(mu, moves_mesh=False):
                seen.append(checksum(*(array for form in compiled for array in _data_of(form))))
        if anywhere(self.unknowns.comm, seen[0] != seen[1]):
            raise ValueError("A compiled form holds a parameter. Pass the UFL form in its place.")
        if compiled and coefficients.displacement:
            raise ValueError(
                "A compiled form cannot be moved by the `displacement`. Pass the UFL form."
            )
        unknown = coefficients.unknown
        others = [x for x in (*self.operators.values(), *self._ports) if not is_functional(x)]
        is_misused = any(x is unknown for x in (*self._moving, *coefficients.first_variables))
        if is_misused or any(holds(form, unknown) for form in others):
            raise ValueError(
                "`unknown` may stand only in a residual, and in outputs that have no test "
                "function. For coefficients that depend on the solution, pass the residual in "
                "place of `a`."
            )


def _data_of(form: Any) -> list[np.ndarray]:
    """The values of a form's constants and functions. A vector or a matrix has none."""
    if isinstance(form, ufl.Form):
        return [*(c.value for c in form.constants()), *(f.x.array for f in form.coefficients())]
    return compat.coefficients_of(form) if isinstance(form, fem.Form) else []

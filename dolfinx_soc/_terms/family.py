"""The fine problem for all parameters at once: named operators and ports, as sums of terms."""

from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_soc._evaluation import STIFFNESS, Ranges, Tape
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._support import distinct_everywhere, memory
from dolfinx_soc._terms.assembly import Entries, TermAssembler
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.formulas import Recorder
from dolfinx_soc._terms.operators import FineMatrix, FineOperator, by_cell
from dolfinx_soc._terms.ports import FinePorts, PortEntries
from dolfinx_soc._terms.rewriting import principal_form
from dolfinx_soc._terms.user_forms import UserForms


class Family(NamedTuple):
    """The operators, the inputs and the outputs on the unknowns, for any parameters.

    Attributes:
        form: The stiffness, as the user wrote it.
        box: The ranges, with the landmarks of all the forms.
        dirichlet: The values on the owned degrees of freedom.
        closures: For each owned coarse cell, the rows of its terms. See `by_cell`.
        operators: By name, with the stiffness first.
        principal: The stiffness's highest derivatives, field by field. Errors are measured in it,
            since neither an offset nor a penalty has energy there. It may be the stiffness itself.
    """

    form: ufl.Form
    unknowns: Unknowns
    ranges: Ranges
    box: Box
    tape: Tape
    dirichlet: np.ndarray
    closures: dict[int, np.ndarray]
    operators: dict[str, FineOperator]
    principal: FineOperator
    inputs: FinePorts
    outputs: FinePorts

    @property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.unknowns.comm

    def matrix(self, mu: np.ndarray, multiples: Mapping[str, float]) -> FineMatrix:
        """A combination of the operators, given by their names, for some parameters."""
        values = self.tape.values(mu)
        return FineMatrix([(self.operators[name], x * values) for name, x in multiples.items()])

    def is_in_operators(self) -> np.ndarray:
        """For each parameter, whether any operator depends on it."""
        own = [terms.factors for A in self.operators.values() for terms in A.cells.values()]
        return self.tape.reads(distinct_everywhere(self.comm, np.concatenate([[0], *own])[1:]))


def separate(forms: UserForms) -> Family:
    """Find the factors of the user's forms, and assemble the terms that those multiply."""
    unknowns = forms.unknowns
    coefficients = forms.coefficients
    ranges = coefficients.ranges
    V = unknowns.V
    num_entries = V.dofmap.list.size * V.dofmap.list.shape[1] * V.dofmap.bs**2
    memory.require(unknowns.comm, 60.0 * num_entries, "Separating this form", "Use a coarser mesh")
    recorder = Recorder(len(ranges.low))
    assembler = TermAssembler(unknowns, coefficients, forms.dirichlet, recorder)
    found = [
        Entries.join(list(assembler.entries(form, "form" if name == STIFFNESS else f"{name} form")))
        for name, form in forms.operators.items()
    ]
    a = forms.operators[STIFFNESS]
    principal = principal_form(a)
    is_plain = not V.ufl_element().is_mixed and len(a.integrals_by_type("cell")) == len(
        a.integrals()
    )
    has_own_principal = principal is not None and not (principal is a and is_plain)
    if has_own_principal:
        found.append(Entries.join(list(assembler.entries(principal, "form", is_principal=True))))
    ports = [PortEntries(assembler, some) for some in (forms.inputs, forms.outputs)]

    tape, places = recorder.finish()
    landmarks = [assembler.box.landmarks[variable] for variable in coefficients.variable_of]
    box = Box.plain(ranges.low, ranges.high).with_landmarks(landmarks)
    found = [entries._replace(factors=places[entries.factors]) for entries in found]
    closures, cells = by_cell(unknowns, found)
    values = tape.values(box.trial_point())
    operators = [FineOperator(unknowns, found.pop(0), own, values) for own in cells]
    return Family(
        a,
        unknowns,
        ranges,
        box,
        tape,
        forms.dirichlet,
        closures,
        dict(zip(forms.operators, operators, strict=False)),
        operators[-1 if has_own_principal else 0],
        *(some.gather(places) for some in ports),
    )

"""The fine problem for all parameters at once: named operators and ports, as sums of terms."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl

from dolfinx_soc._evaluation import MASS, STIFFNESS, Ranges, Tape, quadratic_name
from dolfinx_soc._fine import Unknowns, polynomial_fields, require_no_saddle_point
from dolfinx_soc._support import allreduce, anywhere, memory
from dolfinx_soc._terms.assembly import TermAssembler
from dolfinx_soc._terms.balance import equation_weights, product_entries, typical_solution
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.entries import DirichletValues, Entries
from dolfinx_soc._terms.floating import FineFloating, find_floating
from dolfinx_soc._terms.interpolation import Closeness
from dolfinx_soc._terms.operators import FineMatrix, FineOperator, by_cell
from dolfinx_soc._terms.ports import FinePorts, PortEntries
from dolfinx_soc._terms.rewriting import principal_form
from dolfinx_soc._terms.user_forms import UserForms

#: Symmetry and the mass are tested at both ends of the ranges, and at so many random parameters.
_TRIALS = 32
_PRODUCT = "product"
_PRINCIPAL = "principal"


class Principal(NamedTuple):
    """The stiffness's highest derivatives, field by field, where no offset or penalty has energy.

    Attributes:
        operator: It takes a function less a constant, so that rounding gives that no energy either.
        centre: For each component, the constant that is taken from its Dirichlet values.
        is_held: For each component, whether it has any. If not, any constant may be taken.
    """

    operator: FineOperator
    centre: np.ndarray
    is_held: np.ndarray


class Family(NamedTuple):
    """The operators, the inputs and the outputs on the unknowns, for any parameters.

    Attributes:
        form: The stiffness, as the user wrote it.
        box: The ranges, with the landmarks of all the forms.
        dirichlet: The values of the conditions.
        closures: For each owned coarse cell, the rows of its terms. See `by_cell`.
        operators: By name, with the stiffness first.
        product: What norms are taken in: the stiffness if that is symmetric. See `balance`.
        weights: For each owned unknown, what its equation has been multiplied by.
        principal: What errors are measured in besides the stiffness, unless that is the same.
        floating: If the user has allowed for a form that is singular or indefinite.
        other_outputs: Those that are neither affine nor quadratic, by their numbers. Each takes
            parameters, rows on the unknowns and their multiples of the Dirichlet values.
        is_interpolated: Whether some terms only come near to their form.
        num_signals: So many last parameters multiply the conditions that are inputs.
    """

    form: ufl.Form
    unknowns: Unknowns
    ranges: Ranges
    box: Box
    tape: Tape
    dirichlet: DirichletValues
    closures: dict[int, np.ndarray]
    operators: dict[str, FineOperator]
    product: FineOperator
    weights: np.ndarray
    principal: Principal | None
    inputs: FinePorts
    outputs: FinePorts
    floating: FineFloating | None
    other_outputs: dict[int, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]]
    is_interpolated: bool
    num_signals: int

    @property
    def is_lifted(self) -> bool:
        """Whether the family has Dirichlet values, or a constant output. It is collective."""
        is_given = self.dirichlet.fixed.any() or self.outputs.on_lifting.any()
        return bool(self.dirichlet.parameters) or anywhere(self.comm, is_given)

    @property
    def is_symmetric(self) -> bool:
        """Whether the stiffness is symmetric, and so is the family's product."""
        return self.product is self.operators[STIFFNESS]

    @property
    def system(self) -> dict[str, FineOperator]:
        """The operators of the family's equation: the stiffness, and perhaps the mass."""
        return {name: A for name, A in self.operators.items() if name in (STIFFNESS, MASS)}

    @property
    def motions(self) -> np.ndarray:
        """The rigid motions, of which there may be none, with the axes (motions, unknowns)."""
        return self.floating.motions if self.floating else np.empty((0, self.unknowns.size))

    @property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.unknowns.comm

    def matrix(self, mu: np.ndarray, multiples: Mapping[str, float]) -> FineMatrix:
        """A combination of the operators, given by their names, for some parameters."""
        values = self.tape.values(mu)
        return FineMatrix([(self.operators[name], x * values) for name, x in multiples.items()])

    def is_in_operators(self) -> np.ndarray:
        """For each parameter, whether the stiffness or the mass depends on it."""
        sources = self.tape.sources()
        cells = (terms for A in self.system.values() for terms in A.cells.values())
        own = set().union(*(sources[place] for terms in cells for place in terms.factors))
        return np.isin(np.arange(len(self.ranges.low)), list(own.union(*self.comm.allgather(own))))


def separate(
    forms: UserForms, may_float: bool, closeness: Closeness, typical: np.ndarray | None = None
) -> Family:
    """Find the factors of the user's forms, and assemble the terms that those multiply.

    Forms that `may_float` have a mass. One that is not positive is refused. For a residual, a
    `typical` solution is given, and its Jacobian is treated as if it were not symmetric.
    """
    unknowns = forms.unknowns
    V = unknowns.V
    num_entries = V.dofmap.list.size * V.dofmap.list.shape[1] * V.dofmap.bs**2
    memory.require(unknowns.comm, 60.0 * num_entries, "Separating this form", "Use a coarser mesh")
    assembler = TermAssembler(unknowns, forms.coefficients, forms.dirichlet, closeness)
    forms.require_upright(assembler.box)
    found = {
        name: assembler.entries(form, "form" if name == STIFFNESS else f"{name} form", True)
        for name, form in forms.operators.items()
    }
    inputs = PortEntries(assembler, forms.inputs, may_be_functionals=False)
    outputs = PortEntries(assembler, forms.outputs, may_be_functionals=True)
    found |= {quadratic_name(i): outputs.quadratic.pop(i) for i in list(outputs.quadratic)}
    a = forms.operators[STIFFNESS]
    centre, is_held = _centre(unknowns, forms.dirichlet.at(forms.coefficients.ranges.middle))
    found |= _principal_entries(assembler, a, centre)

    tape, places = assembler.recorder.finish()
    box = assembler.box
    found = {name: x._replace(factors=places[x.factors]) for name, x in found.items()}
    values = tape.values(box.trial_point())
    every_term = _in_every_branch(tape, box)
    loads = inputs.gather(places)
    weights = np.ones(unknowns.size)
    ready = {STIFFNESS: FineOperator(unknowns, found[STIFFNESS], every_term)}
    if typical is not None or not ready[STIFFNESS].is_symmetric:
        fields = assembler.entry_map.fields
        stiffness = ready[STIFFNESS].matrix(values)
        require_no_saddle_point(stiffness.diagonal, unknowns)
        if len(unknowns.field_masks) > 1 and not _couples_fields(unknowns, found.get(MASS), fields):
            if typical is None:
                typical = typical_solution(a, unknowns, stiffness, loads.matrix(values).sum(axis=1))
            weights = _weigh(found, fields, unknowns, stiffness.diagonal, typical)
            loads = loads._replace(columns=sp.csr_array(sp.diags_array(weights) @ loads.columns))
            ready = {}
        found[_PRODUCT] = product_entries(found[STIFFNESS], fields)
    closures, cells = by_cell(unknowns, list(found.values()))
    operators = {}
    for name, own in zip(list(found), cells, strict=True):
        entries = found.pop(name)
        operators[name] = ready.get(name) or FineOperator(unknowns, entries, every_term)
        operators[name].cells = own
    own_principal = operators.pop(_PRINCIPAL, None)
    product = operators.pop(_PRODUCT, operators[STIFFNESS])
    if MASS in operators:
        _require_positive(operators[MASS], tape, box)
    return Family(
        a,
        unknowns,
        forms.coefficients.ranges,
        box,
        tape,
        forms.dirichlet,
        closures,
        operators,
        product,
        weights,
        Principal(own_principal, centre, is_held) if own_principal else None,
        loads,
        outputs.gather(places),
        find_floating(a, operators, product, values) if may_float else None,
        {i: partial(forms.functional, unknowns.compiler(x)) for i, x in outputs.others.items()},
        assembler.has_interpolated,
        len(forms.conditions),
    )


def _principal_entries(
    assembler: TermAssembler, a: ufl.Form, centre: np.ndarray
) -> dict[str, Entries]:
    """The entries of a form's principal part by its name, unless they would be the form's own."""
    V = assembler.unknowns.V
    principal = principal_form(a)
    is_plain = not V.ufl_element().is_mixed and a.integrals_by_type("cell") == a.integrals()
    if principal is None or (principal is a and is_plain and not centre.any()):
        return {}
    dirichlet = assembler.dirichlet
    centred = dirichlet._replace(fixed=dirichlet.fixed - centre @ polynomial_fields(V, 0))
    return {_PRINCIPAL: assembler.principal_entries(principal, centred)}


def _weigh(
    found: dict[str, Entries],
    fields: np.ndarray,
    unknowns: Unknowns,
    diagonal: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """Multiply the equations' entries by their weights in place. Returns each owned unknown's."""
    weights = equation_weights(unknowns, diagonal, x)
    for name in found.keys() & {STIFFNESS, MASS, _PRINCIPAL}:
        found[name].values[:] *= weights[fields[found[name].rows]]
    return weights @ unknowns.field_masks


def _in_every_branch(tape: Tape, box: Box) -> np.ndarray:
    """A random mean of a tape's values, in which no term vanishes that any parameters have."""
    rng = np.random.default_rng(0)
    points = np.vstack([box.trial_point(), box.ends(rng), box.draw(rng, _TRIALS)])
    values = np.nan_to_num(tape.values(points), posinf=0, neginf=0)
    return rng.dirichlet(np.ones(len(points))) @ values


def _couples_fields(unknowns: Unknowns, entries: Entries | None, fields: np.ndarray) -> bool:
    """Whether an operator, if there is one, has entries between two fields."""
    if entries is None:
        return False
    return anywhere(unknowns.comm, (fields[entries.rows] != fields[entries.columns]).any())


def _require_positive(mass: FineOperator, tape: Tape, box: Box) -> None:
    comm = mass.unknowns.comm
    rng = np.random.default_rng(0)
    for values in tape.values(np.vstack([box.ends(rng), box.draw(rng, _TRIALS)])):
        diagonal = mass.diagonals @ values
        is_negative = anywhere(comm, (diagonal < 0).any())
        if is_negative or not anywhere(comm, diagonal.any()) or not mass.is_symmetric:
            raise ValueError(
                "The mass form is not symmetric and positive for all parameters. Write it as, "
                "say, c * inner(u, v) * dx, with a density or capacity c that stays positive."
            )


def _centre(unknowns: Unknowns, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean Dirichlet value of each component, and whether it has any."""
    constants = polynomial_fields(unknowns.V, 0)[:, unknowns.fixed]
    sums = constants @ dirichlet[unknowns.fixed], (constants**2).sum(axis=1)
    totals, counts = allreduce(unknowns.comm, np.array(sums))
    return totals / np.where(counts > 0, counts, 1), counts > 0

"""The terms of a nonlinear residual, whose factors read the solution at a few points.

Such a residual is K(μ, Ru) u - B(μ). A source that holds u is a column of K: that of the lifting,
whose coefficient is 1.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl

from dolfinx_soc._evaluation import Tape, quadratic_name
from dolfinx_soc._support import anywhere
from dolfinx_soc._terms.assembly import TermAssembler
from dolfinx_soc._terms.entries import Entries
from dolfinx_soc._terms.interpolation import Closeness
from dolfinx_soc._terms.operators import LIFTING, CellTerms, by_cell
from dolfinx_soc._terms.ports import FinePorts, PortEntries
from dolfinx_soc._terms.states import States
from dolfinx_soc._terms.user_forms import UserForms


class FineFeedback(NamedTuple):
    """A residual and its outputs on the fine mesh, as sums of terms.

    Attributes:
        tape: Its parameters are μ and then the taps.
        stiffness: The terms of K, for each owned coarse cell.
        quadratic: Those of each quadratic output, by its operator's name.
        taps: Rᵀ, with the axes (owned unknowns, taps).
    """

    tape: Tape
    stiffness: dict[int, CellTerms]
    quadratic: dict[str, dict[int, CellTerms]]
    inputs: FinePorts
    outputs: FinePorts
    taps: sp.csr_array


def separate_residual(
    forms: UserForms, states: States, closeness: Closeness, closures: dict[int, np.ndarray]
) -> FineFeedback:
    """Interpolate a residual at some states, with its terms on given closures. It is collective."""
    unknowns = forms.unknowns
    residual = forms.residual
    assert residual is not None
    assembler = TermAssembler(unknowns, forms.coefficients, forms.dirichlet, closeness)
    parts = [form for form in (residual.secant, residual.source) if not form.empty()]
    found = assembler.entries_at(states, parts)
    stiffness = Entries.join([_in_stiffness(*pair) for pair in zip(parts, found, strict=True)])
    del found
    inputs = PortEntries(assembler, forms.inputs, may_be_functionals=False)
    outputs = PortEntries(assembler, forms.outputs, may_be_functionals=True)
    tape, places = assembler.recorder.finish()
    operators = [
        x._replace(factors=places[x.factors]) for x in (stiffness, *outputs.quadratic.values())
    ]
    del stiffness
    reached, (cells, *quadratic) = by_cell(unknowns, operators, closures)
    if anywhere(unknowns.comm, any(len(reached[i]) > len(closures[i]) for i in closures)):
        raise ValueError(
            "The residual's derivative vanishes on a part of the mesh for the middle parameters. "
            "Give each field a term there that does not, such as a small diffusion."
        )
    taps = assembler.points.taps(unknowns.num_fine)
    return FineFeedback(
        tape,
        cells,
        dict(zip(map(quadratic_name, outputs.quadratic), quadratic, strict=True)),
        inputs.gather(places),
        outputs.gather(places),
        sp.csr_array(taps[:, unknowns.start : unknowns.start + unknowns.size].T),
    )


def _in_stiffness(form: ufl.Form, entries: Entries) -> Entries:
    """A form's entries in the rows of the unknowns. A linear one's are in the lifting's column."""
    is_free = entries.rows >= 0
    entries = Entries(*(array[is_free] for array in entries))
    if len(form.arguments()) == 2:
        return entries
    return entries._replace(columns=np.full(len(entries.rows), LIFTING, np.int32))

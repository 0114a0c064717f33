"""All the quadrature points of an output that is written in the solution."""

import math
from collections.abc import Iterator

import numpy as np
import ufl
from ufl import classes

from dolfinx_soc._host import compat
from dolfinx_soc._support import agreed
from dolfinx_soc._terms.candidates import Candidates, Domain, gather_candidates
from dolfinx_soc._terms.integrands import Integrand
from dolfinx_soc._terms.interpolation import integrands_of
from dolfinx_soc._terms.rewriting import scalar_expression
from dolfinx_soc._terms.states import States
from dolfinx_soc._terms.user_forms import UserForms


def all_points(
    forms: UserForms, output: ufl.Form
) -> Iterator[tuple[Integrand, dict[int, Candidates]]]:
    """For each integral, its integrand and each owned coarse cell's points. It is collective.

    The integrand holds the size of the cell or facet, so that the points' weights complete the sum.
    """
    unknowns = forms.unknowns
    mesh = unknowns.V.mesh
    states = States.without_solutions(unknowns, forms.coefficients, forms.dirichlet)
    labels = unknowns.labels_with_ghosts()
    compiled = unknowns.compiler(output)
    of_facet = classes.FacetJacobianDeterminant(mesh) if mesh.topology.dim > 1 else 1
    sizes = {"cell": classes.JacobianDeterminant(mesh), "exterior_facet": of_facet}
    for kind, size in sizes.items():
        if not output.integrals_by_type(kind):
            continue
        entities = compat.integration_entities(output, compiled, kind)
        for expression, degree, own in integrands_of(output, kind, entities, forms.coefficients):
            with agreed(unknowns.comm):
                integrand = Integrand(scalar_expression(abs(size) * expression))
            if integrand.groups:
                domain = Domain(integrand, degree, own, labels[own[:, 0]].astype(np.int64))
                yield integrand, gather_candidates(domain, states, unknowns.cell_ranges, math.inf)

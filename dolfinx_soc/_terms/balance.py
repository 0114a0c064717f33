"""What a form that is not symmetric needs in place of an energy: a product, and one scale.

Its *product* is the symmetric part of what couples each field of a mixed element to itself. The
equations of different fields have units of their own, and so each is multiplied by a *weight* that
gives the fields of a typical solution about equal energies. No solution changes by that.
"""

from contextlib import suppress

import numpy as np
import ufl

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._solvers import Accuracy, FineSystem, LUSolver, Rows
from dolfinx_soc._support import NotDefiniteError, Report, allreduce, petsc
from dolfinx_soc._terms.entries import Entries
from dolfinx_soc._terms.operators import FineMatrix

#: A field varies by at least this share of its values, or its variation is rounding.
_LEAST_VARIATION = 1e-7


def product_entries(entries: Entries, fields: np.ndarray) -> Entries:
    """The product's entries, from the form's and the `EntryMap.fields` of their rows."""
    is_within = fields[entries.rows] == fields[entries.columns]
    half = Entries(*(array[is_within] for array in entries))
    half = half._replace(values=half.values / 2)
    return Entries.join([half, half._replace(rows=half.columns, columns=half.rows)])


def typical_solution(
    a: ufl.Form, unknowns: Unknowns, stiffness: FineMatrix, load: np.ndarray
) -> np.ndarray:
    """The solution for a load and the Dirichlet values, or zero if the matrix is singular."""
    x = 0 * load
    rows = Rows(a, unknowns.V, unknowns.num_fine, unknowns)
    with petsc.destroying(matrix := stiffness.to_petsc()):
        solver = LUSolver(FineSystem(matrix, rows), Report(unknowns.comm))
        with suppress(NotDefiniteError):
            (solution,) = solver.solve((load - stiffness.coupling)[None], Accuracy(1e-2, 1e-2))
            x = solution.x if solution.is_accurate else x
        solver.destroy()
    return x


def equation_weights(unknowns: Unknowns, diagonal: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each field's weight, a power of 2, from the stiffness's diagonal and a typical solution x.

    A smooth field's energy goes with its variance, times the diagonal. The geometric mean of that
    leaves out penalties.
    """
    comm = unknowns.comm
    masks = unknowns.field_masks
    shares = masks / np.maximum(allreduce(comm, masks.sum(axis=1, keepdims=True)), 1)
    means = allreduce(comm, shares @ x)
    logarithms = np.log2(np.where(diagonal > 0, diagonal, 1))
    variances, stiffnesses = allreduce(
        comm, np.array([(x - means @ masks) ** 2, logarithms]) @ shares.T
    )
    variances += (_LEAST_VARIATION * means) ** 2
    energies = stiffnesses + np.log2(np.where(variances > 0, variances, 1))
    return 2 ** np.rint(energies[0] - energies)

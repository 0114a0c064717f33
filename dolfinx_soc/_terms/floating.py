"""The rigid motions of a family whose parts may float, and what its shifts are chosen by."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl

from dolfinx_soc._evaluation import MASS, STIFFNESS, Traces
from dolfinx_soc._fine import NullSpace
from dolfinx_soc._host import inspection
from dolfinx_soc._support import allreduce, memory, petsc
from dolfinx_soc._terms.operators import FineOperator

#: The copies of the motions that a build holds at once.
_COPIES = 6
#: A motion's forces may be this share of a smooth field's, which allows for quadrature.
_UNBALANCED = 1e-3


class FineFloating(NamedTuple):
    """What a family has if its form may be singular or indefinite."""

    traces: Traces
    null_space: NullSpace  # which tells whether a load balances
    motions: np.ndarray  # of that, with the axes (motions, owned unknowns)


def find_floating(
    a: ufl.Form, operators: dict[str, FineOperator], product: FineOperator, values: np.ndarray
) -> FineFloating:
    """The rigid motions and the traces of a form, given a tape's values with every term."""
    unknowns = operators[STIFFNESS].unknowns
    comm = unknowns.comm
    traces = (allreduce(comm, operators[name].diagonals.sum(axis=0)) for name in (STIFFNESS, MASS))
    stiffness = product.matrix(values)
    weights = np.where(stiffness.diagonal != 0, abs(stiffness.diagonal), 1)
    shape = unknowns.size, unknowns.num_fine
    diagonal = petsc.plus_diagonal(sp.csr_array(shape), unknowns.start, weights)
    matrices = stiffness.to_petsc(), petsc.to_petsc(comm, diagonal, unknowns.size)
    with petsc.destroying(*matrices):
        null_space = NullSpace(*matrices, weights, unknowns, inspection.operator_order(a))
    nbytes = 8.0 * _COPIES * null_space.size * unknowns.size
    job = f"A model with {null_space.size} rigid motions"
    memory.require(comm, nbytes, job, "Hold some of its parts, or use a coarser mesh")
    motions = null_space.vectors.T.toarray()
    if product is not operators[STIFFNESS]:
        _require_two_sided(operators[STIFFNESS], values, motions, weights)
    return FineFloating(Traces(*traces), null_space, motions)


def _require_two_sided(
    stiffness: FineOperator, values: np.ndarray, motions: np.ndarray, weights: np.ndarray
) -> None:
    """Refuse motions that are not null vectors of both the stiffness and its transpose."""
    unknowns = stiffness.unknowns
    with petsc.destroying(matrix := stiffness.matrix(values).to_petsc()):
        forces = np.array([petsc.multiply(matrix, motions, side) for side in (False, True)])
    left = allreduce(unknowns.comm, forces**2 @ (1 / weights))
    sizes = allreduce(unknowns.comm, motions**2 @ weights)
    if (left > (_UNBALANCED / unknowns.num_fine) ** 2 * sizes).any():
        raise ValueError(
            "A part floats, and the form is not symmetric. Such a part must neither gain nor lose "
            "what floats, as with a flow that has no divergence and crosses no boundary. Hold the "
            "part by a condition, or add a small term such as c * u * v * dx."
        )

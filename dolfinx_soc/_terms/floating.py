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


class FineFloating(NamedTuple):
    """What a family has if its form may be singular or indefinite."""

    traces: Traces
    null_space: NullSpace  # which tells whether a load balances
    motions: np.ndarray  # of that, with the axes (motions, owned unknowns)


def find_floating(
    a: ufl.Form, operators: dict[str, FineOperator], values: np.ndarray
) -> FineFloating:
    """For a form and its operators, given a tape's values at which no term vanishes."""
    unknowns = operators[STIFFNESS].unknowns
    comm = unknowns.comm
    traces = (allreduce(comm, operators[name].diagonals.sum(axis=0)) for name in (STIFFNESS, MASS))
    stiffness = operators[STIFFNESS].matrix(values)
    weights = np.where(stiffness.diagonal != 0, abs(stiffness.diagonal), 1)
    shape = unknowns.size, unknowns.num_fine
    product = petsc.plus_diagonal(sp.csr_array(shape), unknowns.start, weights)
    matrices = stiffness.to_petsc(), petsc.to_petsc(comm, product, unknowns.size)
    with petsc.destroying(*matrices):
        null_space = NullSpace(*matrices, weights, unknowns, inspection.operator_order(a))
    nbytes = 8.0 * _COPIES * null_space.size * unknowns.size
    job = f"A model with {null_space.size} rigid motions"
    memory.require(comm, nbytes, job, "Hold some of its parts, or use a coarser mesh")
    return FineFloating(Traces(*traces), null_space, null_space.vectors.T.toarray())

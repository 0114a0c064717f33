"""The error of any approximate solution, from the fine solution for its residual."""

import numpy as np

from dolfinx_soc._fine import Lifting
from dolfinx_soc._solvers import FineSolver, ReferenceNorms
from dolfinx_soc._support import dot

#: An error this many times larger in the values than in energy shows a penalty, not a material.
_BLIND = 300


def estimate(solver: FineSolver, x: np.ndarray, load: np.ndarray, lifting: Lifting) -> float:
    """A solution's relative energy error, or that of its values where the energy is blind."""
    system, whole = solver.system, load + lifting.load
    residual = whole - system.times(x)
    if system.null_space:
        residual = system.null_space.balanced(residual)
    error = solver.settle(residual)
    norms = ReferenceNorms(system, x + error, whole, lifting)
    in_energy = abs(dot(system.comm, error, residual)) ** 0.5 / norms.energy
    in_values = dot(system.comm, error, error) ** 0.5 / norms.size
    return in_values if in_values > _BLIND * in_energy else in_energy

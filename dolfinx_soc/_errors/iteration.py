"""Iterating on a solution until its error is small enough, or known."""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._errors.bounds import ErrorBounds
from dolfinx_soc._errors.reference_norms import ReferenceNorms
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import allreduce, dot, petsc

#: The relative error that a solution does not exceed without a word.
PROMISED = 1e-2
#: A basis with this localization error is poor: the upper bound, which neglects it, is unsafe.
POOR = 0.03
#: Some forty times the steps that a benchmark needs for nine digits.
MOST_STEPS = 1000
#: CG overlooks soft modes for a while, but not for this many more digits. So it may stop there,
#: although the upper bound is still far off, as it is for elements with hourglass modes.
_PAST_DOUBT = 1e-6
#: This share of a residual causes at most ten times the residual's own error, for any condition
#: number up to 1e14.
_DRIFT = 1e-6
#: An error this many times larger in the values than in energy shows a penalty, not a material.
_BLIND = 300


class Refined(NamedTuple):
    """The outcome of iterating on a solution."""

    x: np.ndarray
    num_steps: int
    error: float  # relative, about
    has_converged: bool

    def failure(self, cure: str) -> RuntimeError:
        """What to raise if that is not good enough."""
        return RuntimeError(
            f"CG did not converge: after {self.num_steps} steps the relative error is about "
            f"{self.error:.1e}. {cure}, or compress with more `layers`."
        )


def iterate(
    model: GalerkinModel,
    x: np.ndarray,
    bounds: ErrorBounds,
    load: np.ndarray,
    dirichlet: np.ndarray,
    aim: float,
    max_iterations: int,
) -> Refined:
    """Step on the error of x until it is about `aim`, and for certain no more than 1%."""
    limit = max(aim, PROMISED)
    for _ in bounds:
        improved = x + bounds.correction
        norms = ReferenceNorms(model, improved, dirichlet, load - bounds.residual)
        error = max(norms.relative(bounds.guess))
        has_converged = error <= aim and (
            error <= _PAST_DOUBT * limit or bounds.lacks_at_most(norms.allowed(limit))
        )
        if has_converged or bounds.num_steps >= max_iterations:
            break
    return Refined(improved, bounds.num_steps, error, has_converged)


def refine(
    model: GalerkinModel,
    x: np.ndarray,
    load: np.ndarray,
    dirichlet: np.ndarray,
    rtol: float,
    max_iterations: int,
) -> Refined:
    """Iterate from a Galerkin solution to the fine one.

    CG's recurrence keeps falling after the true residual has stopped. Where the two differ, the
    true one has to confirm it, to within a digit, and CG restarts from that one while it gains.
    """
    bounds = ErrorBounds(model, load - model.times(x), is_galerkin=True, use_smoother=True)
    count, before, limit = 0, np.inf, max(rtol, PROMISED)
    while True:
        refined = iterate(model, x, bounds, load, dirichlet, rtol, max_iterations - count)
        x, count, residual = refined.x, count + refined.num_steps, load - model.times(refined.x)
        if refined.has_converged and _agree(model, bounds.residual, residual):
            return refined._replace(num_steps=count)
        bounds = ErrorBounds(model, residual, use_smoother=True)
        norms = ReferenceNorms(model, x + bounds.correction, dirichlet)
        in_energy, in_values = norms.relative(bounds.guess)
        error = max(in_energy, in_values)
        is_enough = error <= min(10 * rtol, limit)
        if is_enough or count == max_iterations or not error < before / 2:
            break
        before = error
    if not is_enough and count < max_iterations:
        # Rounding may take the values' spread but not the energy, or the other way round.
        least = in_values * norms.spread / norms.size if norms.lacks_energy() else in_energy
        is_enough = least <= 10 * rtol and error <= limit
    return Refined(x + bounds.correction, count, error, is_enough)


def _agree(model: GalerkinModel, recurred: np.ndarray, true: np.ndarray) -> bool:
    """Whether two residuals differ by no more than a trace, with each row in its own units."""
    weights = 1 / petsc.diagonal(model.fine.matrix)
    drift, size = allreduce(model.comm, np.array([true - recurred, true]) ** 2 @ weights)
    return bool(drift < _DRIFT**2 * size)


def estimate(model: GalerkinModel, x: np.ndarray, load: np.ndarray, dirichlet: np.ndarray) -> float:
    """A solution's relative energy error, or that of its values where the energy is blind."""
    bounds = ErrorBounds(model, load - model.times(x), use_smoother=True)
    any(state.has_settled for state in bounds)
    norms = ReferenceNorms(model, x + bounds.correction, dirichlet)
    in_energy = bounds.lower / norms.energy
    in_values = dot(model.comm, bounds.correction, bounds.correction) ** 0.5 / norms.size
    return in_values if in_values > _BLIND * in_energy else in_energy

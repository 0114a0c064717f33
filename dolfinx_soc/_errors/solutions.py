"""Solving in the basis where a cheap bound vouches for that, and on the fine mesh where not.

The Galerkin solution x = Ψ(ΨᵀAΨ)⁻¹Ψᵀb has the residual r = b - Ax, and the error ‖e‖²_A = r·A⁻¹r.
An `Estimator` bounds that from above with no fine solve. With z = diag(A)⁻¹r, it is at least
(r·z)² / (z·Az). Only `estimate` solves for it.
"""

import numpy as np

from dolfinx_soc._fine import Lifting
from dolfinx_soc._model import BareProblem, GalerkinModel
from dolfinx_soc._solvers import (
    MOST_STEPS,
    PROMISED,
    TIME_STEP,
    Accuracy,
    FineSolver,
    ReferenceNorms,
    Solution,
    converge,
)
from dolfinx_soc._support import allreduce, dot, warn

#: A load counts as rough if its error may be this many times the promised error.
_DIGIT = 10
#: The relative error to which a rough load is solved. Its energy may be mostly a free expansion, of
#: which the stress that the user wants is a small remainder.
_ROUGH_LOAD = 1e-6
#: The most CG steps for a load that the basis just misses, before the fine solver takes it.
_BRIEF = 3
#: An error this many times larger in the values than in energy shows a penalty, not a material.
_BLIND = 300


def solve_loads(
    model: GalerkinModel | BareProblem,
    loads: np.ndarray,
    lifting: Lifting,
    correct: bool,
    max_steps: int = MOST_STEPS,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """Solve for loads, shaped (load, unknown), as `CompressedOperator.solve` does with no `rtol`.

    Without `correct`, a model with a basis gives the plain Galerkin solutions.
    """
    if isinstance(model, BareProblem):
        return _solve_without_basis(model, loads, lifting, max_steps, guess)
    if correct:
        return solve_as_promised(model, loads, lifting, max_steps, guess)
    return model.solve(model.project_onto_range(loads), lifting)


def solve_as_promised(
    model: GalerkinModel,
    loads: np.ndarray,
    lifting: Lifting,
    max_steps: int = MOST_STEPS,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """Solve for loads, shaped (load, unknown), to a relative error of 1% or with a warning.

    A Galerkin solution is returned where a cheap bound vouches for it, and the fine solver takes
    the other loads. `guess` is a start for a single load.
    """
    loads = model.project_onto_range(loads)
    aim = TIME_STEP if model.needs_fine_solves else _ROUGH_LOAD
    xs = np.empty_like(loads)
    is_done = np.zeros(len(loads), dtype=bool)
    starts = None
    if not model.needs_fine_solves and not model.lacks_dirichlet_corrector(lifting):
        xs = starts = model.solve(loads, lifting)
        if guess is not None:
            xs[0] = model.better_start(xs[0], guess, loads[0] + lifting.load)
        pairs = zip(xs, loads, strict=True)
        is_done[:] = [_finish_in_basis(model, x, load, lifting, max_steps) for x, load in pairs]

    left = np.flatnonzero(~is_done)
    accuracy = Accuracy(aim, PROMISED, max_steps)
    solutions = model.solver.solve(
        loads[left], accuracy, lifting, lambda i: guess if starts is None else starts[left[i]]
    )
    for i, solution in zip(left, solutions, strict=True):
        xs[i] = _with_warning(solution)
    return xs


def _solve_without_basis(
    problem: BareProblem,
    loads: np.ndarray,
    lifting: Lifting,
    max_steps: int,
    guess: np.ndarray | None = None,
) -> np.ndarray:
    """Solve for loads, shaped (load, unknown), to the digits that a time loop needs."""
    accuracy = Accuracy(TIME_STEP, PROMISED, max_steps)
    solutions = problem.solver.solve(
        problem.project_onto_range(loads), accuracy, lifting, lambda _: guess
    )
    return np.array([_with_warning(solution) for solution in solutions])


def _with_warning(solution: Solution) -> np.ndarray:
    """Return a solution's values, and warn if they may miss the promised error."""
    if not solution.is_accurate:
        warn(
            f"The solution's error may be above {PROMISED:.0%}: {solution.num_steps} CG steps "
            "did not settle it. Raise `max_iterations`, or compress with more `layers` or a "
            "lower contrast."
        )
    return solution.x


def solve_to_accuracy(
    model: GalerkinModel | BareProblem,
    load: np.ndarray,
    lifting: Lifting,
    accuracy: Accuracy,
    guess: np.ndarray | None = None,
) -> Solution:
    """Solve for one load on the fine mesh, to a given accuracy, from a guess if there is one."""
    load = model.project_onto_range(load)
    (solution,) = model.solver.solve(
        load[None], accuracy, lifting, lambda _: model.start(load + lifting.load, guess)
    )
    return solution


def _finish_in_basis(
    model: GalerkinModel, x: np.ndarray, load: np.ndarray, lifting: Lifting, max_steps: int
) -> bool:
    """Whether the Galerkin solution x keeps the promise, after at most a few CG steps in place."""
    system = model.system
    whole = load + lifting.load
    product = system.times(x)
    residual = whole - product
    allowed = ReferenceNorms(system, x, product, lifting).allowed(PROMISED)
    if model.problem.estimator.passes_at_once(system, residual, allowed):
        return True
    # Layers that the user fixed are the user's choice of speed over accuracy.
    if model.may_leave_localization_error:
        unmeasured = model.problem.remove_measured_part(load)
        if model.error_bounds(unmeasured, is_brief=True).lacks_at_most(allowed):
            return True
    if _jacobi_energy(model, residual) > _DIGIT**2 * allowed[0]:
        return False
    bounds = model.error_bounds(residual, is_brief=True)
    if bounds.lacks_at_most(allowed):
        return True
    if bounds.guess[0] > _DIGIT**2 * allowed[0]:
        return False
    accuracy = Accuracy(PROMISED, PROMISED, min(_BRIEF, max_steps))
    solution = converge(bounds, x, whole, lifting, accuracy)
    x[:] = solution.x
    return solution.is_accurate


def _jacobi_energy(model: GalerkinModel, residual: np.ndarray) -> float:
    """A lower bound for the energy of a residual's error: (r·z)² / (z·Az), z = diag(A)⁻¹r."""
    z = residual / model.system.diagonal
    slope, curvature = allreduce(model.comm, np.array([residual @ z, z @ model.times(z)]))
    return slope**2 / curvature if curvature > 0 else 0.0


def estimate(solver: FineSolver, x: np.ndarray, load: np.ndarray, lifting: Lifting) -> float:
    """Estimate the relative energy error of x, by a fine solve for its residual.

    Where a penalty makes the energy blind to the interior, the result is the relative error of the
    nodal values.
    """
    system = solver.system
    whole = load + lifting.load
    residual = whole - system.times(x)
    if system.null_space:
        residual = system.null_space.remove_net_force(residual)
    error = solver.settle(residual)
    norms = ReferenceNorms(system, x + error, whole, lifting)
    in_energy = abs(dot(system.comm, error, residual)) ** 0.5 / norms.energy
    in_values = dot(system.comm, error, error) ** 0.5 / norms.size
    return in_values if in_values > _BLIND * in_energy else in_energy

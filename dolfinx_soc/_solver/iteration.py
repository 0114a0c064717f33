"""Conjugate gradients with the compressed operator as the coarse level."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._solver.gauge import Gauge
from dolfinx_soc._support import dot, not_definite, one_thread, petsc

#: The relative error that a solution does not exceed without a word.
PROMISED = 1e-2
#: An error this many times larger in the values than in energy shows a penalty, not a material.
_BLIND = 300

Smoother = Callable[[np.ndarray], np.ndarray]


class Step(NamedTuple):
    """The state of the iteration for the error e of a solution, Ae = residual."""

    correction: np.ndarray  # the iterate; later steps overwrite it
    residual: np.ndarray  # what is left of it; overwritten too
    missing: np.ndarray  # the preconditioned residual: about what the iterate lacks
    found: float  # the iterate's squared energy norm, which rises to that of e
    left: float  # residual times preconditioned residual: about the square of what is missing


def steps(model: GalerkinModel, smoother: Smoother, residual: np.ndarray) -> Iterator[Step]:
    """Iterate without end, or until the residual is zero. The first step is the coarse solve."""
    comm = model.comm
    correction = model.coarse.apply(residual)
    found = abs(dot(comm, correction, residual))
    residual = residual - model.times(correction)
    direction, previous = np.zeros_like(residual), np.inf
    while True:
        z = _balanced(model, smoother, residual)
        left = abs(dot(comm, residual, z))
        yield Step(correction, residual, z, found, left)
        if not left > 0:
            return
        direction = z + (left / previous) * direction
        product = model.times(direction)
        curvature = dot(comm, direction, product)
        if curvature < 0:
            raise not_definite()
        if not curvature > 0:
            return
        length = dot(comm, residual, direction) / curvature
        correction += length * direction
        residual -= length * product
        found, previous = found + length**2 * curvature, left


class Refined(NamedTuple):
    """The outcome of iterating on a solution."""

    x: np.ndarray
    num_steps: int
    error: float  # relative, about
    has_converged: bool


def refine(
    model: GalerkinModel,
    x: np.ndarray,
    load: np.ndarray,
    dirichlet: np.ndarray,
    aim: float,
    max_iterations: int,
) -> Refined:
    """Iterate until the relative error is about `aim`, and for certain no more than 1%."""
    count, before, limit = 0, np.inf, max(aim, PROMISED)

    def is_certain(step: Step, gauge: Gauge, error: float) -> bool:
        # CG overlooks soft modes for a while, but not for six more digits.
        return error <= 1e-6 * limit or gauge.is_within(step.residual, limit)

    # CG's recurrence keeps falling after the true residual has stopped, so restart from that.
    while True:
        iteration = steps(model, model.groundwork.schwarz, load - model.times(x))
        step = next(iteration)
        gauge = Gauge(model, x + step.correction, dirichlet)
        in_energy, in_values = gauge.relative(step.left, step.missing)
        error = max(in_energy, in_values)
        if (
            error <= min(10 * aim, limit)
            if count
            else error <= aim and is_certain(step, gauge, error)
        ):
            return Refined(x + step.correction, count, error, True)
        if count == max_iterations or not error < before / 2:
            # Rounding may take the values' spread but not the energy, or the other way round.
            least = in_values * gauge.spread / gauge.size if gauge.lacks_energy() else in_energy
            is_enough = count < max_iterations and least <= 10 * aim and error <= limit
            return Refined(x + step.correction, count, error, is_enough)
        for step in islice(iteration, max_iterations - count):
            count += 1
            if step.left <= aim**2 * (gauge.energy**2 + step.found):
                present = Gauge(model, x + step.correction, dirichlet)
                left = max(present.relative(step.left, step.missing))
                if left <= aim and is_certain(step, present, left):
                    break
        x, before = x + step.correction, error


def energy_error(model: GalerkinModel, residual: np.ndarray) -> tuple[np.ndarray, float]:
    """Roughly A⁻¹ residual, and its energy norm: a lower bound, run until it stops rising."""
    found, sizes = [], []
    for step in islice(steps(model, model.groundwork.schwarz, residual), 300):
        found.append(step.found)
        sizes.append(dot(model.comm, step.correction, step.correction))
        half = len(found) // 2
        if len(found) > 6 and found[half] > 0.9 * found[-1] and sizes[half] > 0.5 * sizes[-1]:
            break
    return step.correction, float(np.sqrt(step.found))


def error_at_least(model: GalerkinModel, load: np.ndarray) -> float:
    """A cheap lower bound for the energy error that the basis leaves of a load."""
    residual = load - model.times(model.coarse.apply(load))
    *_, step = islice(_free_steps(model, residual), 2)
    return float(np.sqrt(step.found))


def error_beside(model: GalerkinModel, residual: np.ndarray, limit: float) -> float:
    """About `energy_error`, or a cheaper upper bound for it if that is below a limit."""
    for step in islice(_free_steps(model, residual), 5):
        if step.found + step.left <= limit**2 or step.left < 0.2 * step.found:
            return float(np.sqrt(step.found + step.left))
    return energy_error(model, residual)[1]


def is_error_within(model: GalerkinModel, residual: np.ndarray, limit: float) -> bool:
    """Whether a few cheap steps put `energy_error` below a limit, or at worst near it."""
    first_steps = islice(_free_steps(model, residual), 3)
    return any(
        step.found + step.left / (1 + count) <= limit**2 for count, step in enumerate(first_steps)
    )


def _free_steps(model: GalerkinModel, residual: np.ndarray) -> Iterator[Step]:
    """Steps that smooth on free cells, whose `left` bounds the square of what is missing."""
    free_cells = model.groundwork.free_cells()
    assert free_cells is not None  # a basis is probed while its form is current
    return steps(model, lambda r: free_cells.joined(free_cells.solve(r)[1]), residual)


def estimate(model: GalerkinModel, x: np.ndarray, load: np.ndarray, dirichlet: np.ndarray) -> float:
    """A solution's relative energy error, or that of its values where the energy is blind."""
    correction, error = energy_error(model, load - model.times(x))
    if error == 0:
        return 0.0
    gauge = Gauge(model, x + correction, dirichlet)
    in_energy = error / gauge.energy
    in_values = float(np.sqrt(dot(model.comm, correction, correction))) / gauge.size
    return in_values if in_values > _BLIND * in_energy else in_energy


def error_above(model: GalerkinModel, residual: np.ndarray, limit: float) -> float:
    """A lower bound like `energy_error`, with no set-up, run until it is clear of a limit."""
    inverse_diagonal = 1 / petsc.diagonal(model.fine.matrix)
    iteration = steps(model, lambda r: inverse_diagonal * r, residual)
    for count, step in enumerate(islice(iteration, 60)):
        error = float(np.sqrt(step.found))
        # The bound rises about as fast as the count, and has far to go only at high contrast.
        if error > 10 * limit or (count > 0 and error * (60 / count) ** 1.5 < limit):
            break
    return error


class Preconditioner:
    """The context of a PETSc Python preconditioner on DOLFINx's degrees of freedom."""

    def __init__(self, current_model: Callable[[], GalerkinModel]):
        self._current_model = current_model
        self._fixed_diagonal = np.empty(0)

    def setUp(self, pc: PETSc.PC) -> None:
        """Read what the user's matrix has on its Dirichlet rows."""
        diagonal = petsc.diagonal(pc.getOperators()[1])[self._current_model().unknowns.fixed]
        self._fixed_diagonal = np.where(diagonal == 0, 1, diagonal)

    @one_thread()
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹x."""
        model = self._current_model()
        residual, fixed = model.unknowns.restrict(x.array_r), model.unknowns.fixed
        result = model.unknowns.extend(precondition(model, residual))
        result[fixed] = x.array_r[fixed] / self._fixed_diagonal
        y.array_w[:] = result

    applyTranspose = apply


def precondition(model: GalerkinModel, residual: np.ndarray) -> np.ndarray:
    """The symmetric, balancing preconditioner, for a vector or for each row of an array."""
    coarse = model.coarse.apply(residual)
    return coarse + _balanced(model, model.groundwork.schwarz, residual - model.times(coarse))


def _balanced(model: GalerkinModel, smoother: Smoother, residual: np.ndarray) -> np.ndarray:
    """Smooth, then solve in the basis. Symmetric on residuals that the basis does not see."""
    z = smoother(residual)
    return z + model.coarse.apply(residual - model.times(z))

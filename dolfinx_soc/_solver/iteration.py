"""Conjugate gradients with the compressed operator as the coarse level."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._support import dot, not_definite, one_thread, petsc

Smoother = Callable[[np.ndarray], np.ndarray]


class Step(NamedTuple):
    """The state of the iteration for the error e of a solution, Ae = residual."""

    correction: np.ndarray  # the iterate; later steps overwrite it
    found: float  # its squared energy norm, which rises to that of e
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
        yield Step(correction, found, left)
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


def refine(
    model: GalerkinModel, residual: np.ndarray, norm: float, rtol: float, max_iterations: int
) -> tuple[np.ndarray, int]:
    """The correction to a solution of some energy norm, and the number of steps it took."""
    correction, count, before = np.zeros_like(residual), 0, np.inf
    # CG's recurrence keeps falling after the true residual has stopped, so restart from that.
    while True:
        iteration = steps(model, model.schwarz, residual)
        step = next(iteration)
        error = np.sqrt(step.left + step.found)
        if error <= (10 if count else 1) * rtol * norm:
            return correction, count
        if count == max_iterations or not error < before / 2:
            raise RuntimeError(
                f"CG did not converge: after {count} steps the relative error is about "
                f"{error / norm:.1e}. Raise `rtol` or `max_iterations`, or compress with more "
                "layers."
            )
        for step in islice(iteration, max_iterations - count):
            count += 1
            if step.left <= rtol**2 * (norm**2 + step.found):
                break
        correction += step.correction
        residual, before = residual - model.times(step.correction), error
        norm = np.sqrt(norm**2 + step.found)


def energy_error(model: GalerkinModel, residual: np.ndarray) -> tuple[np.ndarray, float]:
    """Roughly A⁻¹ residual, and its energy norm: a lower bound, run until it stops rising."""
    found = []
    for step in islice(steps(model, model.schwarz, residual), 300):
        found.append(step.found)
        if len(found) > 6 and found[len(found) // 2] > 0.9 * step.found:
            break
    return step.correction, float(np.sqrt(step.found))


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
        """The symmetric, balancing form."""
        model = self._current_model()
        residual, fixed = model.unknowns.restrict(x.array_r), model.unknowns.fixed
        coarse = model.coarse.apply(residual)
        result = model.unknowns.extend(
            coarse + _balanced(model, model.schwarz, residual - model.times(coarse))
        )
        result[fixed] = x.array_r[fixed] / self._fixed_diagonal
        y.array_w[:] = result

    applyTranspose = apply


def _balanced(model: GalerkinModel, smoother: Smoother, residual: np.ndarray) -> np.ndarray:
    """Smooth, then solve in the basis. Symmetric on residuals that the basis does not see."""
    z = smoother(residual)
    return z + model.coarse.apply(residual - model.times(z))

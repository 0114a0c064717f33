"""Transients of a reduction, and what is doubtful about them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_soc._dynamics.projection import Projection, nearest
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import Damping, Run, Trajectory, scales_of, too_faint
from dolfinx_soc._support import agreed, from_root, memory

#: The share of an initial state that may be missing after the first step, without a word.
_LOST = 1e-2
#: The error of a second-order output that is worth a warning.
_OFF = 0.05
#: On random problems that error is half of its estimate, and rarely more than twice.
_MARGIN = 2
#: Inexact steps leave this many times a model's noise of an initial state, however fast it decays.
_STEPPING = 10


class Stepped(NamedTuple):
    """A finished transient."""

    outputs: np.ndarray
    field: Callable[[int], tuple[np.ndarray, np.ndarray]]  # the unknowns and the Dirichlet values
    doubt: str | None  # a warning's text


def stepped(
    reduction: Reduction,
    projection: Projection,
    signals: np.ndarray,
    dt: float,
    order: int,
    damping: Damping,
    initial: np.ndarray,
) -> Stepped:
    """Step from some fields on the degrees of freedom, or with none from rest."""
    comm, resolution, (M, _, B, C, D) = (
        reduction.model.comm,
        reduction.resolution,
        projection.matrices,
    )
    job = f"A transient of {len(signals)} steps and {len(C)} outputs"
    nbytes = Trajectory.nbytes(len(signals), len(B), len(C) or B.shape[1])
    memory.require(comm, nbytes, job, "Take fewer steps at a time, or fewer outputs")
    system, state, lost, kicks = projection.system, np.zeros((order, len(B))), 0.0, None
    if len(initial):
        coefficients, shares = reduction.state(projection, initial)
        state, lost = system.enter(coefficients), shares.max()
    if damping.beta and len(conditions := reduction.conditions):
        # Through the damper βK, a jump of a support is a blow.
        before = reduction.signals_of(initial[0]) if len(initial) else np.zeros(len(conditions))
        blows = system.enter(
            nearest(comm, M, projection.definite, damping.beta * B[:, conditions]).T
        )
        kicks = np.diff(signals[:, conditions], axis=0, prepend=before[None]), blows

    noise = reduction.noise(dt)

    def observed(epsilon: float) -> tuple[Trajectory, np.ndarray, float]:
        """The outputs, and the largest share of one that may be wrong."""
        with agreed(comm):
            step = system.step(dt, order, damping, epsilon)
            trajectory = Trajectory(system, step, state, signals, kicks)
            run = Run(dt, max(len(signals), 1), damping, epsilon)
            doubter = system.doubter(run) if order == 2 else None
            outputs, doubts = trajectory.observe(doubter, damping.beta)
            if D.any():
                outputs += signals @ D.T
            if reduction.outputs_at_rest.any():
                outputs += reduction.outputs_at_rest
            if order == 1:
                shift, weight = 1 / (dt * run.steps), _STEPPING * (not projection.is_exact_in_time)
                doubts = trajectory.longest(shift, weight) * system.reaches(system.observer, shift)
                doubts *= noise
            elif doubter is None:
                doubts = scales_of(outputs)
        return (
            trajectory,
            outputs[:, : len(C)],
            comm.bcast((doubts / scales_of(outputs)).max(initial=0)),
        )

    trajectory, outputs, wrong = observed(resolution.epsilon)
    if (
        order == 2
        and _MARGIN * wrong > _OFF
        and (sharper := resolution.sharper(0.0)) < resolution.epsilon
    ):
        trajectory, outputs, wrong = observed(sharper)

    doubt = too_faint(wrong) if order == 1 else None
    if order == 2 and _MARGIN * wrong > _OFF:
        doubt = (
            f"An output may be more than {_OFF:.0%} off: this run excites waves that are too short "
            "for the basis. Smooth the signals, or compress with more coarse cells."
        )
        if not projection.is_exact_in_time:
            doubt += " A model of this size is not diagonalised, so a shorter `dt` may help too."
    if order == 1:  # diffusion soon forgets what is missing
        lost *= np.exp(-dt / projection.forgetting) if dt < 1e3 * projection.forgetting else 0
    if lost > _LOST:
        doubt = (
            f"The basis misses {lost:.1%} of the initial state, which is too rough for it. "
            "Smooth it, or compress with more coarse cells."
        )

    def field(index: int) -> tuple[np.ndarray, np.ndarray]:
        coefficients = from_root(comm, trajectory.coefficients, index)
        return reduction.field(projection, coefficients, signals[index])

    return Stepped(outputs, field, doubt)

"""Frequency responses, and their check where they are most likely to be off.

    H(ω) = C (κK + mM)⁻¹ B + D,

with κ = 1 + iωβ and m = iωα - ω² for vibration, or κ = 1 and m = iω for diffusion.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.fine_check import FineCheck, Trials
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.system import ENOUGH, NEGLIGIBLE, Damping, scales_of
from dolfinx_soc._support import agreed, allreduce, concatenate, warn

#: A loss factor of the size of rounding, which keeps an undamped resonance finite. The response's
#: imaginary part is then this over the distance from the resonance.
_TRACE = 1e-15
#: An imaginary part of this share shows a resonance.
_RESONANT = 1e-3
#: Responses are computed with about so many numbers at a time.
_ENTRIES = 2**18
#: A first look is at so many peaks.
_FEW_PEAKS = 2
#: A thorough one is at so many.
_MANY_PEAKS = 200
#: With no modes, each peak takes a factorisation.
_MANY_PEAKS_WITHOUT_MODES = 8
#: A thorough look adds so many frequencies, spread evenly.
_SPREAD_FREQUENCIES = 6
#: More inputs are checked in so many mixtures.
_MIXTURES = 2
#: One round adds the functions of so many trials.
_MOST_ADDED = 48


def factors(omegas: np.ndarray, order: int, damping: Damping) -> tuple[np.ndarray, np.ndarray]:
    """What K and M are multiplied by at each frequency."""
    if order == 1:
        return np.ones(len(omegas), complex), 1j * omegas
    return 1 + 1j * omegas * damping.beta, 1j * omegas * damping.alpha - omegas**2


def responses(
    comm: MPI.Comm,
    projection: Projection,
    conditions: np.ndarray,
    omegas: np.ndarray,
    order: int,
    damping: Damping,
) -> tuple[np.ndarray, float | None]:
    """Indexed [frequency, output, input], and any undamped resonance. The ranks take turns."""
    system = projection.system
    D = projection.matrices.D
    stiffness, mass = factors(omegas, order, damping)
    with agreed(comm):
        result = np.zeros((len(omegas), *D.shape), complex)
        is_resonant = np.zeros(len(omegas), dtype=bool)
        own = np.arange(comm.rank, len(omegas) * bool(D.size), comm.size)
        length = 1 + _ENTRIES // (D.size + len(system.forces))
        for some in (own[start : start + length] for start in range(0, len(own), length)):
            traces = stiffness[some] + 1j * _TRACE, mass[some] + 1j * _TRACE * projection.shift
            found = system.responses(*traces)[:, : len(D)]
            is_undamped = (stiffness[some].imag == 0) & (mass[some].imag == 0)
            imaginary, size = (abs(x).max(axis=(1, 2)) for x in (found.imag, found))
            is_resonant[some] = is_undamped & (imaginary > _RESONANT * size)
            found.imag[is_undamped & ~is_resonant[some]] = 0
            found[:, :, conditions] *= stiffness[
                some, None, None
            ]  # a support pulls by the damper too
            result[some] = found + D
    result = allreduce(comm, result, overwrite=True)
    resonances = concatenate(comm, omegas[is_resonant])
    return result, float(resonances.min()) if len(resonances) else None


def warn_of_resonance(omega: float) -> None:
    """Say that an undamped response at this frequency has no meaning."""
    warn(
        f"ω = {omega:.6g} is a resonance, at which an undamped response is infinite. Its value "
        "here is mere rounding. Pass `damping`, or move the frequency."
    )


class Verdict(NamedTuple):
    """How a result stands."""

    excess: float  # its estimated error over what it may have
    functions: np.ndarray  # that would mend it
    where: float = 0.0  # the lowest frequency that is off


def check_sweep(
    check: FineCheck,
    projection: Projection,
    omegas: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray],
    responses: np.ndarray,
    promise: float,
    turn: int,
) -> Verdict:
    """A first look is enough if it passes at the first turn. Each turn draws other trials."""
    stiffness, mass = factors
    scales = np.array([scales_of(np.abs(column)) for column in np.moveaxis(responses, 2, 0)])
    heights = np.array([(np.abs(response) / scales.T).max() for response in responses])
    many = _MANY_PEAKS if projection.is_exact_in_time else _MANY_PEAKS_WITHOUT_MODES
    rng = np.random.default_rng(turn)
    looks = [(_FEW_PEAKS, 0), (many, _SPREAD_FREQUENCIES)][turn > 0 :]
    for count, spread in looks:
        chosen = _frequencies(np.abs(omegas), heights, np.abs(mass / stiffness), count, spread, rng)
        signals, allowed = _mixtures(scales, rng)
        which, mixture = (x.ravel() for x in np.meshgrid(chosen, np.arange(len(signals))))
        gains = check.gains(stiffness[which], mass[which])
        limits = promise * allowed[mixture] / gains[:, None]
        trials = Trials(stiffness[which], mass[which], signals[mixture])
        changes, functions = check.estimate_errors(projection, trials, NEGLIGIBLE * limits)
        with np.errstate(over="ignore"):
            excess = (changes / (ENOUGH * limits + 1e-300)).max(axis=1)
        if excess.max() <= 1:
            break
    # Where a missing mode may resonate without bound, no function settles the error.
    worst = np.argsort(-excess * (gains < 1e6))[:_MOST_ADDED]
    added = [functions[i][: 2 * (gains[i] < 1e6)] for i in worst]
    lowest = np.abs(omegas[which])[excess > 1].min(initial=np.inf)
    return Verdict(float(excess.max()), np.vstack(added), float(lowest))


def _frequencies(
    omegas: np.ndarray,
    heights: np.ndarray,
    shifts: np.ndarray,
    count: int,
    spread: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The ends, the largest response, the peaks that inertia drives most, and some others."""
    order = np.argsort(omegas, kind="stable")
    along = np.r_[-1, heights[order], -1]
    peaks = order[(along[1:-1] > along[:-2]) & (along[1:-1] >= along[2:])]
    # An eigenvalue's relative error grows with its square.
    peaks = peaks[np.argsort(-heights[peaks] * shifts[peaks] ** 2)[:count]]
    others = order[((np.arange(spread) + rng.random()) / max(spread, 1) * len(order)).astype(int)]
    return np.unique(np.r_[order[0], order[-1], heights.argmax(), peaks, others])


def _mixtures(scales: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows of signals that give each input a peak of 1, and the outputs' least scale in each."""
    peaks = scales.max(axis=1)
    groups = np.array_split(rng.permutation(len(peaks)), min(len(peaks), _MIXTURES))
    weights = rng.choice([-1, 1], len(peaks)) / np.maximum(peaks, 1e-100 * peaks.max() + 1e-140)
    signals = np.array([weights * np.isin(np.arange(len(peaks)), group) for group in groups])
    return signals, np.array([(scales[group] / peaks[group, None]).min(axis=0) for group in groups])

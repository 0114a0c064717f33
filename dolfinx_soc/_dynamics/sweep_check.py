"""The check of a frequency sweep on the fine mesh, where it is most likely to be off."""

import numpy as np

from dolfinx_soc._dynamics.fine_check import FineCheck, Trials, Verdict
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.promises import ENOUGH, NEGLIGIBLE, scales_of

#: The peaks of the response that a first look tries.
_FEW_PEAKS = 2
#: The peaks that a thorough look tries.
_MANY_PEAKS = 200
#: The peaks that a thorough look tries in a model with no modes, where each takes a factorisation.
_MANY_PEAKS_WITHOUT_MODES = 8
#: The evenly spread frequencies that a thorough look tries besides its peaks.
_SPREAD_FREQUENCIES = 6
#: The most mixtures of the inputs that are tried at one frequency.
_MIXTURES = 2
#: The most trials whose functions one turn adds to the model.
_MOST_ADDED = 48


def check_sweep(
    check: FineCheck,
    projection: Projection,
    omegas: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray],
    responses: np.ndarray,
    promise: float,
    turn: int,
) -> Verdict:
    """Estimate a sweep's error by a first look at a few frequencies, and then by a thorough one.

    Args:
        check: The fine problem.
        projection: The model that gave the responses.
        omegas: The frequencies.
        factors: The factors κ of K and m of M at each frequency.
        responses: With the axes (frequencies, outputs, inputs).
        promise: The relative error that an output may have.
        turn: How often the model has been mended. Each turn draws other trials, and only the first
            may pass on a first look.
    """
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
    """The indices of the frequencies to try.

    They are the two ends, the largest response, the `count` peaks that inertia drives most, and
    `spread` evenly spaced others.
    """
    order = np.argsort(omegas, kind="stable")
    along = np.r_[-1, heights[order], -1]
    peaks = order[(along[1:-1] > along[:-2]) & (along[1:-1] >= along[2:])]
    # An eigenvalue's relative error grows with its square.
    peaks = peaks[np.argsort(-heights[peaks] * shifts[peaks] ** 2)[:count]]
    others = order[((np.arange(spread) + rng.random()) / max(spread, 1) * len(order)).astype(int)]
    return np.unique(np.r_[order[0], order[-1], heights.argmax(), peaks, others])


def _mixtures(scales: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random mixtures of the inputs, in which each input causes a peak of 1.

    Args:
        scales: Of the responses, with the axes (inputs, outputs).

    Returns:
        The signals as (mixtures, inputs), and each output's least scale as (mixtures, outputs).
    """
    peaks = scales.max(axis=1)
    groups = np.array_split(rng.permutation(len(peaks)), min(len(peaks), _MIXTURES))
    weights = rng.choice([-1, 1], len(peaks)) / np.maximum(peaks, 1e-100 * peaks.max() + 1e-140)
    signals = np.array([weights * np.isin(np.arange(len(peaks)), group) for group in groups])
    return signals, np.array([(scales[group] / peaks[group, None]).min(axis=0) for group in groups])

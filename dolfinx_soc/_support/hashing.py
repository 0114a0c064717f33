"""A hash of integers, by which every rank gives a thing the same name without a message."""

import numpy as np


def mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of each integer, as uint64."""
    x = x.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x

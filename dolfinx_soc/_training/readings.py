"""The outputs of some solutions, and the errors that they may have.

An output counts by the smaller of its value and its value without the solution's offset.
Its *reach* is what it would be if the field had its peak everywhere, and its *level* is its value
over its reach.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics import scales_of
from dolfinx_soc._support import allreduce
from dolfinx_soc._terms import Family
from dolfinx_soc._training.norms import LEAST_VARIATION, Norms, Sizes

#: Outputs may be off by this share of `tol`, beside the largest.
_OF_LARGEST = 0.3
#: In time, each may be off by this share of `tol` at each shift, on the scale of a run's outputs.
_IN_TIME = 0.6
#: No output is judged by a level below this.
_FAINTEST = 1e-4
#: A run whose outputs are all below about this level gets a warning.
_FAINTEST_IN_TIME = 3e-3
#: An output that passes through zero is judged by no less than this share of its peak.
#: Each further output makes it as much less likely that all are so small, and lowers that share.
_NEAR_ZERO = 3e-2
#: An output that stays below this level is zero, as by a symmetry, and is judged by its reach.
_ZERO = 1e-9


class Readings(NamedTuple):
    """Those of some solutions, with the axes (solutions, outputs)."""

    values: np.ndarray  # for the sign of the solution whose mean is positive
    reach: np.ndarray
    noise: np.ndarray  # what rounding may add to them
    least: np.ndarray  # that their errors are judged by, however little they vary


class Reader:
    """Reads a family's outputs.

    Args:
        family: The problems.
        norms: Of its functions.
    """

    def __init__(self, family: Family, norms: Norms):
        self._family = family
        self._masks = norms.masks
        self._constants = norms.constants

    def read(self, mu: np.ndarray, u: np.ndarray, lifted: np.ndarray, sizes: Sizes) -> Readings:
        """The outputs of rows u of solutions, each with a multiple of the Dirichlet values."""
        family = self._family
        comm = family.comm
        sums = family.outputs.sums(family.tape.values(mu))
        probes = family.outputs.columns @ sums
        varying = u - sizes.offsets @ self._constants
        whole, moved = (allreduce(comm, x @ probes) for x in (u, varying))
        whole += np.outer(lifted, family.outputs.on_lifting @ sums)
        signs = np.where(allreduce(comm, varying.sum(axis=1)) < 0, -1, 1)[:, None]
        lengths = allreduce(comm, self._masks @ abs(probes))
        most = self._peaks(u) @ lengths
        return Readings(
            signs * np.where(abs(moved) < abs(whole), moved, whole),
            self._peaks(varying) @ lengths,
            sizes.noise[:, None] * most,
            np.maximum(sizes.noise, LEAST_VARIATION)[:, None] * most,
        )

    def of_errors(self, mu: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The sizes of the outputs of rows of errors."""
        family = self._family
        by_column = allreduce(family.comm, errors @ family.outputs.columns)
        return np.abs(by_column @ family.outputs.sums(family.tape.values(mu)))

    def _peaks(self, u: np.ndarray) -> np.ndarray:
        peaks = [np.abs(u * mask).max(axis=1, initial=0) for mask in self._masks]
        return allreduce(self._family.comm, np.transpose(peaks), MPI.MAX)


def steady_scales(readings: Readings, is_input: np.ndarray) -> np.ndarray:
    """The errors that outputs may have at a `tol` of 1: beside the largest, and beside their peaks.

    Args:
        readings: Of all the solutions so far.
        is_input: Which are for the inputs, and not for their variations, whose signs are arbitrary.
    """
    values, reach, noise, _ = readings
    levels = np.where(abs(values) > noise, values, 0) / (reach + 1e-300)
    peaks = np.abs(levels).max(axis=0, initial=0)
    own = levels[is_input]
    changes_sign = (own > _FAINTEST).any(axis=0) & (own < -_FAINTEST).any(axis=0)
    near_zero = _NEAR_ZERO ** (peaks > _ZERO).sum() * peaks
    floors = np.where(changes_sign | ~is_input[:, None], near_zero, 0)
    floors = np.where(peaks > _ZERO, np.maximum(floors, _FAINTEST), 1)
    largest = np.abs(values).max(axis=1, keepdims=True, initial=0)
    beside_largest = _OF_LARGEST * np.maximum(largest, floors * reach)
    return np.minimum(beside_largest, np.maximum(peaks, floors) * reach)


def transient_scales(readings: Readings) -> np.ndarray:
    """The errors that outputs may have at a `tol` of 1 at one shift, where a run may end."""
    scales = scales_of(readings.values.T[None]).T
    return _IN_TIME * np.maximum(scales, _FAINTEST_IN_TIME * readings.reach)

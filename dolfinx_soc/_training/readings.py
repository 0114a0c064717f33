"""The outputs of some solutions, and the errors that they may have.

An output counts by the smaller of its value and its value without the solution's offset.
Its *reach* is what it would be if the field had its peak everywhere, and its *level* is its value
over its reach.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics import scales_of
from dolfinx_soc._evaluation import quadratic_name
from dolfinx_soc._support import allreduce
from dolfinx_soc._terms import Family
from dolfinx_soc._training.norms import LEAST_VARIATION, ROUNDING, Norms, Sizes

#: Outputs may be off by this share of `tol`, beside the largest.
_OF_LARGEST = 0.3
#: In time, an output may be off by this share of `tol` at each shift, on a run's scale.
IN_TIME = 0.6
#: No output is judged by a level below this.
_FAINTEST = 1e-4
#: A run whose outputs are all below about this level gets a warning.
FAINTEST_IN_TIME = 3e-3
#: An output that passes through zero is judged by no less than this share of its peak.
#: Each further output makes it as much less likely that all are so small, and lowers that share.
_NEAR_ZERO = 3e-2
#: An output that stays below this level is zero, as by a symmetry, and is judged by its reach.
_ZERO = 1e-9
#: The rounding in a quadratic output is that of so many times its diagonal's part.
_TERMS = 10
#: The rounding in any other nonlinear output is its change when values change by this share.
_JITTER = 1e-8


class Readings(NamedTuple):
    """The outputs of some solutions and their scales, with the axes (solutions, outputs)."""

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
        self._norms = norms
        self._masks = norms.masks
        self._constants = norms.constants
        names = {i: quadratic_name(i) for i in range(family.outputs.number)}
        self._quadratic = {i: name for i, name in names.items() if name in family.operators}
        self.is_nonlinear = bool(self._quadratic or family.other_outputs)

    def outputs(self, mu: np.ndarray, u: np.ndarray, lifted: np.ndarray) -> np.ndarray:
        """The outputs of rows u, with multiples of the Dirichlet values, as (rows, outputs)."""
        family = self._family
        sums = family.outputs.sums(family.tape.values(mu))
        found = allreduce(family.comm, u @ family.outputs.columns) @ sums
        found += np.outer(lifted, family.outputs.on_lifting @ sums)
        for i, name in self._quadratic.items():
            Q = family.matrix(mu, {name: 1.0})
            products = np.einsum("ij,ij->i", u, Q.times(u)) + 2 * lifted * (u @ Q.coupling)
            found[:, i] += allreduce(family.comm, products) + lifted**2 * Q.energies.sum()
        for i, output in family.other_outputs.items():
            found[:, i] = np.nan_to_num(
                output(mu, u, lifted)
            )  # a variation may be out of its domain
        return found

    def read(self, mu: np.ndarray, u: np.ndarray, lifted: np.ndarray, sizes: Sizes) -> Readings:
        """The outputs of rows u of solutions, each with a multiple of the Dirichlet values."""
        family = self._family
        comm = family.comm
        probes = family.outputs.matrix(family.tape.values(mu))
        varying = u - sizes.offsets @ self._constants
        whole = self.outputs(mu, u, lifted)
        moved = allreduce(comm, varying @ probes)
        signs = np.where(allreduce(comm, varying.sum(axis=1)) < 0, -1, 1)[:, None]
        lengths = allreduce(comm, self._masks @ abs(probes))
        magnitudes = self._norms.magnitudes(u, lifted)
        most = self._peaks(magnitudes) @ lengths
        values = signs * np.where(abs(moved) < abs(whole), moved, whole)
        reach = self._peaks(varying) @ lengths
        noise = sizes.noise[:, None] * most
        least = np.maximum(sizes.noise, LEAST_VARIATION)[:, None] * most
        for i, name in self._quadratic.items():
            values[:, i] = whole[:, i]
            diagonal = abs(family.matrix(mu, {name: 1.0}).diagonal)
            noise[:, i] += _TERMS * ROUNDING * allreduce(comm, magnitudes**2 @ diagonal)
            least[:, i] += noise[:, i]
        for i, output in family.other_outputs.items():
            values[:, i] = whole[:, i]
            jitter = _JITTER * magnitudes * np.random.default_rng(0).random(u.shape[1])
            noise[:, i] = least[:, i] = abs(
                np.nan_to_num(output(mu, u + jitter, lifted)) - whole[:, i]
            )
        # A functional has a sign of its own, and may not read the solution at all.
        own = np.where(lengths.any(axis=0), np.copysign(values, whole), whole)
        values = np.where(family.outputs.is_functional, own, values)
        return Readings(values, reach, noise, least)

    def of_errors(
        self, mu: np.ndarray, u: np.ndarray, lifted: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """How far the outputs of rows u change, if rows of errors are taken from them."""
        family = self._family
        by_column = allreduce(family.comm, errors @ family.outputs.columns)
        changes = by_column @ family.outputs.sums(family.tape.values(mu))
        for i, name in self._quadratic.items():
            Q = family.matrix(mu, {name: 1.0})
            slopes = Q.times(2 * u - errors) + 2 * np.outer(lifted, Q.coupling)
            changes[:, i] += allreduce(family.comm, np.einsum("ij,ij->i", errors, slopes))
        for i, output in family.other_outputs.items():
            changes[:, i] = np.nan_to_num(output(mu, u, lifted) - output(mu, u - errors, lifted))
        return np.abs(changes)

    def _peaks(self, u: np.ndarray) -> np.ndarray:
        peaks = [np.abs(u * mask).max(axis=1, initial=0) for mask in self._masks]
        return allreduce(self._family.comm, np.transpose(peaks), MPI.MAX)


def steady_scales(readings: Readings, is_input: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    """The errors that outputs may have at a `tol` of 1: beside the largest, and beside their peaks.

    Args:
        readings: Of all the solutions so far.
        is_input: Which are for the inputs, and not for their variations, whose signs are arbitrary.
        is_own: For each output, whether it is judged by its own size alone.
    """
    values, reach, noise, _ = readings
    levels = np.where((abs(values) > noise) & ~is_own, values, 0) / (reach + 1e-300)
    peaks = np.abs(levels).max(axis=0, initial=0)
    own = levels[is_input]
    changes_sign = (own > _FAINTEST).any(axis=0) & (own < -_FAINTEST).any(axis=0)
    near_zero = _NEAR_ZERO ** (peaks > _ZERO).sum() * peaks
    floors = np.where(changes_sign | ~is_input[:, None], near_zero, 0)
    floors = np.where(peaks > _ZERO, np.maximum(floors, _FAINTEST), 1)
    largest = np.abs(values[:, ~is_own]).max(axis=1, keepdims=True, initial=0)
    beside_largest = _OF_LARGEST * np.maximum(largest, floors * reach)
    scales = np.minimum(beside_largest, np.maximum(peaks, floors) * reach)
    return np.where(is_own, _own_scales(readings, is_input), scales)


def _own_scales(readings: Readings, is_input: np.ndarray) -> np.ndarray:
    """An output that changes its sign is judged by no less than a share of its usual size."""
    values, reach, noise, _ = readings
    is_clear = (abs(values) > noise) & is_input[:, None]
    changes_sign = (is_clear & (values > 0)).any(axis=0) & (is_clear & (values < 0)).any(axis=0)
    usual = np.ma.median(np.ma.masked_array(abs(values), ~is_clear), axis=0).filled(0)
    floors = np.where(is_clear.any(axis=0), _NEAR_ZERO * usual * changes_sign, reach)
    return np.where(is_input[:, None], _OF_LARGEST * np.maximum(abs(values), floors), np.inf)


def transient_scales(readings: Readings) -> np.ndarray:
    """The errors that outputs may have at a `tol` of 1 at one shift, where a run may end."""
    scales = scales_of(readings.values.T[None]).T
    return IN_TIME * np.maximum(scales, FAINTEST_IN_TIME * readings.reach)

"""A random field, given its values at some points."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_soc._covariance import Data, Kriging, Places, Traits, VecchiaFactor
from dolfinx_soc._host import check_points, require_in_mesh
from dolfinx_soc._spectra import gaussian
from dolfinx_soc._support import (
    agreed,
    check,
    checksum,
    collective_method,
    memory,
    one_thread,
    require_same,
    warn,
)

#: The most measured points. Their dense matrices take some seconds at this size.
_MOST_POINTS = 5000
#: The mean warns if it misses an exact value by more than this share of the largest value.
_HONOURED = 1e-3


class ConditionedField:
    """A Gaussian field, given some measurements. Made by `CompressedKernel.condition`.

    Attributes:
        mean: The kriged mean.
    """

    def __init__(self, traits: Traits, places: Places, x: np.ndarray, data: Data, prior: float):
        self._traits = traits
        self._places = places
        self._comm = comm = places.comm
        is_exact = data.variances == 0
        cure = "Use fewer points, or fewer processes on each machine"
        memory.require(comm, 8.0 * 5 * len(data.places) ** 2, "Conditioning", cure)
        with agreed(comm):
            self._kriging = Kriging(traits.kernel, x, data)
            mean = np.empty(x.shape[1])
            mean[places.local] = self._kriging.mean(places.local)
            misses = np.abs(self._kriging.mean(data.places) - data.values)[is_exact]
        if misses.max(initial=0) > _HONOURED * np.abs(data.values).max(initial=0):
            warn(
                f"The mean misses an exact value by {misses.max():.2g}: the values are too rough "
                "for so smooth a kernel. Pass their error as `noise`, or use a rougher kernel."
            )
        mean[data.places[is_exact]] = data.values[is_exact]
        self._mean = prior + mean[places.local]
        self.mean: fem.Function = places.function(self._mean)

    @cached_property
    def variance(self) -> fem.Function:
        """The kriging variance. It is computed when it is first read, without communication."""
        self._traits.require_unchanged(MPI.COMM_SELF)
        with one_thread():
            return self._places.function(self._kriging.variance(self._places.local))

    @collective_method
    def sample(self, rng: np.random.Generator | int | None = None) -> fem.Function:
        """Draw a field with the kriged mean and covariance.

        Args:
            rng: A generator or a seed. Rank 0's decides the field.

        Example:
            >>> at_probe(field.condition([(1.0, 0.5)], [2.0]).sample())
            2.0
        """
        noise = gaussian.white_noise(self._comm, rng, self._vecchia_factor.size)
        return self._places.function(self._mean + self._vecchia_factor(noise))

    @cached_property
    def _vecchia_factor(self) -> VecchiaFactor:
        self._traits.require_unchanged(self._comm)
        return VecchiaFactor(self._places, self._kriging)


def check_measurements(
    mesh: Mesh, points: npt.ArrayLike, values: npt.ArrayLike, noise: npt.ArrayLike, mean: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Check the arguments of `condition`.

    Returns the points, shaped (point, axis), and the values and their standard deviations, both
    shaped (point,).
    """
    with agreed(mesh.comm):
        x = check_points(mesh, points)
        if len(x) > _MOST_POINTS:
            raise ValueError(
                f"`condition` takes up to {_MOST_POINTS} points, not {len(x)}. Average those that "
                "are near each other."
            )
        y = check.numbers("values", values)
        errors = check.numbers("noise", noise)
        if y.shape != (len(x),) or errors.shape not in ((), (len(x),)):
            raise ValueError(
                f"For {len(x)} points, `values` has the shape {y.shape} and `noise` "
                f"{errors.shape}. Pass a value for each point, and one noise for all or for each."
            )
        if (errors < 0).any():
            raise ValueError("`noise` is a standard deviation, and must not be negative.")
        if check.numbers("mean", mean).ndim:
            raise ValueError("`mean` must be one number. Take a trend off the values first.")
    require_same(mesh.comm, points=checksum(x), values=checksum(y), noise=checksum(errors))
    require_same(mesh.comm, mean=float(mean))
    require_in_mesh(mesh, x)
    return x[:, : mesh.geometry.dim], y, np.broadcast_to(errors, y.shape)

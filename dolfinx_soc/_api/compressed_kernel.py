"""The compressed operator of a covariance function."""

from functools import cached_property

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem
from scipy.linalg import eigh

from dolfinx_soc._api.compressed_base import CompressedBase
from dolfinx_soc._api.conditioned_field import ConditionedField, check_measurements
from dolfinx_soc._api.load_batches import assemble_in_batches
from dolfinx_soc._basis import Blocks
from dolfinx_soc._covariance import (
    MOST_FUNCTIONS,
    USUAL_FUNCTIONS,
    Data,
    KernelCompressor,
    KernelModel,
    KernelOptions,
    Kriging,
    Places,
    VecchiaFactor,
)
from dolfinx_soc._fine import Load, Loads, Measurements, Unknowns
from dolfinx_soc._host import elements, geometry
from dolfinx_soc._spectra import gaussian, spectrum
from dolfinx_soc._support import (
    Report,
    agreed,
    check,
    collective_method,
    concatenate,
    from_root,
    require_same,
    warn,
)

#: Samples from the basis alone warn if they have less than this share of the variance.
_ENOUGH = 0.9
#: The number of basis functions that it takes to resolve one principal component.
_PER_COMPONENT = 4


class CompressedKernel(CompressedBase):
    """A covariance K in a localized basis. Made by `compress_kernel`.

    K takes the place of the inverse operator L⁻¹ of a `CompressedOperator`.
    """

    def __init__(self, compressor: KernelCompressor):
        V = compressor.V
        super().__init__(V, Report(V.mesh.comm), cache={})
        self._compressor = compressor
        self._traits = compressor.traits
        self._nodes = elements.owned_nodes(V).copy()
        self._coordinates = V.mesh.geometry.x.copy()
        self._has_warned = False
        self._built: KernelModel | None = None
        # Samples and kriging need no basis, so it can wait. On several ranks it cannot, since one
        # rank alone may print its size.
        if self._comm.size > 1 or compressor.options != KernelOptions():
            self._built = self._compress()

    @property
    def captured_variance(self) -> float:
        """The share of the kernel's mean variance that the basis holds."""
        return self._model.captured_variance

    @property
    def layers(self) -> np.ndarray:
        """The number of layers in each coarse cell's patch."""
        return np.full(self.partition.num_cells, self._model.layers)

    @property
    def _model(self) -> KernelModel:
        self._built = self._built or self._compress()
        return self._built

    @property
    def _unknowns(self) -> Unknowns:
        return self._model.unknowns

    @property
    def _blocks(self) -> Blocks:
        return self._model.blocks

    @property
    def _measurements(self) -> Measurements:
        return self._model.measurements

    @property
    def _own_factor(self) -> np.ndarray:
        """This rank's rows of F, for the compressed covariance ΨFFᵀΨᵀ."""
        return self._model.factor[self._blocks.owned]

    @collective_method
    def _compress(self) -> KernelModel:
        """Build the basis, on the mesh as it lay when `compress_kernel` was called."""
        compressor = self._compressor
        self._traits.require_unchanged(self._comm)
        with geometry.placed_at(self._V.mesh, self._coordinates):
            partition = compressor.options.partition or compressor.default_cells(USUAL_FUNCTIONS)
            return compressor.compress(partition, self._report)

    @cached_property
    def _larger(self) -> KernelModel:
        """A model on finer default cells, or the usual model if that needs no more functions."""
        compressor = self._compressor
        if compressor.options.partition is not None:
            return self._model
        self._traits.require_unchanged(self._comm)
        with geometry.placed_at(self._V.mesh, self._coordinates):
            finer = compressor.default_cells(MOST_FUNCTIONS)
            if len(finer) <= len(self.partition):
                return self._model
            return compressor.compress(finer, Report(self._comm))

    def _coarse_solve(self, load: np.ndarray) -> np.ndarray:
        return (self._own_factor @ (self._model.factor.T @ concatenate(self._comm, load.T))).T

    def _covariance(self, load: np.ndarray) -> np.ndarray:
        """Compute ΨFFᵀΨᵀb, for loads shaped (unknown,) or (load, unknown)."""
        return self._blocks.combine(self._coarse_solve(self._blocks.project(load)))

    def solve(self, L: Load) -> fem.Function:
        """Apply the compressed covariance to a load.

        Example:
            >>> round(at_probe(field.solve(probe)), 1)  # the variance at the probe
            1.0
        """
        return self.solve_many([L])[0]

    @collective_method
    def solve_many(self, loads: Loads) -> list[fem.Function]:
        """Apply the compressed covariance to many loads.

        Example:
            >>> points = soc.point_loads(V, [(1.0, 0.5), (0.5, 0.5)])
            >>> [round(at_probe(u), 1) for u in field.solve_many(points)]
            [1.0, 0.5]
        """
        batches = assemble_in_batches(self._unknowns, loads)
        return [self._unknowns.function(x) for batch in batches for x in self._covariance(batch)]

    @collective_method
    def error(self) -> float:
        """The distance from L² to L² between the kernel's operator and the compressed one.

        This is a diagnostic: it applies the fine kernel matrix some dozens of times.

        Example:
            >>> field.error() < 0.01
            True
        """
        model = self._model

        def apply_difference(load: np.ndarray) -> np.ndarray:
            exact = model.matrix.product(sp.csr_array(load[:, None])).times(np.ones(1))
            return exact - self._covariance(load)

        return spectrum.operator_norm(self._comm, model.mass, apply_difference, 1e-12 * model.norm)

    @collective_method
    def eigenpairs(self, n: int) -> tuple[np.ndarray, list[fem.Function]]:
        """Compute the `n` lowest eigenvalues of L = K⁻¹, ascending, and their functions.

        The functions are the principal components, orthonormal in L². Their variances are the
        reciprocals of the eigenvalues. Where the default basis is too small for them, they come
        from a larger one.

        Example:
            >>> values, components = field.eigenpairs(10)
            >>> bool(0.9 < (1 / values).sum() < 1)  # their share of the variance
            True
        """
        with agreed(self._comm):
            n = check.integer("n", n, 1)
        require_same(self._comm, n=n)
        model = self._larger if _PER_COMPONENT * n > self._basis_size else self._model
        factor = model.factor
        spectrum.require_room_for_eigenpairs(self._unknowns, n, len(factor))
        covariance = factor.T @ (model.gram.toarray() @ factor)
        wanted = len(factor) - n, len(factor) - 1
        variances, vectors = from_root(self._comm, eigh, covariance, subset_by_index=wanted)
        if variances[0] < 1e-14 * variances[-1]:
            raise ValueError(f"Eigenvalue {n} of this kernel is lost in rounding. Ask for fewer.")
        coefficients = (factor[model.blocks.owned] @ vectors / np.sqrt(variances)).T[::-1]
        functions = [model.unknowns.function(model.blocks.combine(c)) for c in coefficients]
        return 1 / variances[::-1], functions

    @collective_method
    def sample(
        self, rng: np.random.Generator | int | None = None, *, subgrid: bool = True
    ) -> fem.Function:
        """Draw a Gaussian field with mean zero and the kernel's covariance.

        Args:
            rng: A generator or a seed. Rank 0's decides the field.
            subgrid: Whether the field has the variance inside coarse cells too. If not, it is drawn
                from the basis alone, and has the compressed covariance.

        Warns:
            AccuracyWarning: Once, if the covariance is off by 2.5% of the variance; or for the
                basis alone, if `captured_variance` is below 0.9.

        Example:
            >>> rng = np.random.default_rng(0)
            >>> values = [at_probe(field.sample(rng)) for _ in range(200)]
            >>> bool(0.7 < np.var(values) < 1.3)
            True
        """
        with agreed(self._comm):
            subgrid = check.flag("subgrid", subgrid)
        require_same(self._comm, subgrid=subgrid)
        if subgrid:
            noise = gaussian.white_noise(self._comm, rng, self._vecchia_factor.size)
            return self._places.function(self._vecchia_factor(noise))
        noise = gaussian.white_noise(self._comm, rng, self._basis_size)
        if self.captured_variance < _ENOUGH and not self._has_warned:
            self._has_warned = True
            warn(
                f"The samples have only {self.captured_variance:.0%} of the kernel's variance: the "
                "rest lies within coarse cells. Leave out subgrid=False, or compress with more "
                "coarse cells."
            )
        return self._unknowns.function(self._blocks.combine(self._own_factor @ noise))

    @collective_method
    def condition(
        self,
        points: npt.ArrayLike,
        values: npt.ArrayLike,
        noise: npt.ArrayLike = 0,
        *,
        mean: float = 0,
    ) -> ConditionedField:
        """Condition the field on its values at some points.

        Args:
            points: The coordinates of up to 5,000 points, one per row, the same on every rank.
            values: The measured value at each point.
            noise: The standard deviation of the values' independent errors: one, or one per point.
            mean: The field's mean before the measurements.

        Raises:
            ValueError: For a point outside the mesh, a value that is not finite, or two exact
                values that differ at one place. Each is named by its row, counted from 0.

        Example:
            >>> given = field.condition([(1.0, 0.5)], [2.0])
            >>> at_probe(given.mean), at_probe(given.variance)
            (2.0, 0.0)
        """
        mesh = self.function_space.mesh
        rows, values, noise = check_measurements(mesh, points, values, noise, mean)
        self._traits.require_unchanged(self._comm)
        x, places = self._places.append(rows)
        data = Data.merge(places, values, noise)
        data = data._replace(values=data.values - mean)
        return ConditionedField(self._traits, self._places, x, data, float(mean))

    @cached_property
    def _places(self) -> Places:
        zero = fem.Function(self._V)
        return Places(zero, self._nodes, from_root(self._comm, self._traits.metric))

    @cached_property
    def _vecchia_factor(self) -> VecchiaFactor:
        self._traits.require_unchanged(self._comm)
        with self._report.phase("subgrid"):
            return VecchiaFactor(self._places, Kriging(self._traits.kernel, self._places.x, Data()))

    def __repr__(self) -> str:
        captured = f", captured variance {self.captured_variance:.1%}; times"
        return super().__repr__().replace("; times", captured)

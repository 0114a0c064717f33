"""Small spaces that hold some samples: of whole solutions, or of their pieces on coarse cells.

The first is the classical reduced basis, by proper orthogonal decomposition. The second is static
condensation with port reduction (Eftang and Patera, Int. J. Numer. Methods Eng. 96, 2013), trained
on the whole domain's solutions. On a coarse cell with the interior I and the interface Γ, a sample
splits into the extension of its trace and a *bubble*:

    u_I = -A_II⁻¹ A_IΓ u_Γ + bubble,

with a mean matrix A. The space keeps the leading singular vectors of each part.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block
from dolfinx_soc._evaluation import MASS
from dolfinx_soc._fine import polynomial_fields, rigid_motions
from dolfinx_soc._host import elements
from dolfinx_soc._sampling import expected_samples, local_bases
from dolfinx_soc._support import (
    agreed,
    concatenate,
    memory,
    offsets_of,
)
from dolfinx_soc._terms import CellTerms, FineMatrix, principal_order
from dolfinx_soc._training.cell_functions import (
    count_traces,
    extend,
    leading_functions,
    orthonormal,
    split_by_field,
    traces_on,
    with_modes,
)
from dolfinx_soc._training.closures import Closures
from dolfinx_soc._training.elimination import bisection
from dolfinx_soc._training.resonances import Resonances
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.space import Space

#: The parameters over which a cell's matrix is averaged.
_DRAWS = 128
#: Local spaces start from this many times the samples that an interior needs for one coefficient.
_OVERSAMPLING = 2.5


class Snapshots(NamedTuple):
    """Functions that a space is to hold, from one matrix."""

    rows: np.ndarray  # on the unknowns, with no Dirichlet values
    scales: np.ndarray  # that give them unit size, with the axes (rows, fields of a mixed element)
    diagonal: np.ndarray  # of that matrix

    def times(self, weight: float) -> "Snapshots":
        """These snapshots, with their scales multiplied by a weight."""
        return self._replace(scales=weight * self.scales)


class Reducer:
    """Builds spaces for a family. Its inner product is the family's, for the middle parameters.

    Args:
        sampler: Has the problems, and their lifting, which is function 0.
        resonances: What the bubbles are to hold besides the snapshots, in a model with modes.

    Attributes:
        can_be_local: Whether there are several coarse cells.
    """

    def __init__(self, sampler: Sampler, resonances: Resonances | None):
        self._resonances = resonances
        self._sampler = sampler
        family = sampler.family
        self.comm = family.comm
        self.can_be_local = family.unknowns.num_cells > 1
        self._family = family
        self._lifting = sampler.lifting
        self._middle = family.tape.values(family.ranges.middle)
        self._draws = family.tape.values(family.box.scatter(np.random.default_rng(0), _DRAWS, 3))
        self._product = family.product
        self._closures = Closures(family)
        self._masks = family.unknowns.field_masks
        self._whole = np.empty((0, family.unknowns.size))  # the last basis of whole solutions
        self._met = np.empty(0)  # how closely that holds each of its snapshots

    def samples_for_local_space(self, tol: float) -> int:
        """About the fewest that a local space can reach a tolerance from."""
        unknowns = self._family.unknowns
        components = elements.num_components(unknowns.V)
        expected = expected_samples(unknowns.dimension, components, max(tol, 1e-4))
        return math.ceil(_OVERSAMPLING * expected)

    def global_space(self, snapshots: Sequence[Snapshots], allowed: float) -> Space:
        """Whole solutions, which leave out no more than some energy of the scaled snapshots.

        It extends the last such space, whose snapshots must be the first of these.
        """
        demands = np.array([some.scales.max() / allowed**0.5 for some in snapshots])
        is_new = np.ones(len(demands), dtype=bool)
        is_new[: len(self._met)] = demands[: len(self._met)] > self._met
        rows = self._scaled(list(compress(snapshots, is_new)), slice(None))
        times = self._middle_matrix.times
        if not len(self._whole):
            self._whole = orthonormal(self.comm, self._family.motions, times)
        # Without symmetry, a function in two fields would mix their equations.
        parts = 1 if self._family.is_symmetric else len(self._masks)
        for own in (rows[part::parts] for part in range(parts)):
            self._whole = leading_functions(self.comm, own, times, allowed / parts, self._whole)
        basis = self._whole
        self._met = demands
        functions = np.arange(1 + len(basis), dtype=np.int32)
        on_cells = self._closures.fetch(np.column_stack([self._lifting, basis.T]))
        blocks = {}
        for cell, values in zip(self._family.closures, on_cells, strict=True):
            values[0, 0] = 1
            blocks[cell] = Block(functions, values)
        return Space(self._family, self._closures, blocks, len(functions), None)

    def local_space(self, snapshots: Sequence[Snapshots], allowed: float, share: float) -> Space:
        """The snapshots' leading directions on each interface, extended inwards, and bubbles.

        The interfaces leave out half of the energy that is allowed, the bubbles a share of that.
        """
        family = self._family
        comm = self.comm
        closures = self._closures
        self._whole = self._whole[:0].copy()
        self._met = np.empty(0)
        # A snapshot counts by the stiffness that its own parameters gave the entity.
        diagonal = self._product.diagonals @ self._middle
        usual = self._by_entity(diagonal) + 1e-300
        ratios = [np.tile(self._by_entity(s.diagonal) / usual, (len(s.rows), 1)) for s in snapshots]
        weights = np.sqrt(np.vstack(ratios)).T
        shared = np.ascontiguousarray(self._scaled(snapshots, closures.shared).T)
        labels, bases, size = self._interface_functions(shared, weights, diagonal, allowed / 2)
        widths = [len(own) * count_traces(own) for own in closures.fetch(labels)]
        memory.require(comm, 10.0 * sum(widths), "This model's functions", "Pass a larger `tol`")
        fields = labels, self._lifting[:, None], self._masks.T, family.motions.T
        on_cells = [closures.fetch(x) for x in fields]
        on_interfaces = [closures.fetch_shared(x) for x in (bases, shared)]
        blocks = {}
        each = share * allowed / 2 / family.unknowns.num_cells
        with agreed(comm):
            for (cell, closure), label, lifting, masks, motions, basis, outer in zip(
                family.closures.items(), *on_cells, *on_interfaces, strict=True
            ):
                functions, traces = traces_on(label, basis)
                values = traces
                if len(interior := 1 + np.flatnonzero(label[1:, 0] == 0)):
                    own = closure[interior] - family.unknowns.start
                    weight = weights[closures.entity_of[own[0]]]
                    samples = self._scaled(snapshots, own) * weight[:, None], outer * weight
                    is_enclosed = motions.any(axis=0) & ~motions[label[:, 0] > 0].any(axis=0)
                    matrix = self._cell_matrix(cell, is_enclosed.any())
                    enclosed = motions[interior][:, is_enclosed].T
                    if self._resonances:
                        samples = with_modes(
                            matrix, interior, self._resonances.of(cell, interior), *samples
                        )
                    values = extend(matrix, interior, traces, enclosed, *samples, each)
                    if len(self._masks) > 1:
                        values = split_by_field(matrix, values, traces, masks.T)
                lifting[0] = 1
                blocks[cell] = Block(np.r_[0, functions], np.hstack([lifting, values]))
        counts = [values.shape[1] - len(functions) for functions, values in blocks.values()]
        firsts = size + offsets_of(concatenate(comm, np.array(counts, dtype=int)))
        for cell, (functions, values) in blocks.items():
            numbers = np.r_[functions, firsts[cell] : firsts[cell + 1]]
            blocks[cell] = Block(numbers.astype(np.int32), values)
        return Space(family, closures, blocks, int(firsts[-1]), self._merges)

    @cached_property
    def _middle_matrix(self) -> FineMatrix:
        return self._sampler.matrix(self._family.ranges.middle).product

    def _by_entity(self, diagonal: np.ndarray) -> np.ndarray:
        """The sums of a diagonal, with the axes (fields, entities)."""
        return np.array([self._closures.by_entity(mask * diagonal) for mask in self._masks])

    def _cell_matrix(self, cell: int, has_floating_part: bool) -> sp.csr_array:
        """The mean stiffness, with a shift only where it needs one, since that bends a motion."""
        matrix = self._mean_matrix(self._product.cells[cell])
        if not self._family.is_symmetric:  # the springs of a `ProductMatrix`
            matrix += sp.diags_array(np.maximum(-matrix[:, 1:].sum(axis=1), 0))
        shift = self._sampler.indefinite_shift
        if has_floating_part and (floating := self._family.floating):
            shift = max(shift, floating.traces.least_shift(self._middle))
        if shift and len((mass := self._family.operators[MASS].cells[cell]).factors):
            matrix += shift * mass.matrix(self._middle[mass.factors])
        return matrix

    def _mean_matrix(self, terms: CellTerms) -> sp.csr_array:
        """A cell's mean matrix over the ranges, where each counts with the middle one's trace.

        The middle one itself may be blind in some direction, as it is for the angle of a fibre.
        """
        traces = terms.traces()
        factors = self._draws[:, terms.factors]
        shares = (traces @ self._middle[terms.factors]) / (factors @ traces)
        return terms.matrix((shares[:, None] * factors).mean(axis=0))

    def _scaled(self, snapshots: Sequence[Snapshots], unknowns: np.ndarray | slice) -> np.ndarray:
        """A row of unit size for each field of each snapshot, on some of the owned unknowns."""
        masks = self._masks[:, unknowns]
        ends = np.cumsum([some.scales.size for some in snapshots])
        rows = np.empty((ends[-1], masks.shape[1]))
        for some, own in zip(snapshots, np.split(rows, ends), strict=False):
            by_field = own.reshape(*some.scales.shape, masks.shape[1])
            np.multiply(some.rows[:, None, unknowns], some.scales[:, :, None], out=by_field)
            by_field *= masks
        return rows

    def _interface_functions(
        self, shared: np.ndarray, weights: np.ndarray, diagonal: np.ndarray, allowed: float
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The functions on each field of each owned interface.

        Args:
            shared: The snapshots, with the axes (unknowns on interfaces, snapshots).
            weights: Of the snapshots, with the axes (entities, snapshots).
            diagonal: Of the inner product.
            allowed: The energy that may be left out.

        Returns:
            For each owned unknown, its first function and their number. For each on an interface,
            their values. And the number of all ranks' functions, with the lifting.
        """
        closures = self._closures
        pieces = [
            (entity, own, closures.shared.searchsorted(own))
            for entity in np.flatnonzero(closures.is_interface)
            for mask in self._masks
            if len(own := closures.entities[entity][mask[closures.entities[entity]] > 0])
        ]
        samples = ((own, (shared[rows] * weights[entity]).T) for entity, own, rows in pieces)
        found = local_bases(self.comm, samples, self._motions, diagonal**0.5, allowed)
        widths = np.array([basis.shape[1] for basis in found], dtype=int)
        starts = 1 + offsets_of(self.comm.allgather(widths.sum()))
        labels = np.zeros((len(diagonal), 2), dtype=np.int64)
        bases = np.zeros((len(shared), self.comm.allreduce(widths.max(initial=0), MPI.MAX)))
        for (_, own, rows), basis, first in zip(pieces, found, offsets_of(widths), strict=False):
            labels[own] = starts[self.comm.rank] + first, basis.shape[1]
            bases[rows, : basis.shape[1]] = basis
        return labels, bases, int(starts[-1])

    @cached_property
    def _motions(self) -> np.ndarray:
        """The fields that have next to no energy. Every interface holds them exactly."""
        unknowns = self._family.unknowns
        V = unknowns.V
        order = max(principal_order(self._family.form), 1)
        is_vector = not V.ufl_element().is_mixed and tuple(V.value_shape) == (V.mesh.geometry.dim,)
        if order == 1 and is_vector:
            fields = rigid_motions(V, with_rotations=True)
        else:
            fields = polynomial_fields(V, max(order - 1, 0))
        return np.vstack([unknowns.pick(fields), self._family.motions])

    @cached_property
    def _merges(self) -> np.ndarray:
        unknowns = self._family.unknowns
        return bisection(unknowns.layout.bisector, unknowns.num_cells)

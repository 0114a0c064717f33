"""A fine problem with its basis: the state behind a `CompressedOperator`."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_soc._basis import Block, Blocks, CoarseSpace
from dolfinx_soc._fine import FineProblem, NullSpace, Unknowns, constant_fields
from dolfinx_soc._model.measured_problem import MeasuredProblem
from dolfinx_soc._model.sampled_problem import SampledProblem
from dolfinx_soc._patches import Request, Shares
from dolfinx_soc._sampling import Multigrid
from dolfinx_soc._support import anywhere, concatenate, dot, linalg, not_definite, offsets_of, petsc

#: In M + τK a constant has about ε / τ of the energy of a coarse cell's softest other function.
#: From this share on, errors outlive a step.
_HEAVY = 0.05
#: Below this share of a diagonal entry, a row's sum is rounding.
_ROUNDING = 1e-13
#: With more nodes across a coarse cell, its factor takes longer to read than a cycle of multigrid.
_FACTORED_ACROSS = 7


class Lift(NamedTuple):
    """Dirichlet data act as a rough load. This is its corrector."""

    load: np.ndarray
    values: np.ndarray
    shares: Blocks | None = None  # if patches gave it, its part for each coarse cell's share

    @classmethod
    def of(cls, load: np.ndarray, shares: Blocks) -> "Lift":
        """The sum of these shares."""
        return cls(load, shares.combine(np.ones(shares.num_owned)), shares)


class Plan(NamedTuple):
    """A basis to build. The arrays have an entry per coarse cell, as in a `Request`."""

    problem: MeasuredProblem
    layers: np.ndarray
    target: float | None  # for the localization error, unless the layers are the user's
    wanted: np.ndarray | None = None  # if only some patches are to be built
    regularizations: np.ndarray | None = None
    global_beyond: float | None = None


class GalerkinModel:
    """A fine problem with its coarse space. Changes make a new model, so a failure loses nothing.

    Args:
        problem: The fine problem and the measurements.
        coarse: The basis and its factored matrix.
        layers: The size of each coarse cell's patch.
        regularizations: Each coarse cell's γ, if its functions are super-localized.
        target: If the layers were chosen, the localization error that they were chosen for.

    Attributes:
        is_global: Whether every function spans the domain, so that there is no localization error.
    """

    null_space: NullSpace | None = None

    def __init__(
        self,
        problem: MeasuredProblem,
        coarse: CoarseSpace,
        layers: np.ndarray,
        regularizations: np.ndarray | None,
        target: float | None = None,
    ):
        self.problem, self.coarse = problem, coarse
        self.layers, self.regularizations, self.target = layers, regularizations, target
        self.options, self.measurements = problem.options, problem.measurements
        self.unknowns, self.comm = problem.fine.unknowns, problem.fine.comm
        widths = coarse.basis.shapes()[:, 1]
        self.is_global = not anywhere(self.comm, (widths < self.measurements.offsets[-1]).any())
        self._lift: Lift | None = None
        self._stale_shares = np.zeros(len(layers), dtype=bool)

    @property
    def fine(self) -> FineProblem:
        """The fine problem."""
        return self.problem.fine

    @property
    def sampled(self) -> SampledProblem | None:
        """The problem, if its patches are posed in a sampled subspace."""
        return self.problem if isinstance(self.problem, SampledProblem) else None

    @property
    def multigrid(self) -> Multigrid | None:
        """What bounds errors in place of the Neumann problems, where those are too large."""
        is_large = self.unknowns.nodes_across > _FACTORED_ACROSS
        return self.sampled.smoother if self.sampled and is_large else None

    @classmethod
    def build(
        cls, plan: Plan, earlier: "GalerkinModel | None" = None, residuals: np.ndarray | float = 0.0
    ) -> tuple["GalerkinModel", np.ndarray]:
        """Carry out a plan. Returns the model, and each patch's residual.

        The patches that are not wanted, and their residuals, are those of an earlier model.
        """
        if earlier is not None and plan.wanted is not None and not plan.wanted.all():
            model, new_residuals = cls._rebuilt(earlier, plan, plan.wanted)
            return model, np.where(plan.wanted, new_residuals, residuals)
        problem, fine = plan.problem, plan.problem.fine
        load, everywhere = (
            fine.boundary_load(fine.dirichlet_values()),
            np.ones_like(plan.layers, bool),
        )
        shares = None
        if not isinstance(problem, SampledProblem) and anywhere(fine.comm, load.any()):
            shares = _shares(fine.unknowns, load, everywhere)  # the same solves serve them
        swept = problem.sweep(
            Request(
                everywhere,
                plan.layers,
                plan.regularizations,
                shares,
                global_beyond=plan.global_beyond,
            )
        )
        with problem.options.report.phase("coarse"):
            coarse = CoarseSpace.assemble(fine.matrix, swept.basis, swept.coarse_rows)
        model = cls(problem, coarse, swept.layers, swept.regularizations, plan.target)
        model._lift = Lift.of(load, _by_cell(swept.correctors)) if shares else None
        return model, swept.residuals

    def _rebuilt(self, plan: Plan, is_stale: np.ndarray) -> tuple["GalerkinModel", np.ndarray]:
        swept = plan.problem.sweep(Request(is_stale, plan.layers, plan.regularizations))
        with self.options.report.phase("coarse"):
            stale_functions = np.repeat(is_stale, np.diff(self.measurements.offsets))
            coarse = self.coarse.replaced(plan.problem.fine.matrix, stale_functions, swept.basis)
        gammas = swept.regularizations
        if gammas is not None and self.regularizations is not None:
            gammas = np.where(is_stale, gammas, self.regularizations)
        model = GalerkinModel(plan.problem, coarse, plan.layers, gammas, plan.target)
        model._lift, model._stale_shares = self._lift, self._stale_shares | is_stale
        return model, swept.residuals

    def with_target(self, target: float | None) -> "GalerkinModel":
        """This model, with the localization error that its layers are to keep."""
        model = copy.copy(self)
        model.target = target
        return model

    def with_same_matrix(self, fine: FineProblem) -> "GalerkinModel":
        """This model for a problem that differs at most in its Dirichlet rows."""
        model = copy.copy(self)
        model.problem = self.problem.with_same_matrix(fine)
        return model

    def times(self, x: np.ndarray) -> np.ndarray:
        """Ax, for a vector or for each row of an array."""
        return petsc.multiply(self.fine.matrix, x)

    def improved(self, x: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The Galerkin solution for a load, among the sums of x and the basis's functions."""
        return x + self.coarse.apply(load - self.times(x))

    def beside_basis(self, load: np.ndarray) -> np.ndarray:
        """The smoother's solution, among the functions that are orthogonal to the basis."""
        z = self.problem.smoother(load - self.times(self.coarse.apply(load)))
        return z - self.coarse.apply(self.times(z))

    @cached_property
    def has_mass_term(self) -> bool:
        """Whether some coarse cell has a mass term that rivals its stiffness, as M + τK has."""
        return self.is_heavy(_HEAVY)

    def is_heavy(self, share: float) -> bool:
        """Whether in some coarse cell a constant has this share of the softest function's energy.

        It must have at most nodes, and in every component. A Robin term acts only on the boundary.
        """
        unknowns, matrix = self.unknowns, self.fine.stiffness.by_cell
        fields, diagonal = constant_fields(unknowns), matrix.diagonal()
        cell = np.arange(len(unknowns.cells)).repeat(np.diff(unknowns.copy_starts))
        energies, is_node = fields * (matrix @ fields.T).T, (fields != 0) & (unknowns.copied >= 0)

        def is_anywhere(least: np.ndarray) -> bool:
            votes = np.where(energies > least, 1, -1) * is_node
            tallies = [np.bincount(cell, row, len(unknowns.cells)) for row in votes]
            return anywhere(self.comm, (np.min(tallies, axis=0) > 0).any())

        return is_anywhere(_ROUNDING * diagonal) and is_anywhere(
            share * diagonal / np.maximum(self._softness(), 1e-300)[cell]
        )

    def _softness(self) -> np.ndarray:
        """For each owned coarse cell, the largest wᵀDw / wᵀAw among what the basis misses."""
        if not self.multigrid:
            return self.problem.neumann.softness()
        D = petsc.diagonal(self.fine.matrix)
        largest, _ = linalg.power_iteration(
            lambda x: self.beside_basis(D * x),
            np.random.default_rng(self.comm.rank).normal(size=len(D)) / np.sqrt(D),
            steps=4,
            norm=lambda x: dot(self.comm, D * x, x) ** 0.5,
        )
        return np.full(len(self.unknowns.cells), largest)

    def refusal(self) -> ValueError:
        """What to raise where a solve meets a direction of negative energy."""
        return not_definite()

    def admitted(self, load: np.ndarray) -> np.ndarray:
        """A load as it is to be solved for. A definite form takes any."""
        return load

    def solve(self, load: np.ndarray, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Galerkin solution on the unknowns, and the whole load, Dirichlet data included.

        The load is a vector, or each row of an array.
        """
        load = self.admitted(load)
        if self.fine.is_homogeneous(dirichlet):
            return self.coarse.apply(load), load
        boundary_load = self.fine.boundary_load(dirichlet)
        lift, load = self.lift(boundary_load, dirichlet), load + boundary_load
        return self.improved(lift, load), load

    def correctors(self, shares: Shares, layers: np.ndarray | None = None) -> Blocks:
        """For some cells' loads, the part of each solution that the basis cannot hold."""
        layers = self.layers if layers is None else layers
        wanted = np.diff(shares.offsets) > 0
        request = Request(wanted, layers, self.regularizations, shares, with_basis=False)
        return self.problem.sweep(request).correctors

    def lift(self, load: np.ndarray, dirichlet: np.ndarray) -> np.ndarray:
        """The lift of a boundary load, solving only the patches whose share is new."""
        old, unknowns = self._lift, self.unknowns
        if not anywhere(self.comm, load.any()):
            return load
        if old is not None and not self._stale_shares.any():
            factor = dot(self.comm, load, old.load) / dot(self.comm, old.load, old.load)
            if not anywhere(self.comm, (abs(load - factor * old.load) > 1e-13 * abs(load)).any()):
                return factor * old.values

        if self.sampled:
            self._lift = Lift(load, self.sampled.lift(load, dirichlet))
            return self._lift.values
        differs = np.ones(len(load), dtype=bool) if old is None else load != old.load
        is_stale = (
            concatenate(self.comm, unknowns.by_owner(differs[None]))[:, 0] | self._stale_shares
        )
        shares = _by_cell(self.correctors(_shares(unknowns, load, is_stale)))
        self._lift = Lift.of(
            load, old.shares.replaced(is_stale, shares) if old and old.shares else shares
        )
        self._stale_shares = np.zeros_like(is_stale)
        return self._lift.values


def _shares(unknowns: Unknowns, load: np.ndarray, is_wanted: np.ndarray) -> Shares:
    """Some coarse cells' shares of one load, where those are not zero."""
    counts = is_wanted & concatenate(unknowns.comm, unknowns.by_owner(load[None] != 0))[:, 0]
    rows = {cell: load[None, unknowns.rows(cell)] for cell in unknowns.cells if counts[cell]}
    return Shares(offsets_of(counts), rows)


def _by_cell(shares: Blocks) -> Blocks:
    """The correctors of `_shares`, numbered by their cell so that they can be replaced."""
    cells = np.flatnonzero(np.diff(shares.offsets)).astype(np.int32)
    parts = ((cell, Block(cells[b.functions], b.values)) for cell, b in shares.blocks.items())
    return Blocks(shares.unknowns, np.arange(len(shares.offsets)), parts)

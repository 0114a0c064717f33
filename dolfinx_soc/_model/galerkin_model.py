"""A fine problem with its basis: the state behind a `CompressedOperator`."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import Blocks, CoarseSpace
from dolfinx_soc._fine import FineProblem, Lifting, NullSpace, constant_fields
from dolfinx_soc._model.dirichlet_correctors import CorrectorCache, DirichletCorrector
from dolfinx_soc._model.measured_problem import MeasuredProblem
from dolfinx_soc._patches import LocalLoads, Request
from dolfinx_soc._solvers import ErrorBounds, FineSolver, FineSystem, Preconditioner, Workload
from dolfinx_soc._support import allreduce, anywhere

#: An operator counts as a time step M + τK if a constant has this share of the energy of a coarse
#: cell's softest other function. That share is about ε / τ, and from here on errors outlive a step.
_TIME_STEP_SHARE = 0.05
#: Below this share of a diagonal entry, a row's sum is rounding.
_ROUNDING = 1e-13


class Plan(NamedTuple):
    """A basis to build. The arrays have an entry per coarse cell, as in a `Request`."""

    problem: MeasuredProblem
    layers: np.ndarray
    target: float  # for the localization error
    wanted: np.ndarray | None = None  # if only some patches are to be built
    regularizations: np.ndarray | None = None
    give_up_beyond: float | None = None


class GalerkinModel:
    """A fine problem with its coarse space. Changes make a new model, so a failure loses nothing.

    Args:
        problem: The fine problem and the measurements.
        coarse: The basis and its factored matrix.
        layers: The size of each coarse cell's patch.
        regularizations: Each coarse cell's γ, if its functions are super-localized.
        target: The localization error that the basis is to keep.
        dirichlet_cache: The Dirichlet corrector that is known already, if any.

    Attributes:
        is_global: Whether every function spans the domain, so that there is no localization error.
        may_leave_localization_error: Whether solutions may keep the localization error, as they may
            with layers that the user fixed.
    """

    null_space: NullSpace | None = None

    def __init__(
        self,
        problem: MeasuredProblem,
        coarse: CoarseSpace,
        layers: np.ndarray,
        regularizations: np.ndarray | None,
        target: float,
        dirichlet_cache: CorrectorCache | None = None,
    ):
        self.problem = problem
        self.coarse = coarse
        self.layers = layers
        self.regularizations = regularizations
        self.target = target
        self.options = problem.options
        self.measurements = problem.measurements
        self.unknowns = problem.fine.unknowns
        self.comm = problem.fine.comm
        widths = coarse.basis.shapes()[:, 1]
        self.is_global = not anywhere(self.comm, (widths < self.measurements.offsets[-1]).any())
        self.may_leave_localization_error = self.options.has_fixed_layers
        self._dirichlet_cache = dirichlet_cache or CorrectorCache(self.comm)

    @classmethod
    def build(
        cls, plan: Plan, earlier: "GalerkinModel | None" = None, residuals: np.ndarray | float = 0.0
    ) -> tuple["GalerkinModel", np.ndarray]:
        """Carry out a plan. Returns the model, and each patch's residual.

        The patches that are not wanted, and their residuals, are those of an earlier model.
        """
        if earlier is not None and plan.wanted is not None and not plan.wanted.all():
            model, new_residuals = cls._rebuild(earlier, plan, plan.wanted)
            return model, np.where(plan.wanted, new_residuals, residuals)
        problem = plan.problem
        fine = plan.problem.fine
        load = np.zeros(fine.unknowns.size) + fine.lifting(fine.dirichlet_values()).load
        local_loads = problem.local_loads_for_basis(load)
        everywhere = np.ones_like(plan.layers, bool)
        request = Request(
            everywhere,
            plan.layers,
            plan.regularizations,
            local_loads,
            give_up_beyond=plan.give_up_beyond,
        )
        swept = problem.sweep(request)
        with problem.options.report.phase("coarse"):
            coarse = CoarseSpace.assemble(fine.matrix, swept.basis, swept.coarse_rows)
        dirichlet_cache = CorrectorCache(
            fine.comm, DirichletCorrector.of(load, swept.correctors) if local_loads else None
        )
        model = cls(
            problem, coarse, plan.layers, swept.regularizations, plan.target, dirichlet_cache
        )
        return model, swept.residuals

    def _rebuild(self, plan: Plan, is_stale: np.ndarray) -> tuple["GalerkinModel", np.ndarray]:
        """Rebuild the stale patches. Returns the new model, and the new patches' residuals."""
        swept = plan.problem.sweep(Request(is_stale, plan.layers, plan.regularizations))
        with self.options.report.phase("coarse"):
            stale_functions = np.repeat(is_stale, np.diff(self.measurements.offsets))
            coarse = self.coarse.replace(plan.problem.fine.matrix, stale_functions, swept.basis)
        gammas = swept.regularizations
        if gammas is not None and self.regularizations is not None:
            gammas = np.where(is_stale, gammas, self.regularizations)
        dirichlet_cache = self._dirichlet_cache.without(is_stale)
        model = GalerkinModel(
            plan.problem, coarse, plan.layers, gammas, plan.target, dirichlet_cache
        )
        return model, swept.residuals

    def with_target(self, target: float) -> "GalerkinModel":
        """Copy the model, with another localization error for its layers to keep."""
        model = copy.copy(self)
        model.target = target
        return model

    def with_same_matrix(self, fine: FineProblem) -> "GalerkinModel":
        """Copy the model, for a problem that differs at most in its Dirichlet rows."""
        model = copy.copy(self)
        model.problem = self.problem.with_same_matrix(fine)
        return model

    @property
    def origin(self) -> "GalerkinModel":
        """The model that the basis was built for, which is this one unless it was kept."""
        return self

    @property
    def fine(self) -> FineProblem:
        """The fine problem."""
        return self.problem.fine

    @property
    def system(self) -> FineSystem:
        """The fine matrix A, as solvers take it."""
        return self.problem.system

    @cached_property
    def solver(self) -> FineSolver:
        """The fine solver, for whatever the basis cannot give."""
        return self.problem.fine_solver(self.system, self.coarse)

    def solver_with_mass(self, multiple: float) -> FineSolver:
        """Make a new fine solver for A + `multiple` M, with the basis as its coarse level."""
        matrix = self.fine.matrix.copy()
        basis = self.coarse.basis
        matrix.axpy(multiple, self.fine.mass_matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return FineSolver(
            replace(self.system, matrix=matrix),
            self.options.report,
            Workload.MANY,
            lambda: CoarseSpace.assemble(matrix, basis, None).apply,
        )

    @cached_property
    def smoother(self) -> Preconditioner:
        """The two-level preconditioner that a compression can afford. It never factors A."""
        problem = self.problem
        return Preconditioner(
            self.system, problem.smooth, self.coarse.apply, problem.estimator.lowest
        )

    def error_bounds(self, residual: np.ndarray, is_brief: bool = False) -> ErrorBounds:
        """Cheap bounds for the error of a Galerkin solution, from its residual."""
        return self.problem.estimator.bounds(self.smoother, residual, is_brief)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Compute Ax, for x shaped (unknown,) or (vector, unknown)."""
        return self.system.times(x)

    def improve(self, x: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Compute x + ΨK⁻¹Ψᵀ(b - Ax), the Galerkin solution among x plus the basis's span."""
        return x + self.coarse.apply(load - self.times(x))

    def start(self, load: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """The start of an iteration for a load: the Galerkin solution, with or without a guess."""
        x = self.coarse.apply(load)
        return x if guess is None else self.better_start(x, guess, load)

    def better_start(self, plain: np.ndarray, guess: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Return the Galerkin solution from a guess, or the `plain` one if that has less error."""
        x = self.improve(guess, load)
        gain = allreduce(self.comm, (x - plain) @ (2 * load - self.times(x + plain)))
        return x if gain > 0 else plain

    @cached_property
    def needs_fine_solves(self) -> bool:
        """Whether every load goes to the fine solver, as for a step M + τK of a time loop."""
        return self.is_dominated_by_mass(_TIME_STEP_SHARE)

    def is_dominated_by_mass(self, share: float) -> bool:
        """Whether in some coarse cell a constant has this share of the softest function's energy.

        That must hold at most of the cell's nodes and in every component, so that a Robin term,
        which acts only on the boundary, does not count.
        """
        unknowns = self.unknowns
        matrix = self.fine.stiffness.by_cell
        fields = constant_fields(unknowns)
        diagonal = matrix.diagonal()
        cell = np.arange(len(unknowns.cells)).repeat(np.diff(unknowns.broken_starts))
        energies = fields * (matrix @ fields.T).T
        is_node = (fields != 0) & (unknowns.unknown_of_broken >= 0)

        def is_anywhere(least: np.ndarray) -> bool:
            votes = np.where(energies > least, 1, -1) * is_node
            tallies = [np.bincount(cell, row, len(unknowns.cells)) for row in votes]
            return anywhere(self.comm, (np.min(tallies, axis=0) > 0).any())

        if not is_anywhere(_ROUNDING * diagonal):
            return False
        softness = np.full(len(unknowns.cells), self.problem.estimator.softness(self.smoother))
        return is_anywhere(share * diagonal / np.maximum(softness, 1e-300)[cell])

    def project_onto_range(self, load: np.ndarray) -> np.ndarray:
        """A load's part in the range of A, which for a definite form is all of it."""
        return load

    def solve(self, load: np.ndarray, lifting: Lifting) -> np.ndarray:
        """Compute the Galerkin solution, for loads in A's range, shaped ([load,] unknown)."""
        if not anywhere(self.comm, np.any(lifting.load)):
            return self.coarse.apply(load)
        return self.improve(self.dirichlet_corrector(lifting), load + lifting.load)

    def correctors(self, local_loads: LocalLoads, layers: np.ndarray | None = None) -> Blocks:
        """Solve patches for the part of each local load's solution that the basis cannot hold."""
        layers = self.layers if layers is None else layers
        wanted = np.diff(local_loads.offsets) > 0
        request = Request(wanted, layers, self.regularizations, local_loads, with_basis=False)
        return self.problem.sweep(request).correctors

    def dirichlet_corrector(self, lifting: Lifting) -> np.ndarray:
        """The part of some Dirichlet values' solution that the basis cannot hold. It is cached."""
        return self._dirichlet_cache.values(
            np.asarray(lifting.load),
            lambda old: self.problem.dirichlet_corrector(lifting, old, self.correctors),
        )

    def lacks_dirichlet_corrector(self, lifting: Lifting) -> bool:
        """Whether some Dirichlet values have changed shape since their corrector was built."""
        has_load = anywhere(self.comm, np.any(lifting.load))
        return has_load and self._dirichlet_cache.is_for_another(np.asarray(lifting.load))

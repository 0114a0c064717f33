"""The compressed operator of a bilinear form."""

import os
from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_soc._api.compressed_base import CompressedBase, following
from dolfinx_soc._api.load_batches import assemble_in_batches
from dolfinx_soc._api.reduced_model import ReducedModel
from dolfinx_soc._basis import Blocks
from dolfinx_soc._dynamics import OperatorDynamics, assemble_ports
from dolfinx_soc._errors import estimate, solve_loads, solve_to_accuracy
from dolfinx_soc._fine import (
    Load,
    Loads,
    Measurements,
    NullSpace,
    Unknowns,
    assemble_load,
    require_layout,
    values_of,
)
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._policy import (
    FollowingPreconditioner,
    OperatorState,
    find_eigenpairs,
    put_into_ksp,
    put_into_newton,
)
from dolfinx_soc._solvers import MOST_STEPS, Accuracy
from dolfinx_soc._spectra import gaussian, spectrum
from dolfinx_soc._storage import save_model
from dolfinx_soc._support import agreed, check, collective_method, require_same


class CompressedOperator(CompressedBase):
    """A localized basis with its factored Galerkin matrix. Made by `compress` or `load`.

    It follows its form: after a coefficient or the mesh has changed, its results are for the
    present values. A solve then goes to the fine solver, and other calls update the basis first.

    Attributes:
        iterations: The number of CG steps in the last `solve`; zero without `rtol`. A solve with
            a factor of the fine matrix counts as one.
    """

    def __init__(self, state: OperatorState):
        super().__init__(state.model.unknowns.V, state.model.options.report, state.cache)
        self._state = state
        self.iterations = 0

    @property
    def _model(self) -> GalerkinModel:
        return self._state.model

    @property
    def _unknowns(self) -> Unknowns:
        return self._model.unknowns

    @property
    def _blocks(self) -> Blocks:
        return self._model.coarse.basis

    @property
    def _measurements(self) -> Measurements:
        return self._model.measurements

    @property
    def layers(self) -> np.ndarray:
        """The number of layers in each coarse cell's patch."""
        return self._model.layers.copy()

    def _coarse_solve(self, load: np.ndarray) -> np.ndarray:
        return self._state.static.coarse.solve(load)

    @property
    def _null_space(self) -> NullSpace | None:
        return self._state.static.null_space

    @collective_method
    def solve(
        self,
        L: Load,
        rtol: float | None = None,
        *,
        max_iterations: int = MOST_STEPS,
        correct: bool = True,
        u: fem.Function | None = None,
    ) -> fem.Function:
        """Solve for one load, with the present coefficients and Dirichlet values.

        Args:
            L: A linear form, UFL or compiled, a `point_load`, or a vector of PETSc or DOLFINx that
                was assembled from a form, with ghost contributions added and no conditions applied.
            rtol: If given, iterate to the fine solution, until the relative error is about this.
                Stresses and convergence studies need it.
            max_iterations: The most CG steps to take.
            correct: Add what the basis cannot resolve of the load, so that the energy error is
                at most 1%; with fixed `layers`, their localization error may be left too.
                An operator like M + τK, as a time loop has, is solved to eight digits.
                False gives the plain Galerkin solution, which is linear in the load.
            u: A function to start from, and to write the solution into. `L` may depend on it.

        Returns:
            `u` or a new function, with its ghosts current. For a singular form it is orthogonal to
            the null space, in the mass.

        Raises:
            RuntimeError: If the iteration to `rtol` does not converge.
            ValueError: If the form is indefinite, or the load does not balance on a floating part.

        Warns:
            AccuracyWarning: If the error may be above 1%.

        Example:
            >>> at_probe(op.solve(L))
            0.5
            >>> op.estimate(op.solve(probe, rtol=1e-8), probe) < 1e-8
            True
        """
        with agreed(self._comm):
            rtol = None if rtol is None else check.tolerance("rtol", rtol)
            max_iterations = check.integer("max_iterations", max_iterations, 1)
            correct = check.flag("correct", correct)
            start = None if u is None else values_of(self._unknowns, u, "u")
        require_same(
            self._comm, rtol=rtol, max_iterations=max_iterations, correct=correct, u=u is None
        )
        if start is not None:
            start = self._unknowns.pick(start)
        self.iterations = 0
        model = self._state.for_solves(needs_basis=not correct)
        dirichlet = model.fine.dirichlet_values()
        load = assemble_load(self._unknowns, L, dirichlet)
        lifting = model.fine.lifting(dirichlet)
        if rtol is not None:
            accuracy = Accuracy(rtol, rtol, max_iterations)
            solution = solve_to_accuracy(model, load, lifting, accuracy, start)
            x = solution.accurate_x("Raise `rtol` or `max_iterations`")
            self.iterations = solution.num_steps
        else:
            (x,) = solve_loads(model, load[None], lifting, correct, max_iterations, start)
        return self._unknowns.function(x, dirichlet, u)

    @collective_method
    def solve_many(self, loads: Loads, *, correct: bool = True) -> list[fem.Function]:
        """Solve for many loads, as `solve` does. They share passes over the basis and a factor.

        Args:
            loads: A list of loads, or a matrix with one in each column, or a list with both.
            correct: Whether to add what the basis cannot resolve of each load, as in `solve`.

        Example:
            >>> [at_probe(u) for u in op.solve_many([L, 2 * L])]
            [0.5, 1.0]
        """
        with agreed(self._comm):
            correct = check.flag("correct", correct)
        require_same(self._comm, correct=correct)
        model = self._state.for_solves(needs_basis=not correct)
        dirichlet = model.fine.dirichlet_values()
        lifting = model.fine.lifting(dirichlet)
        return [
            self._unknowns.function(x, dirichlet)
            for batch in assemble_in_batches(self._unknowns, loads, dirichlet)
            for x in solve_loads(model, batch, lifting, correct)
        ]

    @collective_method
    def estimate(self, u: fem.Function, L: Load) -> float:
        """Estimate a solution's energy error relative to the fine solution's energy.

        It solves for the residual on the fine mesh. Where that iterates, the estimate is up to a
        tenth too low. Where a penalty makes the energy blind to the interior, it is the relative
        error of the nodal values.

        Args:
            u: Any function with the right Dirichlet values, such as the result of `solve`.
            L: The load that `u` is a solution for.

        Example:
            >>> op.estimate(op.solve(L), L) < 0.01
            True
        """
        model = self._state.for_solves(needs_basis=False)
        unknowns = self._unknowns
        dirichlet = model.fine.dirichlet_values()
        with agreed(self._comm):
            values = values_of(unknowns, u, "u")
            if not np.allclose(
                values[unknowns.fixed],
                dirichlet[unknowns.fixed],
                rtol=0,
                atol=1e-10 * np.abs(values).max(initial=0),
            ):
                raise ValueError("`u` does not have the present Dirichlet values. Solve again.")
        load = model.project_onto_range(assemble_load(unknowns, L, dirichlet))
        return estimate(model.solver, unknowns.pick(values), load, model.fine.lifting(dirichlet))

    @collective_method
    def precondition(self, solver: Any) -> None:
        """Make this operator the coarse level of a solver's two-level preconditioner.

        The preconditioner follows the solver's matrix, whenever that changes. It keeps the basis
        for as long as that is cheaper than a new one, and leaves this operator as it is.

        Args:
            solver: A ``PETSc.KSP``, a ``PETSc.SNES``, or DOLFINx's ``LinearProblem`` or
                ``NonlinearProblem``, for the same space and Dirichlet conditions. A KSP of type
                "preonly", which would stop after one application, becomes "cg" with rtol 1e-10.
                Newton's method takes CG too. Both fall back on the solver that they had wherever
                a matrix is indefinite or not symmetric, and log that.

        Example:
            >>> from petsc4py import PETSc
            >>> from dolfinx.fem.petsc import assemble_matrix
            >>> A = assemble_matrix(fem.form(a), bcs=bcs)
            >>> A.assemble()
            >>> ksp = PETSc.KSP().create(domain.comm)
            >>> ksp.setOperators(A)
            >>> op.precondition(ksp)
            >>> ksp.solve(probe, A.createVecRight())
            >>> 0 < ksp.getIterationNumber() < 20
            True
        """
        solver = getattr(solver, "solver", solver)
        ksp = solver.getKSP() if isinstance(solver, PETSc.SNES) else solver
        with agreed(self._comm):
            check.instance("solver", ksp, PETSc.KSP, "a KSP, a SNES, or a problem that has one")
            if self._unknowns.periodic:
                raise ValueError(
                    "A periodic operator cannot precondition DOLFINx's matrix, which is not "
                    "periodic. Use solve(L, rtol=...)."
                )
            matrix = solver.getJacobian()[0] if ksp is not solver else ksp.getOperators()[0]
            if matrix and matrix.getType() is not None:
                require_layout(self._unknowns, "solver's matrix", matrix)
        put_into = put_into_ksp if ksp is solver else put_into_newton
        put_into(solver, FollowingPreconditioner(self._state))

    @following
    def error(self) -> float:
        """Compute the compression error ‖L⁻¹ - Ψ(ΨᵀAΨ)⁻¹Ψᵀ‖ from L² to L², or in the mass norm.

        Its square root is the largest energy error over loads of unit norm. This is a
        diagnostic: it takes many fine solves. Its reciprocal is the lowest eigenvalue among the
        functions that the basis misses. A shift comes off that, and if nothing is left it is inf.

        Example:
            >>> 0.1 < op.error() * (np.pi * 8) ** 2 < 2  # for 8 by 8 coarse cells
            True
        """
        model = self._model
        model.fine.require_true_mass("`error`")
        error = spectrum.compression_error(model.coarse, model.solver, model.fine.mass_matrix)
        left = 1 - model.fine.shift * error
        return error / left if left > 0 else np.inf

    @following
    def eigenpairs(
        self, n: int, *, rtol: float | None = None, correct: bool = True
    ) -> tuple[np.ndarray, list[fem.Function]]:
        """Compute the `n` lowest eigenvalues, ascending, and their mass-orthonormal functions.

        Where a default partition has fewer cells than it might, and too few for these modes, they
        come from a second basis on finer cells. With an indefinite mass, as in buckling, they are
        the lowest positive ones, and are always iterated.

        Args:
            n: The number of eigenpairs.
            rtol: If given, iterate to the fine eigenpairs, until the relative error is about this.
            correct: Where a value may be 5% off or a mode may be missing, iterate until all are
                within 1%. False gives the Galerkin values, and a warning there.

        Warns:
            AccuracyWarning: If a value may still be off: without `correct`, or if iterating fails.

        Example:
            >>> values, modes = op.eigenpairs(2)
            >>> (values / np.pi**2).round(2)
            array([0.25, 1.25])
        """
        with agreed(self._comm):
            rtol = None if rtol is None else check.tolerance("rtol", rtol)
            n = check.integer("n", n, 1)
            correct = check.flag("correct", correct)
        require_same(self._comm, rtol=rtol, correct=correct)
        return find_eigenpairs(self._state, n, rtol, correct)

    @following
    def reduced_model(
        self,
        inputs: Iterable[Load | PETSc.Mat | fem.DirichletBC] | PETSc.Mat,
        outputs: Loads = (),
    ) -> ReducedModel:
        """Build a small system for transients and frequency sweeps, with the operator's mass.

        What the basis misses of an input becomes further functions, so inputs may be rough.
        The model keeps the operator's present state, Dirichlet values included.

        Args:
            inputs: Loads, or matrices with one in each column. Each is multiplied by a signal. So
                are the present values of a `DirichletBC`, which must be one of the operator's.
            outputs: Linear forms, vectors or matrices. A `point_load` probes a value.

        Example:
            >>> op.reduced_model(inputs=[L, probe], outputs=[probe]).D.shape
            (1, 2)
        """
        with agreed(self._comm):
            lists = check.loads("inputs", inputs), check.loads("outputs", outputs)
        self._model.fine.require_true_mass("a reduced model")
        ports = assemble_ports(self._model.fine, *lists)
        return ReducedModel(OperatorDynamics(self._model, ports, self._state.refiner))

    @following
    def sample(self, rng: np.random.Generator | int | None = None) -> fem.Function:
        """Draw a Gaussian field with mean zero and covariance Ψ(ΨᵀAΨ)⁻¹Ψᵀ.

        Args:
            rng: A generator or a seed. Rank 0's decides the field.

        Example:
            >>> at_probe(op.sample(7)) == at_probe(op.sample(np.random.default_rng(7)))
            True
        """
        noise = gaussian.white_noise(self._comm, rng, self._basis_size)
        root = self._get_or_build("root", lambda: gaussian.InverseRoot(self._state.static.coarse))
        x = self._blocks.combine(root(noise))
        null = self._null_space
        return self._unknowns.function(null.remove_motion(x) if null else x)

    @collective_method
    def update(self) -> int:
        """Rebuild the patches in which coefficients have changed, or the mesh has moved.

        No result needs this call, but smooth loads are faster after it. A change of less than 1e-3
        keeps the basis, so that solutions are smooth in the coefficients. Layers that `compress`
        chose grow if the new material needs it. If the new form is refused, the operator stays as
        it was.

        Returns:
            The number of patches rebuilt.

        Example:
            >>> k.value = 2.0
            >>> op.update() == len(op.partition)
            True
            >>> at_probe(op.solve(L))
            0.25
        """
        return self._state.update()

    @following
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the operator to one file, which `load` reads on any number of ranks.

        An earlier file at `path` is replaced only once the new one is complete.

        Example:
            >>> op.save("square.soc")
            >>> soc.load("square.soc", a, bcs).rank == op.rank
            True
        """
        with self._report.phase("save"):
            save_model(self._model, path)

    def _follow(self) -> None:
        self._state.follow()


def state_of(operator: CompressedOperator) -> OperatorState:
    """The state behind an operator, for `LinearProblem`. As a method it would be public."""
    return operator._state  # noqa: SLF001

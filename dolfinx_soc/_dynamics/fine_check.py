"""Estimates from the fine problem of how far a reduced model is off, and of what it lacks.

The model solves Zx = b with Z = κK + mM. For the fine residual r = b - Zx, the function

    e = (K + sM)⁻¹r / κ,   with s zero or near |m / κ|,

is about what it lacks. Adding e, and solving in the model for what that leaves of r, changes the
outputs by about their error. This is one step of a two-level iteration, used as an estimate.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._dynamics.brief_solver import BriefSolver
from dolfinx_soc._dynamics.ladder import nearest_power
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import LEAST_LOSS, by_parts
from dolfinx_soc._solvers import FineSolver
from dolfinx_soc._support import agreed, allreduce, petsc

#: The shifts s are powers of this ratio, so that few solvers serve all runs.
_RATIO = 4
#: The most shifted solvers that are kept at once.
_MOST_SOLVERS = 4
#: The most fine residuals that are held at once.
_BATCH = 16


class Trials(NamedTuple):
    """Problems (κK + mM) x = b to try on the fine mesh. The first axis is for the trials."""

    stiffness: np.ndarray  # κ
    mass: np.ndarray  # m
    signals: np.ndarray  # with the axes (trials, inputs)
    momentum: np.ndarray | None = None  # Mu for an initial state u, of which b has m times


class Findings(NamedTuple):
    """The change of the outputs in each of some trials, and the functions that cause it."""

    changes: np.ndarray  # as (trials, outputs); with no outputs, of each input's work
    functions: list[np.ndarray]  # for each trial the real rows of e, or none if it is negligible


class Verdict(NamedTuple):
    """The outcome of a check of a result."""

    excess: float  # the estimated error over the allowed one, so that 1 or less passes
    functions: np.ndarray  # that would mend the result, with the axes (functions, unknowns)
    where: float = 0.0  # the lowest frequency that is off


class FineCheck:
    """Tries the projections of a reduction against its fine problem. Its calls are collective."""

    def __init__(self, reduction: Reduction):
        self._reduction = reduction
        self._model = reduction.model
        self._mass = reduction.model.fine.mass_matrix
        columns = reduction.columns
        observed = columns.outputs if len(columns.outputs) else columns.inputs
        self._observers = reduction.loads[:, observed]
        self._solvers: dict[float, FineSolver] = {}

    def estimate_errors(
        self, projection: Projection, trials: Trials, negligible: np.ndarray
    ) -> Findings:
        """Estimate each output's error in each trial, and find the functions that would mend it.

        Args:
            projection: The model.
            trials: The problems.
            negligible: The change of each output, perhaps for each trial, up to which a trial's
                function is not kept.
        """
        changes = []
        functions = []
        negligible = np.broadcast_to(negligible, (len(trials.mass), self._observers.shape[1]))
        for start in range(0, len(trials.mass), _BATCH):
            rows = slice(start, start + _BATCH)
            own = Trials(
                trials.stiffness[rows], trials.mass[rows], trials.signals[rows], trials.momentum
            )
            lacking, correction = self._correct(projection, own)
            changes.append(np.abs(allreduce(self._model.comm, correction @ self._observers)))
            for e, is_kept in zip(
                lacking, (changes[-1] > negligible[rows]).any(axis=1), strict=True
            ):
                parts = [e.real, e.imag] if np.iscomplexobj(e) else [e]
                functions.append(np.array(parts) if is_kept else np.empty((0, len(e))))
        return Findings(np.vstack(changes), functions)

    def gains(self, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The factor by which each error may exceed its change, if a missing mode resonates."""
        z = mass / stiffness - self._model.fine.shift
        enough = 0.5 / max(-z.real.min(initial=0), 1e-300)
        lowest = 1 / self._reduction.resolution.sharpen(enough)
        shifts = np.array([self._shift_for(x) for x in z])
        values = np.array([np.full(len(z), lowest), np.maximum(np.abs(z), lowest)])
        return ((values + shifts) / (np.abs(values + z) + 1e-300 * values)).max(axis=0, initial=1)

    def examine_modes(
        self, projection: Projection, values: np.ndarray, modes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Measure the errors of some of a projection's modes, by their fine residuals.

        Args:
            projection: The model.
            values: The eigenvalues for K + σM.
            modes: Their coefficients as (modes, functions), each of unit energy.

        Returns:
            The error of each eigenvalue, the function e that each mode lacks as (modes, unknowns),
            and the outputs of each e as (modes, outputs).
        """
        model = self._model
        x = projection.space.combine(modes)
        residuals = values[:, None] * petsc.multiply(self._mass, x) - model.times(x)
        lacking = self._reduction.solver.settle(residuals)
        energies = allreduce(model.comm, np.einsum("ij,ij->i", residuals, lacking))
        return values * np.abs(energies), lacking, allreduce(model.comm, lacking @ self._observers)

    def _correct(self, projection: Projection, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's e, and e with the model's further correction, as (trials, unknowns)."""
        reduction = self._reduction
        model = self._model
        space = projection.space
        stiffness, mass, signals, momentum = trials
        if np.iscomplexobj(mass):
            stiffness = stiffness + 1j * LEAST_LOSS
            mass = mass + 1j * LEAST_LOSS * projection.shift
        kappa = stiffness[:, None]
        inertial = (mass - stiffness * model.fine.shift)[:, None]
        inputs = reduction.columns.inputs
        forces = signals * np.where(reduction.columns.is_condition[inputs], kappa, 1)
        loads = (
            forces @ reduction.loads[:, inputs].T
            + (inertial * signals) @ reduction.inertia[:, inputs].T
        )
        if momentum is not None:
            loads = loads + mass[:, None] * momentum

        def times(x: np.ndarray) -> np.ndarray:
            masses = by_parts(lambda y: petsc.multiply(self._mass, y), x)
            return kappa * by_parts(model.times, x) + inertial * masses

        def in_model(b: np.ndarray) -> np.ndarray:
            tested = by_parts(space.project_rows, b)
            with agreed(model.comm):
                coefficients = projection.system.solve(stiffness, mass, tested)
            return by_parts(space.combine, coefficients)

        residuals = loads - times(in_model(loads))
        lacking = residuals / kappa
        shifts = np.array([self._shift_for(z) for z in inertial[:, 0] / stiffness])
        for shift in np.unique(shifts):
            lacking[shifts == shift] = by_parts(
                self._solver(shift).settle, lacking[shifts == shift]
            )
        return lacking, lacking + in_model(residuals - times(lacking))

    def _shift_for(self, z: complex) -> float:
        """The shift s near |z|, or zero where all that the basis misses is stiffer than z."""
        if abs(z) * self._reduction.resolution.epsilon <= 1:
            return 0.0
        return nearest_power(abs(z), _RATIO)

    def _solver(self, shift: float) -> FineSolver | BriefSolver:
        """The solver for A + shift M. The oldest of too many shifted ones is destroyed."""
        model = self._model
        if not shift:
            return self._reduction.solver
        if shift not in self._solvers:
            if len(self._solvers) == _MOST_SOLVERS:
                self._solvers.pop(next(iter(self._solvers))).destroy()
            self._solvers[shift] = model.solver_with_mass(shift)
        return self._solvers[shift]

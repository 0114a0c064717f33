"""A parametric model at some parameters, in time.

Its matrices are too large to diagonalise for each trial of an optimiser. So a run takes a rational
Krylov space within them (Ruhe, Linear Algebra Appl. 58, 1984), which is then exact in time. That
space is cut off nowhere, so that results are smooth in the parameters.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.linalg import qr

from dolfinx_soc._dynamics import (
    Damping,
    Matrices,
    Projection,
    Stepped,
    Steps,
    Trajectory,
    frequencies,
    project_in_mass,
    scales_of,
)
from dolfinx_soc._parametric.fields import Fields, require_mesh
from dolfinx_soc._parametric.samples import TimeScales
from dolfinx_soc._parametric.small_solver import SmallSolver
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import AccuracyWarning, collective, linalg, require_same, warn

#: Each shift is this many times the last.
_RATIO = 3
#: The solves at each shift. That leaves an error of about 1e-4.
_MOMENTS = 2
#: A step may be this share below the model's, as one from a difference of times is.
_SLACK = 1e-6


class ParametricDynamics:
    """The `Dynamics` of a model at some parameters. Only fields need more than this process.

    Args:
        solver: The model's.
        fields: Its space on the mesh, unless it was loaded.
        mu: The parameters.
        scales: The times that it was built for.
        error: In energy, as it was tested.
    """

    conditions = np.empty(0, dtype=int)

    def __init__(
        self,
        solver: SmallSolver,
        fields: Fields | None,
        mu: np.ndarray,
        scales: TimeScales,
        error: float,
    ):
        self.comm: MPI.Comm = MPI.COMM_SELF
        self._solver = solver
        self._fields = fields
        self._mu = mu
        self._scales = scales
        self._noise = error**2
        projected = solver.projected
        self.shape = projected.outputs.number, projected.inputs.number
        self.size = projected.size - 1
        self._rest = solver.solve(mu, 0.0, np.zeros((projected.size, 1)), np.ones(1))[:, 0]
        values = projected.values(mu)
        B, C = (
            ports.matrix(values, projected.size) for ports in (projected.inputs, projected.outputs)
        )
        K, M = solver.sums.matrices(values)
        if not (M.diagonal() >= 0).all() or not all(np.isfinite(x).all() for x in (B, C, M.data)):
            raise ValueError(
                "The mass is negative, or a form is not finite, for these parameters. Keep them "
                "within `model.bounds`."
            )
        self.outputs_at_rest = self._rest @ C
        self._matrices = Matrices(M, K, B[1:], C[1:].T, np.zeros(self.shape))

    def require_order(self, order: int) -> None:
        """Only the first."""
        if order != 1:
            raise ValueError(
                "A parametric model is built for diffusion, and holds no waves. Pass order=1, or "
                "for vibration use `compress(...).reduced_model`."
            )

    def whole(self) -> Projection:
        """With all the model's functions."""
        return self._whole

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """A step below the model's gets a warning."""
        signals = steps.signals
        dt = steps.dt
        if dt < (1 - _SLACK) * self._scales.step:
            warn(
                f"The step {dt:.3g} is below the {self._scales.step:.3g} that the model is for, "
                "and the outputs may be more than 1% off. Pass a smaller `dt` to `parametric`."
            )
        start = self._initial_coefficients(steps.initial, dt)
        projection = changed or (self._for_inputs if start is None else self._krylov(start))
        M, _, B, C, D = projection.matrices
        basis = projection.space
        Trajectory.require_memory(self.comm, len(signals), B, C)
        system = projection.system
        state = np.zeros((1, len(B)))
        if start is not None:
            state = system.enter(
                start[None]
                if basis is None
                else project_in_mass(
                    self.comm, M, projection.definite, basis.T @ (self._matrices.M @ start)
                )[None]
            )
        trajectory = Trajectory(system, system.step(dt, 1, steps.damping, 0.0), state, signals)
        outputs = trajectory.observe()[0][:, : len(C)] + signals @ D.T
        if self.outputs_at_rest.any():
            outputs += self.outputs_at_rest
        if outputs.size:
            shift = 1 / (dt * len(signals))
            forces = np.abs(signals).max(axis=0) * system.dual_norms(system.forces.T, shift)
            length = np.linalg.norm(forces) + system.norms(state, shift)[0]
            self._warn_if_faint(
                length * system.dual_norms(system.observer, shift) / scales_of(outputs)
            )

        def function(index: int) -> fem.Function:
            fields = require_mesh(self._fields, "function")
            with collective(fields.comm):
                require_same(fields.comm, index=index, mu=self._mu.tolist())
                motion = trajectory.coefficients(index)
                coefficients = self._rest + np.r_[0, motion if basis is None else basis @ motion]
                return fields.functions(coefficients[:, None])[0]

        return Stepped(outputs, function)

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """So does a frequency above the highest that such steps have."""
        if (highest := np.abs(omegas).max(initial=0)) * self._scales.step > math.pi:
            warn(
                f"ω = {highest:.3g} is above π / dt for the step that the model was built for, and "
                "the response may be more than 1% off. Pass a smaller `dt` to `parametric`."
            )
        projection = changed or self._for_inputs
        responses, _ = frequencies.responses(
            self.comm, projection, self.conditions, omegas, order, damping
        )
        if responses.size:
            system = projection.system
            lowest = np.abs(omegas).min()
            most = np.outer(
                system.dual_norms(system.observer, lowest),
                system.dual_norms(system.forces.T, lowest),
            )
            self._warn_if_faint(
                most.ravel() / scales_of(np.abs(responses).reshape(len(omegas), -1))
            )
        return responses

    def _warn_if_faint(self, fractions: np.ndarray) -> None:
        """Given the most that a field of this energy could give each output, over its scale."""
        if self._noise * fractions.max() > PROMISED:
            warn(
                f"The outputs may be more than {PROMISED:.0%} off, since so little of the response "
                "reaches any of them that they are lost in the model's error. Add an output nearer "
                "to the inputs to judge them by, look at longer times, or pass a smaller `tol`."
            )

    @cached_property
    def _whole(self) -> Projection:
        return Projection(self.comm, None, self._matrices)

    @cached_property
    def _for_inputs(self) -> Projection:
        return self._krylov(None)

    def _krylov(self, start: np.ndarray | None) -> Projection:
        """On a space for the inputs, and perhaps for an initial state."""
        M, K, B, C, D = self._matrices
        scale = np.sqrt(K.diagonal())[:, None]
        loads = B if start is None else np.column_stack([B, M @ start])
        loads = loads / np.maximum(np.linalg.norm(loads / scale, axis=0), 1e-300)
        loads = loads[
            :,
            linalg.independent_factor((loads / scale).T @ (loads / scale), 1e-14, in_order=True)[0],
        ]
        least, largest = self._scales.shifts
        count = math.ceil(math.log(largest / least, _RATIO)) + 1
        shifts = np.r_[0, np.geomspace(least, largest, count)].repeat(_MOMENTS)
        width = loads.shape[1]
        if not 0 < 2 * width * len(shifts) < self.size:
            return self._whole
        basis = np.empty((self.size, width * len(shifts)), order="F")  # orthonormal, once scaled
        for i, shift in enumerate(shifts):
            with warnings.catch_warnings():  # of the bounds, which `at` has given
                warnings.simplefilter("ignore", AccuracyWarning)
                block = self._solver.solve(
                    self._mu, shift, np.vstack([loads[:1], loads]), np.zeros(width)
                )
            block = scale * block[1:]
            known = basis[:, : i * width]
            for _ in range(2):
                block = qr(block - known @ (known.T @ block), mode="economic", check_finite=False)[
                    0
                ]
            basis[:, i * width : (i + 1) * width] = block
            loads = M @ (block / scale)
        basis /= scale
        M, K = (sp.csr_array(basis.T @ (A @ basis)) for A in (M, K))
        return Projection(self.comm, basis, Matrices(M, K, basis.T @ B, C @ basis, D))

    def _initial_coefficients(
        self, initial: Sequence[fem.Function], dt: float
    ) -> np.ndarray | None:
        """Those nearest to a field less the rest, in the mass."""
        if not initial:
            return None
        fields = require_mesh(self._fields, "initial")
        M, K, *_ = self._matrices
        with collective(fields.comm):
            require_same(fields.comm, mu=self._mu.tolist(), dt=dt)
            motion = fields.subtract(initial[0], self._rest)
            start = project_in_mass(self.comm, M, K, fields.momenta(self._mu, motion)[1:])
            missed = fields.relative_misfit(self._mu, 1 / dt, motion, np.r_[0, start], self._rest)
        if missed > PROMISED:
            warn(
                f"The model misses {missed:.1%} of the initial state, since it holds only what its "
                "inputs cause. Start from `model.solve` or an earlier run, or add an input whose "
                "steady state this field is."
            )
        return start

"""A small model of a form, for any parameters."""

import os
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_soc._api.modes import Modes
from dolfinx_soc._api.reduced_model import ReducedModel
from dolfinx_soc._dynamics import ParametricDynamics, SmallModel, require_mesh
from dolfinx_soc._evaluation import (
    ConditionInputs,
    FloatingStatics,
    ModeSolver,
    SmallSolver,
    SolutionOutputs,
    Statics,
    row_of_input,
    solver_of,
    stationary_model,
    with_signals,
)
from dolfinx_soc._native import compile_once
from dolfinx_soc._storage import Stored, flatten, save_parametric, unflatten
from dolfinx_soc._support import (
    agreed,
    blas_lock,
    check,
    checksum,
    collective_method,
    one_thread,
    require_same,
)
from dolfinx_soc._training import Fields


class ParametricModel:
    """A form's solutions and outputs, for any parameters. Made by `parametric` or `load`.

    The argument `mu` is a flat array of all the parameters, in the order of their list. Outputs and
    derivatives need no communication, so that any process may ask for them alone. For those, rows
    of `mu` are a batch, and give a leading axis. Where `inputs` was one bare load, the inputs' axis
    is left out. A model that was loaded or unpickled has no mesh, and so no fields or estimates.

    Attributes:
        error: The worst relative error of a field that the build's search found.
    """

    def __init__(
        self, stored: Stored, solver: SmallSolver | None = None, fields: Fields | None = None
    ):
        if solver is None:
            compile_once(MPI.COMM_SELF, None)
        self._stored = stored
        self._solver = solver or solver_of(stored.projected)
        self._fields = fields
        self._comm = fields.comm if fields else MPI.COMM_SELF
        ranges = stored.projected.ranges
        self._ranges = ranges.without_last() if stored.conditions else ranges
        self._has_normals = any(ranges.is_normal)
        self._size = len(self._ranges.low)
        counts = stored.projected.outputs.number, stored.projected.inputs.number
        self._shape = counts if stored.has_input_axis else counts[:1]
        self.error = stored.error
        self._modes = (
            ModeSolver(self._solver, stored.num_modes, stored.error) if stored.num_modes else None
        )

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest values of `mu`."""
        return self._ranges.low.copy(), self._ranges.high.copy()

    @property
    def nominal(self) -> np.ndarray:
        """The values that the coefficients had when the model was built."""
        return self._ranges.nominal.copy()

    def __call__(self, mu: npt.ArrayLike) -> np.ndarray:
        """The outputs, with the axes (outputs, inputs).

        Raises:
            ValueError: If the form is not definite or stable for these parameters, or a load does
                not balance on a part that floats.
            RuntimeError: If the form is a residual, and Newton's method does not converge.

        Warns:
            AccuracyWarning: If they are outside the bounds.

        Example:
            >>> model([[1.0], [5.0]]).round(2)
            array([[0.5],
                   [0.1]])
        """
        return self._statics.outputs(self._check_mu(mu), self._shape)

    def jacobian(self, mu: npt.ArrayLike) -> np.ndarray:
        """The exact derivative of ``model(mu)``, with a last axis for the parameters.

        Example:
            >>> model.jacobian([1.0]).round(2)  # -1 / 2k²
            array([[-0.5]])
        """
        return self._statics.derivatives(self._check_mu(mu), None, self._shape)

    def gradient(self, mu: npt.ArrayLike, weights: npt.ArrayLike) -> np.ndarray:
        """The derivative of ``(weights * model(mu)).sum()``, for the price of one more solve.

        For a batch it has a row for each, and `weights` may have a leading axis too.

        Example:
            >>> model.gradient([1.0], weights=[3.0]).round(2)
            array([-1.5])
        """
        mu = self._check_mu(mu)
        given = _doubles("weights", weights)
        shape = mu.shape[:-1] + self._shape
        if given.shape != shape:
            try:
                given = np.ascontiguousarray(np.broadcast_to(given, shape))
            except ValueError:
                raise ValueError(
                    f"`weights` must have the shape of the outputs, {shape}, not {given.shape}."
                ) from None
        return self._statics.derivatives(mu, given, ())

    @collective_method
    def solve(self, mu: npt.ArrayLike) -> Any:
        """A list with the field for each input, or one field for a bare load. It is collective.

        Warns:
            AccuracyWarning: If the forms have changed since the build, other than in a parameter.

        Example:
            >>> at_probe(model.solve([2.0]))
            0.25
        """
        fields, mu = self._on_mesh("solve", mu)
        with agreed(fields.comm):
            solutions = self._solutions(mu)
        rows = row_of_input(self._stored.conditions, self._stored.projected.inputs.number)
        found = [iter(fields.functions(x, c[:, rows == i])) for i, (x, c) in enumerate(solutions)]
        functions = [next(found[row]) for row in rows]
        return functions if self._stored.has_input_axis else functions[0]

    @collective_method
    def estimate(self, mu: npt.ArrayLike) -> float:
        """The worst relative error in energy of the fields of `solve` and of the modes.

        It solves your own forms as they now stand, and warns if they have changed since the build.
        It is collective.

        Example:
            >>> model.estimate([2.0]) < 0.01
            True
        """
        fields, mu = self._on_mesh("estimate", mu)
        with agreed(fields.comm):
            modes = self._modes.solve(mu)[0] if self._modes else None
            solutions = [(mu, np.empty((self._stored.projected.size, 0)))]
            if not modes or self._has_statics(mu):
                solutions = self._solutions(mu)
        modes = fields.comm.bcast(modes)
        return max(fields.error(row, coefficients, modes) for row, coefficients in solutions)

    def modes(self, mu: npt.ArrayLike) -> Modes:
        """The lowest eigenpairs of the form and its mass, for a model that was built with `modes`.

        Warns:
            AccuracyWarning: If the parameters are outside the bounds.

        Example:
            >>> string = soc.parametric(a, [soc.Parameter(k, 1, 4)], bcs=bcs, modes=2)
            >>> found = string.modes([4.0])
            >>> (found.values / np.pi**2).round(1)  # k (1/2)², and k ((1/2)² + 1)
            array([1., 5.])
            >>> (found.jacobian / np.pi**2).round(2)
            array([[0.25],
                   [1.25]])
        """
        if self._modes is None:
            raise ValueError(
                "This model has no modes. Pass their number to `parametric` as `modes`."
            )
        with blas_lock(), one_thread():
            return Modes(self._modes, self._fields, self._check_mu(mu).copy())

    @one_thread()
    def at(self, mu: npt.ArrayLike) -> ReducedModel:
        """The system with the matrices M, K, B and C for some parameters, for runs and sweeps.

        It has order 1 for steps from the model's `dt` up, and order 2 for frequencies up to the
        highest of its `modes`. The Dirichlet values count once, as its state of rest. It was tested
        when the model was built, so its runs need no communication. Only `initial` and `function`
        are collective.

        Example:
            >>> heat = soc.parametric(a, [soc.Parameter(k, 1, 4)], [L], [probe], bcs=bcs, dt=0.1)
            >>> heat.at([2.0]).transient(np.ones((50, 1)), dt=0.1).outputs[-1].round(2)
            array([0.25])
        """
        if (scales := self._stored.time_scales) is None and self._modes is None:
            raise ValueError(
                "This model is for steady states. Pass the shortest step to `parametric` as `dt`, "
                "or for vibration the number of `modes`."
            )
        if (mu := self._check_mu(mu)).ndim > 1:
            raise ValueError("`at` takes one `mu` at a time. Call it for each row.")
        self._require_inputs()
        projected = self._stored.projected
        conditions = self._stored.conditions
        mu = with_signals(mu, len(conditions))[0]
        rest = self._held.rest(mu) if projected.is_lifted else np.eye(1, projected.size)[0]
        model = SmallModel(self._solver, self._fields, mu, rest, self.error, conditions)
        dynamics = ParametricDynamics(model, scales, self._modes)
        projected.ranges.warn_if_outside(mu)
        return ReducedModel(dynamics)

    def to_pymor(self) -> Any:
        """The model as pyMOR's ``StationaryModel``, with a term for each factor.

        Its parameters have the names and the order of ours, and it has their derivatives. With
        several inputs it has a last one, "inputs", for their weights in its one right-hand side.

        Raises:
            ValueError: If a parameter has a name that pyMOR reserves.

        Example:
            >>> model.to_pymor().output(2.0).ravel().round(2)
            array([0.25])
        """
        if self._statics is not self._held or self._stored.projected.feedback:
            raise ValueError(
                "pyMOR gets no model that has a nonlinear residual, a quadratic output or any "
                "other that is not linear, or a condition as an input. Build it without those."
            )
        return stationary_model(self._held.projected)

    @collective_method
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which any process can `load` alone.

        It is collective, unless the model has no mesh. An earlier file at `path` is replaced only
        once the new one is complete.

        Example:
            >>> model.save("model.soc")
            >>> soc.load("model.soc")([2.0]).round(2)
            array([0.25])
        """
        save_parametric(self._comm, self._stored, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, flatten(self._stored)

    def __repr__(self) -> str:
        projected = self._stored.projected
        ranges = self._ranges
        pairs = zip(ranges.names, ranges.sizes, strict=True)
        names = ", ".join(name if size == 1 else f"{name}[{size}]" for name, size in pairs)
        return (
            f"<ParametricModel of {names}: {projected.size - 1} functions, "
            f"{projected.inputs.number} inputs, {projected.outputs.number} outputs, "
            f"{f'{self._stored.num_modes} modes, ' if self._modes else ''}error {self.error:.1e}>"
        )

    def _check_mu(self, mu: Any) -> np.ndarray:
        array = _doubles("mu", mu)
        if array.shape[-1] != self._size or array.ndim > 2:
            raise ValueError(
                f"`mu` needs the model's {self._size} parameters, or rows of them, and not the "
                f"shape {np.shape(mu)}."
            )
        if self._has_normals:
            self._ranges.warn_if_unlikely(array)
        return array

    @cached_property
    def _held(self) -> SmallSolver:
        """The solver of static problems, for whatever part of a load balances."""
        stored = self._stored
        if stored.projected.floating:
            return FloatingStatics(stored.projected, stored.may_be_singular)
        return self._solver

    @cached_property
    def _statics(self) -> Statics:
        """What gives the static outputs, unless the inputs have no static solution."""
        self._require_statics()
        projected = self._stored.projected
        statics: Statics = self._held
        if projected.quadratic_outputs or projected.cubature:
            statics = SolutionOutputs(self._solver, self._held)
        if conditions := self._stored.conditions:
            counts = projected.outputs.number, projected.inputs.number
            statics = ConditionInputs(statics, conditions, counts)
        return statics

    def _solutions(self, mu: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row of `with_signals`, that row and the coefficients of all the inputs."""
        self._require_statics()
        rows = with_signals(mu, len(self._stored.conditions))
        return [(row, self._held.coefficients(row)) for row in rows]

    def _require_statics(self) -> None:
        self._require_inputs()
        if self._stored.imbalance:
            raise ValueError(f"{self._stored.imbalance} The responses of `at` take any load.")

    def _has_statics(self, mu: np.ndarray) -> bool:
        if not self._stored.projected.inputs.number or self._stored.imbalance:
            return False
        return not isinstance(self._held, FloatingStatics) or self._held.is_definite(mu)

    def _require_inputs(self) -> None:
        if not self._stored.projected.inputs.number:
            raise ValueError(
                "This model has only modes, which `modes` gives. For anything else, pass `inputs` "
                "to `parametric`."
            )

    def _on_mesh(self, call: str, given: Any) -> tuple[Fields, np.ndarray]:
        """The mesh's part of the model, and the parameters of a collective call."""
        fields = require_mesh(self._fields, call)
        with agreed(fields.comm):
            if (mu := self._check_mu(given)).ndim > 1:
                raise ValueError(f"`{call}` takes one `mu` at a time. Call it for each row.")
        require_same(fields.comm, mu=checksum(mu))
        fields.warn_if_stale()
        return fields, mu


def unpickle(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> ParametricModel:
    """Pickles name this function, so it must stay where it is."""
    return ParametricModel(unflatten(header, arrays))


def _doubles(name: str, value: Any) -> np.ndarray:
    """A contiguous array. One that is so already is not searched for NaN, which C does sooner."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return np.ascontiguousarray(value)
    return np.ascontiguousarray(check.numbers(name, value))

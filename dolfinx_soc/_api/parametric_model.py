"""A small model of a form, for any parameters."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la

from dolfinx_soc._api.form_arguments import check_forms, check_periodic
from dolfinx_soc._api.reduced_model import ReducedModel
from dolfinx_soc._dynamics import ParametricDynamics, require_mesh
from dolfinx_soc._evaluation import MASS, STIFFNESS, SmallSolver, stationary_model
from dolfinx_soc._fine import Load, Loads, Role, plain_mass
from dolfinx_soc._host import Compiler
from dolfinx_soc._native import compile_once
from dolfinx_soc._partition import Partition
from dolfinx_soc._storage import Stored, flatten, save_parametric, unflatten
from dolfinx_soc._support import (
    Report,
    agreed,
    check,
    checksum,
    collective_method,
    collective_on,
    one_thread,
    require_same,
)
from dolfinx_soc._terms import Coefficients, Parameter, Port, UserForms
from dolfinx_soc._training import Fields, build


@collective_on("a", "partition")
def parametric(
    a: ufl.Form,
    parameters: Sequence[Parameter],
    inputs: Load | Loads,
    outputs: Loads = (),
    *,
    bcs: Sequence[fem.DirichletBC] | None = (),
    tol: float = 1e-2,
    mass: ufl.Form | None = None,
    dt: float | None = None,
    partition: Partition | None = None,
    periodic: Sequence[int] | npt.ArrayLike = (),
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> "ParametricModel":
    """Build a small model that solves a form for any parameters within their ranges.

    It takes some dozens of fine solves, and leaves the coefficients as they were.

    Args:
        a: A form that `compress` takes with no `shift`. It must be a sum of products, each of a
            function of the parameters and a part without them.
        parameters: The coefficients that vary.
        inputs: A load, or what `CompressedOperator.solve_many` takes. A UFL form may hold them.
        outputs: Linear forms, vectors or matrices, likewise. A `point_load` probes a value.
        bcs: Dirichlet conditions. Their present values count in every input's solution.
        tol: The relative error in energy that a search for the worst parameters may find. Fields
            are then within twice that, and outputs within half of it, anywhere in the bounds.
        mass: For a model in time, the capacity. It may hold parameters. The default is that of L².
        dt: For a model in time, the shortest step. See `ParametricModel.at`.
        partition: The coarse cells. By default they follow the regions.
        periodic: As for `compress`.
        entity_maps: As for `compress`.
        form_compiler_options: As for `compress`.
        jit_options: As for `compress`.

    Raises:
        ValueError, TypeError: On every rank, with the cause and the cure.

    Warns:
        AccuracyWarning: If rounding or the memory keeps it from `tol`.

    Example:
        >>> model = soc.parametric(a, [soc.Parameter(k, 0.1, 10)], L, [probe], bcs=bcs)
        >>> model([2.0]).round(2)  # 1 / 2k
        array([0.25])
    """
    comm = check.communicator(a, partition)
    with agreed(comm):
        compiler = Compiler(entity_maps, form_compiler_options, jit_options)
        forms = check_forms(a, mass, bcs, compiler, partition)
        V = a.arguments()[0].ufl_function_space()
        axes = check_periodic(a, periodic, V)
        tol = check.tolerance("tol", tol)
        dt = None if dt is None else check.positive("dt", dt)
        if mass is not None and dt is None:
            raise ValueError("`mass` is for a model in time. Pass its shortest step as `dt` too.")
        is_bare = _is_one_load(inputs)
        ports = _ports("inputs", inputs), _ports("outputs", outputs)
    require_same(
        comm,
        partition=partition and partition.num_cells,
        periodic=axes,
        tol=tol,
        dt=dt,
        mass=mass is None,
        inputs=(is_bare, [type(load).__name__ for load, _ in ports[0]]),
        outputs=[type(load).__name__ for load, _ in ports[1]],
    )
    compile_once(comm, jit_options)
    coefficients = Coefficients(V.mesh, parameters)
    report = Report(comm)
    operators = {STIFFNESS: a} if dt is None else {STIFFNESS: a, MASS: mass or plain_mass(V)}
    with report.phase("partition"):
        given = UserForms(forms, operators, coefficients, ports, partition, axes)
    built = build(given, tol, dt, report)
    stored = Stored(built.solver.projected, built.error, not is_bare, built.time_scales)
    model = ParametricModel(stored, built.solver, built.fields)
    report.info("%r", model)
    return model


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
        self._solver = solver or SmallSolver(stored.projected)
        self._fields = fields
        self._comm = fields.comm if fields else MPI.COMM_SELF
        self._ranges = stored.projected.ranges
        self._size = len(self._ranges.low)
        counts = stored.projected.outputs.number, stored.projected.inputs.number
        self._shape = counts if stored.has_input_axis else counts[:1]
        self.error = stored.error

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
            ValueError: If the form is not definite for these parameters.

        Warns:
            AccuracyWarning: If they are outside the bounds.

        Example:
            >>> model([[1.0], [5.0]]).round(2)
            array([[0.5],
                   [0.1]])
        """
        return self._solver.outputs(self._check_mu(mu), self._shape)

    def jacobian(self, mu: npt.ArrayLike) -> np.ndarray:
        """The exact derivative of ``model(mu)``, with a last axis for the parameters.

        Example:
            >>> model.jacobian([1.0]).round(2)  # -1 / 2k²
            array([[-0.5]])
        """
        return self._solver.derivatives(self._check_mu(mu), None, self._shape)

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
        return self._solver.derivatives(mu, given, ())

    @collective_method
    def solve(self, mu: npt.ArrayLike) -> Any:
        """A list with the field for each input, or one field for a bare load. It is collective.

        Warns:
            AccuracyWarning: If the forms have changed since the build, other than in a parameter.

        Example:
            >>> at_probe(model.solve([2.0]))
            0.25
        """
        fields, _, coefficients = self._solve_coefficients("solve", mu)
        functions = fields.functions(coefficients)
        return functions if self._stored.has_input_axis else functions[0]

    @collective_method
    def estimate(self, mu: npt.ArrayLike) -> float:
        """The worst relative error in energy of the fields of `solve`. It is collective.

        It solves your own forms as they now stand, and warns if they have changed since the build.

        Example:
            >>> model.estimate([2.0]) < 0.01
            True
        """
        fields, mu, coefficients = self._solve_coefficients("estimate", mu)
        return fields.error(mu, coefficients)

    @one_thread()
    def at(self, mu: npt.ArrayLike) -> ReducedModel:
        """The system M c′ + K c = B s for some parameters, for steps from the model's `dt` up.

        The Dirichlet values count once, as its state of rest. It was tested when the model was
        built, so its runs need no communication. Only `initial` and `function` are collective.

        Example:
            >>> heat = soc.parametric(a, [soc.Parameter(k, 1, 4)], [L], [probe], bcs=bcs, dt=0.1)
            >>> heat.at([2.0]).transient(np.ones((50, 1)), dt=0.1).outputs[-1].round(2)
            array([0.25])
        """
        if (scales := self._stored.time_scales) is None:
            raise ValueError(
                "This model is for steady states. Pass the shortest step to `parametric` as `dt`."
            )
        if (mu := self._check_mu(mu)).ndim > 1:
            raise ValueError("`at` takes one `mu` at a time. Call it for each row.")
        return ReducedModel(
            ParametricDynamics(self._solver, self._fields, mu.copy(), scales, self.error)
        )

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
        return stationary_model(self._stored.projected)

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
            f"error {self.error:.1e}>"
        )

    def _check_mu(self, mu: Any) -> np.ndarray:
        array = _doubles("mu", mu)
        if array.shape[-1] != self._size or array.ndim > 2:
            raise ValueError(
                f"`mu` needs the model's {self._size} parameters, or rows of them, and not the "
                f"shape {np.shape(mu)}."
            )
        return array

    def _solve_coefficients(self, call: str, given: Any) -> tuple[Fields, np.ndarray, np.ndarray]:
        """The mesh's part of the model, the parameters, and each input's coefficients."""
        fields = require_mesh(self._fields, call)
        with agreed(fields.comm):
            if (mu := self._check_mu(given)).ndim > 1:
                raise ValueError(f"`{call}` takes one `mu` at a time. Call it for each row.")
            coefficients = self._solver.coefficients(mu)
        require_same(fields.comm, mu=checksum(mu))
        fields.warn_if_stale()
        return fields, mu, coefficients


def unpickle(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> ParametricModel:
    """Pickles name this function, so it must stay where it is."""
    return ParametricModel(unflatten(header, arrays))


def _doubles(name: str, value: Any) -> np.ndarray:
    """A contiguous array. One that is so already is not searched for NaN, which C does sooner."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return np.ascontiguousarray(value)
    return np.ascontiguousarray(check.numbers(name, value))


def _ports(argument: str, given: Any) -> list[Port]:
    """The entries of `inputs` or `outputs`, each with what messages call it."""
    if _is_one_load(given):
        return [Port(given, Role(argument.removesuffix("s"), argument))]
    loads = check.loads(argument, given)
    return [Port(load, Role.among(argument, i)) for i, load in enumerate(loads)]


def _is_one_load(value: Any) -> bool:
    return isinstance(value, ufl.BaseForm | fem.Form | PETSc.Vec | la.Vector)

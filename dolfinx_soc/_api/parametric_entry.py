"""The call that builds a parametric model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_soc._api.form_arguments import check_forms, check_periodic, check_shift
from dolfinx_soc._api.parametric_arguments import (
    is_one_load,
    jacobian_to_check,
    linear_parts,
    ports_of,
    require_unknown,
)
from dolfinx_soc._api.parametric_model import ParametricModel
from dolfinx_soc._evaluation import MASS, STIFFNESS
from dolfinx_soc._fine import Load, Loads, Role, plain_mass
from dolfinx_soc._host import Compiler
from dolfinx_soc._native import compile_once
from dolfinx_soc._partition import Partition
from dolfinx_soc._storage import Stored
from dolfinx_soc._support import Report, agreed, check, collective_on, require_same
from dolfinx_soc._terms import (
    Coefficients,
    Displacement,
    Parameter,
    Port,
    UserForms,
    require_displacement,
)
from dolfinx_soc._training import Purpose, build


@collective_on("a", "partition")
def parametric(
    a: ufl.Form,
    parameters: Sequence[Parameter],
    inputs: Load | Loads | fem.DirichletBC = (),
    outputs: Loads = (),
    *,
    bcs: Sequence[fem.DirichletBC] | None = (),
    tol: float = 1e-2,
    mass: ufl.Form | None = None,
    dt: float | None = None,
    modes: int | None = None,
    shift: float | Literal["auto"] | None = None,
    displacement: Any = None,
    unknown: fem.Function | None = None,
    partition: Partition | None = None,
    periodic: Sequence[int] | npt.ArrayLike = (),
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> ParametricModel:
    """Build a small model that solves a form for any parameters within their ranges.

    It takes some dozens of fine solves, and leaves the coefficients as they were.

    Args:
        a: A bilinear form, which need not be symmetric. Or a residual in `unknown`, as for
            DOLFINx's ``NonlinearProblem``. Whatever in it is no sum of products, each of a function
            of the parameters and a part without them, is interpolated.
        parameters: The coefficients that vary.
        inputs: A load, or what `CompressedOperator.solve_many` takes. A UFL form may hold them.
            One of the `bcs` may be an input too, and is then zero for the other inputs.
            A model with `modes` needs none, and a residual takes none.
        outputs: Linear forms, vectors or matrices, likewise. A `point_load` probes a value.
        bcs: Dirichlet conditions. Their values count in every input's solution, and may be
            parameters.
        tol: The relative error in energy that a search for the worst parameters may find. Fields
            are then within twice that, and outputs within half of it, anywhere in the bounds.
            Eigenvalues are within a tenth of it.
        mass: The capacity or the inertia. It may hold parameters. The default is that of L².
        dt: For a model in time, the shortest step. See `ParametricModel.at`.
        modes: So many of the lowest eigenpairs of `a` and `mass` are held, with the rigid ones
            counted. See `ParametricModel.modes`.
        shift: For a form that is singular or indefinite, as a free body's is, "auto". A number
            does the same, since each set of parameters gets the shift that it needs.
        displacement: A vector ``Function`` or a UFL expression that holds parameters. Every form is
            taken on the mesh whose nodes it has moved. Functions, tags and assembled vectors move
            with the mesh, and fields are given on the mesh as it is.
        unknown: A ``Function`` that stands for the solution. An output may then be any smooth
            form with no argument, and is within `tol`/2 of its own size. For a residual, its
            present values are Newton's first guess.
        partition: The coarse cells. By default they follow the regions.
        periodic: As for `compress`.
        entity_maps: As for `compress`.
        form_compiler_options: As for `compress`.
        jit_options: As for `compress`.

    Raises:
        ValueError, TypeError: On every rank, with the cause and the cure.
        RuntimeError: If Newton's method does not converge for some parameters, which it names.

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
        F = a if isinstance(a, ufl.Form) and len(a.arguments()) == 1 else None
        if F is not None:
            a = jacobian_to_check(F, unknown, inputs, dt=dt, modes=modes, mass=mass)
        forms = check_forms(a, mass, bcs, compiler, partition)
        V = a.arguments()[0].ufl_function_space()
        axes = check_periodic(a, periodic, V)
        tol = check.tolerance("tol", tol)
        dt = None if dt is None else check.positive("dt", dt)
        count = 0 if modes is None else check.integer("modes", modes, 1)
        purpose = Purpose(tol, dt, count, may_float=check_shift(shift) is not None)
        has_mass = bool(dt or count or purpose.may_float)
        if mass is not None and not has_mass:
            raise ValueError(
                "`mass` is for a model in time, or for modes. Pass the shortest step as `dt` too, "
                "or the number of `modes`."
            )
        if displacement is not None:
            require_displacement(displacement, V.mesh)
        require_unknown(unknown, V)
        is_bare = F is not None or is_one_load(inputs)
        ports = ports_of("inputs", inputs), ports_of("outputs", outputs)
        conditions = [isinstance(load, fem.DirichletBC) for load, _ in ports[0]]
        if count and any(conditions):
            raise ValueError(
                "A condition cannot be an input of a model with `modes`. Drive the part by a load, "
                "or use `compress(...).reduced_model` for each set of parameters."
            )
    require_same(
        comm,
        partition=partition and partition.num_cells,
        periodic=axes,
        tol=tol,
        dt=dt,
        modes=count,
        displacement=displacement is None,
        unknown=unknown is None,
        shift=purpose.may_float,
        mass=mass is None,
        inputs=(is_bare, [type(load).__name__ for load, _ in ports[0]]),
        outputs=[type(load).__name__ for load, _ in ports[1]],
    )
    compile_once(comm, jit_options)
    moving = None if displacement is None else Displacement(displacement, V.mesh, compiler)
    coefficients = Coefficients(V.mesh, parameters, moving, unknown, sum(conditions))
    report = Report(comm)
    residual = None
    if F is not None:
        a, load, residual = linear_parts(F, coefficients, compiler, purpose)
        ports = [Port(load, Role("residual", "a"))], ports[1]
    operators = {STIFFNESS: a, MASS: mass or plain_mass(V)} if has_mass else {STIFFNESS: a}
    with report.phase("partition"):
        given = UserForms(forms, operators, coefficients, ports, partition, axes, residual)
    built = build(given, purpose, report)
    stored = Stored(
        built.solver.projected,
        built.error,
        not is_bare,
        built.time_scales,
        count,
        built.imbalance,
        built.may_be_singular,
        built.conditions,
    )
    model = ParametricModel(stored, built.solver, built.fields)
    report.info("%r", model)
    return model

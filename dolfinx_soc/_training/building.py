"""Choosing the study for a model, and training it."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import FloatingStatics, SmallSolver, TimeScales
from dolfinx_soc._support import Report
from dolfinx_soc._terms import Closeness, Family, UserForms, separate
from dolfinx_soc._training.cubatures import fit_cubature
from dolfinx_soc._training.defects import Defects, measure_defects
from dolfinx_soc._training.fields import Fields, NonlinearFields
from dolfinx_soc._training.fine_newton import FineNewton
from dolfinx_soc._training.linear_studies import SteadyStudy, StudyInTime
from dolfinx_soc._training.modal_study import ModalStudy
from dolfinx_soc._training.nonlinear_study import NonlinearStudy
from dolfinx_soc._training.reducer import Reducer
from dolfinx_soc._training.runs import StudyWithRuns
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.trainer import Trainer

#: At first, coefficients that do not separate are matched to this share of `tol`.
_CUT = 0.45
#: Coefficients that read the solution are matched to this share of `tol`, since errors feed back.
_CUT_IF_NONLINEAR = 0.125
#: A frozen Jacobian only measures errors, and is matched to this relative error.
_CUT_IF_FROZEN = 2e-2
#: The number of points of each coarse cell at which coefficients are matched at first.
_POINTS = 128
#: The errors that this may cause, as shares of `tol`. With a space's own they keep the promise.
_DEFECTS = Defects(fields=0.5, outputs=0.5, quotients=0.2)
#: The error that interpolation may cause in a model's eigenvalues, as a share of `tol`.
_EIGENVALUES = 0.04
#: Forms are interpolated up to so many times, each at most `_CLOSER` times as closely as the last.
_TRIES = 4
_CLOSER = 100
#: The loads of a floating family are tested for balance at so many parameters.
_BALANCE_TRIALS = 4
#: The number of parameters at which a floating form is tested for being definite when held.
_DEFINITE_TRIALS = 64


class Purpose(NamedTuple):
    """What the user has asked of a model."""

    tol: float
    dt: float | None  # the shortest step of its diffusion
    modes: int  # or none
    may_float: bool


class Built(NamedTuple):
    """A finished model."""

    solver: SmallSolver
    fields: Fields
    error: float  # the worst that the search found
    time_scales: TimeScales | None
    conditions: list[int]  # the inputs that are Dirichlet conditions
    imbalance: str  # the refusal of static results, if a load does not balance
    may_be_singular: bool  # for some parameters, beyond its rigid motions


def build(forms: UserForms, purpose: Purpose, report: Report) -> Built:
    """A model of some forms. It is collective."""
    if forms.residual:
        return _build_nonlinear(forms, purpose.tol, report)
    tol, dt, modes, may_float = purpose
    sampler, defect = _close_enough(forms, purpose, report)
    family = sampler.family
    imbalance = _imbalance(family)
    if imbalance and dt is None and not modes:
        raise ValueError(imbalance)
    linear = None
    if family.inputs.number:
        in_time = StudyInTime if family.is_symmetric else StudyWithRuns
        linear = SteadyStudy(sampler) if dt is None else in_time(sampler, dt)
    study = ModalStudy(sampler, modes, linear) if modes or not linear else linear
    reducer = Reducer(sampler, study.resonances if isinstance(study, ModalStudy) else None)
    space, error = Trainer(study, reducer, tol, report).train()
    sampler.release()
    _add_cubature(forms, space, space.solver, tol, report)
    fields = Fields(forms, sampler, space, report)
    may_be_singular = may_float and not _is_definite(space.solver, family)
    conditions = np.flatnonzero(np.isin(family.inputs.origins, list(forms.conditions))).tolist()
    return Built(
        space.solver,
        fields,
        math.hypot(error, defect),
        study.time_scales,
        conditions,
        imbalance,
        may_be_singular,
    )


def _build_nonlinear(forms: UserForms, tol: float, report: Report) -> Built:
    assert forms.residual is not None
    newton = FineNewton(forms, tol, report)
    with report.phase("sample"):
        forms.unknowns.function(*newton.middle, forms.residual.frozen)
    with report.phase("separate"):
        family = separate(forms, False, Closeness(_CUT_IF_FROZEN, _POINTS), newton.middle.x)
    sampler = Sampler(family, tol, report, lifting=newton.middle.x)
    study = NonlinearStudy(
        forms, sampler, newton, Closeness(_CUT_IF_NONLINEAR * tol, _POINTS), report
    )
    space, error = Trainer(study, Reducer(sampler, None), tol, report).train()
    with report.phase("corners"):
        study.stabilize(space)
    with report.phase("restarts"):
        study.require_one_solution(space)
    newton.equations.release()
    solver = study.final_solver(space)
    _add_cubature(forms, space, solver, tol, report)
    fields = NonlinearFields(forms, sampler, space, report, newton)
    return Built(solver, fields, error, None, [], "", False)


def _add_cubature(
    forms: UserForms, space: Space, solver: SmallSolver, tol: float, report: Report
) -> None:
    """Complete a solver's family, if some outputs are neither affine nor quadratic."""
    if space.family.other_outputs:
        projected = solver.projected
        held = FloatingStatics(projected, is_checked=False) if projected.floating else solver
        with report.phase("cubature"):
            cubature = fit_cubature(forms, space, held.coefficients, tol)
        solver.projected = projected._replace(cubature=cubature)


def _close_enough(forms: UserForms, purpose: Purpose, report: Report) -> tuple[Sampler, float]:
    """The sampler of a family that is near enough to the forms, and its fields' error."""
    tol, dt, modes, may_float = purpose
    quotients = _EIGENVALUES if modes else _DEFECTS.quotients
    closeness = Closeness(min(_CUT, 3 * quotients) * tol, _POINTS)
    for _ in range(_TRIES):
        with report.phase("separate"):
            family = separate(forms, may_float, closeness)
        _require_ports(family, purpose)
        sampler = Sampler(family, tol, report)
        if not family.is_interpolated:
            return sampler, 0.0
        with report.phase("defects"):
            defects = measure_defects(forms, sampler, has_dynamics=bool(dt or modes))
        excess = max(np.divide(defects, _DEFECTS._replace(quotients=quotients))) / tol
        report.info(
            "interpolation: error %.1e, and %.2f of what is allowed", defects.fields, excess
        )
        if excess <= 1:
            return sampler, defects.fields
        sampler.release()
        del sampler, family  # their memory is needed
        closeness = Closeness(closeness.cut / min(3 * excess, _CLOSER), 4 * closeness.points)
    raise ValueError(
        f"Interpolating the forms leaves {excess:.2g} times the error that `tol` allows for it, "
        f"though their coefficients were matched to {closeness.cut:.0e}. Pass a larger `tol`, or "
        "narrow the ranges."
    )


def _require_ports(family: Family, purpose: Purpose) -> None:
    if purpose.modes and not family.is_symmetric:
        raise ValueError(
            "The form is not symmetric, and so has no real `modes`. Leave out the terms that make "
            "it so, or for its runs in time pass `dt` in place of `modes`."
        )
    if not family.inputs.number and (purpose.dt is not None or not purpose.modes):
        raise ValueError("There are no `inputs`. For Dirichlet values alone, pass a load of zero.")
    is_nonlinear = len(family.operators) > len(family.system) or family.other_outputs
    if is_nonlinear and (purpose.dt or purpose.modes):
        raise ValueError(
            "An output that is quadratic or otherwise nonlinear in `unknown` is for static "
            "results, and not for a model with `dt` or `modes`. Leave it out, and assemble it for "
            "the fields that you need."
        )


def _imbalance(family: Family) -> str:
    """Why there is no static solution, if some input does not balance on a floating part."""
    if not family.floating:
        return ""
    points = family.box.even(np.random.default_rng(0), _BALANCE_TRIALS)
    for values in family.tape.values(points):
        inputs = family.inputs.matrix(values).tocsc()
        for i in range(family.inputs.number):
            try:
                family.floating.null_space.project_onto_range(inputs[:, [i]].toarray()[:, 0])
            except ValueError as error:
                return f"{error} This is input {i}, which must balance for all parameters."
    return ""


def _is_definite(solver: SmallSolver, family: Family) -> bool:
    """Whether supports for its rigid motions hold a model, at both ends and at some draws."""
    box = family.box
    rng = np.random.default_rng(0)
    points = np.vstack([box.ends(rng), box.draw(rng, _DEFINITE_TRIALS)])
    return all(map(FloatingStatics(solver.projected, is_checked=False).is_definite, points))

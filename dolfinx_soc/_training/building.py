"""Choosing the study for a model, and training it."""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import FloatingStatics, SmallSolver, TimeScales
from dolfinx_soc._support import Report
from dolfinx_soc._terms import Family, UserForms, separate
from dolfinx_soc._training.fields import Fields
from dolfinx_soc._training.linear_studies import SteadyStudy, StudyInTime
from dolfinx_soc._training.modal_study import ModalStudy
from dolfinx_soc._training.reducer import Reducer
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.trainer import Trainer

#: The loads of a floating family are tested for balance at so many parameters.
_BALANCE_TRIALS = 4
#: Its form is tested for being definite, but for its rigid motions, at so many.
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
    imbalance: str  # the refusal of static results, if a load does not balance
    may_be_singular: bool  # for some parameters, beyond its rigid motions


def build(forms: UserForms, purpose: Purpose, report: Report) -> Built:
    """A model of some forms."""
    tol, dt, modes, may_float = purpose
    with report.phase("separate"):
        family = separate(forms, may_float)
    if not family.inputs.number and (dt is not None or not modes):
        raise ValueError("There are no `inputs`. For Dirichlet values alone, pass a load of zero.")
    imbalance = _imbalance(family)
    if imbalance and dt is None and not modes:
        raise ValueError(imbalance)
    sampler = Sampler(family, tol, report)
    linear = None
    if family.inputs.number:
        linear = SteadyStudy(sampler) if dt is None else StudyInTime(sampler, dt)
    study = ModalStudy(sampler, modes, linear) if modes or not linear else linear
    space, error = Trainer(study, Reducer(sampler), tol, report).train()
    sampler.release()
    fields = Fields(forms, sampler, space, report)
    may_be_singular = may_float and not _is_definite(space.solver, family)
    return Built(space.solver, fields, error, study.time_scales, imbalance, may_be_singular)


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
    points = np.vstack([box.low, box.high, box.draw(np.random.default_rng(0), _DEFINITE_TRIALS)])
    return all(map(FloatingStatics(solver.projected, is_checked=False).is_definite, points))

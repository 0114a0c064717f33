"""Choosing the study for a model, and training it."""

from typing import NamedTuple

from dolfinx_soc._evaluation import SmallSolver, TimeScales
from dolfinx_soc._support import Report
from dolfinx_soc._terms import UserForms, separate
from dolfinx_soc._training.fields import Fields
from dolfinx_soc._training.linear_studies import SteadyStudy, StudyInTime
from dolfinx_soc._training.reducer import Reducer
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.trainer import Trainer


class Built(NamedTuple):
    """A finished model."""

    solver: SmallSolver
    fields: Fields
    error: float  # the worst that the search found
    time_scales: TimeScales | None


def build(forms: UserForms, tol: float, dt: float | None, report: Report) -> Built:
    """A model of some forms: a steady one, or one for time steps from `dt` up."""
    with report.phase("separate"):
        family = separate(forms)
    if not family.inputs.number:
        raise ValueError("There are no `inputs`. For Dirichlet values alone, pass a load of zero.")
    sampler = Sampler(family, tol, report)
    study = SteadyStudy(sampler) if dt is None else StudyInTime(sampler, dt)
    space, error = Trainer(study, Reducer(family, sampler.lifting), tol, report).train()
    sampler.release()
    return Built(space.solver, Fields(forms, sampler, space, report), error, study.time_scales)

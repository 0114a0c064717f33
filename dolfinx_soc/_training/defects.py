"""The error that interpolation adds, measured on the fine mesh with the user's own forms.

For the solution x of the interpolated problem K̃x = b̃, that error is about K̃⁻¹(b - Kx).
"""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import MASS, STIFFNESS
from dolfinx_soc._support import allreduce, petsc
from dolfinx_soc._terms import UserForms
from dolfinx_soc._training.loads import MIXTURES
from dolfinx_soc._training.norms import Norms, relative_errors
from dolfinx_soc._training.readings import Reader, Readings, steady_scales
from dolfinx_soc._training.residuals import RowLottery
from dolfinx_soc._training.sampler import SampleMatrix, Sampler

#: The parameters that are tested: both ends of the ranges, and so many random ones.
_DRAWS = 6
#: Quotients are tested on so many smooth functions.
_FUNCTIONS = 4


class Defects(NamedTuple):
    """The worst relative errors that interpolation was seen to cause."""

    fields: float
    outputs: float  # scaled as those of a study are, so that `tol` is to bound it
    quotients: float  # x·Kx / x·Mx of smooth functions, which stand for eigenvalues


def measure_defects(forms: UserForms, sampler: Sampler, has_dynamics: bool) -> Defects:
    """The `Defects` of a sampler's family, beside the forms that it came from. It is collective."""
    family = sampler.family
    rng = np.random.default_rng(3)
    norms = Norms(family, sampler.lifting)
    reader = Reader(family, norms)
    lottery = RowLottery(family)
    fields = [0.0]
    quotients = [0.0]
    found = []
    for mu in np.vstack([family.box.ends(rng), family.box.draw(rng, _DRAWS)]):
        matrix = sampler.factored(mu)
        if has_dynamics:
            quotients.append(_quotients(forms, sampler, matrix, lottery.noise(rng, _FUNCTIONS)))
        if family.inputs.number:
            chosen = np.sort(rng.permutation(family.inputs.number)[:MIXTURES])
            errors, read, missed = _solutions(forms, sampler, matrix, chosen, norms, reader)
            fields.append(errors.max())
            found.append((read, missed))
    if not found:
        return Defects(0.0, 0.0, max(quotients))
    readings = Readings(*map(np.concatenate, zip(*(own for own, _ in found), strict=True)))
    wrong = np.vstack([own for _, own in found])
    scales = steady_scales(readings, np.ones(len(wrong), dtype=bool), family.outputs.is_functional)
    outputs = np.maximum(wrong - readings.noise, 0) / (np.maximum(scales, readings.least) + 1e-150)
    return Defects(max(fields), outputs.max(initial=0), max(quotients))


def _solutions(
    forms: UserForms,
    sampler: Sampler,
    matrix: SampleMatrix,
    inputs: np.ndarray,
    norms: Norms,
    reader: Reader,
) -> tuple[np.ndarray, Readings, np.ndarray]:
    """For some inputs: their solutions' relative errors, their outputs, and the errors of those."""
    family = sampler.family
    mu = matrix.mu
    values = family.tape.values(mu)
    loads = family.inputs.combine(values, np.eye(family.inputs.number)[inputs])
    u = sampler.solve(matrix, loads - matrix.coupling, may_cancel=True)
    stiffness, lifting = forms.matrix(mu, STIFFNESS)
    with petsc.destroying(stiffness):
        residuals = family.weights * (lifting.load - petsc.multiply(stiffness, u))
    if matrix.shift:
        residuals -= matrix.shift * family.matrix(mu, {MASS: 1.0}).times(u)
    residuals += list(forms.loads(mu, family.inputs, family.weights, values, inputs))
    errors = sampler.solve(matrix, residuals)
    lifted = np.ones(len(u))
    sizes = norms.of(matrix, u - sampler.lifting, lifted)
    relative = relative_errors(norms.of_errors(matrix, errors), sizes, np.arange(len(u)))
    exact = forms.outputs_of(mu, u + errors, family.outputs, values)
    return relative, reader.read(mu, u, lifted, sizes), abs(exact - reader.outputs(mu, u, lifted))


def _quotients(
    forms: UserForms, sampler: Sampler, matrix: SampleMatrix, noise: np.ndarray
) -> float:
    """The worst relative error in x·Kx or x·Mx, for the responses x to some rows of noise."""
    family = sampler.family
    mass = family.matrix(matrix.mu, {MASS: 1.0})
    x = sampler.solve(matrix, mass.times(noise))
    errors = []
    for name, whole in ((STIFFNESS, matrix.product), (MASS, mass)):
        true, _ = forms.matrix(matrix.mu, name)
        with petsc.destroying(true):
            defects = family.weights * petsc.multiply(true, x)
        defects -= family.matrix(matrix.mu, {name: 1.0}).times(x)
        products = np.einsum("kij,ij->ki", [defects, whole.times(x)], x)
        wrong, sizes = abs(allreduce(family.comm, products))
        errors.append((wrong / (sizes + 1e-300)).max())
    return float(max(errors))

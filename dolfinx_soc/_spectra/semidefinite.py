"""Static solves need a form with no negative eigenvalue, which a shifted one need not be."""

from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx_soc._fine import constant_fields
from dolfinx_soc._model import GalerkinModel, UnshiftedModel
from dolfinx_soc._spectra import modes, spectrum
from dolfinx_soc._support import anywhere, not_definite, petsc

#: Negative energies below these shares, of a diagonal entry and of the shift, are rounding.
_ROUNDING, _ZERO = 1e-12, 1e-8


def static_model(model: GalerkinModel) -> GalerkinModel:
    """The model that solves for the user's own form. An indefinite form is refused."""
    if not model.fine.shift:
        return model
    with refusing_indefinite(model):
        unshifted = UnshiftedModel(model)
        if _has_well(unshifted) and _lowest_eigenvalue(model) < -_ZERO * abs(model.fine.shift):
            raise not_definite()
    return unshifted


@contextmanager
def refusing_indefinite(model: GalerkinModel) -> Iterator[None]:
    """Say what it means if a solve with a shifted model meets a direction of negative energy."""
    try:
        yield
    except ValueError as error:
        if not model.fine.shift or error.args != not_definite().args:
            raise
        raise ValueError(
            "The form is indefinite: it has a negative eigenvalue, so no static solution minimises "
            "its energy. Ask for its eigenpairs or a reduced model, or solve with a direct solver."
        ) from None


def _has_well(model: GalerkinModel) -> bool:
    """Whether a constant has negative energy at some node. A narrow well may escape the basis."""
    matrix, fields = model.fine.stiffness.by_cell, constant_fields(model.unknowns)
    return anywhere(
        model.comm, (fields * (matrix @ fields.T).T < -_ROUNDING * matrix.diagonal()).any()
    )


def _lowest_eigenvalue(model: GalerkinModel) -> float:
    mass = model.fine.mass_matrix()
    with petsc.destroying(mass):
        start = model.coarse.basis.combine(spectrum.lowest_eigenpairs(model.coarse, mass, 1)[1])
        return modes.fine_eigenpairs(model, mass, start)[0][0] - model.fine.shift

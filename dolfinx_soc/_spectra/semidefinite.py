"""The model for static solves, which need the form without its shift to be semidefinite."""

from dolfinx_soc._fine import constant_fields
from dolfinx_soc._model import GalerkinModel, UnshiftedModel
from dolfinx_soc._spectra import spectrum
from dolfinx_soc._spectra.fine_modes import fine_eigenpairs
from dolfinx_soc._support import anywhere

#: A negative energy below this share of a diagonal entry is rounding.
_ROUNDING = 1e-12


def static_model(model: GalerkinModel) -> GalerkinModel:
    """The model that solves for the user's own form. An indefinite form is refused."""
    if not model.fine.shift:
        return model
    unshifted = UnshiftedModel(model)
    zero = spectrum.ZERO * abs(model.fine.shift)
    if _has_well(unshifted) and _lowest_eigenvalue(model) < -zero:
        raise unshifted.system.refusal()
    return unshifted


def _has_well(model: GalerkinModel) -> bool:
    """Whether a constant has negative energy at some node. A narrow well may escape the basis."""
    matrix = model.fine.stiffness.by_cell
    fields = constant_fields(model.unknowns)
    return anywhere(
        model.comm, (fields * (matrix @ fields.T).T < -_ROUNDING * matrix.diagonal()).any()
    )


def _lowest_eigenvalue(model: GalerkinModel) -> float:
    """The lowest fine eigenvalue of the form without its shift."""
    mass = model.fine.mass_matrix
    values, coefficients = spectrum.lowest_eigenpairs(model.coarse, mass, 1)
    start = model.coarse.basis.combine(coefficients)
    return fine_eigenpairs(model, values, start)[0][0] - model.fine.shift

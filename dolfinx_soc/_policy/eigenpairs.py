"""Where an operator's eigenpairs come from: its basis, one on finer cells, or an iteration."""

from contextlib import suppress

import numpy as np
from dolfinx import fem

from dolfinx_soc._policy.operator_state import OperatorState
from dolfinx_soc._spectra import fine_eigenpairs, modes, spectrum
from dolfinx_soc._support import NotConvergedError, NotEnoughMemoryError, anywhere, warn

#: The number of basis functions that it takes to resolve about one mode.
_FUNCTIONS_PER_MODE = 3


def find_eigenpairs(
    state: OperatorState, n: int, rtol: float | None, correct: bool
) -> tuple[np.ndarray, list[fem.Function]]:
    """Compute the `n` lowest eigenvalues of the form without its shift, and their functions.

    The arguments are those of `CompressedOperator.eigenpairs`.
    """
    model = state.model
    basis = model.coarse.basis
    basis_size = int(basis.ranges[-1])
    are_many = anywhere(model.comm, n > basis_size / _FUNCTIONS_PER_MODE)
    if are_many and (finer := state.finer_for_modes()):
        return find_eigenpairs(OperatorState(finer), n, rtol, correct)
    spectrum.require_room_for_eigenpairs(model.unknowns, n, basis_size)
    mass = model.fine.mass_matrix
    values, coefficients = spectrum.lowest_eigenpairs(model.coarse, mass, n)
    functions = basis.combine(coefficients)
    warning = None
    if rtol is None and not model.fine.has_indefinite_mass:
        warning = modes.Resolution(model, mass).warning_for(values, functions)
    else:
        values, functions = fine_eigenpairs(model, values, functions, rtol or 1.0)
    if warning and (finer := state.finer_for_modes()):
        return find_eigenpairs(OperatorState(finer), n, None, correct)
    if warning and correct:
        with suppress(NotEnoughMemoryError, NotConvergedError):  # too many, or too slow
            values, functions = fine_eigenpairs(model, values, functions)
            warning = None
    if warning:
        warn(warning)
    return values - model.fine.shift, [model.unknowns.function(x) for x in functions]

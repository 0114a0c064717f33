"""The errors that several stages raise, with their messages."""

LARGEST_INDEX = 2**31 - 1


class NotDefiniteError(ValueError):
    """A matrix is not symmetric and positive definite."""


class NotEnoughMemoryError(ValueError):
    """A job is refused before it starts, since it would not fit."""


class NotConvergedError(RuntimeError):
    """An iteration has stopped short of its aim, with no error from a library."""


def not_definite() -> NotDefiniteError:
    """The error for a factorisation or an iteration that finds an energy which is not positive."""
    return NotDefiniteError(
        "The form is not positive definite, or is singular to within rounding. Check that its "
        "coefficients are positive everywhere, that every part of the domain is held by a boundary "
        "condition, and that a form of order 4 or more has interior-penalty terms (divergence_form "
        "adds them). If it is meant to be singular or indefinite, as a free body or a Hamiltonian "
        'is, pass shift="auto", or a larger `shift` than you did.'
    )


def cells_too_small() -> ValueError:
    """The error for measurements that are not independent on the free unknowns."""
    return ValueError(
        "Coarse cells too small: they have too few free unknowns for their measurements. "
        "Use fewer coarse cells, a lower `degree`, or a finer mesh."
    )


def require_32_bits(count: int, things: str, cure: str) -> None:
    """Refuse a `count` of `things` that 32-bit indices cannot number."""
    if count > LARGEST_INDEX:
        raise ValueError(f"There are {count} {things}, which overflows 32-bit indices. {cure}.")

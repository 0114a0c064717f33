"""The direct solver, MUMPS: A = LDLᵀ, whose negative pivots test definiteness, and A = LU."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._support import options, petsc

#: Values of MUMPS's ICNTL(7), which chooses the ordering.
MINIMUM_FILL_ORDERING = 2
AUTOMATIC_ORDERING = 7
#: Values of MUMPS's INFOG(1), its status.
_SINGULAR = -10
_WORK_SPACE_TOO_SMALL = -8, -9, -17, -20
_OUT_OF_MEMORY = -5, -7, -13, -19


def require_mumps() -> None:
    """Refuse a PETSc that cannot factor the coarse matrix."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise RuntimeError(
            "This PETSc was built without MUMPS, which factors the coarse matrix. Use one that has "
            "it, as conda's, Debian's and Docker's do, or configure PETSc with --download-mumps."
        )


class MumpsFactor:
    """A factor by MUMPS, held in a KSP of type "preonly". Made by `cholesky` or `lu`.

    If it `is_watched`, each solve goes through the KSP, so that the user's monitors see it.
    """

    def __init__(self, ksp: PETSc.KSP, is_watched: bool):
        self._ksp = ksp
        self._pc = ksp.getPC()
        self._is_watched = is_watched
        self.matrix = ksp.getOperators()[0]

    @property
    def status(self) -> int:
        """MUMPS's INFOG(1), which is negative after a failure."""
        return self._pc.getFactorMatrix().getMumpsInfog(1)

    @property
    def is_definite(self) -> bool:
        """Whether MUMPS has succeeded, and met no negative pivot."""
        return self.status >= 0 and self._pc.getFactorMatrix().getMumpsInfog(12) == 0

    @property
    def has_positive_determinant(self) -> bool:
        """Whether the matrix's determinant is positive. Only a factor by `lu` knows."""
        return self._pc.getFactorMatrix().getMumpsRinfog(12) > 0

    def factorize(self) -> None:
        """Factor the matrix with its present values. The symbolic analysis is made only once."""
        self._pc.setUp()

    def solve(self, loads: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        """A⁻¹b or A⁻ᵀb, for a vector or for each row of an array."""
        if loads.ndim == 1:
            action = self._ksp.solve if self._is_watched else self._pc.apply
            action = self._pc.applyTranspose if is_transposed else action
            return petsc.apply(action, self.matrix, loads)
        if len(loads) < 2 or self._is_watched or is_transposed:
            return np.array([self.solve(row, is_transposed) for row in loads]).reshape(loads.shape)
        sizes = self.matrix.getSizes()[0], (PETSc.DECIDE, len(loads))
        B = PETSc.Mat().createDense(sizes, comm=self.matrix.comm)
        B.setUp()
        B.getDenseArray()[:] = loads.T
        B.assemble()
        X = B.duplicate()
        with petsc.destroying(B, X):
            self._pc.getFactorMatrix().matSolve(B, X)
            return X.getDenseArray().T.copy()

    def destroy(self) -> None:
        """Free the factor and its matrix, with their memory and their communicators."""
        for item in (self._pc, self._ksp, self.matrix):
            item.destroy()


def cholesky(
    matrix: PETSc.Mat, prefix: str, ordering: int = AUTOMATIC_ORDERING, is_copy: bool = False
) -> MumpsFactor | None:
    """The factor A = LDLᵀ of a matrix, or None if it is not positive definite.

    Args:
        matrix: A symmetric matrix.
        prefix: The prefix of the user's PETSc options for this solver.
        ordering: MUMPS's ICNTL(7).
        is_copy: Whether another rank has the same matrix, and alone shows its solves.
    """
    # ICNTL(13): ScaLAPACK on the root would not count negative pivots.
    controls: dict[str, float] = {"icntl_7": ordering, "icntl_13": 1}
    return _factor(matrix, prefix, "cholesky", controls, is_copy, lambda x: x.is_definite)


def lu(matrix: PETSc.Mat, prefix: str, ordering: int) -> MumpsFactor | None:
    """The factor A = LU on the diagonal pivots, without scaling, or None if a pivot is zero.

    Args:
        matrix: A square matrix.
        prefix: The prefix of the user's PETSc options for this solver.
        ordering: MUMPS's ICNTL(7).
    """
    no_pivoting = {"icntl_6": 0, "icntl_8": 0, "icntl_13": 1, "cntl_1": 0.0}
    controls = no_pivoting | {"icntl_7": ordering, "icntl_33": 1}  # 33 asks for the determinant
    return _factor(matrix, prefix, "lu", controls, False, lambda x: x.status >= 0)


def _factor(
    matrix: PETSc.Mat,
    prefix: str,
    kind: str,
    controls: dict[str, float],
    is_copy: bool,
    is_usable: Callable[[MumpsFactor], bool],
) -> MumpsFactor | None:
    """A factor that `is_usable`, or None. It is tried with more work space while that runs out."""
    is_watched = not is_copy and options.has_any(prefix + "ksp_")
    for spare_percent in (100, 400, 1600, 6400):
        factor = MumpsFactor(_direct_solver(matrix, prefix, kind, is_watched), is_watched)
        # ICNTL(20): MUMPS's distributed right-hand side is unsafe with some MPI libraries.
        settings = controls | {"icntl_14": spare_percent, "icntl_20": 0}
        with options.defaults(prefix, {f"mat_mumps_{name}": x for name, x in settings.items()}):
            factor.factorize()
        if is_usable(factor):
            return factor
        status = factor.status
        factor.destroy()
        if status not in _WORK_SPACE_TOO_SMALL:
            break
    if status in _OUT_OF_MEMORY:
        raise MemoryError(f"MUMPS has no room for a factor: INFOG(1) = {status}")
    if status < 0 and status != _SINGULAR:
        raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}; see its manual for the cause.")
    return None


def _direct_solver(matrix: PETSc.Mat, prefix: str, kind: str, is_watched: bool) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(prefix)
    if is_watched:
        ksp.setFromOptions()
    # The method is not the user's to choose, since only MUMPS tells an indefinite matrix.
    ksp.setType("preonly")
    ksp.pc.setType(kind)
    ksp.pc.setFactorSolverType("mumps")
    return ksp

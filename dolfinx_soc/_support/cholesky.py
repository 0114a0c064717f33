"""The direct solver: A = LDLᵀ by MUMPS, whose count of negative pivots tests definiteness."""

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._support import options, petsc

#: Values of MUMPS's ICNTL(7).
MINIMUM_FILL_ORDERING = 2
AUTOMATIC_ORDERING = 7
#: Values of its INFOG(1).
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


class Cholesky:
    """A KSP of type "preonly" that holds the factor. Made by `cholesky`."""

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

    def factorize(self) -> None:
        """Take up the matrix's present values. The analysis is made only once."""
        self._pc.setUp()

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """A⁻¹b, for a vector or for each row of an array."""
        if loads.ndim == 1:
            action = self._ksp.solve if self._is_watched else self._pc.apply
            return petsc.apply(action, self.matrix, loads)
        if len(loads) < 2 or self._is_watched:
            return np.array([self.solve(row) for row in loads]).reshape(loads.shape)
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
        """Give back its memory and its communicators."""
        for item in (self._pc, self._ksp, self.matrix):
            item.destroy()


def cholesky(
    matrix: PETSc.Mat, prefix: str, ordering: int = AUTOMATIC_ORDERING, is_copy: bool = False
) -> Cholesky | None:
    """Factor a matrix, unless it is not positive definite.

    Args:
        matrix: A symmetric matrix.
        prefix: Of the user's options.
        ordering: MUMPS's ICNTL(7).
        is_copy: Whether another rank has the same matrix, and alone shows its solves.
    """
    is_watched = not is_copy and options.has_any(prefix + "ksp_")
    for spare_percent in (100, 400, 1600, 6400):
        factor = Cholesky(_direct_solver(matrix, prefix, is_watched), is_watched)
        # ICNTL(13): ScaLAPACK on the root would not count negative pivots.
        # ICNTL(20): MUMPS's distributed right-hand side is unsafe with some MPI libraries.
        controls = {7: ordering, 13: 1, 14: spare_percent, 20: 0}
        with options.defaults(prefix, {f"mat_mumps_icntl_{i}": x for i, x in controls.items()}):
            factor.factorize()
        if factor.is_definite:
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


def _direct_solver(matrix: PETSc.Mat, prefix: str, is_watched: bool) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(prefix)
    if is_watched:
        ksp.setFromOptions()
    # The method is not the user's to choose, since only MUMPS tells an indefinite matrix.
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    return ksp

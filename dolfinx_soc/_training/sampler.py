"""Solving a family's fine problems, one matrix after another, with one kept analysis."""

from contextlib import suppress
from functools import cached_property
from itertools import pairwise

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._evaluation import MASS, STIFFNESS, shifted
from dolfinx_soc._fine import require_definite, require_no_saddle_point
from dolfinx_soc._host import inspection
from dolfinx_soc._solvers import Accuracy, FineSolver, FineSystem, LUSolver, Rows, Workload
from dolfinx_soc._support import Deflation, NotDefiniteError, Report, anywhere, petsc
from dolfinx_soc._terms import Family, FineMatrix, ProductMatrix

#: A sample's own error, as a share of the model's `tol`.
_SAMPLE_ERROR = 1e-2
#: That error is relative to a solution's whole energy. Where most of that may cancel, as an offset
#: does, the error is smaller by this factor.
_IF_CANCELLING = 1e-4
#: A sample that stays this far off shows a singular form.
_SINGULAR = 1e-2


class SampleMatrix(FineMatrix):
    """K + sM for some parameters.

    Args:
        family: The problems.
        mu: The parameters.
        shift: s.
        is_at_rest: Whether it stands for K alone, with a shift that only makes it definite.

    Attributes:
        rigid: The rigid motions, which solutions at rest leave out. Others have none.
    """

    def __init__(self, family: Family, mu: np.ndarray, shift: float, is_at_rest: bool):
        values = family.tape.values(mu)
        super().__init__([(family.operators[A], x * values) for A, x in shifted(shift).items()])
        self._family = family
        self.mu = mu
        self.shift = shift
        self.is_at_rest = is_at_rest
        motions = momenta = family.motions[: None if is_at_rest else 0]
        if len(motions):
            momenta = family.matrix(mu, {MASS: 1.0}).times(motions)
        self.rigid = Deflation(family.comm, motions, momenta)

    @property
    def product(self) -> FineMatrix:
        """What norms are taken in: itself if it is symmetric, or else with the product for K."""
        return self if self._family.is_symmetric else self._symmetric_part

    @cached_property
    def _symmetric_part(self) -> FineMatrix:
        values = self._family.tape.values(self.mu)
        operators = self._family.operators | {STIFFNESS: self._family.product}
        return ProductMatrix([(operators[A], x * values) for A, x in shifted(self.shift).items()])

    def is_for(self, mu: np.ndarray, shift: float, is_at_rest: bool) -> bool:
        """Whether the matrix was made of these arguments."""
        return np.array_equal(mu, self.mu) and (shift, is_at_rest) == (self.shift, self.is_at_rest)


class Sampler:
    """The fine solver for any matrix of a family. A refusal names the parameters.

    Args:
        family: The problems. A stiffness that is not definite, or not stable, is refused unless the
            family may float.
        tol: The model's.
        report: For the log.
        lifting: In place of the usual one.

    Attributes:
        lifting: What extends the Dirichlet values to the unknowns. It is usually the solution for
            those alone, for the middle parameters.
        indefinite_shift: The largest that a negative eigenvalue has called for so far.
    """

    def __init__(
        self, family: Family, tol: float, report: Report, lifting: np.ndarray | None = None
    ):
        self.family = family
        self._report = report
        self.tol = tol
        self.indefinite_shift = 0.0
        self._may_have_offset = family.principal is not None
        self._solver: FineSolver | LUSolver | None = None
        self._current: FineMatrix | None = None
        self._require_definite()
        self.lifting = np.zeros(family.unknowns.size) if lifting is None else lifting
        if lifting is None and anywhere(
            family.comm, family.dirichlet.at(family.ranges.middle).any()
        ):
            middle = self.factored(family.ranges.middle)
            (self.lifting,) = self.solve(middle, -middle.coupling[None])

    def matrix(self, mu: np.ndarray, shift: float = 0.0) -> SampleMatrix:
        """K + shift M, or with as much more as has been seen to be needed. It is not factored."""
        return self._matrix(mu, self._shifts(mu, shift)[0], is_at_rest=not shift)

    def factored(self, mu: np.ndarray, shift: float = 0.0) -> SampleMatrix:
        """K + shift M, ready to solve with. A family that may float gets the shift it needs."""
        shifts = self._shifts(mu, shift)
        for trial, larger in pairwise(shifts):
            with suppress(NotDefiniteError):
                return self._prepare(mu, trial, is_at_rest=not shift)
            self.indefinite_shift = larger
        return self._prepare(mu, shifts[-1], is_at_rest=not shift)

    def solve(
        self,
        matrix: SampleMatrix,
        loads: np.ndarray,
        may_cancel: bool = False,
        is_adjoint: bool = False,
    ) -> np.ndarray:
        """A solution for each row of loads. At rest, it is for the part of a load that balances.

        They get more digits if their differences are wanted, which `may_cancel`. An adjoint is a
        solution for the transposed matrix.
        """
        share = _SAMPLE_ERROR * (_IF_CANCELLING if may_cancel or self._may_have_offset else 1)
        accuracy = Accuracy(max(share * self.tol, 1e-13), _SINGULAR)
        solver = self._solver_for(matrix)
        balanced = matrix.rigid.remove_net_force(loads)
        try:
            if isinstance(solver, LUSolver):
                solutions = solver.solve(balanced, accuracy, is_adjoint)
            else:
                solutions = solver.solve(balanced, accuracy)
        except NotDefiniteError:
            raise self.refusal(matrix.mu) from None
        if not all(solution.is_accurate for solution in solutions):
            raise self.refusal(matrix.mu)
        x = np.array([solution.x for solution in solutions]).reshape(loads.shape)
        return matrix.rigid.remove_motion(x)

    def release(self) -> None:
        """Give back the memory of the fine solver, which is built anew if it is needed."""
        if self._solver:
            self._solver.destroy()
            self._solver.system.matrix.destroy()
        self._solver = self._current = None

    def refusal(self, mu: np.ndarray) -> NotDefiniteError:
        """What to raise where the fine matrix is not definite."""
        cure = (
            "give every part of the domain a positive mass"
            if self.family.floating
            else 'hold every part of the domain by a boundary condition, or pass shift="auto"'
        )
        fault = "not positive definite" if self.family.is_symmetric else "unstable"
        if not self.family.is_symmetric:
            cure += ". Stabilise a flow that the mesh does not resolve"
        return NotDefiniteError(
            f"The form is singular or {fault} for {self.family.ranges.describe(mu)}. "
            f"Narrow the ranges, so that its coefficients stay positive, and {cure}."
        )

    def _shifts(self, mu: np.ndarray, shift: float) -> list[float]:
        if not (floating := self.family.floating):
            return [shift]
        values = self.family.tape.values(mu)
        return list(floating.traces.ladder(values, max(shift, self.indefinite_shift)))

    def _matrix(self, mu: np.ndarray, shift: float, is_at_rest: bool) -> SampleMatrix:
        known = self._current
        if isinstance(known, SampleMatrix) and known.is_for(mu, shift, is_at_rest):
            return known
        try:
            matrix = SampleMatrix(self.family, mu, shift, is_at_rest)
        except np.linalg.LinAlgError:  # a rigid motion has no mass
            raise self.refusal(mu) from None
        # No shift is to hide a coefficient that is negative.
        own = self.family.operators[STIFFNESS].diagonals @ self.family.tape.values(mu)
        if anywhere(self.family.comm, not (matrix.diagonal > 0).all() or (own < 0).any()):
            raise self.refusal(mu)
        return matrix

    def _prepare(self, mu: np.ndarray, shift: float, is_at_rest: bool) -> SampleMatrix:
        matrix = self._matrix(mu, shift, is_at_rest)
        try:
            self._solver_for(matrix).prepare()
        except NotDefiniteError:
            raise self.refusal(mu) from None
        return matrix

    def _solver_for(self, matrix: FineMatrix) -> FineSolver | LUSolver:
        family = self.family
        if self._solver is None:
            room = family.matrix(family.box.trial_point(), dict.fromkeys(family.system, 1.0))
            self._solver = solver_for(family, room.to_petsc(), self._report)
        if matrix is not self._current:
            self._current = None
            matrix.copy_to(self._solver.system.matrix)
            self._solver.follow()
            self._current = matrix
        return self._solver

    def _require_definite(self) -> None:
        family = self.family
        if family.floating or not family.is_symmetric:
            return
        mu = family.box.trial_point()
        matrix = self._solver_for(family.matrix(mu, {STIFFNESS: 1.0})).system.matrix
        try:
            require_definite(matrix, family.unknowns, inspection.operator_order(family.form))
        except NotDefiniteError:
            require_no_saddle_point(petsc.diagonal(matrix), family.unknowns)
            raise self.refusal(mu) from None


def solver_for(family: Family, matrix: PETSc.Mat, report: Report) -> FineSolver | LUSolver:
    """The solver for a few loads on a matrix of a family's kind."""
    unknowns = family.unknowns
    system = FineSystem(matrix, Rows(family.form, unknowns.V, unknowns.num_fine, unknowns))
    if family.is_symmetric:
        return FineSolver(system, report, Workload.FEW)
    return LUSolver(system, report)

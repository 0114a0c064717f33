"""What a model can do only while it has its mesh: fields, and their errors."""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_soc._errors import estimate
from dolfinx_soc._evaluation import MASS, STIFFNESS, SmallModes
from dolfinx_soc._fine import Lifting, values_of
from dolfinx_soc._solvers import Accuracy, FineSolver, LUSolver
from dolfinx_soc._support import (
    NotDefiniteError,
    Report,
    agreed,
    allreduce,
    anywhere,
    memory,
    petsc,
    warn,
)
from dolfinx_soc._terms import UserForms
from dolfinx_soc._training.fine_equations import FineState
from dolfinx_soc._training.fine_newton import FineNewton
from dolfinx_soc._training.norms import Norms, relative_errors
from dolfinx_soc._training.sampler import SampleMatrix, Sampler, solver_for
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.state_norms import StateNorms

_BATCH = 32
#: What a fine solution by LU is refined to, and what shows that its matrix is singular.
_REFERENCE = Accuracy(1e-12, 1e-2)
#: A motion below this share of the state of rest is judged by that.
_AT_REST = 1e-3


class Fields:
    """A space on its mesh, beside the user's forms. Every call is collective."""

    def __init__(self, forms: UserForms, sampler: Sampler, space: Space, report: Report):
        self.comm = sampler.family.comm
        self._forms = forms
        self._family = sampler.family
        self._sampler = sampler
        self._space = space
        self._report = report
        self._solver: FineSolver | LUSolver | None = None  # for the user's forms

    def warn_if_stale(self) -> None:
        """Say so if the forms are no longer those that the model was built from."""
        if self._forms.have_changed():
            warn(
                "A coefficient that is no parameter, a Dirichlet value or the mesh has changed "
                "since the model was built, and its results are for the old values. Build it "
                "again, and make what changes a Parameter."
            )

    def functions(self, mu: np.ndarray, coefficients: np.ndarray) -> list[fem.Function]:
        """A function for each column of coefficients, with the Dirichlet values for μ."""
        unknowns = self._family.unknowns
        count = coefficients.shape[1]
        job = f"A field for each of {count} inputs"
        memory.require(self.comm, 8.0 * count * unknowns.num_dofs, job, "Take fewer inputs")
        pairs = zip(self._rows(coefficients), coefficients[0], strict=True)
        dirichlet = self._family.dirichlet.at(mu)
        return [unknowns.function(x, lifted * dirichlet) for x, lifted in pairs]

    def error(self, mu: np.ndarray, coefficients: np.ndarray, modes: SmallModes | None) -> float:
        """The worst error in energy of some fields, by the user's forms as they stand.

        Args:
            mu: The parameters.
            coefficients: Of each input's static solution in a column; or of none.
            modes: The model's, if it has any.
        """
        family = self._family
        stiffness, lifting = self._forms.matrix(mu, STIFFNESS)
        at_rest = self._sampler.matrix(mu)
        shift = at_rest.shift
        mass = self._forms.matrix(mu, MASS)[0] if shift or modes else stiffness.duplicate()
        with petsc.destroying(mass):
            if shift:
                stiffness.axpy(shift, mass, PETSc.Mat.Structure.DIFFERENT)
            solver = self._solver_for(stiffness)
            if anywhere(self.comm, not (solver.system.diagonal > 0).all()):
                raise self._sampler.refusal(mu)

            # With the shift's own forces as a load, the residual is that of the form alone.
            def error_of(x: np.ndarray, load: np.ndarray, value: float, lifting: Lifting) -> float:
                x = at_rest.rigid.remove_motion(x)
                load = load / family.weights + (value + shift) * petsc.multiply(mass, x)
                load = at_rest.rigid.remove_net_force(load)
                if isinstance(solver, LUSolver):
                    return self._error_in_product(solver, at_rest, x, load + lifting.load)
                return estimate(solver, x, load, lifting)

            given = family.inputs, family.weights, family.tape.values(mu)
            loads = self._forms.loads(mu, *given, range(coefficients.shape[1]))
            try:
                pairs = zip(self._rows(coefficients), loads, strict=True)
                errors = [error_of(x, load, 0.0, lifting) for x, load in pairs]
                if modes:
                    each = zip(self._rows(modes.coefficients), modes.values.tolist(), strict=True)
                    errors += [error_of(x, 0 * x, value, Lifting()) for x, value in each if value]
            except NotDefiniteError:
                raise self._sampler.refusal(mu) from None
        return max(errors, default=0.0)

    def subtract(self, u: fem.Function, coefficients: np.ndarray) -> np.ndarray:
        """A user's initial field on the unknowns, less a function of the space."""
        unknowns = self._family.unknowns
        with agreed(self.comm):
            values = values_of(unknowns, u, "initial")
        return unknowns.pick(values) - self._space.combine(coefficients[:, None])[0]

    def momenta(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """ΦᵀMx, on every rank."""
        return self._space.project(self._family.matrix(mu, {MASS: 1.0}).times(x[None]))[:, 0]

    def relative_misfit(
        self,
        mu: np.ndarray,
        shift: float,
        x: np.ndarray,
        coefficients: np.ndarray,
        rest: np.ndarray,
    ) -> float:
        """What some coefficients miss of a motion x around the rest, in K + shift M."""
        nearest, resting = self._space.combine(np.column_stack([coefficients, rest]))
        rows = np.array([x - nearest, x, _AT_REST * resting])
        products = SampleMatrix(self._family, mu, shift, is_at_rest=False).product.times(rows)
        missed, *sizes = np.abs(allreduce(self.comm, np.einsum("ij,ij->i", rows, products)))
        return float(np.sqrt(missed / (max(sizes) + 1e-300)))

    def decay(self, mu: np.ndarray, x: np.ndarray, shift: float, steps: int) -> np.ndarray:
        """A motion x after some implicit Euler steps of 1 / shift, on the fine mesh."""
        matrix = self._sampler.factored(mu, shift)
        mass = self._family.matrix(mu, {MASS: shift})
        for _ in range(steps):
            (x,) = self._sampler.solve(matrix, mass.times(x)[None])
        return x

    def outputs(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The outputs of a motion x on the unknowns, on every rank."""
        family = self._family
        return allreduce(self.comm, x @ family.outputs.matrix(family.tape.values(mu)))

    def _error_in_product(
        self, solver: LUSolver, matrix: SampleMatrix, x: np.ndarray, load: np.ndarray
    ) -> float:
        """The relative error of the worst field of x, for a matrix that is not symmetric."""
        solver.prepare()
        (solution,) = solver.solve(load[None], _REFERENCE)
        if not solution.is_accurate:
            raise self._sampler.refusal(matrix.mu)
        truth = matrix.rigid.remove_motion(solution.x[None])
        norms = Norms(self._family, self._sampler.lifting)
        sizes = norms.of(matrix, truth - self._sampler.lifting, np.ones(1))
        return float(relative_errors(norms.of_errors(matrix, truth - x), sizes, np.arange(1))[0])

    def _solver_for(self, matrix: PETSc.Mat) -> FineSolver | LUSolver:
        """The solver for one of the user's matrices, which it uses up. The analysis is kept."""
        if self._solver is None:
            self._solver = solver_for(self._family, matrix, self._report)
        else:
            with petsc.destroying(matrix):
                matrix.copy(self._solver.system.matrix, PETSc.Mat.Structure.SAME)
            self._solver.follow()
        return self._solver

    def _rows(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, coefficients.shape[1], _BATCH):
            yield from self._space.combine(coefficients[:, start : start + _BATCH])


class NonlinearFields(Fields):
    """The `Fields` of a model of a residual."""

    def __init__(
        self, forms: UserForms, sampler: Sampler, space: Space, report: Report, newton: FineNewton
    ):
        super().__init__(forms, sampler, space, report)
        self._newton = newton
        self._norms = StateNorms(forms, sampler)

    def error(self, mu: np.ndarray, coefficients: np.ndarray, modes: SmallModes | None) -> float:
        """The error in energy of the worst field of a solution, by the residual as it stands."""
        (x,) = self._space.combine(coefficients)
        truth = self._newton.solve(mu, FineState(x, self._family.dirichlet.at(mu)))
        return self._norms.relative(truth, mu, x)

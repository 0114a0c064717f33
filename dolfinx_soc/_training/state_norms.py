"""The sizes of errors beside the solutions of a nonlinear residual."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._support import allreduce
from dolfinx_soc._terms import UserForms, principal_form
from dolfinx_soc._training.fine_equations import FineState
from dolfinx_soc._training.norms import Norms, Sizes, relative_errors
from dolfinx_soc._training.sampler import SampleMatrix, Sampler


class StateNorms:
    """Errors beside a nonlinear solution, in the energy of the Jacobian at that very solution."""

    def __init__(self, forms: UserForms, sampler: Sampler):
        assert forms.residual is not None
        self._forms = forms
        self._sampler = sampler
        self._norms = Norms(sampler.family, sampler.lifting)
        self._function = forms.residual.frozen.copy()
        principal = principal_form(forms.residual.jacobian)
        self._has_principal = principal is not None
        form = principal or forms.residual.jacobian
        both = dict.fromkeys(form.arguments(), self._function)
        self._energy = forms.unknowns.compiler(ufl.replace(form, both))

    def of_errors(
        self, matrix: SampleMatrix, state: FineState, sizes: Sizes, errors: np.ndarray
    ) -> np.ndarray:
        """The squares of rows of errors, given a solution and its sizes in the frozen Jacobian."""
        squares = self._norms.of_errors(matrix, errors)
        if not self._has_principal:
            return squares
        own = slice(1, 1 + len(self._norms.masks))
        with self._forms.coefficients.assign(matrix.mu):
            self._forms.unknowns.function(*state, self._forms.coefficients.unknown)
            of_solution = self.energies(state) / sizes.squares[0, own]
            of_errors = [self.energies(FineState(x, 0 * state.dirichlet)) for x in errors]
        # A solution with next to no energy is judged by the floor that the frozen sizes have.
        ratios = of_errors / (squares[:, own] * of_solution + 1e-300)
        squares[:, own] *= np.clip(ratios, 1e-2, 1e2)
        return squares

    def relative(
        self, state: FineState, mu: np.ndarray, x: np.ndarray, faint: float = 0.0
    ) -> float:
        """The relative error of the worst field of x on the unknowns, beside a solution.

        It is judged by no less than a `faint` share of the middle solution, which is the lifting.
        """
        matrix = self._sampler.matrix(mu)
        sizes = self._norms.of(matrix, (state.x - self._sampler.lifting)[None], np.ones(1))
        if faint:
            middle = self._sampler.matrix(self._sampler.family.ranges.middle)
            floors = faint**2 * self._norms.of(middle, 0 * x[None], np.ones(1)).squares
            sizes = sizes._replace(squares=np.maximum(sizes.squares, floors))
        squares = self.of_errors(matrix, state, sizes, (state.x - x)[None])
        return float(relative_errors(squares, sizes, np.arange(1))[0])

    def energies(self, state: FineState) -> np.ndarray:
        """The energy of each field of a function, for the present coefficients and unknown."""
        unknowns = self._forms.unknowns
        found = []
        for mask, on_dofs in zip(unknowns.field_masks, unknowns.dof_masks, strict=True):
            unknowns.function(mask * state.x, on_dofs * state.dirichlet, self._function)
            found.append(fem.assemble_scalar(self._energy))
        return abs(allreduce(unknowns.comm, np.array(found)))

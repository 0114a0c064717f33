"""A stand-in for DOLFINx's ``LinearProblem``."""

from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._api.compressed_operator import CompressedOperator, model_of
from dolfinx_soc._api.entry_points import checked_forms, compress
from dolfinx_soc._errors import (
    MOST_STEPS,
    TIME_STEP,
    Refined,
    corrected_solutions,
    refine,
)
from dolfinx_soc._fine import Load, assemble_load, num_arguments, values_of
from dolfinx_soc._host import Compiler, inspection
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._planning import Follower, on_old_basis
from dolfinx_soc._spectra import static_model
from dolfinx_soc._support import agreed, allreduce, anywhere, check, from_root, linalg, one_thread

#: The last solutions, among which the next one is first looked for (Fischer's projection).
_HISTORY = 4
#: On an outdated basis no bound vouches for 1%, and CG goes on to this error.
_WITHOUT_BOUND = 1e-4
#: A `ksp_rtol` may ask for more than rounding allows, and is then met with this error.
_DEFAULT = 1e-6


class LinearProblem:
    """Solves a = L as ``dolfinx.fem.petsc.LinearProblem`` does, with a compressed operator.

    Each solve starts from the last few solutions. If the coefficients of `a` change, the basis
    stays as a preconditioner, and is updated once that is cheaper. Every call is collective.

    Args:
        a: A form that `compress` takes.
        L: A linear form, or any load that `CompressedOperator.solve` takes.
        rtol: The relative error against the fine solution. None gives the 1% of
            `CompressedOperator.solve`, which is enough for displacements but not for stresses.
        bcs: Dirichlet conditions.
        u: The function to write the solution into.
        petsc_options: A ``ksp_rtol`` among them replaces `rtol`. The choice of solver is ignored.
        petsc_options_prefix: Ignored.
        P: Ignored.
        kind: Ignored.
        **options: Any other argument of `compress`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: Load,
        *,
        rtol: float | None = _DEFAULT,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | None = None,
        kind: str | None = None,
        **options: Any,
    ):
        compiler = Compiler(*(options.get(name) for name in Compiler._fields))
        with agreed(check.communicator(a)):
            if "mpc" in options:
                raise TypeError(inspection.MULTI_POINT)
            signature(compress).bind(a, **options)
            checked_forms(a, options.get("mass"), bcs, compiler)
            V = a.arguments()[0].ufl_function_space()
            check.instance("petsc_options", petsc_options, (Mapping, type(None)), "a dict")
            given = {key.lstrip("-"): value for key, value in (petsc_options or {}).items()}
            self._rtol = self._enough = None if rtol is None else check.tolerance("rtol", rtol)
            if "ksp_rtol" in given:
                self._rtol = check.tolerance("ksp_rtol", max(float(given["ksp_rtol"]), 1e-15))
                self._enough = max(self._rtol, _DEFAULT)
            if is_form := isinstance(L, ufl.Form) and not L.empty() and num_arguments(L) == 1:
                inspection.require_form_on(V, L, "load", compiler.entity_maps)
        self._L = compiler(L) if is_form and not inspection.is_zero(L) else L
        self._u = fem.Function(V) if u is None else u
        # Scripts often set their coefficients only after this, so the first solve compresses.
        self._compress = partial(compress, a, bcs=bcs, **options)
        self._operator: CompressedOperator | None = None
        self._outdated: GalerkinModel | None = None
        self._follower, self._history = Follower(), deque[np.ndarray](maxlen=_HISTORY)

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def operator(self) -> CompressedOperator:
        """The compressed operator, for the present coefficients."""
        if self._operator is None:
            self._operator = self._compress()
        elif model_of(self._operator).fine.is_stale():
            self._operator.update()
        self._outdated = None
        return self._operator

    @one_thread()
    def solve(self) -> fem.Function:
        """Solve with the present coefficients and Dirichlet values, and return `u`.

        Raises:
            RuntimeError: If the iteration does not converge.
        """
        if outdated := self._on_old_basis():
            refined = self._solved(
                outdated, self._rtol or _WITHOUT_BOUND, self._follower.steps_left
            )
            self._follower.record(refined.num_steps, is_current=False)
            if refined.has_converged:
                return self._kept(outdated, refined.x)
        model = model_of(self.operator, for_solves=True)
        refined = self._solved(model, self._rtol, MOST_STEPS)
        if not refined.has_converged and not refined.error <= (self._enough or 0):
            raise refined.failure("Raise `rtol`")
        self._follower.record(refined.num_steps, is_current=True)
        return self._kept(model, refined.x)

    def _on_old_basis(self) -> GalerkinModel | None:
        """The model for changed coefficients, if the basis may stay."""
        if self._operator is None or self._follower.is_worn_out:
            return None
        model = model_of(self._operator)
        if not model.fine.is_stale() or anywhere(model.comm, model.fine.has_moved()):
            return None
        if self._outdated is None or self._outdated.fine.is_stale():
            self._outdated = None  # its memory is needed
            fine = model.fine.reassembled()
            fine.require_definite()
            self._outdated = static_model(on_old_basis(model, fine))
        return self._outdated

    def _solved(self, model: GalerkinModel, rtol: float | None, steps: int) -> Refined:
        with agreed(model.comm):
            values_of(model.unknowns, self._u, "u", must_be_finite=False)
        dirichlet = model.fine.dirichlet_values()
        load = model.admitted(assemble_load(model.unknowns, self._L, dirichlet))
        whole = load + model.fine.boundary_load(dirichlet)
        start = self._start(model, whole)
        if rtol is None:
            (x,) = corrected_solutions(model, load[None], dirichlet, steps, start)
            return Refined(x, 0, 0.0, has_converged=True)
        # A time loop adds up the errors of its steps.
        rtol = min(rtol, TIME_STEP) if self._history and model.has_mass_term else rtol
        x = model.improved(np.zeros_like(whole) if start is None else start, whole)
        return refine(model, x, whole, dirichlet, rtol, steps)

    def _start(self, model: GalerkinModel, load: np.ndarray) -> np.ndarray | None:
        """The Galerkin solution among the last solutions, through their differences."""
        if not self._history:
            return None
        rows = np.array(self._history)
        for first in range(1, len(rows)):  # successive solutions are nearly dependent
            rows[first:] = np.diff(rows[first - 1 :], axis=0)
        products = allreduce(model.comm, rows @ np.vstack([model.times(rows), load]).T)
        basis = from_root(model.comm, linalg.orthonormal_directions, products[:, :-1])
        return (basis @ products[:, -1]) @ basis @ rows

    def _kept(self, model: GalerkinModel, x: np.ndarray) -> fem.Function:
        self._history.append(x)
        return model.unknowns.function(x, model.fine.dirichlet_values(), self._u)

"""An operator's present model, and what serves a call after its coefficients have changed.

A small change keeps the basis. After a large one, solves go to the fine solver alone, which is
exact and cheaper than an update. Whatever needs the basis updates it first.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from petsc4py import PETSc

from dolfinx_soc._fine import FineProblem
from dolfinx_soc._model import BareProblem, GalerkinModel
from dolfinx_soc._planning import on_finer_cells, update_model, with_kept_basis
from dolfinx_soc._spectra import static_model
from dolfinx_soc._support import NotEnoughMemoryError


class OperatorState:
    """The state behind a `CompressedOperator`. Its methods run inside collective calls.

    Attributes:
        model: The present model, for the form with its shift.
        cache: Whatever has been built from the present model, by name. A new model empties it.
    """

    def __init__(self, model: GalerkinModel):
        self.model = model
        self.cache: dict[str, Any] = {}
        self._report = model.options.report
        self._bare: BareProblem | None = None  # for coefficients that the basis is not for

    @property
    def static(self) -> GalerkinModel:
        """The model for solves, which is for the form without its shift."""
        return self._derived("static", static_model)

    @property
    def refiner(self) -> Callable[[], GalerkinModel | None]:
        """A function that builds the present model on finer default cells, once, if there are any.

        It keeps to the present model, even after an update.
        """
        return self._derived("refiner", lambda model: cache(partial(on_finer_cells, model)))

    def finer_for_modes(self) -> GalerkinModel | None:
        """The model on finer cells, for modes that a default partition is too coarse for."""
        if self.model.problem.is_local:
            return self.refiner()
        # A sampled basis that reduced models could share is too dear.
        return self._derived("for modes", partial(on_finer_cells, for_modes=True))

    def update(self) -> int:
        """Bring the basis up to date with the form. Returns the number of patches rebuilt."""
        model, count = update_model(self.model, self._present_problem())
        self._adopt(model)
        return count

    def follow(self) -> None:
        """Update the basis, if a coefficient or the mesh has changed."""
        if self.model.fine.is_stale():
            self.update()

    def for_solves(self, needs_basis: bool) -> GalerkinModel | BareProblem:
        """Choose what solves for the present coefficients: a model, or the fine solver alone."""
        if needs_basis:
            self.follow()
        elif self.model.fine.is_stale() and (bare := self._keep_or_bypass_basis()):
            return bare
        return self.static

    def _keep_or_bypass_basis(self) -> BareProblem | None:
        """Return the changed problem without a basis, or None once the model serves for it."""
        fine = self._present_problem()
        if self._bare and self._bare.shifted is fine:
            return self._bare
        self._release_bare()
        if kept := with_kept_basis(self.model, fine):
            self._adopt(kept)
            return None
        try:
            bare = BareProblem(fine, self._report)
            bare.solver.prepare()
        except NotEnoughMemoryError:  # with a basis, Schwarz needs less than a factor
            self.update()
            return None
        self._bare = bare
        return bare

    def _present_problem(self) -> FineProblem:
        """The fine problem for the present coefficients and mesh."""
        if self._bare and not self._bare.shifted.is_stale():
            return self._bare.shifted
        with self._report.phase("assemble"):
            return self.model.fine.reassemble()

    def _derived(self, name: str, build: Callable[[GalerkinModel], Any]) -> Any:
        """The cached object of this name, which the first call builds from the present model."""
        if name not in self.cache:
            self.cache[name] = build(self.model)
        return self.cache[name]

    def _adopt(self, model: GalerkinModel) -> None:
        """Replace the model, and free what was built for the old one."""
        self.model = model
        self.cache.clear()
        self._release_bare()
        PETSc.garbage_cleanup(model.unknowns.V.mesh.comm)

    def _release_bare(self) -> None:
        """Free the solver that serves without the basis, if there is one."""
        if self._bare:
            self._bare.solver.destroy()
        self._bare = None

"""A fine problem with its basis: the state behind a `CompressedOperator`."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_soc._basis import Blocks, CoarseSpace
from dolfinx_soc._fine import FineProblem, Measurements
from dolfinx_soc._patches import Epsilon, Method, Request, Swept, sweep_patches
from dolfinx_soc._solver.schwarz import Schwarz
from dolfinx_soc._support import Report, allreduce, anywhere, dot, petsc


@dataclass
class Setting:
    """What stays the same for an operator's whole life."""

    degree: int
    method: Method
    report: Report
    tol: float | None
    measurements: Measurements | None = None  # a loaded operator may never need them


class Lift(NamedTuple):
    """Dirichlet data act as a rough load. This is its solution with zero moments."""

    load: np.ndarray
    shares: Blocks  # one function for each coarse cell's share of the load
    values: np.ndarray  # their sum


class GalerkinModel:
    """A fine problem with its coarse space. Changes make a new model, so a failure loses nothing.

    Args:
        fine: The fine problem.
        setting: The choices made at compression.
        coarse: The basis and its factored matrix.
        layers: The size of each coarse cell's patch.
        epsilons: Each coarse cell's ε, if its functions are super-localized.
        target: If the layers were chosen, the localization error that they were chosen for.
    """

    def __init__(
        self,
        fine: FineProblem,
        setting: Setting,
        coarse: CoarseSpace,
        layers: np.ndarray,
        epsilons: np.ndarray | None,
        target: float | None = None,
    ):
        self.fine, self.setting, self.coarse = fine, setting, coarse
        self.layers, self.epsilons = layers, epsilons
        self.unknowns, self.comm = fine.unknowns, fine.comm
        self.target = target
        self._lift: Lift | None = None
        self._stale_shares = np.zeros(len(layers), dtype=bool)

    @classmethod
    def build(
        cls, fine: FineProblem, setting: Setting, layers: np.ndarray, epsilons: np.ndarray | Epsilon
    ) -> tuple["GalerkinModel", np.ndarray]:
        """Solve every patch. Returns the model and the patches' residuals."""
        swept = _sweep(fine, setting, Request(np.ones(len(layers), dtype=bool), layers, epsilons))
        with setting.report.phase("coarse"):
            coarse = CoarseSpace.assemble(fine.matrix, swept.blocks)
        return cls(fine, setting, coarse, layers, swept.epsilons), swept.residuals

    def rebuilt(
        self, fine: FineProblem, is_stale: np.ndarray, layers: np.ndarray, keep_epsilons: bool
    ) -> tuple["GalerkinModel", np.ndarray]:
        """Solve some patches again. Returns the new model and those patches' residuals."""
        choice = self._present_epsilons if keep_epsilons else self.setting.method.first_epsilon
        swept = _sweep(fine, self.setting, Request(is_stale, layers, choice))
        with self.setting.report.phase("coarse"):
            stale_functions = np.repeat(is_stale, np.diff(self.measurements.offsets))
            coarse = self.coarse.replaced(fine.matrix, stale_functions, swept.blocks)
        epsilons = self.epsilons
        if epsilons is not None and swept.epsilons is not None:
            epsilons = np.where(is_stale, swept.epsilons, epsilons)
        model = GalerkinModel(fine, self.setting, coarse, layers, epsilons, self.target)
        model._lift, model._stale_shares = self._lift, self._stale_shares | is_stale
        return model, swept.residuals

    def with_target(self, target: float) -> "GalerkinModel":
        """This model, with the localization error that its layers are to keep."""
        model = copy.copy(self)
        model.target = target
        return model

    @property
    def _present_epsilons(self) -> np.ndarray | Epsilon:
        return Epsilon.UNUSED if self.epsilons is None else self.epsilons

    def with_same_matrix(self, fine: FineProblem) -> "GalerkinModel":
        """This model for a problem that differs at most in its Dirichlet rows."""
        model = copy.copy(self)
        model.fine = fine
        return model

    @property
    def measurements(self) -> Measurements:
        """C."""
        return _measurements(self.fine, self.setting)

    @cached_property
    def schwarz(self) -> Schwarz:
        """The solves on overlapping coarse cells."""
        with self.setting.report.phase("schwarz"):
            return Schwarz(self.fine.matrix, self.unknowns)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Ax."""
        return petsc.multiply(self.fine.matrix, x)

    def solve(self, load: np.ndarray, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Galerkin solution on the unknowns, and the whole load, Dirichlet data included."""
        boundary_load = self.fine.boundary_load(dirichlet)
        if not anywhere(self.comm, boundary_load.any()):
            return self.coarse.apply(load), load
        lift, load = self._lifted(boundary_load), load + boundary_load
        return lift + self.coarse.apply(load - self.times(lift)), load

    def _lifted(self, load: np.ndarray) -> np.ndarray:
        """The lift of a boundary load, solving only the patches whose share is new."""
        old, unknowns = self._lift, self.unknowns
        if old is not None and not self._stale_shares.any():
            factor = dot(self.comm, load, old.load) / dot(self.comm, old.load, old.load)
            if not anywhere(self.comm, (abs(load - factor * old.load) > 1e-13 * abs(load)).any()):
                return factor * old.values

        is_stale, is_loaded = np.zeros((2, len(self.layers)), dtype=int)
        for cell in unknowns.cells:
            rows = unknowns.rows(cell)
            is_loaded[cell] = load[rows].any()
            is_stale[cell] = old is None or (load[rows] != old.load[rows]).any()
        is_stale = (allreduce(self.comm, is_stale) > 0) | self._stale_shares
        wanted = is_stale & (allreduce(self.comm, is_loaded) > 0)
        loads = {cell: load[unknowns.rows(cell)] for cell in unknowns.cells if wanted[cell]}
        request = Request(wanted, self.layers, self._present_epsilons, loads)
        shares = _sweep(self.fine, self.setting, request).blocks
        shares = shares if old is None else old.shares.replaced(is_stale, shares)
        self._lift = Lift(load, shares, shares.combine(np.ones(shares.num_owned)))
        self._stale_shares = np.zeros_like(is_stale)
        return self._lift.values


def _measurements(fine: FineProblem, setting: Setting) -> Measurements:
    if setting.measurements is None:
        with setting.report.phase("measure"):
            setting.measurements = Measurements(fine.unknowns, setting.degree)
    return setting.measurements


def _sweep(fine: FineProblem, setting: Setting, request: Request) -> Swept:
    measurements = _measurements(fine, setting)
    return sweep_patches(fine.matrix, measurements, setting.method, setting.report, request)

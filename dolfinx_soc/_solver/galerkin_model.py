"""A fine problem with its basis: the state behind a `CompressedOperator`."""

import copy
from typing import NamedTuple

import numpy as np

from dolfinx_soc._basis import Block, Blocks, CoarseSpace
from dolfinx_soc._fine import FineProblem, Unknowns
from dolfinx_soc._patches import Epsilon, Request, Shares
from dolfinx_soc._solver.groundwork import Groundwork
from dolfinx_soc._support import anywhere, concatenate, dot, offsets_of, petsc


class Lift(NamedTuple):
    """Dirichlet data act as a rough load. This is its corrector."""

    load: np.ndarray
    shares: Blocks  # one function for each coarse cell's share of the load
    values: np.ndarray  # their sum

    @classmethod
    def of(cls, load: np.ndarray, shares: Blocks) -> "Lift | None":
        """The lift with these shares, unless there is no load."""
        if not anywhere(shares.comm, load.any()):
            return None
        return cls(load, shares, shares.combine(np.ones(shares.num_owned)))


class GalerkinModel:
    """A fine problem with its coarse space. Changes make a new model, so a failure loses nothing.

    Args:
        groundwork: The fine problem and the measurements.
        coarse: The basis and its factored matrix.
        layers: The size of each coarse cell's patch.
        epsilons: Each coarse cell's ε, if its functions are super-localized.
        target: If the layers were chosen, the localization error that they were chosen for.
    """

    def __init__(
        self,
        groundwork: Groundwork,
        coarse: CoarseSpace,
        layers: np.ndarray,
        epsilons: np.ndarray | None,
        target: float | None = None,
    ):
        self.groundwork, self.coarse = groundwork, coarse
        self.layers, self.epsilons, self.target = layers, epsilons, target
        self.setting, self.measurements = groundwork.setting, groundwork.measurements
        self.unknowns, self.comm = groundwork.fine.unknowns, groundwork.fine.comm
        self._lift: Lift | None = None
        self._stale_shares = np.zeros(len(layers), dtype=bool)

    @property
    def fine(self) -> FineProblem:
        """The fine problem."""
        return self.groundwork.fine

    @classmethod
    def build(
        cls,
        groundwork: Groundwork,
        layers: np.ndarray,
        epsilons: np.ndarray | Epsilon,
        target: float | None = None,
        goal: float | None = None,
    ) -> tuple["GalerkinModel", np.ndarray]:
        """Solve every patch, as `Request` says. Returns the model and the patches' residuals."""
        fine, everywhere = groundwork.fine, np.ones(len(layers), dtype=bool)
        # The same solves serve the Dirichlet data.
        load = fine.boundary_load(fine.dirichlet_values())
        shares = _shares(fine.unknowns, load, everywhere)
        swept = groundwork.sweep(Request(everywhere, layers, epsilons, shares, goal=goal))
        with groundwork.setting.report.phase("coarse"):
            coarse = CoarseSpace.assemble(fine.matrix, swept.basis, swept.coarse_rows)
        chosen = None if epsilons is Epsilon.UNUSED else swept.epsilons
        model = cls(groundwork, coarse, swept.layers, chosen, target)
        model._lift = Lift.of(load, _by_cell(swept.correctors))
        return model, swept.residuals

    def rebuilt(
        self, groundwork: Groundwork, is_stale: np.ndarray, layers: np.ndarray, keep_epsilons: bool
    ) -> tuple["GalerkinModel", np.ndarray]:
        """Solve some patches again. Returns the new model and those patches' residuals."""
        choice = self._present_epsilons if keep_epsilons else self.setting.method.first_epsilon
        swept = groundwork.sweep(Request(is_stale, layers, choice))
        with self.setting.report.phase("coarse"):
            stale_functions = np.repeat(is_stale, np.diff(self.measurements.offsets))
            coarse = self.coarse.replaced(groundwork.fine.matrix, stale_functions, swept.basis)
        epsilons = self.epsilons
        if epsilons is not None:
            epsilons = np.where(is_stale, swept.epsilons, epsilons)
        model = GalerkinModel(groundwork, coarse, layers, epsilons, self.target)
        model._lift, model._stale_shares = self._lift, self._stale_shares | is_stale
        return model, swept.residuals

    def with_target(self, target: float) -> "GalerkinModel":
        """This model, with the localization error that its layers are to keep."""
        model = copy.copy(self)
        model.target = target
        return model

    def with_same_matrix(self, fine: FineProblem) -> "GalerkinModel":
        """This model for a problem that differs at most in its Dirichlet rows."""
        model = copy.copy(self)
        model.groundwork = self.groundwork.with_same_matrix(fine)
        return model

    def times(self, x: np.ndarray) -> np.ndarray:
        """Ax, for a vector or for each row of an array."""
        return petsc.multiply(self.fine.matrix, x)

    def solve(self, load: np.ndarray, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Galerkin solution on the unknowns, and the whole load, Dirichlet data included.

        The load is a vector, or each row of an array.
        """
        if self.fine.is_homogeneous(dirichlet):
            return self.coarse.apply(load), load
        boundary_load = self.fine.boundary_load(dirichlet)
        lift, load = self._lifted(boundary_load), load + boundary_load
        return lift + self.coarse.apply(load - self.times(lift)), load

    def correctors(self, shares: Shares) -> Blocks:
        """For some cells' loads, the part of each solution that the basis cannot hold."""
        wanted = np.diff(shares.offsets) > 0
        request = Request(wanted, self.layers, self._present_epsilons, shares, with_basis=False)
        return self.groundwork.sweep(request).correctors

    @property
    def _present_epsilons(self) -> np.ndarray | Epsilon:
        return Epsilon.UNUSED if self.epsilons is None else self.epsilons

    def _lifted(self, load: np.ndarray) -> np.ndarray:
        """The lift of a boundary load, solving only the patches whose share is new."""
        old, unknowns = self._lift, self.unknowns
        if not anywhere(self.comm, load.any()):
            return load
        if old is not None and not self._stale_shares.any():
            factor = dot(self.comm, load, old.load) / dot(self.comm, old.load, old.load)
            if not anywhere(self.comm, (abs(load - factor * old.load) > 1e-13 * abs(load)).any()):
                return factor * old.values

        differs = np.ones(len(load), dtype=bool) if old is None else load != old.load
        is_stale = (
            concatenate(self.comm, unknowns.in_homes(differs[None]))[:, 0] | self._stale_shares
        )
        shares = _by_cell(self.correctors(_shares(unknowns, load, is_stale)))
        shares = shares if old is None else old.shares.replaced(is_stale, shares)
        self._lift = Lift(load, shares, shares.combine(np.ones(shares.num_owned)))
        self._stale_shares = np.zeros_like(is_stale)
        return self._lift.values


def _shares(unknowns: Unknowns, load: np.ndarray, is_wanted: np.ndarray) -> Shares:
    """Some coarse cells' shares of one load, where those are not zero."""
    counts = is_wanted & concatenate(unknowns.comm, unknowns.in_homes(load[None] != 0))[:, 0]
    rows = {cell: load[None, unknowns.rows(cell)] for cell in unknowns.cells if counts[cell]}
    return Shares(offsets_of(counts), rows)


def _by_cell(shares: Blocks) -> Blocks:
    """The correctors of `_shares`, numbered by their cell so that they can be replaced."""
    cells = np.flatnonzero(np.diff(shares.offsets)).astype(np.int32)
    parts = ((cell, Block(cells[b.functions], b.values)) for cell, b in shares.blocks.items())
    return Blocks(shares.unknowns, np.arange(len(shares.offsets)), parts)

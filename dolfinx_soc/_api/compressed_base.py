"""What `CompressedOperator` and `CompressedKernel` share: work in a basis's coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import shortest_path

from dolfinx_soc._api.array_arguments import columns_of, owned_coefficients
from dolfinx_soc._api.load_batches import BATCH
from dolfinx_soc._api.petsc_matrices import basis_matrix, measurement_matrix
from dolfinx_soc._basis import Blocks
from dolfinx_soc._fine import (
    Load,
    Measurements,
    NullSpace,
    Unknowns,
    assemble_load,
    assemble_matrix,
    num_arguments,
    require_finite_load,
)
from dolfinx_soc._host import inspection
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import (
    Report,
    agreed,
    check,
    collective,
    collective_method,
    owners_of,
    petsc,
    require_same,
)

_Method = TypeVar("_Method", bound=Callable[..., Any])


def following(method: _Method) -> _Method:
    """Run a method as a collective call, with a basis for the present coefficients and mesh."""

    @wraps(method)
    def wrapper(self: "CompressedBase", *arguments: Any, **options: Any) -> Any:
        with collective(self._comm):
            self._follow()
            return method(self, *arguments, **options)

    return cast(_Method, wrapper)


class CompressedBase(ABC):
    """The base of `CompressedOperator` and `CompressedKernel`. Every call is collective."""

    def __init__(self, V: fem.FunctionSpace, report: Report, cache: dict[str, Any]):
        self._V = V
        self._report = report
        self._comm = V.mesh.comm
        self._cache = cache  # what has been built from the present basis, by name

    @property
    @abstractmethod
    def _unknowns(self) -> Unknowns: ...

    @property
    @abstractmethod
    def _blocks(self) -> Blocks: ...

    @property
    @abstractmethod
    def _measurements(self) -> Measurements: ...

    @property
    @abstractmethod
    def layers(self) -> np.ndarray:
        """The number of layers in each coarse cell's patch."""

    @abstractmethod
    def _coarse_solve(self, load: np.ndarray) -> np.ndarray:
        """Apply the compressed inverse to Ψᵀb, shaped (function,) or (load, function)."""

    def _follow(self) -> None:  # noqa: B027 (a kernel cannot change)
        """Bring the basis up to date with the user's forms."""

    @property
    def _null_space(self) -> NullSpace | None:
        """The null space that `apply` takes out of loads and solutions, if there is one."""
        return None

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The fine space."""
        return self._V

    @property
    def partition(self) -> Partition:
        """The coarse cells."""
        return self._unknowns.partition

    @property
    def rank(self) -> int:
        """The number of basis functions."""
        return self._basis_size

    @property
    def _basis_size(self) -> int:
        return int(self._blocks.ranges[-1])

    @property
    def basis(self) -> PETSc.Mat:
        """Ψ: one column per basis function, with rows as DOLFINx's. Built on first use."""
        return self._get_or_build("basis", lambda: basis_matrix(self._unknowns, self._blocks))

    @property
    def measurements(self) -> PETSc.Mat:
        """C: one row per measurement, zero in the Dirichlet columns. Built on first use."""
        return self._get_or_build(
            "measurements", lambda: measurement_matrix(self._unknowns, self._measurements)
        )

    @following
    def apply(self, b: PETSc.Vec | PETSc.Mat, x: PETSc.Vec | PETSc.Mat) -> None:
        """Set x = Ψ(ΨᵀAΨ)⁻¹Ψᵀb, with no correction. Dirichlet entries are ignored, and zero in x.

        For a singular form, it takes the part of b that balances.

        Args:
            b: A vector laid out as DOLFINx's, or a dense matrix with one in each column.
            x: The same kind of object. A ghosted vector's ghosts are updated.

        Example:
            >>> u = fem.Function(V)
            >>> op.apply(soc.point_load(V, (0.5, 0.5)), u.x.petsc_vec)
            >>> round(at_probe(u), 1)
            0.5
        """
        unknowns = self._unknowns
        with agreed(self._comm):
            loads = columns_of(unknowns, "b", b, True)
            results = columns_of(unknowns, "x", x, False)
            if len(loads) != len(results):
                raise ValueError("`b` and `x` must have the same number of columns.")
        # Where no value changes rank, the passes read and write the user's arrays directly.
        positions = unknowns.dofs if loads.flags.contiguous and results.flags.contiguous else None
        null = self._null_space
        positions = None if null else positions
        for start in range(0, len(loads), BATCH):
            source = loads[start : start + BATCH]
            target = results[start : start + BATCH]
            work = source if positions is not None else unknowns.restrict(source)
            coarse = self._blocks.project(null.remove_net_force(work) if null else work, positions)
            require_finite_load(unknowns, coarse)
            if positions is not None:
                self._blocks.combine(self._coarse_solve(coarse), target, positions)
                target[:, unknowns.fixed] = 0
            else:
                self._blocks.combine(self._coarse_solve(coarse), work)
                unknowns.extend(null.remove_motion(work) if null else work, target)
        petsc.mark_written(x)

    @collective_method
    def reduce(self, form: Load) -> PETSc.Mat | PETSc.Vec:
        """A form in the basis: the matrix ΨᵀBΨ of a bilinear one, the vector Ψᵀb of a linear one.

        The basis is taken as it is, even if the operator's coefficients have changed.

        Args:
            form: Any form on the operator's space, or a vector assembled from a linear one.

        Example:
            >>> op.reduce(a).getSize() == (op.rank, op.rank)
            True
            >>> op.reduce(L).getSize() == op.rank
            True
        """
        unknowns = self._unknowns
        blocks = self._blocks
        is_bilinear = isinstance(form, ufl.Form | fem.Form) and num_arguments(form) == 2
        require_same(self._comm, form=is_bilinear)
        if not is_bilinear:
            values = blocks.project(assemble_load(unknowns, form))
            vector = PETSc.Vec().createMPI((len(values), self._basis_size), comm=self._comm)
            vector.array_w[:] = values
            return vector
        with agreed(self._comm):
            inspection.require_form_on(unknowns.V, form, "form", unknowns.compiler.entity_maps)
        matrix = assemble_matrix(unknowns, form)
        with petsc.destroying(matrix):
            return petsc.to_petsc(self._comm, blocks.galerkin(matrix, blocks), blocks.num_owned)

    @collective_method
    def expand(self, coefficients: PETSc.Vec | npt.ArrayLike) -> fem.Function:
        """The function Ψc, which is zero where there are Dirichlet conditions.

        Args:
            coefficients: A vector laid out as those from `reduce`, or all `rank` numbers.

        Example:
            >>> at_probe(op.expand(np.zeros(op.rank)))
            0.0
        """
        with agreed(self._comm):
            values = owned_coefficients(self._blocks, coefficients)
        return self._unknowns.function(self._blocks.combine(values))

    @collective_method
    def basis_function(self, index: int) -> fem.Function:
        """One column of Ψ, which DOLFINx's writers take. Columns go coarse cell by coarse cell.

        Example:
            >>> op.basis_function(3).name
            'psi_3'
        """
        with agreed(self._comm):
            size = self._basis_size
            if check.integer("index", index, 0) >= size:
                raise ValueError(f"`index` must be below the rank, {size}, not {index}.")
        require_same(self._comm, index=int(index))
        function = self.expand(np.arange(self._basis_size) == index)
        function.name = f"psi_{index}"
        return function

    def _layers_around(self, index: int) -> np.ndarray:
        """For each coarse cell, its layer in a basis function's patch, or -1 if it is outside."""
        centre = owners_of(self._measurements.offsets, index)
        distances = shortest_path(self._unknowns.adjacency, unweighted=True, indices=centre)
        return np.where(distances <= self.layers[centre], distances, -1).astype(int)

    def _get_or_build(self, name: str, build: Callable[[], Any]) -> Any:
        """The cached object of this name, which the first call builds collectively."""
        if name not in self._cache:
            with collective(self._comm):
                self._cache[name] = build()
        return self._cache[name]

    def __repr__(self) -> str:
        # No communication: a repr is often printed on one rank.
        low = self.layers.min()
        high = self.layers.max()
        megabytes = float(f"{self._blocks.total_bytes / 1e6:.3g}")
        seconds = ", ".join(f"{name} {time:.2f} s" for name, time in self._report.seconds.items())
        return (
            f"<{type(self).__name__}: rank {self._basis_size} "
            f"for {self._unknowns.offsets[-1]} unknowns, "
            f"layers {low if low == high else f'{low} to {high}'}, "
            f"memory {megabytes:g} MB; times: {seconds}>"
        )


#: `dolfinx_soc.plot` calls this as a function, since a method would be public.
layers_around = CompressedBase._layers_around  # noqa: SLF001

"""What `CompressedOperator` and `CompressedKernel` share: work in a basis's coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import wraps
from itertools import islice
from typing import Any, TypeVar, cast

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.csgraph import shortest_path

from dolfinx_soc._basis import Blocks
from dolfinx_soc._fine import (
    Load,
    Loads,
    Measurements,
    NullSpace,
    Role,
    Unknowns,
    assemble_load,
    assemble_matrix,
    load_columns,
    num_arguments,
    require_finite_load,
    require_layout,
)
from dolfinx_soc._host import inspection
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import (
    Report,
    agreed,
    check,
    collective,
    collective_method,
    memory,
    owners_of,
    petsc,
    require_same,
)

#: The number of loads that pass through the basis together: enough for matrix products to pay, and
#: few enough to bound the memory.
BATCH = 64
#: The number of fine vectors that each load of a batch takes as work space.
_WORK = 8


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

    def __init__(self, V: fem.FunctionSpace, report: Report):
        self._V = V
        self._report = report
        self._comm = V.mesh.comm
        self._cache: dict[str, Any] = {}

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

        def build() -> PETSc.Mat:
            # Three copies at once, each with an index beside every value.
            nbytes = 4.5 * 8 * self._blocks.shapes().prod(axis=1).sum()
            cure = "Use `apply`, `reduce` and `expand`, which need none"
            memory.require(self._comm, nbytes, "The basis as a PETSc matrix", cure)
            on_unknowns = self._blocks.matrix()
            with petsc.destroying(on_unknowns):
                return petsc.product(self._unknowns.prolongation, on_unknowns)

        return self._get_or_build("basis", build)

    @property
    def measurements(self) -> PETSc.Mat:
        """C: one row per measurement, zero in the Dirichlet columns. Built on first use."""

        def build() -> PETSc.Mat:
            mean = petsc.transpose_copy(self._unknowns.prolongation)
            weights = PETSc.Vec().createWithArray(
                1 / self._unknowns.multiplicities(), comm=self._comm
            )
            with petsc.destroying(mean, weights):
                mean.diagonalScale(weights)
                return petsc.product(self._measurements.matrix, mean)

        return self._get_or_build("measurements", build)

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
            loads = _columns(unknowns, "b", b, True)
            results = _columns(unknowns, "x", x, False)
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
        start, end = self._blocks.ranges[self._comm.rank : self._comm.rank + 2]
        with agreed(self._comm):
            is_vector = isinstance(coefficients, PETSc.Vec)
            check.require_unmasked("`coefficients`", coefficients)
            given: Any = getattr(coefficients, "array_r", coefficients)
            if np.iscomplexobj(given):
                raise TypeError(
                    "The coefficients are complex, and a function is real. Expand their real and "
                    "imaginary parts one by one."
                )
            values = np.asarray(given, dtype=np.float64)
            if values.shape == (self._basis_size,) and not is_vector:
                values = values[start:end]
            if values.shape != (end - start,):
                raise ValueError(
                    f"The coefficients have the wrong size, {values.shape}. Pass "
                    f"{self._basis_size} numbers, or a vector laid out as those from `reduce`."
                )
            if not np.isfinite(values).all():
                raise ValueError("The coefficients are not finite. Look for NaN or inf in them.")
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

    def _assemble_loads(
        self, loads: Loads, dirichlet: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """The loads on the unknowns, a batch of rows at a time."""
        unknowns = self._unknowns
        with agreed(self._comm):
            items = check.loads("loads", loads)
        require_same(self._comm, loads=[isinstance(item, PETSc.Mat) for item in items])
        columns = {
            i: unknowns.restrict_columns(
                load_columns(unknowns, item, Role("load", f"loads[{i}]"))
            ).tocsc()
            for i, item in enumerate(items)
            if isinstance(item, PETSc.Mat)
        }
        count = len(items) + sum(matrix.shape[1] - 1 for matrix in columns.values())
        self._require_memory(count + _WORK * min(count, BATCH), f"{count} loads")

        def rows() -> Iterator[np.ndarray]:
            for i, item in enumerate(items):
                if i in columns:
                    yield from (
                        columns[i][:, [j]].toarray()[:, 0] for j in range(columns[i].shape[1])
                    )
                else:
                    yield assemble_load(unknowns, item, dirichlet, Role("load", f"loads[{i}]"))

        waiting = rows()
        while batch := list(islice(waiting, BATCH)):
            yield np.array(batch)

    def _require_room_for_eigenpairs(self, n: int, basis_size: int) -> None:
        """Refuse `n` eigenpairs if the basis or the memory is too small for them."""
        with agreed(self._comm):
            if n > basis_size:
                raise ValueError(
                    f"The basis has {basis_size} functions, too few for {n} eigenpairs. "
                    "Ask for fewer, or compress with more coarse cells."
                )
        require_same(self._comm, n=n)
        self._require_memory(2 * n, f"{n} eigenpairs")

    def _require_memory(self, num_vectors: int, wanted: str) -> None:
        """Refuse a job whose `num_vectors` fine vectors do not fit in memory."""
        nbytes = 8.0 * num_vectors * self._unknowns.num_dofs
        memory.require(self._comm, nbytes, f"Solving for {wanted}", "Ask for fewer at a time")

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


def _columns(unknowns: Unknowns, name: str, x: Any, read_only: bool) -> np.ndarray:
    """A view of a vector or a dense matrix, shaped (column, owned dof)."""
    check.instance(name, x, (PETSc.Vec, PETSc.Mat), "a PETSc vector or dense matrix")
    require_layout(unknowns, f"argument `{name}`", x)
    if isinstance(x, PETSc.Vec):
        return x.getArray(read_only)[None]
    if "dense" not in x.getType():
        raise TypeError(f"`{name}` must be a dense matrix, not {x.getType()}.")
    return x.getDenseArray(read_only).T

"""The user's coefficients, and their values as one flat array μ."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_soc._evaluation import Ranges
from dolfinx_soc._host import compat, geometry
from dolfinx_soc._support import (
    agreed,
    allreduce,
    check,
    checksum,
    distinct_everywhere,
    fetch_rows,
    offsets_of,
    petsc,
    require_same,
)
from dolfinx_soc._terms.displacement import Displacement
from dolfinx_soc._terms.parameters import Parameter

#: The name of the last parameters, if some inputs are Dirichlet conditions.
_SIGNALS = "the conditions' signals"


class Coefficients:
    """The user's coefficients behind μ.

    A *variable* is what a form sees: a component of a constant, or a function. A *zone* is a set of
    cells in which every variable is one parameter, or is not tagged.

    Args:
        mesh: Of the forms.
        parameters: The user's.
        displacement: What moves the mesh, if anything does.
        unknown: The function that stands for the solution in outputs, if any does.
        num_signals: So many further parameters from 0 to 1 come last, and have no coefficient.

    Attributes:
        ranges: Of μ.
        first_variables: For each coefficient, its first variable.
        variable_of: For each parameter, its variable.
        bases: For each coefficient that has one, its basis with the axes (local values, functions).
        zones: That of each cell, ghosts too.
        table: For each zone and variable, the parameter, or -1 where the cells are not tagged.
    """

    def __init__(
        self,
        mesh: Mesh,
        parameters: Sequence[Parameter],
        displacement: Displacement | None,
        unknown: fem.Function | None,
        num_signals: int,
    ):
        self.mesh = mesh
        self.displacement = displacement
        self.unknown = unknown
        self._comm = comm = mesh.comm
        with agreed(comm):
            _require_usable(mesh, parameters)
        require_same(
            comm,
            parameters=[(p.regions is None, type(p.basis).__name__, p.normal) for p in parameters],
        )
        self._parameters = parameters
        self.bases = {p.coefficient: _basis_of(p) for p in parameters if p.basis is not None}
        self._places = [_places_in(p, self.bases.get(p.coefficient)) for p in parameters]
        sizes = [count for count, _ in self._places]
        self._starts = offsets_of(sizes)
        names = [p.name or f"mu{i}" for i, p in enumerate(parameters)]
        with agreed(comm):
            low, high = _ends(parameters, names, sizes)
        require_same(comm, low=checksum(low), high=checksum(high), names=names)
        nominal = np.concatenate([self._values_of(i) for i in range(len(parameters))])
        nominal = np.where(self.held_by(list(self.bases)), low / 2 + high / 2, nominal)
        self.ranges = Ranges(names, sizes, low, high, nominal, [p.normal for p in parameters])
        counts = [
            size if isinstance(p.coefficient, fem.Constant) else 1
            for p, size in zip(parameters, sizes, strict=True)
        ]
        if num_signals:
            self.ranges = _with_signals(self.ranges, num_signals)
            counts.append(1)
        firsts = offsets_of(counts)
        self.first_variables = {
            p.coefficient: int(i) for p, i in zip(parameters, firsts, strict=False)
        }
        self.variable_of = np.concatenate(
            [
                first + np.arange(size) % count
                for first, size, count in zip(firsts, self.ranges.sizes, counts, strict=False)
            ]
        )
        self.zones, self.table = self._find_zones(mesh)

    def variable_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest value of each variable."""
        firsts = np.flatnonzero(np.diff(self.variable_of, prepend=-1))
        ranges = self.ranges
        return np.minimum.reduceat(ranges.low, firsts), np.maximum.reduceat(ranges.high, firsts)

    def held_by(self, coefficients: Sequence[Any]) -> np.ndarray:
        """For each parameter but the signals, whether its coefficient is among some."""
        is_held = [any(p.coefficient is c for c in coefficients) for p in self._parameters]
        return np.repeat(is_held, np.diff(self._starts))

    @contextmanager
    def assign(self, mu: np.ndarray, moves_mesh: bool = True) -> Iterator[None]:
        """Give the user's coefficients some values for a while. The unknown is zero meanwhile."""
        arrays = [array_of(p.coefficient) for p in self._parameters]
        arrays += [] if self.unknown is None else [self.unknown.x.array]
        saved = [array.copy() for array in arrays]
        try:
            for i, (parameter, array) in enumerate(zip(self._parameters, arrays, strict=False)):
                own = mu[self._starts[i] : self._starts[i + 1]]
                if parameter.basis is not None:
                    basis = self.bases[parameter.coefficient]
                    (used,) = own.nonzero()
                    array[:] = basis @ own if len(used) > 1 else basis[:, used] @ own[used]
                else:
                    _, places = self._places[i]
                    np.put(array, np.flatnonzero(places >= 0), own[places[places >= 0]])
            if self.unknown is not None:
                self.unknown.x.array[:] = 0
            displacement = self.displacement if moves_mesh else None
            with displacement.applied() if displacement else nullcontext():
                yield
        finally:
            for array, values in zip(arrays, saved, strict=True):
                array[...] = values

    def _values_of(self, index: int) -> np.ndarray:
        """A coefficient's present values. A region that is not uniform has its mean."""
        coefficient = self._parameters[index].coefficient
        count, places = self._places[index]
        values = array_of(coefficient).ravel()
        if isinstance(coefficient, fem.Constant):
            return values.copy()
        if coefficient in self.bases:
            return np.zeros(count)
        owned = np.flatnonzero(
            places[: coefficient.function_space.dofmap.index_map.size_local] >= 0
        )
        sums = [np.bincount(places[owned], x, count) for x in (values[owned], np.ones(len(owned)))]
        total, cells = allreduce(self._comm, np.array(sums, dtype=float))
        return np.array([float(f"{mean:.13g}") for mean in total / cells])  # without its rounding

    def _find_zones(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        zones = np.zeros(cell_map.size_local + cell_map.num_ghosts, dtype=np.int64)
        table = np.flatnonzero(np.diff(self.variable_of, prepend=-1))[None]
        for p, (count, places), start in zip(
            self._parameters, self._places, self._starts, strict=False
        ):
            if p.regions is not None:
                keys = (
                    zones * (count + 1) + places[p.coefficient.function_space.dofmap.list[:, 0]] + 1
                )
                present = distinct_everywhere(self._comm, keys)
                zones = np.searchsorted(present, keys)
                earlier, regions = np.divmod(present, count + 1)
                table = table[earlier]
                table[:, self.first_variables[p.coefficient]] = np.where(
                    regions, start + regions - 1, -1
                )
        return zones, table


def _with_signals(ranges: Ranges, count: int) -> Ranges:
    ends = (np.r_[x, np.full(count, end)] for x, end in zip(ranges[2:5], (0, 1, 0), strict=True))
    low, high, nominal = ends
    names = [*ranges.names, _SIGNALS]
    return Ranges(names, [*ranges.sizes, count], low, high, nominal, [*ranges.is_normal, False])


def _basis_of(parameter: Parameter) -> sp.csc_array:
    """A parameter's basis, with the axes (local values and ghosts, basis functions)."""
    V = parameter.coefficient.function_space
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    size = V.dofmap.index_map_bs
    basis: Any = parameter.basis
    with agreed(comm):
        check.instance("basis", basis, (list, tuple, PETSc.Mat), "a list of functions or a matrix")
        if isinstance(basis, PETSc.Mat):
            is_fitting = basis.getSizes()[0] == (
                size * index_map.size_local,
                size * index_map.size_global,
            )
            is_fitting = is_fitting and basis.isAssembled()
        else:
            for function in basis:
                check.instance("an entry of basis", function, fem.Function, "a Function")
            is_fitting = all(compat.is_same_space(f.function_space, V) for f in basis)
        if not is_fitting:
            raise ValueError(
                f"The `basis` of {parameter} is on another space than its coefficient, or is not "
                "assembled. Interpolate each function into the coefficient's space."
            )
        if isinstance(basis, PETSc.Mat):
            is_dense = "dense" in basis.getType()
            owned = sp.csr_array(basis.getDenseArray(True) if is_dense else petsc.to_scipy(basis))
        else:
            columns = [sp.csc_array(f.x.array[: size * index_map.size_local, None]) for f in basis]
            owned = sp.hstack([sp.csc_array((size * index_map.size_local, 0)), *columns], "csr")
        if not np.isfinite(owned.data).all():
            raise ValueError(
                f"The `basis` of {parameter} is not finite. Look for NaN or inf in it."
            )
    require_same(comm, basis=owned.shape[1])
    owned.eliminate_zeros()
    ghosts = np.add.outer(size * index_map.ghosts, np.arange(size)).ravel()
    return sp.vstack([owned, fetch_rows(comm, owned, ghosts)], "csc")


def array_of(coefficient: fem.Constant | fem.Function) -> np.ndarray:
    """The values of a constant, or the local ones of a function, as a view."""
    return coefficient.value if isinstance(coefficient, fem.Constant) else coefficient.x.array


def _places_in(parameter: Parameter, basis: sp.csc_array | None) -> tuple[int, np.ndarray]:
    """The number of a coefficient's parameters, and for each of its values which it is, or -1."""
    coefficient = parameter.coefficient
    tags = parameter.regions
    if basis is not None:
        return basis.shape[1], np.empty(0, dtype=np.int64)
    if tags is None:
        return array_of(coefficient).size, np.arange(array_of(coefficient).size)
    assert isinstance(coefficient, fem.Function)
    V = coefficient.function_space
    is_owned = tags.indices < geometry.num_owned_cells(V.mesh)
    present = distinct_everywhere(V.mesh.comm, tags.values[is_owned])
    places = coefficient.copy()
    places.x.array[:] = -1
    regions = np.searchsorted(present, tags.values[is_owned])
    places.x.array[V.dofmap.list[tags.indices[is_owned], 0]] = regions
    places.x.scatter_forward()
    return len(present), places.x.array.astype(np.int64)


def _ends(
    parameters: Sequence[Parameter], names: list[str], sizes: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    ends = []
    for parameter, name, size in zip(parameters, names, sizes, strict=True):
        if names.count(name) > 1:
            raise ValueError(f"Two parameters have the name {name!r}. Give each its own.")
        if size == 0:
            raise ValueError(
                f"The `regions` of {name} tag no cell, or its `basis` is empty. Give it "
                "some, or leave it out."
            )
        if {parameter.low.size, parameter.high.size} - {1, size}:
            raise ValueError(
                f"{name} has {size} parameters, so `low` and `high` must be numbers or have "
                f"{size} values each, not {parameter.low.size} and {parameter.high.size}."
            )
        ends.append([np.resize(end, size) for end in (parameter.low, parameter.high)])
    low, high = np.hstack(ends)
    return low, high


def _require_usable(mesh: Mesh, parameters: Any) -> None:
    check.instance("parameters", parameters, (list, tuple), "a list of Parameter")
    if not parameters:
        raise ValueError("There are no `parameters`. For fixed coefficients, use `compress`.")
    for i, parameter in enumerate(parameters):
        check.instance("an entry of parameters", parameter, Parameter, "a Parameter")
        coefficient = parameter.coefficient
        if any(coefficient is other.coefficient for other in parameters[:i]):
            raise ValueError(f"The coefficient of {parameter} is given twice. List it once.")
        is_function = isinstance(coefficient, fem.Function)
        if is_function and not compat.is_same_mesh(coefficient.function_space.mesh, mesh):
            raise ValueError(
                f"{parameter} is from another mesh. Make it on the mesh of the form's space."
            )

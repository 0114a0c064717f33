"""The coefficients that a model leaves open, and their values as one flat array μ."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_soc._evaluation import Ranges
from dolfinx_soc._host import compat, elements, geometry
from dolfinx_soc._support import (
    agreed,
    allreduce,
    check,
    checksum,
    distinct_everywhere,
    offsets_of,
    require_same,
)


class Parameter:
    """A coefficient that `parametric` leaves open, with its range.

    Args:
        coefficient: A ``Constant``, which gives one parameter for each component, row by row. Or a
            ``Function`` that is constant on each cell, which gives one for each region.
        low: The least value: a number, or one for each parameter.
        high: The largest, likewise.
        regions: For a function, cell tags. Each tag on any process is a region, in ascending
            order. Untagged cells keep their values.
        name: For ``repr``, messages and pyMOR.

    Example:
        >>> soc.Parameter(k, 0.1, 10, name="k")
        Parameter(k, 0.1, 10)
    """

    def __init__(
        self,
        coefficient: fem.Constant | fem.Function,
        low: npt.ArrayLike,
        high: npt.ArrayLike,
        *,
        regions: MeshTags | None = None,
        name: str | None = None,
    ):
        kinds = (fem.Constant, fem.Function)
        check.instance("coefficient", coefficient, kinds, "a dolfinx.fem.Constant or Function")
        check.instance("regions", regions, (MeshTags, type(None)), "cell tags")
        check.instance("name", name, (str, type(None)), "a string")
        self.coefficient = coefficient
        self.low = check.numbers("low", low)
        self.high = check.numbers("high", high)
        self.regions = regions
        self.name = name
        if isinstance(coefficient, fem.Function):
            _require_cellwise(coefficient, regions)
        elif regions is not None:
            raise ValueError(
                "A Constant has one value everywhere, and takes no `regions`. For a value in each "
                'region, use a Function of the space ("DG", 0).'
            )
        if 1 not in (self.low.size, self.high.size) and self.low.size != self.high.size:
            raise ValueError("`low` and `high` have different numbers of values. Make them alike.")
        if not (self.low.ravel() < self.high.ravel()).all():
            raise ValueError(
                f"The range of {self} is empty or reversed. Make `low` less than `high`, and leave "
                "a coefficient that does not vary out of the parameters."
            )

    def __repr__(self) -> str:
        ends = (
            np.array2string(x, threshold=6, formatter={"all": "{:g}".format})
            for x in (self.low, self.high)
        )
        return "Parameter({}, {}, {})".format(self.name or type(self.coefficient).__name__, *ends)


class Coefficients:
    """The user's coefficients behind μ.

    A *variable* is what a form sees: a component of a constant, or a function. A *zone* is a set of
    cells in which every variable is one parameter, or is not tagged.

    Attributes:
        ranges: Of μ.
        first_variables: For each coefficient, its first variable.
        variable_of: For each parameter, its variable.
        zones: That of each cell, ghosts too.
        table: For each zone and variable, the parameter, or -1 where the cells are not tagged.
    """

    def __init__(self, mesh: Mesh, parameters: Sequence[Parameter]):
        self._comm = comm = mesh.comm
        with agreed(comm):
            _require_usable(mesh, parameters)
        require_same(comm, parameters=[p.regions is None for p in parameters])
        self._parameters = parameters
        self._places = [_places_in(p) for p in parameters]
        sizes = [count for count, _ in self._places]
        self._starts = offsets_of(sizes)
        names = [p.name or f"mu{i}" for i, p in enumerate(parameters)]
        with agreed(comm):
            low, high = _ends(parameters, names, sizes)
        require_same(comm, low=checksum(low), high=checksum(high), names=names)
        nominal = np.concatenate([self._values_of(i) for i in range(len(parameters))])
        self.ranges = Ranges(names, sizes, low, high, nominal)

        counts = [
            size if p.regions is None else 1 for p, size in zip(parameters, sizes, strict=True)
        ]
        firsts = offsets_of(counts)
        self.first_variables = {
            p.coefficient: int(i) for p, i in zip(parameters, firsts, strict=False)
        }
        self.variable_of = np.concatenate(
            [
                first + np.arange(size) % count
                for first, size, count in zip(firsts, sizes, counts, strict=False)
            ]
        )
        self.zones, self.table = self._find_zones(mesh)

    def variable_ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest value of each variable."""
        firsts = np.flatnonzero(np.diff(self.variable_of, prepend=-1))
        ranges = self.ranges
        return np.minimum.reduceat(ranges.low, firsts), np.maximum.reduceat(ranges.high, firsts)

    @contextmanager
    def assign(self, mu: np.ndarray) -> Iterator[None]:
        """Give the user's coefficients some values for a while."""
        arrays = [_array_of(p.coefficient) for p in self._parameters]
        saved = [array.copy() for array in arrays]
        try:
            for array, (_, places), start in zip(arrays, self._places, self._starts, strict=False):
                np.put(array, np.flatnonzero(places >= 0), mu[start + places[places >= 0]])
            yield
        finally:
            for array, values in zip(arrays, saved, strict=True):
                array[...] = values

    def _values_of(self, index: int) -> np.ndarray:
        """A coefficient's present values. A region that is not uniform has its mean."""
        coefficient = self._parameters[index].coefficient
        count, places = self._places[index]
        values = _array_of(coefficient).ravel()
        if isinstance(coefficient, fem.Constant):
            return values.copy()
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
            if isinstance(p.coefficient, fem.Function):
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


def _array_of(coefficient: fem.Constant | fem.Function) -> np.ndarray:
    return coefficient.value if isinstance(coefficient, fem.Constant) else coefficient.x.array


def _places_in(parameter: Parameter) -> tuple[int, np.ndarray]:
    """The number of a coefficient's parameters, and for each of its values which it is, or -1."""
    coefficient = parameter.coefficient
    tags = parameter.regions
    if tags is None:
        return _array_of(coefficient).size, np.arange(_array_of(coefficient).size)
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
            raise ValueError(f"The `regions` of {name} tag no cell. Tag some, or leave it out.")
        if {parameter.low.size, parameter.high.size} - {1, size}:
            raise ValueError(
                f"{name} has {size} parameters, so `low` and `high` must be numbers or have "
                f"{size} values each, not {parameter.low.size} and {parameter.high.size}."
            )
        ends.append([np.resize(end, size) for end in (parameter.low, parameter.high)])
    low, high = np.hstack(ends)
    return low, high


def _require_cellwise(function: fem.Function, regions: MeshTags | None) -> None:
    V = function.function_space
    if V.dofmap.list.shape[1] * V.dofmap.bs != 1 or elements.degree(V) != 0:
        raise ValueError(
            "A Function that is a parameter must be a scalar that is constant on each cell. Take "
            'it from the space ("DG", 0).'
        )
    if regions is None:
        raise ValueError(
            "A Function that is a parameter needs `regions`: cell tags, of which each gives one "
            "parameter. For one value everywhere, use a Constant."
        )
    if not compat.tags_belong_to(regions, V.mesh) or regions.dim != V.mesh.topology.dim:
        raise ValueError(
            "`regions` must tag the cells of the function's own mesh. Make them there."
        )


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

"""A compiled form, integrated on a mesh that is cut apart between groups of cells.

Like `compat`, this module reaches below DOLFINx's Python layer.
"""

from collections.abc import Callable, Container
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import cpp, fem

from dolfinx_soc._host import compat

#: A part of a form on labelled cells: its cell integrals, all its integrals that stay within one
#: label, or those on the facets between two labels.
FormPart = Literal["cells", "within", "between"]
#: The most functions in a form, since DOLFINx's Python layer takes their numbers as signed bytes.
_MOST_FUNCTIONS = 128


class BrokenForm:
    """This rank's integrals of a form, on a dofmap that cuts the mesh apart.

    It reuses the compiled integrals, which a new form would have to compile again.

    Args:
        source: The UFL form, linear or bilinear.
        form: The compiled `source`.
        entity_maps: The maps that `form` was compiled with.
        nodes: The dofmap to use, as (cell, node), numbered from 0 on each rank.
        is_kept: Takes UFL's name for a type of integral, and the cells of its entities as one or
            two columns, to whether each entity is taken.
    """

    def __init__(
        self,
        source: ufl.Form,
        form: fem.Form,
        entity_maps: Any,
        nodes: np.ndarray,
        is_kept: Callable[[str, np.ndarray], np.ndarray],
    ):
        self._form = fem.Form(_on_dofmap(source, form, entity_maps, nodes, is_kept))
        self._matrix = fem.create_matrix(self._form) if form.rank == 2 else None
        size = source.arguments()[0].ufl_function_space().dofmap.bs
        self.size = size * (int(nodes.max(initial=-1)) + 1)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of each entry. A linear form has an entry for each degree of freedom."""
        if (A := self._matrix) is None:
            return np.arange(self.size, dtype=np.int32)
        size, _ = A.block_size
        nodes = np.arange(len(A.indptr) - 1, dtype=np.int32).repeat(np.diff(A.indptr))
        return np.add.outer(size * nodes, np.arange(size, dtype=np.int32).repeat(size)).ravel()

    @cached_property
    def columns(self) -> np.ndarray:
        """The column of each entry. For a linear form these are its `rows`."""
        if (A := self._matrix) is None:
            return self.rows
        size, _ = A.block_size
        return np.add.outer(
            size * A.indices, np.tile(np.arange(size, dtype=np.int32), size)
        ).ravel()

    def assemble(self) -> np.ndarray:
        """The value of each entry, for the present coefficients and mesh."""
        if self._matrix is None:
            return fem.assemble_vector(self._form).array.copy()
        self._matrix.data[:] = 0
        return fem.assemble_matrix(self._matrix, self._form).data.copy()

    def matrix(self) -> sp.csr_array:
        """The entries of a bilinear form as a matrix."""
        assert self._matrix is not None
        blocks = self.assemble().reshape(-1, *self._matrix.block_size)
        compressed = blocks, self._matrix.indices, self._matrix.indptr
        return sp.bsr_array(compressed, shape=(self.size, self.size)).tocsr(True)


def taking(labels: np.ndarray, part: FormPart, kinds: Container[str] | None = None) -> Any:
    """The `is_kept` with which a `BrokenForm` takes one part of a form.

    `labels` has one for each local cell, ghosts too, and cells with a negative one are left out. If
    `kinds` is given, only the integrals of those types are taken.
    """

    def is_kept(kind: str, cells: np.ndarray) -> np.ndarray:
        sides = labels[cells]
        is_wanted = (kinds is None or kind in kinds) and (part != "cells" or kind == "cell")
        is_cut = sides[:, 0] != sides[:, -1]
        return is_wanted & (is_cut == (part == "between")) & (sides >= 0).all(axis=1)

    return is_kept


def _on_dofmap(
    source: ufl.Form,
    form: fem.Form,
    entity_maps: Any,
    nodes: np.ndarray,
    is_kept: Callable[[str, np.ndarray], np.ndarray],
) -> Any:
    """A C++ form with the kernels of `form`, the dofmap `nodes`, and only the kept entities."""
    if (count := form.ufcx_form.num_coefficients) > _MOST_FUNCTIONS:
        raise ValueError(
            f"A form has {count} functions, and DOLFINx lets us take no more than "
            f"{_MOST_FUNCTIONS}. Add them up in one Function, or make them the components of one."
        )
    V = source.arguments()[0].ufl_function_space()
    is_old = hasattr(form._cpp_object, "integral_ids")  # 0.9
    size = int(nodes.max(initial=-1)) + 1
    components = V.dofmap.bs
    dofmap = cpp.fem.DofMap(
        V.dofmap.dof_layout,
        cpp.common.IndexMap(V.mesh.comm, size),
        components,
        cpp.graph.AdjacencyList_int32(np.ascontiguousarray(nodes, np.int32)),
        components,
    )
    shape = [V.value_shape] if is_old else []
    space = cpp.fem.FunctionSpace_float64(
        compat.unwrap(V.mesh), compat.unwrap(V.element), dofmap, *shape
    )

    domain = compat.unwrap(form.mesh)
    own = None if domain is compat.unwrap(V.mesh) else compat.cells_in(V.mesh, domain, entity_maps)
    integrals: dict[Any, list[Any]] = {}
    for kind, number, _, integral, entities in compat.compiled_integrals(source, form):
        cells = entities[:, ::2] if own is None else own[entities[:, ::2]]
        is_mapped = (cells >= 0).all(axis=1)
        kept = entities[is_mapped][is_kept(kind.name, cells[is_mapped])].ravel()
        active = [j for j in range(count) if integral.enabled_coefficients[j]]
        address = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        integrals.setdefault(kind, []).append((number, address, kept, np.array(active, np.int8)))
    return cpp.fem.Form_float64(
        [space] * form.rank,
        integrals,
        form._cpp_object.coefficients,
        [compat.unwrap(constant) for constant in source.constants()],
        form._cpp_object.needs_facet_permutations,
        {compat.unwrap(key): cells for key, cells in (entity_maps or {}).items()}
        if is_old
        else [compat.unwrap(entity_map) for entity_map in entity_maps or ()],
        domain,
    )

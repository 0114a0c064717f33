"""Everything that differs between DOLFINx versions, or reaches below its Python layer."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, Literal

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_soc._support import options

#: Of a form: its cell integrals, all its integrals within labels, or those on facets between two.
Part = Literal["cells", "within", "between"]
#: DOLFINx's Python layer takes the numbers of a form's functions as signed bytes.
_MOST_FUNCTIONS = 128


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each cell, vertices first."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_matrix(comm: MPI.Comm, form: fem.Form) -> PETSc.Mat:
    """DOLFINx's matrix for a bilinear form, on a communicator with the ranks of the mesh's."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    with options.without_mat_type():
        matrix = cpp.la.petsc.create_matrix(comm, pattern, "aij")
    # It would never be freed: PETSc may count one reference too many, and Python does.
    if matrix.getRefCount() == 2:
        matrix.decRef()
    ours = copy.copy(matrix)
    matrix.destroy()
    return ours


def assemble_broken(
    source: ufl.Form,
    form: fem.Form,
    entity_maps: Any,
    nodes: np.ndarray,
    labels: np.ndarray,
    part: Part,
) -> sp.csr_array:
    """This rank's integrals of a form, with the mesh cut apart between labels.

    A linear form gives one column, with its zeros.

    It reuses the compiled integrals, which a new form would have to compile again.

    Args:
        source: The form.
        form: The same, compiled.
        entity_maps: That it was compiled with.
        nodes: In place of the dofmap, numbered from 0 on each rank.
        labels: Of the cells, ghosts too. Those with a negative one are left out.
        part: Which of the integrals to take.
    """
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
    space = cpp.fem.FunctionSpace_float64(_native(V.mesh), _native(V.element), dofmap, *shape)

    compiled = form._cpp_object
    ufcx = form.ufcx_form
    ffi = form.module.ffi
    domain = _native(form.mesh)
    if domain is not _native(V.mesh):
        labels = np.append(labels, -1)[_cells_in(V.mesh, domain, entity_maps)]
    integrals: dict[Any, list[Any]] = {}
    for kind in compiled.integral_types:
        if kind.name != {"cells": "cell", "between": "interior_facet"}.get(part, kind.name):
            continue
        first, last = (ufcx.form_integral_offsets[kind.value + i] for i in (0, 1))
        for number, i in enumerate(range(first, last)):
            width = {"cell": 1, "interior_facet": 4}.get(kind.name, 2)
            if kind.name in ("vertex", "ridge"):  # which the compiled form does not give back
                entities = _low_entities(source, domain, kind, ufcx.form_integral_ids[i])
            else:
                entities = compiled.domains(kind, ufcx.form_integral_ids[i] if is_old else number)
            entities = entities.reshape(-1, width)
            sides = labels[entities[:, ::2]]
            is_cut = sides[:, 0] != sides[:, -1]
            kept = entities[(is_cut == (part == "between")) & (sides >= 0).all(axis=1)].ravel()
            integral = ufcx.form_integrals[i]
            active = [j for j in range(ufcx.num_coefficients) if integral.enabled_coefficients[j]]
            address = int(ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            integrals.setdefault(kind, []).append(
                (number, address, kept, np.array(active, np.int8))
            )
    return _assemble(
        cpp.fem.Form_float64(
            [space] * form.rank,
            integrals,
            compiled.coefficients,
            [_native(constant) for constant in source.constants()],
            compiled.needs_facet_permutations,
            {_native(key): cells for key, cells in (entity_maps or {}).items()}
            if is_old
            else [_native(entity_map) for entity_map in entity_maps or ()],
            domain,
        )
    )


def _low_entities(source: ufl.Form, domain: Any, kind: Any, tag: int) -> np.ndarray:
    """An integral's pairs of a cell and its local vertex or ridge. A tag of -1 is all."""
    topology = domain.topology
    if tag < 0:
        dim = 0 if kind.name == "vertex" else topology.dim - 2
        owned = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        return np.array(cpp.fem.compute_integration_domains(kind, topology, owned), np.int32)
    (data,) = source.subdomain_data().values()
    found = dict(fem.forms.get_integration_domains(kind, data[kind.name][0], [tag]))
    return np.array(found.get(tag, []), np.int32)


def _assemble(form: Any) -> sp.csr_array:
    if form.rank == 1:
        values = fem.assemble_vector(fem.Form(form)).array.copy()
        rows = np.arange(len(values) + 1)
        return sp.csr_array((values, 0 * rows[1:], rows), shape=(len(values), 1))
    matrix = fem.assemble_matrix(fem.Form(form))
    height = len(matrix.indptr) - 1
    blocks = matrix.data.reshape(-1, *matrix.block_size)
    size = height * blocks.shape[1]
    return sp.bsr_array((blocks, matrix.indices, matrix.indptr), shape=(size, size)).tocsr(True)


def _cells_in(mesh: Mesh, domain: Any, entity_maps: Any) -> np.ndarray:
    """For each cell of a domain of integration, the same cell in a mesh, or -1."""
    if isinstance(entity_maps, Mapping):  # 0.9
        return next(cells for key, cells in entity_maps.items() if is_same_mesh(key, mesh))
    cell_map = domain.topology.index_map(domain.topology.dim)
    found = next(m for m in entity_maps if _links(m, mesh) and _links(m, domain))
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    return found.sub_topology_to_topology(cells, _native(found).topology is domain.topology)


def is_mapped(mesh: Any, domain: Any, entity_maps: Any) -> bool:
    """Whether what lives on a mesh can be integrated over a domain."""
    if is_same_mesh(mesh, domain):
        return True
    if isinstance(entity_maps, Mapping):  # 0.9
        return any(is_same_mesh(key, mesh) for key in entity_maps)
    return any(_links(m, mesh) and _links(m, domain) for m in entity_maps or ())


def are_entity_maps(candidate: Any) -> bool:
    """Whether this DOLFINx takes something as `entity_maps`."""
    if not hasattr(cpp.mesh, "EntityMap"):  # 0.9
        return isinstance(candidate, Mapping)
    return isinstance(candidate, list | tuple) and all(
        isinstance(_native(entry), cpp.mesh.EntityMap) for entry in candidate
    )


def _links(entity_map: Any, mesh: Any) -> bool:
    ends = _native(entity_map).topology, _native(entity_map).sub_topology
    return any(end is _native(mesh).topology for end in ends)


def linear_problem_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, and that this DOLFINx's ``LinearProblem`` has."""
    known = inspect.signature(fem_petsc.LinearProblem.__init__).parameters
    return {key: value for key, value in arguments.items() if key in known and value is not None}


def forget_stale_options(problem: Any) -> None:
    """Drop the options of an earlier ``LinearProblem`` that had this one's address.

    DOLFINx 0.9 makes that its prefix, and leaves them set. An address may recur on one rank alone,
    which would then set up another solver than the others do.
    """
    database = PETSc.Options(f"dolfinx_solve_{id(problem)}")
    for key in database.getAll():
        database.delValue(key)


def data_of(form: fem.Form, V: fem.FunctionSpace) -> list[np.ndarray]:
    """All the values that a compiled form's matrix on a space depends on."""
    meshes = [V.mesh] if is_same_mesh(form.mesh, V.mesh) else [V.mesh, form.mesh]
    return [*coefficients_of(form), *(mesh.geometry.x for mesh in meshes)]


def coefficients_of(form: fem.Form) -> list[np.ndarray]:
    """The values of a compiled form's constants and functions."""
    compiled = form._cpp_object
    return [cpp.fem.pack_constants(compiled), *(f.x.array for f in compiled.coefficients)]


def constrained_dofs(bc: fem.DirichletBC) -> np.ndarray:
    """The local, unrolled degrees of freedom that a condition fixes."""
    return bc._cpp_object.dof_indices()[0]


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is set on `V` or on one of its components."""
    return V._cpp_object.contains(_native(bc.function_space))


def is_same_space(first: Any, second: Any) -> bool:
    """Whether two spaces are on one mesh, with one element and one numbering."""
    first = _native(first)
    second = _native(second)
    return first is second or (
        first.mesh is second.mesh
        and first.element == second.element
        and np.array_equal(first.dofmap.map(), second.dofmap.map())
    )


def is_same_mesh(first: Mesh, second: Mesh) -> bool:
    """Whether two wrappers hold one mesh."""
    return _native(first) is _native(second)


def tags_belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Whether the tags mark entities of this mesh."""
    return _native(tags.topology) is _native(mesh.topology)


def _native(wrapper: Any) -> Any:
    return getattr(wrapper, "_cpp_object", wrapper)

"""Checks and properties of the user's forms, spaces and conditions. Check inside `agreed`."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import strip_terminal_data
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_soc._host import compat, elements
from dolfinx_soc._support import check

#: The results of `half_order`, by the form's signature.
_half_orders: dict[str, int] = {}
#: The message that refuses dolfinx_mpc's constraints.
MULTI_POINT = (
    "Multi-point constraints are not supported, since they tie together nodes that no patch holds. "
    "For periodic conditions pass `periodic`, and impose others by a penalty in the form."
)


def require_supported(V: fem.FunctionSpace) -> None:
    """Refuse a space unless it is real float64, with Lagrange-like elements or a mix of them."""
    check.instance("V", V, fem.FunctionSpace, "a dolfinx.fem.FunctionSpace")
    _require_float64("PETSc", PETSc.ScalarType)
    _require_float64("the mesh", V.mesh.geometry.x.dtype)
    if V.dofmap.bs != V.dofmap.index_map_bs or V.component():
        raise ValueError("A subspace is not supported. Collapse it, or use the whole space.")
    for leaf in elements.leaves(V.ufl_element()):
        if reason := _obstacle(leaf):
            raise ValueError(
                f"The element {leaf} is not supported: {reason}. Use Lagrange, serendipity or "
                "Crouzeix-Raviart elements, or a mixed element of them."
            )


def is_supported(V: fem.FunctionSpace) -> bool:
    """Whether a space passes `require_supported`."""
    try:
        require_supported(V)
    except (TypeError, ValueError):
        return False
    return True


def _obstacle(leaf: Any) -> str | None:
    """The reason why a scalar or blocked element is not supported, or None if it is."""
    if leaf.sobolev_space.name in ("HDiv", "HCurl"):
        return (
            f"in {leaf.sobolev_space.name} so many rough fields have next to no energy that no "
            "small basis holds the solutions"
        )
    families = basix.ElementFamily
    if (
        leaf.is_quadrature
        or getattr(leaf, "is_real", False)
        or leaf.element_family not in (families.P, families.serendipity, families.DPC, families.CR)
    ):
        return "its family is not one of ours"
    scalar = (leaf.sub_elements[0] if leaf.sub_elements else leaf).basix_element
    turns = scalar.base_transformations()
    if (
        not scalar.interpolation_is_identity
        and np.abs(turns * (1 - np.eye(scalar.dim))).max(initial=0) > 1e-9
    ):
        return "in this variant and degree its moments mix when an edge or a face is turned"
    return None


def space_of(a: ufl.Form, entity_maps: Any) -> fem.FunctionSpace:
    """The space of a bilinear form. A form that we cannot assemble is refused."""
    if isinstance(a, list | tuple) or (
        isinstance(a, ufl.Form) and any(v.part() is not None for v in a.arguments())
    ):
        raise TypeError(
            "Blocked forms are not supported, since the basis couples all the fields on one space. "
            "Write the problem as one form on a mixed element."
        )
    check.instance("a", a, ufl.Form, "a bilinear UFL form (not a compiled one)")
    if len(a.arguments()) != 2:
        raise ValueError(
            f"The form is not bilinear: it has {len(a.arguments())} of its 2 arguments. "
            "Write it with one trial function and one test function."
        )
    V: Any = a.arguments()[0].ufl_function_space()
    require_supported(V)
    if not compat.is_same_space(V, a.arguments()[1].ufl_function_space()):
        raise ValueError(
            "The form is not symmetric: its trial and test functions are from different spaces. "
            "Take both from one space."
        )
    require_form_on(V, a, "form", entity_maps)
    return V


def require_form_on(V: fem.FunctionSpace, form: Any, name: str, entity_maps: Any) -> None:
    """Refuse a form, UFL or compiled, that cannot be assembled on this space."""
    is_ufl = isinstance(form, ufl.Form)
    spaces = [v.ufl_function_space() for v in form.arguments()] if is_ufl else form.function_spaces
    if not all(compat.is_same_space(V, space) for space in spaces):
        raise ValueError(
            f"The {name} is from another mesh or function space. "
            "Write it with the test function of the operator's space."
        )
    if not is_ufl:
        return _require_float64(f"the {name}", form.dtype)
    try:
        half_order(form)
    except ArityMismatch as error:
        raise ValueError(
            f"The {name} is not {'bilinear' if len(spaces) == 2 else 'linear'}: every term needs "
            f"each argument exactly once. Split it with ufl.lhs and ufl.rhs. ({error})"
        ) from None
    domains = [integral.ufl_domain().ufl_cargo() for integral in form.integrals()]
    meshes = [V.mesh, *(f.function_space.mesh for f in form.coefficients())]
    if not all(
        compat.is_same_mesh(domain, domains[0]) and compat.is_mapped(mesh, domain, entity_maps)
        for domain in domains
        for mesh in meshes
    ):
        raise ValueError(
            f"The {name} has a coefficient or a measure from another mesh. Interpolate it onto "
            "the mesh of the space; or, between a submesh and its parent, pass `entity_maps` and "
            "integrate over one of the two."
        )
    for item in (*form.coefficients(), *form.constants()):
        _require_float64(f"a coefficient of the {name}", item.dtype)
    if has_interior_facets(form) and not _has_ghost_cells(V):
        raise ValueError(
            f"The {name} has interior-facet terms, but the mesh has no ghost cells. "
            "Create or refine the mesh with GhostMode.shared_facet."
        )


def conditions_on(V: fem.FunctionSpace, bcs: Any) -> tuple[fem.DirichletBC, ...]:
    """The user's `bcs` as a tuple. Anything but Dirichlet conditions on `V` is refused."""
    bcs = () if bcs is None else (bcs,) if isinstance(bcs, fem.DirichletBC) else bcs
    if any(
        type(item).__name__ == "MultiPointConstraint"
        for item in (bcs if isinstance(bcs, Sequence) else [bcs])
    ):
        raise TypeError(MULTI_POINT)
    check.instance("bcs", bcs, Sequence, "a list of dolfinx.fem.DirichletBC")
    for bc in bcs:
        check.instance("bcs", bc, fem.DirichletBC, "a list of dolfinx.fem.DirichletBC")
        if not compat.constrains(bc, V):
            raise ValueError(
                "A boundary condition is from another mesh or function space. "
                "Set it on the space of the form, or on one of its components."
            )
    return tuple(bcs)


def is_zero(L: Any) -> bool:
    """Whether a load is a form that UFL has reduced to nothing."""
    return isinstance(L, ufl.ZeroBaseForm) or (
        isinstance(L, ufl.Form)
        and all(isinstance(i.integrand(), ufl.classes.Zero) for i in L.integrals())
    )


def has_interior_facets(form: ufl.Form) -> bool:
    """Whether a form couples neighbouring fine cells."""
    return any(i.integral_type() == "interior_facet" for i in form.integrals())


def operator_order(a: ufl.Form) -> int:
    """Half the order of a form's operator: k for order 2k.

    It is at least 1 with interior facets, since jumps of piecewise constants stand for a gradient.
    """
    return max(half_order(a), int(has_interior_facets(a)))


def half_order(form: ufl.Form) -> int:
    """The most derivatives that a cell integral takes of an argument.

    Raises:
        ArityMismatch: If the form is not linear in each argument.
    """
    if form.signature() not in _half_orders:
        # Without its functions and mesh, which UFL's caches would keep alive.
        bare = strip_terminal_data(form)[0]
        lowered = apply_derivatives(remove_complex_nodes(apply_algebra_lowering(bare)))
        check_form_arity(lowered, bare.arguments())
        depths = [0]
        for integral in lowered.integrals_by_type("cell"):
            for node in unique_pre_traversal(integral.integrand()):
                depth = 0
                while isinstance(node, ufl.classes.Grad):
                    node = node.ufl_operands[0]
                    depth += 1
                depths.append(depth if isinstance(node, ufl.Argument) else 0)
        _half_orders[form.signature()] = max(depths)
    return _half_orders[form.signature()]


def _require_float64(what: str, dtype: Any) -> None:
    if np.dtype(dtype) != np.float64:
        raise TypeError(
            f"The scalar type of {what}, {np.dtype(dtype)}, is not supported: the basis minimises "
            "a real energy, and its patch solves need double precision. Use float64 throughout, "
            "with a real build of DOLFINx. A reduced model's `harmonic` gives complex responses."
        )


def _has_ghost_cells(V: fem.FunctionSpace) -> bool:
    """Whether this rank has ghost cells, or else has no neighbour and so needs none."""
    topology = V.mesh.topology
    return topology.index_map(topology.dim).num_ghosts > 0 or topology.index_map(0).num_ghosts == 0

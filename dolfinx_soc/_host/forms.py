"""Operators in divergence form, with C0 interior-penalty terms from order 4.

For order 4, with the bending moment m(u) and the jump and the mean on each facet F, the form is

    Σ_T ∫ m(u) : ∇²v + Σ_F ∫ η [∂ₙu][∂ₙv] - {mₙₙ(u)}[∂ₙv] - {mₙₙ(v)}[∂ₙu].

See Brenner and Sung, J. Sci. Comput. 22 (2005), and for order 6 Gudi and Neilan, IMA J. Numer.
Anal. 31 (2011).
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.classes import Expr, FacetJacobianDeterminant, JacobianDeterminant
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_soc._host import elements, geometry, inspection
from dolfinx_soc._support import agreed, check, collective_on

MultiIndex = tuple[int, ...]
#: The coefficient a_στ of each pair of multi-indices (σ, τ).
Terms = dict[tuple[MultiIndex, MultiIndex], Expr]
#: A symmetric tensor: one entry per multi-index of one order.
Tensor = dict[MultiIndex, Expr]


@collective_on("V")
def divergence_form(
    V: fem.FunctionSpace,
    terms: Mapping[tuple[MultiIndex, MultiIndex], Any],
    clamped: ufl.Measure | None = ufl.ds,
) -> ufl.Form:
    """The bilinear form of Σ a_στ D^σu D^τv.

    From order 4 the form has C0 interior-penalty terms, scaled with the coefficients, the
    element degree and the cell size. The values of u on the boundary are set as usual, by
    Dirichlet conditions.

    Args:
        V: A Lagrange space of degree at least k, for an operator of order 2k. On a
            vector-valued space the operator acts on each component.
        terms: Maps pairs of multi-indices (σ, τ) to a_στ: a number, a `Constant`, a `Function`
            or a UFL expression. A plate of rigidity D is
            ``{((2, 0), (2, 0)): D, ((0, 2), (0, 2)): D, ((1, 1), (1, 1)): 2 * D}``.
        clamped: The boundary measure on which the normal derivatives below the kth vanish.
            None gives simple support.

    Returns:
        An ordinary UFL form.

    Example:
        >>> W = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 64), ("Lagrange", 3))
        >>> beam = soc.divergence_form(W, {((2,), (2,)): 1})
        >>> ends = fem.locate_dofs_geometrical(W, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
        >>> clamped = soc.compress(beam, bcs=[fem.dirichletbc(0.0, ends, W)])
        >>> u = clamped.solve(ufl.TestFunction(W) * ufl.dx)
        >>> round(1 / soc.point_load(W, 0.5).dot(u.x.petsc_vec))
        384
    """
    with agreed(check.communicator(V)):
        inspection.require_supported(V)
        if V.ufl_element().is_mixed or elements.is_discontinuous(V):
            raise ValueError(
                "divergence_form does not support a mixed or discontinuous element. Use a "
                "continuous Lagrange one, or write the form with its own interior penalty."
            )
        checked = _check_terms(V, terms, clamped)
    _require_symmetric(V, checked)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    pairs = [(u[i], v[i]) if i else (u, v) for i in np.ndindex(u.ufl_shape)]
    forms = [_scalar_form(V, checked, clamped, *pair) for pair in pairs]
    return sum(forms[1:], start=forms[0])


def _scalar_form(
    V: fem.FunctionSpace, terms: Terms, clamped: ufl.Measure | None, u: Expr, v: Expr
) -> ufl.Form:
    """The form for one component u and v, with the penalty terms for an order of 4 or more."""
    energy = sum(a * _derivative(u, s) * _derivative(v, t) for (s, t), a in terms.items())
    form = energy * ufl.dx(domain=V.mesh)
    k = max(sum(s) for s, _ in terms)
    if k < 2:
        return form

    n = ufl.FacetNormal(V.mesh)
    penalties = _penalties(V, terms, k)
    flux_u = _normal_fluxes(terms, u, n, k)
    flux_v = _normal_fluxes(terms, v, n, k)
    # Each side's flux counts in proportion to the other side's stiffness, so that the
    # penalty is a harmonic mean and the form is stable at any contrast.
    stiffness = _stiffness(terms, n, k) + np.finfo(float).tiny
    plus = stiffness("-") / (stiffness("+") + stiffness("-"))
    minus = stiffness("+") / (stiffness("+") + stiffness("-"))
    if all(_is_uniform(a) for (s, t), a in terms.items() if sum(s) == sum(t) == k):
        plus = minus = 0.5  # equal weights, and linear in the constants, as `parametric` needs

    interior: Any = 0
    boundary: Any = 0
    for j in range(1, k):
        penalty = 2 * (plus**2 * penalties[j]("+") + minus**2 * penalties[j]("-"))
        inner = [_components(w, flux[j], n, j, False) for w, flux in ((u, flux_u), (v, flux_v))]
        for (weight, du, fu), (_, dv, fv) in zip(*inner, strict=True):
            # The normal changes sign between the sides, and the first derivative holds one.
            sign = -1 if j == 1 else 1
            jump_u, jump_v = (w("+") - sign * w("-") for w in (du, dv))
            mean_u, mean_v = (plus * f("+") - sign * minus * f("-") for f in (fu, fv))
            interior += weight * (penalty * jump_u * jump_v - mean_u * jump_v - mean_v * jump_u)
        outer = [_components(w, flux[j], n, j, True) for w, flux in ((u, flux_u), (v, flux_v))]
        for (weight, du, fu), (_, dv, fv) in zip(*outer, strict=True):
            boundary += weight * (2 * penalties[j] * du * dv - fu * dv - fv * du)
    # UFL would add up the degrees of all the factors, though n and h are nearly constant.
    degree = 2 * V.ufl_element().degree + max(map(estimate_total_polynomial_degree, terms.values()))
    form += interior * ufl.dS(domain=V.mesh, degree=degree)
    for measure in _measures(clamped):
        form += boundary * measure(
            domain=V.mesh, metadata={"quadrature_degree": degree} | measure.metadata()
        )
    return form


def _derivative(u: Expr, index: MultiIndex) -> Expr:
    for axis in _axes(index):
        u = u.dx(axis)
    return u


def _axes(index: MultiIndex) -> list[int]:
    """The axis of each derivative in a multi-index: (2, 1) gives [0, 0, 1]."""
    return [axis for axis, count in enumerate(index) for _ in range(count)]


def _indices(dim: int, order: int) -> list[MultiIndex]:
    """All multi-indices of one order in `dim` dimensions."""
    return [i for i in itertools.product(range(order + 1), repeat=dim) if sum(i) == order]


def _increment(index: MultiIndex, axis: int) -> MultiIndex:
    """A multi-index with one more derivative along an axis."""
    return tuple(count + (i == axis) for i, count in enumerate(index))


def _multiplicity(index: MultiIndex) -> int:
    """How many entries of a symmetric tensor a multi-index stands for."""
    return math.factorial(sum(index)) // math.prod(map(math.factorial, index))


def _normal_fluxes(terms: Terms, u: Expr, n: Expr, k: int) -> dict[int, Tensor]:
    """For each j, what integration by parts pairs with ∇ʲv on a facet.

    With M_j the tensor that multiplies ∇ʲv, and T_j = M_j - div T_(j+1), it is T_(j+1) n.
    """
    axes = range(n.ufl_shape[0])
    fluxes = {}
    above: Tensor = {}
    for j in range(k, 1, -1):
        tensor = {}
        for index in _indices(len(axes), j):
            entry = sum(a * _derivative(u, s) for (s, t), a in terms.items() if t == index)
            tensor[index] = ufl.as_ufl(entry / _multiplicity(index))
            for higher, axis in ((above.get(_increment(index, i), 0), i) for i in axes):
                if extract_arguments(ufl.as_ufl(higher)):
                    tensor[index] -= higher.dx(axis)
        fluxes[j - 1] = {
            index: sum(tensor[_increment(index, i)] * n[i] for i in axes)
            for index in _indices(len(axes), j - 1)
        }
        above = tensor
    return fluxes


def _components(
    u: Expr, flux: Tensor, n: Expr, j: int, on_boundary: bool
) -> list[tuple[int, Expr, Expr]]:
    """The parts of ∇ʲu that may jump, each with its multiplicity and its flux.

    Purely tangential derivatives do not jump: inside, u is continuous, and on the boundary the
    Dirichlet values settle them.
    """
    dim = n.ufl_shape[0]
    if j == 1:
        return [(1, ufl.dot(ufl.grad(u), n), sum(f * n[_axes(i)[0]] for i, f in flux.items()))]
    projector = ufl.Identity(dim) - ufl.outer(n, n)

    def tangential(index: MultiIndex) -> Expr:
        return sum(
            math.prod(projector[i, m] for i, m in zip(_axes(index), axes, strict=True))
            * _derivative(u, tuple(map(axes.count, range(dim))))
            for axes in itertools.product(range(dim), repeat=j)
        )

    return [
        (_multiplicity(i), _derivative(u, i) - (tangential(i) if on_boundary and dim > 1 else 0), f)
        for i, f in flux.items()
    ]


def _stiffness(terms: Terms, n: Expr, order: int) -> Expr:
    """A bound for the squared flux of the terms of one order, over their energy density."""
    own = {(s, t): a for (s, t), a in terms.items() if sum(s) == sum(t) == order}
    if order > 2:
        parts = [a / _multiplicity(s) for (s, t), a in own.items() if s == t]
    else:  # only the normal derivative jumps, and the stiffness along n is enough
        parts = [
            a * math.prod(n[axis] for axis in _axes(s) + _axes(t)) for (s, t), a in own.items()
        ]
    total = ufl.as_ufl(sum(parts))
    # The stiffness of the highest order is positive, in any form that has a lower bound.
    return total if order == max(sum(s) for s, _ in terms) else abs(total)


def _is_uniform(coefficient: Expr) -> bool:
    """Whether a coefficient is made of numbers and constants alone."""
    kinds = ufl.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex
    return all(isinstance(leaf, kinds) for leaf in traverse_unique_terminals(coefficient))


def _penalties(V: fem.FunctionSpace, terms: Terms, k: int) -> dict[int, Expr]:
    """For each j, one cell's penalty on the jump of ∇ʲu, from inverse trace inequalities."""
    mesh = V.mesh
    p = V.ufl_element().degree
    dim = mesh.topology.dim
    n = ufl.FacetNormal(mesh)
    # The cell's height over the facet. UFL has no volume for cells that are not affine.
    height = shortest = abs(JacobianDeterminant(mesh))
    if dim > 1:
        facet = abs(FacetJacobianDeterminant(mesh))
        height = height / facet
        shortest = ufl.min_value(height, facet ** (1 / (dim - 1)))
    is_simplex = geometry.cell_vertices(mesh).shape[1] == dim + 1

    # About twice what stability needs: any more costs digits. Distorted quadrilaterals need most.
    margin = 2 if dim == 1 else 4 if is_simplex else 16

    def penalty(order: int, j: int) -> Expr:
        derivatives = order - 1 - j
        flux_degree = max(p - order + (dim > 1 and not is_simplex), derivatives)
        constant = 2 * p**2 if order == 2 else margin * _trace_constant(flux_degree, derivatives)
        return constant * _stiffness(terms, n, order) / (height * shortest ** (2 * derivatives))

    return {j: sum(penalty(order, j) for order in range(j + 1, k + 1)) for j in range(1, k)}


def _trace_constant(degree: int, derivatives: int) -> float:
    """The largest squared end value of a derivative, among polynomials of unit norm on (0, 1)."""
    return sum(
        (2 * i + 1) * (math.comb(i, derivatives) * math.perm(i + derivatives, derivatives)) ** 2
        for i in range(degree + 1)
    )


def _measures(clamped: Any) -> list[ufl.Measure]:
    """The terms of a measure such as ``ds(1) + ds(2)``."""
    return [] if clamped is None else list(getattr(clamped, "_measures", [clamped]))


def _check_terms(V: fem.FunctionSpace, terms: Any, clamped: Any) -> Terms:
    """Check `divergence_form`'s arguments, and return its nonzero terms as UFL expressions."""
    check.instance("terms", terms, Mapping, "a dict from pairs of multi-indices to coefficients")
    dim = V.mesh.geometry.dim
    checked = {}
    for key, value in terms.items():
        is_pair = isinstance(key, tuple) and len(key) == 2
        if not is_pair or not all(isinstance(i, tuple) and len(i) == dim for i in key):
            raise ValueError(
                f"The key {key!r} is not a pair of multi-indices. Each needs {dim} entries, one "
                "per axis."
            )
        s, t = (tuple(check.integer("a multi-index", i, 0) for i in index) for index in key)
        if not isinstance(value, Expr) and not (np.isrealobj(value) and np.isscalar(value)):
            raise TypeError(f"The coefficient of {key} must be a real number or a UFL expression.")
        if not isinstance(value, Expr) and not math.isfinite(value):
            raise ValueError(f"The coefficient of {key} is not finite. Give it a finite value.")
        a = value if isinstance(value, Expr) else ufl.as_ufl(float(value))
        if a.ufl_shape != () or extract_arguments(a):
            raise ValueError(f"The coefficient of {key} must be a scalar, without u or v in it.")
        if not isinstance(a, ufl.classes.Zero):
            checked[s, t] = a
    if not checked:
        raise ValueError("`terms` is empty or zero. Give it at least one coefficient.")

    k = max(sum(i) for key in checked for i in key)
    degree = V.ufl_element().degree
    if degree < k:
        raise ValueError(
            f"An operator of order {2 * k} needs elements of degree at least {k}, not {degree}. "
            "Raise the degree of the space."
        )
    if k > 1 and dim != V.mesh.topology.dim:
        raise ValueError("Order 4 and above is not supported on surfaces. Use a flat mesh.")
    for measure in _measures(clamped):
        if not isinstance(measure, ufl.Measure) or measure.integral_type() != "exterior_facet":
            raise TypeError("`clamped` must be a boundary measure such as ufl.ds, or None.")
    return checked


def _require_symmetric(V: fem.FunctionSpace, terms: Terms) -> None:
    """Refuse a_στ ≠ a_τσ. Coefficients that are written differently are compared by value."""

    def norm(a: Expr) -> float:
        # The constant keeps the form from being empty.
        form = fem.form((a + fem.Constant(V.mesh, 0.0)) ** 2 * ufl.dx(domain=V.mesh))
        return math.sqrt(V.mesh.comm.allreduce(abs(fem.assemble_scalar(form))))

    # Every rank checks the pairs that differ on any rank, since the check is collective.
    unequal = [(s, t) for (s, t), a in terms.items() if not bool(a == terms.get((t, s), 0))]
    for s, t in sorted(set().union(*V.mesh.comm.allgather(unequal))):
        a, b = (terms.get(key, ufl.as_ufl(0)) for key in ((s, t), (t, s)))
        if norm(a - b) > 1e-12 * norm(a):
            raise ValueError(
                f"The terms are not symmetric: the coefficient of {(s, t)} differs from that of "
                f"{(t, s)}. Give both the same."
            )

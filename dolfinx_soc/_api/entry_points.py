"""The entry points that make a compressed operator from a form."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from mpi4py import MPI

import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_soc._api.compressed_operator import CompressedOperator
from dolfinx_soc._api.form_arguments import check_forms, check_periodic, check_shift
from dolfinx_soc._api.parametric_model import ParametricModel
from dolfinx_soc._fine import FineProblem
from dolfinx_soc._host import Compiler
from dolfinx_soc._model import Options
from dolfinx_soc._native import compile_once
from dolfinx_soc._partition import Partition
from dolfinx_soc._patches import Method
from dolfinx_soc._planning import build_model, choose_polynomials, default_partition
from dolfinx_soc._policy import OperatorState
from dolfinx_soc._storage import is_parametric, load_model, load_parametric
from dolfinx_soc._support import Report, agreed, check, collective_on, require_same


@collective_on("a", "partition")
def compress(
    a: ufl.Form,
    partition: Partition | None = None,
    *,
    bcs: Sequence[fem.DirichletBC] | None = None,
    layers: int | None = None,
    tol: float | None = None,
    degree: int | None = None,
    localization: Literal["super", "energy"] = "super",
    patch_solver: Literal["condensed", "saddle"] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    periodic: Sequence[int] | npt.ArrayLike = (),
    mass: ufl.Form | None = None,
    shift: float | Literal["auto"] | None = None,
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> CompressedOperator:
    """Build a small basis of localized functions for a bilinear form.

    Args:
        a: A symmetric form, on Lagrange, serendipity or Crouzeix-Raviart elements, or a mixed
            element of them. On discontinuous ones it has its own interior penalty. Without
            `shift` it must be positive definite.
        partition: The coarse cells. If left out, they are chosen for an error below 1%.
        bcs: Dirichlet conditions. Later changes of their values are followed.
        layers: The size of every patch: a layer adds all coarse cells that share a vertex.
            If left out, they are chosen. Where localizing does not pay, patches span the domain.
        tol: In place of `layers`, a target for the relative localization error in energy.
        degree: The degree of the measurement polynomials. The default is k - 1 for order 2k, with
            the rigid rotations added where the form gives them no energy.
        localization: "super", or "energy" for the basis of Hou and Zhang.
        patch_solver: "condensed", or "saddle" for one PETSc solve per patch. The default is
            "condensed", unless there are `petsc_options`.
        petsc_options: For the KSP of "saddle", which is MUMPS by default. A field split has the
            fields "0" (the unknowns) and "1" (the multipliers).
        periodic: The axes along which the mesh's bounding box wraps around; or for a cell that is
            no box, the lattice vectors, one per row. Opposite faces need matching nodes. A
            Dirichlet value on one image of a node holds for all its images.
        mass: A symmetric form, such as ``rho * inner(u, v) * dx``. It takes the place of L² in the
            eigenpairs, reduced models and the compression error. It may be semidefinite, as one is
            that leaves out rotations or has only gradients. If not, it weights the measurements.
        shift: For a form that is singular or indefinite, "auto" or a number. The basis is built
            for ``a + shift * mass``, and every result is for `a` itself.
        entity_maps: As for ``LinearProblem``, where a submesh and its parent meet in a form.
        form_compiler_options: As for ``LinearProblem``. Like the maps, they hold for loads too.
        jit_options: As for ``LinearProblem``.

    Raises:
        ValueError, TypeError: On every rank, with the cause and the cure.

    Warns:
        AccuracyWarning: If the basis is poor.

    Example:
        >>> op = soc.compress(a, soc.partition_box(domain, (4, 4)), bcs=bcs)
        >>> op.rank, at_probe(op.solve(L))
        (16, 0.5)
    """
    comm = check.communicator(a, partition)
    with agreed(comm):
        compiler = Compiler(entity_maps, form_compiler_options, jit_options)
        forms = check_forms(a, mass, bcs, compiler, partition)
        V = a.arguments()[0].ufl_function_space()
        forms = forms._replace(shift=check_shift(shift))
        axes = check_periodic(a, periodic, V)
        method = _method(localization, patch_solver, petsc_options)
        layers, tol = check.layers_or_tolerance(layers, tol)
        degree = None if degree is None else check.integer("degree", degree, 0)
    require_same(
        comm,
        partition=partition and partition.num_cells,
        layers=layers,
        tol=tol,
        degree=degree,
        periodic=axes,
        mass=mass is None,
        shift=forms.shift,
        localization=localization,
        patch_solver=method.patch_solver,
    )

    compile_once(comm, jit_options)
    report = Report(comm)
    finest = None
    if partition is None:
        with report.phase("partition"):
            partition, finest = default_partition(a, method, layers)
    with report.phase("assemble"):
        fine = FineProblem(forms, partition, axes)
        fine.require_definite()
        polynomials, may_enrich = choose_polynomials(fine, degree, method)
    is_fixed = layers is not None
    may_enrich = may_enrich and not is_fixed
    options = Options(polynomials, method, report, tol, is_fixed, may_enrich, finest)
    operator = CompressedOperator(OperatorState(build_model(fine, options, layers)))
    report.info("%r", operator)
    return operator


@collective_on("a")
def load(
    path: str | os.PathLike[str],
    a: ufl.Form | None = None,
    bcs: Sequence[fem.DirichletBC] | None = None,
    *,
    mass: ufl.Form | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    entity_maps: Any = None,
    form_compiler_options: Mapping[str, Any] | None = None,
    jit_options: Mapping[str, Any] | None = None,
) -> Any:
    """Read an operator or a parametric model, as its `save` wrote it.

    An operator is read collectively, on any number of ranks, and needs its form. A parametric model
    needs only the path, and any process may read it alone.

    Args:
        path: The file.
        a: The form that was compressed, with the coefficients that it had.
        bcs: Conditions on the same degrees of freedom. Their values may differ.
        mass: The mass form that it was compressed with, if any. A shift is in the file.
        petsc_options: For later patch solves. Of the stored ones, only those are honoured that
            choose a method or set a number.
        entity_maps: As for ``LinearProblem``, where a submesh and its parent meet in a form.
        form_compiler_options: As for ``LinearProblem``. Like the maps, they hold for loads too.
        jit_options: As for ``LinearProblem``.

    Raises:
        ValueError: If the file is damaged or too new, or if the mesh, the space, the
            conditions or the matrix is not the one that was saved.

    Example:
        >>> op.save("square.soc")
        >>> at_probe(soc.load("square.soc", a, bcs).solve(L))
        0.5
    """
    comm = check.communicator(a)
    with agreed(comm):
        if has_parameters := is_parametric(path):
            compile_once(MPI.COMM_SELF, jit_options)
            model = ParametricModel(load_parametric(path))
        elif a is None:
            raise TypeError(f"{path} holds an operator, which needs its form. Pass that as `a`.")
    require_same(comm, path=has_parameters)
    if has_parameters:
        return model
    assert a is not None
    with agreed(comm):
        forms = check_forms(a, mass, bcs, Compiler(entity_maps, form_compiler_options, jit_options))
        _method("super", None, petsc_options)
    require_same(comm, mass=mass is None)
    compile_once(comm, jit_options)
    report = Report(comm)
    with report.phase("load"):
        return CompressedOperator(OperatorState(load_model(path, forms, petsc_options, report)))


def _method(localization: Any, patch_solver: Any, petsc_options: Any) -> Method:
    """Check the arguments that choose how patches are solved, and fill in their defaults."""
    petsc_options = {} if petsc_options is None else petsc_options
    check.instance("petsc_options", petsc_options, Mapping, "a dict")
    for key in petsc_options:
        check.instance("a key of petsc_options", key, str, "a string")
    if patch_solver is None:
        patch_solver = "saddle" if petsc_options else "condensed"
    check.choice("patch_solver", patch_solver, "condensed", "saddle")
    if petsc_options and patch_solver == "condensed":
        raise ValueError(
            '`petsc_options` have no effect on "condensed". Pass patch_solver="saddle".'
        )
    check.choice("localization", localization, "super", "energy")
    return Method(localization, patch_solver, dict(petsc_options))

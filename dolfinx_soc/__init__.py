"""Sparse operator compression for DOLFINx.

The public names are those in `__all__`, and `dolfinx_soc.plot`. Every call is collective, unless it
says otherwise.

All examples start from this one. It solves -Δu = 1 in the unit square, with u = 0 on the left side,
so that u = x - x²/2.

    >>> from mpi4py import MPI
    >>> import numpy as np
    >>> import ufl
    >>> from dolfinx import fem, mesh
    >>> import dolfinx_soc as soc
    >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
    >>> V = fem.functionspace(domain, ("Lagrange", 1))
    >>> w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    >>> k = fem.Constant(domain, 1.0)
    >>> a = k * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    >>> L = v * ufl.dx
    >>> left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    >>> bcs = [fem.dirichletbc(0.0, left, V)]
    >>> probe = soc.point_load(V, (1.0, 0.5))
    >>> def at_probe(u):
    ...     return round(probe.dot(u.x.petsc_vec), 2)
    >>> op = soc.compress(a, bcs=bcs)
    >>> at_probe(op.solve(L))
    0.5

They also use a reduced model of that operator, a parametric model for any k, and a random field.

    >>> reduced = op.reduced_model(inputs=[L], outputs=[probe])
    >>> model = soc.parametric(a, [soc.Parameter(k, 0.1, 10)], L, [probe], bcs=bcs)
    >>> field = soc.compress_kernel(soc.matern(nu=1.5, length=0.5), V)
"""

from importlib.util import find_spec as _find_spec

if _missing := [name for name in ("dolfinx", "petsc4py", "slepc4py") if not _find_spec(name)]:
    raise ImportError(
        f"dolfinx-soc needs DOLFINx with PETSc and SLEPc, and cannot find {', '.join(_missing)}. "
        "Get them from conda (conda install -c conda-forge fenics-dolfinx slepc4py), Debian "
        "(apt install python3-dolfinx python3-slepc4py), Spack or the dolfinx/dolfinx Docker "
        "image. Or, on Linux with Python 3.12 or later, take a third-party wheel: "
        "pip install '.[binary]' in a clone of dolfinx-soc."
    )

# First, or the binary wheel's DOLFINx does not find the MPI library.
from mpi4py import MPI as _MPI  # noqa: F401

from dolfinx_soc._api import (
    CompressedKernel,
    CompressedOperator,
    LinearProblem,
    ParametricModel,
    ReducedModel,
    compress,
    compress_kernel,
    load,
    parametric,
)
from dolfinx_soc._covariance import matern
from dolfinx_soc._host import divergence_form, point_load, point_loads, region_loads
from dolfinx_soc._partition import Partition, partition_box, partition_graph, partition_tags
from dolfinx_soc._support import AccuracyWarning
from dolfinx_soc._support import end_job_on_uncaught_errors as _end_job_on_uncaught_errors
from dolfinx_soc._terms import Parameter

_end_job_on_uncaught_errors()

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "CompressedKernel",
    "CompressedOperator",
    "LinearProblem",
    "Parameter",
    "ParametricModel",
    "Partition",
    "ReducedModel",
    "compress",
    "compress_kernel",
    "divergence_form",
    "load",
    "matern",
    "parametric",
    "partition_box",
    "partition_graph",
    "partition_tags",
    "point_load",
    "point_loads",
    "region_loads",
]

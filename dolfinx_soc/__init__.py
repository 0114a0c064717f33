"""Sparse operator compression for DOLFINx.

::

    op = soc.compress(a, bcs=bcs)  # once
    u = op.solve(L)                # for each load

Every call is collective. The public names are those in `__all__`, and `dolfinx_soc.plot`.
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
from dolfinx_soc._parametric import Parameter
from dolfinx_soc._partition import Partition, partition_box, partition_graph, partition_tags
from dolfinx_soc._support import AccuracyWarning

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

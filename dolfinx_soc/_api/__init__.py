"""The public calls and classes. They check arguments, and leave the work to the folders below."""

from dolfinx_soc._api.compressed_base import CompressedBase, layers_around
from dolfinx_soc._api.compressed_kernel import CompressedKernel
from dolfinx_soc._api.compressed_operator import CompressedOperator
from dolfinx_soc._api.entry_points import compress, load
from dolfinx_soc._api.kernel_entry import compress_kernel
from dolfinx_soc._api.linear_problem import LinearProblem
from dolfinx_soc._api.parametric_entry import parametric
from dolfinx_soc._api.parametric_model import ParametricModel
from dolfinx_soc._api.reduced_model import ReducedModel

__all__ = [
    "CompressedBase",
    "CompressedKernel",
    "CompressedOperator",
    "LinearProblem",
    "ParametricModel",
    "ReducedModel",
    "compress",
    "compress_kernel",
    "layers_around",
    "load",
    "parametric",
]

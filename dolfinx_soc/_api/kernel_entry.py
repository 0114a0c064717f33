"""The entry point that makes a compressed covariance from a kernel."""

from collections.abc import Mapping
from typing import Any, Literal

from dolfinx import fem

from dolfinx_soc._api.compressed_kernel import CompressedKernel
from dolfinx_soc._covariance import Kernel, KernelCompressor, KernelOptions, Traits
from dolfinx_soc._host import Compiler, elements, inspection
from dolfinx_soc._partition import Partition, require_partition
from dolfinx_soc._support import agreed, check, collective_on, require_same


@collective_on("V", "partition")
def compress_kernel(
    kernel: Kernel,
    V: fem.FunctionSpace,
    partition: Partition | None = None,
    *,
    layers: int | None = None,
    tol: float | None = None,
    degree: int = 0,
    localization: Literal["super", "energy"] = "super",
    jit_options: Mapping[str, Any] | None = None,
) -> CompressedKernel:
    """Build a small basis of localized functions from a covariance function alone.

    For a given partition, time and memory are linear in the nodes if the kernel is smooth away
    from x = y. Where it is not, every pair of nodes is evaluated. On one process, a default basis
    is built at its first use, which samples and kriging are not.

    Args:
        kernel: ``kernel(x, y)`` takes two broadcastable arrays whose first axis is the
            coordinate. See `matern`.
        V: A scalar Lagrange space, continuous or not. ``("DG", 0)`` gives a value per cell.
        partition: The coarse cells. If left out, they are chosen to capture 95% of the variance
            or more, with up to about 1,000 functions.
        layers: The size of every patch. If left out, the patches grow until localization loses
            less than the coarse cells do, or than 1e-3 of the covariance; on default cells, 3%.
        tol: In place of `layers`, a target for the localization error, relative to the norm
            of the covariance.
        degree: The degree of the measurement polynomials.
        localization: "super" predicts the field on each coarse cell from the measurements in
            its patch. "energy" cuts off the functions of Hou and Zhang, and needs more layers.
        jit_options: As for ``fem.form``.

    Example:
        >>> def gaussian(x, y):
        ...     return np.exp(-((x - y) ** 2).sum(axis=0))
        >>> soc.compress_kernel(gaussian, V).captured_variance > 0.99
        True
    """
    compiler = Compiler(jit_options=jit_options)
    comm = check.communicator(V, partition)
    with agreed(comm):
        if not callable(kernel):
            raise TypeError(f"`kernel` must be a function of x and y, not {type(kernel).__name__}.")
        inspection.require_supported(V)
        if elements.num_components(V) > 1:
            raise ValueError(
                "Vector-valued spaces are not supported for kernels. Use a scalar one."
            )
        if not elements.is_nodal(V):
            raise ValueError("Kernels need an element whose values are nodal. Use a Lagrange one.")
        if partition is not None:
            require_partition(partition, V.mesh)
        layers, tol = check.layers_or_tolerance(layers, tol)
        degree = check.integer("degree", degree, 0)
        check.choice("localization", localization, "super", "energy")
        compiler.require_valid()
    require_same(
        comm,
        partition=partition and partition.num_cells,
        layers=layers,
        tol=tol,
        degree=degree,
        localization=localization,
    )
    options = KernelOptions(partition, layers, tol, degree, localization)
    return CompressedKernel(KernelCompressor(Traits(kernel, V), V, options, compiler))

"""Samples of random fields, free and conditioned, beside GSTools."""

from typing import Any

from mpi4py import MPI  # noqa: F401 (before PETSc)

import numpy as np
from dolfinx import fem, mesh

import dolfinx_soc as soc

import cases
from cases import comm, in_turn, materials, timed


def _kernel_and_peer(name: str) -> tuple[Any, Any]:
    """A covariance with a length of about 0.25, for us and for GSTools."""
    import gstools

    def distance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 4 * np.sqrt((x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2)

    def spherical(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        r = np.minimum(distance(x, y), 1)
        return 1 - r * (1.5 - 0.5 * r * r)

    def gaussian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.exp(-np.pi / 4 * distance(x, y) ** 2)

    gstools.config.NUM_THREADS = 1
    if name == "spherical":
        kernel, model = spherical, gstools.Spherical(dim=2, len_scale=0.25)
    elif name == "exponential":
        kernel, model = soc.matern(0.5, 0.25), gstools.Exponential(dim=2, len_scale=0.25)
    elif name == "Gaussian":
        kernel, model = gaussian, gstools.Gaussian(dim=2, len_scale=0.25)
    else:  # its length is √2 times shorter for the same covariance
        nu = float(name.split()[-1])
        kernel, model = soc.matern(nu, 0.25), gstools.Matern(dim=2, nu=nu, len_scale=0.25 / 2**0.5)
    assert np.isclose(model.covariance(0.2), kernel(np.array([[0.2], [0]]), np.zeros((2, 1))))
    return kernel, model


def _nodes(n: int) -> tuple[fem.FunctionSpace, np.ndarray]:
    domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    fem.form(materials.mass(V))
    return V, V.tabulate_dof_coordinates()[:, :2].T


def fields(name: str, n: int) -> dict[str, Any]:
    """A random field, beside GSTools' randomization method on the same nodes."""
    import gstools

    (kernel, model), (V, x), rng = _kernel_and_peer(name), _nodes(n), np.random.default_rng(0)
    compression, field = timed(lambda: soc.compress_kernel(kernel, V))
    first = timed(lambda: field.sample(rng))[0]
    memory = cases.peak_megabytes()
    places = field._places.x
    probes = rng.integers(places.shape[1], size=32)
    exact = kernel(places[:, probes, None], places[:, None, :])
    peer = gstools.SRF(model)
    return {
        "compress": compression,
        "first": compression + first,
        "sample": in_turn(21, lambda: field.sample(rng))[0],
        "peer": timed(lambda: peer(x, seed=int(rng.integers(1000))), 2 if n < 500 else 1)[0],
        "error": np.abs(field._vecchia_factor._covariance(probes) - exact).max(),
        "memory": memory,
    }


def kriged_mean(count: int, n: int) -> dict[str, Any]:
    """The mean alone for an exponential field, beside GSTools' simple kriging."""
    import gstools

    (kernel, model), (V, x) = _kernel_and_peer("exponential"), _nodes(n)
    points = np.random.default_rng(0).random((count, 2))
    values = gstools.SRF(model)(points.T, seed=0)
    seconds = in_turn(
        5,
        lambda: soc.compress_kernel(kernel, V).condition(points, values).mean,
        lambda: gstools.krige.Simple(model, points.T, values)(x, return_var=False),
    )
    return {"ratio": seconds[0] / seconds[1]}


def wells(count: int, n: int) -> dict[str, Any]:
    """An exponential field with exact values at some points, beside GSTools' CondSRF."""
    import gstools

    (kernel, model), (V, x) = _kernel_and_peer("exponential"), _nodes(n)
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    values = gstools.SRF(model)(points.T, seed=0)

    def ours() -> tuple[Any, ...]:
        given = soc.compress_kernel(kernel, V).condition(points, values)
        return given, given.variance, given.sample(rng)

    def theirs() -> tuple[Any, ...]:
        given = gstools.CondSRF(gstools.krige.Simple(model, points.T, values))
        return given, given(x, seed=1, chunk_size=4096)

    (first, (given, *_)), (peers_first, (peer, _)) = timed(ours), timed(theirs)
    pairs = (given.mean, peer.krige.field), (given.variance, peer.krige.krige_var)
    return {
        "first": [first, peers_first],
        "later": [in_turn(21, lambda: given.sample(rng))[0], timed(lambda: peer(seed=2))[0]],
        "difference": max(np.abs(u.x.array - other).max() for u, other in pairs),
    }

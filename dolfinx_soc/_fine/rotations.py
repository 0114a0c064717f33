"""The test for whether a form is one of elasticity, whose rotations must be measured too."""

import itertools

import numpy as np

from dolfinx_soc._fine.assembled_form import AssembledForm
from dolfinx_soc._host import elements
from dolfinx_soc._support import anywhere


def rotations_are_free(stiffness: AssembledForm) -> bool:
    """Whether the cell integrals give some rotation next to none of the energy of its shear.

    The energies are compared on single fine cells, where a mass term or a shift counts for little.
    """
    V = stiffness.unknowns.V
    num_cells = len(stiffness.unknowns.partition.labels)
    dim = V.mesh.geometry.dim
    if tuple(V.value_shape) != (dim,) or dim == 1 or V.ufl_element().is_mixed:
        return False
    cells = np.unique((np.arange(min(num_cells, 2000)) * 0.6180339887 % 1 * num_cells).astype(int))
    nodes = np.zeros_like(V.dofmap.list)
    labels = np.full(len(V.dofmap.list), -1)
    nodes[cells] = np.arange(nodes[cells].size).reshape(nodes[cells].shape)
    labels[cells] = 0
    matrix = stiffness.broken(nodes, labels, "cells")
    x = elements.interpolate(V, cells, lambda x: x - x.mean(axis=2, keepdims=True))

    def energies(i: int, j: int, sign: int) -> np.ndarray:
        field = np.zeros((*x.shape[1:], dim))
        field[..., i] = x[j]
        field[..., j] = sign * x[i]
        return np.abs((field * (matrix @ field.ravel()).reshape(field.shape)).sum(axis=(1, 2)))

    planes = itertools.combinations(range(dim), 2) if len(cells) else ()
    is_free = [(energies(i, j, -1) < 0.05 * energies(i, j, 1)).mean() > 0.01 for i, j in planes]
    return anywhere(stiffness.unknowns.comm, any(is_free))

"""What a file keeps of the user's problem, so that loading can tell whether it is the same."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_soc._fine import AssembledForm, Forms, Unknowns, fixed_mask
from dolfinx_soc._host import geometry
from dolfinx_soc._storage.keys import Keys, fingerprint
from dolfinx_soc._support import mix, petsc


class NamedUnknowns(NamedTuple):
    """The key and the sign of each owned unknown, neither of which depends on the numbering."""

    keys: np.ndarray
    signs: np.ndarray


def identity_of(V: fem.FunctionSpace, keys: Keys, forms: Forms) -> dict[str, Any]:
    """The header's fields that identify the mesh, the space and the Dirichlet conditions."""
    comm = V.mesh.comm
    return {
        "box": np.array(geometry.bounding_box(V.mesh)).tolist(),
        "mesh": f"{fingerprint(comm, keys.cells):016x}",
        "space": f"{fingerprint(comm, keys.dofs):016x}",
        "conditions": f"{fingerprint(comm, keys.dofs[fixed_mask(V, forms.bcs)]):016x}",
    }


def name_unknowns(unknowns: Unknowns, keys: Keys) -> NamedUnknowns:
    """Give each unknown its sign, and the sum of its degrees of freedom's keys."""
    # In halves, which a sum of doubles keeps exact.
    high, low = (
        unknowns.restrict(half.astype(np.float64)).astype(np.uint64)
        for half in np.divmod(keys.dofs, np.uint64(2**32))
    )
    return NamedUnknowns((high << np.uint64(32)) + low, np.sign(unknowns.restrict(keys.signs)))


def signature_of(form: AssembledForm, named: NamedUnknowns) -> tuple[np.ndarray, np.ndarray]:
    """Multiply a matrix by a vector that the keys decide. Also returns each row's scale."""
    unknowns = form.unknowns
    scale = np.sqrt(np.abs(unknowns.restrict(petsc.diagonal(form.full))))
    z = (1 + mix(named.keys) / 2.0**64) / np.where(scale > 0, scale, 1)
    product = unknowns.restrict(petsc.multiply(form.full, unknowns.extend(named.signs * z)))
    return named.signs * product, scale

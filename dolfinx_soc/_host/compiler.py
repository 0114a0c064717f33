"""The compilation of forms and expressions with the user's options."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_soc._host import compat
from dolfinx_soc._support import check


class Compiler(NamedTuple):
    """A callable that compiles forms, with the arguments that ``fem.form`` takes from the user."""

    entity_maps: Any = None
    form_compiler_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None

    def __call__(self, form: ufl.Form | fem.Form) -> fem.Form:
        """The form, compiled unless it is already."""
        if not isinstance(form, ufl.Form):
            return form
        return fem.form(
            form,
            form_compiler_options=dict(self.form_compiler_options or {}),
            jit_options=dict(self.jit_options or {}),
            entity_maps=self.entity_maps,
        )

    def expression(self, expression: Any, points: np.ndarray, mesh: Mesh) -> fem.Expression:
        """A UFL expression, compiled for some reference points."""
        return fem.Expression(
            expression, points, mesh.comm, jit_options=dict(self.jit_options or {})
        )

    def require_valid(self) -> None:
        """Refuse arguments of the wrong type."""
        if self.entity_maps is not None and not compat.are_entity_maps(self.entity_maps):
            raise TypeError(
                "`entity_maps` must be a list of the maps that create_submesh returns, or in "
                "DOLFINx 0.9 a dict from meshes to arrays."
            )
        for name in ("form_compiler_options", "jit_options"):
            check.instance(name, getattr(self, name), (Mapping, type(None)), "a dict")

    def own(self, form: ufl.Form) -> fem.Form:
        """Compile one of our own forms, without the user's choice of quadrature or entity maps."""
        return Compiler(jit_options=self.jit_options)(form)

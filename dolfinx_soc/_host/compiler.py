"""How the user's forms are compiled."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from dolfinx import fem


class Compiler(NamedTuple):
    """The arguments that `LinearProblem` passes on to ``fem.form``."""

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

    def own(self, form: ufl.Form) -> fem.Form:
        """One of our own forms, which the user's choice of quadrature is not to change."""
        return Compiler(jit_options=self.jit_options)(form)

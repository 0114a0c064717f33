"""The interface to DOLFINx and UFL: versions, meshes as arrays, and forms to check or to write."""

from dolfinx_soc._host import broken_form, compat, elements, geometry, inspection
from dolfinx_soc._host.compiler import Compiler
from dolfinx_soc._host.forms import divergence_form
from dolfinx_soc._host.geometry import bounding_box
from dolfinx_soc._host.points import (
    are_in_mesh,
    check_points,
    point_load,
    point_loads,
    require_in_mesh,
)
from dolfinx_soc._host.regions import region_loads

__all__ = [
    "Compiler",
    "are_in_mesh",
    "bounding_box",
    "broken_form",
    "check_points",
    "compat",
    "divergence_form",
    "elements",
    "geometry",
    "inspection",
    "point_load",
    "point_loads",
    "region_loads",
    "require_in_mesh",
]

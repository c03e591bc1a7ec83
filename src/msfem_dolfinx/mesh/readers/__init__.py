"""Readers of simplex meshes, one per format."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from msfem_dolfinx.mesh.readers.gmsh import read_gmsh
from msfem_dolfinx.mesh.readers.source import MeshError, MeshSource
from msfem_dolfinx.mesh.readers.xdmf import read_xdmf

_READERS = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf}


def read_mesh(path: Path, scale: float = 1.0, field: str | None = None) -> MeshSource:
    """With its coordinates times `scale`, and the values of a `field`. Raises MeshError."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise MeshError(
            "is neither a Gmsh mesh (.msh) nor XDMF (.xdmf), by its extension; "
            f"`gmsh {path.name} -save -o mesh.msh` or `meshio convert {path.name} mesh.xdmf` "
            "converts most others"
        )
    try:
        source = reader(path, field)
    except OSError as error:
        raise MeshError(f"cannot be read: {error.strerror or error}") from None
    return replace(source, points=scale * source.points)

"""Make the mesh of the `hole` example, and the tests' samples of Gmsh's four formats.

pip install gmsh && python scripts/make_meshes.py
"""

from pathlib import Path

import gmsh

ROOT = Path(__file__).resolve().parents[1]
FORMATS = {"22": (2.2, 0), "22_binary": (2.2, 1), "41": (4.1, 0), "41_binary": (4.1, 1)}


def name(dim: int, label: str, *box: float) -> None:
    """Put the entities inside a box (x0, y0, z0, x1, y1, z1) into a physical group."""
    padded = [x - 1e-4 for x in box[:3]] + [x + 1e-4 for x in box[3:]]
    tags = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*padded, dim)]
    gmsh.model.addPhysicalGroup(dim, tags, name=label)


def generate(dim: int, size: float) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(dim)


def write(path: Path, version: float = 4.1, binary: int = 0) -> None:
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    path.parent.mkdir(exist_ok=True)
    gmsh.write(str(path))


def plate_with_hole() -> None:
    """A 2 x 1 plate with a hole in a round collar."""
    gmsh.clear()
    shapes = gmsh.model.occ
    plate = shapes.addRectangle(0, 0, 0, 2, 1)
    collar, hole = (shapes.addDisk(0.8, 0.5, 0, radius, radius) for radius in (0.36, 0.22))
    pieces, _ = shapes.fragment([(2, plate)], [(2, collar)])
    shapes.cut(pieces, [(2, hole)])
    shapes.synchronize()
    inner, outer = sorted(gmsh.model.getEntities(2), key=lambda piece: shapes.getMass(*piece))
    gmsh.model.addPhysicalGroup(2, [outer[1]], name="plate")
    gmsh.model.addPhysicalGroup(2, [inner[1]], name="collar")
    name(1, "left", 0, 0, 0, 0, 1, 0)
    name(1, "right", 2, 0, 0, 2, 1, 0)
    name(1, "hole", 0.58, 0.28, 0, 1.02, 0.72, 0)
    generate(2, 0.17)
    write(ROOT / "configs" / "hole.msh")


def two_blocks() -> None:
    """A unit cube halved at x = 0.5, with groups that overlap, share names and lie inside."""
    gmsh.clear()
    shapes = gmsh.model.occ
    left, right = (shapes.addBox(x, 0, 0, 0.5, 1, 1) for x in (0, 0.5))
    shapes.fragment([(3, left)], [(3, right)])
    shapes.synchronize()
    name(3, "whole", 0, 0, 0, 1, 1, 1)
    name(3, "left", 0, 0, 0, 0.5, 1, 1)
    name(3, "right", 0.5, 0, 0, 1, 1, 1)
    name(2, "left", 0, 0, 0, 0, 1, 1)
    name(2, "far end", 1, 0, 0, 1, 1, 1)
    name(2, "joint", 0.5, 0, 0, 0.5, 1, 1)
    name(1, "left", 0, 0, 0, 0, 1, 0)
    generate(3, 2.0)
    for suffix, (version, binary) in FORMATS.items():
        write(ROOT / "tests" / "mesh" / "meshes" / f"blocks_{suffix}.msh", version, binary)


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 2)
    plate_with_hole()
    two_blocks()
    gmsh.finalize()

"""Meshes with parametric nodes, quadrilaterals or higher orders, and in any coordinate plane."""

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from test_simplex_input import load, measures

from msfem_dolfinx import run
from msfem_dolfinx.config import load_config
from msfem_dolfinx.mesh.domain import create_domain

# Two cells of a unit square, on a lattice of 5 x 3 nodes that has their midpoints too.
POINTS = np.array([(i / 4, j / 2, 0) for j in range(3) for i in range(5)])
LEFT = {
    "triangle": [[0, 2, 12], [0, 12, 10]],
    "triangle6": [[0, 2, 12, 1, 7, 6], [0, 12, 10, 6, 11, 5]],
    "quad": [[0, 2, 12, 10]],
    "quad8": [[0, 2, 12, 10, 1, 7, 11, 5]],
    "quad9": [[12, 10, 0, 2, 11, 5, 1, 7, 6]],
}
REGIONS = {"coefficient": {"regions": {1: 1, 2: 4}}}


def write(path, kind, points=POINTS, binary=False):
    cells = np.concatenate([LEFT[kind], np.add(LEFT[kind], 2)])
    tags = [np.repeat([1, 2], len(cells) // 2)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    options = {"file_format": "gmsh22", "binary": binary} if path.suffix == ".msh" else {}
    meshio.write(path, meshio.Mesh(points, [(kind, cells)], cell_data=data), **options)
    return path


def bends(path):
    config = load_config({"coefficient": 1, "domain": {"mesh": path}})
    return create_domain(config, MPI.COMM_SELF).medium.bends


@pytest.mark.parametrize("kind", LEFT)
@pytest.mark.parametrize(("name", "binary"), [("a.msh", False), ("a.msh", True), ("a.xdmf", None)])
def test_quadrilaterals_and_second_order_cells_give_the_same_triangles(
    tmp_path, kind, name, binary
):
    path, plain = write(tmp_path / name, kind, binary=binary), write(tmp_path / "b.msh", "triangle")
    assert load(path, **REGIONS).fingerprint == load(plain, **REGIONS).fingerprint
    assert bends(path) is None


def test_a_quadrilateral_with_a_reflex_corner_is_cut_inside(tmp_path):
    dart = np.array([[0, 0, 0], [5, -1, 0], [4, 0, 0], [5, 1, 0.0]])
    for shift in range(4):
        mesh = meshio.Mesh(dart, [("quad", [np.roll(np.arange(4), shift)])])
        meshio.write(tmp_path / "a.xdmf", mesh)
        assert measures(load(tmp_path / "a.xdmf"))[None] == pytest.approx(4)


def test_parametric_nodes(tmp_path):
    plain = write(tmp_path / "a.msh", "triangle")
    head, _, rest = plain.read_text().partition("$Nodes")
    places = ["0 1", "1 4 0.25", "2 1 0.5 0.5", "3 1"]
    nodes = "".join(f"{k + 1} {x} {y} {z} {places[k % 4]}\n" for k, (x, y, z) in enumerate(POINTS))
    tail = rest.partition("$EndNodes")[2]
    (tmp_path / "b.msh").write_text(f"{head}$ParametricNodes\n15\n{nodes}$EndParametricNodes{tail}")
    assert load(tmp_path / "b.msh", **REGIONS).fingerprint == load(plain, **REGIONS).fingerprint


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "axes"), [([0, 2, 1], "xz"), ([2, 0, 1], "yz")])
def test_a_flat_mesh_keeps_the_names_of_its_plane(tmp_path, columns, axes):
    """Layers of 1 and 4 carry the flux 1.6 times the mean of u on the inlet."""
    across, along = axes
    path = write(tmp_path / "a.msh", "quad", (POINTS + np.array([0, 0, 7]))[:, columns])
    assert set(load(path).parts) == {axis + end for axis in axes for end in ("min", "max")}
    ends = {f"{across}min": {"dirichlet": f"2*{along}"}, f"{across}max": {"dirichlet": 0}}
    keys = {"boundary": ends, "quantities": {"q": {"flux": f"{across}min"}}, "fine": {"cells": 4}}
    flux = run({"domain": {"mesh": path}, **REGIONS, **keys}).summary["quantities"]["q"]
    assert abs(flux["value"]) == pytest.approx(1.6, rel=0.02)
    assert min(abs(flux["lower"]), abs(flux["upper"])) <= 1.6 + 1e-9
    assert max(abs(flux["lower"]), abs(flux["upper"])) >= 1.6 - 1e-9

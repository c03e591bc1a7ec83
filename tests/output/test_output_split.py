"""`solution.xdmf` holds the computed solution at any degree, on cells split at their nodes."""

import meshio
import numpy as np
import pytest
from mpi4py import MPI

import dolfinx

import msfem_dolfinx as msfem

QUIET = {"output": {"pictures": False}}


def check_thin_strip(folder):
    """It is one cell across, so every vertex lies on the boundary, where u is 0."""
    config = {"coefficient": 1, "domain": {"box": [[0, 0], [10, 1]]}, "adapt": {"tolerance": 0.05}}
    result = msfem.run(config | QUIET, output=folder)
    read = meshio.read(f"{folder}/solution.xdmf")
    values, points = read.point_data["solution"], read.points
    np.testing.assert_allclose(values, result.evaluate(points), atol=1e-12)
    x, y = points[:, :2].T
    middle = abs(x - 5) < 1
    np.testing.assert_allclose(values[middle], (y * (1 - y) / 2)[middle], atol=2e-3)
    assert values.max() > 0.11


def test_a_thin_strip_is_not_zero_everywhere(tmp_path, mpirun):
    check_thin_strip(tmp_path / "one")
    script = f"import test_output_split as t; t.check_thin_strip({str(tmp_path / 'two')!r})"
    process = mpirun(2, "-m", "mpi4py", "-c", script)
    assert process.returncode == 0, process.stderr


def domain_of(cell):
    if cell == "triangle":
        return {"domain": {"mesh": dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)}}
    if cell == "tetrahedron":
        return {"domain": {"mesh": dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)}}
    dim = ["interval", "quadrilateral", "hexahedron"].index(cell) + 1
    return {"domain": {"box": [[0] * dim, [1] * dim]}, "coarse": {"cells": 1}}


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 4), ("triangle", 3), ("quadrilateral", 4), ("tetrahedron", 2), ("hexahedron", 2)],
)
def test_the_parts_have_the_values_and_the_mean_fluxes_of_a_quadratic(cell, degree, tmp_path):
    config = {
        "coefficient": 3,
        "source": -6,
        "boundary": {"all": {"dirichlet": "x^2"}},
        "fine": {"cells": 1, "degree": degree, "assembly": "tensor"},
    }
    msfem.run(config | domain_of(cell) | QUIET, comm=MPI.COMM_SELF, output=tmp_path)
    split, whole = (meshio.read(tmp_path / f"solution.{kind}") for kind in ("xdmf", "vtu"))
    np.testing.assert_allclose(split.point_data["solution"], split.points[:, 0] ** 2, atol=1e-8)
    assert len(np.unique(split.cells[0].data)) == len(split.points) == len(whole.points)
    centres = split.points[split.cells[0].data].mean(axis=1)
    flux = split.cell_data["flux_cell_mean"][0]
    np.testing.assert_allclose(flux, centres * [6, 0, 0], atol=1e-6)
    np.testing.assert_allclose(split.cell_data["coefficient_cell_mean"][0], 3)

"""A DG0 function of DOLFINx as the coefficient."""

import numpy as np
import pytest
from mpi4py import MPI

import dolfinx
from dolfinx.mesh import CellType

import msfem_dolfinx as msfem

FLOW = {
    "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
    "quantities": {"flow": {"flux": "xmax"}},
}
FACES, LAYERS = np.array([2.0, 2.5, 4.0, 5.0]), np.array([1.0, 7.0, 0.25])
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def laminate(cell, comm=MPI.COMM_SELF, rank=0):
    """Uneven layers across x, on a unit cross section. Other axes conduct three times as well."""
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(comm, 3)
    elif cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 2, CellType[cell])
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, 3, 1, 1, CellType[cell])
    mesh.geometry.x[:, 0] = np.interp(3 * mesh.geometry.x[:, 0], range(4), FACES)
    dim = mesh.topology.dim
    diagonal = np.array([1.0, 3, 3])[:dim]
    tensor = np.array([np.array(1.0), diagonal, np.diag(diagonal)][rank])
    function = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh, ("DG", 0, tensor.shape or None))
    )
    function.interpolate(lambda x: np.outer(tensor, LAYERS[np.searchsorted(FACES, x[0]) - 1]))
    return function


def check_laminate(cell, comm, rank=0):
    fine = {"degree": 1, "assembly": "tensor"}
    fine |= {"cells": 2} if cell in ("triangle", "tetrahedron") else {"refine": 1}
    result = msfem.run(FLOW | {"coefficient": laminate(cell, comm, rank), "fine": fine}, comm=comm)
    resistance = np.concatenate([[0], np.cumsum(np.diff(FACES) / LAYERS)])
    assert result.guarantee == "strict"
    for end in ("lower", "upper"):
        assert result.quantities["flow"][end] == pytest.approx(1 / resistance[-1], rel=1e-6)
    found = result.evaluate(FACES[:, None] * [1, 0, 0])
    np.testing.assert_allclose(found, resistance / resistance[-1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "rank"), [*((cell, 0) for cell in CELLS), ("triangle", 2), ("quadrilateral", 1)]
)
def test_a_laminate_has_its_harmonic_mean(cell, rank):
    check_laminate(cell, MPI.COMM_SELF, rank)


def on_ranks():
    for cell in ("triangle", "quadrilateral"):
        check_laminate(cell, MPI.COMM_WORLD)


def test_a_distributed_function_is_gathered(mpirun):
    process = mpirun(2, "-m", "mpi4py", "-c", "import test_media_function as t; t.on_ranks()")
    assert process.returncode == 0, process.stderr


def test_a_function_on_a_grid_can_be_upscaled():
    result = msfem.upscale({"coefficient": laminate("quadrilateral", rank=2)}, comm=MPI.COMM_SELF)
    mean = 3 * np.average(LAYERS, weights=np.diff(FACES))
    assert result.effective["yy"]["lower"] == pytest.approx(mean, rel=1e-6)


def test_other_functions_are_refused_by_cause():
    def refused(words, function, **more):
        with pytest.raises(msfem.InputError, match=words):
            msfem.run({"coefficient": function, **more}, comm=MPI.COMM_SELF)

    triangles, bricks = laminate("triangle"), laminate("quadrilateral")
    mesh = triangles.function_space.mesh
    refused("constant on each", dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1))))
    refused("all 2 x 2", dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (3,)))))
    other = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    refused("not the mesh of", triangles, domain={"mesh": other})
    triangles.x.array[3] = -1
    refused("negative on 1 of 12 cells", triangles)
    x = bricks.function_space.mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0]
    refused("no grid along the axes", bricks)

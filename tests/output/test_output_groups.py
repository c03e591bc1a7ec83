"""All that a result hands out, where the elements are ragged groups of the user's cells."""

import meshio
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from small_results import integral, on_mesh, simplices, solved, unequal
from test_inner_parts import halves
from test_output_basis import NEUMANN, ROBIN, check_by_hand
from test_output_connected import SIDES, SQUARE, check_connected, check_tags
from test_output_fields import sample
from test_output_spaces import check_balance

import dolfinx

SELF = MPI.COMM_SELF
GROUPS = {"coarse": {"groups": max(6, 3 * MPI.COMM_WORLD.size)}}
LINEAR = {"fine": {"cells": 1, "degree": 1, "assembly": "tensor"}}


def check_files(dim, comm, folder):
    mesh = simplices(dim, 10 if dim == 2 else 4, comm)
    config = on_mesh(mesh, coefficient=2, output={"pictures": False}, **GROUPS, **LINEAR)
    result = solved(config, comm)
    u = result.function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    nodes = u.function_space.tabulate_dof_coordinates()[:, :dim]
    np.testing.assert_allclose(result.evaluate(nodes), u.x.array, atol=1e-13)
    assert integral(2 * ufl.grad(u) ** 2 * ufl.dx) == pytest.approx(result.energy_norm**2)
    assert np.isnan(result.evaluate([1.01] * dim))

    result.write(folder)
    fine, coarse = (meshio.read(f"{folder}/{name}.xdmf") for name in ("solution", "elements"))
    corners = [read.points[read.cells[0].data] for read in (fine, coarse)]
    np.testing.assert_allclose(*corners, atol=1e-14)
    groups, errors = (fine.cell_data[name][0] for name in ("element", "error"))
    shares = np.sqrt(np.bincount(groups, errors**2))
    assert len(shares) == result.summary["elements"] >= 6
    np.testing.assert_allclose(coarse.cell_data["error"][0], shares[groups], rtol=1e-6)
    assert 1 < coarse.cell_data["h"][0].min() * (10 if dim == 2 else 4) < 2.2

    for shown in (
        result.indicators(),
        result.indicators(dolfinx.fem.functionspace(mesh, ("DG", 0))),
    ):
        middles = shown.function_space.tabulate_dof_coordinates()
        same = np.abs(middles[:, None] - corners[0].mean(axis=1)).sum(axis=2).argmin(axis=1)
        np.testing.assert_allclose(shown.x.array, shares[groups[same]], rtol=1e-6)

    layers = {name: layer[::40, ::40] for name, layer in sample(result._outcome).layers.items()}
    pixels = np.full((15, 15, dim), 0.5)
    pixels[..., :2] = (40 * np.indices((15, 15)).transpose(1, 2, 0) + 0.5) / 600
    np.testing.assert_allclose(layers["solution"], result.evaluate(pixels), atol=1e-5)
    assert np.isclose(layers["error"][..., None], shares).any(axis=2).all()
    assert len(np.unique(layers["error"])) == len(np.unique(layers["element"])) > 1


@pytest.mark.parametrize("dim", [2, 3])
def test_values_files_and_pictures(dim, tmp_path):
    check_files(dim, SELF, tmp_path)


def check_functions(comm):
    check_connected(solved(on_mesh(simplices(2, 8, comm), **GROUPS), comm, unequal), SQUARE)
    check_connected(solved(on_mesh(simplices(3, 2, comm), **GROUPS), comm, unequal), SIDES)
    check_balance(2, 2, 2, comm, **GROUPS)
    check_tags(comm, **GROUPS)
    for data in (ROBIN, NEUMANN):
        config = on_mesh(simplices(2, 8, comm), basis={"modes": 1}, **GROUPS, **LINEAR, **data)
        check_by_hand(solved(config, comm), comm)


def test_functions_and_the_basis():
    check_functions(SELF)


@pytest.mark.parametrize("groups", ["none", 6])
@pytest.mark.parametrize("held", [["xmin"], ["xmin", "mid"]])
def test_a_part_inside_the_domain_is_no_boundary(groups, held, tmp_path):
    config = {"coarse": {"groups": groups}, "source": 1, "quantities": {"u": {"mean": "mid"}}}
    config["boundary"] = {name: {"dirichlet": 2} for name in held}
    result = solved(halves(tmp_path) | config, SELF)
    u, fine = result.function(), result.fine_mesh()
    assert integral(1 * fine.ds()) == pytest.approx(4)
    assert integral(ufl.avg(u) * fine.dS("mid")) == pytest.approx(2 if "mid" in held else 2.375)
    assert integral(1 * fine.dx("a")) == pytest.approx(0.5)


def on_ranks(folder):
    check_files(2, MPI.COMM_WORLD, folder)
    check_functions(MPI.COMM_WORLD)

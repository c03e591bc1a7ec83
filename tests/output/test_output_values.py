"""`evaluate`, `to_array`, `flux_function` and `plot` of real results, against closed forms."""

import json

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx

import msfem_dolfinx as msfem

WEIGHTS = np.array([1.0, -2.0, 0.5])


def quadratic(x):
    return (x**2) @ WEIGHTS[: x.shape[-1]] + x[..., 0]


def quadratic_flux(x):
    return 3 * (2 * x * WEIGHTS[: x.shape[-1]] + np.eye(x.shape[-1])[0])


def solve_quadratic(dim, cell, comm=MPI.COMM_SELF):
    """The fine and coarse spaces hold the solution, on [0, 1]^d."""
    terms = " + ".join(f"{w} * {axis}**2" for w, axis in zip(WEIGHTS[:dim], "xyz", strict=False))
    config = {
        "coefficient": 3,
        "source": -6 * WEIGHTS[:dim].sum(),
        "boundary": {"all": {"dirichlet": f"x + {terms}"}},
        "fine": {"cells": 2, "degree": 2, "assembly": "tensor"},
        "basis": {"modes": 16},
    }
    if cell == "box":
        config |= {"domain": {"box": [[0] * dim, [1] * dim]}, "coarse": {"cells": 2}}
    else:
        create = {2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}[dim]
        config["domain"] = {"mesh": create(comm, *[1] * dim)}
    return msfem.run(config, comm=comm)


def check_quadratic(dim, cell, comm=MPI.COMM_SELF):
    result = solve_quadratic(dim, cell, comm)
    inside = np.random.default_rng(comm.rank).random((50 + comm.rank, dim))
    points = np.vstack([inside, np.round(4 * inside) / 4])  # on faces, vertices and the boundary
    np.testing.assert_allclose(result.evaluate(points), quadratic(points), atol=1e-9)
    outside = np.array([1 + 1e-7, -5, np.nan, np.inf])[:, None] * np.ones(dim)
    assert np.isnan(result.evaluate(outside)).all()

    flux = result.flux_function()
    nodes = flux.function_space.tabulate_dof_coordinates()[:, :dim]
    np.testing.assert_allclose(flux.x.array.reshape(-1, dim), quadratic_flux(nodes), atol=1e-7)
    assert result.function().function_space.mesh is flux.function_space.mesh


@pytest.mark.parametrize(
    ("dim", "cell"), [(1, "box"), (2, "box"), (3, "box"), (2, "simplex"), (3, "simplex")]
)
def test_values_and_fluxes_are_those_of_a_quadratic(dim, cell):
    check_quadratic(dim, cell)


def solve_layers(comm=MPI.COMM_SELF, **options):
    """Uneven layers across x in SI units. Returns u at their faces too."""
    widths, values = 1e-3 * np.array([1, 2, 1, 3, 1, 1]), 1e-12 * np.array([1, 5, 2, 9, 1, 4])
    resistance = np.concatenate([[0], np.cumsum(widths / values)])
    config = {
        "coefficient": {"array": np.tile(values, (4, 1)), "spacing": [widths.tolist(), 1e-3]},
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1e5}},
        "coarse": {"cells": [3, 2]},
        "fine": {"refine": 2, "degree": 1, "assembly": "tensor"},
        "estimator": {"sharpen": 0},
        "output": {"pictures": False},
    }
    faces = np.concatenate([[0], np.cumsum(widths)])
    return msfem.run(config, comm=comm, **options), faces, 1e5 * resistance / resistance[-1]


def check_layers(comm):
    result, faces, u = solve_layers(comm)
    np.testing.assert_allclose(result.to_array(), np.tile((u[1:] + u[:-1]) / 2, (4, 1)), rtol=1e-9)
    x = np.linspace(0, faces[-1], 19)
    found = result.evaluate(np.column_stack([x, 0 * x + 4e-3, 0 * x]))
    np.testing.assert_allclose(found, np.interp(x, faces, u), atol=1e-4)
    flux = result.flux_function().x.array.reshape(-1, 2) / (1e-12 * u[1] / faces[1])
    np.testing.assert_allclose(flux - [1, 0], 0, atol=1e-8)
    shown = result.plot().axes[1].images[0].get_array()
    np.testing.assert_allclose(shown[:, [0, -1]] - [0, 1e5], 0, atol=300)


def test_a_laminate_in_si_units():
    check_layers(MPI.COMM_SELF)


def on_ranks():
    check_layers(MPI.COMM_WORLD)
    check_quadratic(2, "simplex", MPI.COMM_WORLD)


def test_every_rank_gets_the_values(mpirun):
    process = mpirun(2, "-m", "mpi4py", "-c", "import test_output_values as t; t.on_ranks()")
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("order", ["zyx", "xzy"])
def test_the_array_has_the_order_of_the_medium(order):
    config = {
        "coefficient": {"array": np.ones((2, 3, 4)), "order": order},
        "boundary": {"all": {"dirichlet": "x + 10*y + 100*z"}},
        "coarse": {"cells": 1},
        "estimator": {"sharpen": 0},
        "fine": {"degree": 1, "assembly": "tensor"},
    }
    centres = dict(zip(order, np.indices((2, 3, 4)) + 0.5, strict=True))
    expected = centres["x"] + 10 * centres["y"] + 100 * centres["z"]
    np.testing.assert_allclose(msfem.run(config, comm=MPI.COMM_SELF).to_array(), expected)


def test_the_two_functions_give_the_constitutive_error():
    config = {"coefficient": 2, "coarse": {"cells": 2}, "fine": {"cells": 3, "degree": 2}}
    result = msfem.run(config, comm=MPI.COMM_SELF)
    gap = result.flux_function() - 2 * ufl.grad(result.function())
    squared = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.dot(gap, gap) / 2 * ufl.dx))
    assert squared**0.5 == pytest.approx(result.summary["bound_terms"]["constitutive"], rel=1e-6)


def test_points_keep_their_shape_and_bad_ones_are_refused():
    line, plane = solve_quadratic(1, "box"), solve_quadratic(2, "box")
    assert line.evaluate([0.5, 1]) == pytest.approx([0.75, 2])
    assert plane.evaluate([0.5, 0.5]) == pytest.approx(0.25)
    assert plane.evaluate(np.zeros((3, 4, 2))).shape == (3, 4)
    assert plane.evaluate([]).shape == (0,)
    for points in (np.zeros((2, 5)), np.ones((1, 3)), "here", [[1j, 0]], [[0, 0], [1]]):
        with pytest.raises(msfem.InputError, match=r"shape \(n, 2\)"):
            plane.evaluate(points)
    with pytest.raises(msfem.InputError, match="no voxels"):
        plane.to_array()


def test_the_cost_counts_the_output_once(tmp_path):
    result = solve_layers(output=tmp_path)[0]
    assert not (tmp_path / "solution.vtu").exists()  # at degree 1 it would add nothing
    timings = result.summary["timings"]
    assert timings["total"] > timings["offline"] + timings["online"] + timings["output"]
    assert f"output {timings['output']:.2f} s" in str(result)
    result.write(tmp_path / "again")
    again = json.loads((tmp_path / "again" / "summary.json").read_text())["timings"]
    assert again["total"] - again["output"] == pytest.approx(timings["total"] - timings["output"])


@pytest.mark.parametrize("basis", ["enriched", "composed"])
def test_a_large_offset_comes_out_to_the_last_digit(basis):
    offset = 332478723.39233947
    config = {"coefficient": np.ones((2, 2, 2)), "boundary": {"all": {"dirichlet": offset}}}
    method = {"fine": {"degree": 2, "assembly": "tensor"}, "basis": {"kind": basis}}
    result = msfem.run(config | method | {"coarse": {"cells": 1}, "estimator": {"sharpen": 0}})
    points = np.random.default_rng(0).random((20, 3))
    for values in (result.function().x.array, result.evaluate(points)):
        assert np.abs(values - offset).max() <= np.spacing(offset)

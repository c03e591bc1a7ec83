"""Every method on triangles and tetrahedra, against plain DOLFINx solves and exact answers."""

import json
from dataclasses import replace

import numpy as np
import pytest
from simplex_reference import Reference, cube

import msfem_dolfinx as msfem
from msfem_dolfinx.cli import main

BASES = {
    "enriched": {"modes": 2},
    "linear": {},
    "oscillatory": {},
    "oversampled": {"oversampling": 0.1},
    "petrov": {"kind": "oversampled", "oversampling": 0.1, "test": "petrov-galerkin"},
    "composed": {"order": 2},
    "composed-oversampled": {"kind": "composed", "order": 2, "oversampling": 0.1},
    "taylor": {"order": 2},
}
METHODS = [(basis, "optimal") for basis in BASES] + [
    (basis, "eet") for basis in ("enriched", "linear", "oversampled", "composed")
]


def at(axis, level):
    return lambda x: np.isclose(x[axis], level)


def coefficient(x):
    return np.where(x[0] < 0.5, 2 + np.sin(7 * x[1] + 3 * x[0]), 8 + 4 * np.cos(6 * x[0]))


def problem(dim, path, seed=None):
    """Two regions, curved Dirichlet data and Neumann data. The triangles surround a hole."""
    if dim == 2:
        sample = cube(
            [4, 3], keep=lambda x: (abs(x[0] - 0.375) > 0.125) | (abs(x[1] - 0.5) > 1 / 6)
        )
    else:
        sample = cube([2, 1, 1])
        sample = replace(sample, points=sample.points * [1, 1, 0.5])
    sample = sample.marked(sample.cells, soft=lambda x: x[0] < 0.5, hard=lambda x: x[0] > 0.5)
    sample = sample.with_parts(inlet=at(0, 0), outlet=at(0, 1), top=at(1, 1))
    config = {
        "domain": {"mesh": (sample if seed is None else sample.shuffled(seed)).write(path)},
        "coefficient": {"regions": {"soft": "2 + sin(7*y + 3*x)", "hard": "8 + 4*cos(6*x)"}},
        "source": "3*cos(2*x + y)",
        "boundary": {
            "inlet": {"dirichlet": "cos(2*y)"},
            "outlet": {"dirichlet": 0},
            "top": {"neumann": "x*x"},
        },
        "fine": {"cells": 4, "degree": 1}
        if dim == 2
        else {"cells": 2, "degree": 2, "assembly": "tensor"},
    }
    return sample, config


@pytest.fixture(scope="module", params=[2, 3], ids=["triangles", "tetrahedra"])
def case(request, tmp_path_factory):
    sample, config = problem(request.param, tmp_path_factory.mktemp("mesh") / "part.msh")
    exact = Reference(
        sample,
        4 if request.param == 2 else 3,
        coefficient,
        lambda x: 3 * np.cos(2 * x[0] + x[1]),
        [(at(0, 0), lambda x: np.cos(2 * x[1])), (at(0, 1), lambda x: 0 * x[0])],
        [(at(1, 1), lambda x: x[0] ** 2)],
    )
    return request.param, config, exact


@pytest.mark.slow
@pytest.mark.parametrize(("basis", "flux"), METHODS)
def test_the_bounds_enclose_the_error(case, basis, flux):
    _, config, exact = case
    result = msfem.run(
        config | {"basis": {"kind": basis} | BASES[basis], "estimator": {"flux": flux}}
    )
    error = exact.error(result)
    assert result.guarantee == "quadrature"
    assert error <= result.error_bound <= (2 if flux == "optimal" else 5) * error
    assert 0.7 * error <= result.error_lower_bound <= error


@pytest.mark.slow
def test_adaptivity_converges_and_quantities_are_enclosed(case):
    dim, config, exact = case
    box = np.array([[0, 0, 0], [0.5, 1, 0.5]])[:, :dim]
    tolerance = 0.08 if dim == 2 else 0.3
    result = msfem.run(
        config
        | {
            "fine": {"cells": 2, "degree": 1},
            "adapt": {"tolerance": tolerance, "max_iterations": 6},
            "quantities": {"inflow": {"flux": "inlet"}, "spot": {"mean": box.tolist()}},
        }
    )
    assert result.converged and len(result.history) > 1
    assert exact.error(result) <= result.error_bound <= tolerance * result.energy_norm
    for name, value in (("inflow", exact.fluxes[0]), ("spot", exact.mean(box))):
        found = result.quantities[name]
        assert (
            found["lower"] <= value <= found["upper"] <= found["lower"] + 4 * tolerance * abs(value)
        )


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("assembly", ["dolfinx", "tensor"])
def test_two_layers_are_solved_exactly(tmp_path, dim, assembly):
    sample = cube([[4], [4, 3], [2, 1, 1]][dim - 1])
    sample = sample.marked(sample.cells, a=lambda x: x[0] < 0.5, b=lambda x: x[0] > 0.5)
    box = [[0.1, 0.2, 0.3][:dim], [0.35, 0.9, 0.8][:dim]]
    result = msfem.run(
        {
            "domain": {"mesh": sample.write(tmp_path / "layers.msh")},
            "coefficient": {"regions": {"a": 1, "b": 1000}},
            "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
            "fine": {"cells": 3, "degree": 1, "assembly": assembly},
            "basis": {"modes": 100},
            "quantities": {"spot": {"mean": box}},
        }
    )
    flow = 2 / (1 + 1 / 1000)
    assert result.guarantee == "strict" and result.relative_error_bound < 1e-5
    assert result.energy_norm**2 == pytest.approx(flow, rel=1e-9)
    assert result.quantities["spot"]["value"] == pytest.approx(1 - 0.225 * flow, rel=1e-6)


def test_a_jump_along_slanted_edges_and_a_thin_layer_keep_the_guarantee(tmp_path):
    config = {
        "domain": {"mesh": cube([1, 1]).write(tmp_path / "square.msh")},
        "fine": {"cells": 2, "degree": 1},
    }
    jumps = {"coefficient": "where(x < y, 1, 50)", "source": "where(x < y, 5, 1)"}
    assert msfem.run(config | jumps).guarantee == "quadrature"
    layer = "1 + 1000*(abs(x - 0.3) < 1e-7)"
    assert msfem.run(config | jumps | {"coefficient": layer}).guarantee == "quadrature"
    assert msfem.run(config | jumps | {"source": layer}).guarantee == "quadrature"
    ridge = "1 + 1000*exp(-((x - 0.3)/1e-7)^2)"
    assert msfem.run(config | {"coefficient": ridge}).guarantee == "quadrature"


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_a_store_answers_like_a_run_and_refuses_a_changed_mesh(tmp_path, dim):
    sample, config = problem(dim, tmp_path / "part.msh")
    config |= {"fine": {"cells": 5 - dim, "degree": 1}, "store": {"degree": 2}}
    query = {
        "source": "1 + x*y",
        "boundary": config["boundary"] | {"inlet": {"dirichlet": "y*y"}},
    }
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        answer, direct = store.query(**query), msfem.run(config | query)
    assert answer.summary["local_solves"] == 0
    assert answer.energy_norm == pytest.approx(direct.energy_norm, rel=1e-6)
    assert answer.error_bound == pytest.approx(direct.error_bound, rel=1e-2)
    replace(sample, points=sample.points ** [1.01, 1, 1][:dim]).write(tmp_path / "part.msh")
    refusal = pytest.raises(msfem.InputError, match="mesh")
    with msfem.open_store(tmp_path / "store") as store, refusal:
        store.query(**query).function()


ON_RANKS = """
import json, sys
from mpi4py import MPI
import msfem_dolfinx as msfem
summaries = [msfem.run(config).summary for config in json.loads(sys.argv[1])]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summaries))
"""


def test_results_do_not_depend_on_numbering_orientation_or_ranks(tmp_path, mpirun):
    def configs(seed):
        flat, solid = (problem(dim, tmp_path / f"{dim}_{seed}.msh", seed)[1] for dim in (2, 3))
        broken = {"basis": BASES["petrov"], "estimator": {"flux": "eet"}}
        return [flat | {"adapt": {"tolerance": 0.15}}, flat | broken, solid]

    process = mpirun(3, "-c", ON_RANKS, json.dumps(configs(1)))
    assert process.returncode == 0, process.stderr
    for config, other in zip(configs(None), json.loads(process.stdout), strict=True):
        summary = msfem.run(config).summary
        for key in ("energy_norm", "error_bound", "error_lower_bound", "coarse_dofs"):
            assert other[key] == pytest.approx(summary[key], rel=1e-8)


@pytest.mark.slow
def test_the_printed_hole_example_runs_anywhere_and_draws_pictures(tmp_path, capsys):
    assert main(["example", "hole"]) == 0
    (tmp_path / "copy.yaml").write_text(capsys.readouterr().out)
    cheap = ["parameters.eps=1", "fine.cells=1", "adapt.tolerance=0.5"]
    settings = [word for setting in cheap for word in ("--set", setting)]
    assert main(["run", str(tmp_path / "copy.yaml"), "-o", str(tmp_path / "out"), *settings]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    flow = summary["quantities"]["heat_flow"]
    # Between potentials 1 and 0 the flow is the solution's energy, which u_H exceeds.
    energy, bound = summary["energy_norm"] ** 2, summary["error_bound"]
    assert energy - bound**2 <= flow["value"] <= energy
    assert list((tmp_path / "out").glob("*.png"))


def sheet(counts, thickness):
    """A tilted box, flattened along its second axis, with the parts `left` and `right`."""
    dim = len(counts)
    sample = cube(counts).with_parts(left=at(0, 0), right=at(0, 1))
    tilt = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    return replace(sample, points=sample.points * [1, thickness, 1][:dim] @ tilt)


def test_neumann_data_on_slivers_keep_their_integral(tmp_path):
    thickness = 1e-5
    result = msfem.run(
        {
            "domain": {"mesh": sheet([1, 1, 1], thickness).write(tmp_path / "sheet.msh")},
            "coefficient": 1,
            "source": 0,
            "boundary": {"left": {"dirichlet": 0}, "right": {"neumann": 1 / thickness}},
            "fine": {"cells": 2, "degree": 1},
            "quantities": {side: {"flux": side} for side in ("left", "right")},
        }
    )
    assert result.quantities["right"]["value"] == pytest.approx(1, rel=1e-10)
    assert result.quantities["left"]["value"] == pytest.approx(-1, rel=1e-10)


@pytest.mark.parametrize("thickness", [3e-8, 1e-8, 4e-9])
def test_a_store_keeps_the_dirichlet_data_of_slivers(tmp_path, thickness):
    config = {
        "domain": {"mesh": sheet([1, 1], thickness).write(tmp_path / "sheet.msh")},
        "coefficient": 1,
        "source": 0,
        "boundary": {"left": {"dirichlet": 1}, "right": {"dirichlet": 1}},
        "fine": {"cells": 2, "degree": 1},
    }
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        np.testing.assert_allclose(store.query().function().x.array, 1, rtol=1e-6)

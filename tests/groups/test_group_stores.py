"""Stores whose elements are groups."""

import json

import numpy as np
import pytest
import ufl
from simplex_reference import cube
from test_groups import grouped, on_cells

import dolfinx

import msfem_dolfinx as msfem
from msfem_dolfinx.config import make_field
from msfem_dolfinx.mesh.groups import partition
from msfem_dolfinx.problem.loads import Load

SINES = "2*pi^2*sin(pi*x)*sin(pi*y)"
SIDES = {
    "xmin": {"dirichlet": "300 + 2*y"},
    "ymin": {"dirichlet": "300 - x"},
    "xmax": {"robin": {"coefficient": 3, "ambient": "290 + y"}},
    "ymax": {"neumann": "1 - x"},
}


def plain(tmp_path, degree, **keys):
    """A = 1 on a mesh from a file, so that the store finds its medium by itself."""
    config = {"domain": {"mesh": cube([8, 8]).write(tmp_path / "a.msh")}, "coefficient": 1}
    config |= {"coarse": {"groups": 6}, "fine": {"cells": 1, "degree": 3, "assembly": "tensor"}}
    msfem.write_store(config | {"store": {"degree": degree}} | keys, tmp_path / "store")
    return msfem.open_store(tmp_path / "store")


@pytest.mark.parametrize("dim", [2, 3])
def test_affine_data_need_no_medium_and_give_the_run(dim, tmp_path):
    quantities = {"box": {"mean": [[0.1] * dim, [0.6] * dim]}, "flux": {"flux": ["xmax", "ymax"]}}
    config = grouped(dim, boundary=SIDES, quantities=quantities, store={"degree": 2})
    zero = {
        "xmin": {"dirichlet": 0},
        "ymin": {"dirichlet": 0},
        "xmax": {"robin": {"coefficient": 3, "ambient": 0}},
    }
    msfem.write_store(config | {"boundary": zero, "source": 0}, tmp_path / "store")
    more = quantities | {"moment": {"integral": "x*y"}}
    run = msfem.run(config | {"source": "x*y - 2", "quantities": more})
    with msfem.open_store(tmp_path / "store") as store:
        found = store.query(source="x*y - 2", boundary=SIDES, quantities=more)
    assert found.guarantee == "strict" and not found.summary["corrected"]
    assert found.error_bound == pytest.approx(run.error_bound, rel=1e-2)
    for name, interval in run.quantities.items():
        assert found.quantities[name]["value"] == pytest.approx(interval["value"], rel=1e-9)


@pytest.mark.parametrize(("degree", "most"), [(0, 1.5), (1, 0.5), (3, 0.01)])
def test_what_the_modes_miss_of_a_source_is_in_the_bound(degree, most, tmp_path):
    with plain(tmp_path, degree, coarse={"groups": 32}) as store:
        found = store.query(source=SINES, correct=False, quantities={"q": {"integral": 1}})
        u = found.function()
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    gap = ufl.grad(u - ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]))
    error = dolfinx.fem.assemble_scalar(dolfinx.fem.form(gap**2 * ufl.dx(degree=10))) ** 0.5
    assert found.guarantee == "quadrature" and found.error_lower_bound <= error
    assert error <= found.error_bound <= most * np.pi / 2**0.5
    assert found.quantities["q"]["lower"] <= 4 / np.pi**2 <= found.quantities["q"]["upper"]


def test_the_remainder_of_a_source_is_bounded_term_by_term(tmp_path):
    """On one square, with a constant mode. The polynomials see the first, and miss the second."""
    with plain(tmp_path, 0, coarse={"groups": 1}) as store:
        slope, ripple = (
            store._stored.expander.expand([Load(make_field(text, ("x", "y"), ""))]).remainder
            for text in ("x - 0.5", "cos(12*pi*x)*cos(12*pi*y)")
        )
    assert 0.5 <= slope.envelope.max() < 0.51
    assert ripple.envelope.max() >= 0.49 and ripple.loads.max() >= 0.49 / np.pi


@pytest.mark.parametrize(
    "data",
    [
        {"source": "1e3*exp(-((x - 0.4)^2 + (y - 0.6)^2)/1e-2)"},
        {"source": 1, "boundary": {"all": {"dirichlet": "x*x - y*y"}}},
        {"quantities": {"m": {"mean": [[0.2, 0.2], [0.7, 0.5]]}}},
        {"quantities": {"m": {"point": [0.3, 0.4]}}},
        {"wells": {"w": {"at": [0.3, 0.4], "radius": 0.01, "rate": 1}}},
    ],
)
def test_other_queries_are_corrected_to_what_a_run_gives(data, tmp_path):
    with plain(tmp_path, 1) as store:
        found = store.query(**data)
    config = {
        key: found.summary["config"][key] for key in ("domain", "coefficient", "coarse", "fine")
    }
    run = msfem.run(config | data)
    assert found.summary["corrected"] and found.guarantee == run.guarantee != "none"
    assert found.error_bound == pytest.approx(run.error_bound, rel=1e-3)
    for name, interval in run.quantities.items():
        assert found.quantities[name] == pytest.approx(interval, rel=1e-4)


def test_a_source_without_values_beyond_the_domain_is_corrected(tmp_path):
    wedge = cube([8, 8], jitter=0, keep=lambda x: x[0] > x[1])
    with plain(tmp_path, 1, domain={"mesh": wedge.write(tmp_path / "wedge.msh")}) as store:
        found = store.query(source="sqrt(0.01 + x - y)")
        assert found.summary["corrected"] and found.relative_error_bound < 0.01
        assert store.query(source="sqrt(0.01 + x - y)", correct=False).guarantee == "none"


def test_a_pure_neumann_store_balances_and_refuses(tmp_path):
    with plain(tmp_path, 3, boundary={}, source="x - 0.5") as store:
        weight = {"q": {"integral": "x"}}
        found = store.query(source="pi^2*cos(pi*x)", correct=False, quantities=weight).quantities[
            "q"
        ]
        assert found["lower"] <= -2 / np.pi**2 <= found["upper"] < found["lower"] + 0.05
        with pytest.raises(msfem.InputError, match="must balance"):
            store.query(source="x - 0.4")


def test_a_store_keeps_its_groups_whatever_the_partitioner(tmp_path, monkeypatch):
    config = grouped(groups=7)
    msfem.write_store(config, tmp_path / "store")
    monkeypatch.setattr(partition, "_cut_graph", lambda cells, _: np.zeros(len(cells), np.int32))
    source = on_cells(config["coefficient"].function_space.mesh, lambda x: x[0] + 1)
    with msfem.open_store(tmp_path / "store", config=config) as store:
        found = store.query(source=source)
        assert found.summary["corrected"] and found.summary["elements"] == 7
        assert found.error_bound == pytest.approx(store.query().error_bound, rel=0.05)
    other = config | {"coefficient": on_cells(source.function_space.mesh, lambda x: 1 + x[1])}
    refusal = pytest.raises(msfem.InputError, match="medium is not the one")
    with msfem.open_store(tmp_path / "store", config=other) as store, refusal:
        store.query(source=source)


def test_a_store_of_two_ranks_opens_on_one_and_on_three(tmp_path, mpirun):
    config = {"domain": {"mesh": cube([8, 8]).write(tmp_path / "a.msh")}, "coefficient": "1 + x"}
    config |= {
        "coarse": {"groups": 2},
        "fine": {"degree": 2, "assembly": "tensor"},
        "boundary": SIDES,
    }
    queries = [{"source": "sin(x)"}, {"source": 2, "quantities": {"p": {"point": [0.3, 0.4]}}}]
    (tmp_path / "a.yaml").write_text(json.dumps(config))
    (tmp_path / "q.yaml").write_text(json.dumps({"queries": queries}))
    for ranks, *words in (
        (2, "offline", "a.yaml", "-o", "s"),
        (3, "online", "s", "q.yaml", "-o", "r"),
    ):
        process = mpirun(ranks, "-m", "msfem_dolfinx", *words, cwd=tmp_path)
        assert process.returncode == 0, process.stderr
    theirs = json.loads((tmp_path / "r" / "summary.json").read_text())["queries"]
    with msfem.open_store(tmp_path / "s") as store:
        ours = [store.query(**query).error_bound for query in queries]
    assert ours == pytest.approx([summary["error_bound"] for summary in theirs], rel=1e-7)


def test_a_study_compares_groups_with_single_cells(tmp_path):
    config = {"domain": {"mesh": cube([4, 4]).write(tmp_path / "a.msh")}, "coefficient": "1 + x"}
    config |= {"fine": {"cells": 1, "degree": 1}, "output": {"pictures": False}}
    config["study"] = {"coarse.groups": [3, "none"], "source": [1, 2]}
    rows = msfem.study(config, output=tmp_path / "study").rows
    assert [row["elements"] for row in rows] == [3, 3, 32, 32]
    assert rows[1]["error_bound"] == pytest.approx(2 * rows[2]["error_bound"], rel=1e-6)

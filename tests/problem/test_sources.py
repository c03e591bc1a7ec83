"""Sources per phase, voxel and region, and the quantities that name parts and regions."""

import json

import numpy as np
import pytest
import yaml
from porous_reference import Grid
from problems import voxel_medium
from simplex_reference import cube

import msfem_dolfinx as msfem
from msfem_dolfinx.core.errors import InputError

LABELS = np.random.default_rng(3).choice([0, 255], size=(4, 6)).astype(np.uint8)  # y, x
HEAT = np.where(LABELS, -1.0, 5.0)
METHOD = {"fine": {"assembly": "tensor", "degree": 2}, "coarse": {"cells": 2}}
PLATE = METHOD | {
    "coefficient": {"array": LABELS, "phases": {0: 1, 255: 20}},
    "boundary": {"xmin": {"dirichlet": 0}},
    "quantities": {"out": {"flux": "all"}},
}


def holds(entry, value, width=1e-9):
    return entry["lower"] <= value <= entry["upper"] < entry["lower"] + width


@pytest.mark.parametrize("sharpen", [0, 10])
def test_a_source_per_phase_agrees_with_the_reference(sharpen):
    config = PLATE | {"source": {"phases": {0: 5, 255: -1}}, "estimator": {"sharpen": sharpen}}
    summary = msfem.run(config | {"quantities": {"mean": {"mean": [[0, 0], [6, 4]]}}}).summary
    grid = Grid(np.where(LABELS, 20.0, 1).T, [np.arange(7.0), np.arange(5.0)], ["xmin"], parts=8)
    exact = grid.solve(lambda x: HEAT[x[1].astype(int), x[0].astype(int)])
    least, most = (np.sqrt(e**2 + 2 * summary["potential_energy"]) for e in exact.energy_norm)
    assert summary["guarantee"] == "strict"
    assert summary["bound_terms"]["data"] < 1e-12
    assert summary["error_lower_bound"] <= most
    assert least <= summary["error_bound"] <= 3 * most
    low, high = exact.mean(np.array([[0, 0], [6, 4]]))
    assert summary["quantities"]["mean"]["lower"] <= high
    assert low <= summary["quantities"]["mean"]["upper"]


def test_all_forms_of_one_source_give_one_answer(tmp_path):
    np.save(tmp_path / "heat.npy", HEAT)
    np.save(tmp_path / "wider.npy", np.pad(HEAT, ((0, 0), (2, 0))))
    np.save(tmp_path / "marked.npy", np.where(HEAT < 0, -999, HEAT + 1))
    forms = [
        {"phases": {0: 5, "1-255": -1}},
        HEAT,
        {"array": HEAT.T, "order": "xy"},
        {"array": LABELS // 255, "phases": {0: 5, 1: -1}},
        {"file": tmp_path / "heat.npy"},
        {"file": tmp_path / "wider.npy", "crop": {"x": [2, 8]}},
    ]
    config = PLATE | {"estimator": {"sharpen": 0}}
    results = [msfem.run(config | {"source": form}) for form in forms]
    assert {result.error_bound for result in results} == {results[0].error_bound}
    assert holds(results[0].summary["quantities"]["out"], -HEAT.sum())
    marked = msfem.run(config | {"source": {"file": tmp_path / "marked.npy", "nodata": -999}})
    assert holds(marked.summary["quantities"]["out"], -(HEAT + 1).sum())


def test_a_source_file_lies_beside_its_config_and_is_cropped_like_the_medium(tmp_path):
    np.save(tmp_path / "labels.npy", LABELS.T)
    np.save(tmp_path / "heat.npy", HEAT.T)
    medium = {"file": "labels.npy", "order": "xy", "phases": {0: 1, 255: 20}, "crop": {"x": [1, 5]}}
    config = PLATE | {"coefficient": medium, "source": {"file": "heat.npy"}}
    (tmp_path / "plate.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "queries.yaml").write_text(
        "queries: [{source: {file: heat.npy}, correct: true}, {correct: false}]"
    )
    direct = msfem.run(tmp_path / "plate.yaml", overrides=["estimator.sharpen=0"])
    msfem.write_store(
        tmp_path / "plate.yaml", tmp_path / "store", overrides=["estimator.sharpen=0"]
    )
    with msfem.open_store(tmp_path / "store") as store:
        corrected, plain = store.queries(tmp_path / "queries.yaml")
    assert corrected.error_bound == pytest.approx(direct.error_bound, rel=1e-6)
    assert plain.guarantee == "strict"
    assert plain.summary["remainder"] > 0
    for result in (direct, corrected):
        assert holds(result.summary["quantities"]["out"], -HEAT[:, 1:5].sum())


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    mesh = cube([2, 2])
    mesh = mesh.marked(mesh.cells, first=lambda x: x[0] < 0.5, second=lambda x: x[0] > 0.5)
    path = mesh.write(tmp_path_factory.mktemp("mesh") / "halves.msh")
    fine = {"assembly": "tensor", "cells": 2, "degree": 2}
    return {"domain": {"mesh": path}, "coefficient": 1, "fine": fine}


def test_a_source_and_a_mean_per_region(halves):
    """u' = 1 up to x = 1/2, and 2 (1 - x) beyond."""
    config = halves | {"source": {"regions": {"first": 0, "second": 2}}}
    config["boundary"] = {"xmin": {"dirichlet": 0}}
    means = {"first": 1 / 4, "second": 2 / 3, "xmax": 3 / 4}
    result = msfem.run(config | {"quantities": {name: {"mean": name} for name in means}})
    assert result.guarantee == "strict"
    for name, value in means.items():
        assert holds(result.summary["quantities"][name], value, 1e-6)


def test_fluxes_and_means_of_parts_add_what_the_data_give(tmp_path):
    """u = x + 2 y."""
    config = METHOD | {"coefficient": 1, "fine": {"assembly": "tensor", "cells": 2, "degree": 1}}
    held = {"dirichlet": "x + 2*y"}
    config["boundary"] = {
        "xmin": held,
        "ymin": held,
        "xmax": {"neumann": 1},
        "ymax": {"neumann": 2},
    }
    wanted = {
        "all": ({"flux": "all"}, 0),
        "mixed": ({"flux": ["xmin", "ymin", "ymax"]}, -1),
        "given": ({"flux": ["xmax", "ymax"]}, 3),
        "held": ({"mean": "ymin"}, 0.5),
        "free": ({"mean": "ymax"}, 2.5),
    }
    quantities = {name: asked for name, (asked, _) in wanted.items()}
    quantities["split"] = {"flux": ["xmin", "xmax"]}
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        results = msfem.run(config | {"quantities": quantities}), store.query(quantities=quantities)
    for summary in (result.summary for result in results):
        for name, (_, value) in wanted.items():
            assert holds(summary["quantities"][name], value, 1e-6), name
        assert summary["quantities"]["split"]["lower"] is None
        assert "xmin touches another Dirichlet part" in summary["warnings"][-1]


ISLAND = np.array([[1.0, 0, 1], [1, 0, 0], [1, 1, 1]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": HEAT.T}, r"source: its grid does not fit .* 4 x 6 .* 6 x 4 .* set `order`"),
        ({"source": HEAT[:2]}, r"source: its grid does not fit the medium: it has 6 x 2 voxels"),
        ({"source": {"phases": {0: 1}}}, r"source\.phases: gives no source for .* label 255"),
        ({"source": np.where(LABELS, np.nan, 1)}, r"source: is nan in the voxel with the index"),
        ({"source": {"phases": {0: [1, 2]}}}, r"source\.phases\.0: expected a number"),
        ({"source": {"array": HEAT, "spacing": 2}}, r"source\.spacing: .* coefficient's voxels"),
        ({"source": "heat.npy"}, r"source: to read a file, write \{file: heat\.npy\}"),
        ({"source": {"regions": {"a": 1}}}, r"source\.regions: needs domain\.mesh"),
        ({"source": HEAT, "coefficient": 1}, "source: .* needs a coefficient of voxels"),
        (
            voxel_medium(ISLAND) | {"source": ISLAND, "boundary": {"ymin": {"dirichlet": 0}}},
            r"source: is not zero at \(0\.166667, 0\.833333\), in a piece",
        ),
        ({"quantities": {"q": {"flux": ["xmin", "xmin"]}}}, r"q\.flux: .* 'xmin' is given twice"),
        ({"quantities": {"q": {"flux": ["xmin", "top"]}}}, r"q\.flux: no boundary part .* 'top'"),
        ({"quantities": {"q": {"mean": "xmn"}}}, r"q\.mean: no boundary part or region .*xmin"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        msfem.run(PLATE | change)


def test_a_region_with_no_source_is_named(halves):
    with pytest.raises(InputError, match=r"source\.regions: gives no source for the region second"):
        msfem.run(halves | {"source": {"regions": {"first": 1}}})


SCRIPT = """
import json
import numpy as np
import msfem_dolfinx as msfem
from mpi4py import MPI

values = np.ones((8, 6))
values[:, 1] = values[3, 3:] = 0
source = np.zeros((8, 6))
source[0, 2], source[7, 5] = 1, -1
config = {"coefficient": values, "source": source, "fine": {"assembly": "tensor"}}
config |= {"coarse": {"cells": 2}, "estimator": {"sharpen": 0}}
config["quantities"] = {"top": {"mean": "ymax"}, "out": {"flux": ["xmax", "ymin"]}}
robin = {"xmax": {"robin": {"coefficient": "1 + y", "ambient": "300 + y"}}}
found = [
    [result.error_bound, *result.summary["quantities"]["top"].values(), *result.evaluate([[5, 1]])]
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    for result in (msfem.run(config | {"boundary": b}, comm=comm) for b in ({}, robin))
]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


def test_several_ranks_give_what_one_does(mpirun):
    process = mpirun(3, "-c", SCRIPT)
    assert process.returncode == 0, process.stderr
    found = np.array(json.loads(process.stdout))
    assert found[2:] == pytest.approx(found[:2], rel=1e-6)

"""The schema: defaults, normal forms, overrides, and a clear message for each fault."""

import copy
import json
import re
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from msfem_dolfinx.config import ArrayCoefficient, example_path, load_config, make_field
from msfem_dolfinx.config.examples import example_description, example_names
from msfem_dolfinx.config.keys import set_key
from msfem_dolfinx.config.queries import load_queries
from msfem_dolfinx.config.section import Section
from msfem_dolfinx.core.errors import InputError

FULL = {
    "parameters": {"h": "eps/n", "eps": 0.1, "n": "2^2"},
    "domain": {
        "box": [[0, 0], ["20*eps", 1]],
        "remove": {"notch": [[1, 0.5], [2, 1]]},
        "slits": {"crack": [[0.5, 0.5], [0, 0.5]]},
    },
    "coefficient": {"formula": [["2 + x", "eps"], ["eps", 3]], "period": ["eps", 1], "floor": 0.1},
    "source": "sin(x/eps)",
    "boundary": {"all": {"dirichlet": "x"}, "xmax": {"neumann": 1}},
    "coarse": {"cells": ["0.3/eps", "n"]},
    "fine": {"size": "h", "degree": 2},
    "basis": {"kind": "Composed", "order": 2, "oversampling": "eps", "test": "petrov_galerkin"},
    "estimator": {"flux": "eet", "modes": 0},
    "solver": {"petsc": {"-ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_view": None}},
    "adapt": {"tolerance": "5%", "quantity": "spot", "max_memory_bytes": "12 GB"},
    "quantities": {"spot": {"mean": [[0, 0], ["eps", "eps"]]}, "inflow": {"flux": "xmin"}},
    "upscale": {"conditions": "periodic", "directions": ["x", "y"]},
    "output": {"pictures": False},
    "study": {"parameters.eps": [0.1, 0.05], "cases": [{"fine.degree": 1}]},
}
VOXELS = {
    "coefficient": {
        "file": "/data/rock.raw",
        "shape": [4, 3, 2],
        "dtype": "UInt8",
        "spacing": [0.5, [1, 2, 3], 2],
        "columns": [0, "ky"],
        "crop": {"z": [0, 1]},
        "phases": {"255": [1, 2], 0: 0, "10-20": "2*3", "-5--1": 1},
    }
}
REGIONS = {"domain": {"mesh": "/data/a.msh"}, "coefficient": {"regions": {"a": 1, 2: ["x", 2]}}}


def test_defaults():
    config = load_config({"coefficient": 2, "fine": None, "adapt": None})
    assert config.coefficient.entries.constant == 2
    assert config.source.constant == 1
    assert config.resolved()["boundary"] == {"all": {"dirichlet": 0}}
    assert (config.basis.kind, config.estimator.flux) == ("enriched", "optimal")
    assert (config.adapt, config.study, config.domain.box, config.fine.size) == (None,) * 4
    assert (config.upscale.conditions, config.store.degree, config.origin) == ("fixed", 3, "config")
    driven = load_config({"coefficient": 2, "boundary": {"xmin": {"dirichlet": 1}}})
    assert driven.source.constant == 0
    with pytest.raises(ValidationError, match="frozen"):
        config.fine.degree = 2


def test_numbers_are_evaluated_and_forms_normalised():
    config = load_config(FULL)
    assert config.parameters == {"h": 0.025, "eps": 0.1, "n": 4}
    assert config.domain.box == ((0, 0), (2, 1))
    assert config.domain.slits == {"crack": ((0, 0.5), (0.5, 0.5))}
    assert config.coefficient.period == (0.1, 1)
    assert config.coefficient.entries[0][1].constant == 0.1
    assert make_field(config.source, ("x",), "")([[0.05]]) == pytest.approx(np.sin(0.5))
    assert (config.boundary["xmax"].kind, config.boundary["xmax"].value.constant) == ("neumann", 1)
    assert (config.coarse.cells, config.fine.size) == ((3, 4), 0.025)
    assert (config.basis.kind, config.basis.test) == ("composed", "petrov-galerkin")
    assert (config.adapt.tolerance, config.adapt.max_memory_bytes) == (0.05, 12 * 10**9)
    assert config.solver.petsc == {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_view": None}
    assert config.study == FULL["study"]


def test_voxel_keys():
    voxels = load_config(VOXELS).coefficient
    assert voxels.phases == ((-5, -1, 1), (0, 0, 0), (10, 20, 6), (255, 255, (1, 2)))
    assert (voxels.file, voxels.dtype) == (Path("/data/rock.raw"), "uint8")
    assert (voxels.spacing, voxels.columns) == ((0.5, (1, 2, 3), 2), (0, "ky"))
    assert voxels.crop == {"z": (0, 1)}


@pytest.mark.parametrize("box", [[0, 2], [[0], [2]], np.array([0.0, 2.0])])
def test_a_box_in_1d(box):
    assert load_config({"coefficient": 1, "domain": {"box": box}}).domain.box == ((0,), (2,))


@pytest.mark.parametrize("raw", [FULL, VOXELS, REGIONS, {"coefficient": 1}])
def test_resolved_and_raw_load_again_as_they_were(raw):
    config = load_config(raw)
    assert load_config(json.loads(json.dumps(config.resolved(), allow_nan=False))) == config
    assert load_config(config.raw) == config
    assert load_config(config, ["source=17"]) != config


def test_a_quoted_number_is_that_number():
    assert load_config({"coefficient": "1e-3"}).resolved()["coefficient"]["formula"] == 0.001


def test_python_objects():
    values = np.arange(1.0, 7.0).reshape(2, 3)
    config = load_config(
        {"coefficient": values, "source": np.sin, "coarse": {"cells": np.int64(2)}}
    )
    assert config.coefficient.values is values
    assert config.coefficient == ArrayCoefficient(values=values.copy())
    assert config.coefficient != ArrayCoefficient(values=values + 1)
    resolved = json.loads(json.dumps(config.resolved()))
    assert resolved["coefficient"]["array"] == "<array of float64, shape (2, 3)>"
    assert resolved["source"] == "<callable sin>"
    assert load_config(config, ["coefficient.spacing=2"]).coefficient.values is values


def test_keys_that_do_not_apply_to_a_kind_are_ignored():
    keys = {"modes": 4, "oversampling": 0.1, "order": 2, "test": "petrov-galerkin"}
    swept = load_config({"coefficient": 1, "basis": {"kind": "linear", **keys}})
    assert swept == load_config({"coefficient": 1, "basis": {"kind": "linear"}})
    assert load_config(swept, ["basis.kind=enriched"]).basis.modes == 4


def test_overrides():
    before = copy.deepcopy(FULL)
    overrides = ["parameters.n=1e1", "fine.cells=8", "boundary.all.neumann=x == 1", "adapt=null"]
    config = load_config(FULL, [*overrides, "coarse.cells.0=7", "study.fine.degree=[1, 2]"])
    assert before == FULL
    assert (config.coarse.cells, config.fine.size, config.fine.cells) == ((7, 10), None, 8)
    assert (config.boundary["all"].kind, config.adapt) == ("neumann", None)
    assert config.study["fine.degree"] == [1, 2]
    assert load_config({"coefficient": "x"}, ["coefficient.period=2"]).coefficient.period == 2
    assert set_key(VOXELS, "coefficient.phases.0", 9)["coefficient"]["phases"][0] == 9


def test_paths_are_relative_to_the_file(tmp_path):
    path = tmp_path / "case.yaml"
    path.write_text(
        "coefficient: {file: data\\k.npy}\n"
        "study: {coefficient.file: [a.npy], cases: [{coefficient: {file: b.npy}}]}"
    )
    config = load_config(path)
    assert config.coefficient.file == tmp_path / "data" / "k.npy"
    assert load_config(config.raw) == config
    assert config.study["coefficient.file"] == [str(tmp_path / "a.npy")]
    assert config.study["cases"] == [{"coefficient": {"file": str(tmp_path / "b.npy")}}]


def test_messages_name_the_file_the_line_and_the_key(tmp_path):
    path = tmp_path / "case.yaml"
    path.write_text("coefficient: 1\nfine:\n  size: 0.1\n  degree: 2\n")
    assert str(load_config(path).error("fine.degree", "no")) == f"{path}, line 4: fine.degree: no"
    with pytest.raises(InputError, match=re.escape(f"{path}: fine.degree: must be from 1 to 4")):
        load_config(path, ["fine.degree=5"])
    path.write_text("coefficient: 1\nfine:\n  size: 0.1\n  degre: 2\n")
    with pytest.raises(InputError) as caught:
        load_config(path)
    assert str(caught.value) == f"{path}, line 4: fine.degre: unknown key; did you mean 'degree'?"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("coefficient=null", "coefficient: this key is required"),
        ("coeficient=1", "did you mean 'coefficient'"),
        ("coefficient=.nan", "coefficient: the value is NaN"),
        ("coefficient=true", "coefficient: expected a number or a formula, not true"),
        ("coefficient=perm.npy", "write {file: perm.npy}"),
        ("coefficient=[[1, 0], [0]]", "d lists of d entries"),
        ("coefficient=[1, 1, 1, 1]", "1 to 3 entries"),
        ("coefficient={fil: a.npy}", "coefficient.fil: unknown key; did you mean 'file'"),
        ("coefficient={file: a.npy, formula: x}", "not formula and file"),
        ("coefficient={file: a.npy, period: 1}", "coefficient.period: unknown key"),
        ("coefficient={file: a.raw, dtype: object}", "coefficient.dtype: expected a NumPy"),
        ("coefficient={file: a.raw, format: eclips}", "did you mean 'eclipse'"),
        ("coefficient={file: a.raw, crop: {z: [3, 3]}}", "coefficient.crop.z: [3, 3] holds no"),
        ("coefficient={file: a.png, phases: {0-9: 1, 9: 2}}", "labels 0-9 and 9 overlap"),
        ("coefficient={file: a.png, phases: {0: 1, '0': 2}}", "labels 0 and 0 overlap"),
        ("coefficient={file: a.png, phases: {0: -1}}", "coefficient.phases.0: must be 0 or more"),
        ("coefficient={file: a.png, phases: {0: 1,5}}", "coefficient.phases.5"),
        ("coefficient={regions: {a: 1}}", "needs domain.mesh"),
        ("parameters={a: b, b: 2*a}", "defined by itself"),
        ("parameters={x: 1}", "parameters.x: this name already has a meaning"),
        ("parameters={a: x}", "parameters.a: this is a single number"),
        ("parameters={eps: 0,04}", "decimal point"),
        ("source=epss", "source: unknown name 'epss'"),
        ("domain.box=[[0, 1], [0, 1]]", "a box is [[xmin, ymin], [xmax, ymax]]"),
        ("domain={box: [0, 1], mesh: a.msh}", "domain.box: cannot be combined"),
        ("domain={box: [0, 1], remove: {a: [[0, 0], [1, 1]]}}", "domain.remove.a: is 2D"),
        ("domain.slits.a=[[0, 0], [1, 1]]", "domain.slits.a: a slit lies along the axes"),
        ("domain.remove.xmin=[0, 1]", "another boundary part has this name"),
        ("boundary.xmin=1", "boundary.xmin: expected {dirichlet: ...}"),
        ("boundary.xmin={dirichlet: 1, neumann: 0}", "exactly one"),
        ("boundary.xmin={dirichlet: hypot(x, y)}", "needs quotes"),
        ("boundary.xmin.dirichlet=t", "boundary.xmin.dirichlet: unknown name 't'"),
        ("coarse.cells=2.5", "coarse.cells: must be a whole number"),
        ("coarse.cells=[4, 0]", "coarse.cells: must be 1 or more"),
        ("fine={size: 0.1, cells: 4}", "size and cells each set"),
        ("fine.refine=2", "a formula has no voxels"),
        ("fine=3", "fine: expected a mapping"),
        ("basis.kind=enrich", "did you mean 'enriched'"),
        ("basis={kind: linear, modes: -1}", "basis.modes: must be 0 or more"),
        ("adapt={}", "adapt.tolerance: this key is required"),
        ("adapt={tolerance: 0,05}", "decimal point"),
        ("adapt={tolerance: 0.1, quantity: q}", "'q' is not among the quantities"),
        ("quantities.q={}", "exactly one of mean, flux, point"),
        ("upscale.directions=[x, x]", "x is given twice"),
        ("output.fields=maybe", "output.fields: expected true or false"),
        ("study={fine.degree: 2}", "study.fine.degree: expected a list"),
        ("study={cases: [1]}", "study.cases.0: expected keys with values"),
        ("fine.degree", "expected KEY=VALUE"),
        ("fine..degree=1", "not a dotted key"),
        ("source=[1", "--set source"),
    ],
)
def test_faults(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_config({"coefficient": 1}, [override])


def dotted_keys(mapping, prefix=""):
    for key, value in mapping.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{key}.")


@pytest.mark.parametrize("raw", [FULL, VOXELS, REGIONS])
def test_a_value_of_the_wrong_kind_gives_one_line_and_no_traceback(raw):
    wrong = [True, -1, 10**400, float("inf"), "", "?", [], [[]], [None, {}], {1: [None]}, {None: 1}]
    resolved, refused = load_config(raw).resolved(), 0
    for key in dotted_keys(resolved):
        for value in wrong:
            try:
                json.dumps(load_config(set_key(resolved, key, value)).resolved())
            except InputError as error:
                assert "\n" not in str(error)
                refused += 1
    assert refused > 400


def test_queries(tmp_path):
    path = tmp_path / "queries.yaml"
    path.write_text(
        "queries:\n"
        "- {name: '=1+1', source: 2*k, correct: true}\n"
        "- {boundary: {xmin: {dirichlet: k}}, quantities: {q: {flux: xmin}}}\n"
    )
    first, second = load_queries(path, {"k": 3.0})
    assert (first.name, first.source.constant, first.boundary, first.correct) == (
        "=1+1",
        6,
        None,
        True,
    )
    assert (second.name, second.source, second.correct) == ("query-2", None, "auto")
    assert (second.boundary["xmin"].value.constant, second.quantities["q"].flux) == (3, "xmin")
    assert load_queries([first], {}) == [first]


@pytest.mark.parametrize(
    ("queries", "message"),
    [
        ([{"name": "a", "coefficient": 2}], "queries.0.coefficient: .* another offline stage"),
        ({"queries": [{}], "domain": {}}, "domain: .* another offline stage"),
        ([{"name": 1}, {"name": "1"}], "queries.1.name: the name '1' is given twice"),
        ([{"sorce": 1}], "did you mean 'source'"),
        ({"source": 1}, "belongs in a query"),
        ([], "one query or more"),
        ([3], "queries.0: expected a mapping"),
    ],
)
def test_bad_queries(queries, message):
    with pytest.raises(InputError, match=message):
        load_queries(queries, {})


def test_bundled_examples_load_and_describe_themselves():
    assert {"oned", "periodic", "fibre", "crack", "demo"} <= set(example_names())
    for name in ("oned", "periodic", "fibre", "crack", "demo"):
        assert load_config(example_path(name)).parameters["eps"] > 0
        assert example_description(name).startswith("The paper's")
    with pytest.raises(InputError, match="did you mean 'fibre'"):
        example_path("fiber")


@pytest.mark.parametrize(("name", "homogenized"), [("periodic", 0.573539), ("crack", 1.0)])
def test_the_periodic_examples_have_their_known_homogenized_coefficient(name, homogenized):
    coefficient = load_config(example_path(name)).coefficient
    line = np.arange(200) / 200 * coefficient.period
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    values = make_field(coefficient.entries, ("x", "y"), name)(points).reshape(200, 200)
    # For a product a(x) b(y): the harmonic mean along x, then the arithmetic mean along y.
    assert (1 / (1 / values).mean(axis=1)).mean() == pytest.approx(homogenized, rel=1e-6)


def test_the_reference_lists_every_key():
    text = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    for name, value in load_config(FULL):
        keys = (
            type(value).known_keys() if isinstance(value, Section) and name != "coefficient" else []
        )
        for key in [f"{name}.{key}" for key in keys] or [name]:
            assert f"`{key}`" in text

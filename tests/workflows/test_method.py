"""The key `method`: which one runs, why, and what is refused."""

import csv
import json
import re

import numpy as np
import pytest
import tifffile
from problems import log_normal

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.config.examples import example_path
from msfem_dolfinx.core.parallel import private
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.workflows.method import choose_method

METHODS = ("multiscale", "voxels")
ALONG_X = {"upscale": {"directions": ["x"]}}
SMALL = {"coefficient": {"array": log_normal((8, 6))}}
LARGE = {"coefficient": {"array": log_normal((64, 64))}}
TENSORS = np.broadcast_to([[2.0, 1], [1, 2]], (64, 64, 2, 2))
KEYS = {
    "coarse.cells": 2,
    "fine.assembly": "tensor",
    "basis.modes": 3,
    "estimator.flux": "eet",
    "estimator.sharpen": 0,
    "solver.kind": "direct",
    "solver.petsc": "{ksp_type: cg}",
    "adapt.strategy": "paper",
}
OBSTACLES = [
    ({"coefficient": "1 + x * y"}, "not an image or an array"),
    ({"coefficient": {"array": np.ones(5000)}}, "is 1D"),
    ({"coefficient": {"array": TENSORS}}, "full tensor"),
    (LARGE | {"domain": {"remove": {"notch": [[0, 0], [0.25, 0.25]]}}}, "`domain.remove` is set"),
]


class Notes(msfem.Progress):
    def __init__(self):
        self.lines = []

    def note(self, text):
        self.lines.append(text)


def chosen(config, *overrides):
    config = load_config(config, overrides)
    return choose_method(config, create_medium(config, private(None)), "upscale")


def assert_overlap(summaries):
    assert [summary["method"] for summary in summaries] == list(METHODS)
    assert [summary["local_solver"] is None for summary in summaries] == [False, True]
    assert not any("method_reason" in summary for summary in summaries)
    assert summaries[0].keys() == summaries[1].keys()
    lower, upper = ([s["effective"]["xx"][end] for s in summaries] for end in ("lower", "upper"))
    assert 0.95 * max(upper) < min(lower) and max(lower) <= min(upper)


@pytest.mark.slow
@pytest.mark.slow
def test_both_methods_overlap_on_the_electrode(shared_data):
    labels = tifffile.imread(shared_data / "images" / "electrode_256.tiff")[(slice(100, 112),) * 3]
    config = {"coefficient": {"array": np.where(labels == 0, 1.0, 0.0)}} | ALONG_X
    assert_overlap([msfem.upscale(config | {"method": name}).summary for name in METHODS])


@pytest.mark.parametrize("ranks", [1, 2])
def test_both_methods_overlap_and_say_which_they_are(mpirun, tmp_path, ranks):
    np.save(tmp_path / "a.npy", log_normal((40, 6)))
    config = {"coefficient": {"file": "a.npy"}, "output": {"fields": False, "pictures": False}}
    for name in METHODS:
        (tmp_path / "case.yaml").write_text(json.dumps(config | ALONG_X | {"method": name}))
        done = mpirun(
            ranks, "-m", "msfem_dolfinx", "upscale", "case.yaml", "-o", name, cwd=tmp_path
        )
        assert done.returncode == 0, done.stderr
        assert re.findall(r"^ *method:? +(.*)", done.stdout, re.MULTILINE) == [name, name]
    assert_overlap([json.loads((tmp_path / name / "summary.json").read_text()) for name in METHODS])


def test_both_methods_keep_the_same_history():
    config = SMALL | {"upscale": {"directions": ["x"], "tolerance": 0.01}}
    first, second = (msfem.upscale(config | {"method": name}).history[0] for name in METHODS)
    assert first.keys() == second.keys() and first["action"] == second["action"] == "start"


def test_auto_gives_its_reason_everywhere():
    notes = Notes()
    result = msfem.upscale(LARGE | ALONG_X, progress=notes)
    said = f"{result.summary['method']}, since {result.summary['method_reason']}"
    assert said.startswith("voxels, since the medium has 4,096 voxels or more")
    assert f"method: {said}" in notes.lines and said in " ".join(str(result).split())
    assert f"method: {said}" in msfem.check(LARGE | ALONG_X)
    lines = msfem.check(LARGE | ALONG_X | {"source": "x"})
    assert f"method of `msfem upscale`: {said}" in lines
    assert any(line.startswith("method: multiscale, since the source is not") for line in lines)


def test_only_auto_minds_the_size():
    assert str(chosen(SMALL)) == "multiscale, since the medium has fewer than 4,096 voxels"
    assert str(chosen(SMALL, "method=voxels")) == "voxels"
    assert str(chosen(LARGE, "method=multiscale")) == "multiscale"


@pytest.mark.parametrize("key", KEYS)
def test_a_key_of_the_multiscale_method_is_named(key):
    settings = ["adapt.tolerance=0.1", f"{key}={KEYS[key]}"]
    assert re.fullmatch(rf"multiscale, since `{key}(: \w+)?` is set", str(chosen(LARGE, *settings)))
    for command in (msfem.upscale, msfem.check):
        with pytest.raises(msfem.InputError, match=f"{key}: `method: voxels` cannot be used"):
            command(LARGE, overrides=["method=voxels", *settings])


def test_all_such_keys_are_named_and_no_others():
    others = "estimator.sharpen=3", "estimator.lower=cheap", "solver.kind=auto"
    assert chosen(LARGE, *others).name == "voxels"
    found = chosen(LARGE, *others, "coarse.cells=2", "fine.degree=1")
    assert found.reason == "`coarse.cells` and `fine.degree` are set"


@pytest.mark.slow
@pytest.mark.parametrize(("config", "cause"), OBSTACLES)
def test_a_medium_that_the_voxel_method_cannot_take(config, cause):
    assert chosen(config).name == "multiscale" and cause in chosen(config).reason
    for command in (msfem.upscale, msfem.check):
        with pytest.raises(msfem.InputError, match=f"method: .*{cause}; use `multiscale`"):
            command(config | {"method": "voxels"})


def test_only_run_and_upscale_have_the_voxel_method(tmp_path):
    config = SMALL | {"method": "voxels"}
    assert msfem.run(config).summary["method"] == "voxels"
    with pytest.raises(msfem.InputError, match=r"method: .*`msfem offline` has only"):
        msfem.write_store(config, tmp_path / "store")
    with pytest.raises(msfem.InputError, match=r"method: .*the source is not a number"):
        msfem.check(config | {"source": "x"})
    assert "method: voxels" in msfem.check(config)


@pytest.mark.parametrize("name", METHODS)
def test_blocks_follow_the_method(name):
    config = SMALL | {"method": name, "upscale": {"directions": ["x"], "blocks": [2, 1]}}
    assert [row["method"] for row in msfem.upscale(config).summary["blocks"]] == [name, name]


@pytest.mark.parametrize("conditions", ["fixed", "linear", "flux"])
def test_the_voxel_method_takes_blocks_of_one_voxel(conditions):
    config = {"coefficient": {"array": np.array([[3.0, 5], [5, 7]])}, "method": "voxels"}
    result = msfem.upscale(config | {"upscale": {"conditions": conditions, "blocks": 2}})
    for row, value in zip(result.summary["blocks"], [3, 5, 5, 7], strict=True):
        found = row["effective"]["xx"]
        assert value - 1e-3 < found["lower"] <= value <= found["upper"] < value + 1e-3


def test_a_store_and_its_answers_are_multiscale(tmp_path):
    config = {"coefficient": "1 + x", "coarse": {"cells": 2}, "fine": {"cells": 2}}
    assert msfem.write_store(config, tmp_path / "store")["method"] == "multiscale"
    with msfem.open_store(tmp_path / "store") as store:
        assert store.queries([{"source": 2}])[0].summary["method"] == "multiscale"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "columns"),
    [
        ({"estimator.sharpen": [0, 1]}, {"method": list(METHODS)}),
        ({"method": ["auto"]}, {"method": ["auto"], "method.used": ["voxels"]}),
    ],
)
@pytest.mark.slow
def test_a_study_lists_the_method(tmp_path, study, columns):
    msfem.study(LARGE | ALONG_X | {"study": study}, output=tmp_path)
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))
    assert {name: [row[name] for row in rows] for name in columns} == columns


@pytest.mark.slow
@pytest.mark.slow
def test_the_demo_runs_on_dolfinx_cell_problems():
    summary = msfem.run(example_path("demo")).summary
    assert (summary["method"], summary["local_solver"]) == ("multiscale", "dolfinx")

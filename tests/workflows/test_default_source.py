"""The default source depends on whether `boundary` is given. Where that surprises, it says so."""

import json

import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.workflows.remarks import data_slips

BASE = """\
coefficient: 1
coarse: {cells: 2}
fine: {cells: 2, assembly: tensor}
quantities: {m: {mean: [[0, 0], [1, 1]]}}
output: {fields: false, pictures: false}
"""
FLOW = "boundary: {xmin: {dirichlet: 1}, xmax: {dirichlet: 0}}"
RULE = "`source` defaults to 0 if `boundary` is given"


@pytest.mark.parametrize("is_file", [True, False])
@pytest.mark.parametrize(
    ("boundary", "overrides", "words"),
    [
        (None, [], None),
        (None, ["boundary.all.dirichlet=1"], "constant"),
        (None, ["boundary.all.dirichlet=0"], "solution is zero"),
        (None, ["boundary.all.dirichlet=x"], "turns the source off"),
        (None, ["boundary={all: {dirichlet: x}}"], "turns the source off"),
        (None, ["boundary.all.dirichlet=1", "source=0"], None),
        ({"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}, [], None),
        ({"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}, ["boundary.xmin.dirichlet=2"], None),
        ({"xmin": {"dirichlet": 1}, "xmax": {"neumann": 1}}, [], None),
        ({"xmin": {"dirichlet": 1}, "xmax": {"neumann": 0}}, [], "constant"),
        ({"all": {"robin": {"coefficient": 5, "ambient": 20}}}, [], "constant"),
        ({"all": {"dirichlet": "x"}}, [], None),
    ],
)
def test_only_a_surprising_default_gets_a_warning(boundary, overrides, words, is_file, tmp_path):
    given = {"coefficient": 1} | ({"boundary": boundary} if boundary else {})
    (tmp_path / "case.yaml").write_text(json.dumps(given))
    slips = data_slips(load_config(tmp_path / "case.yaml" if is_file else given, overrides))
    assert [words in slip and RULE in slip for slip in slips] == [True] * bool(words)


def test_a_quiet_run_keeps_its_result_and_warns_once(mpirun, tmp_path):
    (tmp_path / "case.yaml").write_text(BASE)
    command = ["run", "case.yaml", "-o", "out", "-q", "--set", "boundary.all.dirichlet=1"]
    process = mpirun(2, "-m", "msfem_dolfinx", *command, cwd=tmp_path)
    assert process.returncode == 0 and process.stderr.count(RULE) == 1, process.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["quantities"]["m"]["value"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("study", "expected"),
    [
        (f"study: {{cases: [{{name: plain}}, {{{FLOW}}}]}}", [False, True]),
        ("study: {boundary.all.dirichlet: [x, y]}", [True, True]),
        (f"{FLOW}\nstudy: {{boundary.xmin.dirichlet: [1, 0]}}", [False, True]),
    ],
)
def test_a_study_warns_of_the_cases_that_lose_their_source(study, expected, tmp_path):
    (tmp_path / "case.yaml").write_text(BASE + study)
    result = msfem.study(tmp_path / "case.yaml", output=tmp_path / "out", comm=MPI.COMM_SELF)
    assert [RULE in (row.get("message") or "") for row in result.rows] == expected

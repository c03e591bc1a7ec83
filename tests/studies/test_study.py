"""Studies in one process: their cases, the shared offline stage, failures and the folder."""

import csv
import errno
import json
import os
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.cli import main
from msfem_dolfinx.config import example_path, load_config
from msfem_dolfinx.config.examples import example_names
from msfem_dolfinx.config.keys import set_key
from msfem_dolfinx.studies import runner as workflow
from msfem_dolfinx.studies.cases import create_cases
from msfem_dolfinx.studies.output import case_folders as study_folder
from msfem_dolfinx.studies.output import plots as study_plots
from msfem_dolfinx.studies.output.case_table import create_table
from msfem_dolfinx.studies.output.curves import create_plots
from msfem_dolfinx.studies.schedule import MAX_BATCH, create_schedule, describe_study

ROD = {
    "parameters": {"a": 1, "f": 1},
    "domain": {"box": [0, 1]},
    "coefficient": "a",
    "source": "f",
    "coarse": {"cells": 2},
    "fine": {"cells": 2, "degree": 1},
}
PLATE = {
    "parameters": {"k": 1, "f": 1},
    "coefficient": np.random.default_rng(0).lognormal(size=(6, 6)),
    "domain": {"box": [[0, 0], [1, 1]]},
    "source": "f",
    "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}, "ymin": {"neumann": 0}},
    "coarse": {"cells": 2},
    "fine": {"refine": 2, "degree": 1, "assembly": "tensor"},
    "basis": {"modes": 1},
}


@pytest.fixture(autouse=True)
def no_drawing(request, monkeypatch):
    """Most of a tiny study's time would go to Matplotlib."""
    if "report" not in request.node.name:
        monkeypatch.setattr(study_plots, "draw_files", lambda plot: [b"", b""])


def read_table(folder):
    with open(folder / "study.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def read_case(folder, number):
    return json.loads((folder / f"case-{number:03d}" / "summary.json").read_text())


def stamps(folder):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("case-*/*")}


def batches(config, study):
    return create_schedule(create_cases(load_config(config | {"study": study}))).batches


def test_a_product_of_lists_and_cases_gives_the_known_energies(tmp_path):
    cases = [{"name": "soft", "parameters": {"a": 0.5}}, {"name": "plain"}]
    study = {"parameters.f": [1, "1 + 2"], "cases": cases, "coarse.cells": [2, [4]]}
    result = msfem.study(ROD | {"study": study}, output=tmp_path)
    rows = read_table(tmp_path)
    assert list(rows[0])[:5] == [
        "parameters.f",
        "name",
        "parameters.a",
        "coarse.cells",
        "energy_norm",
    ]
    expected = [(f, a, n) for f in (1, 3) for a in (0.5, 1) for n in (2, 4)]
    assert [row["parameters.f"] for row in rows] == ["1"] * 4 + ["1 + 2"] * 4
    assert [row["coarse.cells"] for row in rows] == ["2", "[4]"] * 4
    for row, returned, (f, a, elements) in zip(rows, result.rows, expected, strict=True):
        # Linear elements interpolate the parabola f x (1 - x) / 2a.
        error = f / np.sqrt(12 * a) / (2 * elements)
        assert float(row["parameters.a"]) == a
        assert float(row["energy_norm"]) == pytest.approx(np.sqrt(f**2 / (12 * a) - error**2))
        assert error <= float(row["error_bound"]) == returned["error_bound"]
        summary = json.loads((tmp_path / row["case"] / "summary.json").read_text())
        assert summary["error_bound"] == returned["error_bound"]
    assert not result.failed
    assert not [name for name in os.listdir(tmp_path) if name.startswith(".")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "stages"),
    [
        ({}, 1),
        ({"basis": {"kind": "linear"}}, 1),
        ({"basis": {"kind": "oversampled", "oversampling": 1 / 6}}, 2),
    ],
)
def test_cases_that_share_a_stage_equal_separate_runs(tmp_path, changes, stages):
    quantities = {
        "top": {"flux": "ymin"},
        "mean": {"mean": [[0.1, 0.2], [0.6, 0.7]]},
        "out": {"flux": "xmax"},
    }
    base = PLATE | changes | {"quantities": quantities}
    cases = [{"parameters.f": 1e6}, {"source": "sin(3*x)", "boundary.ymin.neumann": "x"}]
    study = {"boundary.xmax.dirichlet": [0, "y^2"], "cases": cases}
    rows = msfem.study(base | {"study": study}, output=tmp_path).rows
    assert sum(row["local_solves"] > 0 for row in rows) == stages
    for number, (row, case) in enumerate(zip(rows, cases * 2, strict=True), 1):
        config = set_key(base, "boundary.xmax.dirichlet", row["boundary.xmax.dirichlet"])
        for key, value in case.items():
            config = set_key(config, key, value)
        alone, shared = msfem.run(config).summary, read_case(tmp_path, number)
        assert set(alone) <= set(shared)
        assert shared["guarantee"] == alone["guarantee"]
        for key in ("energy_norm", "potential_energy", "error_bound", "error_lower_bound"):
            assert shared[key] == pytest.approx(alone[key], rel=1e-8)
        for name in quantities:
            assert shared["quantities"][name] == pytest.approx(alone["quantities"][name], rel=1e-8)


def test_a_shared_case_writes_its_own_fields_when_asked(tmp_path):
    base = PLATE | {"output": {"fields": True, "pictures": False}}
    msfem.study(base | {"study": {"parameters.f": [1, -20]}}, output=tmp_path / "study")
    msfem.run(set_key(base, "parameters.f", -20), output=tmp_path / "alone")
    case = tmp_path / "study" / "case-002"
    assert sorted(os.listdir(case)) == sorted(os.listdir(tmp_path / "alone"))
    (piece,) = case.glob("solution*.h5")
    with h5py.File(piece) as shared, h5py.File(tmp_path / "alone" / piece.name) as alone:
        names = []
        alone.visititems(
            lambda n, item: names.append(n) if isinstance(item, h5py.Dataset) else None
        )
        assert names
        for name in names:
            np.testing.assert_allclose(shared[name], alone[name], rtol=1e-7, atol=1e-9)


def test_only_cases_with_one_discretisation_share_and_batches_are_bounded():
    assert batches(ROD, {"parameters.f": [1, 2], "parameters.a": [1, 2]}) == [[1, 3], [2, 4]]
    kinds = [{"dirichlet": 0}, {"neumann": 0}, {"dirichlet": 1}]
    assert batches(PLATE, {"boundary.xmax": kinds}) == [[1, 3], [2]]
    for alone in ({"adapt": {"tolerance": 0.1}}, {"estimator": {"flux": "eet"}}, {"upscale": {}}):
        assert batches(PLATE | alone, {"source": [1, 2]}) == [[1], [2]]
    assert batches({"coefficient": 1}, {"source": ["x", "z", "y"]}) == [[1, 3], [2]]
    many = batches(ROD, {"source": list(range(2 * MAX_BATCH + 1))})
    assert len(many) == 3
    assert sum(map(len, many)) == 2 * MAX_BATCH + 1


def test_an_upscale_case_encloses_the_harmonic_mean(tmp_path):
    config = {
        "parameters": {"c": 2},
        "coefficient": "where(x < 0.5, 1, c)",
        "coarse": {"cells": 2},
        "fine": {"cells": 2, "degree": 1},
        "upscale": {"directions": ["x"]},
        "study": {"parameters.c": [3, 9]},
    }
    for row, mean in zip(msfem.study(config, output=tmp_path).rows, (1.5, 1.8), strict=True):
        assert mean - 1e-5 < row["effective.xx.lower"] <= mean + 1e-12
        assert mean - 1e-12 <= row["effective.xx.upper"] < mean + 1e-5


def test_failures_are_recorded_and_tried_again_while_the_others_stand(tmp_path, monkeypatch):
    def out_of_memory(*arguments):
        raise MemoryError("no room")

    cases = [
        {"source": 1},
        {"source": "sqrt(x - 2)"},
        {"source": 2},
        {"fine.degree": 9},
        {"parameters.a": -1},
        {"parameters.a": 2},
    ]
    config = ROD | {"study": {"cases": cases}}
    with monkeypatch.context() as patch:
        patch.setattr(workflow, "run", out_of_memory)
        first = msfem.study(config, output=tmp_path)
    assert first.failed == ["case-002", "case-004", "case-005", "case-006"]
    assert first.rows[5]["message"] == "MemoryError: no room"
    assert "out_of_memory" in read_case(tmp_path, 6)["traceback"]
    kept = {p: s for p, s in stamps(tmp_path).items() if p.parent.name not in first.failed}

    second = msfem.study(config, output=tmp_path)
    assert second.failed == ["case-002", "case-004", "case-005"]
    rows = read_table(tmp_path)
    assert "source" in rows[1]["message"]
    assert "fine.degree" in rows[3]["message"]
    assert rows[1]["error_bound"] == ""
    assert float(rows[2]["energy_norm"]) == pytest.approx(2 * float(rows[0]["energy_norm"]))

    cases[3] = {"fine.degree": 2}
    third = msfem.study(ROD | {"study": {"cases": [*cases, {"source": 3}]}}, output=tmp_path)
    assert third.failed == ["case-002", "case-005"]
    assert third.rows[6]["energy_norm"] == pytest.approx(3 * third.rows[0]["energy_norm"])
    assert kept.items() <= stamps(tmp_path).items()


def test_a_different_study_is_replaced_only_when_asked(tmp_path):
    np.save(tmp_path / "medium.npy", [1.0, 2.0])
    base = ROD | {"coefficient": {"file": tmp_path / "medium.npy"}}
    config, output = base | {"study": {"source": [1, 2, 3]}}, tmp_path / "out"
    before = msfem.study(config, output=output).rows
    table, written = read_table(output), stamps(output)
    others = [
        {"study": {"source": [1, 5, 3]}},
        {"study": {"source": [1, 2]}},
        {"coarse": {"cells": 1}},
        {"output": {"pictures": True}},
    ]
    for change in others:
        with pytest.raises(msfem.InputError, match="holds a different study"):
            msfem.study(config | change, output=output)
    with pytest.raises(msfem.InputError, match="msfem study"):
        msfem.run(base, output=output)
    np.save(tmp_path / "medium.npy", [4.0, 8.0])
    with pytest.raises(msfem.InputError, match="other settings or data"):
        msfem.study(config, output=output)
    assert (read_table(output), stamps(output)) == (table, written)

    (output / "notes.txt").write_text("mine")
    after = msfem.study(config | others[1], output=output, overwrite=True).rows
    assert after[0]["energy_norm"] == pytest.approx(before[0]["energy_norm"] / 2)
    assert sorted(path.name for path in output.glob("case-*")) == ["case-001", "case-002"]
    assert (output / "notes.txt").exists()


def test_a_change_in_a_file_that_a_deck_includes_is_noticed(tmp_path):
    (tmp_path / "rock.DATA").write_text(
        "DIMENS\n2 1 1 /\nDX\n2*1 /\nDY\n2*1 /\nDZ\n2*1 /\nINCLUDE\n'perm.inc' /\n"
    )
    config = {"coefficient": {"file": tmp_path / "rock.DATA"}, "study": {"source": [1]}}
    (tmp_path / "perm.inc").write_text("PERMX\n1 2 /\n")
    for _ in range(2):
        assert not msfem.study(config, output=tmp_path / "out").failed
    (tmp_path / "perm.inc").write_text("PERMX\n1 3 /\n")
    with pytest.raises(msfem.InputError, match="other settings or data"):
        msfem.study(config, output=tmp_path / "out")


def test_an_interrupted_adaptive_case_keeps_its_local_results(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    config = ROD | {"study": {"adapt.tolerance": [0.1]}}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(study_folder, "write_outcome", interrupt)
        msfem.study(config, output=tmp_path / "resumed")
    (resumed,), (whole,) = (
        msfem.study(config, output=tmp_path / n).rows for n in ("resumed", "whole")
    )
    assert resumed["error_bound"] == whole["error_bound"]
    assert resumed["local_solves"] == 0 < whole["local_solves"]
    assert sorted(os.listdir(tmp_path / "resumed")) == sorted(os.listdir(tmp_path / "whole"))


@pytest.mark.parametrize("name", ["study.csv", "report.html", "case-001/summary.json"])
def test_files_of_unknown_origin_are_kept(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(msfem.InputError, match=f"{name} is in the way"):
        msfem.study(ROD | {"study": {"source": [1]}}, output=tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_a_callable_is_never_taken_for_an_earlier_one(tmp_path):
    config = ROD | {"coefficient": lambda x: 1 + 0 * x[0], "study": {"source": [1, 2]}}
    assert msfem.study(config, output=tmp_path).rows[1]["local_solves"] == 0
    with pytest.raises(msfem.InputError, match="Python object"):
        msfem.study(config, output=tmp_path)


def test_a_full_disk_ends_the_study_and_keeps_its_finished_cases(tmp_path, monkeypatch):
    write = study_folder.write_outcome

    def write_one(outcome, folder, progress):
        with folder.writing():
            if (tmp_path / "case-001").exists():
                raise OSError(errno.ENOSPC, "full")
        write(outcome, folder, progress)

    config = ROD | {"study": {"source": [1, 2, 3]}}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left") as failure:
        patch.setattr(study_folder, "write_outcome", write_one)
        msfem.study(config, output=tmp_path)
    first, _, third = (row["energy_norm"] for row in failure.value.result.rows)
    assert third == pytest.approx(3 * first) and f"{third:.6g}" in str(failure.value)
    kept = stamps(tmp_path)
    assert [path.parent.name for path in kept] == ["case-001"]
    assert not msfem.study(config, output=tmp_path).failed
    assert kept.items() <= stamps(tmp_path).items()


@pytest.mark.parametrize(
    ("study", "status", "message"),
    [
        ("{source: [1, 2]}", 0, ""),
        ("{adapt: [{tolerance: 1.0e-9, max_iterations: 1}]}", 3, "not converged"),
        ("{coefficient: [1, -1]}", 1, "case-002 (failed)"),
        ("{coefficient: [-2, -1]}", 2, "no case of the study could run"),
        ("{fine.degre: [1, 2]}", 2, "line 5: fine.degre: unknown key; did you mean 'degree'"),
        ("{parameters.epz: [1, 2]}", 2, "did you mean 'eps'"),
        ("{fine.degree: [1], fine: [{cells: 2}]}", 2, "would undo the study's values"),
        ("{cases: [{study.source: [1]}]}", 2, "a study of its own"),
        (f"{{source: {[1] * 400}, coefficient: {[1] * 400}}}", 2, "160,000 cases"),
        ("", 2, "this key is required"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_the_exit_status_tells_the_worst_case(tmp_path, capsys, study, status, message):
    path = tmp_path / "rod.yaml"
    path.write_text(
        "parameters: {eps: 1}\ndomain: {box: [0, 1]}\ncoefficient: 1\n"
        f"fine: {{cells: 2, degree: 1}}\nstudy: {study}\n"
    )
    assert main(["study", str(path), "-o", str(tmp_path / "out"), "-q"]) == status
    assert message in capsys.readouterr().err
    assert (tmp_path / "out" / "study.csv").exists() == (status != 2 or "no case" in message)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_names_stay_text_in_the_table_and_the_self_contained_report(tmp_path):
    names = ["=1+1", "<b>", '"><script>$\\frac$', "</pre><i>"]
    cases = [{"name": name} for name in names[:3]] + [{"name": names[3], "source": "<u>"}]
    quantities = {"<em>": {"mean": [0, 1]}}
    msfem.study(ROD | {"quantities": quantities, "study": {"cases": cases}}, output=tmp_path)
    assert [row["name"] for row in read_table(tmp_path)] == ["'=1+1", *names[1:]]
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert set(names) <= set(page.texts)
    assert not page.tags & {"b", "i", "u", "em", "script", "link"}
    assert len(page.links) == len(list(tmp_path.glob("plot-*.png"))) == 2
    assert all(link.startswith("data:image/png;base64,iVBOR") for link in page.links)


def test_curves_follow_one_key_and_fit_the_rate_of_each_degree(tmp_path):
    study = {"fine.degree": [1, 2], "coarse.cells": [16, 4, [8]]}
    config = load_config(ROD | {"source": "x^3", "study": study})
    rows = msfem.study(config, output=tmp_path).rows
    table = create_table(create_cases(config), dict(enumerate(map(results_of, rows), 1)))
    by_cells, *others = create_plots(table)
    assert [p.axis for p in (by_cells, *others)] == [
        "coarse.cells",
        "fine.degree",
        "coarse unknowns",
    ]
    for degree, curve in enumerate(by_cells.curves, 1):
        assert (curve.label, list(curve.x)) == (f"fine.degree = {degree}", [4, 8, 16])
        assert curve.slope(curve.line) == pytest.approx(-degree, abs=0.1)
        assert (curve.lower <= curve.upper).all()


def results_of(row):
    return {key: row[key] for key in row if key not in ("fine.degree", "coarse.cells", "case")}


def test_a_study_is_checked_case_by_case():
    study = {"source": [1, 2], "fine.degree": [1, 2, 3]}
    assert "cases 6, batches 3" in describe_study(load_config(ROD | {"study": study}))[0]
    with pytest.raises(msfem.InputError, match=r"fine\.degree.*case 2 of the study"):
        describe_study(load_config(ROD | {"study": {"fine.degree": [1, 9]}}))


def test_every_case_of_the_bundled_studies_is_valid():
    names = [name for name in example_names() if name.startswith("study_")]
    assert len(names) >= 4
    for name in names:
        identities = create_schedule(create_cases(load_config(example_path(name)))).identities
        assert None not in identities.values()
        assert len(set(identities.values())) == len(identities) > 1

"""Means over seeds, ranges of values, names, and the warning of a key that nothing uses."""

import json

import numpy as np
import pytest
from scipy import stats

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.config.queries import load_queries
from msfem_dolfinx.studies.cases import create_cases
from msfem_dolfinx.studies.ensembles import RunningMean
from msfem_dolfinx.studies.output import plots
from msfem_dolfinx.studies.schedule import create_schedule

FIELD = {"random": {"shape": [8], "length": 1, "variance": 1}}


def schedule(config):
    return create_schedule(create_cases(load_config(config)))


def test_symmetric_values_get_students_interval_at_any_offset():
    values = 1e7 + np.outer(np.random.default_rng(0).normal(size=6), [1, -1]).ravel()
    found = RunningMean.of(values, values, values)
    for count in (2, 12):
        expected = stats.ttest_1samp(values[:count] - 1e7, 0).confidence_interval()
        ends = found.lower[count - 1] - 1e7, found.upper[count - 1] - 1e7
        assert ends == pytest.approx(tuple(expected), abs=1e-7)
    assert found.summary()["deviation"] == pytest.approx(values.std(ddof=1))


@pytest.mark.parametrize("width", [0, 2])
def test_95_of_100_intervals_hold_the_mean_even_if_every_case_errs_one_way(width):
    held = 0
    for values in np.random.default_rng(1).normal(size=(2000, 8)):
        found = RunningMean.of(values + width / 2, values, values + width).summary()
        held += found["lower"] <= 0 <= found["upper"]
    assert held / 2000 == pytest.approx(0.975 if width else 0.95, abs=0.012)
    assert found["discretisation"] == pytest.approx(width / 2)
    assert 2 * found["sampling"] + width == pytest.approx(found["upper"] - found["lower"])


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_values_are_held_more_often_than_by_students_interval(sign):
    samples = sign * np.random.default_rng(2).lognormal(sigma=0.5, size=(2000, 20))
    mean = sign * np.exp(1 / 8)
    found = [RunningMean.of(values, values, values) for values in samples]
    held = np.mean([own.lower[-1] <= mean <= own.upper[-1] for own in found])
    plain = np.mean(stats.ttest_1samp(samples, mean, axis=1).pvalue >= 0.05)
    assert plain + 0.005 < held == pytest.approx(0.95, abs=0.015)


def test_an_extreme_keeps_its_one_side():
    values = np.arange(5.0)
    found = RunningMean.of(values, values, np.full(5, np.nan)).summary()
    assert found["lower"] < found["mean"] == 2 and found["upper"] is None


def test_an_ensemble_is_the_cases_that_differ_in_their_seed_alone():
    seeded = {"parameters": {"s": 0}, "coefficient": {"random": FIELD["random"] | {"seed": "s"}}}
    study = {"coefficient.random.variance": [1, 2], "parameters.s": [0, 1, 2, 1]}
    assert schedule(seeded | {"study": study}).ensembles == [[1, 2, 3], [5, 6, 7]]
    assert not schedule({"coefficient": FIELD, "study": {"source": [1, 2]}}).ensembles


def test_a_study_writes_its_ensembles_and_plots_their_means(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "draw_files", lambda plot: drawn.append(plot) or [b"", b""])
    study = {"coefficient.random.variance": [0.1, 1], "coefficient.random.seed": {"range": [0, 4]}}
    config = {"coefficient": FIELD, "upscale": {}, "fine": {"assembly": "tensor"}, "study": study}
    result = msfem.study(config, output=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["ensembles"] == result.ensembles
    for ensemble, rows in zip(result.ensembles, (result.rows[:4], result.rows[4:]), strict=True):
        values = [row["effective.xx.lower"] for row in rows]
        assert ensemble["count"] == 4
        assert ensemble["effective.xx"]["mean"] == pytest.approx(np.mean(values), rel=1e-5)
    assert [(plot.kind, len(plot.curves)) for plot in drawn] == [("running", 2), ("mean", 1)]
    assert drawn[1].curves[0].upper[1] == result.ensembles[1]["effective.xx"]["upper"]
    assert "tortuosity" not in str(result) and "error at most" not in str(result)
    for plot in drawn:
        assert "discretisation alone" in str(plots.draw(plot).legends[0].texts)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"range": [0, "2*n"]}, [0, 1, 2, 3]),
        ({"range": [5, 0, -2]}, [5, 3, 1]),
        ({"linspace": [-0.1, 0.3, 5]}, [-0.1, 0, 0.1, 0.2, 0.3]),
        ({"geomspace": [2, 16, 4]}, [2, 4, 8, 16]),
        ({"geomspace": [1e-15, 1e-13, 3]}, [1e-15, 1e-14, 1e-13]),
        ({"range": [3, 3]}, "is empty"),
        ({"range": [0, 1, 0]}, "step"),
        ({"range": [0, 1.5]}, "whole number"),
        ({"range": [0, 10**9]}, "the limit"),
        ({"linspace": [0, 1, 10**9]}, "the limit"),
        ({"linspace": [0, 1]}, r"expected \[a, b, n\]"),
        ({"geomspace": [0, 1, 3]}, "one sign"),
        ({"logspace": [0, 1, 3]}, "`geomspace`"),
    ],
)
def test_ranges(given, values):
    config = {"parameters": {"n": 2}, "coefficient": 1, "study": {"source": given}}
    if isinstance(values, str):
        with pytest.raises(msfem.InputError, match=f"study.source.*{values}"):
            load_config(config)
    else:
        assert repr(load_config(config).study["source"]) == repr(values)


@pytest.mark.parametrize(
    ("study", "unused"),
    [
        ({"basis.order": [1, 2, 3]}, ["basis.order"]),
        ({"basis.kind": ["linear", "composed"], "basis.order": [1, 2]}, []),
        ({"parameters.a": [1, 2], "parameters.b": [1, 2]}, ["parameters.b"]),
        ({"parameters.a": [1, "2/2", 3]}, []),
        ({"upscale": [{}], "source": [1, 2]}, ["source"]),
        ({"adapt": [{"tolerance": 0.1}], "adapt.gamma": [0.2, 0.4]}, ["adapt.gamma"]),
        (
            {"cases": [{"source": 1, "basis.order": 1}, {"source": 2, "basis.order": 2}]},
            ["basis.order"],
        ),
    ],
)
def test_a_key_that_changes_no_case_draws_a_warning(study, unused):
    found = schedule({"parameters": {"a": 1, "b": 1}, "coefficient": "a + x", "study": study})
    assert [text.split("uses ")[1].split(",")[0] for text in found.warnings] == unused


def test_names_stay_as_typed_and_may_hold_a_dot(tmp_path):
    (path := tmp_path / "case.yaml").write_text(
        "parameters: {mean: 0.50}\ncoefficient: 1\ndomain: {box: [0, 1]}\n"
        "quantities: {1.10: {point: [0.5]}, 1: {point: [0.2]}, 007: {sum: {1.10: 2}}}\n"
        "adapt: {quantity: 007, width: 1}\n"
        "study: {cases: [{name: 1.10}, {name: 1e3}], quantities.1.10.point: [[0.3]], "
        "quantities.1: [{point: [0.1]}]}"
    )
    config = load_config(path)
    assert (
        list(config.quantities) == ["1.10", "1", "007"] and config.raw["parameters"]["mean"] == 0.5
    )
    cases = create_cases(config)
    assert [case.settings[0].value for case in cases] == ["1.10", "1e3"]
    assert [q.point for q in cases[0].config().quantities.values()] == [(0.3,), (0.1,), None]
    path.write_text("queries: [{name: 007}, {name: 7}, {name: 1.50}]")
    assert [query.name for query in load_queries(path, {})] == ["007", "7", "1.50"]

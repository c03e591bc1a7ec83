"""What a study's plots and its LaTeX table say, from results that are made up."""

import numpy as np
import pytest

from msfem_dolfinx.config import load_config
from msfem_dolfinx.studies.cases import create_cases
from msfem_dolfinx.studies.output import plots
from msfem_dolfinx.studies.output.case_table import create_table, scalars
from msfem_dolfinx.studies.output.curves import create_plots
from msfem_dolfinx.studies.output.latex import format_latex


def summary(error, dofs=4, **more):
    return {
        "energy_norm": 2.0,
        "error_lower_bound": error,
        "relative_error_bound": error,
        "guarantee": "strict",
        "coarse_dofs": dofs,
        "fine_cells": 9,
        **more,
    }


def table(study, summaries, **config):
    config = {"parameters": {"eps": 1}, "coefficient": "eps", "study": study} | config
    return create_table(
        create_cases(load_config(config)), dict(enumerate(map(scalars, summaries), 1))
    )


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(("floor", "has_slope"), [(0, True), (0.02, False)])
def test_only_a_straight_curve_gets_a_slope(floor, has_slope):
    errors = [summary(eps**2 + floor) for eps in (1 / 2, 1 / 4, 1 / 8, 1 / 16)]
    (plot,) = create_plots(table({"parameters.eps": ["1/2", "1/4", "1/8", "1/16"]}, errors))
    (axes,) = (figure := plots.draw(plot)).axes
    assert ("slope 2.00" in legend(figure)) == ("slope" in str(legend(figure))) == has_slope
    assert axes.get_xlabel() == "eps"
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["1/16", "1/8", "1/4", "1/2"]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx(((1 / 256 + floor) / 2, 1 / 4 + floor))


def test_files_are_named_by_what_tells_them_apart():
    for files, names in [
        (["/data/a/one.npy", "/data/b/two.npy"], ["one.npy", "two.npy"]),
        (["/data/a/k.npy", "/data/b/k.npy"], ["a/k.npy", "b/k.npy"]),
    ]:
        own = table({"coefficient.file": files}, [summary(0.1)] * 2, coefficient={"file": "k.npy"})
        assert list(create_plots(own)[0].ticks.values()) == names


def test_an_adaptive_case_is_its_history_beside_the_uniform_curve():
    cases = [{"name": "uniform", "coarse.cells": n} for n in (2, 4)]
    cases.append({"name": "adaptive", "adapt.tolerance": 0.01})
    steps = [summary(0.3, 1), summary(0.9, 2, undone=True), summary(0.01, 5)]
    results = [summary(0.3, 1), summary(0.1, 9), summary(0.01, 5, history=steps)]
    by_cost, by_cells = create_plots(table({"cases": cases}, results))
    curves = {curve.label: (list(curve.x), list(curve.line)) for curve in by_cost.curves}
    assert curves == {"uniform": ([1, 9], [0.3, 0.1]), "adaptive": ([1, 5], [0.3, 0.01])}
    assert [list(curve.line) for curve in by_cells.curves] == [[0.3, 0.1]]


def test_an_upscale_study_shows_intervals_and_no_tortuosity_without_pores():
    def upscaled(share):
        ends = {"lower": 1.0, "upper": 2.0}
        return summary(
            0.1, effective={"xx": ends}, tortuosity={"x": ends}, conducting_fraction=share
        )

    for share, subjects in [(1, ["effective xx"]), (0.5, ["effective xx", "tortuosity x"])]:
        found = create_plots(table({"parameters.eps": [1, 2]}, [upscaled(share)] * 2))
        assert [plot.subject for plot in found] == subjects


@pytest.mark.parametrize("error", [0.0, None, 1e-9])
def test_odd_errors_are_drawn_or_left_out(error):
    results = [summary(error, guarantee="none"), summary(error)]
    found = create_plots(table({"source": [-1, 0]}, results))
    assert len(found) == (error is not None)
    for plot in found:
        assert np.isfinite((figure := plots.draw(plot)).axes[0].get_ylim()).all()
        assert "no guarantee" in legend(figure)


def test_latex_keeps_names_as_text_and_rounds_outward():
    cases = [{"name": r"[\input{a}_&%$#"}, {"name": "b^~<"}]
    text = format_latex(table({"cases": cases}, [summary(0.012341), summary(1.2341e-9)]))
    assert r"{}[\textbackslash{}input\{a\}\_\&\%\$\# & $2$ & $0.617\%$ & $1.24\%$ & $4$ \\" in text
    assert r"b\textasciicircum{}\textasciitilde{}\textless{} &" in text
    assert r"$1.24 \times 10^{-7}\%$" in text

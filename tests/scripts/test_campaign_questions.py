"""The campaign finds false points, extremes and widths, and its closed forms are right."""

import sys
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from msfem_dolfinx.problem.points import PointBall

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts"))

from campaigns import checks
from campaigns.case import Case, Exact, Truth
from campaigns.draws import Draw
from campaigns.questions import asked, to_width
from campaigns.runner import try_seed
from campaigns.walls import step
from campaigns.wedges import Wedges

SEED = 25  # it asks for the maximum over all, and for a point inside


def kinds_of_fault(summary, truth):
    return {fault.partition(":")[0] for fault in checks.faults(summary, None, truth)}


def solved(case, folder):
    case.write(folder)
    ((summary, _),) = checks.solve(case, folder, MPI.COMM_SELF)
    assert not kinds_of_fault(summary, case.truths[0])
    return deepcopy(dict(summary)), case.truths[0]


@pytest.fixture
def parabola():
    config = {"coefficient": 1, "source": 2, "domain": {"box": [[0], [1]]}}
    config["boundary"] = {part: {"dirichlet": 0} for part in ("xmin", "xmax")}
    exact = Exact(lambda x: x[0] * (1 - x[0]), [np.array([0, 1.0])], 1e-15, 0.25, [[]])
    return Case("run", config, [Truth(exact=exact)])


@pytest.mark.parametrize(
    ("name", "false", "fault"),
    [
        ("max", {"lower": 0.2500001}, "interval"),
        ("max", {"upper": 0.2499}, "interval"),
        ("max", {"lower": None}, "interval"),
        ("max", {"lower": 0.24}, "loose interval"),
        ("max", {"at": [1.001]}, "place"),
        ("span", {"lower": 9}, "interval"),
        ("span", {"upper": -9}, "interval"),
        ("point0", {"lower": None, "upper": None}, "interval"),
        ("point0", {"lower": -1}, "loose interval"),
    ],
)
def test_a_false_extreme_or_point_is_found(parabola, name, false, fault, tmp_path):
    summary, truth = solved(asked(Draw("parabola", SEED), parabola, extremes=True), tmp_path)
    summary["quantities"][name] |= false
    assert fault in kinds_of_fault(summary, truth)


def test_a_width_that_is_claimed_but_not_reached_is_found(parabola, tmp_path):
    draw = Draw("parabola", SEED)
    case = to_width(draw, asked(draw, parabola))
    summary, truth = solved(case, tmp_path)
    adapt = case.config["adapt"]
    summary["quantities"][adapt["quantity"]]["upper"] += adapt["width"]
    assert kinds_of_fault(summary | {"converged": True}, truth) == {"width"}
    assert not kinds_of_fault(summary | {"converged": False}, truth)


def test_an_error_of_a_few_percent_in_a_small_term_of_a_point_is_found(monkeypatch, tmp_path):
    assert not try_seed("points-polynomial", 11, MPI.COMM_SELF, tmp_path).faults
    honest = PointBall._face_work
    monkeypatch.setattr(PointBall, "_face_work", lambda *args: 1.05 * honest(*args))
    assert try_seed("points-polynomial", 11, MPI.COMM_SELF, tmp_path).faults[0][:9] == "interval:"


@pytest.mark.parametrize("held", [True, False])
def test_a_step_on_a_wall_is_the_sum_of_its_fourier_series(held):
    s, t, (low, high), height = np.array([0, 0.31, 0.9]), 0.05, (0.2, 0.7), 0.4
    k = np.pi * np.arange(1, 400)
    mode, integral = (np.sin, lambda x: -np.cos(x)) if held else (np.cos, np.sin)
    terms = 2 * (integral(k * high) - integral(k * low)) / k
    series = mode(np.outer(s, k)) @ (terms * np.sinh(k * (height - t)) / np.sinh(k * height))
    series += 0 if held else (high - low) * (1 - t / height)
    assert step(s, t, np.array([low, high]), height, held) == pytest.approx(series, abs=1e-13)


def test_an_insulated_l_has_the_exponent_two_thirds():
    wedges = Wedges(np.zeros(2), np.eye(2), np.arange(4) * np.pi / 2, np.ones(3), ("neumann",) * 2)
    assert wedges.exponents()[:2] == pytest.approx([2 / 3, 4 / 3])


def test_dolfinx_solves_a_patch_whose_cells_are_flat_to_rounding(tmp_path):
    assert not try_seed("thin-upscale", 60442, MPI.COMM_SELF, tmp_path).faults

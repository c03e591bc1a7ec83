"""What is printed: the closing summary and progress."""

import io
import re

import numpy as np
from synthetic_outcome import HISTORY, make_summary

from msfem_dolfinx.output.console import BarProgress, LogProgress
from msfem_dolfinx.output.report import format_summary


def test_printed_bounds_are_rounded_outward():
    text = format_summary(make_summary())
    assert text.startswith("Error at most 4.12% ")
    assert re.search(r"error bound +0\.0823 ", text)
    assert re.search(r"lower bound +0\.0777 .* at most 1\.06 times", text)


def test_printed_intervals_contain_the_computed_ones_and_stay_sharp():
    random = np.random.default_rng(0)
    for _ in range(300):
        lower = random.normal() * 10.0 ** random.integers(-15, 15)
        upper = lower + abs(lower) * 10.0 ** random.uniform(-7, 1)
        quantities = {"q": {"value": lower, "lower": lower, "upper": upper}}
        text = format_summary(make_summary(quantities=quantities))
        low, high = map(float, re.search(r"\[(\S+), (\S+)\]", text).groups())
        assert low <= lower and upper <= high
        assert high - low <= 1.25 * (upper - lower)


def test_a_printed_value_lies_in_its_printed_interval():
    random = np.random.default_rng(1)
    for _ in range(300):
        lower = random.normal() * 10.0 ** random.integers(-15, 15)
        upper = lower + abs(lower) * 10.0 ** random.uniform(-17, 1)
        value = float(random.choice([lower, (lower + upper) / 2, upper]))
        ends = {"lower": lower, "upper": upper}
        summary = make_summary(
            quantities={"q": ends | {"value": value}}, effective={"xx": ends}, reuss={"xx": value}
        )
        text = format_summary(summary)
        shown, low, high = map(float, re.search(r"(\S+) in \[(\S+), (\S+)\]", text).groups())
        assert low <= shown <= high and abs(shown - value) <= 1e-5 * abs(value)
        assert low <= float(re.search(r"Reuss\s+(\S+)", text)[1]) <= high


def test_an_estimate_is_never_called_a_bound():
    text = format_summary(make_summary(guarantee="none", warnings=["The quadrature is coarse."]))
    assert "not guaranteed" in text.splitlines()[0]
    assert "at most" not in text and "error bound" not in text
    assert re.search(r"warning +The quadrature is coarse\.", text)


def test_a_zero_solution_has_an_absolute_bound():
    summary = make_summary(energy_norm=0.0, relative_error_bound=float("inf"))
    assert format_summary(summary).startswith("Error at most 0.0823 in the energy norm")


def test_a_missed_tolerance_says_what_limits_the_bound():
    text = format_summary(make_summary(converged=False, history=HISTORY, limit="Out of time."))
    assert "NOT reached" in text and "5 iterations" in text and "Out of time." in text


def test_effective_tensor_stands_beside_voigt_and_reuss():
    effective = {"xx": {"lower": 2.0, "upper": 2.5}, "xy": {"lower": -0.5, "upper": 0.25}}
    text = format_summary(make_summary(effective=effective, voigt={"xx": 3.0}, reuss={"xx": 1.5}))
    assert re.search(r"xx +\[2, 2\.5\] +width 25% +Reuss 1\.5 +Voigt 3\n", text)
    assert re.search(r"xy +\[-0\.5, 0\.25\]\n", text)


def drive(progress):
    for steps in (4, 0):
        progress.start("offline", steps)
        for _ in range(steps):
            progress.advance()
        progress.note("a note")
        progress.finish()


def test_a_log_gets_whole_lines():
    stream = io.StringIO()
    drive(LogProgress(stream, interval=0))
    text = stream.getvalue()
    assert re.findall(r"offline: (\S+) ", text) == ["25%", "50%", "75%", "done", "done"]
    assert "\r" not in text and text.count("a note\n") == 2


def test_a_bar_leaves_only_the_notes_behind():
    stream = io.StringIO()
    drive(BarProgress(stream))
    assert "offline   0%|" in stream.getvalue()
    screen = [line.rpartition("\r")[2] for line in stream.getvalue().split("\n")]
    assert screen == ["a note", "a note", ""]


def test_the_summary_leads_with_what_was_asked_for():
    quantities = {"drop": {"value": 1.5, "lower": 1.0, "upper": 2.0}}
    for adapt, start in [
        (None, "drop = 1.5 in [1, 2]"),
        ({"quantity": "drop"}, "drop = 1.5 in [1, 2]"),
        ({"quantity": None}, "Error at most 4.12%"),
    ]:
        config = {"quantities": {"drop": {}}, "adapt": adapt}
        text = format_summary(make_summary() | {"quantities": quantities, "config": config})
        assert text.startswith(start) and "Error at most 4.12%" in text and "in [1, 2]" in text


def test_a_range_of_media_shows_both_ends_and_the_sample():
    least = {"effective": {"xx": {"lower": 1.0, "upper": 1.1}}, "conducting_fraction": 0.25}
    greatest = {"effective": {"xx": {"lower": 1.9, "upper": 2.0}}}
    summary = make_summary() | {
        "effective": {"xx": {"lower": 1.0, "upper": 2.0}},
        "between": {"least": least, "greatest": greatest, "data_share": {"xx": 0.8}},
        "sample_fraction": 0.785,
        "conducting_fraction": 1.0,
        "connected_fraction": {"x": 1.0},
    }
    text = " ".join(format_summary(summary).split())
    assert (
        "at least 80% is the data's: the least medium has [1, 1.1], the greatest [1.9, 2]" in text
    )
    assert "78.5% of the box" in text and "25% to 100% of the sample; 0% to 100% across x" in text

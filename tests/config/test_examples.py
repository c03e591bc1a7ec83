"""The paper's examples, against the values of plain fine-scale solves."""

import runpy
from pathlib import Path

import pytest
import reference
import tifffile

import msfem_dolfinx

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def run(example, *overrides):
    """The result, and an interval for its true error."""
    result = msfem_dolfinx.run(CONFIGS / f"{example}.yaml", overrides=overrides)
    assert result.guarantee == "quadrature"
    return result, *reference.example_error(example, result.summary)


@pytest.mark.parametrize(
    ("fine", "relative_error"),
    [
        *((f"{{size: {h}, degree: 1}}", error) for h, error in reference.ONED_ERRORS.items()),
        ("{size: eps/100, degree: 3}", reference.ONED_EXACT_BASIS_ERROR),
    ],
)
def test_oned(fine, relative_error):
    result, least, most = run("oned", f"fine={fine}")
    assert least / reference.ENERGY_NORM["oned"] == pytest.approx(relative_error, abs=1e-4)
    assert least <= result.error_bound <= 1.001 * most
    assert 0.999 * least <= result.error_lower_bound <= most


@pytest.mark.slow
@pytest.mark.parametrize("size", ["eps/3", "0.2"])
def test_periodic_with_the_linear_basis(size):
    result, least, most = run("periodic", f"fine.size={size}")
    assert most <= result.error_bound <= 1.05 * least
    assert 0.9 * most <= result.error_lower_bound <= least


def test_periodic_with_the_enriched_basis():
    method = "coarse.cells=10", "basis={kind: enriched, modes: 4}", "fine={size: eps/10, degree: 2}"
    result, least, most = run("periodic", *method)
    assert result.relative_error_bound <= 0.04
    assert result.error_lower_bound <= least <= most <= result.error_bound


@pytest.mark.slow
def test_crack_with_the_linear_basis():
    result, least, most = run("crack")
    assert most <= result.error_bound <= 1.05 * least
    assert 0.9 * most <= result.error_lower_bound <= least


def test_the_porous_image_is_what_its_script_makes():
    made = runpy.run_path(str(CONFIGS.parent / "scripts" / "make_porous.py"))["grains"]()
    assert (tifffile.imread(CONFIGS / "porous.tif") == made).all()


def test_the_core_is_what_its_script_makes():
    made = runpy.run_path(str(CONFIGS.parent / "scripts" / "make_core.py"))["scan"]()
    assert (tifffile.imread(CONFIGS / "core.tif") == made).all()


def test_the_cores_tortuosity_holds_those_of_the_thresholds_in_doubt():
    whole = msfem_dolfinx.upscale(CONFIGS / "core.yaml").summary
    lower, upper = whole["tortuosity"]["z"].values()
    assert whole["guarantee"] == "strict" and whole["between"]["data_share"]["zz"] > 0.8
    # The figures in docs/samples.md.
    assert 1.90 <= lower < upper <= 2.10
    porosities = [end["conducting_fraction"] for end in (whole["between"]["least"], whole)]
    assert porosities == pytest.approx([0.381, 0.394], abs=5e-4)
    for threshold in (120, 126, 130):
        parameters = {"parameters": {"threshold": threshold, "doubt": 0}}
        one = msfem_dolfinx.upscale(CONFIGS / "core.yaml", overrides=parameters).summary
        assert lower < one["tortuosity"]["z"]["lower"] < one["tortuosity"]["z"]["upper"] < upper

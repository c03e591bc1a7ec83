"""The pictures: where the values land, their colours, and what drawing leaves alone."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import PIL.Image
import pytest
from conftest import ENVIRONMENT
from matplotlib.figure import Figure

import msfem_dolfinx
from msfem_dolfinx.output.figures import draw, draw_layers
from msfem_dolfinx.output.panels import STYLES, Scale
from msfem_dolfinx.output.pictures import DPI, as_png
from msfem_dolfinx.output.raster import Image, Raster


@pytest.mark.parametrize("layer", ["solution", "degree"])
def test_a_panel_is_upright_in_its_colours_and_blank_in_voids(layer):
    values = np.array([[1, 2], [np.nan, 5.0]])
    image = Image(("x", "y"), np.array([[0, 0], [2, 1]]), {layer: values, "element": 0 * values})
    figure = draw_layers(image, [layer])
    painted = np.asarray(PIL.Image.open(io.BytesIO(as_png(lambda: figure))).convert("RGB"))
    origin, far = figure.axes[0].get_position().get_points() * figure.get_size_inches()
    width, height = far - origin
    assert width == pytest.approx(2 * height)
    for place, value in np.ndenumerate(values):
        inches = origin + np.add(place, 0.5) / 2 * (width, height)
        x, y = (DPI * inches).astype(int)
        colour = matplotlib.colormaps[STYLES[layer].colours]((value - 1) / 4, bytes=True)[:3]
        np.testing.assert_allclose(painted[-y, x], 255 if np.isnan(value) else colour, atol=5)


def test_the_history_breaks_between_directions_and_leaves_out_what_has_no_logarithm():
    history = [
        {"iteration": n, "relative_error_bound": bound, "error_bound": 0, "elements": 4}
        for n, bound in [(0, 0.2), (1, 0.1), (0, 0.3), (1, None)]
    ]
    accuracy, indicators, _ = draw("convergence", None, {"history": history, "config": {}}).axes
    (line,) = accuracy.lines
    np.testing.assert_allclose(line.get_ydata(), [np.nan, 20, 10, np.nan, 30, np.nan])
    assert not indicators.lines


def titled():
    figure = Figure((2, 1))
    figure.suptitle(r"$\cost_$ 温度")
    return figure


def test_users_text_is_no_formula_and_the_callers_settings_neither_count_nor_change():
    usual = as_png(titled, plain_text=True)
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "font.size": 30}):
        before = matplotlib.rcParams.copy()
        assert as_png(titled, plain_text=True) == usual
        assert dict.__eq__(matplotlib.rcParams, before)  # without choosing a backend


@pytest.mark.slow
@pytest.mark.slow
def test_drawing_needs_no_home_and_chooses_no_backend(tmp_path):
    (tmp_path / "file").touch()
    unset = ("MPLCONFIGDIR", "MPLBACKEND", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    environment = {name: value for name, value in ENVIRONMENT.items() if name not in unset}
    script = """
import sys
from msfem_dolfinx.output import results, pictures
assert "matplotlib" not in sys.modules
import matplotlib.figure
assert pictures.as_png(matplotlib.figure.Figure).startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
"""
    environment["HOME"] = str(tmp_path / "file" / "home")
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=300)


def test_each_pixel_shows_the_voxel_at_its_centre():
    medium = np.random.default_rng(0).random((70, 90)) + 1
    outcome = msfem_dolfinx.upscale({"coefficient": {"array": medium}})._outcome
    raster = Raster(outcome)
    for field in raster.fields():
        raster.add_element(field)
    shown = raster.gather().layers["coefficient"]
    x, y = ((np.arange(count) + 0.5001) / count for count in shown.shape)
    np.testing.assert_allclose(shown, medium.T[np.ix_((90 * x).astype(int), (70 * y).astype(int))])


def test_the_error_map_is_that_of_the_improved_bound():
    waves = "1/((2 + 1.8*cos(4*pi*x))*(2 + 1.8*cos(4*pi*y)))"
    fine = {"cells": 6, "degree": 3, "assembly": "tensor"}
    result = msfem_dolfinx.run({"coefficient": waves, "coarse": {"cells": 2}, "fine": fine})
    assert result.summary["sharpening"]["error_bound_before"] > 3 * result.error_bound
    assert result.error_bound < 2 * result.error_lower_bound
    by_cell = np.sqrt([field.error.sum() for field in result._outcome.fields()])
    np.testing.assert_allclose(by_cell, result._outcome.maps.values["error"], rtol=1e-6)
    assert np.linalg.norm(by_cell) == pytest.approx(result.error_bound, rel=1e-6)
    shown = result.plot().axes[3].images[0].get_array()
    assert shown.max() == pytest.approx(100 * by_cell.max() / result.energy_norm, rel=1e-6)


def test_a_3d_upscale_is_cut_along_its_flow():
    medium = np.random.default_rng(0).random((5, 3, 4)) + 1
    config = {"coefficient": medium, "method": "voxels", "upscale": {"directions": ["z"]}}
    figure = msfem_dolfinx.upscale(config).plot()
    shown = figure.axes[0].images[0].get_array()
    z, x = ((np.arange(n) + 0.5001) / n for n in shown.shape)
    np.testing.assert_allclose(
        shown, medium[:, 1][np.ix_((5 * z).astype(int), (4 * x).astype(int))]
    )
    assert figure.axes[0].get_ylabel().startswith("z, along the flow")
    assert figure.get_suptitle().startswith("Effective zz in [1.")


@pytest.mark.parametrize(("rare", "norm"), [(760, None), (1, "LogNorm"), (300, "Normalize")])
def test_a_medium_gets_the_scale_that_suits_its_contrast(rare, norm):
    values = np.full((9, 9), 760.0)
    values[0, 0] = rare
    image = Image(("x", "y"), np.array([[0, 0], [1, 1]]), {"coefficient": values})
    (axes,) = draw_layers(image, ["coefficient"]).axes
    bar = axes.images[0].colorbar
    assert (bar and type(bar.norm).__name__) == norm
    assert (axes.get_title() == "Coefficient = 760") == (norm is None)


def test_wells_points_and_extremes_are_marked():
    config = {
        "wells": {"$in": {"at": [0.2, 0.3]}},
        "quantities": {"sensor": {"point": [0.7, 0.8]}, "hot": {"max": "all"}},
    }
    ends = {"value": 1, "lower": 1, "upper": 2}
    summary = {"config": config, "quantities": {"sensor": ends, "hot": ends | {"at": [0.21, 0.3]}}}
    image = Image(("x", "y"), np.array([[0, 0], [1, 1]]), {"solution": np.eye(2)})
    (axes,) = draw("solution", image, summary).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [
        [[0.2, 0.3]],
        [[0.7, 0.8]],
        [[0.21, 0.3]],
    ]
    assert [text.get_text() for text in axes.texts] == ["$in\nhot", "sensor"]


def test_a_solvers_noise_in_a_uniform_flux_is_drawn_as_no_pattern():
    values = 1.6 + np.array([-2e-8, 2e-8])
    assert Scale.of(values, STYLES["flux"]).constant == pytest.approx(1.6)
    assert Scale.of(values, STYLES["solution"]).constant is None  # which may have an offset

"""The painted pictures: where the values land, their colours, and the numbers on the axes."""

import numpy as np
import pytest
from matplotlib import colormaps

import msfem_dolfinx
from msfem_dolfinx.output import canvas, pictures
from msfem_dolfinx.output.panels import DPI, STYLES, Scale, Sheet
from msfem_dolfinx.output.raster import Image, Raster


@pytest.mark.parametrize("layer", STYLES)
def test_a_panel_is_upright_in_matplotlibs_colours_and_blank_in_voids(layer):
    values = np.array([[1, 2], [np.nan, 5.0]])
    image = Image(("x", "y"), np.array([[0, 0], [2, 1]]), {layer: values, "element": 0 * values})
    sheet, painted = Sheet.of(image, 1), np.asarray(pictures.paint(image, [layer]).convert("RGB"))
    assert sheet.width == pytest.approx(2 * sheet.height)
    for place, value in np.ndenumerate(values):
        inches = sheet.origins[0] + np.add(place, 0.5) / 2 * (sheet.width, sheet.height)
        x, y = (DPI * inches).astype(int)
        colour = colormaps[STYLES[layer].colours]((value - 1) / 4, bytes=True)[:3]
        np.testing.assert_allclose(painted[-y, x], 255 if np.isnan(value) else colour, atol=5)


@pytest.mark.parametrize(
    "scale",
    [
        Scale(0, 64),
        Scale(-0.3, 0.7),
        Scale(2e-13, 9e-13),
        Scale(-3e9, 1e9),
        Scale(293.150001, 293.150004),
        Scale(-4512000.5, -4511999),
        Scale(3e-16, 2e-11, is_logarithmic=True),
        Scale(2.1, 11, is_logarithmic=True),
    ],
)
def test_labels_are_short_and_say_where_their_ticks_are(scale):
    values, labels, offset = canvas.ticks(scale, 6)
    assert 2 <= len(values) <= 7 and max(map(len, labels)) <= 8
    said = np.array([float(label) + float(offset or 0) for label in labels])
    np.testing.assert_allclose(scale.shares(said), scale.shares(values), atol=1e-6)
    assert (np.diff(scale.shares(values)) > 0.1).all()


def test_labels_show_no_rounding():
    assert canvas.ticks(Scale(1.2e-9, 5.5e-9), 6)[1] == ["2e-9", "3e-9", "4e-9", "5e-9"]


def test_few_voxels_get_whole_pixels_with_their_own_values():
    medium = np.random.default_rng(0).random((70, 90)) + 1
    outcome = msfem_dolfinx.upscale({"coefficient": {"array": medium}})._outcome
    raster = Raster(outcome)
    for field in raster.fields():
        raster.add_element(field)
    shown = raster.gather().layers["coefficient"]
    np.testing.assert_allclose(shown, np.kron(medium.T, np.ones((3, 3))))

"""The real samples, against the figures that their sources publish."""

import numpy as np
import pytest
from test_media import medium
from test_media_voxels import whole

from msfem_dolfinx.core.errors import InputError


@pytest.fixture
def read(shared_data):
    return lambda name, **keys: medium({"file": shared_data / name, **keys})


@pytest.mark.slow
def test_spe10_model_2_and_its_layers(read):
    model = read("spe10/spe_perm.dat.gz", format="spe10")
    values = whole(model)
    assert model.box[1].tolist() == [1200, 2200, 170]
    assert values.mean(axis=(0, 1, 2)) == pytest.approx([355.592, 355.592, 58.4331], rel=1e-5)
    for number in (1, 36, 85):
        layer = read(f"spe10/layer{number:02}.csv.gz", shape=[60, 220], columns=[0, 2])
        assert np.array_equal(whole(layer), values[:, :, number - 1, ::2])


def test_spe10_model_1(read):
    deck = read("eclipse/SPE10_MODEL1.DATA")
    assert (deck.axes, deck.box[1].tolist()) == (("x", "z"), [2500, 50])
    values = whole(deck)
    assert (values.min(), values.max(), values[1, 0]) == (0.001, 998.9154, 84.4631)
    assert np.array_equal(whole(read("eclipse/PERM_SPE10MODEL1.INC", shape=[100, 1, 20])), values)


def test_spe1_has_its_exact_means(read):
    deck = read("eclipse/SPE1CASE1.DATA")
    column, shares = whole(deck)[3, 4], np.diff(deck.faces[2]) / 100
    assert shares @ column == pytest.approx((20 * 500 + 30 * 50 + 50 * 200) / 100)
    assert 1 / (shares @ (1 / column)) == pytest.approx(100 / (20 / 500 + 30 / 50 + 50 / 200))


def test_spe9_dips_but_its_permeability_can_be_read(read):
    with pytest.raises(InputError, match=r"TOPSVALUES.DATA, line 22, TOPS: .*dips"):
        read("eclipse/SPE9.DATA")
    values = whole(read("eclipse/PERMVALUES.DATA", shape=[24, 25, 15]))
    assert values.max(axis=(0, 1, 2)) == pytest.approx([10053.79688, 10053.79688, 100.5379688])


def test_spe11a_needs_both_files(read, shared_data, tmp_path):
    with pytest.raises(InputError, match="has no PERMX"):
        read("eclipse/SPE11A_GRID.GRDECL")
    with pytest.raises(InputError, match="no DIMENS or SPECGRID"):
        read("eclipse/SPE11A_PROPS.GRDECL")
    deck = tmp_path / "both.DATA"
    files = [shared_data / f"eclipse/SPE11A_{part}.GRDECL" for part in ("GRID", "PROPS")]
    deck.write_text("".join(f"INCLUDE\n '{file}' /\n" for file in files))
    assert read(deck).conducting_fraction == pytest.approx(1 - 2566 / 33_600)
    both = read(deck, floor=1)
    assert both.box[1].tolist() == [2.8, 1.2]
    assert np.diff(both.faces[0]) == pytest.approx(0.01, rel=1e-12)
    alone = read(files[1], shape=[280, 1, 120], spacing=0.01, floor=1)
    assert np.array_equal(whole(both), whole(alone))
    assert "2,566" in both.warnings[0]


@pytest.mark.parametrize(
    ("name", "shape", "low", "high"),
    [
        ("EightCells", (2, 2, 2), 2, 25),
        ("27cellsIso", (3, 3, 3), 0.0180616, 1.34452e9),
        ("27cellsAniso", (3, 3, 3, 3), 0.0180616, 1.34452e9),
    ],
)
def test_upscaling_grids(read, name, shape, low, high):
    grid = read(f"upscaling/{name}.grdecl")
    values = whole(grid)
    assert (values.shape, values.min(), values.max()) == (shape, low, high)
    assert np.array(grid.faces) == pytest.approx(np.tile(np.linspace(0, 1, shape[0] + 1), (3, 1)))


def test_images(read):
    keys = {"dtype": "uint8", "phases": {87: 2, 182: 1}}
    iron = read("images/castiron_100x100x100_u8.raw", shape=[100] * 3, **keys)
    assert (whole(iron) == 2).sum() == 113_944

    phases = {0: 1, 255: 10}
    raw = read("images/inclusion_100x100_u8.raw", shape=[100, 100], dtype="uint8", phases=phases)
    assert (whole(raw) == 10).sum() == 968
    assert raw.fingerprint == read("images/inclusion_100x100.png", phases=phases).fingerprint

    keys = {"phases": {0: 1, 85: 0, 170: 0.5}, "floor": 1e-6}
    stack = read("images/electrode_256.tiff", **keys)
    assert "phase 0: 1 in 44.9917% of voxels" in stack.description
    page = stack.block((slice(None), slice(None), slice(128, 129)))[..., 0]
    assert np.array_equal(page, whole(read("images/electrode_slice128.png", **keys)))

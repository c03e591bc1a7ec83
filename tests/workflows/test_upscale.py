"""Intervals for effective tensors contain the exact values."""

import h5py
import numpy as np
import pytest
import reference
import tifffile
from PIL import Image
from problems import AXES, log_normal, voxel_medium

import msfem_dolfinx

CONDITIONS = ["flux", "periodic", "linear"]
LAYERS = np.array([1, 200, 7, 7, 30])
ALONG, ACROSS = LAYERS.mean(), 1 / (1 / LAYERS).mean()
CHEAP = {"coarse": {"cells": 2}, "estimator": {"lower": "cheap"}}


def upscale(config, conditions="fixed", **keys):
    return msfem_dolfinx.upscale(CHEAP | config | {"upscale": {"conditions": conditions} | keys})


def assert_encloses(interval, value, width):
    assert interval["lower"] <= value <= interval["upper"]
    assert interval["upper"] - interval["lower"] <= width * abs(value)


def laminate(axis, dim):
    return np.moveaxis(np.tile(LAYERS, (*[2, 3][: dim - 1], 1)), -1, axis)


@pytest.mark.slow
@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
@pytest.mark.parametrize(("dim", "axis"), [(1, 0), (2, 0), (2, 1), (3, 0), (3, 2)])
def test_laminates_with_uneven_layers_in_si_units(dim, axis, conditions):
    values = 1e-15 * laminate(axis, dim)
    nodes = [1e3 + 10 * np.arange(n + 1.0) ** 1.5 for n in values.shape]
    config = voxel_medium(values, nodes) | {"fine": {"degree": 1}}
    result, widths = upscale(config, conditions), np.diff(nodes[axis])
    along = 1e-15 * np.average(LAYERS, weights=widths)
    across = 1e-15 / np.average(1 / LAYERS, weights=widths)
    assert result.guarantee == "strict"
    for other in range(dim):
        entry = 2 * AXES[other]
        assert_encloses(result.effective[entry], across if other == axis else along, 1e-8)
        assert result.summary["voigt"][entry] == pytest.approx(along, rel=1e-12, abs=0)
        assert result.summary["reuss"][entry] == pytest.approx(across, rel=1e-12, abs=0)


def save(folder, form, values):
    """The coefficient's keys for values in x, y, z order, written with x fastest."""
    stored, shape = values.T.astype(np.uint8, order="C"), list(values.shape)
    phases = {"phases": {int(label): int(label) for label in LAYERS}}
    path = folder / f"medium.{form}"
    match form:
        case "npy":
            np.save(path, stored)
        case "raw":
            stored.tofile(path)
            return {"file": path, "shape": shape, "dtype": "uint8"} | phases
        case "h5":
            with h5py.File(path, "w") as file:
                file["k"] = stored
        case "tiff":
            tifffile.imwrite(path, stored, photometric="minisblack")
            return {"file": path} | phases
        case "png":
            Image.fromarray(stored).save(path)
            return {"file": path} | phases
        case "txt":
            np.savetxt(path, stored.ravel())
            return {"file": path, "shape": shape}
        case "dat":
            np.savetxt(path, np.tile(stored.ravel(), 3).reshape(-1, 6))
            return {"file": path, "shape": shape, "format": "spe10", "spacing": 1}
        case "grdecl":
            sizes = "".join(f"D{axis}\n{stored.size}*1 /\n" for axis in "XYZ")
            numbers = " ".join(map(str, stored.ravel()))
            path.write_text(f"DIMENS\n{' '.join(map(str, shape))} /\n{sizes}PERMX\n{numbers} /\n")
    return {"file": path}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["npy", "raw", "h5", "tiff", "png", "txt", "dat", "grdecl"])
def test_laminates_along_each_axis_in_every_format(form, tmp_path):
    dim = 2 if form == "png" else 3
    for axis in range(dim):
        coefficient = save(tmp_path, form, laminate(axis, dim))
        method = {"coarse": {"cells": 1}, "fine": {"degree": 1}}
        effective = upscale({"coefficient": coefficient} | method).effective
        for other in range(dim):
            assert_encloses(effective[2 * AXES[other]], ACROSS if other == axis else ALONG, 1e-8)


@pytest.mark.parametrize("conditions", CONDITIONS)
def test_a_constant_tensor_is_its_own_effective_tensor(conditions):
    tensor = [[3, -1], [-1, 2]]
    config = {"coefficient": tensor, "domain": {"box": [[1, 2], [4, 3]]}}
    effective = upscale(config | {"fine": {"cells": 2, "degree": 1}}, conditions).effective
    for (i, j), value in np.ndenumerate(tensor):
        assert_encloses(effective[AXES[i] + AXES[j]], value, 1e-9)


def test_a_laminate_of_full_tensors():
    roots = np.random.default_rng(0).normal(size=(4, 2, 3))
    layers = roots @ roots.swapaxes(1, 2)
    a, b, c = layers[:, 0, 0], layers[:, 0, 1], layers[:, 1, 1]
    xx = 1 / np.mean(1 / a)
    xy = xx * np.mean(b / a)
    wanted = {"xx": xx, "xy": xy, "yx": xy, "yy": np.mean(c - b**2 / a) + xy**2 / xx}
    config = voxel_medium(np.stack([layers] * 4, axis=1), reference.uniform([4, 4]))
    effective = upscale(config | {"fine": {"degree": 1}}, "periodic").effective
    for entry, value in wanted.items():
        assert_encloses(effective[entry], value, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [4, 1e6])
@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
def test_a_checkerboard_has_the_geometric_mean(contrast, conditions):
    config = voxel_medium(np.array([[1, contrast], [contrast, 1]])) | {"fine": {"refine": 6}}
    interval = upscale(config, conditions).effective["xx"]
    assert_encloses(interval, contrast**0.5, 0.02 if contrast == 4 else np.inf)
    assert interval["lower"] >= 2 / (1 + 1 / contrast)


@pytest.mark.parametrize(
    ("example", "formula"),
    [
        ("periodic", "1 / ((2 + 1.8*cos(2*pi*x)) * (2 + 1.8*cos(2*pi*y)))"),
        ("crack", "64/(9*sqrt(17)) * (sin(2*pi*x) + 9/8) * (cos(2*pi*y) + 9/8)"),
    ],
)
def test_the_cells_of_the_examples(example, formula):
    fine = {"cells": 2, "degree": 1, "assembly": "tensor"}
    result = upscale({"coefficient": formula, "fine": fine}, "periodic", tolerance=1e-3)
    assert result.converged and result.guarantee == "quadrature"
    for entry in ("xx", "yy"):
        assert_encloses(result.effective[entry], reference.HOMOGENIZED[example], 1e-3)
    assert result.effective["xy"]["lower"] <= 0 <= result.effective["xy"]["upper"]


def test_the_conditions_are_ordered_and_poor_intervals_hold_good_ones():
    config = voxel_medium(log_normal((6, 6), 1.0))
    good, poor = (
        {conditions: upscale(config | method, conditions).effective for conditions in CONDITIONS}
        for method in (
            {"fine": {"refine": 2, "degree": 3}, "basis": {"modes": 18}},
            {"fine": {"degree": 1}, "basis": {"modes": 0}, "estimator": {"modes": 0}},
        )
    )
    for entry in ("xx", "yy"):
        flux, periodic, linear = (good[conditions][entry] for conditions in CONDITIONS)
        assert flux["upper"] < periodic["lower"] and periodic["upper"] < linear["lower"]
    for conditions in CONDITIONS:
        for entry, inner in good[conditions].items():
            outer = poor[conditions][entry]
            assert outer["lower"] < inner["lower"] < inner["upper"] < outer["upper"]


@pytest.mark.slow
@pytest.mark.parametrize("conditions", ["fixed", "linear"])
@pytest.mark.parametrize("kind", ["enriched", "linear", "oversampled"])
def test_a_medium_with_a_hole_against_the_reference(conditions, kind):
    values, hole = log_normal((6, 6), 1.0), {"hole": [[1 / 3, 1 / 3], [2 / 3, 2 / 3]]}
    config = voxel_medium(values) | {"coarse": {"cells": 3}, "basis": {"kind": kind}}
    config["domain"]["remove"] = hole
    effective = upscale(config | {"fine": {"degree": 1}}, conditions, directions=["y"]).effective
    parts = ["ymin", "ymax"] + ["xmin", "xmax"] * (conditions == "linear")
    boundary = {part: {"dirichlet": lambda x: x[1]} for part in parts}
    nodes = reference.uniform([24, 24])
    exact = reference.solve(nodes, reference.voxels(values), 0, boundary, remove=hole)
    assert list(effective) == ["yy"]
    assert effective["yy"]["lower"] <= exact.energy_norm**2 - exact.accuracy**2
    assert exact.energy_norm**2 <= effective["yy"]["upper"]


def test_a_tolerance_with_a_classical_basis():
    config = voxel_medium(log_normal((4, 4), 1.0)) | {"basis": {"kind": "linear"}}
    result = upscale(config, directions=["x"], tolerance=0.01)
    interval = result.effective["xx"]
    assert result.converged and interval["upper"] <= 1.01 * interval["lower"]


@pytest.mark.slow
def test_spe1(shared_data):
    config = {"coefficient": {"file": shared_data / "eclipse" / "SPE1CASE1.DATA"}}
    effective = upscale(config | {"fine": {"degree": 1}}).effective
    assert_encloses(effective["xx"], reference.SPE1_ALONG, 1e-5)
    assert_encloses(effective["yy"], reference.SPE1_ALONG, 1e-5)
    assert_encloses(effective["zz"], reference.SPE1_ACROSS, 1e-5)

"""The features of sources and boundary data."""

import numpy as np
import pytest

from msfem_dolfinx.config import make_field
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.problem.peaks import datum_features

CENTRE = np.array([0.37, 0.29, 0.61])
BOXES = ["point", "interval", "quadrilateral", "hexahedron"]


def graded(text, dim, cells=None, on_side=False, origin=0.0, length=1.0):
    """The features with a size, on a box of 8 cells per axis. R is the distance from `CENTRE`."""
    axes, spanned = tuple("xyz"[:dim]), dim - on_side
    if isinstance(text, str):
        terms = [f"(({a} - {origin})/{length} - {c})^2" for a, c in zip(axes, CENTRE, strict=False)]
        text = text.replace("R", f"sqrt({' + '.join(terms[:spanned])})")
    if cells is None:
        jacobians = length * np.eye(dim)[None, :, :spanned]
        cells = Cells(reference_cell(BOXES[spanned]), np.full((1, dim), origin), jacobians)
    size, degree = np.full(dim, length / 8), 5 - dim
    found = datum_features(make_field(text, axes, ""), cells, size, degree)
    return found[np.isfinite(found.sizes).any(axis=1)]


def triangles(keep):
    origins = np.mgrid[:40, :40].reshape(2, -1).T / 40
    origins, edges = origins[keep(origins)], np.eye(2) / 40
    jacobians = np.repeat([edges, -edges], len(origins), axis=0)
    return Cells(reference_cell("triangle"), np.vstack([origins, origins + 1 / 40]), jacobians)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "text", ["exp(-(R/1e-4)^2)", "R < 1e-4", "300 + x + 1e14*exp(-(R/1e-4)^2)"]
)
def test_a_narrow_peak_gets_cells_of_its_size_along_every_axis(text, dim):
    found = graded(text, dim)
    assert 1 <= len(found) <= 6
    assert (found.sizes.min(axis=0) < 3e-4).all()
    assert found.sizes.min() > 5e-6
    assert np.abs(found.boxes - CENTRE[:dim]).max() < 2e-3


def test_a_peak_that_no_sample_meets_is_graded_toward():
    # In a plain cell it would cost h / pi times its norm, 5% of the source's own scale.
    assert graded("1 + 1e6*exp(-(R/1e-6)^2)", 2).size_at(CENTRE[:2]) < 1e-3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "text",
    [
        "x^9",
        lambda x: np.exp(-1e4 * np.asarray(x[0], dtype=float) ** 2),
        "sin(pi*x) * sin(pi*y)",
        "exp(-R^2/0.1)",
        "R < 0.28",
        "x < 0.3",
        "sin(200*x) * sin(170*y)",
        "sin(200*x)",
        "100 + exp(-(R/1e-4)^2)",
    ],
)
def test_what_is_resolved_or_everywhere_or_slight_gets_no_grading(text, dim):
    assert not len(graded(text, dim))


@pytest.mark.parametrize("text", ["exp(-((y - 0.29)/1e-4)^2) * cos(x)", "abs(y - 0.29) < 1e-4"])
def test_a_layer_is_graded_across_it_only(text):
    sizes = graded(text, 2).sizes.min(axis=0)
    assert sizes[0] == np.inf
    assert sizes[1] < 3e-4


def test_a_small_box_is_graded_toward_though_lines_resolve_it():
    found = graded("1 + 1e6*((0.56 < x < 0.561) and (0.51 < y < 0.512))", 2)
    assert found.sizes.min(axis=0) == pytest.approx([1e-3, 2e-3], rel=0.1)


def test_units_and_origin_make_no_difference():
    plain = graded("R < 1e-3", 2)
    moved = graded("-1e-20 * (R < 1e-3)", 2, origin=5e6, length=1e3)
    assert moved.sizes / 1e3 == pytest.approx(plain.sizes)
    assert (moved.boxes - 5e6) / 1e3 == pytest.approx(plain.boxes)


@pytest.mark.parametrize(("text", "on_side"), [("1/R", False), ("R^-0.25", True), ("R^0.5", True)])
def test_the_grading_toward_a_singular_point_is_limited(text, on_side):
    found = graded(text, 2, on_side=on_side)
    assert 1e-5 < found.size_at(CENTRE[:2] * [1, not on_side]) < 1e-2


def test_on_a_side_a_bump_counts_however_narrow_and_a_jump_does_not():
    found = graded("300 + exp(-(R/1e-5)^2)", 2, on_side=True)
    assert (found.sizes.min(axis=0) < 2e-5).all()  # into the domain too
    assert np.abs(found.boxes - [0.37, 0]).max() < 1e-4
    assert not len(graded("x < 0.3", 2, on_side=True))


def test_only_what_lies_in_the_cells_counts():
    text = "1e9*(R < 1e-3) + ((0.8 < x < 0.801) and (0.8 < y < 0.801))"
    found = graded(text, 2, triangles(lambda x: np.abs(x - CENTRE[:2]).max(axis=1) > 0.1))
    assert np.abs(found.boxes - 0.8).max() < 0.01
    assert found.sizes.min() < 3e-4  # simplices cannot follow its faces

"""The planes on which a formula jumps or kinks."""

import numpy as np
import pytest

from msfem_dolfinx.config import make_field
from msfem_dolfinx.mesh.planes import flat_jumps

SQUARE = [[0, 0], [1, 1]]
TENTHS = np.arange(10) / 10


def planes(text, box=SQUARE, most=32):
    box = np.array(box, dtype=float)
    return flat_jumps(make_field(text, tuple("xyz"[: box.shape[1]]), "").formula, box, most)


def places(found, axis):
    return found.boxes[found.lined[:, axis], 0, axis]


@pytest.mark.parametrize(
    ("text", "across_x", "across_y"),
    [
        ("sin(x)", [], []),
        ("where(y < 0.3, 100, 1)", [], [0.3]),
        ("abs(x - 0.3) < 1e-11", [0.3 - 1e-11, 0.3 + 1e-11], []),
        ("x % 0.1 < 0.03", np.union1d(TENTHS[1:], TENTHS + 0.03), []),
        ("floor(8*x) % 2", np.arange(1, 8) / 8, []),
        ("(floor(2*x) + floor(3*y)) % 2", [1 / 2], [1 / 3, 2 / 3]),
        ("sin(2*pi*x) * cos(pi*y/0.8) > 0", [0.5], [0.4]),
        ("max(abs(x - 0.5), abs(y - 0.5)) < 0.1", [0.4, 0.6], [0.4, 0.6]),
        ("abs(x - 0.25) + y * max(y, 0.7)", [0.25], [0.7]),
        ("where(x < 0.5, y, 2*y) < 0.3", [0.5], [0.15, 0.3]),
        ("x*x < 0.5", [0.5**0.5], []),
        ("hypot(x - 0.5, y - 0.5) < 0.2 or x + y < 0.3", [], []),
        ("x > 0 and y < 1", [], []),
        ("x < 0.3 and x < 0.6", [0.3], []),
        ("x % 1e-6 < 5e-7 and y < 0.5", [], [0.5]),
        ("floor(34*x)", [], []),
    ],
)
def test_planes_are_exact_to_rounding(text, across_x, across_y):
    found = planes(text)
    assert places(found, 0) == pytest.approx(across_x, rel=1e-15, abs=0)
    assert places(found, 1) == pytest.approx(across_y, rel=1e-15, abs=0)
    assert np.isinf(found.sizes).all()


def test_the_faces_of_a_small_box_end_with_it():
    box = np.array([[5e6 + 560, -520, 0], [5e6 + 580, -510, 1e-3]])
    text = "(5000560 < x < 5000580) and (-520 < y < -510) and (0 < z < 1e-3)"
    found = planes(text, [[5e6, -1000, -7], [5e6 + 1200, 0, 20]])
    assert len(found) == 6
    for face, lined in zip(found.boxes, found.lined, strict=True):
        assert (face[:, ~lined] == box[:, ~lined]).all()
        assert face[0, lined] == face[1, lined]
        assert face[0, lined] in box[:, lined]


def test_a_circle_meets_a_side_in_points():
    found = planes("hypot(x - 0.5, y - 0.7) < 0.5", [[0, 1], [1, 1]])
    assert found.boxes == pytest.approx(np.array([[[0.1, 1]] * 2, [[0.9, 1]] * 2]))
    assert found.lined.tolist() == [[True, False]] * 2


def test_many_tiny_boxes_all_keep_their_faces():
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (50, 2))
    text = "+".join(f"(abs(x - {x}) < 1e-6 and abs(y - {y}) < 1e-6)" for x, y in centres)
    found = planes(text, most=100)
    for axis, x in enumerate(centres.T):
        assert places(found, axis) == pytest.approx(np.union1d(x - 1e-6, x + 1e-6), rel=1e-15)


@pytest.mark.parametrize("comparison", ["<", "<=", ">"])
def test_a_plane_is_the_very_number_that_the_formula_names(comparison):
    place = 1.9136891022308093e-06
    formula = make_field(f"x {comparison} {place!r}", ("x",), "").formula
    assert flat_jumps(formula, np.array([[0], [2e-6]]), 9).boxes.ravel().tolist() == [place] * 2

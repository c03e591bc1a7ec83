"""Each factor of the bounds on Gauss rules, against the integrands at complex points."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import Chebyshev

from msfem_dolfinx.config import make_field
from msfem_dolfinx.fem import rule_errors, sampling
from msfem_dolfinx.fem.graphs import Graphs
from msfem_dolfinx.fem.halving import merged
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.formula.balls import REACHES
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LINE = BoxGrid([1]).mesh.cells
SECOND = Chebyshev([0, 0, 1], domain=[0, 1])


def on_ellipse(rho):
    turned = rho * np.exp(2j * np.pi * np.arange(48) / 48)
    return (2 + turned + 1 / turned) / 4


def cut_rule(text, cells):
    formula = make_field(text, ("x", "y", "z")[: cells.cell.dim], "").formula
    graphs = Graphs(cells, formula.branches(*cells.bounding_boxes()).level_sets)
    assert graphs.proved.all()
    rule = rule_errors.CutRule(graphs, 1)
    return rule.reaches.reshape(cells.cell.dim, len(REACHES), -1), rule.decay(
        np.ones((1, *rule.reaches.shape[:2]))
    )


@pytest.mark.parametrize("count", [3, 6])
@pytest.mark.parametrize("at", range(1, len(REACHES)))
def test_a_whole_cell_pays_twice_for_the_tail_of_the_chebyshev_series(at, count):
    """The radius of x is the reach. On each ellipse its modulus bounds every coefficient."""
    radii = np.where(np.arange(len(REACHES)) == at, REACHES, np.inf)[None, :, None]
    decay = rule_errors.whole_cells(LINE.cell, 1, radii)
    rho = decay.rho[0, at, 0]
    assert np.abs(on_ellipse(rho).imag).max() == pytest.approx(REACHES[at])
    terms = 2 * np.abs(on_ellipse(rho) - 0.5).max() * rho ** -np.arange(999.0)
    counts = np.array([[count]])
    assert 1 <= decay.error(counts)[0, 0] / (2 * terms[2 * count - 2 :].sum()) < 1.5
    assert 1 <= rule_errors.unseen(decay, 1, counts)[0, 0] / (2 * terms[count:].sum()) < 1.5


def test_the_errors_along_the_axes_add_up():
    radii, square = np.ones((1, len(REACHES), 1)), BoxGrid([1, 1]).cell
    one = rule_errors.whole_cells(LINE.cell, 1, radii).error(np.full((1, 1), 3))
    for cell, given in ((square, np.tile(radii, (1, 2, 1))), (SimplexGrid(2, 1).cell, radii)):
        assert rule_errors.whole_cells(cell, 1, given).error(np.full((2, 1), 3)) == 2 * one


@pytest.mark.parametrize(
    ("text", "root"),
    [
        ("y < 0.3 + 0.4*x", lambda x: 0.3 + 0.4 * x),
        ("hypot(x + 1, y + 5) < 5.6", lambda x: np.sqrt(5.6**2 - (x + 1) ** 2) - 5),
    ],
)
def test_the_cuts_move_no_further_than_is_proved(text, root):
    reaches, decay = cut_rule(text, BoxGrid([1, 1]).mesh.cells)
    analytic = np.flatnonzero(np.isfinite(decay.scales[0, 1, :, 0]))
    assert len(analytic) > 5 and (len(analytic) == len(REACHES)) == ("hypot" not in text)
    for at in analytic[1:]:
        rho = decay.rho[1, at, 0]
        x = on_ellipse(rho)
        assert np.abs(root(x) - root(x.real.clip(0, 1))).max() <= reaches[1, at, 1] * (1 + 1e-12)
        y = np.linspace(0, 1, 9)[:, None]
        below, above = root(x) * y, root(x) + (1 - root(x)) * y
        weight = np.abs(SECOND(x)) * np.abs(SECOND(np.array([below, above]))).max(axis=(0, 1))
        largest = (weight * (np.abs(root(x)) + np.abs(1 - root(x)))).max()
        # Gauss's rule errs on T_k by at most 32/15 of its mean, and only on even k from 2n.
        most = 32 / 15 * largest * (rho ** (-2.0 * np.arange(4, 999))).sum()
        assert most <= decay.scales[0, 1, at, 0] * rho**-8


def test_on_a_line_the_bound_for_a_cut_is_nearly_the_theorem_s():
    _, decay = cut_rule("x < 0.3", LINE)
    rho = decay.rho[0, -1, 0]
    assert (
        1 <= decay.scales[0, 0, -1, 0] / (32 / 15 * 2 * np.abs(SECOND(on_ellipse(rho))).max()) < 1.1
    )


def test_a_plane_moves_the_cuts_of_all_steps_within():
    reaches, _ = cut_rule("x + 0.5*y + 0.25*z < 0.6", BoxGrid([1] * 3).mesh.cells)
    # Along z, the cut on the face x = 0 moves y by a half, and x by as much as both can.
    assert reaches[2, 5] == pytest.approx([0.5, 0.5, 1])


def test_the_slanted_side_of_a_simplex_moves_like_a_cut():
    reaches, decay = cut_rule("x < 0.3", SimplexGrid(2, 1).mesh.cells)
    assert reaches[1, 5] == pytest.approx([1, 1])
    # An integral over the triangle is half its mean.
    assert decay.scales[0, 0, 0, 0] * (1 - decay.rho[0, 0, 0] ** -2) == pytest.approx(
        64 / 15, rel=1e-3
    )


@pytest.mark.parametrize("grid", [BoxGrid([1]), BoxGrid([1, 1]), SimplexGrid(3, 1)])
def test_no_square_of_mean_one_exceeds_the_peak_weight(grid):
    corner = grid.cell.orthonormal(2, grid.cell.vertices[-1:])[0]
    kernel = grid.cell.orthonormal(2, sampling.rule(grid.cell, 2)[0]) @ corner
    peak = (corner @ corner) ** 2 / (sampling.rule(grid.cell, 2)[1] @ kernel**2)
    assert rule_errors.peak_weight(grid.cell, 2) == pytest.approx(peak)


def test_halves_whose_values_are_off_by_all_that_they_may_be():
    """The function is 1.5 on the first quarter, where the values say 1, and 0 elsewhere."""
    halves = Projection.exact(np.repeat([1.0, 0, 0, 0], 3).reshape(4, 3, 1))
    halves.widen(np.array([[0.5], [0], [0], [0]]))
    halves.tail[0], halves.high[0], halves.doubt[0] = 0.25, 1.5, 7
    found = merged(halves, LINE.cell, 1, np.ones((1, 1), dtype=bool))
    weights, values = sampling.rule(LINE.cell, 1)[1], found.values[0, :, 0]
    assert found.tail[0, 0] >= 1.5**2 / 4 - (2 * 1.5 - 1) * weights @ values**2
    assert found.error[0, :, 0] == pytest.approx(values / 2)
    assert found.drift >= np.sqrt(weights @ values**2) / 2
    assert (found.mean_error, found.low, found.high, found.doubt) == (0.125, 0, 1.5, 7)

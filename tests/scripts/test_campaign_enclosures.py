"""The campaign's enclosures for voxels and voids, against closed forms and a DOLFINx solve."""

import numpy as np
import pytest
import reference
from porous_reference import Grid, conducts, effective, held


def assert_encloses(interval, exact, width):
    low, high = interval
    assert np.all((low <= exact) & (exact <= high))
    assert np.max(high - low) <= width


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
@pytest.mark.parametrize("dim", [2, 3])
def test_straight_channels_conduct_by_their_share(dim, conditions):
    values = np.zeros((3, 5, 2)[:dim])
    values[:, 1], values[:, 3] = 2e-15, 6e-15
    nodes = [1e-6 * x for x in reference.uniform(values.shape)]
    exact = np.diag([8e-15 / 5, 0, 8e-15 / 5][:dim])
    assert_encloses(effective(values, nodes, conditions), exact, 1e-24)
    assert [conducts(values > 0, axis, conditions) for axis in range(2)] == [True, False]


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
def test_corners_carry_nothing(conditions):
    board = np.indices((4, 4)).sum(axis=0) % 2
    assert_encloses(effective(board, reference.uniform([4, 4]), conditions), 0, 1e-12)
    assert not conducts(board > 0, 0, conditions)


def test_a_path_may_close_across_a_periodic_side():
    mask = np.array([[1, 0, 0, 1], [0, 0, 0, 1], [1, 0, 0, 1], [1, 0, 0, 0]], dtype=bool)
    nodes = reference.uniform(mask.shape)
    assert conducts(mask, 0, "periodic")
    assert not conducts(mask, 0, "fixed")
    shifted = effective(np.roll(mask, 1, axis=1), nodes, "periodic")
    low, high = effective(mask, nodes, "periodic")
    assert low[0, 0] > 0.1
    assert (low[0, 0], high[0, 0]) == pytest.approx([end[0, 0] for end in shifted])


def test_an_l_of_three_squares_has_its_known_resistance():
    # Conformal mapping gives 2.5585 squares between the ends of its arms.
    values, nodes = np.array([[1.0, 1.0], [1.0, 0.0]]), reference.uniform([2, 2])
    pair = Grid(values, nodes, ["xmax", "ymax"], parts=8).solve(boundary={"xmax": 1})
    assert_encloses(pair.flux_through("xmax"), 1 / 2.5585, 3e-3)


def test_a_loose_piece_is_dropped():
    values, nodes = np.array([1e-6, 1e6, 0, 5]), [np.arange(5.0)]
    assert held(values > 0, ["xmin"]).tolist() == [True, True, False, False]
    pair = Grid(values, nodes, ["xmin"]).solve(source=1)  # the flux is 2 - x
    norm = np.sqrt(7e6 / 3 + 1e-6 / 3)
    assert_encloses(pair.energy_norm, norm, 1e-6 * norm)
    assert_encloses(pair.flux_through("xmin"), -2, 1e-6)
    assert_encloses(pair.mean([[0], [1]]), 5e6 / 6, 1)


@pytest.mark.parametrize("conditions", ["periodic", "linear", "flux"])
def test_a_full_tensor_is_its_own_effective_one(conditions):
    tensor = np.array([[2.0, -0.7], [-0.7, 0.5]])
    nodes = [np.array([0, 1, 3.0]), np.array([5, 5.1, 5.5])]
    assert_encloses(effective(np.tile(tensor, (2, 2, 1, 1)), nodes, conditions), tensor, 1e-9)


def test_the_enclosures_hold_a_finer_solve():
    values = np.exp(np.random.default_rng(0).normal(size=(3, 2)))
    nodes, box = reference.uniform(values.shape), [[0, 0], [1 / 3, 0.5]]
    source, given, inflow = (lambda x: 3 * x[1]), (lambda x: x[1] ** 2), (lambda x: 1 - x[0])
    boundary = {"xmin": {"dirichlet": given}, "xmax": {"dirichlet": 0}, "ymax": {"neumann": inflow}}
    fine = reference.solve(
        reference.split(nodes, 16), reference.voxels(values, nodes), source, boundary
    )
    grid = Grid(values, nodes, ["xmin", "xmax"], parts=4)
    pair = grid.solve(source, {"xmin": given, "ymax": inflow})
    assert_encloses(pair.energy_norm, fine.energy_norm, 0.02 * fine.energy_norm)
    assert_encloses(pair.mean(box), fine.mean(box), 0.01)
    assert_encloses(pair.flux_through("xmin"), fine.flux("xmin"), 0.02)

    def gradient(points):  # of a function that misses the Dirichlet data
        return points[..., ::-1]

    error = fine.norm(fine.gradient - gradient(fine.points))
    assert_encloses(pair.error(gradient(grid.points)), error, 0.1 * error)

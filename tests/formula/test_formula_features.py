"""`Field.hides_feature`: it finds what a quadrature rule missed, and nothing else."""

import itertools

import numpy as np
import pytest

from msfem_dolfinx.config import example_path, load_config, make_field
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.formula import features
from msfem_dolfinx.mesh.grid import BoxGrid

pytestmark = pytest.mark.filterwarnings("error")

AXES = ("x", "y", "z")


def source(text, dim=2):
    return make_field(text, AXES[:dim], "source")


def conductivity(text, dim=2, **keys):
    entries = load_config({"coefficient": {"formula": text, **keys}}).coefficient.entries
    return make_field(entries, AXES[:dim], "coefficient")


def grid(cells, dim, start=0.0):
    index = np.array(list(itertools.product(range(cells), repeat=dim)))
    return start + index / cells, start + (index + 1) / cells


def seen(field, lower, upper, order=4):
    nodes = (np.polynomial.legendre.leggauss(order)[0] + 1) / 2
    rule = np.array(list(itertools.product(nodes, repeat=lower.shape[1])))
    points = lower + rule[:, None] * (upper - lower)
    values = field(points.reshape(-1, lower.shape[1])).reshape(len(rule), -1)
    return values.min(axis=0), values.max(axis=0)


def alarms(field, lower, upper, order=4):
    return field.hides_feature(lower, upper, *seen(field, lower, upper, order))


LAYERS = [
    "where(abs(x - {at}) < {width}, 1000, 1)",
    "where({at} < x < {at} + {width}, 1e-6, 1)",
    "1 + 50*((x > {at}) - (x > {at} + {width}))",
    "1 + 50*(x > {at})*(x < {at} + {width})",
    "1 + 100*exp(-((x - {at})/{width})^2)",
    "1 + 100*(tanh((x - {at})/{width} + 1) - tanh((x - {at})/{width} - 1))",
    "1 + 100*max(0, 1 - abs(x - {at})/{width})",
    "1 + 100/cosh((x - {at})/{width})^2",
    "2 + sin(3*x) + 50*(abs(x - {at}) < {width})",
    "1 + 0.001*(abs(x - {at}) < {width})",
    "1e-15*where(abs(x - {at}) < {width}, 1000, 1)",
]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("layer", LAYERS)
def test_a_thin_layer_is_found_in_exactly_the_boxes_that_it_crosses(layer, dim):
    rng = np.random.default_rng(dim)
    lower, upper = grid(3, dim)
    for width in (1e-5, 1e-9):
        at = rng.random()
        found = alarms(conductivity(layer.format(at=at, width=width), dim), lower, upper)
        assert np.array_equal(found, (lower[:, 0] < at) & (at < upper[:, 0])), (at, width)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "spot",
    [
        "1e6*exp(-({r2})/1e-12)",
        "1 - 0.5*exp(-({r2})/1e-10)",
        "where({r2} < 1e-12, -5, 0)",
        "1 + 1/(1 + ({r2})/1e-12)",
        "exp(-30 + 5*exp(-({r2})/1e-10))",
    ],
)
def test_a_narrow_spot_is_found_in_its_box(spot, dim):
    lower, upper = grid(4, dim)
    for centre in np.random.default_rng(dim).random((3, dim)):
        r2 = " + ".join(f"({axis} - {c})^2" for axis, c in zip(AXES, centre, strict=False))
        found = alarms(source(spot.format(r2=r2), dim), lower, upper)
        assert np.array_equal(found, ((lower < centre) & (centre < upper)).all(axis=1)), centre


@pytest.mark.parametrize(
    "level", ["x + 0.7*y - 0.83", "hypot(x - 0.5, y - 0.5) - 0.31", "y - 0.47 - 0.3*x*sin(5*x)"]
)
def test_a_slanted_or_curved_layer_is_found_where_its_level_set_changes_sign(level):
    lower, upper = grid(8, 2)
    least, most = seen(source(level), lower, upper, order=100)
    for layer in (f"abs({level}) < 1e-7", f"({level} > 0) & ({level} < 1e-7)"):
        found = alarms(conductivity(f"where({layer}, 1e4, 1)"), lower, upper)
        assert np.array_equal(found, (least < 0) & (most > 0))


def test_an_insulating_layer_is_found_although_the_background_varies_by_more():
    text = "where(abs(x - 0.4) < 1e-6, 1e-6, 2 + sin(6*y))"
    assert alarms(conductivity(text), *grid(1, 2)).all()
    assert not alarms(source(text), *grid(1, 2)).any()


def test_a_smooth_but_narrow_dip_of_a_conductivity_is_found():
    for text in ("1e-9 + (x - 0.4)^2", "1 + 1e-9 - cos(x - 0.4)"):
        assert alarms(conductivity(text, 1), *grid(2, 1)).tolist() == [True, False]


def test_a_dip_that_the_floor_fills_is_no_feature():
    text = "where(abs(x - 0.4) < 1e-6, 0, 1)"
    assert not alarms(conductivity(text, floor=1), *grid(1, 2)).any()
    assert alarms(conductivity(text, floor=0.01), *grid(1, 2)).all()


def test_a_layer_is_found_beside_an_overestimated_background():
    text = "3 + 20*(sin(4*x)^2 + cos(4*x)^2) + (abs(y - 0.3) < 1e-4)"
    lower, upper = grid(4, 2)
    assert np.array_equal(alarms(source(text), lower, upper), lower[:, 1] == 0.25)


def test_a_layer_along_a_face_is_found_on_its_own_side():
    lower, upper = grid(4, 1)
    for text in ("where(0.5 < x < 0.5 + 1e-7, 9, 1)", "1 + (x > 0.5)*exp(-abs(x - 0.5)/1e-7)"):
        assert alarms(source(text, 1), lower, upper).tolist() == [False, False, True, False]


def test_layers_that_repeat_are_found_in_every_box():
    for text in (
        "where(x % 0.1 < 0.05 < x % 0.1 + 1e-6, 9, 1)",
        "1 + 9*(cos(20*pi*x - 1) > 1 - 1e-10)",
    ):
        assert alarms(conductivity(text), *grid(10, 2)).all()


def test_faces_are_searched_as_flat_boxes():
    lower, upper = np.array([[1, 0], [1, 0.5]]), np.array([[1, 0.5], [1, 1]])
    inlet = source("where((x >= 1) & (abs(y - 0.7) < 1e-6), 1, 0)")
    assert alarms(inlet, lower, upper).tolist() == [False, True]


def test_a_layer_that_the_rule_saw_is_not_hidden():
    assert not source("1 + 9*(abs(x - 0.4) < 1e-6)").hides_feature(*grid(1, 2), [1], [10]).any()


@pytest.mark.parametrize("start", [0.0, 1e6])
@pytest.mark.parametrize(
    "text",
    [
        "where({x} < 0.3, 1, 1000)",
        "where({x} <= 0.1 + 0.2, 1, 1000) + 50*({y} >= 0.7)",
        "1 + 99*mod(floor(10*{x}) + floor(10*{y}), 2)",
        "2 + sign(sin(10*pi*{x}))",
        "where({x} % 0.2 < 0.1, 1e-3, 1)",
        "1*({x} < 0.3) + 7*({x} >= 0.3)",
        "where({x} == 0.25, 1000, 1)",
        "where({x} + 0.05 == {y} + 0.1, 1000, 1)",
    ],
)
def test_a_jump_on_a_face_or_a_lone_value_raises_no_alarm(text, start):
    field = conductivity(text.format(x=f"(x - {start})", y=f"(y - {start})"))
    assert not alarms(field, *grid(10, 2, start)).any()


@pytest.mark.parametrize("order", [3, 4, 6])
@pytest.mark.parametrize(
    "text",
    [
        "sin(2*pi*x)*cos(4*pi*y)",
        "sin(40*x)^2 + cos(40*x)^2 - 1",
        "exp(9*x) - exp(9*x) + x*y - y*x",
        "x^6 + (y - 0.525)^4",
        "100*exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.01)",
        "(x - 0.2)*exp(-(x - 0.2)^2/0.01)*exp(-(y - 0.1)^2/0.01)",
        "1 + tanh(20*(x - 1))",
        "abs(x - 0.525) + hypot(x - 0.525, y - 0.525)",
        "sin(x - 0.525)/(x - 0.525 + 1e-300) + sqrt(x)",
        "sqrt((hypot(x - 0.5, y - 0.5) - (x - 0.5))/2)",
        "where(x + y < 1, 1, 5)",
    ],
)
def test_resolved_formulas_raise_no_alarm(text, order):
    assert not alarms(source(text), *grid(20, 2), order).any()


@pytest.mark.parametrize("name", ["oned", "periodic", "fibre", "crack"])
def test_the_papers_coefficients_raise_no_alarm_on_its_grids(name):
    config = load_config(example_path(name))
    dim = len(config.domain.box[0])
    field = make_field(config.coefficient.entries, AXES[:dim], name)
    lower, upper = grid(round(1 / config.fine.size), dim)
    some = slice(None, None, 1 + len(lower) // 10_000)
    assert not alarms(field, lower[some], upper[some]).any()


def test_a_random_fourier_medium_raises_no_alarm_until_a_layer_is_added():
    waves = np.random.default_rng(3).normal(0, 10, (30, 3))
    medium = f"exp(0.5*({' + '.join(f'cos({a}*x + {b}*y + {c})' for a, b, c in waves)}))"
    lower, upper = grid(20, 2)
    assert not alarms(conductivity(medium), lower, upper).any()
    found = alarms(conductivity(f"{medium}*where(abs(x - 0.42) < 1e-6, 1e-4, 1)"), lower, upper)
    assert np.array_equal(found, lower[:, 0] == 0.4)


def test_one_enclosure_is_enough_when_nothing_is_hidden(monkeypatch):
    calls, survey = [], features.FeatureSearch._survey
    monkeypatch.setattr(
        features.FeatureSearch, "_survey", lambda *args: calls.append(1) or survey(*args)
    )
    assert not alarms(conductivity("2 + sin(30*x)*cos(30*y) + (x < 0.5)"), *grid(40, 2)).any()
    assert len(calls) == 1


def test_the_answer_for_a_box_does_not_depend_on_the_others():
    field = conductivity("where(abs(y - x*x) < 1e-6, 100, 2 + sin(9*x))")
    lower, upper = grid(4, 2)
    alone = [alarms(field, lower[[i]], upper[[i]])[0] for i in range(16)]
    assert alarms(field, lower, upper).tolist() == alone
    assert 0 < sum(alone) < 16


def test_no_finer_rules_are_tried_where_none_could_settle_the_matter():
    cells, calls = BoxGrid([2, 2]).mesh.cells, []

    def sampler(points, _):
        calls.append(len(points))
        return points[:, :1]

    found = sampling.project_checked(sampler, cells, 1, None, None, np.full(4, np.inf))
    assert len(calls) == 1 and np.isinf(found.disagreement).all()

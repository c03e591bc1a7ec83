"""Wells, points, extremes, integrals, sums and jumps in queries, against closed forms."""

import numpy as np
import pytest
from simplex_reference import cube

import msfem_dolfinx as msfem

NATIVE = {"fine": {"assembly": "tensor"}}
HELD = {"all": {"dirichlet": 0}}
RADIUS = 0.02


def green(point, source):
    """Of the unit square with A = 1 and u = 0 around it, by its sine series along x."""
    (x, y), (a, b), k = point, source, np.pi * np.arange(1, 2000)
    low, high = sorted([y, b])
    across = np.exp(k * (low - high)) * np.expm1(-2 * k * low) * np.expm1(-2 * k * (1 - high))
    return np.sum(np.sin(k * x) * np.sin(k * a) * across / (-k * np.expm1(-2 * k)))


def well(*at, rate=1):
    return {"at": list(at), "radius": RADIUS, "rate": rate}


def assert_encloses(entry, value, width):
    assert entry["lower"] <= value <= entry["upper"] <= entry["lower"] + width * abs(value)


def ones(folder, shape, **changes):
    np.save(folder / "medium.npy", np.ones(shape))
    medium = {"file": str(folder / "medium.npy"), "spacing": [1 / count for count in shape]}
    return NATIVE | {"coefficient": medium, "source": 0, "boundary": HELD} | changes


@pytest.mark.slow
@pytest.mark.parametrize(("mesh", "adapted"), [("box", False), ("box", True), ("triangles", True)])
def test_moved_wells_are_answered_sharply(mesh, adapted, tmp_path):
    """Outside a well u is that of a point source, and its mean over another is its value there."""
    config = NATIVE | {"coefficient": 1, "wells": {"a": well(0.3, 0.3)}, "store": {"degree": 1}}
    config["quantities"] = {"far": {"point": [0.6, 0.8]}}
    if mesh == "triangles":
        config["domain"] = {"mesh": cube([2, 2]).write(tmp_path / "a.msh")}
    if adapted:
        config["adapt"] = {"quantity": "far", "tolerance": 0.003}
    msfem.write_store(config, tmp_path / "store")
    wanted = config["quantities"] | {"b": {"mean": "b"}, "less": {"sum": {"b": 3, "far": -1}}}
    wells = {"a": well(0.7, 0.2, rate=2), "b": well(0.4, 0.6, rate=0)}
    with msfem.open_store(tmp_path / "store") as store:
        own, moved = store.queries([{}, {"wells": wells, "quantities": wanted}])
        if not adapted:
            value = moved.quantities["far"]["value"]
            assert moved.evaluate([[0.6, 0.8]]) == pytest.approx(value, rel=1e-2)
    assert_encloses(own.quantities["far"], green([0.6, 0.8], [0.3, 0.3]), 0.004 if adapted else 0.1)
    far, mean = (2 * green(point, [0.7, 0.2]) for point in ([0.6, 0.8], [0.4, 0.6]))
    for name, value in {"far": far, "b": mean, "less": 3 * mean - far}.items():
        assert_encloses(moved.quantities[name], value, 0.1)
    assert moved.summary["corrected"] and moved.guarantee == "quadrature" and not moved.warnings


@pytest.mark.slow
def test_a_well_is_solved_for_only_nearby_and_is_as_sharp_as_in_a_run(tmp_path):
    values = np.exp(np.random.default_rng(0).normal(size=(32, 32)))
    config = {"coefficient": {"array": values, "spacing": 1 / 32}, "coarse": {"cells": 8}}
    config |= {"source": 0, "boundary": HELD, "store": {"degree": 0}, "basis": {"modes": 1}}
    config |= {"fine": {"degree": 1}, "estimator": {"lower": "cheap"}}
    query = {"wells": {"a": well(0.31, 0.44)}, "quantities": {"a": {"mean": "a"}}}
    assert msfem.write_store(config, tmp_path)["local_solver"] == "dolfinx"
    with msfem.open_store(tmp_path, config=config) as store:
        answer = store.query(**query)
    run = msfem.run(config | query, overrides=["fine.assembly=tensor"]).quantities["a"]
    assert_encloses(answer.quantities["a"], run["value"], 1.5 * (1 - run["lower"] / run["upper"]))
    solves = answer.summary["solves_by_kind"]
    assert solves["patch"] <= 9 and solves["potential"] <= 21


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, "enrich", "paper"])
def test_extremes_and_integrals_of_a_parabola(strategy, tmp_path):
    config = NATIVE | {"coefficient": 1, "domain": {"box": [0, 1]}, "source": 8, "boundary": HELD}
    config["quantities"] = {"top": {"max": "all"}, "wave": {"integral": "sin(3*pi*x)"}}
    if strategy:
        config["adapt"] = {"strategy": strategy, "tolerance": 0.02}
        config["adapt"] |= {"quantity": "top"} if strategy == "enrich" else {}
    msfem.write_store(config, tmp_path)
    with msfem.open_store(tmp_path) as store:
        found = store.query(source=4).quantities
    assert 0.49 < found["top"]["lower"] <= 0.5
    assert found["top"]["at"] == pytest.approx([0.5], abs=0.05)
    assert_encloses(found["wave"], 8 / (3 * np.pi) ** 3, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("inherited", [False, True])
def test_a_hot_wall_gives_a_quarter_at_the_centre(inherited, tmp_path):
    hot = {"boundary": HELD | {"xmin": {"dirichlet": 1}}}
    config = NATIVE | {"coefficient": 1, "quantities": {"centre": {"point": [0.5, 0.5]}}}
    msfem.write_store(config | hot if inherited else config | {"source": 0}, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        (answer,) = store.queries([{} if inherited else hot], output=tmp_path / "out")
    assert_encloses(answer.quantities["centre"], 0.25, 0.01)
    assert answer.error_bound is None


@pytest.mark.slow
def test_a_well_in_bricks_keeps_its_guarantee(tmp_path):
    """The store's curved Dirichlet modes would tear on the graded grid, but have no weight."""
    config = ones(tmp_path, (4, 4, 4), coarse={"cells": 2}, store={"degree": 2})
    config |= {"fine": {"assembly": "tensor", "degree": 1}, "estimator": {"sharpen": 0}}
    msfem.write_store(config, tmp_path / "store")
    wells = {"a": {"at": [0.2, 0.2], "z": [0.1, 0.2], "radius": 0.1, "rate": 1}}
    with msfem.open_store(tmp_path / "store") as store:
        answer = store.query(wells=wells, quantities={"out": {"flux": "all"}})
    assert answer.guarantee == "quadrature"
    assert_encloses(answer.quantities["out"], -1, 0.01)


def test_a_query_corrects_itself_only_if_the_remainder_dominates(tmp_path):
    config = ones(tmp_path, (12,), coarse={"cells": 3}, source=2, store={"degree": 1})
    msfem.write_store(config | {"quantities": {"own": {"mean": [0.25, 0.5]}}}, tmp_path / "store")
    queries = [{}, {"source": "x"}, {"source": "sin(40*x)", "quantities": {}}]
    queries += [{"quantities": {"other": {"mean": [0.5, 0.75]}}}]
    with msfem.open_store(tmp_path / "store") as store:
        answers = store.queries(queries)
    assert [answer.summary["corrected"] for answer in answers] == [False, False, True, True]
    assert_encloses(answers[3].quantities["other"], 11 / 48, 1e-6)


@pytest.fixture
def without_medium(tmp_path):
    level = {"all": {"dirichlet": 300}}
    config = ones(tmp_path, (8, 8), coarse={"cells": 2}, boundary=level)
    config["quantities"] = {"left": {"mean": [[0, 0], [0.5, 1]]}}
    msfem.write_store(config, tmp_path / "store")
    (tmp_path / "medium.npy").unlink()
    with msfem.open_store(tmp_path / "store") as store:
        yield store


def test_polynomial_integrals_and_sums_need_no_medium(without_medium):
    wanted = {"left": {"mean": [[0, 0], [0.5, 1]]}, "tilt": {"integral": "x - 0.5"}}
    wanted |= {"out": {"flux": "all"}, "all": {"sum": {"left": 2, "tilt": -12, "out": 3}}}
    answer = without_medium.query(
        source=-2, boundary={"all": {"dirichlet": "x*x"}}, quantities=wanted
    )
    for name, value in {"tilt": 1 / 12, "out": 2, "all": 2 / 12 - 1 + 6}.items():
        assert_encloses(answer.quantities[name], value, 1e-6)
    assert answer.guarantee == "strict" and not answer.warnings


def test_wells_without_the_medium_get_wide_intervals_and_a_warning(without_medium):
    wells = {"a": well(0.7, 0.2, rate=-2), "b": well(0.4, 0.6, rate=0)}
    answer = without_medium.query(
        wells=wells, quantities={"b": {"mean": "b"}, "q": {"flux": "all"}}
    )
    assert_encloses(answer.quantities["b"], 300 - 2 * green([0.4, 0.6], [0.7, 0.2]), np.inf)
    assert answer.quantities["q"]["value"] == pytest.approx(2)
    assert "Most of the bound" in answer.warnings[0] and "medium.npy" in answer.warnings[-1]


def test_what_quadrature_misses_of_a_weight_counts_at_the_level_of_u(without_medium):
    """The comb may fill its slice for all that can be proved, and u is 300."""
    comb = "(abs(x - 0.3) < 0.01)*(sin(1e9*x) > 0)"
    found = without_medium.query(quantities={"q": {"integral": comb}}).quantities["q"]
    assert found["upper"] - found["lower"] > 300 * 0.01
    assert found["lower"] <= 300 * 0.01 <= found["upper"]


@pytest.mark.parametrize(
    ("quantity", "data", "words"),
    [
        ({"point": [0.5, 0.5]}, {}, "q.point: it takes the fine fields"),
        ({"integral": "x - 0.25"}, {"xmin": "sin(pi*y)"}, "q.integral: .* miss part of the Dir"),
        ({"integral": "sin(x)"}, {"xmin": "y - y*y"}, "q.integral: it needs quadrature"),
        ({"flux": "all"}, {"xmin": 1}, "boundary: the Dirichlet data jump"),
    ],
)
def test_what_needs_the_medium_says_so(quantity, data, words, without_medium):
    boundary = HELD | {part: {"dirichlet": value} for part, value in data.items()}
    with pytest.raises(msfem.InputError, match=f"{words}.* need the medium again"):
        without_medium.query(boundary=boundary, quantities={"q": quantity})


def test_the_remainder_of_a_well_grows_with_its_rate(without_medium):
    weak, strong = without_medium.queries(
        [{"wells": {"a": well(0.7, 0.2, rate=rate)}} for rate in (1, -100)]
    )
    assert strong.summary["remainder"] == pytest.approx(100 * weak.summary["remainder"])


def test_the_remainders_of_a_difference_add_up(without_medium):
    """Both boxes lie in one element, and u = x^2 has the mean (a^2 + a b + b^2) / 3 on each."""
    wanted = {"a": {"mean": [[0, 0], [0.1, 0.1]]}, "b": {"mean": [[0.4, 0], [0.5, 0.1]]}}
    wanted["rise"] = {"sum": {"b": 1, "a": -1}}
    query = {"source": -2, "boundary": {"all": {"dirichlet": "x*x"}}, "quantities": wanted}
    found = without_medium.query(**query).quantities
    widths = {name: entry["upper"] - entry["lower"] for name, entry in found.items()}
    assert_encloses(found["rise"], 0.2, np.inf)
    assert widths["rise"] == pytest.approx(widths["a"] + widths["b"], rel=1e-3)


def test_queries_do_not_share_weights_that_print_alike(tmp_path):
    msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}, "fine": {"cells": 1}}, tmp_path)
    data = {"source": 0, "boundary": {"all": {"dirichlet": "x"}}}
    weights = (lambda x: x[0] ** 2, lambda x: x[1] ** 2)
    with msfem.open_store(tmp_path) as store:
        answers = store.queries([data | {"quantities": {"i": {"integral": w}}} for w in weights])
    assert [a.quantities["i"]["value"] for a in answers] == pytest.approx([1 / 4, 1 / 6])

"""Queries answered from a store, against runs, plain DOLFINx solves and exact solutions."""

import csv
import gc
import json
import sys
import tracemalloc
from dataclasses import replace

import basix
import numpy as np
import pytest
import reference
import yaml
from problems import random_problem
from simplex_reference import cube

import msfem_dolfinx as msfem
from msfem_dolfinx.cli import main
from msfem_dolfinx.stores import building as offline

VALUES = np.exp(np.random.default_rng(0).normal(size=(6, 6)))
MEAN = [[1 / 6, 1 / 6], [1 / 2, 2 / 3]]
SMALL = {
    "source": 1,
    "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": "y"}},
    "coarse": {"cells": [3, 3]},
    "fine": {"refine": 2, "degree": 2},
    "basis": {"modes": 4},
    "estimator": {"sharpen": 0},
    "quantities": {"mean": {"mean": MEAN}},
    "output": {"pictures": False},
}


def voxel_config(folder, values=VALUES, **changes):
    np.save(folder / "medium.npy", values.T)
    spacing = [1 / count for count in values.shape]
    return (
        SMALL | {"coefficient": {"file": str(folder / "medium.npy"), "spacing": spacing}} | changes
    )


def boundary(left, right, top=0):
    return {"xmin": {"dirichlet": left}, "xmax": {"dirichlet": right}, "ymax": {"neumann": top}}


CUBIC = {"source": "x*y*y - 2", "boundary": boundary("300 + y^3", "301 - x*y*y", "x^3 - x")}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    config = voxel_config(folder)
    msfem.write_store(config, folder / "store")
    return config, folder / "store"


@pytest.fixture(scope="module")
def store(made):
    with msfem.open_store(made[1]) as opened:
        yield opened


def assert_matches_run(answer, config, bound=1e-3):
    run = msfem.run(config)
    assert answer.summary["local_solves"] == 0 == answer.summary["remainder"]
    assert answer.guarantee == run.guarantee
    assert answer.energy_norm == pytest.approx(run.energy_norm, rel=1e-8)
    assert answer.potential_energy == pytest.approx(run.potential_energy, rel=1e-8)
    assert answer.error_bound == pytest.approx(run.error_bound, rel=bound)
    for name, entry in run.quantities.items():
        assert answer.quantities[name]["value"] == pytest.approx(entry["value"], rel=1e-6)


@pytest.mark.slow
def test_polynomial_data_give_the_run_and_its_fields(made, store):
    inherited, cubic = store.queries([{}, CUBIC])
    assert_matches_run(inherited, made[0])
    assert_matches_run(cubic, made[0] | CUBIC)
    fields = [result.function().x.array for result in (cubic, msfem.run(made[0] | CUBIC))]
    np.testing.assert_allclose(*fields, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"basis": {"kind": "oversampled", "oversampling": 0.1}},
        {"basis": {"kind": "composed", "order": 2}},
        {"basis": {"kind": "linear"}, "estimator": {"flux": "eet", "sharpen": 0}},
        # One Neumann part holds two sides of an element, and the mesh has a slit.
        {
            "domain": {
                "remove": {"notch": [[1 / 3, 2 / 3], [2 / 3, 1]]},
                "slits": {"cut": [[1 / 3, 1 / 3], [2 / 3, 1 / 3]]},
            }
        },
    ],
    ids=["oversampled", "composed", "eet", "cut"],
)
def test_other_methods_and_domains_match_the_run(changes, tmp_path):
    config = voxel_config(tmp_path, fine={"refine": 1, "degree": 2}, **changes)
    query = CUBIC | {"boundary": CUBIC["boundary"] | {"all": {"neumann": "x - y*y"}}}
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        assert_matches_run(store.query(**query), config | query)


@pytest.mark.parametrize("shape", [(5,), (2, 2, 2)])
def test_one_and_three_dimensions_match_the_run(shape, tmp_path):
    config = voxel_config(
        tmp_path,
        np.exp(np.random.default_rng(1).normal(size=shape)),
        boundary={"xmin": {"dirichlet": 0}},
        coarse={"cells": [2, 2, 1][: len(shape)]},
        fine={"refine": 2, "degree": 1},
        quantities={},
        store={"degree": 2},
    )
    u, g = ("1 + y*z - z*z", "y*y") if len(shape) == 3 else ("1 + x", "3*x")
    query = {"source": "x*x", "boundary": {"xmin": {"dirichlet": u}, "all": {"neumann": g}}}
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        assert_matches_run(store.query(**query), config | query)


# Each has one kind of data that cubics follow badly, so that its term alone must carry the bound.
ROUGH = {
    "source": (
        {"source": "60*sin(25*x + 1)*cos(17*y)", "boundary": boundary(0, 0)},
        (lambda x: 60 * np.sin(25 * x[0] + 1) * np.cos(17 * x[1]), boundary(0, 0)),
    ),
    "neumann": (
        {"source": 0, "boundary": boundary(0, 0, "sin(36*x)")},
        (0, boundary(0, 0, lambda x: np.sin(36 * x[0]))),
    ),
    "dirichlet": (
        {"source": 0, "boundary": boundary("sin(6*pi*y)", 0)},
        (0, boundary(lambda x: np.sin(6 * np.pi * x[1]), 0)),
    ),
    "quintic": (
        {"source": "x^5", "boundary": boundary("9*y^5", 0, "x^4")},
        (lambda x: x[0] ** 5, boundary(lambda x: 9 * x[1] ** 5, 0, lambda x: x[0] ** 4)),
    ),
    "well": (
        {"source": "where((x > 1/2) * (x < 7/12) * (y > 1/12) * (y < 1/6), 900, 0)"},
        (
            lambda x: 900.0 * (abs(x[0] - 13 / 24) < 1 / 24) * (abs(x[1] - 1 / 8) < 1 / 24),
            boundary(0, lambda x: x[1]),
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ROUGH)
def test_bounds_and_intervals_hold_for_other_data(kind, made, store):
    query, data = ROUGH[kind]
    box = [[1 / 12, 1 / 4], [3 / 4, 1]]
    wanted = {"mean": {"mean": MEAN}, "own": {"mean": box}, "flux": {"flux": "xmin"}}
    query = query | {"quantities": wanted}
    exact = reference.solve(reference.uniform([36, 36]), reference.voxels(VALUES), *data)
    plain, corrected = store.queries([query | {"correct": c} for c in (False, True)])
    values = {"mean": exact.mean(MEAN), "own": exact.mean(box), "flux": exact.flux("xmin")}
    for answer in (plain, corrected):
        assert answer.guarantee == ("strict" if kind == "quintic" else "quadrature")
        error = exact.error(answer)
        assert answer.error_lower_bound <= np.hypot(error, exact.accuracy)
        assert error <= answer.error_bound
        for name, value in values.items():
            assert answer.quantities[name]["lower"] <= value <= answer.quantities[name]["upper"]
    assert plain.summary["local_solves"] == 0 < corrected.summary["local_solves"]
    assert corrected.energy_norm == pytest.approx(msfem.run(made[0] | query).energy_norm, rel=1e-3)
    assert all("says little" in text for text in corrected.warnings)
    assert any("'own' is wider" in text for text in plain.warnings)
    if kind != "quintic":
        assert any("Most of the bound" in warning for warning in plain.warnings)
        assert corrected.error_bound < plain.error_bound


def test_a_correction_solves_only_around_the_well(made, store):
    query = ROUGH["well"][0]
    corrected, run = store.query(**query, correct=True), msfem.run(made[0] | query)
    assert corrected.summary["solves_by_kind"]["potential"] == 1
    assert "patch" not in corrected.summary["solves_by_kind"]
    assert corrected.error_bound == pytest.approx(run.error_bound, rel=1e-6)


def test_narrow_features_are_never_missed(store):
    def well(x):
        return np.exp(-((x[0] - 0.4137) ** 2 + (x[1] - 0.2113) ** 2) / 0.004**2) / (
            np.pi * 0.004**2
        )

    formula = "exp(-((x - 0.4137)^2 + (y - 0.2113)^2) / 0.004^2) / (pi * 0.004^2)"
    sides = {side: {"flux": side} for side in ("xmin", "xmax")}
    for source in (formula, well):
        answer = store.query(
            source=source, boundary=boundary(0, 0), quantities=sides, correct=False
        )
        assert answer.guarantee == "quadrature"
        assert sum(q["value"] for q in answer.quantities.values()) == pytest.approx(-1, abs=1e-4)

    spike = "exp(-((y - 0.3217)/0.00001)^2)"
    speck = "where(hypot(x - 0.4137, y - 0.2113) < 1e-6, 1e12, 0)"
    for source in (speck, "1e12*exp(-((x - 0.4137)^2 + (y - 0.2113)^2)/1e-12)"):
        answer = store.query(
            source=source, boundary=boundary(0, 0), quantities=sides, correct=False
        )
        fluxes = answer.quantities.values()
        ends = [sum(q[end] for q in fluxes) for end in ("lower", "value", "upper")]
        assert answer.guarantee == "quadrature" and ends[0] <= -np.pi <= ends[2]
        assert ends[1] == pytest.approx(-np.pi, rel=1e-4)

    answer = store.query(boundary=boundary(f"({spike} > 0.5)", 0), correct=False)
    assert answer.guarantee == "none" and answer.warnings[0].startswith("No guarantee")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "peak", "is_callable"),
    [((16, 2), 7, False), ((256, 2), 110, True), ((32, 2, 2), 14, False)],
    ids=["formula", "callable", "bricks"],
)
def test_a_bump_on_sloping_dirichlet_data_is_seen(shape, peak, is_callable, tmp_path):
    """It is two fine cells wide, and lies between the nodes of an element's first liftings."""

    def bump(x):
        return x[0] + 0.3 * np.maximum(0, 1 - abs(shape[0] * x[0] - peak))

    data = bump if is_callable else f"x + 0.3*max(0, 1 - abs({shape[0]}*x - {peak}))"
    config = voxel_config(
        tmp_path,
        np.ones(shape),
        source=0,
        boundary={"ymin": {"dirichlet": 0}},
        coarse={"cells": [1] * len(shape)},
        fine={"refine": 1, "degree": 1},
        quantities={},
    )
    query = {"boundary": {"ymin": {"dirichlet": data}}}
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        plain, corrected = store.queries([query | {"correct": c} for c in (False, True)])
    run = msfem.run(config | query)
    assert plain.guarantee == "none" or plain.summary["remainder"] > 0.3
    assert corrected.energy_norm == pytest.approx(run.energy_norm, rel=1e-8)


def one_outlet(tmp_path, source):
    return voxel_config(
        tmp_path,
        np.ones((128, 2)),
        source=source,
        boundary={"ymin": {"dirichlet": 0}},
        coarse={"cells": [2, 1]},
        fine={"refine": 1, "degree": 1},
        quantities={"out": {"flux": "ymin"}},
    )


SOURCE_INTEGRALS = {
    "x + 0.3*max(0, 1 - abs(x - 45/128)*128)": 0.5 + 0.3 / 128,
    "x + 0.3*exp(-((x - 45/128)*400)^2)": 0.5 + 0.3 * np.sqrt(np.pi) / 400,
    "x + acos(cos(x - 44/128)) - 2*acos(cos(x - 45/128)) + acos(cos(x - 46/128))": 0.5 + 2 / 128**2,
    "abs(x - 0.3)^1.5": (0.3**2.5 + 0.7**2.5) / 2.5,
    "sin(40*x)": (1 - np.cos(40)) / 40,
}


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCE_INTEGRALS)
def test_all_of_a_source_leaves_through_the_only_outlet(source, tmp_path):
    """The adjoint is exact, so only the quadrature's error and blind spots are left."""
    config = one_outlet(tmp_path, source)
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        answers = [store.query(correct=False), msfem.run(config)]
    for answer in answers:
        out = answer.quantities["out"]
        assert answer.guarantee == "quadrature"
        assert out["lower"] <= -SOURCE_INTEGRALS[source] <= out["upper"] < out["lower"] + 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("box", "data", "integral"),
    [
        ([0, 1], {"source": "x < 0.8277"}, 0.8277),
        ([[0, 0], [1, 1]], {"source": "abs(x - 0.7535)"}, (0.7535**2 + 0.2465**2) / 2),
        ([[0, 0], [1, 1]], {"source": "abs(x - 0.4535)"}, (0.4535**2 + 0.5465**2) / 2),
        (
            [[0, 0], [1, 1]],
            {"boundary": {"xmin": {"dirichlet": 0}, "ymax": {"neumann": "abs(x - 0.7535)"}}},
            (0.7535**2 + 0.2465**2) / 2,
        ),
    ],
)
def test_intervals_hold_where_two_rules_agree_on_a_kink(box, data, integral, tmp_path):
    config = {
        "domain": {"box": box},
        "coefficient": 1,
        "boundary": {"xmin": {"dirichlet": 0}},
        "coarse": {"cells": 2},
        "fine": {"cells": 4, "degree": 1},
        "quantities": {"out": {"flux": "xmin"}},
    } | data
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        answers = [store.query(correct=False), store.query(correct=True), msfem.run(config)]
    for answer in answers:
        out = answer.quantities["out"]
        assert answer.guarantee == "quadrature"
        assert out["lower"] <= -integral <= out["upper"] < out["lower"] + 1e-4


@pytest.mark.parametrize(
    "bump",
    [
        "1 - tanh(7*tanh(7*tanh(7*tanh(7*(x - 45/128)))))^2",
        "(atan2(1e-9, x - 46/128) - atan2(1e-9, x - 45/128))/3",
        9 * "(" + "1 - (x - 45/128)^2" + 9 * ")^4",
    ],
)
def test_a_bump_that_is_made_of_gentle_steps_is_seen(bump, tmp_path):
    config = one_outlet(tmp_path, f"x + 0.3*({bump})")
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        out = store.query(correct=False).quantities["out"]
    assert out["value"] == pytest.approx(msfem.run(config).quantities["out"]["value"], abs=1e-5)


def test_the_flux_through_a_neumann_part_is_its_integral(store):
    answer = store.query(
        boundary=boundary(0, 0, "exp(x)"), quantities={"top": {"flux": "ymax"}}, correct=False
    )
    top = answer.quantities["top"]
    assert top["lower"] <= np.e - 1 <= top["upper"] < top["lower"] + 1e-4


HARMONIC = {2: np.array([3j, 3]), 3: np.array([0.6j, 0.8j, 1])}
"""The imaginary part of exp(k . x) is harmonic, since k . k = 0."""
FORMULAS = {2: "exp(3*y)*sin(3*x)", 3: "exp(z)*sin(0.6*x + 0.8*y)"}


def distance_to_harmonic(answer, wave):
    square = 0
    for field in answer._outcome.fields():
        cell = basix.CellType[field.cell]
        points, weights = basix.make_quadrature(cell, 12)
        corners = field.points[field.cells]
        vertex_shapes, shapes = (
            basix.create_element(
                basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
            ).tabulate(1, points)[..., 0]
            for degree in (1, field.degree)
        )
        maps = np.einsum("aqv,cvb->cqab", vertex_shapes[1:], corners)
        slopes = np.einsum("aqn,cn->cqa", shapes[1:], field.cell_solution)
        exact = (np.exp(vertex_shapes[0] @ corners @ wave)[..., None] * wave).imag
        misfit = exact - np.linalg.solve(maps, slopes[..., None])[..., 0]
        square += ((misfit**2).sum(axis=2) * abs(np.linalg.det(maps)) @ weights).sum()
    return np.sqrt(square)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["hanging", "triangles", "bricks", "tetrahedra"])
def test_the_dirichlet_remainder_bounds_the_error_on_any_mesh(mesh, tmp_path, monkeypatch):
    dim = 2 if mesh in ("hanging", "triangles") else 3
    config = {"coefficient": 1, "source": 0, "fine": {"cells": 2, "degree": 2}}
    config |= {"store": {"degree": 4 - dim}, "estimator": {"lower": "cheap", "sharpen": 0}}
    if mesh in ("hanging", "bricks"):
        config["coarse"] = {"cells": [2, 2] if dim == 2 else [2, 1, 1]}
    else:
        config["domain"] = {
            "mesh": cube([2, 2] if dim == 2 else [1, 1, 1]).write(tmp_path / "a.msh")
        }
    if mesh == "hanging":
        config["adapt"] = {"tolerance": 0.5}

        def halve_a_corner(job, plan, *arguments, solve=offline.Job.solve, cases=None):
            for _ in range(2):
                plan = replace(plan, mesh=plan.mesh.refined([plan.mesh.element(0).key]))
            return solve(job, plan, *arguments[:2], None)

        monkeypatch.setattr(offline.Job, "solve", halve_a_corner)
    summary = msfem.write_store(config, tmp_path / "store")
    assert mesh != "hanging" or summary["elements"] == 10

    with msfem.open_store(tmp_path / "store") as store:
        errors = []
        for correct in (False, True):
            answer = store.query(boundary={"all": {"dirichlet": FORMULAS[dim]}}, correct=correct)
            errors.append(distance_to_harmonic(answer, HARMONIC[dim]))
            assert answer.guarantee == "quadrature"
            assert answer.error_lower_bound <= errors[-1] <= answer.error_bound < 8 * errors[-1]
        assert errors[1] < errors[0]
        exact = store.query(boundary={"all": {"dirichlet": "x - 2*y"}})
        assert exact.energy_norm == pytest.approx(np.sqrt(5)) and exact.relative_error_bound < 1e-5


def test_an_adapted_store_gives_the_adaptive_run(tmp_path):
    config = voxel_config(tmp_path, fine={"refine": 1, "degree": 1}, adapt={"tolerance": 0.1})
    summary = msfem.write_store(config, tmp_path / "store")
    assert summary["converged"] and len(summary["history"]) > 1
    with msfem.open_store(tmp_path / "store") as store:
        answer = store.query()
        assert answer.relative_error_bound <= 0.1001
        assert_matches_run(answer, config)
        corrected = store.query(source="exp(-((x - 0.2)^2 + (y - 0.2)^2) / 0.02^2)", correct=True)
        assert "patch" not in corrected.summary["solves_by_kind"]


def test_identical_elements_are_solved_once(tmp_path):
    config = {"coefficient": 1, "fine": {"cells": 2, "degree": 1}, "basis": {"modes": 0}}
    config["coarse"] = {"cells": [7, 7]}
    solves = msfem.write_store(config, tmp_path)["solves_by_kind"]
    assert solves == msfem.run(config).summary["solves_by_kind"] and solves["potential"] <= 25


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"boundary": {"all": {"dirichlet": 0}}}, "ymax is a Neumann part in the store"),
        ({"boundary": {"xmin": {"dirichlet": 0}}}, "xmax is a Dirichlet part .* not named"),
        ({"boundary": {"left": {"dirichlet": 0}}}, "no boundary part is named 'left'"),
        ({"coefficient": 2}, "coefficient: the store fixes this key"),
        ({"correct": "yes"}, "correct: expected auto, true or false"),
        ({"quantities": {"q": {"sum": {"q": 1}}}}, "quantities.q.sum: refers to itself"),
        ({"quantities": {"q": {"point": [2, 2]}}}, "'a': quantities.q.point: .* outside"),
        ({"wells": {"w": {"at": [0, 0.5], "radius": 0.1, "rate": 1}}}, "'a': wells.w: crosses"),
        (
            {"wells": {"w": {"at": [0, 0.5], "radius": 0.1, "rate": 1}}, "correct": False},
            "'a': wells.w: crosses",
        ),
        ({"source": "z"}, "'a': source: the formula uses z"),
        ({"source": "sqrt(x - 0.5)"}, "'a': source: is nan"),
        ({"quantities": {"q": {"mean": [[2, 2], [3, 3]]}}}, "no volume inside the domain"),
    ],
)
def test_bad_queries_are_refused_by_name(query, words, store):
    with pytest.raises(msfem.InputError, match=words):
        store.query(name="a", **query)


def test_dirichlet_data_must_meet_for_an_energy_bound(tmp_path):
    msfem.write_store(
        {"coefficient": 1, "coarse": {"cells": [1, 1]}, "fine": {"cells": 2}}, tmp_path
    )
    with msfem.open_store(tmp_path) as store:
        jumping = store.query(boundary={"all": {"dirichlet": 0}, "xmin": {"dirichlet": "y"}})
        assert jumping.error_bound is None
        meeting = {"all": {"dirichlet": 0}, "xmin": {"dirichlet": "sin(pi*y)"}}
        assert store.query(boundary=meeting).guarantee == "quadrature"
    with pytest.raises(msfem.InputError, match="closed"):
        store.query()


@pytest.mark.parametrize("seen", [np.copy, np.asarray], ids=["traced", "opaque"])
def test_python_objects_must_be_given_again(seen, tmp_path):
    config = SMALL | {"coefficient": lambda x: 1 + seen(x)[0], "source": lambda x: x[1]}
    config |= {"coarse": {"cells": [1, 1]}, "fine": {"cells": 4, "degree": 2}}
    msfem.write_store(config, tmp_path)
    wave = {"source": "sin(12*x)", "correct": True}
    with msfem.open_store(tmp_path) as store:
        assert store.query(source=1).summary["local_solves"] == 0
        with pytest.raises(msfem.InputError, match="give `source`"):
            store.query()
        with pytest.raises(msfem.InputError, match="give `open_store` that config"):
            store.query(**wave)
    with msfem.open_store(tmp_path, config=config) as store:
        run = msfem.run(config | {"source": wave["source"]})
        assert store.query(**wave).energy_norm == pytest.approx(run.energy_norm, rel=1e-8)
    other = config | {"coefficient": lambda x: 2 + seen(x)[0]}
    with (
        msfem.open_store(tmp_path, config=other) as store,
        pytest.raises(msfem.InputError, match="the medium is not the one"),
    ):
        store.query(**wave)


def random_queries(count):
    rng = np.random.default_rng(3)
    for number in range(count):
        a, b, c, d = rng.normal(size=4).round(3)
        data = (
            (f"{a}*sin({9 * b}*x*y)", f"cos({9 * c}*y)") if number % 2 else (f"{a}*x*y", f"{c}*y^3")
        )
        sides = boundary(data[1], float(d), f"exp({b}*x)")
        yield {"source": data[0], "boundary": sides, "correct": False}


def test_any_ranks_give_the_same_answers(store, made, mpirun, tmp_path):
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(made[0]))
    wells = {"a": {"at": [0.3, 0.4], "radius": 0.01, "rate": 1}}
    queries = [*random_queries(100), ROUGH["well"][0] | {"correct": True}, {"wells": wells}]
    (tmp_path / "loads.yaml").write_text(yaml.safe_dump({"queries": queries}))
    for ranks, line in ((2, "offline case.yaml -o s"), (3, "online s loads.yaml -o three")):
        process = mpirun(ranks, "-m", "msfem_dolfinx", *line.split(), cwd=tmp_path)
        assert process.returncode == 0, process.stderr
    with msfem.open_store(tmp_path / "s") as of_two:
        on_one = [result.summary for result in of_two.queries(queries)]
    on_three = json.loads((tmp_path / "three" / "summary.json").read_text())["queries"]
    keys = ("energy_norm", "potential_energy", "error_bound", "error_lower_bound")
    for result, *others in zip(store.queries(queries), on_one, on_three, strict=True):
        for other in others:
            assert [other[k] for k in keys] == pytest.approx(
                [result.summary[k] for k in keys], 1e-8
            )
            assert other["quantities"]["mean"] == pytest.approx(result.quantities["mean"], 1e-8)
            assert other["local_solves"] == result.summary["local_solves"]
    assert not any(answer["local_solves"] for answer in on_three[:100])


def test_the_command_writes_names_as_text_and_fields_on_request(made, tmp_path, capsys):
    names = ["=1+1", "<b>", "../up", 'a,"b"']
    queries = tmp_path / "loads.yaml"
    queries.write_text(yaml.safe_dump({"queries": [{"name": n, "source": -2} for n in names]}))
    line = ["online", str(made[1]), str(queries), "-o", str(tmp_path / "out")]
    assert main(line) == 0
    assert "4 answers" in capsys.readouterr().out
    assert sorted(p.name for p in (tmp_path / "out").iterdir()) == ["results.csv", "summary.json"]
    answers = json.loads((tmp_path / "out" / "summary.json").read_text())["queries"]
    with open(tmp_path / "out" / "results.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [answer["name"] for answer in answers] == names
    assert [row["name"] for row in rows] == ["'=1+1", *names[1:]]
    assert float(rows[0]["quantities.mean.lower"]) == answers[0]["quantities"]["mean"]["lower"]

    queries.write_text("queries: [{source: x}]")
    assert main(line) == 2 and "a different config" in capsys.readouterr().err
    assert main([*line, "--overwrite", "--set", "fine.degree=1"]) == 2
    assert "fine.degree: the store fixes this key" in capsys.readouterr().err
    assert main([*line, "--overwrite", "--fields", "--set", "solver.kind=iterative"]) == 0
    assert (tmp_path / "out" / "query-1" / "solution.xdmf").exists()


@pytest.mark.slow
def test_a_loop_of_queries_holds_no_more_memory_or_communicators(made):
    def loop(count):
        for query in random_queries(count):
            store.query(**query)
        # Python's bounded attribute cache keeps names that SciPy builds, and fills only slowly.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        gc.collect()
        spare = store._stored.comm.Dup()  # MPI gives out the lowest free handle
        handle = spare.py2f()
        spare.Free()
        return tracemalloc.get_traced_memory()[0], handle

    with msfem.open_store(made[1]) as store:
        loop(30)  # fills the caches of quadrature rules, whichever tests ran before
        tracemalloc.start()
        try:
            before, after = loop(6), loop(30)
        finally:
            tracemalloc.stop()
    assert after[1] == before[1] and after[0] - before[0] < 30_000


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "dim"), [(0, 1), (1, 1), *((seed, 2) for seed in range(4))])
def test_the_bound_holds_on_random_problems_with_too_few_modes(seed, dim, tmp_path):
    problem = random_problem(seed, dim)
    config = problem.config | {"store": {"degree": seed % 2}, "quantities": {}}
    msfem.write_store(config, tmp_path)
    with msfem.open_store(tmp_path, config=config) as store:
        answer = store.query(quantities={"mean": {"mean": problem.mean_box}}, correct=False)
        error, exact = problem.exact.error(answer), problem.exact
    assert answer.guarantee == "strict"
    assert answer.error_lower_bound <= error + exact.accuracy + exact.rounding
    assert error <= answer.error_bound + exact.accuracy + exact.rounding
    mean = answer.quantities["mean"]
    slack = 1e-12 * abs(mean["value"])
    assert mean["lower"] - slack <= exact.mean(problem.mean_box) <= mean["upper"] + slack

"""Values at points, against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import dblquad, quad

import msfem_dolfinx as msfem
from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.config import load_config
from msfem_dolfinx.estimate.nearby import FinePotential
from msfem_dolfinx.problem.points import Nearby
from msfem_dolfinx.problem.quantities import Quantity
from msfem_dolfinx.workflows import grids
from msfem_dolfinx.workflows.setup import create_problem

NATIVE = {"fine": {"assembly": "tensor"}, "estimator": {"lower": "cheap"}}


def at(*points):
    return {"quantities": {f"p{n}": {"point": list(point)} for n, point in enumerate(points)}}


def check(config, exact, points, width):
    result = msfem.run(NATIVE | config | at(*points))
    assert result.guarantee in ("strict", "quadrature") and not result.warnings
    for point, found in zip(points, result.quantities.values(), strict=True):
        assert found["lower"] <= exact(*point) <= found["upper"] <= found["lower"] + width, point


def unit_mesh(cells, kind="triangle"):
    from dolfinx import mesh

    if kind == "triangle":
        return mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    return mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells)


def test_a_rod_with_two_materials_and_every_kind_of_end():
    """The flux is 2 - x."""
    config = {
        "domain": {"box": [0, 1]},
        "coefficient": "where(x < 0.37, 1, 5)",
        "source": 1,
        "boundary": {"xmin": {"robin": {"coefficient": 4, "ambient": 300}}, "xmax": {"neumann": 1}},
    }

    def exact(x):
        left, right = min(x, 0.37), max(x, 0.37)
        return 300.5 + 2 * left - left**2 / 2 + (2 * (right - 0.37) - (right**2 - 0.37**2) / 2) / 5

    check(config, exact, [(0,), (0.2,), (0.37,), (1,)], 1e-5)


# u = exp(x) cos(y) in the medium 1 + x y.
VARYING = {
    "coefficient": "1 + x*y",
    "source": "-exp(x)*(y*cos(y) - x*sin(y))",
    "boundary": {
        "xmin": {"dirichlet": "cos(y)"},
        "xmax": {"robin": {"coefficient": 3, "ambient": "e*cos(y)*(1 + (1 + y)/3)"}},
        "ymin": {"neumann": 0},
        "ymax": {"neumann": "-(1 + x)*exp(x)*sin(1)"},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("assembly", ["tensor", "dolfinx"])
def test_inside_and_on_every_kind_of_side_and_corner(assembly):
    points = [(0.31, 0.41), (0.5, 0.5), (0, 0.3), (1, 0.6), (0.7, 1), (1, 1)]
    config = VARYING | {"fine": {"assembly": assembly}}
    check(config, lambda x, y: np.exp(x) * np.cos(y), points, 1e-3)


@pytest.mark.slow
def test_on_a_mesh():
    config = VARYING | {"domain": {"mesh": unit_mesh(3)}}
    check(config, lambda x, y: np.exp(x) * np.cos(y), [(1 / 3, 1 / 3), (1, 0.5)], 5e-3)


@pytest.mark.parametrize(("length", "conductivity", "offset"), [(1, 1, 0), (1e-6, 1e-15, 1e7)])
def test_where_four_voxels_meet(length, conductivity, offset):
    """In the medium a(x) b(y), u is the integral of 1 / a."""
    a, b = np.array([1, 30, 0.2, 4]), np.array([5, 0.1, 1, 8])
    config = {
        "coefficient": {
            "array": conductivity * np.outer(a, b),
            "order": "xy",
            "spacing": [length] * 2,
        },
        "boundary": {"xmin": {"dirichlet": offset}, "xmax": {"dirichlet": offset + sum(1 / a)}},
    }
    points = length * np.array([(1, 1), (2, 2.5), (3, 4)])

    def exact(x, _):
        return offset + np.interp(x / length, range(5), np.cumsum([0, *1 / a]))

    check(config, exact, points.tolist(), 1e-4)


@pytest.mark.slow
def test_on_a_convective_wall_in_3d():
    config = {
        "coefficient": [2, 1, 0.5],
        "coarse": {"cells": 2},
        "source": 1,
        "boundary": {"zmin": {"dirichlet": 0}, "zmax": {"robin": {"coefficient": 1, "ambient": 0}}},
    }
    check(config, lambda x, y, z: z * (4 / 3 - z), [(0.3, 0.4, 1)], 2e-2)


def test_a_pure_neumann_problem():
    config = {"coefficient": 1, "source": "pi^2*cos(pi*x)", "boundary": {"all": {"neumann": 0}}}
    check(config, lambda x, y: np.cos(np.pi * x), [(0.2, 0.7), (0, 0)], 1e-3)


def ball_of(config, point, variation=0.4, monkeypatch=None):
    """A large one, in which every term counts."""
    monkeypatch.setitem(grids.VARIATION, 2, variation)
    config = load_config(config | at(point) | {"fine": {"cells": 1}, "coarse": {"cells": 4}})
    problem = create_problem(config, MPI.COMM_SELF)
    return problem, problem.quantities[0].ball


def weighted_mean(ball, exact):
    """By SciPy, in the ball's polar coordinates."""
    source, axes = ball.adjoint.source, ball.radius * ball.shape

    def integrand(t, angle):
        x = ball.star.point + axes @ [t * np.cos(angle), t * np.sin(angle)]
        return source.spot.datum(x[None])[0] * exact(*x) * t

    normals = [
        normal for s in ball.star.sectors for normal, p in zip(s.normals, s.parts, strict=True) if p
    ]
    cuts = np.arctan2(*np.linalg.solve(axes, [[1, 0, -1, 0], [0, 1, 0, -1]])[::-1])
    cuts, total = np.sort([*cuts, cuts.min() + 2 * np.pi]), 0.0
    for first, last in pairwise(cuts):
        middle = axes @ [np.cos((first + last) / 2), np.sin((first + last) / 2)]
        if all(normal @ middle < 0 for normal in normals):
            total += dblquad(integrand, first, last, 0, 1, epsabs=1e-12)[0]
    return source.factor * np.linalg.det(axes) * total


@pytest.mark.parametrize("point", [(0.4, 0.5), (0.4, 1), (1, 1)])
def test_constant_data_give_the_rest_exactly(point, monkeypatch):
    """In a full tensor. This quadratic u has a constant source, and constant inflows."""
    config = {
        "coefficient": [[2, 0.8], [0.8, 1]],
        "source": -5,
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": 3}, "ymax": {"neumann": 2}},
    }
    hessian = np.linalg.inv([[2, 0.8], [0.8, 1]])
    problem, ball = ball_of(config, point, monkeypatch=monkeypatch)
    slope = hessian @ [3, 2]

    def exact(*x):
        offset = np.subtract(x, 1)
        return slope @ offset + 1.25 * offset @ hessian @ offset

    centre, radius = ball.rest(problem.load, 0, Nearby(0, 0, 0, 0))
    assert weighted_mean(ball, lambda x, y: 1) == pytest.approx(1, abs=1e-9)
    assert radius == 0 and abs(centre) > 1e-3
    assert exact(*point) - weighted_mean(ball, exact) == pytest.approx(centre, abs=1e-9)


def test_a_varying_coefficient_needs_its_term(monkeypatch):
    """u = log(1 + 4 x) in the medium 1 + 4 x, where the term is attained within a factor of 5."""
    problem, ball = ball_of(
        {"coefficient": "1 + 4*x", "source": 0}, (0.5, 0.5), monkeypatch=monkeypatch
    )
    (left, bottom), (right, top) = ball.box
    energy = (top - bottom) * quad(lambda x: 16 / (1 + 4 * x), left, right)[0]
    centre, radius = ball.rest(problem.load, 0, Nearby(energy**0.5, 0, 0, 0))
    missed = np.log(3) - weighted_mean(ball, lambda x, y: np.log(1 + 4 * x)) - centre
    assert radius / 5 < abs(missed) <= radius


def test_a_robin_side_needs_each_of_its_terms(monkeypatch):
    """u = x has the flux 1 = 2 (1.5 - u) at x = 1. The level is wrong, by as much as is allowed."""
    config = {"coefficient": 1, "boundary": {"xmax": {"robin": {"coefficient": 2, "ambient": 1.5}}}}
    problem, ball = ball_of(config, (1, 0.5), monkeypatch=monkeypatch)
    missed, side = 1 - weighted_mean(ball, lambda x, y: x), np.ptp(ball.box[:, 1])
    assert ball.rest(problem.load, 0, Nearby(0, 1, 0, 0)) == pytest.approx((missed, 0))
    for near in (Nearby(0, 1.1, 0.1, 0), Nearby(0, 1.1, 0, 0.1 * (side) ** 0.5)):
        centre, radius = ball.rest(problem.load, 0, near)
        assert radius == pytest.approx(abs(missed - centre))
    # A u that dips at the point has no mean on the side, and only its energy shows it.
    assert ball.rest(problem.load, 0, Nearby(1, 1, 0, 0))[1] > 2 * ball.radius


def test_the_imbalance_of_a_pure_neumann_problem_is_a_source_too(monkeypatch):
    config = {"coefficient": 1, "source": "x - 0.5 + 1e-7", "boundary": {"all": {"neumann": 0}}}
    problem, ball = ball_of(config, (0.5, 0.5), monkeypatch=monkeypatch)
    assert problem.imbalance == pytest.approx(1e-7, rel=1e-5)
    plain, wide = (ball.rest(problem.load, s, Nearby(0, 0, 0, 0))[1] for s in (0, 1))
    assert wide - plain == pytest.approx(ball.radius**2 / 16)


@pytest.mark.parametrize(
    ("config", "point", "reason"),
    [
        ({"coefficient": "where(x + y < 1, 1, 1.01)"}, (0.5, 0.5), "the coefficient jumps"),
        ({"coefficient": [1, "where(x < 0.5, 1, 3)"]}, (0.5, 0.3), "unlike anisotropy"),
        ({"domain": {"slits": {"cut": [[0, 0.5], [0.5, 0.5]]}}}, (0.2, 0.5), "on a slit"),
        ({"coefficient": lambda x: np.ones(np.asarray(x).shape[1])}, (0.3, 0.3), "opaque"),
    ],
)
def test_a_point_that_cannot_be_enclosed_has_its_value_and_the_reason(config, point, reason):
    sides = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    given = {"coefficient": 1, "boundary": sides, "fine": {"assembly": "tensor", "cells": 2}}
    result = msfem.run(given | config | at(point))
    assert result.quantities["p0"] == {
        "value": pytest.approx(point[0], abs=0.01),
        "lower": None,
        "upper": None,
    }
    assert any(reason in text and "'p0'" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("config", "point", "cause"),
    [
        ({}, (1.2, 0.5), r"\(1.2, 0.5\) lies outside the domain"),
        ({}, (0.5,), r"needs the coordinates \[x, y\]"),
        ({"domain": {"remove": {"hole": [[0.2, 0.2], [0.6, 0.6]]}}}, (0.3, 0.3), "outside the"),
        ({"coefficient": np.array([[1.0, 1], [1, 0]])}, (0.9, 0.9), "lies in a void"),
        ({"domain": "mesh"}, (0.5, -1e-3), "outside the domain"),
    ],
)
def test_a_point_off_the_domain_is_refused(config, point, cause):
    if config.get("domain") == "mesh":
        config = {"domain": {"mesh": unit_mesh(2)}}
    if "coefficient" in config:
        config = {"coefficient": {"array": config["coefficient"], "spacing": [0.5, 0.5]}}
    with pytest.raises(msfem.InputError, match=rf"quantities\.p0\.point: .*{cause}"):
        msfem.run({"coefficient": 1} | config | at(point))


def test_a_point_given_as_a_mean_is_told_its_key():
    for corners in ([0.6, 0.2], [0.2, 0.6]):
        with pytest.raises(msfem.InputError, match=r"T\.mean: .*\{point: "):
            msfem.run({"coefficient": 1, "quantities": {"T": {"mean": corners}}})


def test_an_overestimated_source_costs_no_width():
    """Interval arithmetic takes s * (-1) * s for as positive as it is negative."""
    config = {"domain": {"box": [0, 1]}, "coefficient": 1, "boundary": {"all": {"dirichlet": 300}}}
    config["source"] = "-1 - 1e-4*exp((x - 0.3)*5e8*(-1)*(x - 0.3)*5e8)"
    check(config, lambda x: 300 - x * (1 - x) / 2, [(0.300000006,)], 1e-5)


def test_a_coefficient_whose_enclosure_overflows_gets_a_smaller_ball():
    """Near the bump, its slope is enclosed by numbers whose squares are not finite."""
    bump = "exp((x/0.7 - 0.372528)*1381.3*(-1)*(x/0.7 - 0.372528)*1381.3)"
    config = {
        "domain": {"box": [0, 0.7]},
        "coefficient": f"1.9e21*exp(4*x/0.7)*(1 + 0.017*{bump})",
        "boundary": {"all": {"dirichlet": 300}},
        "source": 0,
        "coarse": {"cells": 1},
        "fine": {"cells": 8, "degree": 3, "assembly": "tensor"},
    }
    check(config, lambda x: 300, [(0.261276,), (0.260516,)], 1e-6)


def test_an_enormous_rest_does_not_swallow_the_value():
    quantity, given = Quantity("p", "point"), {"p": (-1e30, 1e30)}
    total = Quantity("s", "sum", terms=[(quantity, 1), (Quantity("q", "point"), 1)])
    assert total.entry(*total.enclosure({}, given | {"q": (300, 0)}, (0, 0), 0))["upper"] >= 300


def test_what_is_known_nearby_holds_the_exact_solution():
    """u = x^2 + y, on a grid too coarse for it."""
    config = {"coefficient": 1, "source": -2, "boundary": {"all": {"dirichlet": "x^2 + y"}}}
    config |= {"coarse": {"cells": 2}, "fine": {"cells": 2, "degree": 1, "assembly": "tensor"}}
    problem = create_problem(load_config(config), MPI.COMM_SELF)
    job = Job(problem.config, MPI.COMM_SELF, msfem.Progress())
    found = job.solve(problem.plan, problem.loads, problem.estimate_goal, None).solution
    box, error = np.array([[0.3, 0.3], [0.7, 0.7]]), float(found.bound.error[0])
    near = FinePotential(found.stage, found.solution, 0).nearby(box, error)
    assert near.error == error > 0.1
    assert near.energy == pytest.approx((0.25 * (1 + (0.75**2 + 1.25**2) / 2)) ** 0.5 + error)
    assert near.level - near.spread <= 0.25**2 + 0.25 and near.level + near.spread >= 0.75**2 + 0.75


def test_a_point_just_off_a_side_is_not_moved_onto_it():
    config = {"domain": {"box": [0, 1]}, "coefficient": "where(x < 1e-12, 1e-12, 1)"}
    config["boundary"] = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    found = msfem.run(config | at((2e-12,))).quantities["p0"]
    assert found["lower"] <= 0.5 <= found["upper"]


def test_a_point_on_a_stiff_robin_side():
    config = {"domain": {"box": [0, 1]}, "coefficient": 1}
    config["boundary"] = {
        "xmin": {"neumann": 1},
        "xmax": {"robin": {"coefficient": 1e3, "ambient": 0}},
    }
    check(config, lambda x: 1e-3, [(1,)], 1e-5)

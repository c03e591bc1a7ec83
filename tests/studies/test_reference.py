"""True errors, against exact solutions. Poor references put every term of an interval to work."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.config import example_path, load_config
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.studies import reference, runner
from msfem_dolfinx.studies.cases import create_cases
from msfem_dolfinx.studies.output import plots
from msfem_dolfinx.studies.overlay import Overlay
from msfem_dolfinx.studies.schedule import create_schedule

NATIVE = {"assembly": "tensor"}
ROD = {
    "parameters": {"f": 1},
    "domain": {"box": [0, 1]},
    "coefficient": 1,
    "source": "f",
    "coarse": {"cells": 2},
    "fine": NATIVE | {"cells": 2, "degree": 1},
}
# Each has A = 2 + sin(7 x), a u, and -div(A grad u).
WAVY = {"coefficient": "2 + sin(7*x)", "coarse": {"cells": 2}}
HELD = WAVY | {
    "source": "(2 + sin(7*x))*2*pi^2*sin(pi*x)*sin(pi*y) - 7*pi*cos(7*x)*cos(pi*x)*sin(pi*y)"
}
LIFTED = WAVY | {
    "source": "-14*cos(7*x)*exp(2*x)*sin(2*y)",
    "boundary": {"all": {"dirichlet": "exp(2*x)*sin(2*y)"}},
}


def held(x, y):
    s, c = np.sin(np.pi * np.array([x, y])), np.cos(np.pi * np.array([x, y]))
    return s[0] * s[1], np.pi * np.stack([c[0] * s[1], s[0] * c[1]], axis=-1)


def lifted(x, y):
    u = np.exp(2 * x) * np.sin(2 * y)
    return u, np.stack([2 * u, 2 * np.exp(2 * x) * np.cos(2 * y)], axis=-1)


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(plots, "draw_files", lambda plot: [b"", b""])


def solve(config, cells, degree, **changes):
    fine = NATIVE | {"cells": cells, "degree": degree}
    return msfem.run(config | {"fine": fine} | changes)._outcome


def exact_errors(outcome, exact):
    """In the energy norm, and in L2."""
    cell, squares = reference_cell(outcome.cell), np.zeros(2)
    nodes, weights = quadrature(cell, 24)
    for field in outcome.fields():
        cells = field.geometry
        x, y = np.moveaxis(cells.map(nodes), 2, 0)
        u, gradient = exact(x, y)
        slopes = np.einsum(
            "qan,cn->cqa", cell.shape_gradients(field.degree, nodes), field.cell_solution
        )
        gaps = ((gradient - slopes @ np.linalg.inv(cells.jacobians)) ** 2).sum(axis=2)
        both = np.array([(2 + np.sin(7 * x)) * gaps, (u - field.solution_at(nodes)) ** 2])
        squares += both @ weights @ cells.measures
    return np.sqrt(squares)


@pytest.mark.parametrize(("config", "exact"), [(HELD, held), (LIFTED, lifted)])
def test_each_identity_encloses_the_error_however_poor_the_reference(config, exact):
    broken = {"basis": {"kind": "oversampled", "oversampling": 0.25}}
    cases = [solve(config, 2, 1), solve(config, 3, 2), solve(config, 4, 1, **broken)]
    thirds = {"coarse": {"cells": 3}, "estimator": {"sharpen": 0}}
    references = [solve(config, *grid, **thirds) for grid in [(1, 1), (2, 2), (5, 4)]]
    for sharp in references:
        overlay, least = Overlay(sharp), reference._least_energy(sharp)
        assert (least is None) == (config is LIFTED)
        for case in cases:
            error, l2_error = exact_errors(case, exact)
            distance, residual = overlay.distances(case, True)
            assert abs(distance - l2_error) <= exact_errors(sharp, exact)[1] * (1 + 1e-9)
            found = [reference._by_hypercircle(residual, case.summary, sharp)]
            if least and (energy := reference._potential_energy(case)):
                found.append(np.sqrt(2 * np.subtract(energy, least[::-1]).clip(0)))
            assert len(found) == 1 + (config is HELD and case is not cases[2])
            for lower, upper in found:
                assert lower <= error <= upper
                assert upper < 1.02 * lower or sharp is not references[2]


@pytest.mark.parametrize("key", ["coefficient", "source"])
def test_energies_are_enclosed_where_quadrature_is_poor(key):
    """Nothing can follow so many jumps. To six digits, only their means count."""
    share = 1 / 2 - np.arcsin(0.3) / np.pi
    mean, inverse = 1 + share / 2, 1 - share / 3
    a, f = (mean, 1) if key == "coefficient" else (1, mean)
    outcome = solve(ROD | {key: "where(sin(3e7*x) > 0.3, 1.5, 1)"}, 1, 1)
    peak = max(field.solution.max() for field in outcome.fields())
    lower, upper = reference._potential_energy(outcome)
    assert lower <= 2 * a * peak**2 - f * peak / 2 <= upper
    if key == "coefficient":  # the flux is 1/2 - x
        lower, upper = Overlay(outcome).distances(outcome, True)[1]
        assert lower <= (inverse / 12 - peak + 4 * a * peak**2) ** 0.5 <= upper


@pytest.mark.parametrize("slope", [1, -1])
def test_the_interval_holds_where_jumps_line_up_with_the_error_of_the_flux(slope):
    """On a rod with u = w = 0, any constant is a flux: 1 here. The case is a saw of one slope."""
    terms = {"data": 0, "nonconformity": 0}
    evaluation = SimpleNamespace(solution=SimpleNamespace(leak=[0]))
    sharp = SimpleNamespace(summary={"error_bound": 1, "bound_terms": terms}, evaluation=evaluation)
    case = {"bound_terms": {"nonconformity": 1}}
    lower, upper = reference._by_hypercircle((1 - slope, 1 - slope), case, sharp)
    assert lower <= 1 <= upper


def test_a_study_gives_known_errors_and_solves_each_problem_once(tmp_path):
    study = {"parameters.f": [1, 3], "coarse.cells": [2, 4], "reference": True}
    rows = msfem.study(ROD | {"study": study}, output=tmp_path).rows
    assert sorted(p.name for p in tmp_path.glob("ref*")) == ["reference-001", "reference-003"]
    for row in rows:
        f, h = row["parameters.f"], 1 / (2 * row["coarse.cells"])
        error = f * h / 12**0.5  # linear elements interpolate the parabola
        assert error / 1.03 < row["true_error.lower"] <= error <= row["true_error.upper"]
        assert row["effectivity"] == row["error_bound"] / row["true_error.lower"]
        assert row["l2_error"] == pytest.approx(f * h**2 / 120**0.5, rel=1e-2)


def test_a_reference_is_kept_until_its_cases_change(tmp_path, monkeypatch):
    def go(cells, reference=True, **keys):
        solved.clear()
        config = ROD | {"study": {"coarse.cells": cells, "reference": reference}}
        return msfem.study(config, output=tmp_path, **keys).rows

    solved, run = [], runner.run
    monkeypatch.setattr(runner, "run", lambda c, *a: solved.append(c.coarse.cells) or run(c, *a))
    assert "true_error.lower" not in go([2, 4, 0], False)[0]
    first = go([2, 4, 0])
    assert solved == [2, 4, None] and first[2]["status"] == "failed"
    assert go([2, 4, 0]) == first and not solved
    assert go([2, 4, 8])[2]["l2_error"] > 0 and solved == [8, 2, 4, None]
    go([2, 4, 8], {"fine.degree": 2})
    assert solved == [2, 4, 8, None]
    go([2, 4, 8], False)
    assert (tmp_path / "reference-001").exists()
    go([2, 4, 8], False, overwrite=True)
    assert not (tmp_path / "reference-001").exists()


def test_data_that_jump_get_no_reference_and_are_solved_once(tmp_path, monkeypatch):
    boundary = {"xmin": {"dirichlet": 1}, "all": {"dirichlet": 0}}
    config = WAVY | {"fine": NATIVE | {"degree": 1}, "boundary": boundary}
    config["study"] = {"reference": True}
    (row,) = msfem.study(config, output=tmp_path).rows
    assert row["status"] == "done" and "true_error.lower" not in row
    monkeypatch.setattr(runner, "_Worker", None)
    assert msfem.study(config, output=tmp_path).rows == [row]


@pytest.mark.parametrize(
    "side",
    [
        {"dirichlet": 300},
        {"robin": {"coefficient": 1, "ambient": 300}},
        {"robin": {"coefficient": "1 + y", "ambient": 0}},
        {"robin": {"coefficient": 1, "ambient": "y^5"}},
    ],
)
def test_an_energy_that_quadrature_leaves_open_is_not_used(side):
    source = "sin(x)" if "300" in str(side) else 1
    outcome = solve(WAVY | {"source": source, "boundary": {"xmin": side}}, 1, 1)
    assert reference._potential_energy(outcome) is None


def test_a_case_that_no_identity_serves_says_so(tmp_path):
    boundary = {"all": {"robin": {"coefficient": "1 + x", "ambient": "y"}}}
    config = WAVY | {"fine": NATIVE | {"degree": 1, "cells": 2}, "boundary": boundary}
    result = msfem.study(config | {"study": {"reference": {"adapt": None}}}, output=tmp_path)
    assert "only that of its own bounds" in result.warnings[0] and result.rows[0]["l2_error"] > 0


def test_a_failed_reference_leaves_the_cases_own_bounds_and_says_so(tmp_path):
    study = {"reference": {"method": "voxels"}}
    result = msfem.study(ROD | {"study": study}, output=tmp_path)
    (row,), (warning,) = result.rows, result.warnings
    assert row["true_error.upper"] == row["error_bound"] and "Its reference failed" in warning


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"source": 2}, "only method, coarse"),
        ({"fine.degree": 9}, "fine.degree"),
        (3, "true, false"),
    ],
)
def test_a_bad_reference_is_refused_before_any_work(given, message):
    with pytest.raises(msfem.InputError, match=message):
        create_schedule(create_cases(load_config(ROD | {"study": {"reference": given}})))


def test_problems_differ_where_their_solutions_do():
    cases = [{}, {"basis.kind": "linear"}, {"coarse.cells": [2, 2, 2]}, {"upscale": {}}]
    cases += [{"coarse.cells": [3, 3]}, {"boundary.all.dirichlet": "x"}]
    config = load_config({"coefficient": 1, "study": {"cases": cases, "reference": True}})
    schedule = create_schedule(create_cases(config))
    assert list(schedule.problems.values()) == [[1, 2, 5], [3], [6]]
    assert "an `upscale` case gets none" in schedule.warnings[0]


def test_voxels_with_voids_and_a_robin_side_against_a_laminate(tmp_path):
    """In SI units. Only the upper row conducts, so u is that of a rod, and quadratic."""
    size, a, f, h = 1e-6, 3e-3, 5e9, 2e3
    config = {
        "coefficient": {"array": np.array([[0.0] * 4, [a] * 4]), "spacing": size},
        "source": f,
        "boundary": {
            "xmin": {"dirichlet": 300},
            "xmax": {"robin": {"coefficient": h, "ambient": 290}},
        },
        "study": {"cases": [{"method": "voxels"}, {"fine.degree": 1, "fine.refine": 1}]},
    }
    config["study"]["reference"] = {"fine.degree": 2}
    error = f * size * (4 * size**2 / (12 * a)) ** 0.5
    for row in msfem.study(config, output=tmp_path).rows:
        assert error / 1.02 < row["true_error.lower"] <= error * (1 + 1e-4)
        assert error * (1 - 1e-4) <= row["true_error.upper"] < 1.02 * error
        assert row["l2_error"] == pytest.approx(f / a * size**3 * (4 / 120) ** 0.5, rel=0.05)


def test_on_a_mesh_the_distance_is_that_of_the_two_solutions():
    config = load_config(example_path("hole")).raw | {"coefficient": 1, "adapt": None}
    config |= {"source": 0, "quantities": None, "coarse": {"groups": 2}}
    sharp = solve(config | {"boundary": {"all": {"dirichlet": "x"}}}, 1, 2)
    case = solve(config | {"boundary": {"all": {"dirichlet": "x + 3"}}}, 2, 1)
    area = sum(field.geometry.measures.sum() for field in case.fields())
    assert Overlay(sharp).distances(case, True) == (pytest.approx(3 * area**0.5, rel=1e-3), None)


@pytest.mark.mpi
def test_ranks_that_share_a_problem_find_the_same_errors(tmp_path, mpirun):
    study = {"basis.kind": ["linear", "enriched"], "reference": {"adapt": None, "coarse.cells": 3}}
    config = LIFTED | {"fine": NATIVE | {"cells": 2, "degree": 1}, "study": study}
    (tmp_path / "study.yaml").write_text(json.dumps(config))
    alone = msfem.study(config, output=tmp_path / "out").rows
    shutil.rmtree(tmp_path / "out")
    script = "import sys, msfem_dolfinx as m; from msfem_dolfinx.studies.output import plots; "
    script += "plots.draw_files = lambda _: [b''] * 2; m.study(sys.argv[1], output=sys.argv[2])"
    done = mpirun(
        2, "-m", "mpi4py", "-c", script, str(tmp_path / "study.yaml"), str(tmp_path / "out")
    )
    assert done.returncode == 0, done.stderr
    for row, other in zip(alone, msfem.study(config, output=tmp_path / "out").rows, strict=True):
        assert other["ranks"] == 2
        for key in ("true_error.lower", "true_error.upper", "l2_error"):
            assert other[key] == pytest.approx(row[key], rel=1e-6)

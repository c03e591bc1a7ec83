"""The `paper` strategy: its indicators, and where it refines."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import problems
import pytest
import reference
from mpi4py import MPI

from msfem_dolfinx.adapt import driver as job
from msfem_dolfinx.adapt.driver import Job, solver_options
from msfem_dolfinx.adapt.enrich import Enrich
from msfem_dolfinx.adapt.paper.parameters import TOP, coarsest
from msfem_dolfinx.adapt.paper.strategy import Paper
from msfem_dolfinx.config import example_path, load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.workflows.run import run
from msfem_dolfinx.workflows.setup import create_problem

COMM = MPI.COMM_SELF
LINE = {"domain": {"box": [0, 1]}, "coarse": {"cells": 4}}
RAMP = {"boundary": {"all": {"dirichlet": "x"}}}


def paper(config, tolerance, *overrides):
    return load_config(
        config,
        [
            "adapt.strategy=paper",
            "fine.assembly=tensor",
            f"adapt.tolerance={tolerance}",
            *overrides,
        ],
    )


def adapted(*arguments):
    return run(paper(*arguments), COMM, Progress())


def diagnosed(config, **of_each_root):
    """The indicators of one discretisation, and its solution."""
    config = paper(config, 0.01)
    problem = create_problem(config, COMM)
    first = coarsest(COMM, problem.plan.changed(bubbles=False, split=True), config.adapt.scale, 1)
    roots = {root: replace(basis, **of_each_root) for root, basis in first.roots.items()}
    chosen = replace(first, roots=roots).planned(COMM)
    solved = Job(config, COMM, Progress()).solve(
        chosen.plan, problem.loads, problem.estimate_goal, None
    )
    strategy = Paper(chosen, 0.5, solver_options(config, chosen.plan.medium.dim), Enrich(False))
    return strategy.diagnose(solved.solution, 0.01).indicators, problems.outcome(solved.solution)


def assert_alone(found, source, error):
    assert error / 2 <= found[source] <= 2 * error
    assert all(value < found[source] / 2 for name, value in found.items() if name != source)


@pytest.mark.parametrize("swing", [1.0, 1.99])
def test_micro_indicator(swing):
    # Without a source, exact basis functions give the exact solution, whose energy is 1/2.
    config = LINE | RAMP | {"coefficient": f"1/(2 + {swing}*sin(16*pi*x))"}
    for refinement in range(TOP):
        found, outcome = diagnosed(config, refinement=refinement)
        assert_alone(found, "micro", np.sqrt(outcome.summary["energy_norm"] ** 2 - 0.5))
    assert diagnosed(config, refinement=TOP)[0]["micro"] < found["micro"] / 20
    assert diagnosed(config | {"coefficient": 3, "source": 1})[0]["micro"] < 1e-5


def test_macro_indicator():
    # u = sin(pi x) sin(pi y) in a constant medium, with J(u) = -pi^2/4.
    config = {"coefficient": 1, "source": "2*pi^2*sin(pi*x)*sin(pi*y)", "coarse": {"cells": 4}}
    found, outcome = diagnosed(config)
    assert_alone(found, "macro", np.sqrt(2 * outcome.summary["potential_energy"] + np.pi**2 / 2))
    assert found["over"] < 1e-5
    assert diagnosed(config | RAMP | {"source": 0})[0]["macro"] < 1e-5


def test_oversampling_indicator():
    # The solution is the domain's first harmonic coordinate: patches that cover it find it.
    layers = np.tile([1.0, 10.0], 6)[:, None] * np.ones(12)
    config = problems.voxel_medium(layers) | RAMP | {"coarse": {"cells": 3}, "fine": {"degree": 4}}
    config |= {"adapt": {"scale": 1 / 6}}
    exact = reference.solve(
        reference.uniform([48, 48]),
        reference.voxels(layers),
        boundary={"all": {"dirichlet": lambda x: x[0]}},
    )
    found, outcome = diagnosed(config, refinement=TOP)
    error = exact.error(outcome)
    assert_alone(found, "over", error)
    found, outcome = diagnosed(config, refinement=TOP, layers=4)
    assert found["over"] < 1e-4 * error and exact.error(outcome) < error / 4


@pytest.fixture(scope="module")
def oned():
    return adapted(example_path("oned"), 0.03).summary


@pytest.mark.slow
def test_the_1d_example_is_certified_from_the_coarsest_start(oned):
    assert oned["converged"] and oned["relative_error_bound"] <= 0.03
    errors = [reference.example_error("oned", entry)[0] for entry in oned["history"]]
    assert errors[0] / reference.ENERGY_NORM["oned"] == pytest.approx(
        reference.ONED_ERRORS["0.2"], abs=1e-4
    )
    assert all(e <= entry["error_bound"] for e, entry in zip(errors, oned["history"], strict=True))
    assert any("did not use fine.size, fine.degree" in text for text in oned["warnings"])


def test_in_1d_it_beats_uniform_refinement(oned):
    cells = round(1.2 * (oned["coarse_dofs"] + 1))
    uniform = load_config(example_path("oned"), [f"coarse.cells={cells}", "fine.degree=4"])
    found = run(uniform, COMM, Progress()).summary
    assert reference.example_error("oned", found)[0] > oned["error_bound"]


def test_children_solve_no_basis_problem_and_others_nothing(oned):
    steps = [pair for pair in pairwise(oned["history"]) if pair[1]["action"].startswith("macro")]
    assert len(steps) >= 2
    for _, entry in steps:
        assert "basis" not in entry["solves_by_kind"] and entry["solves_by_kind"]["flux"]
    before, last = steps[-1]
    children = 2 * (last["elements"] - before["elements"])
    assert last["solves_by_kind"]["potential"] <= children < last["elements"]


@pytest.mark.slow
def test_it_refines_toward_a_crack_tip():
    outcome = adapted(example_path("crack"), 0.15, "coefficient=1", "coarse.cells=4")
    sizes, corners = outcome.maps.values["H"], outcome.maps.corners
    at_tip = (np.abs(corners - 0.5).max(axis=2) < 1e-12).any(axis=1)
    assert outcome.summary["converged"]
    assert sizes[at_tip].min() == sizes.min() <= 1 / 16
    assert (sizes[corners[:, :, 0].max(axis=1) <= 0.25] == 0.25).all()


@pytest.mark.slow
def test_it_leaves_the_uniform_centre_of_a_fibre_coarse():
    ring = "coefficient=2 + 1.5*cos(3*pi*tanh(14*(hypot(x - 0.5, y - 0.5) - 0.36)))"
    outcome = adapted(example_path("fibre"), 0.25, ring)
    distances = np.linalg.norm(outcome.maps.corners.mean(axis=1) - 0.5, axis=1)
    sizes, cells = outcome.maps.values["H"], outcome.maps.values["h"]
    assert outcome.summary["converged"]
    assert [sizes[distances.argmin()], cells[distances.argmin()]] == pytest.approx([0.2, 0.2])
    assert cells[np.abs(distances - 0.36) < 0.1].min() < 0.05


def test_a_step_that_raises_the_bound_is_undone(monkeypatch):
    evaluate = job.evaluate

    def punishing_refinement(stage, *rest):
        found = evaluate(stage, *rest)
        worse = replace(found, goal=replace(found.goal, measure=0.9))
        return worse if len(stage.plan.mesh) > 4 else found

    monkeypatch.setattr(job, "evaluate", punishing_refinement)
    found = adapted(LINE | {"coefficient": 1}, 0.05).summary
    assert [entry["undone"] for entry in found["history"]] == [False, True, False]
    assert found["history"][2]["action"] == "macro: composition of order 2"
    assert found["converged"] and found["elements"] == 4


def test_octrees_with_curved_dirichlet_data():
    # u = x^2 - y^2, whose squared energy norm is 8/3.
    config = {
        "domain": {"box": [[0, 0, 0], [1, 1, 1]]},
        "coefficient": 1,
        "boundary": {"all": {"dirichlet": "x^2 - y^2"}},
        "coarse": {"cells": [2, 1, 1]},
    }
    found = adapted(config, 0.25).summary
    assert found["converged"] and found["elements"] > 2 and found["guarantee"] == "strict"
    for entry in found["history"]:
        nearby = np.sqrt(2 * entry["conforming_potential_energy"] - 8 / 3)
        assert nearby - entry["bound_terms"]["nonconformity"] <= entry["error_bound"]


@pytest.mark.slow
def test_elements_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(InputError, match=r"coarse\.cells.*too large"):
        adapted(example_path("periodic"), 0.05, "parameters.eps=1e-6")

"""What both strategies owe the user: a true bound at every step, limits, and any rank count."""

import json

import numpy as np
import problems
import pytest
import reference
from mpi4py import MPI

import msfem_dolfinx
from msfem_dolfinx.adapt import driver as job
from msfem_dolfinx.adapt.marking import halvings
from msfem_dolfinx.cli import main
from msfem_dolfinx.config import example_path

STRATEGIES = ["enrich", "paper"]
VALUES = problems.log_normal((8, 8), deviation=1.0, seed=1)


def rough(**adapt):
    fine = {"degree": 1 if adapt["strategy"] == "enrich" else 2, "assembly": "tensor"}
    sizes = {"coarse": {"cells": 2}, "fine": fine, "basis": {"modes": 1}}
    return problems.voxel_medium(VALUES) | sizes | {"source": 1, "adapt": adapt}


def summary(config, *overrides):
    return msfem_dolfinx.run(config, comm=MPI.COMM_SELF, overrides=overrides).summary


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_true_error_is_enclosed_at_every_iteration(strategy, monkeypatch):
    seen, evaluate = [], job.evaluate
    monkeypatch.setattr(job, "evaluate", lambda *given: seen.append(evaluate(*given)) or seen[-1])
    tolerance = 0.12 if strategy == "enrich" else 0.25
    found = summary(rough(strategy=strategy, tolerance=tolerance))
    assert found["converged"] and found["relative_error_bound"] <= tolerance
    assert len(found["history"]) >= 3

    exact = reference.solve(reference.uniform([32, 32]), reference.voxels(VALUES), source=1)
    for entry, evaluation in zip(found["history"], seen, strict=False):
        error = exact.error(problems.outcome(evaluation))
        assert entry["guarantee"] == "strict"
        assert entry["error_lower_bound"] - exact.accuracy <= error <= entry["error_bound"]
        # The history alone must let a user make the same check.
        nearby = np.sqrt(2 * (entry["conforming_potential_energy"] - exact.potential_energy))
        assert abs(nearby - error) <= entry["bound_terms"]["nonconformity"] + exact.accuracy


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_history_is_the_same_on_one_and_three_ranks(strategy, mpirun, tmp_path):
    config = {
        "coefficient": "exp(sin(17*x + 5*y*y) + cos(13*y + x))",
        "coarse": {"cells": 2},
        "fine": {"cells": 4, "degree": 1, "assembly": "tensor"},
        "basis": {"modes": 1},
        "adapt": {"tolerance": 0.08 if strategy == "enrich" else 0.25, "strategy": strategy},
        "output": {"fields": False, "pictures": False},
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    done = mpirun(3, "-m", "msfem_dolfinx", "run", "config.yaml", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    parallel = json.loads((tmp_path / "out" / "summary.json").read_text())["history"]
    serial = summary(config)["history"]
    assert len(serial) == len(parallel) >= 3
    for one, three in zip(serial, parallel, strict=True):
        for key in ("action", "undone", "elements", "coarse_dofs", "fine_cells", "solves_by_kind"):
            assert one[key] == three[key]
        assert one["error_bound"] == pytest.approx(three["error_bound"], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("limit", "iterations", "reason"),
    [
        ("max_iterations=2", 2, "adapt.max_iterations, 2, is reached"),
        ("max_seconds=1e-6", 1, "would pass adapt.max_seconds"),
        ("max_memory_bytes=1000000", 1, "adapt.max_memory_bytes"),
    ],
)
def test_a_limit_ends_with_status_3_and_the_best_result(
    strategy, limit, iterations, reason, tmp_path, capsys
):
    settings = [f"adapt.{key}" for key in ("tolerance=1e-5", f"strategy={strategy}", limit)]
    arguments = [word for key in [*settings, "output.pictures=false"] for word in ("--set", key)]
    assert main(["run", str(example_path("oned")), "-o", str(tmp_path), *arguments]) == 3
    found = json.loads((tmp_path / "summary.json").read_text())
    assert not found["converged"] and len(found["history"]) == iterations
    assert reason in found["limit"] and "The bound is limited by the " in found["limit"]
    assert found["limit"] in " ".join(capsys.readouterr().out.split())
    assert found["error_bound"] == min(entry["error_bound"] for entry in found["history"])
    assert reference.example_error("oned", found)[0] <= found["error_bound"]
    assert (tmp_path / "solution.xdmf").exists()


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_tolerance_below_rounding_ends_at_once(strategy):
    ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    adapt = {"tolerance": 1e-15, "strategy": strategy}
    found = summary({"domain": {"box": [0, 1]}, "coefficient": 2, "boundary": ends, "adapt": adapt})
    assert len(found["history"]) == 1 and "limited by rounding errors" in found["limit"]


def test_enrich_replaces_a_classical_basis_and_says_so():
    found = summary(example_path("oned"), "adapt.tolerance=0.03")
    assert found["converged"] and found["config"]["basis"]["kind"] == "linear"
    assert reference.example_error("oned", found)[0] <= found["error_bound"]
    assert any("`basis.kind: linear` was not used" in text for text in found["warnings"])


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_upscaling_adapts_with_a_classical_basis_in_the_config(strategy):
    config = {
        "domain": {"box": [0, 1]},
        "coefficient": "1/(2 + sin(8*pi*x))",
        "basis": {"kind": "linear"},
        "fine": {"cells": 2, "degree": 1},
        "adapt": {"tolerance": 0.01, "strategy": strategy},
        "upscale": {"tolerance": 0.01},
    }
    found = msfem_dolfinx.upscale(config, comm=MPI.COMM_SELF).summary
    interval = found["effective"]["xx"]
    assert found["converged"] and interval["lower"] <= 0.5 <= interval["upper"] <= 0.505


def test_halvings_meet_the_target_and_spare_small_errors():
    # In 1D a halving leaves a quarter of a squared error: 64/16 + 4/4 + 0.01 <= 2.3^2.
    assert halvings(np.array([64, 4, 0.01]), 2.3, order=1, dim=1).tolist() == [2, 1, 0]
    assert not halvings(np.array([1.0, 1.0]), 2.0, order=1, dim=2).any()

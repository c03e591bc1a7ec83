"""The campaign passes on a seed of each kind, and reports results that are falsified."""

import sys
from copy import deepcopy
from pathlib import Path

import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
sys.path.append(str(SCRIPTS))

import campaign  # noqa: E402
from campaigns import checks  # noqa: E402
from campaigns.kinds import DEFAULT, draw_case, kind_of  # noqa: E402
from campaigns.runner import try_seed  # noqa: E402

SEEDS = {}
SHARP_LINE = 0


@pytest.mark.parametrize("kind", DEFAULT)
def test_a_seed_of_each_kind_passes(kind, tmp_path):
    assert try_seed(kind, SEEDS.get(kind, 0), MPI.COMM_SELF, tmp_path).faults == []


@pytest.fixture(scope="module")
def answer(tmp_path_factory):
    case, folder = draw_case("line", SHARP_LINE), tmp_path_factory.mktemp("line")
    case.write(folder)
    ((summary, solution),) = checks.solve(case, folder, MPI.COMM_SELF)
    assert not list(checks.faults(summary, solution, case.truths[0]))
    return summary, solution, case.truths[0]


@pytest.mark.parametrize(
    ("key", "source", "factor", "fault"),
    [
        ("error_bound", "error_bound", 0.9999, "upper bound"),
        ("error_bound", "error_bound", float("nan"), "upper bound"),
        ("error_bound", "error_bound", 1.01, "loose bound"),
        ("error_lower_bound", "error_bound", 1.0001, "lower bound"),
        ("energy_norm", "energy_norm", 1.001, "energy norm"),
    ],
)
def test_a_false_figure_is_found(answer, key, source, factor, fault):
    summary, *rest = answer
    found = next(checks.faults(summary | {key: factor * summary[source]}, *rest))
    assert found.startswith(fault)


@pytest.mark.parametrize(
    ("lower", "upper", "fault"), [(1e-5, 2e-5, "interval"), (-0.1, 0.1, "loose interval")]
)
def test_a_false_interval_is_found(answer, lower, upper, fault):
    summary = deepcopy(answer[0])
    flux = summary["quantities"]["xmin"]
    flux["lower"], flux["upper"] = (flux["value"] + d * abs(flux["value"]) for d in (lower, upper))
    (found,) = checks.faults(summary, *answer[1:])
    assert found.startswith(fault)


@pytest.mark.parametrize("warnings", [[], ["No guarantee: the quadrature of the source ..."]])
def test_a_guarantee_is_lost_only_for_a_true_reason(answer, warnings):
    summary = answer[0] | {"guarantee": "none", "warnings": warnings}
    (found,) = checks.faults(summary, *answer[1:])
    assert found.startswith("lost guarantee")
    (rough,) = draw_case("line-rough", 0).truths
    assert len(list(checks.faults(summary, None, rough))) == (not warnings)


@pytest.mark.parametrize("fault", ["upper bound", "traceback"])
def test_a_failure_names_its_seed_and_leaves_its_config(fault, monkeypatch, tmp_path, capsys):
    honest, bounds = msfem.run, []

    def falsified(*args, **keys):
        result = honest(*args, **keys)
        bounds.append(result.error_bound)
        result.summary["error_bound"] /= 2 if fault == "upper bound" else 0
        return result

    monkeypatch.setattr(msfem, "run", falsified)
    arguments = [SHARP_LINE, 1, "--kind", "line", "--keep", tmp_path]
    monkeypatch.setattr(sys, "argv", ["campaign.py", *map(str, arguments)])
    assert campaign.main() == 1
    printed = capsys.readouterr().out
    assert f"FAILED seed {SHARP_LINE}, kind line" in printed
    assert f"1 failed by {fault}" in printed
    assert [honest(tmp_path / f"line-{SHARP_LINE}" / "case.yaml").error_bound] == bounds


def test_a_new_kind_leaves_the_other_seeds_alone():
    changed = {
        kind_of(s, DEFAULT) for s in range(99) if kind_of(s, DEFAULT) != kind_of(s, DEFAULT[1:])
    }
    assert changed == {DEFAULT[0]}


@pytest.mark.parametrize("options", [[], ["--together"]])
def test_ranks_count_each_seed_once(mpirun, tmp_path, options):
    kinds = ["--kind", "laminate", "store-voxels"]
    done = mpirun(2, SCRIPTS / "campaign.py", 0, 3, *kinds, *options, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.splitlines()[-1].split()[:2] == ["all", "3"]

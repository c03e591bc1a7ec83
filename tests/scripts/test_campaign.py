"""The campaign passes on a seed of each kind, and reports results that are falsified."""

import re
import sys
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.offline.modes.surroundings import Surroundings
from msfem_dolfinx.online.system import CoarseSystem

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
sys.path.append(str(SCRIPTS))

import campaign  # noqa: E402
from campaigns import checks  # noqa: E402
from campaigns.case import Reading, Truth  # noqa: E402
from campaigns.expressions import coordinate  # noqa: E402
from campaigns.features import Feature, Panels, along  # noqa: E402
from campaigns.kinds import DEFAULT, draw_case, kind_of  # noqa: E402
from campaigns.runner import Trial, table, timid_kinds, try_seed  # noqa: E402

# Seeds that are quick, and that end with a guarantee, without which little is checked.
SEEDS = {
    "line": 2,
    "line-rough": 3,
    "smooth": 3,
    "kinked": 3,
    "simplices": 1,
    "simplices-smooth": 4,
    "simplices-regions": 1,
    "classical-smooth": 2,
    "classical-simplices": 1,
    "thin-laminate": 1,
    "thin-polynomial": 1,
    "upscale-voxels": 2,
    "defaults-laminate": 2,
    "adapt-smooth": 2,
    "adapt-paper": 4,
    "adapt-upscale": 2,
    "store-laminate": 3,
    "store-polynomial": 3,
    "store-smooth": 4,
    "store-voxels": 3,
    "store-simplices": 5,
    "settings-laminate": 1,
    "blocks": 2,
    "blocks-settings": 1,
    "twins-run": 2,
    "twins-upscale": 4,
    "twins-formulas": 2,
    "twins-extreme": 2,
    "points-layers": 11,
    "points-robin": 3,
    "points-smooth": 3,
    "points-corners": 2,
    "points-cuts": 2,
    "points-width": 1,
    "points-quadrants": 1,
    "points-fan": 12,
    "points-feature": 2,
    "wells-images": 1,
    "wells-series": 1,
    "wells-extremes": 3,
    "wells-width": 3,
    "walls": 1,
    "walls-extremes": 1,
    "store-points": 3,
    "store-wells": 1,
    "twins-points": 1,
}
SHARP_LINE = 17  # its error is 11% of the norm, and the upper bound meets it


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in DEFAULT if not kind.startswith("large")])
def test_a_seed_of_each_kind_passes(kind, tmp_path):
    assert try_seed(kind, SEEDS.get(kind, 0), MPI.COMM_SELF, tmp_path).faults == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "owner", "name", "least"),
    [
        ("large-mesh", CoarseSystem, "solve", 2),
        ("large-compressed", Surroundings, "compress", 1),
    ],
)
def test_large_kinds_pass_on_the_paths_of_large_problems(kind, owner, name, least, tmp_path):
    with patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        trial = try_seed(kind, 0, MPI.COMM_SELF, tmp_path)
    assert (trial.label, trial.faults) == ("strict", [])
    assert spy.call_count >= least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("line", 10432),
        ("line", 20584),
        ("upscale-separable", 21554),
        ("store-laminate", 22928),
        ("thin-laminate", 42765),
        ("extreme-barrier", 36),
    ],
)
def test_rounding_on_extreme_media_spoils_neither_bounds_nor_norms(kind, seed, tmp_path):
    assert try_seed(kind, seed, MPI.COMM_SELF, tmp_path).faults == []


@pytest.mark.parametrize(("kind", "seed"), [("settings-voids", 5), ("twins-run", 23)])
def test_an_element_may_end_inside_a_voxel_beside_a_void(kind, seed, tmp_path):
    trial = try_seed(kind, seed, MPI.COMM_SELF, tmp_path)
    assert (trial.label, trial.faults) == ("strict", [])


def test_smooth_dirichlet_data_on_coarse_cells_keep_the_guarantee(tmp_path):
    assert try_seed("smooth", 910081, MPI.COMM_SELF, tmp_path).faults == []


def test_the_error_is_measured_off_the_faces_of_tetrahedra(tmp_path):
    """The medium jumps on some of them."""
    assert try_seed("simplices-regions", 2026, MPI.COMM_SELF, tmp_path).faults == []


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


@pytest.mark.parametrize("warnings", [[], ["No guarantee: the quadrature of A ..."]])
def test_a_guarantee_is_lost_only_for_a_true_reason(answer, warnings):
    summary = answer[0] | {"guarantee": "none", "warnings": warnings}
    (found,) = checks.faults(summary, *answer[1:])
    assert found.startswith("lost guarantee")
    rough = Truth(excuses=("quadrature of",))
    assert len(list(checks.faults(summary, None, rough))) == (not warnings)


@pytest.mark.parametrize(
    ("label", "opaque", "narrow", "expected"),
    [
        ("sampled", True, True, []),
        ("sampled", True, False, ["upper bound"]),
        ("sampled", False, True, ["lost guarantee"]),
        ("quadrature", True, True, ["false label", "upper bound"]),
    ],
)
def test_only_an_opaque_callable_is_sampled_and_may_hide_a_feature(
    answer, label, opaque, narrow, expected
):
    summary, solution, truth = answer
    summary = summary | {"guarantee": label, "error_bound": 0.0}
    found = checks.faults(summary, solution, replace(truth, narrow=narrow), opaque)
    assert [fault.partition(":")[0] for fault in found] == expected


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [(294, 296, []), (293, 295.9, ["invariance"]), (297, 296, ["interval"])],
)
def test_intervals_of_twins_must_overlap_in_common_units(lower, upper, expected):
    views = [
        (
            {"guarantee": "strict", "q": {"lower": low, "upper": high}},
            Truth(readings={"q": reading}),
        )
        for low, high, reading in [
            (1, 2, Reading(("q",), 1)),
            (lower, upper, Reading(("q",), -2, 300)),
        ]
    ]
    assert [fault.partition(":")[0] for fault in checks.disagreements(views)] == expected


def test_a_kind_that_seldom_gets_a_guarantee_fails_whatever_its_excuse():
    labels = {"bold": ["strict", "quadrature", "none"], "timid": ["strict", "none", "refused"]}
    trials = [Trial(kind, 0, label, [], 0) for kind in labels for label in 4 * labels[kind]]
    assert timid_kinds(trials) == ["timid"]
    assert "12 of 24 ended with `none` or a refusal" in table(trials)


@pytest.mark.parametrize("width", [1e-2, 1e-9])
@pytest.mark.parametrize(
    ("shape", "height", "area"),
    [
        ("bell", 1e8, 1e8 * np.sqrt(np.pi)),
        ("slab", 1e8, 2e8),
        ("tent", 1e8, 2 * (np.log1p(1e8) / 1e8 - 1)),
    ],
)
def test_the_truth_integrates_a_feature_of_any_width(shape, height, area, width):
    """The tent is a dip, whose walls are 1e8 times narrower than itself."""
    feature = Feature("flat", shape, 0.4137, width, height, "added" if area > 0 else "over")
    function, ends = along(feature(coordinate(0, 3, 2))), np.array([3.0, 5.0])
    found = Panels(ends, feature.breaks, [function]).integral(lambda x: function(x) - 1)
    assert found == pytest.approx(2 * width * area, rel=feature.precision(ends), abs=0)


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
    assert campaign.main([*map(str, arguments)]) == 1
    printed = capsys.readouterr().out
    assert f"FAILED seed {SHARP_LINE}, kind line" in printed
    assert f"1 failed by {fault}" in printed
    assert [honest(tmp_path / f"line-{SHARP_LINE}" / "case.yaml").error_bound] == bounds


def test_a_new_kind_leaves_the_other_seeds_alone():
    changed = {
        kind_of(s, DEFAULT) for s in range(99) if kind_of(s, DEFAULT) != kind_of(s, DEFAULT[1:])
    }
    assert changed == {DEFAULT[0]}


def test_ranks_count_each_seed_once_apart_and_together(mpirun, tmp_path):
    arguments = ["0", "3", "--kind", "voxels", "--keep", str(tmp_path)]
    calls = f"campaign.main({arguments}) + campaign.main({[*arguments, '--together']})"
    done = mpirun(2, "-c", f"import campaign; raise SystemExit({calls})", cwd=SCRIPTS)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.findall(r"^all +(\d+)", done.stdout, re.MULTILINE) == ["3", "3"]


def test_a_piece_whose_energy_rounds_to_zero_does_not_crash_the_iterative_solver(mpirun, tmp_path):
    done = mpirun(1, SCRIPTS / "campaign.py", 1872, 1, "--kind", "extreme-run", "--keep", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

"""Old results with a known fault lose their label and are made again. Sound ones stay."""

import json
import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from old_results import CONFIGS, FOLDER, ROD, adaptive
from scipy.integrate import quad

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.output.checkpoint import CHECKPOINT
from msfem_dolfinx.stores.old_formats.faults import store_guarantee
from msfem_dolfinx.stores.old_formats.migration import open_stage
from msfem_dolfinx.studies.cases import create_cases
from msfem_dolfinx.studies.old_cases import OldIdentities, is_sound_case

_DIP = quad(lambda t: 1 / (1.4137 + t - 0.1 * math.exp(-1e8 * t * t)), -1e-3, 1e-3, points=[0])[0]
INFLOWS = {
    "jump": 1 / (0.4137 + 0.5863 / 1.0001),
    "barrier": 1 / (math.log(2) - math.log(1.4147 / 1.4127) + _DIP),
    "callable": 1 / (1 - 1e-4 + 1e-4 / 1e-6),
    "robin": 2 / 3,
    "crack": 3**-0.5,  # Obnosov
    "uncracked": 3**-0.5,
    "waves": 3**0.5,
}


def encloses(result, name):
    inflow = result.quantities["q"]
    return result.guarantee != "none" and inflow["lower"] <= INFLOWS[name] <= inflow["upper"]


def answer(path, config=None):
    with msfem.open_store(path, config=config) as store:
        return store.query()


def make_again(folder, cause, path):
    """Collective."""
    config = CONFIGS[name := folder.split("-")[0]]
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(FOLDER / folder, path)
    MPI.COMM_WORLD.Barrier()
    with msfem.open_store(path, config=config) as store:
        for result in store.queries([{}, {"source": "sin(9*x)", "correct": True}]):
            assert result.guarantee == "none" and cause in result.warnings[0]
    assert msfem.write_store(config, path)["store"]["version"] == 3
    assert encloses(answer(path), name)


def resume(folder, path):
    """Collective."""
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(FOLDER / folder, path)
    MPI.COMM_WORLD.Barrier()
    return msfem.run(adaptive(folder.split("-")[0]), output=path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "cause"),
    [
        ("jump-1", "missed part of the coefficient"),
        ("barrier-2", "missed part of the coefficient"),
        ("callable-2", "only sampled"),
        ("robin-2", "Robin coefficient"),
        ("crack-2", "and a face beside a void became a crack"),
    ],
)
def test_a_faulty_store_opens_without_its_label_and_is_made_again(folder, cause, tmp_path):
    make_again(folder, cause, tmp_path / "store")


def test_a_store_with_a_false_period_opens_whole():
    with msfem.open_store(FOLDER / "defect-2") as store:
        result = store.query()
        assert result.evaluate([[0.5]]) == pytest.approx(0.5)  # of the medium without its defect
    assert result.guarantee == "none" and "declared period" in result.warnings[0]


def test_a_suspect_store_has_no_label_without_its_medium():
    result = answer(FOLDER / "crack-2")
    assert result.guarantee == "none" and "To tell takes its medium" in result.warnings[0]


def test_a_faulty_store_of_another_array_is_not_replaced(tmp_path):
    path = shutil.copytree(FOLDER / "crack-2", tmp_path / "store")
    other = CONFIGS["crack"] | {"coefficient": {"array": [[1.0, 2.0], [1.0, 0.0]]}}
    with pytest.raises(msfem.InputError, match="--overwrite"):
        msfem.write_store(other, path)


def test_sound_stores_keep_their_label_and_stay(tmp_path):
    assert encloses(answer(FOLDER / "uncracked-2"), "uncracked")
    path = shutil.copytree(FOLDER / "waves-2", tmp_path / "store")
    assert msfem.write_store(CONFIGS["waves"], path)["store"]["version"] == 2
    assert encloses(answer(path), "waves")


def test_slivers_of_version_1_must_have_their_dirichlet_data():
    stored = open_stage(MPI.COMM_SELF, FOLDER.parent / "store-1", msfem.Progress())
    stored.geometries = flat = replace(stored.geometries, axes=stored.geometries.axes * [1, 1e-8])
    assert store_guarantee(stored).level == "strict"
    stored.geometries = replace(flat, dirichlet=np.zeros_like(flat.dirichlet))
    assert "Dirichlet data" in " ".join(store_guarantee(stored).reasons)


@pytest.mark.parametrize("folder", ["jump-checkpoint-1", "barrier-checkpoint-2"])
def test_a_faulty_checkpoint_is_solved_again(folder, tmp_path):
    assert encloses(resume(folder, tmp_path / "out"), folder.split("-")[0])
    assert not (tmp_path / "out" / CHECKPOINT).exists()


@pytest.mark.parametrize(
    ("config", "identities"),
    [
        (
            {
                "coefficient": "2+x",
                "adapt": {"tolerance": 0.1},
                "quantities": {"q": {"flux": "xmin"}},
            },
            ["782422d48d684802cb59df401a332772", "37a551615960c6edc28644fb7beaf7fc"],
        ),
        (
            {"coefficient": {"file": "/absent/a.npy"}, "upscale": {}},
            ["715b9ac3094ab1d49c2e890935604516", "ae9bd4b40f52229e1483c8fa2dda2e12"],
        ),
    ],
)
def test_the_cases_of_both_releases_are_recognised(config, identities):
    assert OldIdentities().of(load_config(config)) == identities
    assert not {*OldIdentities().of(load_config(config, ["method=multiscale"]))} & {*identities}


def test_a_study_solves_again_the_old_cases_that_may_be_wrong(tmp_path):
    config = ROD | {"coefficient": 1, "study": {"coefficient": ["2", "2 + x"]}}
    msfem.study(config, output=tmp_path)
    cases = create_cases(load_config(config))
    for path in sorted(tmp_path.glob("case-*/summary.json")):
        summary = json.loads(path.read_text())
        del summary["study_case"]["version"], summary["checksum"], summary["stamps"]
        case = cases[summary["study_case"]["number"] - 1]
        summary["study_case"]["identity"] = OldIdentities().of(case.config())[0]
        path.write_text(json.dumps(summary | {"energy_norm": -1}))
    rows = msfem.study(config, output=tmp_path).rows
    assert [row["energy_norm"] for row in rows] == pytest.approx([-1, math.log(1.5) ** -0.5])
    kept = json.loads(min(tmp_path.glob("case-*/summary.json")).read_text())
    assert not is_sound_case(kept | {"conducting_fraction": 0.5})


def test_faults_are_found_on_three_ranks(mpirun, tmp_path):
    done = mpirun(3, "-m", "mpi4py", __file__, tmp_path)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    scratch = Path(sys.argv[1])
    make_again("jump-1", "missed part of the coefficient", scratch / "jump")
    make_again("crack-2", "became a crack", scratch / "crack")
    assert encloses(resume("jump-checkpoint-1", scratch / "out"), "jump")

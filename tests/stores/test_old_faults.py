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
from msfem_dolfinx.old_formats import keys
from msfem_dolfinx.old_formats.faults import store_guarantee
from msfem_dolfinx.output import checkpoint
from msfem_dolfinx.stores.stored import StoredStage
from msfem_dolfinx.studies.old_cases import is_sound_case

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
    notes, progress = [], msfem.Progress()
    progress.note = notes.append
    result = msfem.run(adaptive(folder.split("-")[0]), output=path, progress=progress)
    assert any(note.startswith("resuming") for note in notes)
    return result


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
    stored = StoredStage(MPI.COMM_SELF, FOLDER.parent / "store-1", msfem.Progress())
    stored.geometries = flat = replace(stored.geometries, axes=stored.geometries.axes * [1, 1e-8])
    assert store_guarantee(stored).level == "strict"
    stored.geometries = replace(flat, dirichlet=np.zeros_like(flat.dirichlet))
    assert "Dirichlet data" in " ".join(store_guarantee(stored).reasons)


@pytest.mark.parametrize("folder", ["jump-checkpoint-1", "barrier-checkpoint-2"])
def test_a_faulty_checkpoint_is_solved_again(folder, tmp_path):
    assert encloses(resume(folder, tmp_path / "out"), folder.split("-")[0])


@pytest.mark.parametrize("version", [1, 2])
def test_a_sound_checkpoint_is_resumed(version, tmp_path):
    resumed = resume(f"layers-checkpoint-{version}", tmp_path / "out")
    fresh = msfem.run(adaptive("layers"))
    assert resumed.summary["local_solves"] == 0 < fresh.summary["local_solves"]
    assert resumed.energy_norm == pytest.approx(fresh.energy_norm, rel=1e-9)


@pytest.mark.parametrize(
    ("data", "is_reused"),
    [
        ({"source": "x^9", "boundary": {"all": {"dirichlet": "y^2"}}}, True),
        ({"source": "sin(x)"}, False),
        ({"boundary": {"xmin": {"dirichlet": "sin(y)"}}}, False),
        ({"boundary": {"xmin": {"dirichlet": "y^9"}}}, False),
        ({"boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": "sin(y)"}}}, False),
        ({"boundary": {"all": {"robin": {"coefficient": 1, "ambient": "sin(y)"}}}}, False),
        ({"boundary": {"all": {"robin": {"coefficient": "1 + y", "ambient": 0}}}}, False),
    ],
)
def test_data_that_needed_quadrature_have_new_keys(data, is_reused, tmp_path, monkeypatch):
    config = {"coefficient": 1, "source": 1, "coarse": {"cells": 1}, "adapt": {"tolerance": 0.9}}
    config |= data | {"fine": {"cells": 4, "degree": 2, "assembly": "tensor"}}
    config["output"] = {"pictures": False, "fields": False}
    monkeypatch.setattr(checkpoint, "remove_checkpoint", lambda _: None)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(keys, "_rested_on_search", lambda *_: False)
        msfem.run(config, output=tmp_path)
    solves = [msfem.run(config, output=tmp_path).summary["local_solves"] for _ in range(2)]
    assert (solves[0] == 0, solves[1]) == (is_reused, 0)


def test_a_study_solves_again_the_old_cases_that_may_be_wrong(tmp_path):
    config = ROD | {"coefficient": 1, "study": {"coefficient": ["2", "2 + x"]}}
    msfem.study(config, output=tmp_path)
    for path in sorted(tmp_path.glob("case-*/summary.json")):
        summary = json.loads(path.read_text())
        del summary["study_case"]["version"], summary["checksum"], summary["stamps"]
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

"""What each released format stored still opens, whole, and gives the same answers."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import msfem_dolfinx as msfem

FIXTURES = Path(__file__).parent / "fixtures"
SOURCE = "where(x > 4/3, x*y, 0)"


@pytest.mark.parametrize(
    ("version", "correct", "wanted", "solves"),
    [
        (1, False, [0.8803459433258533, 0.5939462852247457, 11.966953791119948], 0),
        (1, True, [0.9311060809694127, 0.13624690958770688, 9.454454884469271], 6),
        (2, False, [0.88034594332581, 0.5907880946646599, 11.966953791119947], 0),
        (2, True, [0.9311060809693757, 0.13624692950021405, 9.45445488446927], 6),
    ],
)
def test_a_store_gives_the_answers_of_its_release(version, correct, wanted, solves):
    with msfem.open_store(FIXTURES / f"modes-{version}") as store:
        result = store.query(source=SOURCE, correct=correct)
        field = np.linalg.norm(result.function().x.array)
    assert [result.energy_norm, field] == pytest.approx(wanted[::2], rel=1e-9)
    # Version 1 left out the quadrature's error.
    assert result.error_bound == pytest.approx(wanted[1], rel=1e-6)
    assert (result.summary["local_solves"], result.guarantee) == (solves, "quadrature")


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_a_formula_spares_only_the_choice_of_modes(version, tmp_path):
    config = FIXTURES / "modes.yaml"
    resumed = shutil.copytree(FIXTURES / f"checkpoint-{version}", tmp_path / "resumed")
    assert msfem.write_store(config, resumed)["solves_by_kind"] == {
        "flux": 3,
        "potential": 3,
        "probe": 3,
    }
    assert "patch" in msfem.write_store(config, tmp_path / "fresh")["solves_by_kind"]
    with msfem.open_store(resumed) as old, msfem.open_store(tmp_path / "fresh") as new:
        ours, theirs = (store.query(source=SOURCE, correct=True) for store in (old, new))
    assert ours.energy_norm == pytest.approx(theirs.energy_norm, rel=1e-9)
    assert ours.summary["local_solves"] == theirs.summary["local_solves"]

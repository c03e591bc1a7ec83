"""What each released format stored still opens, whole, and gives the same answers."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.studies.old_cases import is_sound_case

FIXTURES = Path(__file__).parent / "fixtures"
SOURCE = "where(x > 4/3, x*y, 0)"


@pytest.mark.parametrize(
    ("version", "correct", "wanted", "solves"),
    [
        (1, False, [0.8803459433258533, 0.5907880946646599, 11.966953791119948], 0),
        (1, True, [0.9311060809694127, 0.13624690958770688, 9.454454884469271], 9),
        (2, False, [0.88034594332581, 0.5907880946646599, 11.966953791119947], 0),
        (2, True, [0.9311060809693757, 0.13624692950021405, 9.45445488446927], 6),
    ],
)
def test_a_store_gives_the_answers_of_its_release(version, correct, wanted, solves):
    with msfem.open_store(FIXTURES / f"modes-{version}") as store:
        result = store.query(source=SOURCE, correct=correct)
        field = np.linalg.norm(result.function(connected=False).x.array)
    assert [result.energy_norm, field] == pytest.approx(wanted[::2], rel=1e-9)
    # Version 1 left out the quadrature's error. Its remainder gets the constants of version 2.
    assert result.error_bound == pytest.approx(wanted[1], rel=1e-6)
    assert (result.summary["local_solves"], result.guarantee) == (solves, "quadrature")


@pytest.mark.parametrize(
    ("correct", "wanted"),
    [
        (False, [3.910937424505757, 34.98477369316568]),
        (True, [4.011274342135527, 35.44833773207846]),
    ],
)
def test_version_1_keeps_its_numbering_and_its_basis(correct, wanted):
    with msfem.open_store(FIXTURES / "rows-1") as store:
        result = store.query(source="x*y", correct=correct)
        field = np.linalg.norm(result.function(connected=False).x.array)
    assert [result.energy_norm, field] == pytest.approx(wanted, rel=1e-9)
    assert not {"basis", "patch"} & result.summary["solves_by_kind"].keys()


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_is_of_the_same_config_as_ever(version, tmp_path):
    config, path = FIXTURES / "modes.yaml", tmp_path / "store"
    shutil.copytree(FIXTURES / f"modes-{version}", path)
    before = {file: file.read_bytes() for file in path.iterdir()}
    assert msfem.write_store(config, path)["store"]["version"] == version
    with msfem.open_store(path, config=config) as store:
        store.query(source=SOURCE, correct=True)
    assert {file: file.read_bytes() for file in path.iterdir()} == before
    with pytest.raises(msfem.InputError, match=r"differs in store\.degree\)"):
        msfem.write_store(config, path, overrides=["store.degree=3"])


def test_a_store_from_before_graded_grids_keeps_its_own_mesh():
    """The figures are those of its release."""
    with msfem.open_store(FIXTURES / "ungraded-2") as store:
        plain, corrected = store.queries([{"source": "x", "correct": c} for c in (False, True)])
        field = plain.function(connected=False).x.array
    assert len(field) == 3840
    assert [plain.energy_norm, np.linalg.norm(field)] == pytest.approx(
        [0.1725075020953268, 14.952390341877365], rel=1e-9
    )
    assert corrected.energy_norm == pytest.approx(0.1728622013228138, rel=1e-2)


def test_a_store_of_version_1_takes_a_well():
    wells = {"a": {"at": [0.25, 0.06], "radius": 0.004, "rate": 1}}
    with msfem.open_store(FIXTURES / "rows-1") as store:
        found = store.query(source=0, wells=wells, quantities={"out": {"flux": "all"}}).quantities
    assert found["out"]["lower"] <= -1 <= found["out"]["upper"] < -0.999


def test_a_store_that_took_curved_cells_as_straight_still_does_and_says_so():
    """All of the source leaves by xmin: 1 from the straight cells, and 1.2 from the curved."""
    moved = {"domain.mesh": str(FIXTURES / "arch.msh")}
    with msfem.open_store(FIXTURES / "arch-2", overrides=moved) as store:
        for result in store.queries([{"source": "2*x", "correct": c} for c in (False, True)]):
            assert result.summary["quantities"]["out"]["value"] == pytest.approx(-1)
            assert sum("taken as straight" in text for text in result.summary["warnings"]) == 1
            assert np.isnan(result.evaluate([0.5, 1.1]))
        assert not is_sound_case(result.summary | {"study_case": {"version": 3}})

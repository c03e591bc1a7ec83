"""A key with its default value never tells two configs apart, and any other value does."""

import pytest

from msfem_dolfinx.config import Config, load_config
from msfem_dolfinx.config.comparison import differences, without_defaults
from msfem_dolfinx.config.keys import set_key
from msfem_dolfinx.config.queries import load_queries
from msfem_dolfinx.studies.identity import Identities

GIVEN = {
    "coefficient": {"file": "/a.raw", "nodata": 0.0},
    "source": 2.0,
    "boundary": {"xmin": {"dirichlet": 0.0}},
    "adapt": {"tolerance": 0.1},
    "quantities": {"mean": {"flux": "xmin"}},
}
REGIONS = GIVEN | {"domain": {"mesh": "/a.msh"}, "coefficient": {"regions": {"a": {"formula": 1}}}}


@pytest.mark.parametrize("given", [GIVEN, REGIONS])
def test_only_what_was_chosen_remains(given):
    resolved = load_config(given | {"method": "auto", "store": {"degree": 3}}).resolved()
    assert without_defaults(resolved) == given
    assert differences(given, resolved) == []


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("method", "voxels"),
        ("store.degree", 0),
        ("output.fields", False),
        ("adapt.gamma", 0.4),
        ("coefficient.nodata", None),
        ("solver.petsc.ksp_view", None),
    ],
)
def test_another_value_is_named(key, value):
    configs = load_config(GIVEN), load_config(set_key(GIVEN, key, value))
    first, second = (config.resolved() for config in configs)
    assert differences(first, second) == differences(second, first) == [key]
    assert len({Identities().of_result(config) for config in configs}) == 2


def test_queries_follow_the_same_rule():
    def answered(**keys):
        queries = [query.resolved() for query in load_queries([{"name": "a", **keys}], {})]
        return {"store": load_config(GIVEN).resolved(), "queries": queries}

    assert differences({"store": GIVEN, "queries": [{"name": "a"}]}, answered()) == []
    assert differences(answered(), answered(quantities={})) == ["queries"]


def test_a_new_key_changes_no_identity():
    class Later(Config):
        colour: str = "red"

    config = load_config(GIVEN)
    later = Later.from_raw(config.raw, config._origin)
    assert Identities().of_result(later) == Identities().of_result(config)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"domain": {"mesh": "<Mesh>"}}, {"domain": {"mesh": "<Mesh>"}}),
        ({"coefficient": {"nodata": 0.0}}, {"coefficient": {"nodata": False}}),
    ],
)
def test_what_only_looks_equal_differs(old, new):
    assert len(differences(old, new)) == 1

"""Queries that share work in a batch, or with an earlier call, keep their own answers."""

import pytest
from problems import log_normal, voxel_medium

import msfem_dolfinx

BOUNDARY = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": "y"}, "ymin": {"neumann": "x"}}
CONFIG = voxel_medium(log_normal((8, 8))) | {
    "boundary": BOUNDARY,
    "fine": {"refine": 1, "degree": 1, "assembly": "tensor"},
    "coarse": {"cells": 2},
    "store": {"degree": 1},
}
QUERIES = [
    {"source": "x"},
    {"source": "x * y"},
    {"source": "y", "boundary": BOUNDARY | {"ymin": {"neumann": 3}}},
    {"source": "sin(x)"},
    {"source": 0},
    {"source": "y * y", "boundary": BOUNDARY | {"xmin": {"dirichlet": "y**3"}}},
    {"source": "2 - y"},
]
KEYS = ("error_bound", "error_lower_bound", "potential_energy", "remainder")


def test_neither_the_batch_nor_earlier_calls_change_an_answer(tmp_path):
    def answers(queries, one_by_one=False):
        with msfem_dolfinx.open_store(tmp_path / "store") as store:
            found = [store.query(**q) for q in queries] if one_by_one else store.queries(queries)
        return [{key: result.summary[key] for key in KEYS} for result in found]

    msfem_dolfinx.write_store(CONFIG, tmp_path / "store")
    alone = [pytest.approx(answers([query])[0], rel=1e-9) for query in QUERIES]
    assert answers(QUERIES) == alone
    assert answers(QUERIES, one_by_one=True) == alone

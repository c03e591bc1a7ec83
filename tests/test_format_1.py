"""Records of format 1 are read alike from a store's arrays and from a journal, and are sound."""

import json
from dataclasses import asdict, replace

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate

from msfem_dolfinx.core.codec import decode, encode
from msfem_dolfinx.estimate.certificate import certify
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.offline.reduce.records import DataBounds, Quadratic
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.stores.pieces import read_stack

KEPT = ("oscillation", "tails", "mismatch", "inexact", "unresolved", "eigenvalues", "integrals")


@pytest.fixture(scope="module")
def records():
    """f = 1 on one cell of degree 1, and an adjoint."""
    config = {
        "coefficient": 1,
        "domain": {"box": [0, 1]},
        "quantities": {"m": {"mean": [[0], [1]]}},
    }
    return evaluate(
        config | {"coarse": {"cells": 1}, "fine": {"cells": 1, "degree": 1}}
    ).stage.records


def from_journal(kind, members):
    outline, arrays = encode(members).split(b"\n", 1)
    entry = ["dataclass", "old.module", kind.__name__, dict(json.loads(outline)[1])]
    return decode(json.dumps(entry).encode() + b"\n" + arrays)


def migrated(kind, members):
    with h5py.File("arrays", "w", driver="core", backing_store=False) as file:
        file.create_group("old").update(members)
        stacked = read_stack([(file, slice(None))], "old", kind)
    single = from_journal(kind, {name: np.asarray(rows[0]) for name, rows in members.items()})
    np.testing.assert_equal(
        asdict(single), {name: rows[0] for name, rows in asdict(stacked).items()}
    )
    return stacked


def lower_bound(records, eigenvalues=(1, 1), adjoint_scale=1):
    data, bubbles = records.reduced.data, records.reduced.bubbles
    old = {name: getattr(data, name) for name in KEPT} | {
        "eigenvalues": np.array([eigenvalues], dtype=float),
        "doubt": np.stack([data.unsettled, data.sizes], axis=2),
        "mismatch_doubt": data.unlifted**2,
    }
    reduced = replace(
        records.reduced,
        data=migrated(DataBounds, old),
        bubbles=migrated(
            Quadratic, {"modes": bubbles.modes, "loads": bubbles.loads * [1, adjoint_scale]}
        ),
    )
    with CoarseModel(MPI.COMM_SELF, replace(records, reduced=reduced), SolverOptions(1)) as model:
        return certify(model, np.eye(2)[None, :, :1], Remainder.nothing(1, 2, 1)).lower[0]


def test_ordinary_records_keep_their_lower_bound(records):
    assert lower_bound(records, (1, 1e3), 1e10) == pytest.approx(12**-0.5, rel=1e-6)


def test_bubbles_that_drowned_in_another_loads_rounding_are_not_believed(records):
    assert lower_bound(records, adjoint_scale=1e23) == 0


def test_bubbles_whose_solve_lost_its_digits_are_not_believed(records):
    exact = evaluate(
        {"coefficient": 1, "domain": {"box": [0, 1]}, "quantities": {"m": {"mean": [[0], [1]]}}}
        | {"coarse": {"cells": 1}, "fine": {"cells": 1, "degree": 2}}
    ).stage.records
    spurious = replace(records.reduced.bubbles, loads=1e-4 * records.reduced.bubbles.loads)
    exact = replace(exact, reduced=replace(exact.reduced, bubbles=spurious))
    assert lower_bound(exact) > 0 == lower_bound(exact, (1, 1e10))

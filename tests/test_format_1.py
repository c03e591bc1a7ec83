"""Records of format 1 are sound once they are migrated."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate

from msfem_dolfinx.estimate.certificate import certify
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.stores.old_formats.records import migrate_records
from msfem_dolfinx.stores.pieces import as_dataclass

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


def lower_bound(records, eigenvalues=(1, 1), adjoint_scale=1):
    data, bubbles = records.reduced.data, records.reduced.bubbles
    old = {name: getattr(data, name) for name in KEPT} | {
        "eigenvalues": np.array([eigenvalues], dtype=float),
        "doubt": np.stack([data.unsettled, data.sizes], axis=2),
        "mismatch_doubt": data.unlifted**2,
    }
    arrays = asdict(records, dict_factory=lambda items: {k: v for k, v in items if v is not None})
    reduced = arrays["reduced"]
    del reduced["porous"], reduced["margin"], reduced["bubbles"]
    reduced |= {name: reduced[name][:, 0] for name in ("net", "supply", "closed")}
    reduced["data"] = old
    reduced["probe"] = {"modes": bubbles.modes, "loads": bubbles.loads * [1, adjoint_scale]}
    migrated = as_dataclass(Record, migrate_records(arrays))
    with CoarseModel(MPI.COMM_SELF, migrated, SolverOptions(1)) as model:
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

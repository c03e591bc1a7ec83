"""Media with voids: exact cases, random masks against an independent enclosure, and refusals."""

import json
import sys
from unittest.mock import patch

import numpy as np
import porous_reference
import pytest
from mpi4py import MPI
from problems import log_normal, voxel_medium
from reference import uniform
from scipy import ndimage

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.media.pieces import Pieces
from msfem_dolfinx.media.voxels import GRAIN

NATIVE = {"fine": {"assembly": "tensor", "degree": 1}}
ACROSS = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
CASES = [(dim, conditions) for dim in (2, 3) for conditions in ("fixed", "periodic", "linear")]


def near_percolation(seed, dim):
    """With a corner left void, so that whole elements are empty."""
    rng = np.random.default_rng([seed, dim])
    shape, share = ((18, 15), 0.72) if dim == 2 else ((9, 6, 6), 0.42)
    mask = rng.random(shape) < share
    mask[(slice(3),) * dim] = False
    return mask * log_normal(shape, 1.0, seed)


def random_case(seed, dim, conditions):
    values = near_percolation(seed, dim)
    method = {"coarse": {"cells": [n // 3 for n in values.shape]}, "basis": {"modes": 1}}
    method["upscale"] = {"conditions": conditions, "directions": ["x", "y"]}
    return values, voxel_medium(values) | NATIVE | method | {"estimator": {"lower": "cheap"}}


def overlap(interval, low, high):
    return interval["lower"] <= high and low <= interval["upper"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("dim", "conditions"), CASES)
def test_random_masks_overlap_an_independent_enclosure(dim, conditions, seed):
    values, config = random_case(seed, dim, conditions)
    result = msfem.upscale(config)
    low, high = porous_reference.effective(values, uniform(values.shape), conditions, parts=1)
    assert result.guarantee == "strict"
    for entry, interval in result.effective.items():
        at = tuple(map("xyz".index, entry))
        assert overlap(interval, low[at], high[at]), entry
        if at[0] == at[1]:
            assert (interval["upper"] > 0) == porous_reference.conducts(
                values > 0, at[0], conditions
            )
            assert interval["upper"] <= 3 * interval["lower"]


def figures_on(comm):
    given = {"comm": comm, "overrides": {"estimator.sharpen": 30}}  # the network follows the ranks
    summaries = [msfem.upscale(random_case(0, *case)[1], **given).summary for case in CASES[1:4]]
    config = random_case(1, 2, "fixed")[1] | {"boundary": ACROSS}
    summaries.append(msfem.run(config, **given).summary)
    keys = ("effective", "connected_fraction", "warnings", "error_bound")
    return [{key: summary.get(key) for key in keys} for summary in summaries]


def test_three_ranks_agree_with_one(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr
    for ours, theirs in zip(figures_on(MPI.COMM_SELF), json.loads(done.stdout), strict=True):
        assert ours["warnings"] == theirs["warnings"]
        assert ours["connected_fraction"] == pytest.approx(theirs["connected_fraction"])
        assert ours["error_bound"] == pytest.approx(theirs["error_bound"], rel=1e-6)
        for entry, interval in (ours["effective"] or {}).items():
            assert interval == pytest.approx(theirs["effective"][entry], rel=1e-7)


@patch.dict(GRAIN, {2: 1, 3: 1})
def check_labelling(comm):
    """Pieces that are joined only across the ranks' blocks, or across a periodic side."""
    for seed, shape in enumerate([(7,), (2, 9), (12, 11), (12, 11), (5, 6, 7), (5, 6, 7)]):
        mask = np.random.default_rng(seed).random(shape) < (0.9, 0.62, 0.35)[len(shape) - 1]
        medium = create_medium(load_config(voxel_medium(mask)), comm)
        plain, periodic = Pieces(medium, comm), Pieces(medium, comm, periodic=True)
        assert plain.count(np.ones(len(plain.spans), dtype=bool)) == ndimage.label(mask)[1]
        held = plain.keep(plain.touches[:, 0, 1]).block((slice(None),) * mask.ndim) > 0
        assert (held == porous_reference.held(mask, ["xmax"])).all()
        assert plain.fraction(plain.touches[:, 0, 1]) == pytest.approx(held.mean())
        for axis in range(mask.ndim):
            for pieces, conditions in ((plain, "fixed"), (periodic, "periodic")):
                spans = pieces.count(pieces.spans[:, axis]) > 0
                assert spans == porous_reference.conducts(mask, axis, conditions)

    # Of two equal pieces, every number of ranks keeps the one that comes first in the file.
    twins = {"coefficient": {"array": np.eye(3)[::-1] * [1, 0, 1], "order": "yx"}}
    pieces = Pieces(create_medium(load_config(twins), comm), comm)
    assert np.argwhere(pieces.keep(pieces.largest()).block((slice(None),) * 2)).tolist() == [[2, 0]]


def test_labelling():
    check_labelling(MPI.COMM_SELF)


def test_a_staircase_conducts_only_through_the_periodic_sides():
    stairs = np.eye(4) + np.roll(np.eye(4), 1, axis=1)
    stairs = np.roll(stairs, 2, axis=1)
    fixed, periodic = (
        msfem.upscale(voxel_medium(stairs) | NATIVE | {"upscale": {"conditions": conditions}})
        for conditions in ("fixed", "periodic")
    )
    assert fixed.effective["xx"] == {"lower": 0, "upper": 0}
    assert periodic.effective["xx"]["lower"] > 0.1 and periodic.effective["xy"]["upper"] > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("method", [{}, NATIVE | {"coarse": {"cells": 2}}], ids=["default", "2"])
@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
@pytest.mark.parametrize("shape", [(4, 6), (4, 4, 4)], ids=str)
def test_straight_channels_are_exact(shape, conditions, method):
    channels = np.broadcast_to(np.indices(shape[1:]).sum(axis=0) % 2 == 0, shape) * 3e-9
    config = voxel_medium(channels) | method | {"upscale": {"conditions": conditions}}
    summary = msfem.upscale(config).summary
    exact = {"effective": 1.5e-9, "tortuosity": 1, "formation_factor": 2}
    for key, value in exact.items():
        interval = summary[key]["xx" if key == "effective" else "x"]
        assert overlap(interval, value * (1 - 1e-14), value * (1 + 1e-14))
        assert interval["upper"] - interval["lower"] < 1e-7 * value
    assert summary["conducting_fraction"] == pytest.approx(0.5)
    assert summary["connected_fraction"] == pytest.approx(
        dict(zip("xyz"[: len(shape)], (0.5, 0, 0), strict=False))
    )
    assert summary["effective"]["yy"] == {"lower": 0, "upper": 0}
    assert summary["tortuosity"]["y"] is None and summary["formation_factor"]["y"] is None


@pytest.mark.parametrize("shape", [(8,), (6, 6), (4, 4, 4)], ids=str)
def test_a_checkerboard_does_not_percolate(shape, tmp_path):
    board = np.indices(shape).sum(axis=0) % 2 == 0
    config = {"coefficient": board, "upscale": {"tolerance": 0.01}}
    result = msfem.upscale(config, output=tmp_path if board.ndim == 2 else None)
    assert all(interval == {"lower": 0, "upper": 0} for interval in result.effective.values())
    assert result.converged and result.guarantee == "strict"
    assert "does not percolate along x" in " ".join(result.warnings) and "no path" in str(result)


@pytest.mark.parametrize("assembly", ["dolfinx", "tensor"])
def test_corners_carry_nothing_in_a_run(assembly):
    """Two voxels that meet at the centre keep their own potentials."""
    config = voxel_medium(np.eye(2)) | {"boundary": ACROSS, "fine": {"assembly": assembly}}
    for cells in (1, 2):
        result = msfem.run(config | {"coarse": {"cells": cells}})
        assert result.energy_norm < 1e-6 and result.error_bound < 1e-6


def test_a_run_with_quantities_adapts_within_the_enclosure():
    values = near_percolation(3, 2)
    held = porous_reference.held(values > 0, ["xmin", "xmax"])
    box = [[0, 0], [0.5, 1]]
    config = voxel_medium(values * held) | NATIVE | {"source": "1 + x", "coarse": {"cells": [6, 5]}}
    config |= {
        "boundary": ACROSS | {"ymax": {"neumann": 2}},
        "adapt": {"tolerance": 0.42, "max_iterations": 4},
    }
    config["quantities"] = {"mean": {"mean": box}, "in": {"flux": "xmin"}, "top": {"flux": "ymax"}}
    result = msfem.run(config)
    grid = porous_reference.Grid(values, uniform(values.shape), ["xmin", "xmax"], parts=4)
    exact = grid.solve(lambda x: 1 + x[0], {"xmin": 1, "xmax": 0, "ymax": 2})
    assert result.converged and len(result.history) > 1 and result.guarantee == "strict"
    assert overlap(result.quantities["mean"], *exact.mean(box))
    assert overlap(result.quantities["in"], *exact.flux_through("xmin"))
    assert result.quantities["top"]["value"] == pytest.approx(2 * held[:, -1].mean())


def test_a_store_corrects_what_its_modes_miss_in_porous_elements(tmp_path):
    values = near_percolation(3, 2)
    values *= porous_reference.held(values > 0, ["xmin", "xmax"])
    config = voxel_medium(values) | NATIVE | {"boundary": ACROSS, "coarse": {"cells": 3}}
    config["store"] = {"degree": 1}
    msfem.write_store(config, tmp_path)
    wanted = {"quantities": {"mean": {"mean": [[0.1, 0], [0.6, 1]]}, "top": {"flux": "ymax"}}}
    with msfem.open_store(tmp_path, config=config) as store:
        assert store.query(source="x").summary["local_solves"] == 0
        for query in (
            {"source": "x"},
            {"source": "1e-6*sin(9*x)"},
            {"boundary": ACROSS | {"ymax": {"neumann": "x^2"}}},
        ):
            stored, direct = (
                store.query(**query, **wanted),
                msfem.run(config | query | wanted, overrides=[]),
            )
            assert stored.summary["remainder"] < 1e-12
            assert stored.energy_norm == pytest.approx(direct.energy_norm, rel=1e-8)
            for name, interval in stored.quantities.items():
                assert overlap(
                    interval, direct.quantities[name]["lower"], direct.quantities[name]["upper"]
                )


ISLAND = np.ones((5, 5))
ISLAND[1:4, 1:4], ISLAND[2, 2], ISLAND[2, 0], ISLAND[[1, 3], 0] = 0, 1, 1, 0


def test_pieces_that_nothing_holds_are_dropped_and_reported():
    result = msfem.run(
        voxel_medium(ISLAND) | {"boundary": ACROSS, "source": "where(x < 0.2, 1, 0)"}
    )
    assert result.warnings == [
        "Dropped 2 pieces of the medium, 8% of the volume: no Dirichlet part reaches them, so u "
        "has no value there."
    ]
    assert np.isnan(result.evaluate([[0.5, 0.5], [0.3, 0.3], [0.1, 0.1]])).tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"source": 1}, r"source: is not zero at \(0.5, 0.1\), in a piece"),
        ({"source": "where(hypot(x - 0.47, y - 0.46) < 1e-3, 1, 0)"}, r"source.*\(0.5, 0.5\)"),
        ({"boundary": ACROSS | {"ymin": {"neumann": 1}}}, r"ymin.neumann.*\(0.5, 0\)"),
        ({"basis": {"kind": "oversampled"}}, "basis.kind: `oversampled` needs connected"),
        ({"estimator": {"flux": "eet"}}, "estimator.flux: `eet`"),
        ({"adapt": {"tolerance": 0.1, "strategy": "paper"}}, "adapt.strategy: `paper`"),
        ({"quantities": {"m": {"mean": [[0.25, 0.25], [0.7, 0.7]]}}}, "no volume inside"),
        (voxel_medium(np.pad(np.ones((2, 2)), 1)), "no conducting voxel lies on a Dirichlet part"),
        (voxel_medium(np.zeros((2, 2))), "all 4 voxels are void"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, words):
    with pytest.raises(msfem.InputError, match=words):
        msfem.run(voxel_medium(ISLAND) | {"boundary": ACROSS} | keys)


def test_an_island_is_reported_once_for_all_directions():
    voxels = np.ones((5, 5))
    voxels[1:4, 1:4], voxels[2, 2] = 0, 1
    summary = msfem.upscale({"coefficient": voxels, "fine": {"assembly": "tensor"}}).summary
    assert [warning for warning in summary["warnings"] if "Dropped" in warning] == [
        "Dropped 1 piece of the medium, 4% of the volume: no flux can cross there along x or y."
    ]


def test_flux_conditions_are_refused():
    with pytest.raises(msfem.InputError, match=r"upscale\.conditions: `flux` would drive"):
        msfem.upscale(voxel_medium(ISLAND) | {"upscale": {"conditions": "flux"}})


def test_the_pore_space_of_the_electrode(shared_data):
    coefficient = {
        "file": str(shared_data / "images" / "electrode_256.tiff"),
        "phases": {0: 1, 85: 0, 170: 0},
    }
    coefficient["crop"] = {axis: [100, 124] for axis in "xyz"}
    result = msfem.upscale({"coefficient": coefficient, "upscale": {"directions": ["z"]}})
    assert result.guarantee == "strict" and overlap(result.effective["zz"], 0.30281, 0.30411)


if __name__ == "__main__":
    check_labelling(MPI.COMM_WORLD)
    found = figures_on(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        json.dump(found, sys.stdout)

"""What keeps a rank's memory to its share: windows, the tree between ranks, and dropped voxels."""

import json
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
from lattices import lattice_of, pair_of
from mpi4py import MPI
from scipy import ndimage
from scipy.sparse import coo_array, csgraph

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.media.pieces import Pieces
from msfem_dolfinx.sharpen import stage, windows
from msfem_dolfinx.sharpen.corrections import measure, relax
from msfem_dolfinx.sharpen.network.tree import GROUND, Graph, SpanningTree
from msfem_dolfinx.sharpen.pair import Pair
from msfem_dolfinx.sharpen.shapes import SpaceChoice
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.space import Space


@contextmanager
def slabs_of(thickness):
    with patch.multiple(windows, WINDOW_VOXELS=1, THINNEST=thickness):
        yield


def blobs(shape, seed, levels=(0, 1e-15, 1e-12)):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1, mode="wrap")
    return np.take(levels, np.searchsorted(np.quantile(field, [0.25, 0.6]), field))


@pytest.mark.parametrize("side", ["potential", "flux"])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(13, 6), (9, 3, 4)])
def test_the_gains_of_the_windows_add_up(shape, periodic, side):
    """They would not if one changed an unknown on its rim, or missed another's in the overlap."""
    random, dim = np.random.default_rng(1), len(shape)
    lattice = lattice_of(random.choice([0, 1e-15, 1e-12], shape), periodic=periodic)
    transfers = np.array([[np.inf, 1e-13], [1e-14, 0], [0, np.inf]])[:dim]
    sides = Sides(lattice, np.where(periodic, 0, transfers))
    pair = pair_of(sides, 1e-20 * random.normal(size=(4, lattice.count, dim, 2**dim)))
    space, claimed = Space(sides, side, SpaceChoice((0.7,), faces=True), pair.contacts), {}
    assert space.size > space.numbering.regular > space.numbering.plain

    def watch(task, gains):
        claimed[task] = sum(gains)
        return len(gains) > 3

    with slabs_of(3), patch.object(Pair, "gap_share", lambda *_: 1):
        slabs = windows.windows(lattice)
        found = measure(pair, relax(pair, space, watch, windows=slabs))
    assert len(claimed) == 2 * len(slabs) > 4
    assert max(space.within(own.planes).size for own in slabs) < 0.8 * space.size
    sums = [sum(gain for task, gain in claimed.items() if task.case == case) for case in (0, 1)]
    assert found.gain == pytest.approx(sums, rel=1e-6, abs=0)


def intervals(comm):
    """With contacts and voids: fixed, periodic, and a heated run with a Robin side."""
    steps = {"method": "voxels", "estimator": {"sharpen": 8}}
    plane = {"coefficient": {"array": blobs((40, 96), 0)}} | steps
    solid = {"coefficient": {"array": blobs((6, 7, 48), 1, (0, 1, 1))}} | steps
    narrow = {"coefficient": {"array": blobs((20, 64), 0)}} | steps  # leaves a third rank empty
    media = (plane, "fixed"), (solid, "periodic"), (narrow, "fixed")
    found = [
        msfem.upscale(medium | {"upscale": {"directions": ["x"], "conditions": kind}}, comm=comm)
        for medium, kind in media
    ]
    run = {
        "coefficient": {"array": blobs((40, 96), 0, (1, 5, 300))},
        "boundary": {"xmin": {"dirichlet": 0}, "ymax": {"robin": {"coefficient": 1, "ambient": 2}}},
        "quantities": {"all": {"mean": [[0, 0], [96, 40]]}},
    } | steps
    ends = [*(own.effective["xx"] for own in found), msfem.run(run, comm=comm).quantities["all"]]
    return np.array([[own["lower"], own["upper"]] for own in ends])


def check_tree(comm):
    """Against SciPy's tree of the whole graph, of which nodes 30 to 39 float."""
    random = np.random.default_rng(2)
    ends = np.vstack([random.integers(-1, 30, (120, 2)), random.integers(30, 40, (40, 2))])
    ends = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]])[:, ::-1], axis=0)
    weakness, excess = 1 + random.permutation(len(ends)), random.normal(size=40)
    best = np.array([weakness[(ends == node).any(axis=1)].min() for node in range(40)])
    owners = np.append(random.integers(comm.size, size=40), -1)
    own = np.flatnonzero(owners == comm.rank)
    local = np.full(41, GROUND)
    local[own] = np.arange(len(own))
    links = np.flatnonzero((owners[ends] == comm.rank).any(axis=1))
    is_turned = local[ends[links, 0]] == GROUND
    pairs = np.where(is_turned[:, None], local[ends[links, ::-1]], local[ends[links]])
    keys = np.where((pairs[:, 1] == GROUND) & (ends[links, 1] != GROUND), links, -1)
    tree = SpanningTree(comm, Graph(best[own], pairs, weakness[links], keys))
    flows, kept = tree.flows(excess[own])

    left = np.append(excess[own] - kept, 0)
    np.add.at(left, pairs, np.outer(flows, [-1, 1]))
    assert left[:-1] == pytest.approx(0, abs=1e-13)
    used = csgraph.minimum_spanning_tree(coo_array((weakness, (ends % 41).T), (41, 41))).data
    assert set(weakness[links][np.abs(flows) > 1e-13]) == set(used) & set(weakness[links])
    (sink,) = comm.allreduce(own[kept != 0].tolist())
    assert best[sink] == best[30:].min() and sink >= 30
    whole = np.zeros((comm.size, len(ends)))
    whole[comm.rank, links] = np.where(is_turned, -flows, flows)
    whole = comm.allreduce(whole)
    assert all(len(set(seen[seen != 0])) <= 1 for seen in whole.T)


def mean_beside_dropped_pieces(comm):
    """The medium is too large to be held whole."""
    pores = blobs((36, 40, 48), 3, (1, 0, 0))
    config = {"coefficient": {"array": pores}, "source": 0}
    pieces = Pieces(create_medium(load_config(config), comm), comm)
    dropped = pieces.keep(pieces.touches[:, 0, 0], pieces.blocks.ranges).dropped
    assert len(dropped._bits) == 1
    config["boundary"] = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    config["quantities"] = {"box": {"mean": [[3, 0, 0], [40, 40, 30]]}, "side": {"mean": "zmax"}}
    assert any(line.startswith("cost: roughly") for line in msfem.check(config, comm=comm))
    found = msfem.run(config | {"estimator": {"sharpen": 2}}, comm=comm)
    assert found.summary["method"] == "voxels"
    return [[own["lower"], own["upper"]] for own in found.quantities.values()]


def test_a_loose_tolerance_takes_one_step_on_each_side_and_goes_on_if_it_must():
    config = {"coefficient": {"array": blobs((70, 70), 4, (0, 1, 1))}}

    def history(tolerance):
        asked = {"upscale": {"directions": ["x"], "tolerance": tolerance}}
        found = msfem.upscale(config | asked)
        assert found.summary["converged"] and found.history[-1]["measure"] <= tolerance
        return found.summary["sharpening"]["steps"], [own["measure"] for own in found.history]

    steps, (width,) = history(0.5)
    assert steps == 2
    with patch.object(stage, "_ONE_STEP_LEAVES", 0):
        steps, widths = history(0.7 * width)
    assert steps > 2 and widths[0] == width > widths[1]


def test_the_tree_is_the_strongest_one():
    check_tree(MPI.COMM_SELF)


@pytest.mark.slow
def test_windows_and_ranks_give_the_intervals_of_the_whole(mpirun):
    whole = intervals(MPI.COMM_SELF)
    with slabs_of(16):
        alone = intervals(MPI.COMM_SELF)
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr
    shared, means = json.loads(done.stdout)
    for found in (alone, np.array(shared)):
        assert (found != whole).all()
        assert (np.maximum(found, whole)[:, 0] < np.minimum(found, whole)[:, 1]).all()
        assert (np.diff(found) < 1.15 * np.diff(whole)).all(), np.diff(found) / np.diff(whole)
    assert means == pytest.approx(np.array(mean_beside_dropped_pieces(MPI.COMM_SELF)), rel=1e-3)


if __name__ == "__main__":
    check_tree(MPI.COMM_WORLD)
    with slabs_of(8):
        answers = intervals(MPI.COMM_WORLD).tolist()
    answers = answers, mean_beside_dropped_pieces(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answers))

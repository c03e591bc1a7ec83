"""The kernels against a plain assembly of the same space."""

import weakref
from contextlib import closing
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from lattices import lattice_of, pair_of
from plain_space import PlainSpace

from msfem_dolfinx.core.blocks import block_counts
from msfem_dolfinx.sharpen import space as spaces
from msfem_dolfinx.sharpen.corrections import Iterate, measure, relax
from msfem_dolfinx.sharpen.network import pieces
from msfem_dolfinx.sharpen.network.two_point import TwoPoint
from msfem_dolfinx.sharpen.shapes import CorrectionShapes, SpaceChoice
from msfem_dolfinx.sharpen.sides import Sides

SIDES = ["potential", "flux"]
KINDS = ["scalar", "uneven", "diagonal", "full"]


def problem(shape, kind, side, enrichment, seed, voids=0.0, periodic=False, cases=1):
    """A random medium in SI units, with random sides and residuals."""
    random, dim = np.random.default_rng(seed), len(shape)
    faces = [1e-6 * (axis + 1) * np.arange(n + 1.0) for axis, n in enumerate(shape)]
    if kind != "scalar":
        faces = [1e-6 * np.cumsum(random.uniform(0.5, 2, n + 1)) for n in shape]
    if kind == "stretched":  # into plates or needles, which have boundary layers
        for axis in range(1 + seed % (dim - 1)):
            faces[axis] *= 10
    values = 1e-15 * np.exp(random.normal(size=shape)) * (random.random(shape) >= voids)
    if enrichment.exponents:
        values = np.where(np.indices(shape).sum(axis=0) % 2, 1e-12, 1e-15) * (values > 0)
        values *= np.where(random.random(shape) < 0.3, 3, 1)
    tensors = values[..., None, None] * np.eye(dim)
    if kind == "diagonal":
        values = values[..., None] * random.uniform(0.2, 1, (*shape, dim))
        tensors = values[..., None] * np.eye(dim)
    elif kind == "full":
        roots = random.normal(size=(*shape, dim, dim + 2))
        values = tensors = values[..., None, None] * (roots @ roots.mT)
    transfers = np.where(random.random((dim, 2)) < 0.5, np.inf, 0)
    sides = Sides(lattice_of(values, faces, periodic), np.where(periodic, 0, transfers))
    size = 2 * cases, sides.lattice.count, dim, (2 + seed % 3) ** dim
    pair = pair_of(sides, fields := 1e-20 * random.normal(size=size))
    space = spaces.Space(sides, side, enrichment, pair.contacts if enrichment.exponents else None)
    return (
        pair,
        space,
        PlainSpace(space.shapes, faces, tensors, transfers, periodic),
        fields[:cases],
    )


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("shape", "seed", "kind"),
    [
        *(((7, 6), *own) for own in enumerate([*KINDS, *2 * ["scalar"], *2 * ["stretched"]])),
        *(((4, 3, 3), *own) for own in [(3, "full"), (4, "scalar"), (2, "stretched")]),
    ],
)
def test_any_iterate_is_conforming_and_measured_exactly(shape, side, seed, kind, monkeypatch):
    if single := seed == 4:
        monkeypatch.setattr(spaces, "_SINGLE_VOXELS", 0)
    exponents, degree = (0.7, 0.9)[: 1 + seed % 2], 2 + (seed == 3)
    enrichment = SpaceChoice(exponents, 2.0, seed > 2, seed == 2 and len(shape) == 3, degree, True)
    pair, space, plain, fields = problem(shape, kind, side, enrichment, seed, 0.25, seed > 3, 2)
    assert space.dtype == (np.float32 if single else np.float64)
    assert space.size > space.numbering.regular > space.numbering.plain
    claimed = {}

    def watch(task, gains):
        claimed[task.case] = sum(gains)
        return len(gains) > seed

    with closing(TwoPoint(pair.sides, pair.contacts)) as network:
        iterate = relax(pair, space, watch, None, (network, lambda *_: False))
        found = measure(pair, iterate, lambda: network)
    picks, everything = np.eye(space.shapes.width), slice(0, len(fields[0]))
    local = np.array([space.project(x, everything, picks) for x in iterate.unknowns])
    assert max(plain.largest_jump(x) for x in local) <= 1e-14
    if side == "flux" and not single:
        assert np.abs(plain.outflows(local[0])).max() <= 1e-13 * np.abs(local).max()
    local *= iterate.factors[:, None, None]
    for case, residual in enumerate(fields):
        matrices, loads = plain.integrals(residual, pair.degree)
        energy = np.einsum("vi,vij,kvj->k", local[case], matrices, local)
        size = 1e-5 * energy[case] if single else found.noise[case]
        assert found.energy[case] == pytest.approx(energy, abs=size)
        assert found.work[case] == pytest.approx(np.tensordot(local, loads, 2), abs=size)
        assert 0 < found.noise[case] < 1e-5 * energy[case]
        assert found.gain[case] == pytest.approx(claimed[case], rel=1e-2 if single else 1e-6, abs=0)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("shape", "kind", "voids", "periodic"),
    [
        ((4, 3), "full", 0, False),
        ((3, 1), "uneven", 0, True),
        ((7, 6), "diagonal", 0.3, True),
        ((2, 2, 2), "full", 0, False),
        ((2, 3, 2), "scalar", 0, True),
        ((4, 3, 3), "uneven", 0.4, False),
    ],
)
def test_the_steps_reach_the_best_of_the_space(side, shape, kind, voids, periodic):
    enrichment = SpaceChoice(complete=True)
    pair, space, plain, fields = problem(shape, kind, side, enrichment, 7, voids, periodic)
    found = measure(pair, relax(pair, space, lambda _, gains: len(gains) > 1500))
    best = plain.best_gain(*plain.integrals(fields[0], pair.degree))
    assert found.gain[0] == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("shape", [(7, 6), pytest.param((4, 3, 3), marks=pytest.mark.slow)])
def test_a_richer_space_takes_over_an_iterate(side, shape):
    choice = SpaceChoice((0.7,), 2.0, serendipity=True)
    pair, space, *_ = problem(shape, "scalar", side, choice, 4, 0.25, True)
    iterate = relax(pair, space, lambda _, gains: len(gains) > 3)
    choice = replace(
        choice, exponents=(0.7, 0.9), threshold=1.0, serendipity=False, degree=3, faces=True
    )
    richer = spaces.Space(pair.sides, side, choice, pair.contacts)
    moved = Iterate(richer, richer.embedded(space, iterate.unknowns[0])[None], iterate.factors)
    assert measure(pair, moved).gain == pytest.approx(measure(pair, iterate).gain, rel=1e-9)
    further = relax(pair, richer, lambda *_: True, iterate)
    assert measure(pair, further).gain > measure(pair, iterate).gain


@pytest.mark.parametrize("balanced", [True, False])
def test_net_fluxes_are_balanced_or_pay_for_their_leak(balanced, monkeypatch):
    """A row of voxels with one held end has no balanced flux, so nothing can be gained."""
    if not balanced:
        monkeypatch.setattr(pieces.PieceNetwork, "balance", lambda *_: None)
    sides = Sides(lattice_of(np.ones((5, 1))), np.array([[np.inf, 0], [0, 0]]))
    fields = np.zeros((2, 5, 2, 4))
    fields[0, :, 0, 0] = 1
    space = spaces.Space(sides, "flux", SpaceChoice(faces=True))
    unknowns = space.zeros(1)
    unknowns[0, space.faces[0][1]] = 1
    with closing(TwoPoint(sides, None)) as network:
        found = measure(
            pair_of(sides, fields), Iterate(space, unknowns, np.ones(1)), lambda: network
        )
    assert found.gain[0] <= 0 and (abs(found.work[0, 0]) < 1e-14) == balanced


@pytest.mark.parametrize("side", SIDES)
def test_boundary_layers_come_along_a_weak_axis(side):
    def count(*stiffness):
        return len(CorrectionShapes(side, SpaceChoice((0.4,)), stiffness).functions)

    assert count(1, 1 / 8) == count(1, 1) == count(1, 1 / 64) - 6 == count(64, 1) - 6


def test_tables_do_not_outlive_their_use():
    """A study meets new proportions of voxels in every case."""
    tables = CorrectionShapes("flux", SpaceChoice((0.4,)), (1, 2))
    tables.moments(1)
    tables = weakref.ref(tables)
    assert tables() is None


def test_only_edges_that_are_not_flat_get_singular_functions():
    def singular(values):
        lattice = lattice_of(values)
        edges = lattice.singular_edges(1.01)[lattice.slot_at]
        return [
            np.argwhere(edges >> 2 * a & 3).tolist()
            for a in (range(3) if values.ndim == 3 else [2])
        ]

    a, b, c = np.random.default_rng(0).uniform(1, 9, (3, 4))
    assert singular(np.einsum("i,j,k->ijk", a, b, c)) == [[], [], []]
    assert singular(np.array([[1.0, 0], [0, 1]])) == [[]]
    assert singular(np.array([[1.0, 0], [1, 1]])) == [[[2, 2]]]
    assert singular(np.array([[1.0, 5], [5, 1]])) == [[[2, 2]]]


def test_blocks_are_compact_and_cover_the_lattice():
    assert block_counts(8, [32, 32, 32]) == (2, 2, 2)
    assert block_counts(8, [4, 64]) == (1, 8)
    assert block_counts(7, [2, 2]) == (2, 2)
    for ranks, grains in product(range(1, 13), [(3, 9), (5, 5, 2)]):
        counts = block_counts(ranks, grains)
        assert np.prod(counts) <= ranks and np.less_equal(counts, grains).all()

"""The kernels against a plain assembly of the same space."""

import weakref
from itertools import product

import numpy as np
import pytest
from mpi4py import MPI
from plain_space import PlainSpace

from msfem_dolfinx.sharpen import space as spaces
from msfem_dolfinx.sharpen.blocks import Blocks, _block_counts
from msfem_dolfinx.sharpen.corrections import Pair, measure, relax
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import CorrectionShapes, SpaceChoice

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
    tensors = values[..., None, None] * np.eye(dim)
    if kind == "diagonal":
        values = values[..., None] * random.uniform(0.2, 1, (*shape, dim))
        tensors = values[..., None] * np.eye(dim)
    elif kind == "full":
        roots = random.normal(size=(*shape, dim, dim + 2))
        values = tensors = values[..., None, None] * (roots @ roots.mT)
    lattice = Lattice(Blocks(MPI.COMM_SELF, shape, periodic), faces, values)
    held, degree = random.random((dim, 2)) < 0.5, 1 + seed % 3
    fields = 1e-20 * random.normal(size=(cases, lattice.count, dim, (degree + 1) ** dim))
    zeros = np.zeros(cases)
    pair = Pair(lattice, cases, cases, degree, lambda c: fields[:, c], {side: held}, zeros, zeros)
    space = spaces.Space(lattice, side, enrichment, held)
    return pair, space, PlainSpace(space.shapes, faces, tensors, held, periodic), fields


@pytest.mark.slow
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("shape", [(6, 5), (4, 3, 3)])
@pytest.mark.parametrize(
    ("seed", "kind"), list(enumerate([*KINDS, *2 * ["scalar"], *2 * ["stretched"]]))
)
def test_any_iterate_is_conforming_and_measured_exactly(shape, side, seed, kind, monkeypatch):
    if single := seed == 4:
        monkeypatch.setattr(spaces, "_SINGLE_VOXELS", 0)
    exponents, degree = (0.3, 0.6)[: 1 + seed % 2], 2 + (seed == 3)
    enrichment = SpaceChoice(exponents, 0, 2.0, seed > 2, seed == 2 and len(shape) == 3, degree)
    pair, space, plain, fields = problem(shape, kind, side, enrichment, seed, 0.25, seed > 3, 2)
    assert space.dtype == (np.float32 if single else np.float64)
    assert space.size > space.numbering.plain
    claimed = {}

    def watch(case, gains):
        claimed[case] = sum(gains)
        return len(gains) > seed

    unknowns, factors = relax(pair, space, watch)
    found = measure(pair, space, unknowns, factors)
    picks, everything = np.eye(space.shapes.width)[:, space.shapes.rows], slice(0, len(fields[0]))
    local = np.array([space.project(x, everything, picks) for x in unknowns])
    assert max(plain.largest_jump(x) for x in local) <= 1e-14 * np.abs(local).max()
    local *= factors[:, None, None]
    for case, residual in enumerate(fields):
        matrices, loads = plain.integrals(residual, pair.degree)
        energy = np.einsum("vi,vij,kvj->k", local[case], matrices, local)
        size = 1e-12 * energy[case]
        assert found.energy[case] == pytest.approx(energy, abs=size)
        assert found.work[case] == pytest.approx(np.tensordot(local, loads, 2), abs=size)
        assert 0 < found.noise[case] < 1e4 * size
        assert found.gain[case] == pytest.approx(claimed[case], rel=1e-4, abs=0)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("shape", "kind", "exponents", "voids", "periodic"),
    [
        ((4, 3), "full", (0.2, 0.6), 0, False),
        ((3, 1), "uneven", (0.4,), 0, True),
        ((7, 6), "diagonal", (), 0.3, True),
        ((2, 2, 2), "full", (0.4,), 0, False),
        ((2, 3, 2), "scalar", (0.4,), 0, True),
        ((4, 3, 3), "uneven", (), 0.4, False),
    ],
)
def test_the_steps_reach_the_best_of_the_space(side, shape, kind, exponents, voids, periodic):
    enrichment = SpaceChoice(exponents, 1, threshold=0.0, complete=True)
    pair, space, plain, fields = problem(shape, kind, side, enrichment, 7, voids, periodic)
    found = measure(pair, space, *relax(pair, space, lambda _, gains: len(gains) > 1500))
    best = plain.best_gain(*plain.integrals(fields[0], pair.degree))
    assert found.gain[0] == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("side", SIDES)
def test_boundary_layers_come_along_a_weak_axis(side):
    def count(*stiffness):
        return len(CorrectionShapes(side, SpaceChoice((0.4,), 3), stiffness).functions)

    assert count(1, 1 / 8) == count(1, 1) == count(1, 1 / 64) - 6 == count(64, 1) - 6


def test_tables_do_not_outlive_their_use():
    """A study meets new proportions of voxels in every case."""
    tables = CorrectionShapes("flux", SpaceChoice((0.4,), 3), (1, 2))
    tables.moments(1)
    tables = weakref.ref(tables)
    assert tables() is None


def test_only_edges_that_are_not_flat_get_singular_functions():
    def singular(values):
        faces = [np.arange(n + 1.0) for n in values.shape]
        lattice = Lattice(Blocks(MPI.COMM_SELF, values.shape, False), faces, values)
        return [np.argwhere(edges).tolist() for edges in lattice.singular_edges(1.01)]

    a, b, c = np.random.default_rng(0).uniform(1, 9, (3, 4))
    assert singular(np.einsum("i,j,k->ijk", a, b, c)) == [[], [], []]
    assert singular(np.array([[1.0, 0], [0, 1]])) == [[]]
    assert singular(np.array([[1.0, 0], [1, 1]])) == [[[2, 2]]]
    assert singular(np.array([[1.0, 5], [5, 1]])) == [[[2, 2]]]


def test_blocks_are_compact_and_cover_the_lattice():
    assert _block_counts(8, [32, 32, 32]) == (2, 2, 2)
    assert _block_counts(8, [4, 64]) == (1, 8)
    assert _block_counts(7, [2, 2]) == (2, 2)
    for ranks, grains in product(range(1, 13), [(3, 9), (5, 5, 2)]):
        counts = _block_counts(ranks, grains)
        assert np.prod(counts) <= ranks and np.less_equal(counts, grains).all()

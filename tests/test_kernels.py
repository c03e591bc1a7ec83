"""The kernels are given only what they declare, and survive a lack of memory."""

import ctypes
import gc
import weakref
from itertools import count

import numpy as np
import pytest
from lattices import held_along_x, lattice_of

from msfem_dolfinx.core import kernels
from msfem_dolfinx.fem.backends.native.cholesky import CellSystem
from msfem_dolfinx.mesh.grid import BoxGrid
from msfem_dolfinx.sharpen.contacts import find_contacts
from msfem_dolfinx.sharpen.network import pieces
from msfem_dolfinx.sharpen.network.two_point import Drive, TwoPoint
from msfem_dolfinx.sharpen.shapes import SpaceChoice
from msfem_dolfinx.sharpen.sides import Faces
from msfem_dolfinx.sharpen.space import Space

FAILING_MEMORY = """
#include <stdlib.h>
__attribute__((weak)) long until_failure, held;
static void *failing_calloc(size_t count, size_t size) {
  if (until_failure-- == 0) return NULL;
  held++;
  return calloc(count, size);
}
static void counted_free(void *memory) {
  held -= memory != NULL;
  free(memory);
}
#define calloc failing_calloc
#define realloc(memory, size) NULL
#define free counted_free
"""


def small_space():
    """With contacts."""
    lattice = lattice_of(1e3 ** (np.indices((3, 3)).sum(axis=0) % 2))
    return Space(held_along_x(lattice), "potential", SpaceChoice((0.4,)), find_contacts(lattice))


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (np.ones(3, dtype=np.int64), TypeError, "values of sum_subtrees .* array of float64"),
        (np.ones(6)[::2], TypeError, "values of sum_subtrees must be a contiguous"),
        (np.zeros(25, np.uint8)[1:].view(float), TypeError, "must be a contiguous"),
        (np.ones(2), ValueError, "values of sum_subtrees must have 3 entries, not 2"),
        (np.frombuffer(bytes(24)), ValueError, "read-only"),
    ],
)
def test_an_unfit_array_is_refused(values, error, message):
    order, parents = np.array([[0, 1, 2], [-1, 0, 1]], dtype=np.int32)
    with pytest.raises(error, match=message):
        kernels.call("sum_subtrees", 3, order, parents, values)


def test_every_array_of_a_kernel_declares_its_size():
    ffi, names = kernels._ffi(), dir(kernels.library())
    for name in (name for name in names if name.islower()):
        types = ffi.typeof(getattr(kernels.library(), name)).args
        arrays = [
            parameter
            for parameter, kind in zip(kernels._parameters(name), types, strict=True)
            if kind.kind == "pointer" and kind.item.kind == "primitive"
        ]
        assert arrays == [array.name for array in kernels._arrays(name)]
    assert "project_float32" in names


def test_a_structure_checks_its_arrays_and_keeps_them_alive():
    places = np.ones(1, dtype=np.int32)
    members = {"voxels": 1, "dim": 1, "strides": np.ones(1, int), "slot_at": np.ones(3, np.int32)}
    with pytest.raises(ValueError, match="slot_at of Lattice must have 4 entries"):
        kernels.struct("Lattice", size=4, places=places, **members)
    grid, kept = kernels.struct("Lattice", size=3, places=places, **members), weakref.ref(places)
    del places
    gc.collect()
    assert kept() is not None
    del grid
    assert kept() is None


def test_indices_out_of_range_are_refused():
    with pytest.raises(ValueError, match=r"analyse .* out of its range"):
        CellSystem(np.array([[0, 2]]), np.zeros(2, dtype=bool), np.zeros((1, 1)))
    space = small_space()
    with pytest.raises(ValueError, match=r"project_float64 .* out of its range"):
        space.project(space.zeros(), slice(5, 10), np.eye(space.shapes.width))


def test_a_piece_with_too_many_neighbours_is_refused():
    lattice = lattice_of(np.ones((9, 9, 9)))
    network = pieces.PieceNetwork(lattice, np.ones((3, lattice.slots)))
    labels = np.arange(lattice.slots, dtype=np.int32)
    labels[lattice.own_slots] = 0
    with pytest.raises(ValueError, match=r"link_pieces .* out of its range"):
        network._list_links(labels, room=0)


@pytest.mark.parametrize("terms", [1, 9, 2001])
def test_loads_and_projections_take_any_number_of_terms(terms):
    space, random, voxels = small_space(), np.random.default_rng(1), slice(0, 9)
    picks = np.eye(space.shapes.width)
    x, load = random.normal(size=space.size), space.zeros()
    table, values = random.normal(size=(terms, len(picks))), random.normal(size=(9, terms))
    projected = space.project(x, voxels, table.T)
    assert projected == pytest.approx(space.project(x, voxels, picks) @ table.T)
    space.add_load(load, voxels, values, table)
    assert load @ x == pytest.approx(np.vdot(projected, values))


def analyse():
    grid = BoxGrid([9, 9])
    CellSystem(grid.topology.cells, np.zeros(100, dtype=bool), grid.mesh.cells.centres)


def sharpen():
    space, voxels = small_space(), slice(0, 9)
    x, load, picks = space.zeros(), space.zeros(), np.eye(space.shapes.width)
    space.add_load(load, voxels, np.ones((9, len(picks))), picks)
    next(space.steps(x, load, space.preconditioner()))
    space.project(x, voxels, picks)
    space.energies(x[None])


@pytest.mark.slow
def test_each_allocation_may_fail_and_nothing_leaks(tmp_path, monkeypatch):
    (shim := tmp_path / "failing.h").write_text(FAILING_MEMORY)
    entry = kernels._built(tmp_path / "entry", ["-O0", "-include", str(shim)])
    failing, variables = kernels._load(entry), ctypes.CDLL(str(entry / kernels._LIBRARY))
    monkeypatch.setattr(kernels, "library", lambda: failing)
    until_failure, held = (ctypes.c_long.in_dll(variables, n) for n in ("until_failure", "held"))
    for work in (analyse, sharpen):
        for successes in count():
            until_failure.value = successes
            try:
                work()
            except MemoryError:
                assert until_failure.value == -1
            else:
                assert until_failure.value == 0 and successes > 20
                break
        gc.collect()
        assert held.value == 0


@pytest.mark.parametrize(("shape", "inflow"), [((11,), False), ((9, 6), True), ((6, 5, 7), False)])
def test_two_point_fluxes_are_balanced(shape, inflow):
    lattice = lattice_of(np.exp(np.random.default_rng(2).normal(0, 2, shape)))
    problem = TwoPoint(held_along_x(lattice, [not inflow] * 2), None)
    ends = [Faces.of(lattice, 0, end) for end in (0, 1) if inflow]
    inflows = [(own, (2 * own.end - 1) * own.areas) for own in ends]
    forces = [None if inflow else np.ones(lattice.slots)] + [None] * (len(shape) - 1)
    fluxes = problem.solve(Drive(forces, inflows=inflows)).fluxes
    problem.close()
    assert np.abs(problem.pieces.outflow(fluxes)).max() < 1e-12 * np.abs(fluxes).max()

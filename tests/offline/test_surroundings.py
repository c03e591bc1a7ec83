"""Patches whose few outer cells stand for a thick layer of a smooth medium."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate, voxel_medium
from scipy.ndimage import gaussian_filter

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.codec import decode, encode
from msfem_dolfinx.fem.coefficient import estimate_coefficient
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.offline.local_medium import LocalMedium
from msfem_dolfinx.offline.modes.surroundings import find_surroundings
from msfem_dolfinx.stores.old_formats.plans import plan_as_made
from msfem_dolfinx.stores.plan_state import plan_state, restore_plan
from msfem_dolfinx.workflows.setup import create_problem


def field(shape, smoothing=4):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), smoothing, mode="wrap")
    return np.exp(2 * noise / noise.std())


def config(values, cells=2, stretch=1):
    nodes = [np.arange(n + 1.0) for n in values.shape]
    return voxel_medium(values, [stretch * nodes[0], *nodes[1:]]) | {
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        "coarse": {"cells": cells},
        "fine": {"refine": 1, "degree": 1, "assembly": "tensor"},
        "estimator": {"lower": "cheap", "sharpen": 0},
    }


def plan_of(config):
    return create_problem(load_config(config), MPI.COMM_SELF).plan


def patch_of(values, widths, root=(1, 1)):
    """Of one of the elements of 6 x 6 voxels."""
    plan = plan_of(config(values, [n // 6 for n in values.shape]))
    element = next(e for e in map(plan.mesh.element, range(len(plan.mesh))) if e.root == root)
    mesh = plan.mesh.patch(element, len(widths)).mesh
    around = find_surroundings(plan.medium, element, mesh, widths)
    return LocalMedium(plan.medium, mesh, around=around)


@pytest.mark.parametrize(
    ("widths", "cuts"),
    [
        ((1, 3), [2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 16]),
        ((9, 9), [0, 1, 6, 7, 8, 9, 10, 11, 12, 17, 18]),
    ],
    ids=["inside", "cut short by the domain"],
)
def test_a_block_conducts_in_series_and_in_parallel(widths, cuts):
    """In a product a(x) b(y) the first is exact along an axis, and the second across it."""
    a, b = np.random.default_rng(0).uniform(1, 9, (2, 18))
    medium = patch_of(np.outer(a, b), widths)
    mesh = medium.mesh
    space = LocalSpace(mesh, estimate_coefficient(medium.whole, mesh.cells, 1), "native")
    found = medium.around.compress(space).coefficient.direct.reshape(10, 10, 2)

    def sums(values):
        return np.diff(np.append(0, np.cumsum(values))[cuts])

    assert found[..., 0] == pytest.approx(np.outer(1 / sums(1 / a), sums(b)))
    assert found[..., 1] == pytest.approx(np.outer(sums(a), 1 / sums(1 / b)))
    assert (medium.around.volumes == np.outer(np.diff(cuts), np.diff(cuts)).ravel()).all()
    assert medium.around.expand(mesh, mesh.points)[:11, 1] + cuts[0] == pytest.approx(cuts)


def test_the_key_sees_as_far_as_the_patch_reaches():
    values = np.ones((42, 18))
    values[1, 9] = values[39, 9] = 2  # five cells from one element, and four from the other
    beyond, clear, within = (patch_of(values, (1, 3), (x, 1)).key for x in (1, 3, 5))
    assert beyond == clear != within


def phases(shape):
    values = field(shape)
    return np.where(values > np.quantile(values, 0.65), 100.0, 1.0)


@pytest.mark.parametrize("medium", [field, phases])
@pytest.mark.parametrize(
    ("shape", "cells"), [((160, 160), 2), ((28, 28, 14), [2, 2, 1])], ids=["2D", "3D"]
)
def test_half_the_patches_are_as_accurate_as_all_plain_ones(shape, cells, medium):
    given = config(medium(shape), cells)
    default = evaluate(given)
    plain = evaluate(given | {"basis": {"modes": 10 if len(shape) == 2 else 20}})
    assert (default.stage.solves["patch"], plain.stage.solves["patch"]) == (2, 4)
    assert default.coarse_dofs <= plain.coarse_dofs
    assert default.bound.error[0] < 1.02 * plain.bound.error[0]
    # Both lie in one fine space, so their energies differ as their squared errors do.
    ratio = (default.bound.energy_norm[0] / plain.bound.energy_norm[0]) ** 2
    assert ratio - 1 < 0.005**2


def test_a_well_is_learnt_by_its_own_element_of_either_colour():
    well = {"wells": {"w": {"at": [120, 40], "radius": 2, "rate": 1}}}
    plan = plan_of(config(SMOOTH) | well).changed(chequered=True)
    elements = list(map(plan.mesh.element, range(4)))
    assert {e.root for e in elements if plan.has_patch(e)} == {(0, 0), (1, 1), (1, 0)}


def test_a_robin_part_that_is_stiff_for_one_colour_alone_loses_no_accuracy():
    robin = {"robin": {"coefficient": 3, "ambient": "sin(y / 3) + z / 9 + cos(x / 4)"}}
    given = config(phases((42, 28, 14)), [3, 2, 1]) | {"source": 0, "boundary": {"all": robin}}
    default, whole = evaluate(given), evaluate(given, chequered=False)
    assert default.stage.plan.enrichment.chequered
    assert default.bound.error[0] < 1.002 * whole.bound.error[0]


SMOOTH = field((160, 160))


@pytest.mark.parametrize(
    "given",
    [
        config(field((160, 160), 1)),
        config(np.where(SMOOTH > 1, 2.0, 1.0)),
        config(np.ones((160, 160))),
        config(field((28, 28, 28)), stretch=2),
        config(SMOOTH, stretch=2),
        config(SMOOTH, cells=1),
        config(SMOOTH, cells=4) | {"fine": {"refine": 2, "degree": 1}},
        config(SMOOTH) | {"basis": {"oversampling": 10}},
        config(SMOOTH) | {"upscale": {"tolerance": 0.01}},
    ],
    ids=[
        "rough",
        "phases",
        "uniform",
        "long bricks",
        "long voxels",
        "larger elements",
        "split",
        "given layer",
        "adaptive",
    ],
)
def test_other_problems_keep_plain_patches(given):
    assert plan_of(given).enrichment.layer_widths == ()


def test_a_store_keeps_the_kind_of_patch_that_it_was_written_with():
    plan = plan_of(config(SMOOTH))
    state = plan_state(MPI.COMM_SELF, plan, plan)
    earlier = decode(state.encode())
    kept = restore_plan(plan.changed(layer_widths=()), *earlier)
    assert kept.enrichment.layer_widths == plan.enrichment.layer_widths != ()
    del earlier[0]["layer_widths"]
    assert plan_as_made(plan, encode(earlier).decode(), 1).enrichment.layer_widths == ()


def test_a_store_from_before_the_chequered_patches_has_all_of_them():
    plan = plan_of(config(phases((28, 28, 14)), [2, 2, 1]))
    settings, *rest = decode(plan_state(MPI.COMM_SELF, plan, plan).encode())
    assert restore_plan(plan, settings, *rest).enrichment == plan.enrichment
    assert settings.pop("chequered")
    assert settings.pop("edge_modes")
    restored = restore_plan(plan, settings, *rest).enrichment
    assert (restored.chequered, restored.edge_modes) == (False, None)


@pytest.mark.parametrize("keys", [{"adapt": {"tolerance": 0.01}}, {"upscale": {"tolerance": 0.01}}])
def test_elements_that_may_be_halved_all_have_patches(keys):
    assert not plan_of(config(SMOOTH) | keys).enrichment.chequered


@pytest.mark.parametrize("at", [[118, 42], [42, 42]], ids=["without a patch", "with one"])
def test_a_query_that_grades_an_element_is_as_sharp_as_a_run(at, tmp_path):
    given = config(SMOOTH) | {"store": {"degree": 0}}
    well = {"source": 0, "wells": {"w": {"at": at, "radius": 0.3, "rate": 1}}}
    msfem.write_store(given, tmp_path / "store")
    with msfem.open_store(tmp_path / "store", config=given) as store:
        answer = store.query(**well)
    own = msfem.run(given | well)
    assert answer.energy_norm == pytest.approx(own.energy_norm, rel=1e-4)
    assert answer.error_bound < 1.01 * own.error_bound

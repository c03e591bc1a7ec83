"""Each guard and each allowance around sharpening, on a problem that needs it."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import reference
from lattices import held_along_x, lattice_of, pair_of
from problems import evaluate, log_normal, voxel_medium

import msfem_dolfinx
from msfem_dolfinx.mesh.coarse import Resolution
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.contacts import find_contacts
from msfem_dolfinx.sharpen.corrections import Correction, Iterate, measure
from msfem_dolfinx.sharpen.from_elements import element_pair
from msfem_dolfinx.sharpen.shapes import SpaceChoice
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.voxels.loads import LatticeLoad
from msfem_dolfinx.voxels.start import PiecesStart
from msfem_dolfinx.workflows import sharpening

COARSE = {"coarse": {"cells": 1}, "fine": {"degree": 1, "assembly": "tensor"}}
COARSE |= {"estimator": {"sharpen": 20}}
ONE_VOXEL = voxel_medium(np.ones((1, 1))) | COARSE
WAVES = np.pi * np.arange(1, 999, 2)
TORSION = np.sqrt(1 / 12 - np.sum(16 / WAVES**5 * np.tanh(WAVES / 2)))
"""The energy norm of u for f = 1, and so the error on one voxel."""
ENDS = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}


def test_elements_whose_grids_differ_are_not_put_on_one_lattice():
    config = voxel_medium(log_normal((4, 4))) | COARSE | {"coarse": {"cells": 2}}
    corners = list(np.ndindex(2, 2))
    for finer in (corners[:1], corners):
        changed = dict.fromkeys(finer, Resolution(1, 1))
        found = evaluate(config, lambda mesh, changed=changed: mesh.with_resolutions(changed))
        pair = element_pair(found.stage, found.solution, [0], "potential")
        assert pair is None or pair.lattice.count == sum(
            element.grid.cell_count for element in found.stage.elements
        )
    assert pair.gram[0, 0] == pytest.approx(found.bound.terms["constitutive"][0] ** 2)


def test_no_correction_passes_through_a_slit():
    slits = {"wall": [[0.5, 0], [0.5, 0.5]]}
    config = voxel_medium(np.ones((4, 4))) | COARSE | {"coarse": {"cells": 2}, "boundary": ENDS}
    config["domain"] = config["domain"] | {"slits": slits}
    config["fine"] = config["fine"] | {"refine": 1}
    result = msfem_dolfinx.run(config)
    exact = reference.solve(reference.uniform([32, 32]), 1, 0, ENDS, slits=slits)
    assert result.guarantee == "strict" and exact.error(result) <= result.error_bound


def test_the_dirichlet_data_between_the_nodes_stay_in_the_bound():
    boundary = {"all": {"dirichlet": "y*(1 - y)*(1 - x) + x"}}
    result = msfem_dolfinx.run(ONE_VOXEL | {"source": 0, "boundary": boundary})
    assert "sharpening" in result.summary
    assert np.sqrt(np.sum(32 / WAVES**5 / np.tanh(WAVES))) <= result.error_bound


@pytest.mark.parametrize(("factor", "label"), [(0.5, "strict"), (2, "none")])
def test_fields_that_were_solved_again_wrongly_prove_nothing(factor, label, monkeypatch):
    def scaled(*given):
        pair = element_pair(*given)
        return replace(pair, fields=lambda *given: factor * pair.fields(*given))

    monkeypatch.setattr(sharpening, "element_pair", scaled)
    result = msfem_dolfinx.run(ONE_VOXEL)
    assert result.guarantee == label
    assert label == "none" or result.error_lower_bound <= TORSION <= result.error_bound


def test_a_better_flux_that_passes_the_lower_bound_voids_the_guarantee(monkeypatch):
    def flawless(pair, *_):
        return 0.0, 1, np.zeros(pair.lattice.blocks.shape)

    monkeypatch.setattr(sharpening, "improve_flux", flawless)
    monkeypatch.setattr(sharpening, "_WEAK_FLUX", 0)
    config = COARSE | {"coefficient": "1 + x", "adapt": {"tolerance": 0.9}}
    config["fine"] = {"cells": 4} | config["fine"]
    result = msfem_dolfinx.run(config)
    assert result.guarantee == "none"
    assert any("exceeds the upper bound" in warning for warning in result.warnings)


def test_the_residual_of_an_exact_solution_is_within_its_roundoff_and_keeps_its_floor():
    config = voxel_medium(np.ones((3, 3))) | COARSE | {"boundary": ENDS}
    found = evaluate(config)
    pair = element_pair(found.stage, found.solution, [0], "potential")
    assert 0 < pair.gram[0, 0] <= pair.roundoff[0]
    result = msfem_dolfinx.run(config)
    assert "sharpening" in result.summary and result.error_bound > 1e-8 * result.energy_norm


def test_a_gradient_that_cancels_in_a_good_conductor_is_within_its_roundoff():
    """Two layers in series. The second's exact gradient is lost beside the mean gradient."""
    lattice = lattice_of(np.array([[1.0], [1e20]]), [np.array([0, 0.3, 1]), np.arange(2.0)])
    load = LatticeLoad(0.0, np.eye(2)[0], *np.zeros((2, 2, 2)), 0.0, 0.0)
    start = PiecesStart(held_along_x(lattice), find_contacts(lattice), [load])
    pair = start.pair()
    driving = pair.fields(slice(0, 2))[1, 1, 0, 0]
    rise = 1 - Fraction(0.3) - Fraction(start.corner_values(0, slice(0, 2))[1, 0])
    exact = 1e20 / 0.7 * float(rise)
    assert 0 < (driving - exact) ** 2 * 0.7 / 1e20 <= pair.roundoff[1]


def uniform_pair(tensor, fields, allowance=0.0):
    """On 2 x 2 voxels of size 1."""
    lattice = lattice_of(np.tile(tensor, (2, 2, 1, 1)), [np.arange(3.0)] * 2)
    sides = Sides(lattice, np.full((2, 2), np.inf))
    return pair_of(sides, np.concatenate([fields, 0 * fields]), allowance=allowance)


def test_the_energies_in_a_nearly_singular_tensor_are_within_their_allowances():
    skew = 1 - 1e-8 / 3
    determinant = float(1 - Fraction(skew) ** 2)

    def energy(fields):
        along, across = fields[:, 0] + fields[:, 1], fields[:, 0] - fields[:, 1]
        return np.sum((1 - skew) * along**2 + (1 + skew) * across**2) / 2 / determinant

    fields = np.random.default_rng(0).normal(size=(1, 4, 2, 9))
    pair = uniform_pair([[1, skew], [skew, 1]], fields)
    assert abs(pair.gram[0, 0] - energy(fields[0])) <= pair.noise[0]

    space = Space(pair.sides, "flux", SpaceChoice())
    unknowns = np.random.default_rng(1).normal(size=(1, space.size))
    curl = space.project(unknowns[0], slice(0, 4), space.shapes.moments(2)).reshape(4, 2, 9)
    found = measure(pair, Iterate(space, unknowns, np.ones(1)))
    assert abs(found.energy[0, 0] - energy(curl)) <= found.noise[0]


def test_what_the_fields_lack_of_the_residual_stays_in_the_upper_bound():
    pair = uniform_pair(np.eye(2), np.zeros((1, 4, 2, 9)), allowance=0.25)
    assert Sharpened(pair, *[Correction.none(pair)] * 2).error_bounds()[1] >= 0.5

"""Where the whole residual is one side's error, the bounds are attained after any step."""

import numpy as np
import pytest
from lattices import held_along_x, lattice_of, pair_of

from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.sharpen.shapes import SpaceChoice
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.stage import Effort, sharpen

SHAPE, CONDUCTIVITY = (5, 4, 3), 7.0


@pytest.mark.parametrize("side", ["potential", "flux"])
def test_the_bounds_are_attained(side):
    """The exact solution is u = x in a uniform medium, and one side has a random error."""
    lattice = lattice_of(np.full(SHAPE, CONDUCTIVITY))
    sides, voxels = held_along_x(lattice), slice(0, lattice.count)
    space = Space(sides, side, SpaceChoice())
    unknowns = 0.1 * np.random.default_rng(0).normal(size=space.size)
    residual = space.project(unknowns, voxels, space.shapes.moments(2)).reshape(-1, 3, 27)
    driving = np.zeros_like(residual)
    driving[:, 0, 0] = CONDUCTIVITY
    fields = np.array([residual, driving - residual * (side == "potential")])
    pair = pair_of(sides, fields)
    state = sharpen(pair, lambda _: 1.0, Effort(Progress(), steps=1), "width").last.pair

    square, energy = pair.gram[0, 0], CONDUCTIVITY * lattice.count
    assert 0.01 * square < state.squares(state.residual)[0] < 0.9 * square
    (lower,), (upper,) = state.error_bounds()
    centre, radius = state.error_product(0, 0)
    below, above = (matrix.item() for matrix in state.energy_matrix(driven_by_flux=False))
    assert below <= energy <= above
    if side == "potential":
        assert 0 < lower < square**0.5 <= upper < (1 + 1e-8) * square**0.5
        assert square <= centre + radius < (1 + 1e-8) * square
        assert below > (1 - 1e-8) * energy
    else:
        assert lower == 0 and -1e-8 * square < centre - radius <= 0
        assert above < (1 + 1e-8) * energy

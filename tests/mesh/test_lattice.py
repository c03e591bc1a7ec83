"""A lattice answers from its nodes what a mesh finds from its points."""

import numpy as np
import pytest

from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.grid import LatticeMesh


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("even", [True, False])
def test_box_and_jacobians_are_those_of_the_points(dim, even):
    rng = np.random.default_rng(dim)
    steps = [np.full(n, rng.random()) if even else rng.random(n) for n in (3, 5, 2)[:dim]]
    lattice = LatticeMesh([1e-6 * (np.cumsum(along) - 7) for along in steps], even)
    box, jacobians = lattice.box, lattice.jacobians
    assert ("points" in vars(lattice)) != even
    plain = FineMesh(lattice.topology, lattice.points, congruent=even)
    np.testing.assert_array_equal(box, plain.box)
    np.testing.assert_array_equal(jacobians, plain.jacobians)

import numpy as np

from msfem_dolfinx.offline.reduce.gram import Products
from msfem_dolfinx.offline.reduce.reduction import _gap


def test_a_gap_that_cancels_exactly_does_not_spoil_the_other_columns():
    # The first flux equals its potential's, and the second is 0.1 away. Rounding couples them.
    potentials = np.eye(3)[:, :2]
    fluxes = potentials + np.array([[0, 0], [0, 0], [0, 0.1]])
    columns = np.hstack([potentials, fluxes])
    gram = columns.T @ columns
    gram[0, 1] = gram[1, 0] = 1e-16
    gap = _gap(Products(gram, np.diag(gram)), np.zeros(2))
    assert np.allclose(np.linalg.norm(gap.modes, axis=0), [0, 0.1], atol=1e-7)

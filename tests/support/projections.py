"""What a `Projection` promises, checked against the exact one."""

import numpy as np

from msfem_dolfinx.fem import sampling


def assert_encloses(found, exact, cell, degree=1, rounding=0.0):
    """`exact` is (cells, points, components), as `found.values` is."""
    points, weights = sampling.rule(cell, degree)
    basis, missed = cell.orthonormal(degree, points), exact - found.values
    for sign in (-1, 1):
        room = found.error + rounding + sign * missed
        forms = np.einsum("cpk,p,pi,pj->ckij", room, weights, basis, basis)
        assert np.linalg.eigvalsh(forms).min() >= 0
    assert (np.sqrt(weights @ missed**2) <= found.drift + rounding).all()
    assert (np.abs(weights @ missed) <= found.mean_error + rounding).all()

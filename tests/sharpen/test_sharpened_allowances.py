"""What a sharpened pair proves, in three dimensions and with the worst errors that are allowed.

The exact flux is the last unit vector. The potential errs along the first, and the flux along the
second. Both cases are the same, so that their errors add up in a quadratic form.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.corrections import Correction

ERROR, OF_FLUX, CASES = 0.3, 0.2, 2
SHARES = [(1, 1), (0.5, 1)]
"""Of their sides' errors that the corrections remove."""


def fields(shares):
    """The residual, A grad v and the two corrections."""
    first, second = np.multiply(shares, [ERROR, OF_FLUX])
    return np.array([[ERROR, OF_FLUX, 0], [-ERROR, 0, 1], [first, 0, 0], [0, second, 0]])


def sharpened(gram, noise=(0, 0, 0, 0), roundoff=0.0, allowance=0.0):
    gram, noise = np.kron(gram, np.ones((CASES, CASES))), np.repeat(noise, CASES)
    own, *sides = slice(0, 2 * CASES), slice(2 * CASES, 3 * CASES), slice(3 * CASES, None)
    pair = SimpleNamespace(cases=CASES, count=2 * CASES, gram=gram[own, own], noise=noise[own])
    pair.given, pair.is_free = "potential", False
    pair.roundoff, pair.allowance = np.full(2 * CASES, roundoff), np.full(CASES, allowance)
    return Sharpened(pair, *(Correction(gram[own, s], gram[s, s], noise[s]) for s in sides))


def assert_all_holds(state):
    last_digits = 1e-14
    (lower, _), (upper, _) = state.error_bounds()
    assert lower - last_digits <= ERROR <= upper + last_digits
    centre, radius = state.error_product(0, 1)
    assert abs(centre - ERROR**2) <= radius + last_digits
    below, above = state.energy_matrix(driven_by_flux=False)
    assert np.linalg.eigvalsh([above - 1, 1 - below]).min() >= -last_digits


@pytest.mark.parametrize("shares", SHARES)
def test_each_product_may_be_off_by_its_allowance(shares):
    exact = fields(shares) @ fields(shares).T
    for sign, *signs in product([-1e-6, 1e-6], [0, 1], *[[-1, 0, 1]] * 3):
        assert_all_holds(sharpened(exact + sign * np.outer(signs, signs), 1e-6 * np.abs(signs)))


@pytest.mark.parametrize("size", [1e-11, 1e-8])
def test_each_field_may_be_off_by_its_roundoff(size):
    for shares, field, axis, sign in product(SHARES, range(2), range(3), [-1, 1]):
        perturbed = fields(shares)
        perturbed[field, axis] += sign * size
        assert_all_holds(sharpened(perturbed @ perturbed.T, roundoff=size**2))


def test_a_given_flux_may_lack_its_allowance_of_the_energy():
    exact = np.array([[0.0, 0, 0], [0, 0, 0.99**0.5], [0, 0, 0], [0, 0, 0]])
    above = sharpened(exact @ exact.T, allowance=0.01).energy_matrix(driven_by_flux=True)[1]
    assert np.linalg.eigvalsh(above - 1)[0] >= -1e-14


def test_a_residual_within_the_allowance_is_not_claimed_as_error():
    spoilt = fields([1, 1])
    spoilt[0, 0] += 0.01
    lower = sharpened(spoilt @ spoilt.T, allowance=0.01**2).error_bounds()[0]
    assert lower == pytest.approx([ERROR] * CASES)

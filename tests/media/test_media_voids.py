"""Voxels of zero conductivity, as the medium gives them to the solver."""

import numpy as np
import pytest
from test_media import medium
from test_media_voxels import as_if_large, centres, whole  # noqa: F401

from msfem_dolfinx.core.errors import InputError

PORES = np.random.default_rng(0).random((6, 5, 7)) < 0.6


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({"array": PORES}, 1),
        ({"array": 2.5 * PORES}, 2.5),
        ({"array": np.where(PORES, 0, 255), "phases": {0: [1, 2, 3], 255: 0}}, [1, 2, 3]),
        ({"array": PORES[..., None, None] * (1 + np.eye(3))}, 1 + np.eye(3)),
    ],
)
@pytest.mark.usefixtures("as_if_large")
def test_voids_are_exactly_zero_and_weighed_by_volume(keys, value):
    widths = np.arange(1.0, 8)
    porous = medium(keys | {"spacing": [list(1e-6 * widths), 2e-6, 3e-6]})
    expected = np.multiply.outer(PORES.T, value)
    assert np.array_equal(whole(porous), expected)
    assert np.array_equal(porous.sample(centres(porous)).ravel(), expected.ravel())
    assert porous.has_voids
    assert porous.conducting_fraction == pytest.approx((PORES * widths).mean() / widths.mean())
    assert f"voids: {(~PORES).sum()} of 210 voxels" in "\n".join(porous.description)


def test_a_floor_fills_the_voids():
    for full in (medium({"array": PORES, "floor": 1e-3}), medium(1 + PORES), medium("1 + x")):
        assert (full.has_voids, full.conducting_fraction) == (False, 1)


@pytest.mark.parametrize("value", [np.array([1.0, 0, 2]), np.diag([1.0, 0, 2])])
def test_zero_along_some_axes_is_no_void(value):
    message = rf"zero along only some axes in {PORES.sum()} of 210 voxels.*`floor`"
    with pytest.raises(InputError, match=message):
        medium(np.multiply.outer(PORES, value))


@pytest.mark.parametrize("keys", [{"array": 0 * PORES}, {"array": 1 * PORES, "phases": {"0-1": 0}}])
def test_a_medium_of_voids_alone_is_refused(keys):
    with pytest.raises(InputError, match="all 210 voxels are void, so nothing conducts"):
        medium(keys)


@pytest.mark.filterwarnings("error")
def test_voids_set_the_scale_as_another_phase_would():
    pores = np.kron(np.random.default_rng(0).random((20, 20)) < 0.5, np.ones((8, 8)))
    assert medium(1e-12 * pores).scale() == medium(1 + pores).scale() < 16
    corner = np.zeros((500, 500))
    corner[0] = 1
    assert 1 <= medium(corner).scale() <= 500

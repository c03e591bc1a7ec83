"""Log-normal fields have the covariance that was asked for, and their seed alone fixes them."""

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx
from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media import create_medium, random_fields

PERIODIC = {"upscale": {"conditions": "periodic"}}
POWERS = {"gaussian": 2, "exponential": 1}


def medium(random, sections=None, **keys):
    config = load_config({"coefficient": {"random": random, **keys}, **(sections or {})})
    return create_medium(config, MPI.COMM_SELF)


def field(*args, **keys):
    made = medium(*args, **keys)
    return made.block((slice(None),) * made.dim)


@pytest.mark.parametrize("covariance", POWERS)
@pytest.mark.parametrize(
    ("shape", "lengths", "periodic"),
    [
        ([40], [3], False),
        ([9], [30], False),
        ([41], [2], True),
        ([7, 5], [4, 1], False),
        ([19, 16], [1, 0.7], True),
        ([4, 3, 2], [0.7, 0.5, 0.3], False),
    ],
)
def test_every_two_voxels_have_their_covariance(monkeypatch, covariance, shape, lengths, periodic):
    """The field is linear in the noise, so unit impulses give its covariance with no sampling."""
    grid, spectrum, _ = random_fields.embedding(shape, np.array(lengths), covariance, periodic)

    class Impulse:
        def __init__(self, seed):
            self.standard_normal = lambda size: np.eye(1, np.prod(size), seed).reshape(size)

    monkeypatch.setattr(np.random, "default_rng", Impulse)
    seeds = range(np.prod(grid))
    rows = np.array([random_fields.gaussian_field(shape, grid, spectrum, k).ravel() for k in seeds])
    points = np.indices(shape).reshape(len(shape), -1).T
    gaps = np.abs(points[:, None] - points)
    gaps = np.minimum(gaps, shape - gaps) if periodic else gaps
    wanted = np.exp(-(np.linalg.norm(gaps / lengths, axis=2) ** POWERS[covariance]))
    assert np.abs(rows.T @ rows - wanted).max() <= 1e-3


@pytest.mark.parametrize("covariance", POWERS)
def test_lengths_are_in_the_domains_units_along_x_and_y(covariance):
    random = {"shape": [600, 400], "length": [4e-6, 6e-6], "variance": 2, "covariance": covariance}
    logs = np.log(field(random, spacing=[1e-6, 3e-6]))
    assert logs.shape == (600, 400) and abs(logs.mean()) < 0.08
    assert logs.var() == pytest.approx(2, rel=0.04)
    for along, lag, distance in [(logs, 2, 0.5), (logs, 4, 1), (logs.T, 2, 1), (logs.T, 1, 0.5)]:
        found = np.mean(along[lag:] * along[:-lag]) / logs.var()
        assert found == pytest.approx(np.exp(-(distance ** POWERS[covariance])), abs=0.02)
    boxed = field(random, {"domain": {"box": [[0, 0], [6e-4, 12e-4]]}})
    assert np.allclose(np.log(boxed), logs, atol=1e-5)


@pytest.mark.parametrize("periodic", [False, True])
def test_opposite_sides_are_neighbours_only_under_periodic_conditions(periodic):
    logs = np.log(field({"shape": [24, 4000], "length": 4}, PERIODIC if periodic else {}))
    wanted = np.exp(-1 / 16) if periodic else 0
    assert np.corrcoef(logs[0], logs[-1])[0, 1] == pytest.approx(wanted, abs=0.1)


def test_a_threshold_makes_two_phases_of_the_same_field():
    random = {"shape": [6, 5, 4], "length": 1.5, "seed": 7}
    values = field(random)
    assert (field(random) == values).all() and (field(random | {"seed": 8}) != values).all()
    cut = field(random, transform="value > 1", phases={0: 0, 1: 30})
    assert (cut == np.where(values > 1, 30, 0)).all() and 0 < cut.mean() < 30


def test_a_field_is_upscaled_and_stored(tmp_path):
    config = {"coefficient": {"random": {"shape": 12, "length": 2, "seed": 3}}}
    mean = 1 / np.mean(1 / field(config["coefficient"]["random"]))
    result = msfem_dolfinx.upscale(config)
    assert result.effective["xx"]["lower"] <= mean <= result.effective["xx"]["upper"]
    assert load_config(result.summary["config"]).coefficient == load_config(config).coefficient
    msfem_dolfinx.write_store(config, tmp_path / "store")
    with msfem_dolfinx.open_store(tmp_path / "store") as store:
        stored = store.query(source=1).evaluate([[5.0]])
    assert stored == pytest.approx(msfem_dolfinx.run(config).evaluate([[5.0]]), rel=1e-3)


def test_a_length_too_long_for_its_box_is_told():
    assert "off by up to" in medium({"shape": [8, 8], "length": 6}, PERIODIC).warnings[0]
    assert "nearly uniform" in medium({"shape": [8, 8], "length": 4}, spacing=1e-6).warnings[0]
    assert not medium({"shape": [64, 64], "length": 4}, PERIODIC).warnings


@pytest.mark.parametrize(
    ("random", "keys", "message"),
    [
        ({"shape": [1000] * 3}, {}, r"random\.shape: 1,000,000,000 voxels are more than the limit"),
        ({"shape": [320] * 3, "length": 50}, {}, r"random\.length: .* more than the limit"),
        ({"length": [1, 2, 3]}, {}, r"random\.length: has 3 entries"),
        ({"length": None}, {}, r"random\.length: this key is required"),
        ({"variance": -1}, {}, r"random\.variance: must be 0 or more"),
        ({"variance": 1e3}, {}, r"random\.variance: is that of ln A"),
        ({"covariance": "gausian"}, {}, r"random\.covariance: .*gaussian"),
        ({}, {"spacing": [[1, 2], 1]}, r"coefficient\.spacing: a random field needs one width"),
    ],
)
def test_bad_fields(random, keys, message):
    with pytest.raises(InputError, match=message):
        medium({"shape": [2, 2], "length": 1} | random, **keys)

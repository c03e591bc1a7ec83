"""From stored values through `transform` and `phases`, by look-up or voxel by voxel."""

import numpy as np
import pytest
from mpi4py import MPI

from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media import create_medium, statistics

GREY = np.random.default_rng(0).integers(0, 120, (7, 9))
FULL = [[2, 1], [1, 2]]


def medium(values, sections=None, **keys):
    given = {"array": np.asarray(values)} if "file" not in keys else {}
    config = load_config({"coefficient": given | keys, **(sections or {})})
    return create_medium(config, MPI.COMM_SELF)


def voxels(made):
    """In the order of the array."""
    return made.block((slice(None),) * 2).swapaxes(0, 1)


def test_laws_thresholds_and_diagonals():
    porosity, law = 0.1 + GREY / 400, "d**2 * value**3 / (180 * (1 - value)**2)"
    made = medium(porosity, {"parameters": {"d": 1e-4}}, transform=law)
    assert np.allclose(voxels(made), 1e-8 * porosity**3 / 180 / (1 - porosity) ** 2, 1e-14, 0)
    logs = np.stack([GREY / 40 - 15, GREY / 30 - 16], axis=-1)
    made = medium(logs, {"domain": {"box": [[0, 0], [1, 1]]}}, transform="10^value")
    assert np.allclose(voxels(made), 10**logs, 1e-14, 0)
    single = np.float32([[0.3, 0.4], [0.5, 0.4]])
    made = medium(single, transform="where(value <= 0.4, -1, 2)", phases={-1: 5, 2: 7})
    assert voxels(made).tolist() == [[5, 5], [7, 5]]


@pytest.mark.parametrize("dtype", ["u1", "i1", "<u2", ">u2", ">i2"])
@pytest.mark.parametrize(
    "keys",
    [
        {"transform": "abs(value - 50)", "floor": 3},
        {"transform": "1 / (value + 60)**2", "spacing": [list(range(1, 10)), 2]},
        {
            "transform": "floor(abs(value) / 30)",
            "phases": {0: "outside", 1: FULL, "2-3": {"between": [0, 4]}},
            "spacing": [list(range(1, 10)), 2],
        },
    ],
)
def test_a_table_gives_what_each_voxel_would(monkeypatch, dtype, keys):
    monkeypatch.setattr(statistics, "BLOCK_VOXELS", 20)
    stored = GREY - 40 * ("i" in dtype)
    by_table, plain = medium(stored.astype(dtype), **keys), medium(stored.astype(float), **keys)
    assert (voxels(by_table) == voxels(plain)).all()
    assert by_table.description[1:] == plain.description[1:]
    for name in ("fingerprint", "warnings", "conducting_fraction", "sample_fraction"):
        assert getattr(by_table, name) == getattr(plain, name)


def test_a_floor_fills_pores_but_not_the_outside():
    made = medium(
        [[0, 1], [2, 2]], phases={0: "outside", 1: 0, 2: 1}, floor=0.1, spacing=[[3, 1], 1]
    )
    assert voxels(made).tolist() == [[0, 0.1], [1, 1]]
    assert made.shares() == {"conducting_fraction": 1, "sample_fraction": 5 / 8}
    assert "raised 1 of 4" in made.warnings[0]


@pytest.mark.parametrize(("dtype", "tiny"), [("f2", 1e-9), ("f4", 1e-50)])
def test_a_threshold_too_small_for_the_type_is_not_zero(dtype, tiny):
    stored = np.array([[0, 0.4], [1, 0]], dtype)
    by_formula = medium(stored, transform=f"where(value < {tiny}, 2, 5)")
    by_ranges = medium(stored, phases={0: 2, f"{tiny}-1e99": 5})
    assert voxels(by_formula).tolist() == voxels(by_ranges).tolist() == [[2, 5], [5, 2]]


def test_the_fingerprint_knows_what_is_uncertain_and_what_is_outside():
    """A study resumes by it, if the voxels lie in another file than the config names."""
    phases = {0: 0, 1: "outside", 2: 1, 3: {"between": [0.5, 1]}}
    labels = [0, 1, 2, 3], [1, 0, 2, 3], [0, 1, 3, 2], [0, 1, 2, 2]
    media = [medium(np.uint8([own, own]), phases=phases) for own in labels]
    assert all((voxels(own) == voxels(media[0])).all() for own in media)
    assert len({own.fingerprint for own in media}) == len(media)


def test_a_floor_below_a_range_of_tensors():
    made = medium([[1, 1]] * 2, phases={1: {"between": [0, FULL]}}, floor=1.5)
    assert np.allclose(voxels(made.least), 1.5 * np.eye(2))
    assert np.allclose(voxels(made), [[2.25, 0.75], [0.75, 2.25]])


def test_marks_of_undefined_cells_are_seen_through_a_threshold(tmp_path):
    np.save(tmp_path / "grey.npy", [[0.2, -1e30], [0.7, 0.1]])
    keys = {"file": tmp_path / "grey.npy", "transform": "where(value < 0.4, 1, 2)"}
    with pytest.raises(InputError, match=r"Set `nodata: -1e\+30`"):
        medium(None, **keys)
    assert voxels(medium(None, **keys, nodata=-1e30)).tolist() == [[1, 0], [2, 1]]


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        (
            np.uint8([[9, 9, 9], [9, 4, 2]]),
            {"transform": "value - 5"},
            r"coefficient\.transform: is negative in 2 of 6 .*\(1, 1\).*gives -1 for the value 4",
        ),
        (
            [[1, 0], [2, 2]],
            {"transform": "1 / value"},
            r"transform: is infinite.*\(1, 0\).*value 0",
        ),
        ([[1, -1], [2, 2]], {"transform": "sqrt(value)"}, r"transform: is not a number.*value -1"),
        (
            [[0.1, 0.5], [np.nan, 0.5]],
            {"transform": "where(value < 0.4, 1, 2)", "phases": {1: 1, 2: 3}},
            r"transform: is not finite.*\(0, 1\).*for the value nan",
        ),
        (
            np.uint8([[1, 2], [2, 8]]),
            {"transform": "value + 1", "phases": {"2-3": 1}},
            r"no value for the label 9, .*\(1, 1\).*makes 9 of 8",
        ),
        (GREY, {"transform": "0 * value"}, "nothing conducts; the `transform` gives 0"),
        (GREY, {"transform": "value * x"}, "transform: .* cannot depend on x"),
        (GREY, {"transform": "10**val"}, "transform: unknown name .*value"),
        (GREY, {"transform": np.exp}, "transform: expected a formula of `value`"),
        (np.tile(FULL, (5, 5, 1, 1)), {"transform": "value", "order": "yx"}, "are full tensors"),
        (GREY, {"phases": {0: {"between": [3, 1]}}}, r"phases\.0\.between: .* the wrong order"),
        (GREY, {"phases": {0: {"between": [[1, 2], [2, 1]]}}}, "the wrong order"),
        (GREY, {"phases": {0: {"between": [FULL, 2.5]}}}, "must be positive semidefinite"),
        (GREY, {"phases": {0: {"between": [[1, 2e-16], [[1, 0], [0, 1e-16]]]}}}, "wrong order"),
        (
            [[1, 1]] * 2,
            {"phases": {1: {"between": [[[8, 2], [2, 1]], [[99, 2], [2, 1]]]}}, "floor": 4},
            r"coefficient\.floor: raises the range of phase 1 to two tensors that are in no order",
        ),
        (GREY, {"phases": {0: {"between": [-1, 1]}}}, r"phases\.0\.between: must be 0 or more"),
        (GREY, {"phases": {0: {"between": 1}}}, r"expected \[least, greatest\]"),
        (GREY, {"phases": {0: {"betwen": [0, 1]}}}, r"phases\.0\.betwen: unknown key.*between"),
        (GREY, {"phases": {0: "outisde"}}, r"phases\.0: .*outside"),
        (GREY, {"phases": {0: [[2, 1], [0, 2]]}}, r"phases\.0: the tensor .* is not symmetric"),
        (GREY, {"phases": {0: [[1, 2], [2, 1]]}}, r"phases\.0: .*has the eigenvalue -1"),
        (GREY, {"phases": {0: [[1, 0], [0]]}}, r"phases\.0: a full tensor is d lists"),
        (GREY, {"phases": {0: FULL, 1: [1, 2, 3]}}, "differ in length"),
        (np.ones((2, 2, 2)), {"phases": {1: FULL}}, "has 2 rows, but the medium is 3D"),
        (GREY, {"phases": {"0-255": "outside"}}, "nothing conducts"),
    ],
)
def test_bad_input_names_its_key_and_cause(values, keys, message):
    with pytest.raises(InputError, match=message):
        medium(values, **keys)


def core(shape, axis, radius=0.5, centre=0.5):
    points = (np.indices(shape).T + 0.5) / shape - centre
    return radius >= np.linalg.norm(np.delete(points, axis, axis=-1), axis=-1).T


@pytest.mark.parametrize(
    ("inside", "shape"),
    [
        (core((6, 24, 24), [0]), "a cylinder along z"),
        (core((50, 50, 9), [2], 0.42, 0.53), "a cylinder along x"),
        (core((300, 300), []), "a disc"),
    ],
)
def test_unmarked_cylinders_draw_a_warning(inside, shape):
    pores = np.random.default_rng(0).random(inside.shape) < 0.3
    for values in (inside, inside & pores, ~inside | pores):
        assert f"looks like {shape}" in medium(values, phases={0: 0, 1: 1}).warnings[0]
    assert not medium(inside * (1 + pores), phases={0: "outside", 1: 0, 2: 1}).warnings


def test_other_shapes_draw_none():
    pores = np.random.default_rng(0).random((30, 30, 30)) < 0.3
    pores[::29, ::29, ::29] = False
    fibre = np.where(core((6, 24, 24), [0], 0.45), 10.0, 1.0)
    ball, thin = core((20, 20, 20), []), core((6, 40, 40), [0], 0.2)
    for values in (pores, np.pad(pores, 3), fibre, ball, thin, np.ones((20, 20))):
        assert not medium(1.0 * values).warnings

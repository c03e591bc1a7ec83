"""Cores, tensors by label and uncertain phases, against closed forms and plain solves."""

import json

import numpy as np
import pytest

import msfem_dolfinx
from msfem_dolfinx.core.errors import InputError

TENSOR_MATRICES = {"fine": {"assembly": "tensor"}}
METHODS = {"voxels": {"method": "voxels"}, "multiscale": TENSOR_MATRICES}


def upscale(labels, phases, conditions="fixed", method="voxels", spacing=None, **keys):
    """`labels` are indexed in x, y, z order."""
    coefficient = {"array": labels.T, "phases": phases, "spacing": spacing}
    config = {"coefficient": coefficient, "upscale": {"conditions": conditions, **keys}}
    summary = msfem_dolfinx.upscale(config | METHODS[method]).summary
    assert summary["guarantee"] == "strict"
    return summary


def assert_spans(interval, least, greatest=None, share=1e-3):
    greatest = least if greatest is None else greatest
    assert least - share * abs(least) <= interval["lower"] <= least
    assert greatest <= interval["upper"] <= greatest + share * abs(greatest)


def laminate_tensor(layers, shares):
    """Of layers across x: the flux along x and the gradients along the others are the same."""
    across = 1 / (shares @ (1 / layers[:, 0, 0]))
    slopes = layers[:, 0] / layers[:, :1, 0]
    rest = layers - layers[:, :1, :1] * slopes[:, :, None] * slopes[:, None, :]
    return across * np.outer(shares @ slopes, shares @ slopes) + np.tensordot(shares, rest, 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_laminate_of_full_tensors(dim):
    first = [[2, 1, 0.3], [1, 2, -0.5], [0.3, -0.5, 1]]
    second = [[30, -4, 6], [-4, 9, 2], [6, 2, 20]]
    layers = 1e-15 * np.array([first, second, 3 * np.eye(3)])[:, :dim, :dim]
    labels = np.broadcast_to([0, 1, 1, 2], (*[2] * (dim - 1), 4)).T
    phases = {0: layers[0].tolist(), 1: layers[1].tolist(), 2: 3e-15}
    found = upscale(labels, phases, "periodic", "multiscale", spacing=1e-6)["effective"]
    exact = laminate_tensor(layers, np.array([0.25, 0.5, 0.25]))
    for i, j in np.ndindex(dim, dim):
        assert_spans(found["xyz"[i] + "xyz"[j]], exact[i, j])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_laminate_with_a_range(dim, method):
    labels = np.broadcast_to([0, 1, 1, 0, 1], (*[2] * (dim - 1), 5)).T
    summary = upscale(labels, {0: 1, 1: {"between": [0.1, 0.3]}}, method=method, tolerance=1e-4)
    across, along = (
        [1 / (0.4 + 0.6 / k) for k in (0.1, 0.3)],
        [0.4 + 0.6 * k for k in (0.1, 0.3)],
    )
    assert_spans(summary["effective"]["xx"], *across)
    assert_spans(summary["effective"]["yy"], *along)
    assert summary["converged"] and summary["between"]["data_share"]["xx"] > 0.999
    assert summary["between"]["data_width"]["yy"] == pytest.approx(0.12, rel=1e-6)
    assert (summary["reuss"]["xx"], summary["voigt"]["xx"]) == pytest.approx((across[0], along[1]))
    assert {step["medium"] for step in summary["history"]} == {"least", "greatest"}


def cylinder(count=12, length=3):
    offsets = np.arange(count) - (count - 1) / 2
    return np.repeat((np.hypot(offsets[:, None], offsets) < count / 2)[..., None], length, axis=2)


@pytest.mark.parametrize(
    ("method", "conditions"), [("voxels", "fixed"), ("voxels", "periodic"), ("multiscale", "fixed")]
)
def test_an_open_cylinder(method, conditions):
    inside = cylinder(6, 2) if method == "multiscale" else cylinder()
    phases = {0: "outside", 1: 2e-9}
    summary = upscale(inside, phases, conditions, method, spacing=3e-6, directions="z")
    assert summary["conducting_fraction"] == 1 and not summary["warnings"]
    assert summary["sample_fraction"] == pytest.approx(inside.mean())
    assert summary["connected_fraction"]["z"] == pytest.approx(1)
    assert_spans(summary["effective"]["zz"], 2e-9)
    assert_spans(summary["tortuosity"]["z"], 1)
    assert_spans(summary["formation_factor"]["z"], 1)


def test_the_outside_changes_nothing_but_a_void_does():
    pores = (np.random.default_rng(1).random((8, 7)) < 0.8) + 1
    pores[:, :2], pores[3, 3], pores[[2, 4, 3, 3], [3, 3, 2, 4]] = 2, 2, 1  # one pore is closed
    padded, phases = np.pad(pores, [(0, 0), (2, 3)]), {0: "outside", 1: 0, 2: 1}
    bare, marked = upscale(pores, phases), upscale(padded, phases)
    for key in ("conducting_fraction", "voigt"):
        assert marked[key] == pytest.approx(bare[key])
    assert marked["effective"]["xx"] == pytest.approx(bare["effective"]["xx"], rel=2e-3)
    assert marked["connected_fraction"]["x"] == pytest.approx(bare["connected_fraction"]["x"])
    assert "Crop y to [2, 9]" in marked["warnings"][0]
    void = upscale(padded, phases | {0: 0})
    assert void["conducting_fraction"] == pytest.approx(bare["conducting_fraction"] * 7 / 12)


def overlaps(inner, outer):
    """Whether the true value can lie in both."""
    return inner["lower"] <= outer["upper"] and outer["lower"] <= inner["upper"]


@pytest.mark.parametrize(
    ("conditions", "least"), [("fixed", 0), ("periodic", 0), ("linear", 0), ("flux", 0.05)]
)
def test_twenty_media_within_a_range(conditions, least):
    random = np.random.default_rng(2)
    labels = random.choice(3, (6, 6), p=[0.15, 0.35, 0.5])
    labels[:, 0] = labels[0] = 2
    phases = {0: least, 1: {"between": [least, 1]}, 2: 1}
    whole = upscale(labels, phases, conditions)
    for draw in range(20):
        band = random.random(labels.shape)
        band = band < draw / 12 if draw < 13 else band**3
        values = np.choose(labels, [least, least + (1 - least) * band, 1])
        config = {"coefficient": values.T, "upscale": {"conditions": conditions}}
        one = msfem_dolfinx.upscale(config | METHODS["voxels"]).summary
        for key in ("effective", "tortuosity", "formation_factor"):
            for name, interval in one.get(key, {}).items() if key in whole else ():
                assert overlaps(interval, whole[key][name]), (draw, key, name)
    assert ("formation_factor" in whole) == (least == 0)
    assert whole["between"]["least"]["voigt"]["xx"] < whole["voigt"]["xx"]


def test_entries_off_the_diagonal_leave_the_range_of_the_two_ends():
    """Both ends are isotropic, and yet the band may be a laminate at 45 degrees."""
    whole = upscale(np.zeros((4, 4), dtype=int), {0: {"between": [1, 9]}}, "periodic")
    assert_spans(whole["effective"]["xy"], -4, 4)
    stairs = np.add.outer(range(8), range(8)) % 8 // 4
    one = upscale(stairs, {0: 1, 1: 9}, "periodic")["effective"]["xy"]
    assert -4 < one["lower"] < one["upper"] < -1


def test_a_range_of_full_tensors():
    least, greatest = [[2, 1], [1, 2]], [[4, -0.5], [-0.5, 4]]
    phases = {0: {"between": [least, greatest]}}
    whole = upscale(np.zeros((2, 2), dtype=int), phases, "linear", "multiscale")["effective"]
    assert_spans(whole["xx"], 2, 4)
    assert_spans(whole["xy"], -0.75, 1.25)


def test_dead_ends_raise_the_tortuosity_above_that_of_both_ends():
    labels = np.array([[2, 1, 1]] * 6)  # an open channel along x, beside a band
    whole = upscale(labels, {1: {"between": [0, 1]}, 2: 1}, directions="x")
    for end in ("least", "greatest"):
        assert_spans(whole["between"][end]["tortuosity"]["x"], 1)
    comb = upscale(np.array([[1, 1, 1], [1, 0, 0]] * 3), {0: 0, 1: 1}, directions="x")
    assert 1.5 < comb["tortuosity"]["x"]["lower"] < whole["tortuosity"]["x"]["upper"]
    assert_spans(whole["tortuosity"]["x"], 1, 3)
    assert_spans(whole["formation_factor"]["x"], 1, 3)


def test_a_bypass_lowers_the_tortuosity_below_that_of_both_ends():
    """The band is a gap in one channel, and a closed pore."""
    labels = np.array([[2, 0, 0, 0, 2]] * 7)
    labels[3, 0], labels[1:6, 2] = 1, 1
    whole = upscale(labels, {0: 0, 1: {"between": [0, 1]}, 2: 1}, directions="x")
    for end in ("least", "greatest"):
        assert whole["between"][end]["tortuosity"]["x"]["lower"] > 1.3
    assert whole["tortuosity"]["x"]["lower"] == 1  # which the two channels alone have


def test_the_formation_factor_of_an_uncertain_fluid():
    whole = upscale(np.array([[0, 1]] * 2), {0: 0, 1: {"between": [2, 3]}}, directions="x")
    assert_spans(whole["formation_factor"]["x"], 2 / 1.5, 3 / 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pore", [1, 0])
def test_a_least_medium_that_does_not_percolate(method, pore):
    labels = np.array([[0, 0], [1, 1], [0, 0]])
    summary = upscale(labels, {0: pore, 1: {"between": [0, 1]}}, method=method, tolerance=0.01)
    assert_spans(summary["effective"]["xx"], 0, pore)
    assert summary["between"]["least"]["conducting_fraction"] == pytest.approx(pore * 2 / 3)
    assert summary["tortuosity"]["x" if pore else "y"]["upper"] == np.inf and summary["converged"]
    assert "With the lower end of each range" in summary["warnings"][-1]


def test_blocks_have_their_own_range_and_outside():
    labels = np.array([[0, 0, 1, 1, 2, 2, 2, 0]] * 4)
    phases = {0: "outside", 1: {"between": [2, 3]}, 2: 5}
    summary = upscale(labels, phases, directions="x", blocks=[1, 4])
    rows = summary["blocks"]
    assert [row.get("sample_fraction") for row in rows] == [0, None, None, 0.5]
    assert [row["conducting_fraction"] for row in rows] == [0, 1, 1, 1]
    for row, ends in zip(rows[1:], [(2, 3), (5, 5), (5, 5)], strict=True):
        assert_spans(row["effective"]["xx"], *ends)
    assert_spans(summary["block_spread"]["xx"], 2, 5)
    assert_spans(summary["effective"]["xx"], 19 / 5, 21 / 5)


CHANNEL = {
    "coefficient": {
        "array": np.array([[0.0] * 4, [0.3] * 4, [0.7] * 4]),
        "transform": "ceil(2 * value)",
        "phases": {0: "outside", 1: [2, 1], 2: 6},
    },
    "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}},
    "source": {"phases": {0: 0, 1: 2, 2: 6}},
    "quantities": {"out": {"flux": "xmax"}, "u": {"mean": [[0, 0], [4, 3]]}},
}


@pytest.mark.parametrize("method", METHODS)
def test_a_run_on_a_marked_sample(method):
    """The source is that of u = x (4 - x) / 2 in both phases."""
    result = msfem_dolfinx.run(CHANNEL | METHODS[method])
    assert result.summary["conducting_fraction"] == 1 and result.guarantee == "strict"
    assert_spans(result.quantities["u"], 4 / 3, share=0.02)
    assert abs(result.quantities["out"]["value"]) == pytest.approx(16, rel=1e-3)


def test_a_source_has_a_transform_of_its_own():
    source = {"array": np.array([[0.0] * 4, [1.0] * 4, [3.0] * 4]), "transform": "2 * value"}
    result = msfem_dolfinx.run(CHANNEL | METHODS["voxels"] | {"source": source})
    assert_spans(result.quantities["u"], 4 / 3, share=0.02)


def test_a_store_of_a_marked_sample(tmp_path):
    np.save(tmp_path / "grey.npy", CHANNEL["coefficient"]["array"])
    phases = {0: "outside", 1: [[2, 1e-9], [1e-9, 1]], 2: 2}
    coefficient = {"file": tmp_path / "grey.npy", "transform": "ceil(2 * value)", "phases": phases}
    config = CHANNEL | TENSOR_MATRICES | {"coefficient": coefficient, "source": 0}
    msfem_dolfinx.write_store(config, tmp_path / "store")
    with msfem_dolfinx.open_store(tmp_path / "store") as store:
        result = store.query(source=2, quantities={"own": {"mean": [[0, 0], [2, 3]]}})
        assert overlaps(result.quantities["own"], {"lower": 4 / 3 - 1e-8, "upper": 4 / 3 + 1e-8})
        assert result.evaluate([[2.0, 1.5]]) == pytest.approx(2, rel=1e-3)


def test_a_range_is_refused_where_it_has_no_meaning(tmp_path):
    config = {"coefficient": {"array": np.eye(2), "phases": {0: 1, 1: {"between": [0, 1]}}}}
    for call in (msfem_dolfinx.run, lambda own: msfem_dolfinx.write_store(own, tmp_path / "s")):
        with pytest.raises(InputError, match=r"coefficient\.phases: `between` is for `msfem upsc"):
            call(config)
    with pytest.raises(InputError, match="the voids that a range from 0 allows"):
        msfem_dolfinx.upscale(config | {"upscale": {"conditions": "flux"}})


ON_RANKS = """
import json
from mpi4py import MPI
import msfem_dolfinx

coefficient = {
    "random": {"shape": [10, 9, 8], "length": 1.5, "seed": 5},
    "transform": "where(value < 0.3, 0, where(value < 0.6, 1, 2))",
    "phases": {0: "outside", 1: {"between": [0, 1]}, 2: 1},
}
config = {"coefficient": coefficient, "method": "voxels", "upscale": {"directions": "z"}}
comms = MPI.COMM_WORLD, MPI.COMM_SELF
found = [msfem_dolfinx.upscale(config, comm=comm).summary for comm in comms]
if MPI.COMM_WORLD.rank == 1:
    print(json.dumps(found))
"""


def test_ranks_agree(mpirun):
    process = mpirun(3, "-c", ON_RANKS)
    assert process.returncode == 0, process.stderr
    shared, alone = json.loads(process.stdout)
    for key in ("medium", "sample_fraction", "conducting_fraction", "warnings"):
        assert shared[key] == alone[key]
    assert shared["effective"]["zz"] == pytest.approx(alone["effective"]["zz"], rel=1e-2)

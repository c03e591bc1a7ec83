"""Good voxels that meet along edges or at corners, against closed forms and duality."""

import json

import numpy as np
import pytest
from lattices import lattice_of
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.sharpen import corrections, space
from msfem_dolfinx.sharpen import space as spaces
from msfem_dolfinx.sharpen.contacts import find_contacts
from msfem_dolfinx.sharpen.network import long_range

METHODS = ["voxels", "multiscale"]


def effective(values, method="voxels", axis="x", conditions="fixed", comm=MPI.COMM_SELF, **keys):
    asked = {"conditions": conditions, "directions": [axis]}
    config = {"coefficient": {"array": values} | keys.pop("file", {}), "upscale": asked} | keys
    config |= {"method": method} if method == "voxels" else {"fine": {"assembly": "tensor"}}
    result = msfem.upscale(config, comm=comm)
    assert result.guarantee == "strict"
    return result.effective[2 * axis]["lower"], result.effective[2 * axis]["upper"]


def scattered(shape, contrast, voids=0.0, seed=0):
    drawn = np.random.default_rng(seed).random(shape)
    return np.where(drawn < 0.3, contrast, 1.0) * (drawn < 1 - voids)


def test_each_edge_gets_its_own_exponent():
    def powers(values):
        found = find_contacts(lattice_of(np.array(values, dtype=float)))
        return found and found.powers

    assert powers([[1e4, 1], [1, 1e4]]) == pytest.approx([4 / np.pi * np.arctan(1e-2)], rel=0.01)
    assert powers([[1e4, 1], [0, 1e4]]) == pytest.approx([2 / np.pi * np.sqrt(2e-4)], rel=0.01)
    for mild in ([[1e4, 0], [0, 1e4]], [[1e4, 1], [1, 1]], [[1e4, 1e4], [1, 1]], [[5, 1], [1, 5]]):
        assert powers(mild) is None
    corner = np.ones((2, 2, 2))
    corner[0, 0, 0] = corner[1, 1, 1] = 100
    assert powers(corner) == ()
    many = powers(np.exp(6 * np.random.default_rng(0).normal(size=(30, 30))))
    assert len(many) == 10 and many == tuple(sorted(many))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
@pytest.mark.parametrize("contrast", [1e4, 1e8, 1e12])
def test_a_checkerboard_has_the_geometric_mean(method, conditions, contrast):
    board = 1e-15 * contrast ** (np.indices((4, 4)).sum(axis=0) % 2)
    lower, upper = effective(board, method, conditions=conditions, file={"spacing": 1e-6})
    assert lower <= 1e-15 * contrast**0.5 <= upper
    assert contrast > 1e8 or upper < 1.02 * lower


def test_stretched_voxels_have_the_contacts_of_their_metric():
    """Stretching x by 30 and A along it by 900 leaves an even board."""
    board = 1e4 ** (np.indices((4, 4)).sum(axis=0) % 2)
    lower, upper = effective(board[..., None] * [900, 1], file={"spacing": [30, 1], "order": "yx"})
    assert lower <= 900 * 100 <= upper < 1.02 * lower
    lower, upper = effective(board, file={"spacing": [30, 1]})
    dual = effective(1 / board, axis="y", file={"spacing": [30, 1]})
    assert lower * dual[0] <= 1 <= upper * dual[1] and upper < 1.03 * lower


@pytest.mark.parametrize("method", METHODS)
def test_a_medium_and_its_inverse_are_dual(method):
    """Keller: in a plane, A along x and 1 / A along y have the product 1."""
    values = np.exp(4 * np.random.default_rng(1).normal(size=(9, 8)))
    first, second = effective(values, method), effective(1 / values, method, "y")
    assert 0.98 < first[0] * second[0] <= 1 <= first[1] * second[1] < 1.02


@pytest.mark.slow
def test_columns_that_touch_along_their_edges_have_the_geometric_mean():
    board = 1e4 ** (np.indices((3, 4, 4))[1:].sum(axis=0) % 2)
    lower, upper = effective(board)
    assert lower <= 100 <= upper < 1.03 * lower


@pytest.mark.slow
def test_nothing_flows_through_a_corner():
    """A chain of good voxels from side to side adds little more, however good they are."""
    values = np.ones((3, 3, 3))
    found = []
    for contrast in (1e3, 1e7):
        values[np.diag_indices(3, 3)] = contrast
        found.append(effective(values))
    assert found[0][0] <= found[1][1] < 1.1 * found[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("voids", [0, 0.3])
def test_both_methods_and_precisions_agree_on_a_narrow_interval(voids, monkeypatch):
    values = scattered((6, 5, 5), 1e3, voids)
    found = [effective(values, method, conditions="periodic") for method in METHODS]
    monkeypatch.setattr(spaces, "_SINGLE_VOXELS", 0)
    lower, upper = np.transpose([*found, effective(values, conditions="periodic")])
    assert lower.max() <= upper.min() and (upper < 1.06 * lower).all()


def test_net_fluxes_move_around_voids():
    """The two-point network misjudges narrow throats, and no curl can mend that."""
    values = np.ones((12, 12))
    values[6:, 2:-2:2] = values[5, 1:-1] = 0
    values[6::2, 2:-2:4] = values[7::2, 4:-2:4] = 1
    first = effective(values, estimator={"sharpen": 200})
    last = effective(values, adapt={"tolerance": 1e-6, "max_iterations": 3})
    assert first[0] < last[0] <= last[1] and np.diff(last) < np.diff(first) / 2


def test_the_richer_space_goes_on_from_the_last_solution():
    config = {"coefficient": scattered((12, 12), 30.0), "upscale": {"directions": ["x"]}}
    config |= {"method": "voxels", "adapt": {"tolerance": 1e-6, "max_iterations": 5}}
    history = msfem.upscale(config).history
    assert [step["action"].endswith("richer space") for step in history].count(True) == 2
    widths = [step["measure"] for step in history]
    assert widths == sorted(widths, reverse=True) and widths[-1] < 0.7 * widths[0]


def test_a_network_that_nothing_holds_gives_a_direction_in_single_precision(monkeypatch):
    """The residual then sums to zero only to seven digits."""
    monkeypatch.setattr(space, "_SINGLE_VOXELS", 0)
    monkeypatch.setattr(long_range, "_POTENTIAL_TOLERANCE", 1e-20)
    moves = []

    def direction(*given):
        moves.append(long_range.direction(*given))
        return moves[-1]

    monkeypatch.setattr(corrections, "direction", direction)
    adapt = {"tolerance": 1e-6, "max_iterations": 3}
    effective(scattered((24, 24), 1e3), conditions="periodic", adapt=adapt)
    assert moves[0].dtype == np.float32 and 0 < max(np.abs(own).max() for own in moves) < 1e3


def on_ranks(comm):
    plane, solid = scattered((40, 70), 1e5, 0.1), scattered((9, 4, 17), 1e5, 0.1)
    found = [effective(plane, conditions=c, comm=comm) for c in ("fixed", "periodic")]
    return [*found, effective(solid, conditions="periodic", comm=comm)]


@pytest.mark.slow
def test_ranks_share_the_contacts_between_them(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(np.array(on_ranks(MPI.COMM_SELF)), rel=1e-4)


if __name__ == "__main__":
    answers = on_ranks(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answers))

"""`run` by the voxel method, against closed forms, DOLFINx and the multiscale method."""

import numpy as np
import porous_reference
import pytest
from mpi4py import MPI
from problems import voxel_medium

import msfem_dolfinx as msfem
from msfem_dolfinx.sharpen.network import pieces

VOXELS = {"method": "voxels"}
MULTISCALE = {"fine": {"degree": 1, "assembly": "tensor"}}
ENDS = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}


def robin(h, ambient):
    return {"robin": {"coefficient": h, "ambient": ambient}}


def ends(result, name):
    return result.quantities[name]["lower"], result.quantities[name]["upper"]


def assert_holds(result, name, exact, width=np.inf):
    lower, upper = ends(result, name)
    assert result.guarantee == "strict" and lower <= exact <= upper and upper - lower < width


@pytest.mark.parametrize("method", [VOXELS, MULTISCALE])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("size", "k", "level"), [(1, 1, 0), (1e-6, 1e-15, 1e7)])
def test_a_heated_laminate_that_is_cooled_on_one_side(method, dim, size, k, level):
    """Along x, with u = level at 0, and a Robin side at the far end."""
    random = np.random.default_rng(dim)
    layers, heat, h = random.uniform(1, 9, 6), random.normal(size=6), 0.7
    # The flux is s0 less the heat so far, and meets h (ambient - u) with an ambient value of 2.
    spent = np.append(0, np.cumsum(heat))
    lag = (spent[:-1] + heat / 2) / layers
    s0 = (spent[-1] + h * (2 + lag.sum())) / (1 + h * (1 / layers).sum())
    u = np.append(0, np.cumsum(s0 / layers - lag))
    means = (u[1:] + u[:-1]) / 2 + heat / layers / 12
    mean = means.mean()
    shape, area = (3, 2)[: dim - 1], 3 * 2 ** (dim - 2)
    config = {
        "coefficient": {"array": k * np.tile(layers, (*shape, 1)), "spacing": size},
        "source": {"array": k / size**2 * np.tile(heat, (*shape, 1))},
        "boundary": {"xmin": {"dirichlet": level}, "xmax": robin(h * k / size, level + 2)},
        "quantities": {
            "mean": {"mean": [[0] * dim, [9 * size] * dim]},
            "wall": {"mean": "xmax"},
            "in": {"flux": "xmin"},
            "out": {"flux": "xmax"},
            "drop": {"sum": {"wall": 1, "mean": -1}},
        },
    }
    result, unit = msfem.run(config | method), k * size ** (dim - 2) * area
    assert_holds(result, "mean", level + mean, 1e-4)
    assert_holds(result, "wall", level + u[-1], 1e-4)
    assert_holds(result, "drop", u[-1] - mean, 1e-4)
    assert_holds(result, "in", -s0 * unit, 1e-4 * unit)
    assert_holds(result, "out", (s0 - spent[-1]) * unit, 1e-4 * unit)
    if not level:  # the squared error is twice the excess of potential energy
        energy = np.sum(((s0 - spent[:-1] - heat / 2) ** 2 + heat**2 / 12) / layers)
        least = (energy + h * (2 - u[-1]) ** 2) / 2 - heat @ means
        error = np.sqrt(2 * (result.potential_energy - unit * least))
        assert 0.99 * error < result.error_lower_bound <= error * (1 + 1e-12)
        assert error * (1 - 1e-12) <= result.error_bound < 1.05 * error
    assert result.summary["sharpening"]["relative_error_bound"] < result.relative_error_bound / 3


@pytest.mark.parametrize("shape", [(7, 6), (4, 3, 4)])
@pytest.mark.parametrize("floating", [False, True])
def test_an_independent_enclosure_agrees(shape, floating):
    random, dim = np.random.default_rng(len(shape)), len(shape)
    mask = porous_reference.held(random.random(shape) > 0.1, ["xmin"])
    values, source = mask * np.exp(random.normal(size=shape)), mask * random.normal(size=shape)
    nodes = [np.cumsum(np.append(0, random.uniform(0.5, 1, n))) for n in shape]
    volumes = mask * np.prod(np.meshgrid(*map(np.diff, nodes), indexing="ij"), axis=0)
    data, boundary = {"ymax": 0.3}, {"ymax": {"neumann": 0.3}}
    if floating:
        inflow = 0.3 * (volumes[:, -1] / np.diff(nodes[1])[-1]).sum()
        source -= mask * ((source * volumes).sum() + inflow) / volumes.sum()
    else:
        data["xmin"], boundary["xmin"] = lambda x: 2 + x[1], {"dirichlet": "2 + y"}
    grid = porous_reference.Grid(values, nodes, [] if floating else ["xmin"])
    inner = [x[1:-1] for x in nodes]
    pair = grid.solve(lambda x: source[tuple(map(np.searchsorted, inner, x))], data)
    box, order = [[0] * dim, [x[2] for x in nodes]], "xyz"[:dim]
    config = {
        "coefficient": {
            "array": values,
            "order": order,
            "spacing": [np.diff(x).tolist() for x in nodes],
        },
        "source": {"array": source},
        "boundary": boundary,
        "quantities": {"mean": {"mean": box}, "rate": {"flux": "xmin"}},
    }
    result = msfem.run(config | VOXELS)
    norm = np.mean(pair.energy_norm)
    assert abs(result.energy_norm - norm) <= result.error_bound
    if floating:  # the error is then all in the potential energy, which is -norm^2 / 2 at best
        error = np.sqrt(2 * result.potential_energy + np.square(pair.energy_norm))
        assert result.error_lower_bound <= error[1] and error[0] <= result.error_bound
        other = ends(msfem.run(config | MULTISCALE), "mean")
        known = {"mean": other, "rate": (0, 0)}
    else:
        known = {"mean": pair.mean(np.array(box)), "rate": pair.flux_through("xmin")}
    for name, (low, high) in known.items():
        lower, upper = ends(result, name)
        assert max(lower, low) <= min(upper, high) and upper - lower <= 0.1 * max(abs(low), 1)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("h", [1e-3, 30])
def test_both_methods_sharpen_robin_sides_alike(dim, h):
    """The multiscale grid is graded where those meet the Dirichlet side."""
    values = np.where(np.random.default_rng(0).random((4, 3, 5)[-dim:]) < 0.4, 20.0, 1.0)
    boundary = {"xmin": {"dirichlet": 1}, "ymax": robin(h, 1), "xmax": robin(2 * h, -1)}
    config = {"coefficient": values, "source": 1, "boundary": boundary}
    config |= {"quantities": {"wall": {"mean": "ymax"}, "loss": {"flux": "xmax"}}}
    plain = msfem.run(config | MULTISCALE | {"estimator": {"sharpen": 0}})
    results = [msfem.run(config | method) for method in (VOXELS, MULTISCALE)]
    for name in config["quantities"]:
        lower, upper = np.transpose([ends(result, name) for result in (*results, plain)])
        assert lower.max() <= upper.min() and (upper - lower)[1] < (upper - lower)[2] / 3
    assert all(own.error_bound < 1.5 * own.error_lower_bound for own in results)


def test_a_flux_that_does_not_balance_its_source_pays_for_it(monkeypatch):
    monkeypatch.setattr(pieces.PieceNetwork, "balance", lambda *_: None)
    monkeypatch.setattr("msfem_dolfinx.sharpen.network.two_point._ITERATIONS", 0)
    config = {"coefficient": np.ones((2, 8)), "source": 1, "boundary": {"xmin": {"dirichlet": 0}}}
    result = msfem.run(config | VOXELS | {"quantities": {"end": {"mean": "xmax"}}})
    assert_holds(result, "end", 32)
    assert result.error_bound >= np.sqrt(2 * 8**3 / 3)


@pytest.mark.parametrize("method", [VOXELS, MULTISCALE | {"coarse": {"cells": 1}}])
def test_a_flux_with_a_source_to_meet_is_not_scaled(method):
    """On one voxel with held sides u_H is zero, and a flux scaled to zero would close the gap."""
    result = msfem.run(
        voxel_medium(np.ones((1, 1))) | {"source": 1, "estimator": {"sharpen": 1}} | method
    )
    waves = np.pi * np.arange(1, 999, 2)
    torsion = np.sqrt(1 / 12 - np.sum(16 / waves**5 * np.tanh(waves / 2)))
    assert (
        result.guarantee == "strict" and result.error_lower_bound <= torsion <= result.error_bound
    )
    assert result.summary["sharpening"]["relative_error_bound"] > 0.09


def test_tolerances_are_met():
    values = np.where(np.random.default_rng(0).random((64, 64)) < 0.4, 20.0, 1.0)
    config = {"coefficient": values, "source": 0, "boundary": ENDS}
    config |= {"quantities": {"rate": {"flux": "xmax"}}}
    first = msfem.run(config)
    width = np.ptp(ends(first, "rate"))
    narrow = msfem.run(config | {"adapt": {"quantity": "rate", "width": width / 2}})
    assert narrow.summary["method"] == "voxels" and narrow.converged
    assert np.ptp(ends(narrow, "rate")) <= width / 2
    bound = 0.8 * first.summary["sharpening"]["relative_error_bound"]
    adapted = msfem.run(config | VOXELS | {"adapt": {"tolerance": bound}})
    assert adapted.converged and adapted.summary["sharpening"]["relative_error_bound"] <= bound


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"source": "x"}, "the source is not a number"),
        ({"wells": {"a": {"at": [9, 9], "radius": 0.1, "rate": 1}}}, "`wells` is set"),
        ({"boundary": {"xmin": {"dirichlet": "y*y"}}}, "not those of one affine function"),
        ({"boundary": {"xmin": {"dirichlet": "y"}, "xmax": {"dirichlet": 0}}}, "one affine"),
        ({"boundary": ENDS | {"ymin": {"neumann": "x"}}}, "the data on ymin vary along it"),
        ({"boundary": {"ymin": robin("1 + x", 0)}}, "the data on ymin vary along it"),
        ({"boundary": {"ymin": robin(1, "x")}}, "the data on ymin vary along it"),
        ({"quantities": {"q": {"point": [3, 3]}}}, "the quantity 'q' is a `point`"),
        ({"quantities": {"q": {"integral": "x"}}}, "has a weight that varies"),
        ({"quantities": {"q": {"mean": [[0, 0], [2, 2.5]]}}}, "has a box that cuts through voxels"),
        ({"quantities": {"q": {"flux": "xmin"}}}, "a Dirichlet side that touches another"),
    ],
)
def test_what_it_cannot_do_goes_to_the_multiscale_method(keys, reason):
    config = {"coefficient": np.ones((64, 64))} | keys
    (line,) = (line for line in msfem.check(config) if line.startswith("method: "))
    assert line.startswith("method: multiscale, since") and reason in line
    with pytest.raises(msfem.InputError, match=f"method: `voxels` cannot be used.*{reason}"):
        msfem.run(config | VOXELS)


def on_ranks():
    random = np.random.default_rng(0)
    for shape in ((40, 70), (3, 4, 17)):
        values, source = np.exp(0.4 * random.normal(size=shape)), random.normal(size=shape)
        config = {"coefficient": values, "source": {"array": source - source.mean()}}
        config["quantities"] = {"wall": {"mean": "ymax"}, "loss": {"flux": "all"}}
        cooled = {"xmax": robin(3, 1), "ymax": robin(0.1, 0), "xmin": {"neumann": 2}}
        for keys in (VOXELS | {"boundary": {"all": {"neumann": 0}}}, VOXELS | {"boundary": cooled}):
            together, alone = (
                msfem.run(config | keys, comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            width = np.ptp(ends(alone, "wall"))
            assert ends(together, "wall") == pytest.approx(ends(alone, "wall"), abs=width / 5)
    config |= MULTISCALE | {
        "boundary": cooled,
        "coarse": {"cells": [3, 1, 2]},
        "estimator": {"sharpen": 9},
    }
    together, alone = (msfem.run(config, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert together.error_bound == pytest.approx(alone.error_bound, rel=1e-3)


@pytest.mark.slow
def test_ranks_agree(mpirun):
    done = mpirun(3, "-m", "mpi4py", "-c", "import test_voxel_run as t; t.on_ranks()")
    assert done.returncode == 0, done.stderr

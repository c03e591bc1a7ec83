"""Traced callables are enclosed, opaque ones are `sampled`, and a false period is refused."""

import json

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.output.report import format_summary

SMALL = {
    "coefficient": 1,
    "coarse": {"cells": 2},
    "fine": {"cells": 2, "degree": 1, "assembly": "tensor"},
    "output": {"pictures": False},
}
HELD = {"xmin": {"dirichlet": 0}}
ACROSS = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
INFLOW = {"quantities": {"q": {"flux": "xmin"}}, "fine": {"assembly": "tensor"}}


def well(x):
    return (np.hypot(x[0] - 0.4137, x[1] - 0.6271) < 0.001) / (np.pi * 0.001**2)


def layer(x):
    return np.where(abs(x[0] - 0.4137) < 5e-05, 1e-06, 1.0)


def opaque(x):
    return 1 + np.asarray(x)[1]


def opaque_zero(x):
    return 0 * np.asarray(x)[1]


def findings(comm):
    configs = {
        "well": {"coefficient": 1, "source": well, "boundary": HELD},
        "layer": {"coefficient": layer, "boundary": ACROSS},
        "tensor": SMALL | {"coefficient": [layer, lambda x: 1], "boundary": ACROSS},
        "opaque": SMALL | {"source": opaque, "boundary": HELD},
    }
    results = {name: msfem.run(INFLOW | config, comm=comm) for name, config in configs.items()}
    defect = "(2 + sin(2*pi*x/0.1)) * where(abs(x - 0.7219) < 1e-06, 1e-09, 1)"
    periodic = {"coefficient": {"formula": defect, "period": 0.1}, "domain": {"box": [0, 1]}}
    with pytest.raises(msfem.InputError, match=r"cannot be proved to have the period 0\.1 along x"):
        msfem.run(periodic, comm=comm)
    return {name: (result.guarantee, result.quantities["q"]) for name, result in results.items()}


@pytest.mark.parametrize("ranks", [1, 3])
def test_what_a_callable_or_a_period_could_hide_is_found(ranks, mpirun):
    if ranks == 1:
        found = findings(MPI.COMM_SELF)
    else:
        done = mpirun(ranks, "-m", "mpi4py", __file__)
        assert done.returncode == 0, done.stderr
        found = json.loads(done.stdout)
    in_series = 1 / (1 - 1e-4 + 1e-4 / 1e-6)
    for name, exact in {"well": -1, "layer": in_series, "tensor": in_series}.items():
        label, inflow = found[name]
        assert label == "quadrature" and inflow["lower"] <= exact <= inflow["upper"], name
    assert found["opaque"][0] == "sampled"


def robin(coefficient, ambient):
    return {
        "boundary": HELD | {"xmax": {"robin": {"coefficient": coefficient, "ambient": ambient}}}
    }


@pytest.mark.parametrize(
    ("keys", "what"),
    [
        ({"coefficient": opaque}, "the coefficient"),
        ({"coefficient": [[2, opaque_zero], [0, "1 + x"]]}, "the coefficient"),
        ({"coefficient": {"formula": lambda x: 1 + opaque_zero(x), "period": 0.5}}, "the coef"),
        ({"source": opaque_zero}, "the source"),
        ({"boundary": {"all": {"dirichlet": opaque}}}, "the Dirichlet data"),
        ({"boundary": HELD | {"xmax": {"neumann": opaque}}}, "the Neumann data"),
        (robin(1, opaque), "the ambient values"),
        (robin(opaque, 1), "a Robin coefficient"),
        (robin(opaque_zero, 1), "a Robin coefficient"),
    ],
)
def test_an_opaque_callable_promises_nothing(keys, what):
    result = msfem.run(SMALL | {"source": 1} | keys)
    assert result.guarantee == "sampled"
    assert f"the callable for {what}" in result.warnings[0]
    text = format_summary(result.summary)
    assert "not guaranteed" in text.splitlines()[0] and "at most" not in text


def test_an_upscale_and_its_blocks_are_sampled():
    result = msfem.upscale(SMALL | {"coefficient": opaque, "upscale": {"blocks": [2, 1]}})
    assert {row["guarantee"] for row in [result.summary, *result.summary["blocks"]]} == {"sampled"}
    assert "Only sampled" in result.warnings[0]


def test_only_the_cases_of_a_study_with_an_opaque_callable_are_sampled(tmp_path):
    config = SMALL | {"study": {"source": [opaque, lambda x: 1 + x[1]]}}
    rows = msfem.study(config, output=tmp_path).rows
    assert [row["guarantee"] for row in rows] == ["sampled", "strict"]
    assert "est. " in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("keys", [{"coefficient": opaque}, robin(opaque_zero, 1)])
def test_a_store_of_an_opaque_callable_is_sampled(keys, tmp_path):
    assert "Only sampled" in msfem.write_store(SMALL | keys, tmp_path)["warnings"][0]
    boundary = HELD | {"xmax": {"robin": {"ambient": 1}}} if "boundary" in keys else None
    with msfem.open_store(tmp_path) as store:
        assert store.query(source=1, boundary=boundary).guarantee == "sampled"


def test_a_store_knows_its_traced_robin_coefficient_again(tmp_path):
    msfem.write_store(SMALL | robin(lambda x: 1 + x[1], 1), tmp_path)
    with (
        msfem.open_store(tmp_path, config=SMALL | robin(lambda x: 2 + x[1], 1)) as store,
        pytest.raises(msfem.InputError, match="the Robin coefficient is not the one"),
    ):
        store.query(boundary=HELD | {"xmax": {"robin": {"ambient": 1}}}).function()


def test_only_the_query_with_an_opaque_callable_is_sampled(tmp_path):
    msfem.write_store(SMALL, tmp_path)
    with msfem.open_store(tmp_path) as store:
        answers = store.queries(
            [{"source": opaque, "correct": False}, {"source": lambda x: 1 + x[1]}]
        )
    assert [answer.guarantee for answer in answers] == ["sampled", "strict"]
    assert answers[0].energy_norm == pytest.approx(answers[1].energy_norm, rel=1e-9)


if __name__ == "__main__":
    everywhere = findings(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(everywhere))

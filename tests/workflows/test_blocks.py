"""`upscale.blocks` gives each block the tensor that it has as a sample of its own."""

import csv
import json

import numpy as np
import pytest
from mpi4py import MPI
from problems import voxel_medium

import msfem_dolfinx as msfem
from msfem_dolfinx.workflows import blocks as workflow
from msfem_dolfinx.workflows import forecast

LAYERS = np.array([1.0, 9, 2, 50, 3, 3, 0.1, 4, 7])
WIDTHS = np.array([1.0, 2, 1, 3, 1, 1, 2, 1, 1])


def laminate(conditions):
    values = np.broadcast_to(LAYERS[:, None, None], (9, 4, 2)).copy()
    nodes = [np.cumsum([0, *WIDTHS]), np.arange(5.0), np.arange(3.0)]
    upscale = {"blocks": [2, 1, 2], "conditions": conditions}
    return voxel_medium(values, nodes) | {
        "upscale": upscale,
        "fine": {"assembly": "tensor", "degree": 1},
    }


def assert_exact(interval, value):
    assert interval["lower"] <= value * (1 + 1e-14) and value <= interval["upper"] * (1 + 1e-14)
    assert interval["upper"] - interval["lower"] < 1e-8 * value


@pytest.mark.slow
@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
def test_the_blocks_of_a_laminate_have_their_exact_tensors(conditions):
    blocks = msfem.upscale(laminate(conditions)).summary["blocks"]
    assert [block["index"] for block in blocks] == [list(at) for at in np.ndindex(2, 1, 2)]
    for block in blocks:
        own = slice(4, None) if block["index"][0] else slice(4)
        along = np.average(LAYERS[own], weights=WIDTHS[own])
        across = 1 / np.average(1 / LAYERS[own], weights=WIDTHS[own])
        for entry, value in {"xx": across, "yy": along, "zz": along}.items():
            assert_exact(block["effective"][entry], value)
        assert block["guarantee"] == "strict"


def test_blocks_of_a_formula():
    config = {"coefficient": "1 + x", "upscale": {"blocks": [2, 1], "directions": ["y"]}}
    summary = msfem.upscale(config | {"fine": {"cells": 2, "degree": 2}}).summary
    for block, value in zip(summary["blocks"], (1.25, 1.75), strict=True):
        assert_exact(block["effective"]["yy"], value)
    assert summary["block_spread"]["yy"] == pytest.approx({"lower": 1.25, "upper": 1.75})


def test_void_and_blocked_blocks_in_the_table_on_three_ranks(tmp_path, mpirun):
    pores = np.zeros((4, 4))
    pores[:, 0] = pores[2:, 2:] = 2
    np.save(tmp_path / "pores.npy", pores)
    config = {"coefficient": {"file": "pores.npy", "order": "xy"}, "upscale": {"blocks": 2}}
    (tmp_path / "case.yaml").write_text(json.dumps(config))
    done = mpirun(3, "-m", "msfem_dolfinx", "upscale", "case.yaml", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "blocks.csv").open() as file:
        rows = [
            [float(row[key]) for key in ("i", "j", "xx.lower", "yy.upper")]
            for row in csv.DictReader(file)
        ]
    assert np.array(rows) == pytest.approx(
        np.array([[0, 0, 1, 0], [0, 1, 0, 0], [1, 0, 1, 0], [1, 1, 2, 2]])
    )
    assert (tmp_path / "out" / "blocks.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("blocks", "words"), [([2, 2], "2 counts for"), ([2, 5, 1], "5 blocks along y")]
)
def test_blocks_that_do_not_fit_are_refused(blocks, words):
    with pytest.raises(msfem.InputError, match=f"upscale.blocks.*{words}"):
        msfem.upscale(laminate("fixed") | {"upscale": {"blocks": blocks}})


@pytest.mark.parametrize("command", [msfem.upscale, msfem.check])
@pytest.mark.parametrize("blocks", [1000, 100_000, [1, 100_001]])
def test_too_many_blocks_are_refused_before_any_solve(command, blocks, monkeypatch):
    monkeypatch.setattr(workflow, "upscale", None)
    with pytest.raises(msfem.InputError, match=r"upscale\.blocks: .* the limit is 100,000"):
        command({"coefficient": 1, "upscale": {"blocks": blocks}})


@pytest.mark.slow
@pytest.mark.parametrize("coefficient", [1, np.ones((70, 70))], ids=["formula", "voxels"])
def test_the_forecast_counts_the_blocks(coefficient, monkeypatch):
    clock = [0.0]

    def solve_block(*_):
        clock[0] += 0.5

    monkeypatch.setattr(forecast, "process_time", lambda: clock[0])
    monkeypatch.setattr(forecast, "solve_block", solve_block)
    lines = msfem.check({"coefficient": coefficient, "upscale": {"blocks": [60, 70]}})
    assert any("with its 4,200 blocks: roughly 2,100 s" in line for line in lines)


class Interrupting(msfem.Progress):
    """On the first rank alone, after its first block."""

    stage = None

    def start(self, stage, steps):
        self.stage = stage

    def advance(self):
        self.interrupted |= self.stage == "blocks" and MPI.COMM_WORLD.rank == 0


def check_interrupt(folder):
    config = {"coefficient": "1 + x", "fine": {"cells": 1, "degree": 1, "assembly": "tensor"}}
    config |= {"upscale": {"blocks": 30, "directions": ["y"]}, "output": {"pictures": False}}
    config["coarse"] = {"cells": 4}
    summary = msfem.upscale(config, progress=Interrupting(), output=folder).summary
    assert 1.4 < summary["effective"]["yy"]["lower"] <= 1.5 <= summary["effective"]["yy"]["upper"]
    assert summary["converged"] is False and "of the 900 blocks" in summary["limit"]
    assert not {"blocks", "block_spread"} & set(summary)
    assert 1 <= len(summary["blocks_so_far"]) < 300
    assert summary["blocks_so_far"][0]["effective"]["yy"]["upper"] == pytest.approx(1 + 1 / 60)


def test_an_interrupt_ends_the_blocks_on_all_ranks_and_leaves_no_table(tmp_path, mpirun):
    check_interrupt(tmp_path / "one")
    script = f"import test_blocks as t; t.check_interrupt({str(tmp_path / 'two')!r})"
    process = mpirun(2, "-m", "mpi4py", "-c", script)
    assert process.returncode == 0, process.stderr
    assert len(list(tmp_path.glob("*/summary.json"))) == 2 and not list(tmp_path.glob("*/blocks*"))


def test_an_interrupt_ends_a_block_midway(monkeypatch):
    job, real, finished = msfem.Progress(), workflow.solve_block, []

    def solve_block(*arguments):
        job.interrupted = True
        finished.append(real(*arguments))

    monkeypatch.setattr(workflow, "solve_block", solve_block)
    summary = msfem.upscale(laminate("fixed"), progress=job).summary
    assert not finished and "after 0 of the 4 blocks" in summary["limit"]

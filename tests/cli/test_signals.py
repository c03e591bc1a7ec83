"""Ctrl-C, SIGTERM and SIGUSR1 leave a certified answer wherever there can be one."""

import os
import signal
from contextlib import nullcontext
from itertools import count

import numpy as np
import pytest
from test_cli import read_summary, write_config

import msfem_dolfinx as msfem
from msfem_dolfinx.adapt import interruption, multiscale
from msfem_dolfinx.core import progress as progress_module
from msfem_dolfinx.sharpen import stage
from msfem_dolfinx.voxels import solution as voxels

# A checkerboard of 1 and 100, whose effective value is their geometric mean.
BOARD = np.where(np.indices((4, 4)).sum(axis=0) % 2, 100.0, 1.0).repeat(16, 0).repeat(16, 1)
UPSCALE = {"conditions": "fixed", "tolerance": 1e-9}
ADAPT = {"coefficient": "1 + x * y", "coarse": {"cells": [3, 3]}, "adapt": {"tolerance": 1e-9}}

# `msfem`, whose last rank gets a signal once a function has first returned. It loads nothing early.
SIGNALLED = """
import os, signal, sys
from msfem_dolfinx.cli import main, mpi_job

name, place, *command = sys.argv[1:]
load = mpi_job.require_dolfinx

def send(frame, event, _):
    if event == "return" and frame.f_code.co_name == place:
        sys.setprofile(None)
        os.kill(os.getpid(), signal.Signals[name])

def watched(options):
    if mpi_job.world_rank() == mpi_job._world().size - 1:
        sys.setprofile(send)
    load(options)

mpi_job.require_dolfinx = watched
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main(command))
"""


def sending(name, work):
    """`work`, with that signal to this process before its first call."""
    calls = count()

    def wrapped(*arguments, **options):
        if next(calls) == 0:
            os.kill(os.getpid(), signal.Signals[name])
        return work(*arguments, **options)

    return wrapped


@pytest.fixture
def signalled(mpirun, tmp_path):
    def launch(ranks, name, place, command, **config):
        arguments = command, write_config(tmp_path, **config), "-o", tmp_path / "out"
        return mpirun(ranks, "-c", SIGNALLED, name, place, *arguments)

    return launch


@pytest.fixture
def progress():
    handlers = {n: signal.signal(n, signal.SIG_DFL) for n in progress_module.STOP_SIGNALS}
    early = msfem.Progress()
    early.finishes_early = True
    yield early
    assert all(signal.signal(n, handler) == signal.SIG_DFL for n, handler in handlers.items())


@pytest.mark.parametrize(
    ("ranks", "name", "place"),
    [
        (1, "SIGTERM", "require_dolfinx"),
        (2, "SIGUSR1", "require_dolfinx"),
        (2, "SIGTERM", "relax"),
        (1, "SIGINT", "create_domain"),
    ],
)
def test_an_upscale_on_voxels_ends_in_an_interval(signalled, tmp_path, ranks, name, place):
    np.save(tmp_path / "board.npy", BOARD)
    config = dict.fromkeys(["domain", "coarse", "fine", "source", "boundary"])
    config |= {"coefficient": {"file": "board.npy"}, "upscale": UPSCALE}
    process = signalled(ranks, name, place, "upscale", **config)
    assert process.returncode == 3, process.stderr
    summary = read_summary(tmp_path / "out")
    assert summary["guarantee"] == "strict" and "interrupted" in summary["limit"]
    assert all(
        0 < entry["lower"] <= 10 <= entry["upper"] for entry in summary["effective"].values()
    )


def test_halved_voxels_are_given_up_for_the_answer_before_them(progress, monkeypatch):
    read = voxels._read_lattice
    halved = sending("SIGTERM", read)
    monkeypatch.setattr(voxels, "_read_lattice", lambda *a: (read, halved)[a[2] > 1](*a))
    config = {
        "coefficient": {"array": BOARD},
        "upscale": {"conditions": "fixed", "directions": ["x"], "tolerance": 1e-3},
    }
    monkeypatch.setattr(stage, "_MOST_STEPS", 2)
    result = msfem.upscale(config, progress=progress)
    assert progress.interrupted and "interrupted" in result.summary["limit"]
    assert {entry["fine_cells"] for entry in result.history} == {BOARD.size}
    assert result.effective["xx"]["lower"] <= 10 <= result.effective["xx"]["upper"]


def test_one_signalled_rank_ends_a_step_for_all(signalled, tmp_path):
    process = signalled(2, "SIGTERM", "_migrate", "run", **ADAPT)
    assert process.returncode == 3, process.stderr
    summary = read_summary(tmp_path / "out")
    assert len(summary["history"]) == 1 and "interrupted" in summary["limit"]
    assert summary["error_bound"] == summary["history"][0]["error_bound"]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_store_stops_and_says_how_to_resume(signalled, name):
    process = signalled(1, name, "_record", "offline")
    assert process.returncode == 1 and "same command to resume" in process.stderr


def test_an_abandoned_step_leaves_the_solution_before_it(progress, monkeypatch, tmp_path):
    limited = ADAPT | {"output": {"pictures": False}}
    before = msfem.run(limited | {"adapt": {"tolerance": 1e-9, "max_iterations": 1}})
    monkeypatch.setattr(multiscale, "_migrate", sending("SIGUSR1", multiscale._migrate))
    result = msfem.run(limited, output=tmp_path, progress=progress)
    assert len(result.history) == 1 and result.error_bound == before.error_bound
    assert result.evaluate([[0.3, 0.4]]) == before.evaluate([[0.3, 0.4]])
    assert read_summary(tmp_path)["converged"] is False


@pytest.mark.parametrize(
    ("name", "seconds", "finishes"),
    [("SIGTERM", 0.2, True), ("SIGTERM", 2, False), ("SIGINT", 2, False), ("SIGUSR1", 2, True)],
)
def test_a_first_answer_is_awaited_if_it_is_near(progress, monkeypatch, name, seconds, finishes):
    """On a clock that gives each of a stage's 16 elements so many seconds."""
    done = []
    progress.advance = sending(name, lambda: done.append(seconds))
    for module in (interruption, progress_module):
        monkeypatch.setattr(module, "monotonic", lambda: sum(done))
    config = {"coefficient": 1, "coarse": {"cells": [4, 4]}, "fine": {"cells": 2}}
    if finishes:
        assert msfem.run(config, progress=progress).guarantee == "strict"
    else:
        with pytest.raises(KeyboardInterrupt):
            msfem.run(config, progress=progress)
        assert len(done) == 2


@pytest.mark.parametrize(
    ("names", "apart", "quits"),
    [
        ("SIGINT SIGINT", 2, True),
        ("SIGTERM SIGTERM", 2, True),
        ("SIGTERM SIGTERM", 0.1, False),
        ("SIGUSR1 SIGUSR1 SIGTERM", 2, False),
    ],
)
def test_only_a_request_that_is_repeated_quits(progress, monkeypatch, names, apart, quits):
    monkeypatch.setattr(progress_module, "monotonic", count(0, apart).__next__)
    try:
        with progress.interruptible():
            for name in names.split():
                signal.raise_signal(signal.Signals[name])
    except KeyboardInterrupt:
        assert quits
    else:
        assert progress.interrupted and not quits


@pytest.mark.parametrize("will_answer", [False, True])
def test_work_that_watches_nothing_is_ended_at_the_deadline(progress, monkeypatch, will_answer):
    timers, real = [], progress_module.Timer
    monkeypatch.setattr(progress_module, "monotonic", count(0, 20).__next__)
    monkeypatch.setattr(progress_module, "Timer", lambda *a: timers.append(real(*a)) or timers[0])
    with (
        nullcontext() if will_answer else pytest.raises(KeyboardInterrupt),
        progress.interruptible(),
    ):
        progress.will_answer = will_answer
        signal.raise_signal(signal.SIGTERM)
        assert timers[0].is_alive()
        timers[0].function()
    assert timers[0].finished.is_set()


@pytest.mark.parametrize("coefficient", [BOARD, 1])
def test_either_method_lifts_the_deadline(progress, coefficient):
    msfem.upscale({"coefficient": coefficient, "estimator": {"sharpen": 1}}, progress=progress)
    assert progress.will_answer

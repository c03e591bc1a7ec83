"""Ranks and jobs share the cache of compiled code without locks, whatever became of the others."""

import errno
import fcntl
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from msfem_dolfinx.cli.doctor import announcing_compilations
from msfem_dolfinx.core import code_cache, kernels
from msfem_dolfinx.core.errors import SetupError
from msfem_dolfinx.fem.tensors import constitutive_tensors


def compile_without_locks():
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    fcntl.flock = fcntl.lockf = refuse
    kernels._FLAGS += ("-O0",)
    if Path(sys.base_prefix, "conda-meta").is_dir() and Path(sys.base_prefix, "bin/cc").exists():
        os.environ["PATH"] = "/no/system/compiler"
        os.environ.pop("CC", None)
    with announcing_compilations():
        assert constitutive_tensors("energy", 1).item() == pytest.approx(1)
        kernels.library()


def test_one_rank_compiles_each_thing_and_says_so(mpirun, tmp_path):
    script = "import test_code_cache as t; t.compile_without_locks()"
    done = mpirun(3, "-m", "mpi4py", "-c", script, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert (done.returncode, done.stderr) == (0, "")
    folder = tmp_path / "fenics" / "msfem"
    assert sorted(done.stdout.splitlines()) == [
        f"compiling the {what} (once; kept in {folder})"
        for what in ("energy tensor in 1D", "local kernels")
    ]
    assert [entry.suffix for entry in folder.iterdir()] == ["", ""]


def race(entry, build, racers=3):
    """What each racer gets: the entry's text, or an error."""

    def run():
        return (code_cache.built(entry, "it", build) / "code").read_text()

    with ThreadPoolExecutor(racers) as pool:
        futures = [pool.submit(run) for _ in range(racers)]
    return [future.exception() or future.result() for future in futures]


def test_one_takes_over_from_killed_jobs_and_leaves_their_files(tmp_path):
    def build(folder, _):
        folders.append(folder.name)
        (folder / "code").write_text("whole")

    folders = []
    for attempt, seconds in enumerate([-3600, 3600]):  # the second had a wrong clock
        (killed := tmp_path / f"entry.{attempt}").mkdir()
        (killed / "code").write_text("half")
        os.utime(killed, (time.time() + seconds,) * 2)
    assert race(tmp_path / "entry", build) == ["whole"] * 3
    assert folders == ["entry.2"] and (killed / "code").read_text() == "half"


def test_a_long_compilation_keeps_showing_that_it_is_alive(tmp_path, monkeypatch):
    def build(folder, _):
        os.utime(folder, (0, 0))
        for _ in range(6000):
            if folder.stat().st_mtime:
                return
            time.sleep(0.01)
        pytest.fail("the folder was not touched")

    monkeypatch.setattr(code_cache, "_TOUCH_SECONDS", 0.01)
    code_cache.built(tmp_path / "entry", "it", build)


def test_builders_that_take_each_other_for_dead_agree_on_one_entry(tmp_path, monkeypatch):
    def build(folder, _):
        (folder / "code").write_text(folder.name)
        all_building.wait()

    all_building = Barrier(3, timeout=60)
    monkeypatch.setattr(code_cache, "_ABANDONED_SECONDS", 0)
    assert race(tmp_path / "entry", build) == [(tmp_path / "entry/code").read_text()] * 3
    assert os.listdir(tmp_path) == ["entry"]


def test_a_failure_reaches_all_who_wait_and_leaves_nothing(tmp_path):
    def build(folder, _):
        (folder / "code").write_text("half")
        raise failure

    failure = SetupError("the compiler failed")
    assert race(tmp_path / "entry", build) == [failure] * 3
    assert not os.listdir(tmp_path)


def test_an_entry_that_has_lost_its_files_is_named(tmp_path):
    with pytest.raises(SetupError, match=f"Delete {tmp_path}, and it is compiled again"):
        kernels._load(tmp_path)

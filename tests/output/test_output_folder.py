"""The result folder never loses a result, and never holds half of one."""

import json
import os
import resource
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from synthetic_outcome import make_outcome

from msfem_dolfinx import InputError
from msfem_dolfinx.output.folder import OutputError, claim_folder
from msfem_dolfinx.result import Result


def claim(folder, config=None, command="run", **options):
    return claim_folder(
        folder, MPI.COMM_SELF, command=command, config=config or {}, files=["*.txt"], **options
    )


def publish(folder, files, config=None, summary=None, **options):
    with (
        claim(folder, config, **options) as claimed,
        claimed.publishing({"config": config or {}, **(summary or {})}) as staging,
    ):
        for name, text in files.items():
            (staging / name).write_text(text)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_summary_is_strict_versioned_json(tmp_path):
    values = {"a": np.float32("nan"), "b": np.array([1.0, np.inf]), "c": np.int64(3), "d": tmp_path}
    publish(tmp_path, {}, summary=values)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert [summary[key] for key in "abcd"] == [None, [1.0, None], 3, str(tmp_path)]
    assert summary["format_version"] == 1


def test_the_same_config_replaces_its_result_and_nothing_else(tmp_path):
    config = {"coarse": {"cells": (2, 2)}}
    publish(tmp_path, {"a.txt": "old", "stale.txt": "old"}, config)
    (tmp_path / "notes.md").write_text("mine")
    publish(tmp_path, {"a.txt": "new"}, config)
    assert sorted(contents(tmp_path)) == ["a.txt", "notes.md", "summary.json"]
    assert (tmp_path / "a.txt").read_text() == "new"


def test_a_different_config_or_command_needs_overwrite(tmp_path):
    publish(tmp_path, {"a.txt": "old"}, {"fine": {"degree": 1}, "source": 1})
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"differs in fine\.degree\).*--overwrite"):
        publish(tmp_path, {"a.txt": "new"}, {"fine": {"degree": 2}, "source": 1})
    with pytest.raises(InputError, match="msfem run"):
        publish(tmp_path, {}, {"fine": {"degree": 1}, "source": 1}, command="upscale")
    assert contents(tmp_path) == before
    publish(tmp_path, {"a.txt": "new"}, {"source": 2}, overwrite=True)
    assert (tmp_path / "a.txt").read_text() == "new"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "mine"),
        ("summary.json", "not json"),
        ("summary.json", "[]"),
        ("summary.json", '{"format_version": 2, "command": "run", "config": {}}'),
    ],
)
def test_a_file_of_unknown_origin_is_kept(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=name):
        publish(tmp_path, {"a.txt": "new"})
    assert contents(tmp_path) == {name: text.encode()}


def test_an_unusable_folder_is_refused_when_claimed(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="cannot write results there"), claim(path):
            pass


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_refused_when_claimed(tmp_path):
    (tmp_path / "locked").mkdir(mode=0o555)
    with pytest.raises(InputError, match="Permission denied"), claim(tmp_path / "locked"):
        pass


def test_two_jobs_cannot_share_a_folder(tmp_path):
    with claim(tmp_path), pytest.raises(InputError, match="another job"):
        publish(tmp_path, {}, overwrite=True)
    publish(tmp_path, {})


def test_a_failed_job_leaves_no_new_folder(tmp_path):
    with pytest.raises(ZeroDivisionError), claim(tmp_path / "new"):
        raise ZeroDivisionError
    assert contents(tmp_path) == {}


def test_a_failure_while_writing_harms_nothing(tmp_path):
    outcome = make_outcome("quadrilateral")
    Result(outcome, "run").write(tmp_path)
    before = contents(tmp_path)

    def fields():
        yield next(outcome.fields())
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Result(replace(outcome, fields=fields), "run").write(tmp_path)
    assert contents(tmp_path) == before


def test_a_job_killed_at_any_step_leaves_the_old_result_or_the_new(tmp_path, monkeypatch):
    """Copies the folder before every rename and removal, as a kill there would leave it."""
    folder, snapshots = tmp_path / "result", []
    publish(folder, {"a.txt": "old", "b.txt": "old"}, summary={"age": "old"})
    old = contents(folder)

    def watched(operation):
        def step(*args, **kwargs):
            snapshots.append(shutil.copytree(folder, tmp_path / str(len(snapshots))))
            return operation(*args, **kwargs)

        return step

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink", "rmdir"):
            patch.setattr(Path, name, watched(getattr(Path, name)))
        publish(folder, {"a.txt": "new", "c.txt": "new"}, summary={"age": "new"})

    assert len(snapshots) >= 8
    for snapshot in snapshots:
        with claim(snapshot):
            assert contents(snapshot) == (old if snapshot == snapshots[0] else contents(folder))


def write_past_a_size_limit(folder):
    """The last rank's files may not grow, as on a full disk."""
    comm = MPI.COMM_WORLD
    outcome = make_outcome("quadrilateral", comm, fine=100)
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    with pytest.raises(OutputError, match="cannot write the result: File too large"):
        Result(outcome, "run").write(folder)


def test_a_full_disk_on_one_rank_is_a_clear_error_on_all(mpirun, tmp_path):
    Result(make_outcome("quadrilateral"), "run").write(tmp_path)
    before = contents(tmp_path)
    script = f"import test_output_folder as t; t.write_past_a_size_limit({str(tmp_path)!r})"
    process = mpirun(2, "-c", script, timeout=120)
    assert (process.returncode, process.stderr) == (0, "")
    assert contents(tmp_path) == before

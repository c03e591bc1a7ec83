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
from msfem_dolfinx.output.inventory import WHOLE_BYTES, stamp
from msfem_dolfinx.result import Result


def claim(folder, config=None, command="run", **options):
    return claim_folder(
        folder, MPI.COMM_SELF, command=command, config=config or {}, files=["a.txt"], **options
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
        ("summary.json", '{"format_version": 1, "command": "mine", "files": []}'),
    ],
)
@pytest.mark.parametrize("overwrite", [False, True])
def test_a_file_of_unknown_origin_is_kept(tmp_path, name, text, overwrite):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=name) as refusal:
        publish(tmp_path, {"a.txt": "new"}, overwrite=overwrite)
    assert "--overwrite" not in str(refusal.value)
    assert contents(tmp_path) == {name: text.encode()}


@pytest.mark.parametrize("name", ["a.txt", "summary.json"])
def test_a_file_that_was_edited_is_the_users(tmp_path, name):
    publish(tmp_path, {"a.txt": "old"}, summary={"age": "old"})
    (tmp_path / name).write_text((tmp_path / name).read_text().replace("old", "own"))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} is in the way"):
        publish(tmp_path, {"a.txt": "new"}, {"source": 2}, overwrite=True)
    assert contents(tmp_path) == before


def test_a_copied_result_is_replaced_but_for_what_the_user_made_of_it(tmp_path):
    names = ["intact", "edited", "link", "input"]
    publish(tmp_path / "first", dict.fromkeys(names, "old"))
    folder = shutil.copytree(tmp_path / "first", tmp_path / "copy", copy_function=shutil.copy)
    (folder / "edited").write_text("own")
    (folder / "link").unlink()
    (folder / "link").symlink_to(tmp_path / "first" / "link")
    (tmp_path / "alias").symlink_to(folder / "input")
    publish(folder, {}, inputs=[tmp_path / "alias"])
    assert sorted(contents(folder)) == ["edited", "input", "link", "summary.json"]


def test_a_list_cannot_name_files_elsewhere(tmp_path):
    (folder := tmp_path / "out").mkdir()
    (tmp_path / "x").write_text("mine")
    (folder / "link").symlink_to(tmp_path)
    files = ["../x", str(tmp_path / "x"), "link/x", "link", ["x"]]
    summary = {"format_version": 1, "command": "run", "config": {}, "files": files}
    (folder / "summary.json").write_text(json.dumps(summary))
    publish(folder, {})
    assert (folder / "link" / "x").read_text() == "mine"


def test_a_large_file_is_told_by_samples(tmp_path):
    def stamp_after_writing(at):
        with open(tmp_path / "large", "wb") as file:
            file.truncate(4 * WHOLE_BYTES)
            file.seek(at)
            file.write(b"x")
        return stamp(tmp_path / "large")

    first, last, *between = map(stamp_after_writing, (0, 4 * WHOLE_BYTES - 1, 70_000, 80_000))
    assert len({first, last, *between}) == 3


def test_a_file_that_comes_while_the_job_runs_is_kept_and_so_is_the_result(tmp_path):
    publish(tmp_path, {}, summary={"age": "old"})
    with (
        pytest.raises(OutputError, match=r"a\.txt is in the way") as failure,
        claim(tmp_path) as claimed,
        claimed.publishing({}) as staging,
    ):
        (staging / "a.txt").write_text("new")
        (tmp_path / "a.txt").write_text("mine")
    (aside,) = tmp_path.glob("result-*")
    assert str(aside) in str(failure.value)
    assert [(folder / "a.txt").read_text() for folder in (tmp_path, aside)] == ["mine", "new"]
    assert "old" in (tmp_path / "summary.json").read_text()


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
        if (snapshot / "summary.json").exists():
            assert {p.read_text() for p in snapshot.glob("*.txt")} in ({"old"}, {"new"})
            assert len(list(snapshot.glob("*.txt"))) == 2
        with claim(snapshot):
            assert contents(snapshot) == (old if snapshot == snapshots[0] else contents(folder))


def write_past_a_size_limit(folder):
    """The last rank's files may not grow, as on a full disk."""
    comm = MPI.COMM_WORLD
    outcome = make_outcome("quadrilateral", comm, fine=100)
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    with pytest.raises(OutputError, match="cannot write the result: File too large") as failure:
        Result(outcome, "run").write(folder)
    assert failure.value.result.summary == outcome.summary


def test_a_full_disk_on_one_rank_is_a_clear_error_on_all(mpirun, tmp_path):
    Result(make_outcome("quadrilateral"), "run").write(tmp_path)
    before = contents(tmp_path)
    script = f"import test_output_folder as t; t.write_past_a_size_limit({str(tmp_path)!r})"
    process = mpirun(2, "-c", script, timeout=120)
    assert (process.returncode, process.stderr) == (0, "")
    assert contents(tmp_path) == before

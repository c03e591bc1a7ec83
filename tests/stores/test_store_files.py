"""A store's files: damage, other versions, other media, kills and full disks."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from conftest import ENVIRONMENT
from mpi4py import MPI
from test_store import CUBIC, ROUGH, VALUES, voxel_config

import msfem_dolfinx as msfem
from msfem_dolfinx.cli import main
from msfem_dolfinx.core.codec import decode, encode
from msfem_dolfinx.output import checkpoint
from msfem_dolfinx.output.checkpoint import CHECKPOINT
from msfem_dolfinx.output.folder import OutputError

FIXTURES = Path(__file__).parent / "fixtures"
TINY = {"coarse": {"cells": [2, 2]}, "fine": {"refine": 1, "degree": 1}, "basis": {"modes": 1}}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def copied(tmp_path):
    return shutil.copytree(FIXTURES / "store-1", tmp_path / "store")


def test_a_store_of_format_version_1_still_answers():
    # With k = 2 on [0, 2], u = x (4 - x) / 4 is in the fine space.
    with msfem.open_store(FIXTURES / "store-1") as store:
        assert store.summary["store"]["version"] == 1
        own, doubled = store.queries([{}, {"source": "k"}])
        assert own.energy_norm == pytest.approx(np.sqrt(4 / 3)) and own.error_bound < 1e-5
        assert own.quantities["right_half"]["value"] == pytest.approx(11 / 12)
        assert doubled.energy_norm == pytest.approx(2 * own.energy_norm)
        assert own.function().x.array.max() == pytest.approx(1)


@pytest.mark.parametrize("name", ["summary.json", "elements-0.h5"])
def test_any_damage_is_refused_with_the_name_of_the_file(name, copied):
    rng, sound = np.random.default_rng(0), (copied / name).read_bytes()
    damaged = [sound[:cut] for cut in (0, len(sound) // 2, len(sound) - 1)] + [sound + b" "]
    for at in [0, len(sound) - 1, *rng.integers(len(sound), size=300)]:
        damaged.append(sound[:at] + bytes([sound[at] ^ 1 << rng.integers(8)]) + sound[at + 1 :])
    for data in damaged:
        (copied / name).write_bytes(data)
        with pytest.raises(msfem.InputError, match=name):
            msfem.open_store(copied)
    (copied / name).unlink()
    with pytest.raises(msfem.InputError, match=f"{name}.* missing"):
        msfem.open_store(copied)


def test_newer_formats_and_other_folders_are_refused(copied, tmp_path):
    summary = json.loads((copied / "summary.json").read_text())
    for change, words in (
        ({"store": {"version": 4}}, "format version 4, which is newer"),
        ({"command": "run"}, "result of `msfem run`, not a store"),
    ):
        (copied / "summary.json").write_text(json.dumps(summary | change))
        with pytest.raises(msfem.InputError, match=words):
            msfem.open_store(copied)
    with pytest.raises(msfem.InputError, match="no such folder"):
        msfem.open_store(tmp_path / "absent")


def test_only_corrections_need_the_medium_and_it_must_be_the_same(tmp_path):
    config, well = voxel_config(tmp_path, **TINY), ROUGH["well"][0] | {"correct": True}
    msfem.write_store(config, tmp_path / "store")
    moved = (tmp_path / "medium.npy").rename(tmp_path / "moved.npy")
    with msfem.open_store(tmp_path / "store") as store:
        assert store.query(**CUBIC).guarantee == "strict"
        with pytest.raises(msfem.InputError, match=r"need the medium again.*medium\.npy"):
            store.query(**well)
        voxel_config(tmp_path, np.where(VALUES.max() == VALUES, 1, VALUES))
        with pytest.raises(msfem.InputError, match="the medium is not the one"):
            store.query(**well)
    with msfem.open_store(tmp_path / "store", overrides=[f"coefficient.file={moved}"]) as store:
        assert store.query(**well).summary["solves_by_kind"]["potential"] == 1


def test_a_store_is_replaced_only_when_that_is_wanted(tmp_path):
    config, folder = voxel_config(tmp_path, **TINY), tmp_path / "store"

    class SecondJob(msfem.Progress):
        def finish(self):
            with pytest.raises(msfem.InputError, match="another job"):
                msfem.write_store(config, folder)

    first = msfem.write_store(config, folder, progress=SecondJob())
    before = contents(folder)
    assert msfem.write_store(config, folder) == first
    with pytest.raises(msfem.InputError, match=r"differs in store\.degree"):
        msfem.write_store(config | {"store": {"degree": 1}}, folder)
    assert contents(folder) == before

    (folder / "elements-0.h5").write_bytes(b"damaged")
    msfem.write_store(config, folder)
    msfem.open_store(folder).close()
    voxel_config(tmp_path, 2 * VALUES)
    assert (
        msfem.write_store(config, folder)["store"]["fingerprints"] != first["store"]["fingerprints"]
    )


def kill_and_resume(folder):
    """Kills forks of this process at seeded steps of the work and of writing the store."""
    config, steps = voxel_config(folder, **TINY), {"left": -1}

    def step(*_):
        steps["left"] -= 1
        if steps["left"] == 0:
            os.kill(os.getpid(), steps["signal"])

    class Stepping(msfem.Progress):
        advance = step

    def on_file_operation(event, arguments):
        if (event == "open" or event.startswith("os.")) and str(folder / "s") in str(arguments):
            step()

    def answer(path):
        with msfem.open_store(path) as store:
            summary = store.query(**CUBIC).summary
        return summary["energy_norm"], summary["error_bound"], summary["quantities"]

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.addaudithook(on_file_operation)
    whole = msfem.write_store(config, folder / "s", progress=Stepping())["local_solves"]
    count = -1 - steps["left"]
    expected, solves = answer(folder / "s"), set()
    for moment in np.random.default_rng(0).choice(np.arange(1, count + 1), 20, replace=False):
        path, sent = folder / f"s{moment}", (signal.SIGKILL, signal.SIGTERM)[moment % 2]
        if not (child := os.fork()):
            steps.update(left=moment, signal=sent)
            msfem.write_store(config, path, progress=Stepping())
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -sent
        solves.add(msfem.write_store(config, path)["local_solves"])
        assert answer(path) == expected
        assert sorted(os.listdir(path)) == ["elements-0.h5", "summary.json"]
    assert min(solves) == 0 and len(solves) > 3 and max(solves) <= whole


@pytest.mark.slow
def test_offline_killed_at_20_moments_gives_the_uninterrupted_store(tmp_path):
    script = f"import test_store_files as t; t.kill_and_resume(t.Path({str(tmp_path)!r}))"
    process = subprocess.run(
        [sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True, text=True, timeout=280
    )
    assert process.returncode == 0, process.stderr


class InterruptedAt(msfem.Progress):
    def __init__(self, words):
        self.words = words

    def note(self, text):
        if text.startswith(self.words):
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("solve", [msfem.run, msfem.upscale])
def test_an_adaptive_run_resumes_from_a_torn_and_damaged_checkpoint(solve, tmp_path):
    config = voxel_config(tmp_path, **TINY, quantities={})
    config |= (
        {"adapt": {"tolerance": 0.1}} if solve is msfem.run else {"upscale": {"tolerance": 0.01}}
    )
    whole, out = solve(config), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        solve(config, output=out, progress=InterruptedAt("iteration 1"))
    (journal,) = (out / CHECKPOINT).glob("*/*")
    data = bytearray(journal.read_bytes()[:-7])
    data[-100 + len(data) * 3 // 4] ^= 1
    journal.write_bytes(data)
    resumed = solve(config, output=out)
    assert resumed.history[0]["local_solves"] == 0 < whole.history[0]["local_solves"]
    assert [h["error_bound"] for h in resumed.history] == pytest.approx(
        [h["error_bound"] for h in whole.history], rel=1e-10
    )
    assert not (out / CHECKPOINT).exists()


@pytest.mark.parametrize("has_new_mathematics", [False, True])
def test_a_checkpoint_follows_its_own_version(has_new_mathematics, tmp_path, monkeypatch):
    config, out = voxel_config(tmp_path, **TINY, adapt={"tolerance": 0.5}), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        msfem.run(config, output=out, progress=InterruptedAt("iteration 0"))
    monkeypatch.setattr(metadata, "version", lambda _: "99.0")
    monkeypatch.setattr(checkpoint, "VERSION", checkpoint.VERSION + has_new_mathematics)
    resumed = msfem.run(config, output=out)
    assert (resumed.history[0]["local_solves"] > 0) == has_new_mathematics
    assert not (out / CHECKPOINT).exists()


def test_a_checkpoint_does_not_outlive_its_medium(tmp_path):
    config = voxel_config(tmp_path, **TINY, adapt={"tolerance": 0.5})
    with pytest.raises(KeyboardInterrupt):
        msfem.run(config, output=tmp_path / "out", progress=InterruptedAt("iteration 0"))
    voxel_config(tmp_path, VALUES.T)
    assert msfem.run(config, output=tmp_path / "out").error_bound == msfem.run(config).error_bound


class FullAfter(msfem.Progress):
    """From the end of a stage on, the last rank's files may not grow."""

    def __init__(self, stage):
        self.last, self.limit = stage, resource.getrlimit(resource.RLIMIT_FSIZE)

    def start(self, stage, steps):
        self.stage = stage

    def finish(self):
        if self.stage == self.last and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (5000, self.limit[1]))


def fill_the_disk(folder):
    for stage, words in (("patch problems", "the checkpoint"), ("local problems", "the result")):
        disk = FullAfter(stage)
        with pytest.raises(OutputError, match=f"cannot write {words}: File too large"):
            msfem.write_store(folder / "case.yaml", folder / "store", progress=disk, overwrite=True)
        resource.setrlimit(resource.RLIMIT_FSIZE, disk.limit)


def test_a_full_disk_harms_no_store_and_the_work_resumes_on_other_ranks(mpirun, tmp_path, capsys):
    (tmp_path / "case.yaml").write_text(json.dumps(voxel_config(tmp_path, **TINY)))
    line = ["offline", str(tmp_path / "case.yaml"), "-o", str(tmp_path / "store")]
    assert main(line) == 0
    before = contents(tmp_path / "store")
    script = f"import test_store_files as t; t.fill_the_disk(t.Path({str(tmp_path)!r}))"
    process = mpirun(2, "-c", script)
    assert process.returncode == 0, process.stderr
    assert contents(tmp_path / "store") == before
    capsys.readouterr()
    assert main([*line, "--overwrite"]) == 0
    printed = capsys.readouterr().out
    assert "resuming with" in printed and " 0 local solves" in printed


def test_encoded_data_cannot_name_code():
    value = {(1, 2): [None, b"\n", 0.1, frozenset("ab")], "k": (np.inf,)}
    assert decode(encode(value)) == value
    for outline in (
        b'["dataclass","cli","main",{}]',
        b'["dataclass","offline.checkpoint","Path",{}]',
        b'["array","|O",[1]]',
    ):
        with pytest.raises(ValueError):
            decode(outline + b"\n12345678")
    with pytest.raises(TypeError):
        encode(print)


def test_a_store_is_made_again_when_the_region_of_a_mean_has_moved(tmp_path):
    def write_mesh(*tags):
        nodes = "1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 0.2 0.5 0"
        fan = [f"{n} 2 2 {tag} {tag} {n} {n % 4 + 1} 5" for n, tag in enumerate(tags, 1)]
        (tmp_path / "fan.msh").write_text(
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n{nodes}\n$EndNodes\n"
            f"$Elements\n4\n{'\n'.join(fan)}\n$EndElements\n"
        )

    config = {"domain": {"mesh": tmp_path / "fan.msh"}, "coefficient": 1}
    config |= {"fine": {"cells": 4, "assembly": "tensor"}, "quantities": {"q": {"mean": "7"}}}
    for tags in ([8, 7, 8, 8], [8, 8, 8, 7]):
        write_mesh(*tags)
        msfem.write_store(config, tmp_path / "store")
        with msfem.open_store(tmp_path / "store") as store:
            stored = store.query().quantities["q"]
        assert stored["lower"] <= msfem.run(config).quantities["q"]["value"] <= stored["upper"]

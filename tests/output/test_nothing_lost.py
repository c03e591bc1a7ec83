"""No command loses a user's file, or a result's numbers. Run as a script, it is an MPI job."""

import errno
import json
import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import pytest
from mpi4py import MPI
from synthetic_outcome import make_outcome

import msfem_dolfinx as msfem
from msfem_dolfinx.cli import main
from msfem_dolfinx.config import load_config
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.output.checkpoint import CHECKPOINT
from msfem_dolfinx.output.folder import claim_folder
from msfem_dolfinx.output.results import write_outcome
from msfem_dolfinx.stores import medium_files
from msfem_dolfinx.studies.output import plots

SMALL = {
    "coarse": {"cells": 2},
    "fine": {"degree": 1, "assembly": "tensor"},
    "output": {"pictures": False},
}
FLOW = SMALL | {
    "coefficient": {"file": "p.txt"},
    "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    "quantities": {"q": {"flux": "xmin"}},
}
MEDIUM = "1 2\n3 4\n"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        plots, "draw_files", lambda plot: [repr(plot).encode()] * 2
    )  # which is quicker
    write("p.txt", MEDIUM)
    write("flow.yaml", FLOW)
    write("queries.yaml", {"queries": [{"name": "a"}, {"name": "b"}]})


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content))


def command(line):
    return main([*line.split(), "-q"])


def tree(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*"))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_an_input_under_a_results_name_is_refused_only_if_that_name_is_needed(capsys):
    PIL.Image.fromarray(np.uint8([[1, 2], [3, 4]])).save("coefficient.png")
    write("case.yaml", SMALL | {"coefficient": {"file": "coefficient.png"}})
    before = contents(".")
    for option in ("", "--overwrite"):
        assert command(f"run case.yaml -o . --set output.pictures=true {option}") == 2
        message = capsys.readouterr().err
        assert "coefficient.png is an input" in message and "--overwrite" not in message
    assert command("run case.yaml -o .") == 0
    assert before.items() < contents(".").items()


def test_an_earlier_results_file_is_kept_while_it_is_an_input():
    msfem.run(FLOW, output="out")
    medium = {"file": "out/solution.h5", "dataset": "cell_data/coefficient"}
    config = SMALL | {"coefficient": medium}
    with pytest.raises(msfem.InputError, match=r"solution\.h5 is an input"):
        msfem.run(config).write("out", overwrite=True)
    msfem.run(config, output="out", overrides=["output.fields=false"], overwrite=True)
    assert tree("out") == ["solution.h5", "summary.json"]


def test_answers_cannot_replace_their_store(capsys):
    assert command("offline flow.yaml -o store") == 0
    assert command("online store queries.yaml -o store --overwrite") == 2
    assert "summary.json is an input" in capsys.readouterr().err


def study_beside_its_inputs():
    for overwrite in (False, True):
        assert not msfem.study("case.yaml", output=".", overwrite=overwrite).failed
    assert not msfem.study("case.yaml", output=".", overrides=["source=2"], overwrite=True).failed


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_study_keeps_the_inputs_in_its_cases_folders(ranks, mpirun):
    files = ["case-001/perm.txt", "case-002/perm.txt"]
    for name in [*files, "case-001/notes.txt", "case-003/notes.txt"]:
        write(name, MEDIUM)
    study = {"coefficient": {"file": files[0]}, "study": {"coefficient.file": files}}
    write("case.yaml", SMALL | study)
    before = contents(".")
    launch(mpirun, ranks, study_beside_its_inputs)
    assert before.items() < contents(".").items()
    assert summary("case-002")["config"]["source"] == 2


def test_notes_outlive_a_failed_case_and_the_study_itself():
    write("case.yaml", SMALL | {"coefficient": 1, "study": {"coefficient": [1, -1]}})
    assert command("study case.yaml -o out --set output.fields=true") == 1
    write("out/case-002/notes.txt", "mine")
    shutil.copytree("out/case-002", "out/case-009")
    assert command("study case.yaml -o out --set output.fields=true") == 1
    assert command("run flow.yaml -o out --overwrite --set output.fields=false") == 0
    kept = ["case-002/notes.txt", "case-009/notes.txt", "case-009/summary.json"]
    assert tree("out") == sorted([*kept, "case-002", "case-009", "summary.json"])


def test_a_study_shows_the_paths_as_typed(tmp_path, capsys):
    absolute = str(tmp_path / "in" / "b.txt")
    for name in ("in/a.txt", absolute):
        write(name, MEDIUM)
    files = ["a.txt", "../p.txt", "absent.txt"]
    study = {"coefficient": {"file": "a.txt"}, "study": {"coefficient.file": files}}
    write("in/case.yaml", SMALL | study)
    assert main(["study", "in/case.yaml", "-o", "out"]) == 1
    texts = [*capsys.readouterr(), *(data.decode() for data in contents("out").values())]
    assert not [text for text in texts if tmp_path.name in text]
    change = [f"study.coefficient.file={[*files, absolute]}"]
    rows = msfem.study("in/case.yaml", output="out", overrides=change).rows
    assert [row["coefficient.file"] for row in rows] == [*files, absolute]


@pytest.mark.slow
@pytest.mark.parametrize("release", ["this", "0.1.0"])
def test_the_fields_of_earlier_answers_go_with_them(release):
    assert command("offline flow.yaml -o store") == 0
    assert command("online store queries.yaml -o out --fields") == 0
    for path in Path("out").rglob("summary.json") if release == "0.1.0" else ():
        old = summary(path.parent)
        del old["checksum"], old["stamps"]
        write(path, old)
    write("out/query-2/notes.txt", "mine")
    assert command("online store queries.yaml -o out") == 0
    assert tree("out") == ["query-2", "query-2/notes.txt", "results.csv", "summary.json"]


def test_a_link_in_place_of_a_querys_folder_is_not_followed(capsys):
    assert command("offline flow.yaml -o store") == 0
    assert command("online store queries.yaml -o out --fields") == 0
    Path("out/query-1").symlink_to(Path("out/query-1").rename("moved").absolute())
    before = contents("moved")
    assert command("online store queries.yaml -o out --fields") == 2
    assert "query-1 is in the way" in capsys.readouterr().err
    assert command("online store queries.yaml -o out") == 0
    assert contents("moved") == before


def warnings_of(store, **options):
    with msfem.open_store(store, **options) as opened:
        return " ".join(opened.query().warnings)


def test_answers_warn_of_a_medium_that_has_changed(monkeypatch):
    msfem.write_store(FLOW, "store")
    shutil.copy("p.txt", "moved.txt")
    write("p.txt", "5 6\n7 8\n")
    assert "p.txt has changed since" in warnings_of("store")
    assert "changed" not in warnings_of("store", overrides=["coefficient.file=moved.txt"])
    Path("p.txt").unlink()
    assert "changed" not in warnings_of("store")

    write("p.txt", MEDIUM)
    monkeypatch.setattr(medium_files, "WHOLE_BYTES", 1)
    assert "p.txt may have changed" in warnings_of("store")
    piece = Path("store/elements-0.h5").stat()
    msfem.write_store(FLOW, "store")
    assert "changed" not in warnings_of("store")
    assert Path("store/elements-0.h5").stat().st_mtime_ns == piece.st_mtime_ns


def test_answers_warn_of_a_change_behind_a_header():
    header = "NDims = 2\nDimSize = 2 2\nElementType = MET_DOUBLE\nElementDataFile = data.raw\n"
    write("a.mhd", header)
    np.full(4, 1.0).tofile("data.raw")
    msfem.write_store(FLOW | {"coefficient": {"file": "a.mhd"}}, "store")
    np.full(4, 2.0).tofile("data.raw")
    assert "data.raw has changed" in warnings_of("store")


def test_a_name_that_the_locale_lacks_is_escaped_and_stored_as_utf8(mpirun):
    name = "Zo\u00eb"
    write(f"{name}.txt", MEDIUM)
    write(f"{name}.yaml", {"queries": [{"name": name, "correct": True, "source": "sin(x)"}]})
    assert command(f"offline flow.yaml -o store --set coefficient.file={name}.txt") == 0
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = mpirun(1, "-m", "msfem_dolfinx", "online", "store", f"{name}.yaml", env=locale)
    assert done.returncode == 0 and "Zo\\xeb" in done.stdout, done.stderr
    assert b"Zo\xc3\xab" in Path("results", name, "results.csv").read_bytes()


@contextmanager
def files_limited_to(size):
    """As on a full disk."""
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limit[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)


@pytest.mark.parametrize("line", ["run flow.yaml", "online store queries.yaml --fields"])
def test_on_a_full_disk_the_intervals_are_printed_and_the_earlier_result_stands(line, capsys):
    assert command("offline flow.yaml -o store") == command(f"{line} -o out") == 0
    before = contents("out")
    capsys.readouterr()
    with files_limited_to(5000):
        assert command(f"{line} -o out") == 1
    printed, complaint = capsys.readouterr()
    assert "Error at most" in printed and " in [" in printed
    assert "File too large" in complaint and "Error at most" not in complaint
    assert contents("out") == before and not list(Path("out").glob(".*"))


def test_an_adaptive_run_outlives_its_checkpoint_and_the_error_has_its_result():
    config = FLOW | {"adapt": {"tolerance": 0.2}}
    whole = msfem.run(config)
    with files_limited_to(4096), pytest.raises(OSError, match="write the result") as failure:
        msfem.run(config, output="out")
    assert failure.value.result.quantities == whole.quantities
    assert str(failure.value.result) in str(failure.value)
    assert not list(Path("out").rglob("*.journal"))


def interrupt_the_fields():
    """The flag rises on the last rank alone, while it is within its elements."""
    comm, progress = MPI.COMM_WORLD, msfem.Progress()
    outcome = make_outcome("quadrilateral", comm)
    seen = []

    def fields():
        first, *others = outcome.fields()
        assert not Path("out/summary.json").exists()
        progress.interrupted = comm.rank == comm.size - 1
        yield first
        while comm.rank and not Path("out/summary.json").exists():
            os.sched_yield()
        if progress.interrupted:
            seen.append(summary("out"))
        yield from others

    with claim_folder("out", comm, command="run", config=None, files=()) as folder:
        write_outcome(replace(outcome, fields=fields), folder, progress)
    (early,) = comm.allreduce(seen)
    assert early["files"] == [] and "stopped" in early["warnings"][-1]
    assert early["error_bound"] == outcome.summary["error_bound"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_interrupt_publishes_the_numbers_ahead_of_the_fields(ranks, mpirun):
    launch(mpirun, ranks, interrupt_the_fields)
    assert "solution.h5" in summary("out")["files"] and "stopped" not in str(summary("out"))


def test_an_interrupted_run_keeps_its_checkpoint():
    class Interrupted(msfem.Progress):
        def start(self, stage, steps):
            self.interrupted |= stage == "output"

    config = FLOW | {"adapt": {"tolerance": 0.2}}
    assert msfem.run(config, output="out", progress=Interrupted()).summary["local_solves"]
    assert msfem.run(config, output="out").summary["local_solves"] == 0
    assert not Path("out", CHECKPOINT).exists()


NO_LOCKS = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int operation) { errno = atoi(getenv("LOCK_ERRNO")); return -1; }
"""


def work_without_locks():
    linked = FLOW | {"coefficient": {"file": "link.h5", "dataset": "k"}}
    for code in (errno.ENOLCK, errno.ENOSYS, 524):
        os.environ["LOCK_ERRNO"] = str(code)
        if code != errno.ENOSYS:
            with pytest.raises(OSError, match="lock"):
                h5py.File("k.h5", "r")
        assert msfem.run(linked, output="out").guarantee == "strict"
    msfem.write_store(linked, "store")
    with msfem.open_store("store") as store:
        store.queries([{}], output="answers", fields=True)
    meshed = load_config({"coefficient": 1, "domain": {"mesh": "mesh.xdmf"}})
    assert len(create_domain(meshed, MPI.COMM_SELF).mesh) == 1


def test_a_file_system_without_locks_serves(mpirun):
    write("shim.c", NO_LOCKS)
    subprocess.run(["cc", "-shared", "-fPIC", "shim.c", "-o", "shim.so"], check=True)
    with h5py.File("k.h5", "w") as file, h5py.File("link.h5", "w") as link:
        file["k"], link["k"] = np.loadtxt("p.txt"), h5py.ExternalLink("k.h5", "k")
        file["points"], file["cells"] = [[0.0, 0], [1, 0], [0, 1]], [[0, 1, 2]]
    item = '<DataItem Format="HDF" Dimensions="{}">k.h5:/{}</DataItem>'.format
    write(
        "mesh.xdmf",
        f'<Xdmf><Domain><Grid><Topology TopologyType="Triangle">{item("1 3", "cells")}</Topology>'
        f'<Geometry GeometryType="XY">{item("3 2", "points")}</Geometry></Grid></Domain></Xdmf>',
    )
    shim = {"LD_PRELOAD": os.path.abspath("shim.so"), "LOCK_ERRNO": "524"}
    done = mpirun(1, __file__, "work_without_locks", env=shim)
    assert done.returncode == 0, done.stderr


def test_a_medium_that_the_caller_has_open_is_read():
    with h5py.File("k.h5", "w") as file:
        file["k"] = np.loadtxt("p.txt")
    with h5py.File("k.h5", "r"):
        assert msfem.run(FLOW | {"coefficient": {"file": "k.h5"}}).guarantee == "strict"


def launch(mpirun, ranks, job):
    if ranks == 1:
        job()
    else:
        done = mpirun(ranks, "-m", "mpi4py", __file__, job.__name__, timeout=100)
        assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    plots.draw_files = lambda plot: [b"", b""]
    globals()[sys.argv[1]]()

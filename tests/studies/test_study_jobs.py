"""Studies as batch jobs: on several ranks, killed, and long. Run as a script, it is such a job."""

import csv
import gc
import os
import random
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

COST = ("ranks", "timings.", "peak_memory_bytes")
PLATE = {
    "parameters": {"c": 1},
    "coefficient": "1 + c*x*y",
    "coarse": {"cells": 2},
    "fine": {"cells": 3, "degree": 1, "assembly": "tensor"},
    "basis": {"modes": 1},
    "quantities": {"mean": {"mean": [[0, 0], [0.4, 0.7]]}},
    "study": {"source": [1, "x", "sqrt(x - 0.6)"], "parameters.c": [1, 9], "coarse.cells": [1, 2]},
}
ROD = {
    "parameters": {"c": 1},
    "domain": {"box": [0, 1]},
    "coefficient": "1 + c*x",
    "coarse": {"cells": 2},
    "fine": {"cells": 2, "degree": 1, "assembly": "tensor"},
}


def results(folder):
    """The table without the columns that measure the machine."""
    with open(folder / "study.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    return [{key: row[key] for key in row if not key.startswith(COST)} for row in rows]


def numbers(row, wrap=float):
    parsed = dict(row)
    for key, cell in row.items():
        with suppress(ValueError):
            parsed[key] = wrap(float(cell))
    return parsed


def test_the_table_is_the_same_on_any_ranks_and_groups(tmp_path, mpirun):
    process = mpirun(2, __file__, "on_several_ranks", tmp_path)
    assert process.returncode == 0, process.stderr
    serial = results(tmp_path / "1-1")
    assert [row["status"] for row in serial] == ["done"] * 8 + ["failed"] * 4
    assert results(tmp_path / "2-None") == serial
    for row, expected in zip(results(tmp_path / "2-1"), serial, strict=True):
        assert numbers(row) == numbers(expected, lambda x: pytest.approx(x, 1e-8, 1e-12))


def on_several_ranks(folder):
    from mpi4py import MPI

    from msfem_dolfinx.studies.schedule import wait_for_all

    world = MPI.COMM_WORLD
    for ranks, groups, per_case in [(1, 1, 1), (2, None, 1), (2, 1, 2)]:
        comm = world.Split(world.rank < ranks)
        if world.rank < ranks:
            rows = study(PLATE, output=folder / f"{ranks}-{groups}", comm=comm, groups=groups).rows
            assert comm.bcast(rows) == rows
            assert {row["ranks"] for row in rows if row["status"] == "done"} == {per_case}
        wait_for_all(world)


def test_a_failure_on_one_rank_of_a_group_ends_the_job(tmp_path, mpirun):
    (tmp_path / "rod.yaml").write_text(yaml.safe_dump(ROD | {"study": {"parameters.c": [1, 2]}}))
    process = mpirun(2, __file__, "failing_on_one_rank", tmp_path, timeout=120)
    assert process.returncode != 0
    assert "only some ranks of its group" in process.stderr
    assert [path.name for path in (tmp_path / "out").glob("case-*")] == ["case-001"]


def failing_on_one_rank(folder):
    from msfem_dolfinx.cli import main
    from msfem_dolfinx.studies import runner as workflow
    from msfem_dolfinx.studies import schedule as study_schedule

    def run(config, comm, *arguments, solve=workflow.run):
        if comm.rank == 1 and config.parameters["c"] == 2:
            raise MemoryError
        return solve(config, comm, *arguments)

    workflow.run, study_schedule._MEETING_SECONDS = run, 0.1
    sys.exit(main(["study", str(folder / "rod.yaml"), "-o", str(folder / "out"), "--groups", "1"]))


def test_a_study_killed_at_seeded_moments_resumes_to_the_same_table(tmp_path, mpirun):
    process = mpirun(1, __file__, "killed", tmp_path)
    assert process.returncode == 0, process.stderr


def killed(folder):
    """A forked job is killed just before one of its file operations, drawn from all of them."""
    config = ROD | {"study": {"parameters.c": [1, 2], "source": [1, "x", "sqrt(x - 2)"]}}
    operations, fatal = 0, (None, None)

    def count(event, arguments):
        nonlocal operations
        if event.startswith(("os.", "open")) and str(folder) in str(arguments[:1]):
            operations += 1
            if operations == fatal[0]:
                signal.raise_signal(fatal[1])

    def tree(output):
        return sorted(path.relative_to(output) for path in output.rglob("*"))

    sys.addaudithook(count)
    study(config, output=folder / "whole")
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    seen = set()
    for trial, moment in enumerate(random.Random(6).sample(range(1, operations), 20)):
        output, way = folder / str(trial), (signal.SIGKILL, signal.SIGTERM)[trial % 2]
        if (child := os.fork()) == 0:
            operations, fatal = 0, (moment, way)
            study(config, output=output)
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -way
        solved = [path for path in output.glob("case-*/*") if "error_bound" in path.read_text()]
        before = [path.stat().st_mtime_ns for path in solved]
        study(config, output=output)
        assert results(output) == results(folder / "whole"), moment
        assert tree(output) == tree(folder / "whole"), moment
        assert [path.stat().st_mtime_ns for path in solved] == before, moment
        seen.add(len(solved))
    assert len(seen) >= 4


def test_two_hundred_cases_leave_no_memory_or_communicators_behind(tmp_path, mpirun):
    process = mpirun(1, __file__, "long", tmp_path)
    assert process.returncode == 0, process.stderr


def long(folder):
    from mpi4py import MPI

    from msfem_dolfinx import Progress
    from msfem_dolfinx.core.parallel import peak_memory_bytes

    def free_communicators():
        """MPICH has 2,048; the count is cut off for libraries that have more."""
        taken = []
        with suppress(MPI.Exception):
            while len(taken) < 4096:
                taken.append(MPI.COMM_SELF.Dup())
        for comm in taken:
            comm.Free()
        return len(taken)

    class Watch(Progress):
        def __init__(self):
            self.cases, self.samples = 0, []

        def advance(self):
            self.cases += 1
            if self.cases in (50, 200):
                gc.collect()
                self.samples.append((free_communicators(), peak_memory_bytes()))

    watch = Watch()
    study(ROD | {"study": {"parameters.c": list(range(200))}}, output=folder / "a", progress=watch)
    (free_early, memory_early), (free_late, memory_late) = watch.samples
    assert free_late == free_early
    assert memory_late - memory_early < 150 * 10_000  # the rows of the table take 3 kB each
    free = free_communicators()
    study(ROD | {"study": {"parameters.c": [1]}}, output=folder / "b")
    assert free_communicators() == free


if __name__ == "__main__":
    from msfem_dolfinx import study
    from msfem_dolfinx.studies.output import plots as study_plots

    study_plots.draw_files = lambda plot: [
        b"",
        b"",
    ]  # most of a tiny study's time would go to Matplotlib
    globals()[sys.argv[1]](Path(sys.argv[2]))

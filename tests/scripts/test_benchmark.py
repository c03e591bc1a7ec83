"""The benchmark script still runs. Its times are not judged here."""

import re
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmark.py"


def test_a_rank_sends_what_lies_on_its_cut_whichever_way_the_medium_grows(mpirun):
    done = mpirun(2, SCRIPT, "per-rank", "--shrink", 4)
    assert done.returncode == 0, done.stderr
    _, along_x, along_y, _ = map(int, re.findall(r"(\d+) kB sent by msfem", done.stdout))
    assert 0.8 * along_x < along_y < 1.25 * along_x

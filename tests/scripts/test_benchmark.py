"""The benchmark script still runs. Its times are not judged here."""

import re
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmark.py"


def test_a_rank_sends_what_lies_on_its_cut(mpirun):
    done = mpirun(2, SCRIPT, "per-rank", "--shrink", 4)
    assert done.returncode == 0, done.stderr
    _, short_cut, long_cut = map(int, re.findall(r"(\d+) kB sent by msfem", done.stdout))
    assert 1.5 * short_cut < long_cut < 2.5 * short_cut

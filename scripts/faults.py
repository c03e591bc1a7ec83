"""Put deliberate faults into the bounds, one by one, and report those that the tests let through.

Each fault of `faults.toml` goes into a temporary copy of the source. It is caught only if an
assertion fails in tests that pass without it. Exits with 1 unless all are caught.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = Path("src", "msfem_dolfinx")
_ASSERTIONS = ("assert ", "AssertionError", "Failed: DID NOT")
_SECONDS = 900

type Verdict = tuple[str, str]
"""`caught`, `let through`, `stale` or `broken`, and by what or why."""


@dataclass(frozen=True)
class Fault:
    """`old` occurs once in the package's `file`. The `tests` are pytest's ids, within tests/."""

    name: str
    file: str
    old: str
    new: str
    tests: list[str]

    def applied(self, root: Path) -> str:
        """The faulty text of the file. Raises ValueError if the entry is stale."""
        if not (path := root / PACKAGE / self.file).is_file():
            raise ValueError(f"there is no {self.file}")
        if (count := (text := path.read_text()).count(self.old)) != 1:
            raise ValueError(f"its snippet occurs {count} times in {self.file}")
        for test in self.tests:
            file, _, name = test.partition("[")[0].partition("::")
            path = root / "tests" / file
            if not path.is_file() or f"def {name}(" not in path.read_text():
                raise ValueError(f"there is no test {test}")
        if not self.tests:
            raise ValueError("it names no test")
        return text.replace(self.old, self.new)


def read_faults(root: Path) -> list[Fault]:
    entries = tomllib.loads((root / "scripts" / "faults.toml").read_text())
    return [Fault(name, **entry) for name, entry in entries.items()]


def run_tests(root: Path, copy: Path, tests: Sequence[str]) -> Verdict:
    """On the source in the folder `copy`, up to the first failure."""
    report = copy / "report.xml"
    command = [sys.executable, "-m", "pytest", "-xq", "-p", "no:cacheprovider", "--tb=short"]
    command += [f"--junitxml={report}", f"--basetemp={copy / 'tmp'}"]
    command += ["-Wignore"]  # a warning must not come before the assertion
    command += [f"tests/{test}" for test in tests]
    environment = os.environ | {"PYTHONPATH": str(copy / "src")}
    try:
        done = subprocess.run(
            command, cwd=root, env=environment, capture_output=True, text=True, timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        return "broken", f"no end after {_SECONDS} s"
    if done.returncode not in (0, 1) or not report.exists():
        return (
            "broken",
            f"pytest ended with {done.returncode}: {(done.stdout + done.stderr)[-400:]}",
        )
    for case in ElementTree.parse(report).iter("testcase"):
        for outcome in case:
            message = outcome.get("message", "")
            if outcome.tag == "failure" and message.startswith(_ASSERTIONS):
                return "caught", f"by {case.get('name')}"
            if outcome.tag in ("failure", "error", "skipped"):
                return "broken", f"{outcome.tag} in {case.get('name')}: {message[:200]}"
    return ("broken", "no test failed, yet pytest did") if done.returncode else ("let through", "")


def try_fault(fault: Fault, text: str, root: Path, sound: Path) -> Verdict:
    with TemporaryDirectory(prefix="fault-") as scratch:
        shutil.copytree(sound / "src", Path(scratch, "src"))
        Path(scratch, PACKAGE, fault.file).write_text(text)
        return run_tests(root, Path(scratch), fault.tests)


def try_faults(faults: Sequence[Fault], root: Path, jobs: int) -> Counter[str]:
    """Prints each verdict, and counts them."""
    counts: Counter[str] = Counter()

    def note(name: str, verdict: str, detail: str) -> None:
        counts[verdict] += 1
        print(f"{verdict:<12} {name:<40} {detail}".rstrip(), flush=True)

    with TemporaryDirectory(prefix="faults-") as scratch, ThreadPoolExecutor(jobs) as pool:
        sound, fresh = Path(scratch), []
        shutil.copytree(root / "src", sound / "src")
        for fault in faults:
            try:
                fresh.append((fault, fault.applied(root)))
            except ValueError as error:
                note(fault.name, "stale", str(error))
        tests = sorted({test for fault, _ in fresh for test in fault.tests})
        if tests and (found := run_tests(root, sound, tests))[0] != "let through":
            note("the tests fail without any fault", "broken", found[1])
            return counts
        verdicts = pool.map(lambda entry: try_fault(*entry, root, sound), fresh)
        for (fault, _), verdict in zip(fresh, verdicts, strict=True):
            note(fault.name, *verdict)
    return counts


def main(command_line: list[str] | None = None, root: Path = ROOT) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["*"], help="of faults, or patterns: 'lower-*'")
    parser.add_argument("--jobs", type=int, default=2, help="how many to try at once")
    arguments, faults = parser.parse_args(command_line), read_faults(root)
    if arguments.jobs < 1:
        parser.error("at least one job is needed")
    for pattern in arguments.names:
        if not any(fnmatchcase(fault.name, pattern) for fault in faults):
            parser.error(f"no fault matches {pattern!r}")
    chosen = [f for f in faults if any(fnmatchcase(f.name, name) for name in arguments.names)]
    counts = try_faults(chosen, root, arguments.jobs)
    verdicts = "caught", "let through", "stale", "broken"
    print(f"Of {len(chosen)} faults: " + ", ".join(f"{counts[v]} {v}" for v in verdicts))
    return int(counts["caught"] != len(chosen))


if __name__ == "__main__":
    raise SystemExit(main())

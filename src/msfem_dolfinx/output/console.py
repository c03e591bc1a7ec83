"""Progress for people: a bar on a terminal, plain lines in a batch log."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from msfem_dolfinx.core.progress import Progress

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class LogProgress(Progress):
    """A line when a stage ends, and one every `interval` seconds while it lasts."""

    def __init__(self, stream: TextIO, interval: float = 15.0) -> None:
        self._stream = stream
        self._interval = interval
        self._stage = ""
        self._steps = self._done = 0
        self._started = self._reported = time.monotonic()

    def start(self, stage: str, steps: int) -> None:
        self._stage, self._steps, self._done = stage, steps, 0
        self._started = self._reported = time.monotonic()

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        if now - self._reported >= self._interval and self._done < self._steps:
            self._reported = now
            share = self._done / self._steps
            self.note(f"{self._stage}: {share:.0%} after {now - self._started:.0f} s")

    def finish(self) -> None:
        self.note(f"{self._stage}: done in {time.monotonic() - self._started:.1f} s")

    def note(self, text: str) -> None:
        print(text, file=self._stream, flush=True)


class BarProgress(Progress):
    """A bar that is wiped when its stage ends."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._bar: tqdm | None = None

    def start(self, stage: str, steps: int) -> None:
        self.finish()
        # A launcher's pipe or terminal has no size to ask for.
        look = {"ncols": 72, "nrows": 24, "bar_format": _BAR, "leave": False}
        self._bar = tqdm(desc=stage, total=steps, file=self._stream, **look)

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def finish(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def note(self, text: str) -> None:
        tqdm.write(text, file=self._stream)
        self._stream.flush()


@contextmanager
def console_progress(*, silent: bool) -> Iterator[Progress]:
    """What suits standard output. Silence all ranks but one, whose work stands for all."""
    if silent:
        yield Progress()
    elif _is_terminal():
        bar = BarProgress(sys.stdout)
        try:
            yield bar
        finally:
            bar.finish()  # so that an error message starts on a clean line
    else:
        yield LogProgress(sys.stdout)


def _is_terminal() -> bool:
    if os.environ.get("TERM") == "dumb":
        return False
    target = _launcher_output()
    return sys.stdout.isatty() if target is None else target.startswith(("/dev/pts/", "/dev/tty"))


def _launcher_output() -> str | None:
    """Where the MPI launcher that started this process sends its output, if one did.

    A rank's own output is a pipe or a pseudo-terminal, whatever the user is looking at.
    """
    process = Path("/proc", str(os.getppid()))
    try:
        for _ in range(2):  # MPICH puts a proxy between the launcher and its ranks
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(process / "fd" / "1")
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = process.with_name(parent)
    except OSError:
        pass
    return None

"""Publish the numbers at once when a job is told to stop while it writes fields and pictures."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.output.folder import OutputError, ResultFolder

_TAG = 4713
_PAUSE_SECONDS = 1e-3
_NUMBERS_ONLY = "The job was stopped before its fields and pictures were written."


class EarlySummary:
    """Watches `progress.interrupted` on all ranks, none of which has to wait for another.

    In each phase every other rank sends rank 0 its flag once: as soon as it is set, or at the end.
    """

    def __init__(
        self, folder: ResultFolder, summary: Mapping[str, Any], progress: Progress
    ) -> None:
        self._folder, self._summary, self._progress = folder, summary, progress
        self._messages = 0  # still to be sent or received in this phase
        self._is_published = False

    @contextmanager
    def phase(self) -> Iterator[None]:
        """`folder.writing`, within which `poll` may be called. Collective."""
        comm = self._folder.comm
        self._messages = 1 if comm.rank else comm.size - 1
        with self._folder.writing():
            self.poll()
            try:
                yield
            except Exception:
                self._end_phase()
                raise
            self._end_phase()

    def poll(self, is_last: bool = False) -> None:
        """Not collective."""
        comm, interrupted = self._folder.comm, bool(self._progress.interrupted)
        if comm.rank:
            if self._messages and (interrupted or is_last):
                comm.send(interrupted, dest=0, tag=_TAG)
                self._messages = 0
            return
        while self._messages and comm.iprobe(tag=_TAG):
            interrupted |= comm.recv(tag=_TAG)
            self._messages -= 1
        if interrupted and not self._is_published:
            self._is_published = True
            warnings = [*self._summary.get("warnings", ()), _NUMBERS_ONLY]
            with suppress(OutputError):  # the whole result will meet the same fault, and report it
                self._folder.publish_alone({**self._summary, "warnings": warnings})

    def _end_phase(self) -> None:
        # Rank 0 would not notice a signal while it waited inside MPI.
        self.poll(is_last=True)
        while self._messages:
            time.sleep(_PAUSE_SECONDS)
            self.poll()

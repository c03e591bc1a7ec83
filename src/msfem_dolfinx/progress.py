"""How the numerical stages tell a front end what they are doing."""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_ECHO_SECONDS = 1.0
"""A launcher forwards the interrupt that a terminal has sent to the ranks already."""


class Progress:
    """Ignores everything. Front ends subclass it; no method is collective.

    Attributes:
        finishes_early: Whether Ctrl-C ends a stage with its answer so far, where it has one.
        interrupted: Whether that has happened. The remaining stages then do the least they can.
    """

    finishes_early = False
    interrupted = False

    def start(self, stage: str, steps: int) -> None:
        """A stage begins, with this many steps on this rank."""

    def advance(self) -> None:
        """One step of the current stage is done."""

    def finish(self) -> None:
        """The current stage is done on this rank."""

    def note(self, text: str) -> None:
        """A line for the log. Called with the same text on every rank."""

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """A stage that watches `interrupted`. A second Ctrl-C raises as usual."""
        if not self.finishes_early or signal.getsignal(signal.SIGINT) != signal.default_int_handler:
            yield
            return
        times: list[float] = []

        def handle(*_: object) -> None:
            times.append(monotonic())
            if times[-1] - times[0] > _ECHO_SECONDS:
                raise KeyboardInterrupt
            self.interrupted = True

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            if not self.interrupted:
                signal.signal(signal.SIGINT, signal.default_int_handler)

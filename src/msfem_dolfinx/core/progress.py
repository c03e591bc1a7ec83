"""How the numerical stages tell a front end what they are doing."""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from threading import Timer
from time import monotonic

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
"""Ctrl-C, a request to end, and a queue's notice that the time is nearly up."""

_ECHO_SECONDS = 1.0
"""A launcher forwards the signal that a terminal or a queue has sent to the ranks already."""
_GRACE_SECONDS = 20.0
"""Slurm follows SIGTERM with SIGKILL after 30 s, by default."""


class Progress:
    """Ignores everything. Front ends subclass it; no method is collective.

    Attributes:
        finishes_early: Whether Ctrl-C, SIGTERM and SIGUSR1 end `run` and `upscale` with their
            answer so far.
        interrupted: Whether that has happened. The remaining stages then do the least they can.
        deadline: On `time.monotonic`. An interrupted run gives up if it can have no answer by then.
        will_answer: Whether it has an answer, or is on its way to one by the voxel method.

    >>> class Stages(msfem.Progress):
    ...     def start(self, stage, steps):
    ...         print(stage, steps)
    >>> result = msfem.run({"coefficient": 1, "coarse": {"cells": 2}}, progress=Stages())
    patch problems 4
    local problems 4
    """

    finishes_early = False
    interrupted = False
    deadline = inf
    will_answer = False

    def start(self, stage: str, steps: int) -> None:
        """A stage begins, with this many steps on this rank.

        >>> msfem.Progress().start("local problems", 16)
        """

    def advance(self) -> None:
        """One step of the current stage is done.

        >>> msfem.Progress().advance()
        """

    def finish(self) -> None:
        """The current stage is done on this rank.

        >>> msfem.Progress().finish()
        """

    def note(self, text: str) -> None:
        """A line for the log. Called with the same text on every rank.

        >>> msfem.Progress().note("the store is already complete")
        """

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Work that watches `interrupted`. The same signal again raises `KeyboardInterrupt`.

        SIGUSR1 is only a notice, so it never costs a result. Signals that the program ignores or
        handles itself are left alone.

        >>> progress = msfem.Progress()
        >>> progress.finishes_early = True
        >>> with progress.interruptible():
        ...     progress.interrupted
        False
        """
        if not self.finishes_early:
            yield
            return
        first: dict[int, float] = {}

        def insist() -> None:
            if not self.will_answer:
                signal.raise_signal(next(iter(first)))

        timer, self.will_answer = Timer(_GRACE_SECONDS, insist), False

        def handle(number: int, _: object) -> None:
            if not self.interrupted:
                with suppress(RuntimeError, OSError):  # the signal may have come during a print
                    self.note(f"{signal.Signals(number).name}: finishing with the answer so far")
            self.interrupted, now = True, monotonic()
            if number != signal.SIGUSR1:
                if not first:
                    self.deadline = now + _GRACE_SECONDS
                    timer.start()
                if now - first.setdefault(number, now) > _ECHO_SECONDS:
                    raise KeyboardInterrupt

        usual = (signal.SIG_DFL, signal.default_int_handler)
        before = {n: signal.signal(n, handle) for n in STOP_SIGNALS if signal.getsignal(n) in usual}
        signal.pthread_sigmask(signal.SIG_UNBLOCK, before)  # the command holds them while it loads
        try:
            yield
        finally:
            timer.cancel()
            for number, handler in before.items():
                signal.signal(number, handler)

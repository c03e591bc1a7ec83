"""Giving up work that an interrupted run cannot wait for."""

from __future__ import annotations

from time import monotonic

from msfem_dolfinx.core.progress import Progress

_TRIAL_SECONDS = 1.0
"""For so long a stage's pace is watched before it is judged."""


class AbandonedError(Exception):
    """Raised on all ranks at once, or inside `parallel.together`."""


class OptionalStage(Progress):
    """Passes everything on to `progress`, and abandons the stage at an interrupt."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def start(self, stage: str, steps: int) -> None:
        self._progress.start(stage, steps)

    def advance(self) -> None:
        self._progress.advance()
        if self._progress.interrupted and self._gives_up():
            raise AbandonedError

    def finish(self) -> None:
        self._progress.finish()

    def _gives_up(self) -> bool:
        return True


class FirstStage(OptionalStage):
    """One without which there is no answer. It goes on if its pace can meet the deadline."""

    def start(self, stage: str, steps: int) -> None:
        super().start(stage, steps)
        self._left = steps
        self._watched: tuple[float, int] | None = None

    def advance(self) -> None:
        self._left -= 1
        super().advance()

    def _gives_up(self) -> bool:
        now = monotonic()
        since, left_then = self._watched = self._watched or (now, self._left)
        if now - since < _TRIAL_SECONDS:
            return now > self._progress.deadline
        return now + (now - since) * self._left / (left_then - self._left) > self._progress.deadline

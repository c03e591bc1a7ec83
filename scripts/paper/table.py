"""Markdown tables that grow as their rows are computed."""

from __future__ import annotations

from pathlib import Path

from paper.examples import WORLD, Interval


class Table:
    """Rank 0 prints each row and appends it to `path`. Nothing here communicates.

    Attributes:
        failures: How many rows have missed what they check.
    """

    def __init__(self, title: str, *columns: str, path: Path | None = None) -> None:
        self.path, self.failures, self._lines = path, 0, [f"\n{title}\n"]
        if WORLD.rank == 0:
            print(self._lines[0])
        self.add(*columns)
        self.add(*["---"] * len(columns))

    def add(self, *cells: str) -> None:
        if WORLD.rank == 0:
            self._lines.append(f"| {' | '.join(cells)} |")
            print(self._lines[-1], flush=True)
            if self.path is not None:
                self.path.write_text("\n".join(self._lines).lstrip() + "\n")

    def goal(self, met: bool) -> str:
        self.failures += not met
        return "yes" if met else "NO"


def span(interval: Interval, form: str) -> str:
    """One number where both ends print alike."""
    return " to ".join(dict.fromkeys(format(end, form) for end in sorted(interval)))


def relative(error: Interval, norm: float) -> str:
    return span((error[0] / norm, error[1] / norm), ".1%")


def effectivity(bound: float, error: Interval) -> str:
    return span((bound / error[1], bound / error[0]), ".3f")

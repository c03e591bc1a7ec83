"""What a kind of problem provides: input for the solver, and the truth about its answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from simplex_reference import Sample

from campaigns.solution import Function, Solution

type Config = dict[str, Any]
type Interval = tuple[float, float]
type Keys = tuple[str | int, ...]


def around(value: float, slack: float) -> Interval:
    return float(value - slack), float(value + slack)


@dataclass(frozen=True)
class Reading:
    """Where a summary has the interval for `zero` + `unit` times a value that its twins share.

    The last digits of the grid may move that value by `precision` times its size and its `gross`.
    """

    keys: Keys
    unit: float
    zero: float = 0.0
    precision: float = 0.0
    gross: float = 0.0


@dataclass(frozen=True)
class Exact:
    """The solution itself, of which any question can be asked. Functions take (d, n) points.

    Attributes:
        nodes: Along each axis, the ends of the domain and the planes where materials meet.
        slack: How far the rounding of the data may move u.
        scale: The size of its variation, by which intervals are judged to be wide.
        breaks: More planes, between which Gauss rules resolve it. None if none do.
        spots: Points of interest.
        contains: Whether points lie in the closed domain, unless that is the whole box.
        obstacle: The pattern of a true reason why the value at a (d,) point has no interval.
        is_mild: Whether default grids should resolve it.
    """

    u: Function
    nodes: Sequence[np.ndarray]
    slack: float
    scale: float
    breaks: Sequence[Sequence[float]] | None = None
    spots: Sequence[np.ndarray] = ()
    contains: Function | None = None
    obstacle: Callable[[np.ndarray], str | None] = lambda point: None
    is_mild: bool = True


@dataclass(frozen=True)
class Truth:
    """Intervals that hold the exact values, the truth's own rounding included.

    Attributes:
        measure: Gives the error and the energy norm of a returned solution.
        intervals: By the summary's keys, such as ("effective", "xx").
        widths: The most that theory lets those intervals be wide, where it says so.
        excess: Where theory makes the upper bound the error itself, what rounding may add.
        excuses: Patterns of the reasons for `guarantee: none`, or for a refusal, that are true.
        narrow: Whether the problem may have a feature that samples miss.
        readings: By a name that equivalent problems have in common.
        unproved: For intervals that may be missing, the pattern of the warning that says why.
        further: Each gives the faults of a summary that fixed intervals cannot show.
    """

    measure: Callable[[Solution], tuple[Interval, Interval]] | None = None
    intervals: dict[Keys, Interval] = field(default_factory=dict)
    widths: dict[Keys, float] = field(default_factory=dict)
    excess: float | None = None
    excuses: tuple[str, ...] = ()
    narrow: bool = False
    readings: dict[str, Reading] = field(default_factory=dict)
    exact: Exact | None = None
    unproved: dict[Keys, str] = field(default_factory=dict)
    further: tuple[Callable[[Mapping[str, Any]], Iterator[str]], ...] = ()


@dataclass(frozen=True)
class Problem:
    """A medium and a method. Each call of `load` draws data for it, on the same Dirichlet parts."""

    config: Config
    load: Callable[[], tuple[Config, Truth]]


@dataclass(frozen=True)
class Case:
    """A `command` of run, upscale or offline. The last has a truth per query, the others one.

    In the config, a `file` may be an array and `domain.mesh` a `Sample`.

    Attributes:
        twins: Equivalent problems, whose `readings` must overlap with its own.
        callables: `numpy` or `opaque`, if its formulas are to be given as such functions.
    """

    command: str
    config: Config
    truths: list[Truth]
    queries: list[Config] = field(default_factory=list)
    twins: list[Case] = field(default_factory=list)
    callables: str | None = None

    def views(self, folder: Path) -> list[tuple[Case, Path]]:
        """It and its twins, each with its folder."""
        twins = [(twin, folder / f"twin-{n}") for n, twin in enumerate(self.twins, start=1)]
        return [(self, folder), *twins]

    def write(self, folder: Path) -> None:
        """As `case.yaml` and `queries.yaml`, with the files that they name."""

        names = (f"voxels{number or ''}.npy" for number in count())

        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                np.save(folder / (name := next(names)), value)
                return name
            if isinstance(value, Sample):
                return Path(value.write(folder / "mesh.msh")).name
            if isinstance(value, dict):
                return {key: plain(entry) for key, entry in value.items()}
            if isinstance(value, list | tuple):
                return [plain(entry) for entry in value]
            return value.item() if isinstance(value, np.generic) else value

        folder.mkdir(parents=True, exist_ok=True)
        files = {"case": self.config, "queries": self.queries and {"queries": self.queries}}
        for name, content in files.items():
            if content:
                text = yaml.safe_dump(plain(content), default_flow_style=None, width=1 << 30)
                (folder / f"{name}.yaml").write_text(text)
        for twin, its_folder in self.views(folder)[1:]:
            twin.write(its_folder)

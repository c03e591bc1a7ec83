"""What a study's plots show: the table cut into curves, each along one key."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.output.report import is_proved
from msfem_dolfinx.studies.cases import NAME, Case
from msfem_dolfinx.studies.output.case_table import FAILED, Row, Table

_MAX_INTERVALS = 9
_COST = "coarse_dofs"


@dataclass(frozen=True)
class Curve:
    """Cases that differ only along the axis, as (n,) arrays in its order. NaN is a gap.

    Attributes:
        lower, upper: The error's bounds over the energy norm, or the ends of an interval.
        guaranteed: Which cases have a guarantee.
    """

    label: str
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    guaranteed: np.ndarray

    def slope(self) -> float | None:
        """The least-squares rate of `upper` in `x`, where three points or more allow one."""
        usable = (self.x > 0) & (self.upper > 0)
        if len(set(self.x[usable])) < 3:
            return None
        return float(np.polyfit(np.log(self.x[usable]), np.log(self.upper[usable]), 1)[0])


@dataclass(frozen=True)
class Plot:
    """One picture.

    Attributes:
        subject: The name of an interval, or None for the relative error.
        ticks: The words at x = 0, 1, ..., if the axis is not numeric.
    """

    subject: str | None
    axis: str
    ticks: list[str] | None
    curves: list[Curve]


def most_plots(cases: Sequence[Case]) -> int:
    """How many `create_plots` may give, as far as the settings tell."""
    keys = {setting.key for case in cases for setting in case.settings}
    sections = {*cases[0].base.raw, *(key.partition(".")[0] for key in keys)}
    has_intervals = not sections.isdisjoint(("quantities", "upscale"))
    return len(keys) + _MAX_INTERVALS * has_intervals + 1 if len(cases) > 1 else 0


def create_plots(table: Table) -> list[Plot]:
    """The error along each numeric key and along the cost; each interval along the first."""
    rows = [row for row in table.rows if row.status != FAILED]
    if not rows:
        return []
    varied = [key for key in table.keys if len({str(row.settings[key]) for row in rows}) > 1]
    numeric = [key for key in varied if all(key in row.positions for row in rows)]
    numeric = [key for key in numeric if key != NAME]
    axes = sorted(numeric, key=lambda key: -len({row.positions[key] for row in rows}))
    main = (
        axes[0] if axes else NAME if NAME in varied and table.is_named else next(iter(varied), None)
    )
    if main is None:
        return []
    groups = {key: _groups(table, rows, varied, key) for key in axes or [main]}
    ticks = None if axes else list(dict.fromkeys(label(row.settings[main]) for row in rows))

    def along(key: str) -> Callable[[Row], float]:
        if ticks is None:
            return lambda row: row.positions[key]
        places = {tick: place for place, tick in enumerate(ticks)}
        return lambda row: places[label(row.settings[key])]

    # Two values make a poor curve; they are better seen as two curves along another key.
    shown = [key for key in groups if key == main or max(map(len, groups[key].values())) > 2]
    plots = [Plot(None, key, ticks, list(_curves(groups[key], along(key), None))) for key in shown]
    plots += [
        Plot(subject, main, ticks, list(_curves(groups[main], along(main), subject)))
        for subject in table.intervals[:_MAX_INTERVALS]
    ]
    by_cost = list(_curves(groups[main], lambda row: row.results[_COST], None))
    if ticks is None and any(np.ptp(curve.x) for curve in by_cost):
        plots.append(Plot(None, _COST, None, by_cost))
    return plots


def label(value: object, limit: int = 40) -> str:
    """A setting in few characters."""
    text = "default" if value is None else " ".join(str(value).split())
    if len(text) <= limit:
        return text
    return f"{text[: limit // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-(limit // 2) :]}"


def _groups(
    table: Table, rows: Sequence[Row], varied: Sequence[str], axis: str
) -> dict[str, list[Row]]:
    def by(keys: Sequence[str]) -> dict[str, list[Row]]:
        groups: dict[tuple[str, ...], list[Row]] = {}
        for row in rows:
            groups.setdefault(tuple(str(row.settings[key]) for key in keys), []).append(row)
        named: dict[str, list[Row]] = {}
        for group in groups.values():
            name = ", ".join(f"{key} = {label(group[0].settings[key])}" for key in keys)
            named[f"{name} ({group[0].folder})" if name in named else name] = group
        return named

    if table.is_named and axis in (*table.listed, NAME):
        return by([key for key in varied if key != axis and key in (*table.listed, NAME)])
    others = [key for key in varied if key not in (axis, NAME)]
    groups = by(others)
    if len(groups) < len(rows) or axis in table.listed:
        return groups
    # Explicit cases may move several numbers at once, as with H in proportion to eps.
    return by([k for k in others if k in table.listed or any(k not in r.positions for r in rows)])


def _curves(
    groups: dict[str, list[Row]], position: Callable[[Row], float], subject: str | None
) -> Iterator[Curve]:
    for name, group in groups.items():
        rows = sorted(group, key=position)

        def column(key: str, rows: Sequence[Row] = rows) -> np.ndarray:
            return np.array([row.results.get(key) for row in rows], dtype=float)

        if subject is None:
            norm = column("energy_norm")
            lower = column("error_lower_bound") / np.where(norm > 0, norm, np.nan)
            upper = column("relative_error_bound")
        else:
            lower, upper = column(f"{subject}.lower"), column(f"{subject}.upper")
        x = np.array([position(row) for row in rows], dtype=float)
        yield Curve(name, x, lower, upper, np.array([is_proved(r.results) for r in rows]))

"""What a study's plots show: the table cut into curves, each along one key."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, Literal

import numpy as np

from msfem_dolfinx.output.convergence import stage_words
from msfem_dolfinx.output.report import is_proved
from msfem_dolfinx.studies.cases import NAME
from msfem_dolfinx.studies.ensembles import Ensemble
from msfem_dolfinx.studies.output.case_table import FAILED, HISTORY, Row, Table
from msfem_dolfinx.studies.output.names import key_name, label

MAX_PLOTS = 24
_MAX_INTERVALS = 9
_COSTS = {"coarse_dofs": "coarse unknowns", "fine_cells": "fine cells"}
_SELF_EVIDENT = ("basis.kind", "basis.test", "method", "upscale.conditions")
"""Keys whose values need no name beside them."""
_GROWTH = 1.2
"""A cost that grows by less along every curve is not worth a plot."""
_BEND = 0.1
"""A curve is straight if each step's slope is within this times 1 + |fit| of the fit."""

type Kind = Literal[
    "error", "interval", "spread", "mean", "running", "effectivity", "l2_error", "measure"
]
type Results = Mapping[str, Any]


@dataclass(frozen=True)
class Curve:
    """Cases that differ only along the axis, as (n,) arrays in its order. NaN is a gap.

    Attributes:
        words: What tells it from the plot's other curves, key by key.
        lower, upper: The ends of the band in which the true value lies.
        line: The error's bound, a mean, or else the one value that is shown.
        guaranteed: Which cases have a guarantee.
        inner: The part of an ensemble's band that the discretisation leaves.
        is_compared: Whether the band is a reference's `true_error`. An adaptive step has none.
    """

    words: tuple[str, ...]
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    line: np.ndarray
    guaranteed: np.ndarray
    inner: tuple[np.ndarray, np.ndarray] | None = None
    is_compared: bool = False

    @property
    def label(self) -> str:
        return ", ".join(self.words)

    def slope(self, values: np.ndarray) -> float | None:
        """The least-squares rate in `x`, if three points or more lie straight on log axes."""
        usable = (self.x > 0) & (values > 0)
        x, y = np.log(self.x[usable]), np.log(values[usable])
        if len(x) < 3 or not np.diff(x).all():
            return None
        slope = float(np.polyfit(x, y, 1)[0])
        is_straight = np.abs(np.diff(y) / np.diff(x) - slope).max() <= _BEND * (1 + abs(slope))
        return slope if is_straight else None


@dataclass(frozen=True)
class Plot:
    """One picture.

    Attributes:
        subject, axis: The names of what is shown, and of what it is shown against.
        ticks: The values along the axis, as they were typed.
        is_numeric: If not, the `ticks` stand at 0, 1, ...
    """

    kind: Kind
    subject: str
    axis: str
    curves: list[Curve]
    ticks: dict[float, str] = field(default_factory=dict)
    is_numeric: bool = True


@dataclass(frozen=True)
class _Axis:
    """Each curve's words, and its points as a position with the results there."""

    name: str
    curves: Sequence[tuple[tuple[str, ...], Sequence[tuple[float, Results]]]]
    ticks: dict[float, str] = field(default_factory=dict)
    is_numeric: bool = True


def create_plots(table: Table, ensembles: Sequence[Ensemble] = ()) -> list[Plot]:
    """What the study was asked for comes first."""
    if any(ensemble.means for ensemble in ensembles):
        found = _of_ensembles(table, ensembles)
    else:
        found = _of_cases(table, [row for row in table.rows if row.status != FAILED])
    shown = (plot for plot in found if any(map(_shows_something, plot.curves)))
    return list(islice(shown, MAX_PLOTS))


def _shows_something(curve: Curve) -> bool:
    return bool(np.isfinite([curve.lower, curve.upper, curve.line]).any())


def _of_cases(table: Table, rows: list[Row]) -> Iterator[Plot]:
    adaptive = [row for row in rows if len(row.results.get(HISTORY, ())) > 1]
    fixed = [row for row in rows if HISTORY not in row.results]
    axes, swept = _axes(table, rows), _axes(table, fixed) if adaptive else []
    if swept and swept[0].is_numeric and not (axes and axes[0].is_numeric):
        axes = swept  # the adaptive cases have no place along that key
    if swept and swept[0].is_numeric:
        axes = list(map(_without_lone_histories, axes))
    main = (swept if adaptive else axes)[:1]
    costs = [_cost_axis(table, key, main, fixed, adaptive) for key in _COSTS]
    costs = [axis for axis in costs[: 1 + bool(adaptive)] if _moves(axis)]
    if not adaptive and not (axes and axes[0].is_numeric):
        costs = []
    error = partial(_plot, "error", "error / energy norm")
    errors = [*map(error, costs + axes if adaptive else axes + costs)]
    for axis in axes[:1]:
        errors.append(_plot("effectivity", "effectivity", axis))
        errors.append(_plot("l2_error", "L2 distance from the reference", axis))
    intervals = [
        _plot("spread" if name.startswith("block_spread.") else "interval", name, axis)
        for axis in axes
        for name in _subjects(table)
    ]
    asked = [row for row in adaptive if row.asks_for_intervals or row.is_upscale]
    widths = [_cost_axis(table, key, [], [], asked) for key in _COSTS]
    intervals += [_plot("measure", "width of the interval", a) for a in widths if _moves(a)]
    errors *= any(not row.is_upscale for row in rows)
    yield from intervals + errors if table.intervals_lead else errors + intervals


def _of_ensembles(table: Table, ensembles: Sequence[Ensemble]) -> Iterator[Plot]:
    """Each ensemble as one case, whose intervals are those of its means."""
    keys, rows = [key for key in table.keys if all(key in e.settings for e in ensembles)], []
    for ensemble in ensembles:
        results: dict[str, Any] = {"guarantee": ensemble.guarantee}
        for name, own in ensemble.means.items():
            results |= {f"{name}.{key}": values[-1] for key, values in vars(own).items()}
        rows.append(replace(ensemble.rows[0], results=results))
    means = replace(table, keys=keys, rows=rows)
    subjects = [name for name in _subjects(table) if any(name in e.means for e in ensembles)]
    for name in subjects:
        curves = []
        for ensemble, row in zip(ensembles, rows, strict=True):
            if (mean := ensemble.means.get(name)) is not None:
                counts, words = (
                    np.arange(1.0, len(mean.mean) + 1),
                    _words(means, row, _varied(means, rows)),
                )
                proved = np.full(len(counts), is_proved(row.results))
                inner = mean.least, mean.most
                curves.append(
                    Curve(words, counts, mean.lower, mean.upper, mean.mean, proved, inner)
                )
        yield Plot("running", key_name(name), "number of samples", curves)
    yield from (_plot("mean", name, axis) for axis in _axes(means, rows) for name in subjects)


def _subjects(table: Table) -> list[str]:
    """A symmetric tensor's entries are shown once."""
    mirrored = ("effective.yx", "effective.zx", "effective.zy")
    return [name for name in table.intervals if name not in mirrored][:_MAX_INTERVALS]


def _varied(table: Table, rows: Sequence[Row]) -> list[str]:
    return [key for key in table.keys if len({str(row.settings[key]) for row in rows}) > 1]


def _axes(table: Table, rows: Sequence[Row]) -> list[_Axis]:
    """Every numeric key, that with the most values first; or else one key of words."""
    varied = _varied(table, rows)
    numeric = [key for key in varied if key != NAME and all(key in row.positions for row in rows)]
    numeric.sort(key=lambda key: -len({row.positions[key] for row in rows}))
    axes = []
    for key in numeric or ([NAME] if NAME in varied and table.is_named else varied[:1]):
        names = [table.shown(row, key) for row in rows]
        order = {name: float(place) for place, name in enumerate(dict.fromkeys(names))}
        places = [row.positions[key] for row in rows] if numeric else [order[n] for n in names]
        place = dict(zip((row.number for row in rows), places, strict=True))
        curves = [
            (words, sorted(((place[row.number], row.results) for row in own), key=lambda p: p[0]))
            for words, own in _groups(table, rows, varied, key)
        ]
        ticks = dict(zip(place.values(), names, strict=True))
        axes.append(_Axis("" if key == NAME else key_name(key), curves, ticks, bool(numeric)))
    return axes


def _cost_axis(
    table: Table, key: str, main: Sequence[_Axis], fixed: Sequence[Row], adaptive: Sequence[Row]
) -> _Axis:
    """The curves of the `main` axis, and each adaptive case's steps as a curve of its own."""
    found = [(w, [results for _, results in own]) for axis in main for w, own in axis.curves]
    keys = _varied(table, [*fixed, *adaptive])
    if adaptive and main and main[0].is_numeric:
        named = {id(row.results): row.settings.get(NAME) or "not adapted" for row in fixed}
        found = [(words or (str(named[id(own[0])]),), own) for words, own in found]
    elif adaptive:
        found = [(_words(table, row, keys), [row.results]) for row in fixed]
    for row in adaptive:
        stages: dict[tuple[str, ...], list[Results]] = {}
        for step in row.results[HISTORY]:
            stages.setdefault(stage_words(step), []).append(step)
        found += [((*_words(table, row, keys), *words), own) for words, own in stages.items()]
    return _Axis(
        _COSTS[key], [(words, [(own[key], own) for own in steps]) for words, steps in found]
    )


def _without_lone_histories(axis: _Axis) -> _Axis:
    """An adaptive case only starts at its place along the key that refines the others."""
    curves = [(words, own) for words, own in axis.curves if own[1:] or HISTORY not in own[0][1]]
    return replace(axis, curves=curves)


def _moves(axis: _Axis) -> bool:
    costs = ([x for x, _ in points] for _, points in axis.curves)
    return any(max(own) > _GROWTH * min(own) for own in costs)


def _words(table: Table, row: Row, keys: Sequence[str]) -> tuple[str, ...]:
    """A case's name stands for all that it sets."""
    if NAME in keys and row.settings[NAME] is not None:
        keys = [key for key in keys if key in (*table.listed, NAME)]

    def word(key: str) -> str:
        value = label(table.shown(row, key))
        return value if key in (NAME, *_SELF_EVIDENT) else f"{key_name(key)} = {value}"

    return tuple(map(word, keys))


def _groups(
    table: Table, rows: Sequence[Row], varied: Sequence[str], axis: str
) -> list[tuple[tuple[str, ...], list[Row]]]:
    def by(keys: Sequence[str]) -> list[tuple[tuple[str, ...], list[Row]]]:
        groups: dict[tuple[str, ...], list[Row]] = {}
        for row in rows:
            groups.setdefault(tuple(str(row.settings[key]) for key in keys), []).append(row)
        named: dict[tuple[str, ...], list[Row]] = {}
        for group in groups.values():
            words = _words(table, group[0], keys)
            named[(*words, group[0].folder) if words in named else words] = group
        return list(named.items())

    if table.is_named:
        groups = by([key for key in varied if key != axis and key in (*table.listed, NAME)])
        if len(groups) < len(rows) or axis in (*table.listed, NAME):
            return groups
    others = [key for key in varied if key not in (axis, NAME)]
    if len(groups := by(others)) < len(rows) or axis in table.listed:
        return groups
    # Explicit cases may move several numbers at once, as with H in proportion to eps.
    return by([k for k in others if k in table.listed or any(k not in r.positions for r in rows)])


def _plot(kind: Kind, subject: str, axis: _Axis) -> Plot:
    curves = [_curve(kind, subject, words, points) for words, points in axis.curves]
    return Plot(kind, key_name(subject), axis.name, curves, axis.ticks, axis.is_numeric)


def _curve(
    kind: Kind, subject: str, words: tuple[str, ...], points: Sequence[tuple[float, Results]]
) -> Curve:
    def column(key: str, otherwise: str = "") -> np.ndarray:
        return np.array([own.get(key, own.get(otherwise)) for _, own in points], dtype=float)

    x, proved = np.array([(x, is_proved(own)) for x, own in points], dtype=float).T
    curve = partial(Curve, words, x, guaranteed=proved > 0)
    if kind == "error":
        norm = np.where(column("energy_norm") > 0, column("energy_norm"), np.nan)
        lower, bound = (
            column("true_error.lower", "error_lower_bound"),
            column("relative_error_bound"),
        )
        upper = column("true_error.upper") / norm
        is_compared = bool(np.isfinite(upper).any())
        upper = np.where(np.isnan(upper), bound, upper)
        return curve(lower / norm, upper, bound, is_compared=is_compared)
    if kind not in ("interval", "spread", "mean"):
        return curve(x * np.nan, x * np.nan, column(kind))
    lower, upper, mean, *inner = (
        column(f"{subject}.{key}") for key in ("lower", "upper", "mean", "least", "most")
    )
    return curve(lower, upper, mean, inner=(inner[0], inner[1]) if kind == "mean" else None)

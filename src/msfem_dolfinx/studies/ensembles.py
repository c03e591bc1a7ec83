"""Means over cases that differ in their seed alone. Nothing here is collective.

A case gives bounds l <= q <= u, so E l <= E q <= E u. Student's one-sided limits, below the mean of
l and above that of u, therefore hold E q between them as often as both hold. Skewed values
make the limit on the side of their tail too short, so it gains Johnson's Cornish-Fisher term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.studies.output.case_table import FAILED, Row, Table

CONFIDENCE = 0.95
_AVERAGED = ("quantities.", "effective.")


@dataclass(frozen=True)
class RunningMean:
    """(n,) figures of the first 1, 2, ..., n cases. NaN is a side that is not known.

    Attributes:
        least, most: The means of the cases' lower and upper bounds.
        lower, upper: Those with the sampling error.
    """

    mean: np.ndarray
    deviation: np.ndarray
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> RunningMean:
        counts = np.arange(1, len(values) + 1)
        freedom = np.where(counts > 1, counts - 1, np.nan)
        given = np.array([values, lower, upper])
        shifted = given - given[:, :1]  # or an offset would cancel in the squares
        means = shifted.cumsum(axis=1) / counts
        deviations = np.sqrt(np.abs((shifted**2).cumsum(axis=1) - counts * means**2) / freedom)
        squares, cubes = ((shifted**power).cumsum(axis=1) / counts for power in (2, 3))
        third = cubes - 3 * means * squares + 2 * means**3
        skewness = third / np.where(deviations**3 > 0, deviations**3, np.inf)
        tails = np.maximum(skewness * [[0], [-1], [1]], 0)  # the other side is not narrowed
        level = (1 + CONFIDENCE) / 2
        factors = stdtrit(freedom, level) + tails * (2 * ndtri(level) ** 2 + 1) / 6 / counts**0.5
        _, below, above = deviations * factors / np.sqrt(counts)
        mean, least, most = means + given[:, :1]
        return cls(mean, deviations[0], least, most, least - below, most + above)

    def summary(self) -> dict[str, float | None]:
        """Of all the cases. The last two are half-widths."""
        discretisation = (self.most - self.least) / 2
        figures = {name: vars(self)[name] for name in ("mean", "deviation", "lower", "upper")}
        figures["sampling"] = (self.upper - self.lower) / 2 - discretisation
        figures["discretisation"] = discretisation
        return {name: float(v[-1]) if np.isfinite(v[-1]) else None for name, v in figures.items()}


@dataclass(frozen=True)
class Ensemble:
    """The `rows` that have a result, and the number of those that `failed`.

    Attributes:
        settings: The varied keys on which they all agree.
    """

    rows: list[Row]
    failed: int
    settings: dict[str, Any]
    means: dict[str, RunningMean]

    @property
    def guarantee(self) -> str:
        return reduce(and_, (Guarantee(row.results["guarantee"]) for row in self.rows)).level

    def summary(self) -> dict[str, Any]:
        return {
            "settings": self.settings,
            "cases": [row.number for row in self.rows],
            "count": len(self.rows),
            "failed": self.failed,
            "guarantee": self.guarantee,
            **{name: mean.summary() for name, mean in self.means.items()},
        }


def create_ensembles(table: Table, members: Sequence[Sequence[int]]) -> list[Ensemble]:
    """For those sets of case numbers of which the table has two results or more."""
    by_number, found = {row.number: row for row in table.rows}, []
    for numbers in members:
        known = [by_number[number] for number in numbers if number in by_number]
        if len(rows := [row for row in known if row.status != FAILED]) < 2:
            continue
        settings = {
            key: value
            for key, value in rows[0].settings.items()
            if all(row.settings[key] == value for row in rows)
        }
        names = [name for name in table.intervals if name.startswith(_AVERAGED)]
        means = {name: _mean(rows, name) for name in names if f"{name}.lower" in rows[0].results}
        found.append(Ensemble(rows, len(known) - len(rows), settings, means))
    return found


def _mean(rows: Sequence[Row], name: str) -> RunningMean:
    value, lower, upper = (
        np.array([row.results.get(f"{name}.{key}") for row in rows], dtype=float)
        for key in ("value", "lower", "upper")
    )
    return RunningMean.of(np.where(np.isnan(value), (lower + upper) / 2, value), lower, upper)

"""The table of a study: a row per case, with its settings and then its results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msfem_dolfinx.config.keys import get_key
from msfem_dolfinx.config.section import plain
from msfem_dolfinx.config.values import number as as_number
from msfem_dolfinx.config.yaml_file import format_yaml
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.output.inventory import case_folder
from msfem_dolfinx.output.report import asks_for_intervals
from msfem_dolfinx.studies.cases import NAME, Case
from msfem_dolfinx.studies.output.names import value_names

DONE, NOT_CONVERGED, FAILED = "done", "not converged", "failed"
HISTORY, _BAD_INPUT = "history", "bad_input"
"""Results that are no columns."""
_OF_STEPS = (
    *("energy_norm", "relative_error_bound", "error_lower_bound", "guarantee", "measure"),
    *("coarse_dofs", "fine_cells", "directions", "medium"),
)
_OF_PORES = ("tortuosity.", "formation_factor.")

# Every table has the first group of columns; the others appear where some case has them.
_ALWAYS = (
    "energy_norm",
    "potential_energy",
    "error_bound",
    "relative_error_bound",
    "guarantee",
    "error_lower_bound",
)
_SCALARS = (
    *_ALWAYS,
    "true_error",
    "effectivity",
    "l2_error",
    "bound_terms",
    "indicators",
    "converged",
    "quantities",
    "effective",
    "block_spread",
    "between",
    "sample_fraction",
    "conducting_fraction",
    "connected_fraction",
    "tortuosity",
    "formation_factor",
    "method",
    "elements",
    "coarse_dofs",
    "fine_cells",
    "local_solves",
    "ranks",
    "timings",
    "peak_memory_bytes",
    "status",
    "message",
)


@dataclass(frozen=True)
class Row:
    """One case.

    Attributes:
        settings: For each varied key the value as given, or else as the base config has it.
        positions: For the keys whose value comes to one number, that number.
        results: The scalars of its summary by dotted key, with "status" and "message".
        asks_for_intervals: Whether they come before the error bound.
    """

    number: int
    settings: dict[str, Any]
    positions: dict[str, float]
    results: dict[str, Any]
    asks_for_intervals: bool = False

    @property
    def is_upscale(self) -> bool:
        """Its norms are then those of one load, which nobody asked for."""
        return any(key.startswith("effective.") for key in self.results)

    @property
    def folder(self) -> str:
        return case_folder(self.number)

    @property
    def status(self) -> str:
        return self.results["status"]

    @property
    def bad_input(self) -> bool:
        return self.results.get(_BAD_INPUT, False)


@dataclass(frozen=True)
class Table:
    """All cases, in order.

    Attributes:
        keys: The varied keys.
        listed: Those of them that have a list of their own, and do not come from `cases`.
    """

    keys: list[str]
    listed: list[str]
    rows: list[Row]

    @cached_property
    def is_named(self) -> bool:
        """Whether every explicit case has a name, which can then stand for all that it sets."""
        return all(row.settings.get(NAME) is not None for row in self.rows)

    @cached_property
    def telling(self) -> list[str]:
        """The keys that tell the cases apart. Names do, unless they repeat."""
        short = [key for key in self.keys if key in (*self.listed, NAME)]
        distinct = {tuple(str(row.settings[key]) for key in short) for row in self.rows}
        return short if self.is_named and len(distinct) == len(self.rows) else self.keys

    def shown(self, row: Row, key: str) -> str:
        """A setting as typed, but for a file's folders."""
        return self._value_names[key][str(row.settings[key])]

    @cached_property
    def _value_names(self) -> dict[str, dict[str, str]]:
        return {key: value_names(key, (r.settings[key] for r in self.rows)) for key in self.keys}

    @cached_property
    def columns(self) -> list[str]:
        """Of the results."""
        found = dict.fromkeys([*_ALWAYS, *(key for row in self.rows for key in row.results)])
        shown = (key for key in found if key not in (HISTORY, _BAD_INPUT))
        return sorted(shown, key=lambda key: _SCALARS.index(key.partition(".")[0]))

    @cached_property
    def intervals(self) -> list[str]:
        """The answers that have a "lower" and an "upper", such as "effective.xx"."""
        shares = ("conducting_fraction", "sample_fraction")
        has_pores = any(row.results.get(key, 1) < 1 for row in self.rows for key in shares)
        hidden = ("true_error.", *(() if has_pores else _OF_PORES))
        ends = (key for key in self.columns if key.endswith(".lower"))
        return [key.removesuffix(".lower") for key in ends if not key.startswith(hidden)]

    @cached_property
    def intervals_lead(self) -> bool:
        """Whether the study was asked for them, and not for errors."""
        asked = any(row.asks_for_intervals or row.is_upscale for row in self.rows)
        return asked and "true_error.lower" not in self.columns

    def records(self) -> list[dict[str, Any]]:
        """The rows of `study.csv`, all with the same keys. None is an empty cell."""
        columns = self.columns
        return [
            row.settings | {key: row.results.get(key) for key in columns} | {"case": row.folder}
            for row in self.rows
        ]


def scalars(summary: Mapping[str, Any]) -> dict[str, Any]:
    """What the table keeps of a case's summary."""
    if "error" in summary:
        return {"status": FAILED, "message": summary["error"], _BAD_INPUT: summary[_BAD_INPUT]}
    status = NOT_CONVERGED if summary.get("converged") is False else DONE
    remarks = [summary.get("limit"), *(summary.get("warnings") or ())]
    if "between" in summary:
        summary = {**summary, "between": {"data_share": summary["between"]["data_share"]}}
    found = dict(pair for key in _SCALARS if key in summary for pair in _flat(key, summary[key]))
    if steps := [step for step in summary.get(HISTORY) or () if not step.get("undone")]:
        found[HISTORY] = [{key: step.get(key) for key in _OF_STEPS} for step in steps]
    return found | {"status": status, "message": " ".join(filter(None, remarks))}


def with_reference(
    results: dict[str, Any], number: int, reference: Mapping[str, Any]
) -> dict[str, Any]:
    """A case's scalars, and what the summary of its reference tells of it."""
    errors = reference["study_reference"]["cases"][str(number)]
    found = dict(pair for key in _SCALARS if key in errors for pair in _flat(key, errors[key]))
    remark = ""
    if "error" in reference:
        remark = f"Its reference failed, so only its own bounds are known: {reference['error']}"
    elif errors.get("own_bounds"):
        remark = (
            "`true_error` is only that of its own bounds: a reference narrows them with Robin data "
            "that are numbers, and on a mesh for a continuous solution that has the Dirichlet data."
        )
    elif reference.get("limit"):
        remark = f"Its reference fell short, which widens `true_error`. {reference['limit']}"
    return results | found | {"message": f"{results['message']} {remark}".strip()}


def create_table(cases: Sequence[Case], results: Mapping[int, dict[str, Any]]) -> Table:
    """Of the cases that have results."""
    keys = list(dict.fromkeys(setting.key for case in cases for setting in case.settings))
    listed = [key for key in keys if key in (cases[0].base.study or ())]
    rows = [_row(case, keys, results[case.number]) for case in cases if case.number in results]
    return Table(keys, listed, rows)


def _row(case: Case, keys: Sequence[str], results: dict[str, Any]) -> Row:
    given = {setting.key: plain(setting.value) for setting in case.settings}
    try:
        config = case.config()
        raw, resolved = plain(config.raw), config.resolved()
    except InputError:
        raw, resolved = plain(case.bare[0]), {}
    settings: dict[str, Any] = {}
    positions: dict[str, float] = {}
    for key in keys:
        value = get_key(resolved, key)
        written = given.get(key, get_key(raw, key))
        is_default = key not in given and written is None and not isinstance(value, dict)
        settings[key] = _cell(case.base.as_typed(value if is_default else written))
        # A key that the case ignores, as `linear` does `basis.modes`, is still where it was put.
        for candidate in (value, written):
            if (position := _position(candidate, resolved.get("parameters", {}))) is not None:
                positions.setdefault(key, position)
    message = case.base.as_typed(results["message"])
    results = results | {"message": message}
    if "method" in settings and "method" in results:  # the setting has the plain name
        results["method.used"] = results.pop("method")
    return Row(case.number, settings, positions, results, asks_for_intervals(resolved))


def _position(value: Any, parameters: Mapping[str, float]) -> float | None:
    if isinstance(value, list) and value and value == value[:1] * len(value):
        value = value[0]
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return as_number(value, parameters)
    except ValueError:
        return None


def _cell(value: Any) -> Any:
    return format_yaml(value, one_line=True) if isinstance(value, list | dict) else value


def _flat(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flat(f"{key}.{name}", item)
    elif not isinstance(value, list):
        yield key, value

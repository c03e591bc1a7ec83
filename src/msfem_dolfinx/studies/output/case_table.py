"""The table of a study: a row per case, with its settings and then its results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msfem_dolfinx.config.section import plain
from msfem_dolfinx.config.yaml_file import format_yaml
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.output.inventory import case_folder
from msfem_dolfinx.studies.cases import NAME, Case

DONE, NOT_CONVERGED, FAILED = "done", "not converged", "failed"
_BAD_INPUT = "bad_input"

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
    "bound_terms",
    "indicators",
    "converged",
    "quantities",
    "effective",
    "block_spread",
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
    """

    number: int
    settings: dict[str, Any]
    positions: dict[str, float]
    results: dict[str, Any]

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
    def columns(self) -> list[str]:
        """Of the results."""
        found = dict.fromkeys([*_ALWAYS, *(key for row in self.rows for key in row.results)])
        found.pop(_BAD_INPUT, None)
        return sorted(found, key=lambda key: _SCALARS.index(key.partition(".")[0]))

    @cached_property
    def intervals(self) -> list[str]:
        """The results that have a "lower" and an "upper", such as "effective.xx"."""
        return [key.removesuffix(".lower") for key in self.columns if key.endswith(".lower")]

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
    found = dict(pair for key in _SCALARS if key in summary for pair in _flat(key, summary[key]))
    return found | {"status": status, "message": " ".join(filter(None, remarks))}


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
        raw, resolved = plain(case.base.raw), {}
    settings, positions = {}, {}
    for key in keys:
        value = _look_up(resolved, key)
        written = given.get(key, _look_up(raw, key))
        is_default = key not in given and written is None and not isinstance(value, dict)
        settings[key] = _cell(case.base.as_typed(value if is_default else written))
        # A key that the case ignores, as `linear` does `basis.modes`, is still where it was put.
        value = written if value is None else value
        if isinstance(value, list) and value and value == value[:1] * len(value):
            value = value[0]
        if isinstance(value, int | float) and not isinstance(value, bool):
            positions[key] = float(value)
    message = case.base.as_typed(results["message"])
    results = results | {"message": message}
    if "method" in settings and "method" in results:  # the setting has the plain name
        results["method.used"] = results.pop("method")
    return Row(case.number, settings, positions, results)


def _look_up(value: Any, key: str) -> Any:
    for part in key.split("."):
        if isinstance(value, list) and part.isdecimal() and int(part) < len(value):
            value = value[int(part)]
        else:
            value = value.get(part) if isinstance(value, dict) else None
    return value


def _cell(value: Any) -> Any:
    return format_yaml(value, one_line=True) if isinstance(value, list | dict) else value


def _flat(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flat(f"{key}.{name}", item)
    elif not isinstance(value, list):
        yield key, value

"""CSV tables that a spreadsheet shows as they are."""

from __future__ import annotations

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msfem_dolfinx.output.summary import plain

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a column per key, in the order of first use. None, NaN and absent keys stay empty.

    Numbers keep all their digits, and lists and mappings become JSON. Text that a spreadsheet
    would evaluate, such as `=1+1`, gets a leading apostrophe.
    """
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)


def _cell(value: Any) -> str:
    value = plain(value)
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value, ensure_ascii=False)
    is_live = value.startswith(("\t", "\r")) or value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if is_live else value

"""The `study` section. Only its form is checked; each case is validated as a config of its own."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from msfem_dolfinx.config import values as read
from msfem_dolfinx.config.keys import copy_containers
from msfem_dolfinx.config.messages import KeyedError
from msfem_dolfinx.config.section import unknown_key
from msfem_dolfinx.config.values import Parameters, is_list
from msfem_dolfinx.core.wording import describe

MAX_CASES = 100_000
REFERENCE = "reference"
METHOD_SECTIONS = ("method", "coarse", "fine", "basis", "estimator", "solver", "adapt")
"""Those that say how a problem is solved, and leave its exact solution as it is."""

_RANGES = {"range": "[start, stop]", "linspace": "[a, b, n]", "geomspace": "[a, b, n]"}


def read_study(value: Any, parameters: Parameters, sections: Collection[str]) -> dict[str, Any]:
    """Lists by dotted key, with ranges written out, and any `reference` as a flag or a mapping."""
    if not isinstance(value, Mapping) or not value:
        raise ValueError("expected dotted keys with lists of values, as in {fine.degree: [1, 2]}")
    study: dict[str, Any] = {}
    for key, given in value.items():
        if key not in ("cases", REFERENCE) and (first := str(key).split(".")[0]) not in sections:
            raise KeyedError(key, unknown_key(first, [*sections, "cases", REFERENCE]))
        study[key] = _reference(given) if key == REFERENCE else _options(key, given, parameters)
    for index, case in enumerate(study.get("cases", ())):
        if not isinstance(case, Mapping):
            raise KeyedError(f"cases.{index}", f"expected keys with values, not {describe(case)}")
    return study


def _reference(given: Any) -> bool | dict[str, Any]:
    if given is None or isinstance(given, bool):
        return bool(given)
    if not isinstance(given, Mapping):
        expected = "true, false, or dotted keys such as {adapt.tolerance: 0.001}"
        raise KeyedError(REFERENCE, f"expected {expected}, not {describe(given)}")
    for key in given:
        if str(key).split(".")[0] not in METHOD_SECTIONS:
            cause = f"a reference solves its cases' problem; only {', '.join(METHOD_SECTIONS)} "
            raise KeyedError(f"{REFERENCE}.{key}", cause + "may differ")
    return copy_containers(given) or True


def _options(key: str, given: Any, parameters: Parameters) -> list[Any]:
    if isinstance(given, Mapping) and len(given) == 1 and (kind := next(iter(given))) in _RANGES:
        try:
            return _written_out(kind, given[kind], parameters)
        except ValueError as error:
            raise KeyedError(f"{key}.{kind}", str(error)) from None
    if not is_list(given) or len(given) == 0:
        expected = "a list of one value or more, or a `range`, `linspace` or `geomspace`"
        raise KeyedError(key, f"expected {expected}, not {describe(given)}")
    return copy_containers(list(given))


def _written_out(kind: str, given: Any, parameters: Parameters) -> list[Any]:
    entries = given if is_list(given) else [given]
    if len(entries) not in ((1, 2, 3) if kind == "range" else (3,)):
        raise ValueError(f"expected {_RANGES[kind]}, not {describe(given)}")
    if kind == "range":
        ends = [read.whole(-read.MAX_COUNT)(entry, parameters) for entry in entries]
        if ends[2:] == [0]:
            raise ValueError("the step must not be 0")
        if not (numbers := range(*ends)):
            raise ValueError("this range is empty; as in Python, it stops before its end")
        _limit(len(numbers))
        return list(numbers)
    first, last = (read.number(entry, parameters) for entry in entries[:2])
    _limit(count := read.whole(1)(entries[2], parameters))
    if kind == "geomspace":
        if np.sign(first) * np.sign(last) <= 0:
            raise ValueError("both ends must have one sign, and neither may be 0")
        spaced = np.geomspace(first, last, count)
    else:
        spaced = np.linspace(first, last, count)
        spaced[1:-1] *= np.abs(spaced[1:-1]) > 1e-15 * abs(last - first)
    # Without their last digits, 0.30000000000000004 and 7.999999999999999 are what was meant.
    rounded = [float(f"{value:.14g}") for value in spaced]
    return [int(v) if v.is_integer() and abs(v) <= read.MAX_COUNT else v for v in rounded]


def _limit(count: int) -> None:
    if count > MAX_CASES:
        raise ValueError(f"has {count:,} values; the limit is {MAX_CASES:,} cases")

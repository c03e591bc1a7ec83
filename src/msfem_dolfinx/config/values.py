"""Readers for the kinds of value in a config. Any number may be a formula of the parameters."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator, ValidationInfo

from msfem_dolfinx.config.expression import Expression, make_expression
from msfem_dolfinx.core.wording import describe, suggest
from msfem_dolfinx.formula.tree import AXES, Node

type Parameters = Mapping[str, float]
type Reader[T] = Callable[[Any, Parameters], T]
type Corners = tuple[tuple[float, ...], tuple[float, ...]]

MAX_COUNT = 2**31 - 1
_BYTES = re.compile(r"([\d.]+(?:e\+?\d+)?) *(?:([kmgt])(i?))?b?", re.IGNORECASE)


def read_by(reader: Reader[Any]) -> PlainValidator:
    """The annotation that makes pydantic read a field with `reader`."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        return reader(value, info.context or {})

    return PlainValidator(validate)


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def number(value: Any, parameters: Parameters) -> float:
    expression = make_expression(value, parameters)
    if not isinstance(expression.definition, Node):
        raise ValueError("expected a number or a formula, not a callable")
    if expression.constant is None:
        axes = " or ".join(sorted(expression.axes))
        raise ValueError(f"this is a single number, so it cannot depend on {axes}")
    return expression.constant


def positive(value: Any, parameters: Parameters) -> float:
    if (result := number(value, parameters)) <= 0:
        raise ValueError(f"must be positive, not {result:g}")
    return result


def non_negative(value: Any, parameters: Parameters) -> float:
    if (result := number(value, parameters)) < 0:
        raise ValueError(f"must be 0 or more, not {result:g}")
    return result


def ratio(value: Any, parameters: Parameters) -> float:
    """A positive number, which may be written as a percentage."""
    if isinstance(value, str) and value.rstrip().endswith("%"):
        return positive(value.rstrip()[:-1], parameters) / 100
    return positive(value, parameters)


def whole(least: int, most: int = MAX_COUNT) -> Reader[int]:
    def read(value: Any, parameters: Parameters) -> int:
        exact = number(value, parameters)
        result = round(exact)
        if abs(exact - result) > 1e-12 * abs(exact):  # 0.3/0.1 is meant to be 3
            raise ValueError(f"must be a whole number, not {exact:.12g}")
        if not least <= result <= most:
            unbounded = most == MAX_COUNT and result < least
            span = f"{least} or more" if unbounded else f"from {least} to {most}"
            raise ValueError(f"must be {span}, not {exact:.12g}")
        return result

    return read


def byte_count(value: Any, parameters: Parameters) -> int:
    if isinstance(value, str) and (match := _BYTES.fullmatch(value.strip())):
        digits, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        value = number(digits, {}) * (1024 if binary else 1000) ** power
    return int(np.ceil(positive(value, parameters)))


def per_axis[T](read: Reader[T]) -> Reader[tuple[T, ...]]:
    """A list with an entry for each axis. A lone entry is a list of one."""

    def read_list(value: Any, parameters: Parameters) -> tuple[T, ...]:
        entries = value if is_list(value) else [value]
        if not 1 <= len(entries) <= len(AXES):
            raise ValueError(f"expected 1 to 3 entries, one per axis, not {len(entries)}")
        return tuple(read(entry, parameters) for entry in entries)

    return read_list


def one_or_per_axis[T](read: Reader[T]) -> Reader[T | tuple[T, ...]]:
    return lambda value, parameters: (per_axis(read) if is_list(value) else read)(value, parameters)


def corners(value: Any, parameters: Parameters) -> Corners:
    """The lower and the upper corner of a box, which may be flat."""
    if not is_list(value) or len(value) != 2:
        raise ValueError(f"expected two corners, as in [[0, 0], [1, 1]], not {describe(value)}")
    lower, upper = (per_axis(number)(corner, parameters) for corner in value)
    if len(lower) != len(upper):
        raise ValueError(f"the corners have {len(lower)} and {len(upper)} coordinates")
    return lower, upper


def box(value: Any, parameters: Parameters) -> Corners:
    lower, upper = corners(value, parameters)
    if any(low >= high for low, high in zip(lower, upper, strict=True)):
        raise ValueError(
            f"the first corner {list(lower)} must be below the second {list(upper)} on every "
            "axis; a box is [[xmin, ymin], [xmax, ymax]]"
        )
    return lower, upper


def slit(value: Any, parameters: Parameters) -> Corners:
    ends = corners(value, parameters)
    lower, upper = tuple(map(min, *ends)), tuple(map(max, *ends))
    if sum(low == high for low, high in zip(lower, upper, strict=True)) != 1:
        raise ValueError("a slit lies along the axes: its corners must agree on exactly one axis")
    return lower, upper


def name(value: Any, parameters: Parameters) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError(f"expected a name, not {describe(value)}")
    return str(value).strip()


def word(value: Any, parameters: Parameters) -> str:
    """A name in which letter case means nothing."""
    return name(value, parameters).lower()


def one_of(*options: str) -> Reader[str]:
    def read(value: Any, parameters: Parameters) -> str:
        chosen = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
        if chosen is None or chosen not in options:
            raise ValueError(f"{describe(value)} is not offered; {suggest(value, options)}")
        return chosen

    return read


def path(value: Any, parameters: Parameters) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"expected the path of a file, not {describe(value)}")
    return Path(value)


def _distinct_names(value: Any) -> Any:
    if isinstance(value, Mapping):
        names = [str(key).strip() for key in value]
        if len(set(names)) < len(names):
            raise ValueError(f"the name {max(names, key=names.count)!r} is given twice")
    return value


Formula = Annotated[Expression, read_by(make_expression)]
Positive = Annotated[float, read_by(positive)]
Ratio = Annotated[float, read_by(ratio)]
Count = Annotated[int, read_by(whole(1))]
CountFromZero = Annotated[int, read_by(whole(0))]
Degree = Annotated[int, read_by(whole(1, 4))]
Box = Annotated[Corners, read_by(box)]
Name = Annotated[str, read_by(name)]
Word = Annotated[str, read_by(word)]


def _some_region[T](regions: dict[str, T]) -> dict[str, T]:
    if not regions:
        raise ValueError("no region is given")
    return regions


type Named[T] = Annotated[dict[Name, T], BeforeValidator(_distinct_names)]
type ByRegion[T] = Annotated[Named[T], AfterValidator(_some_region)]

"""The forms that the coefficient takes."""

import contextlib
import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from msfem_dolfinx.config import values as read
from msfem_dolfinx.config.expression import Expression, make_expression
from msfem_dolfinx.config.messages import KeyedError
from msfem_dolfinx.config.section import Section, plain, unknown_key
from msfem_dolfinx.config.values import ByRegion, Name, Parameters, Positive, Word, is_list, read_by
from msfem_dolfinx.core.wording import describe, suggest
from msfem_dolfinx.formula.parser import names_in, parse
from msfem_dolfinx.formula.tree import AXES

type Entries = Expression | tuple[Expression, ...] | tuple[tuple[Expression, ...], ...]
type Tensor = float | tuple[float, ...] | tuple[tuple[float, ...], ...]
type Spacing = float | tuple[float | tuple[float, ...], ...]

FORMATS = (
    *("npy", "npz", "raw", "hdf5", "netcdf", "mat", "tiff", "png", "bmp", "metaimage", "nrrd"),
    *("vtk", "nifti", "mrc", "amira", "table", "gslib", "esri", "modflow", "eclipse", "spe10"),
)

OUTSIDE = "outside"
"""The value of a phase that is no part of the sample."""
STORED = "value"
"""The variable of a `transform`."""
MAX_RANDOM_VOXELS = 1 << 25
_MAX_VARIANCE = 100  # so that A stays within single precision
_ROUNDING = 1e-12
_ORDER_ROUNDING = 1e-14

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_LABEL = re.compile(rf"{_NUMBER}(?:[-\N{{EN DASH}}]{_NUMBER})?")


def _tensor(value: Any, parameters: Parameters) -> Tensor:
    """A number, one per axis, or a symmetric positive definite matrix. Zero is a void."""
    if not (is_list(value) and any(map(is_list, value))):
        return read.one_or_per_axis(read.non_negative)(value, parameters)
    if len(value) > len(AXES) or not all(is_list(row) and len(row) == len(value) for row in value):
        raise ValueError("a full tensor is d lists of d entries, with d from 1 to 3")
    rows = tuple(read.per_axis(read.number)(row, parameters) for row in value)
    matrix = np.array(rows)
    scales = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > _ROUNDING * np.outer(scales, scales)).any():
        raise ValueError(f"the tensor {matrix.tolist()} is not symmetric")
    if matrix.any() and (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise ValueError(f"the tensor is not positive definite: it has the eigenvalue {least:.6g}")
    return rows


def _range(value: Any, parameters: Parameters) -> tuple[Tensor, Tensor]:
    if not is_list(value) or len(value) != 2:
        raise ValueError(f"expected [least, greatest], not {describe(value)}")
    least, greatest = (_tensor(end, parameters) for end in value)
    dim = _common_dimension([least, greatest])
    low, high = (
        np.eye(dim) * end if np.ndim(end) < 2 else np.array(end) for end in (least, greatest)
    )
    if np.ndim(least) < 2 and np.ndim(greatest) < 2:
        if (low > high).any():
            given = plain((least, greatest))
            raise ValueError(f"the range {given} is in the wrong order; write [least, greatest]")
    elif not are_ordered(low, high):
        raise ValueError(
            "the tensors are in the wrong order, or in none: the second less the first must be "
            "positive semidefinite"
        )
    return least, greatest


def are_ordered(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether high - low is positive semidefinite, to the rounding of each axis's own entries."""
    scales = np.sqrt(np.maximum(np.diag(low), np.diag(high)))
    scales[scales == 0] = 1
    return bool(np.linalg.eigvalsh((high - low) / scales / scales[:, None])[0] >= -_ORDER_ROUNDING)


def _common_dimension(values: list[Any]) -> int:
    lengths = {len(value) for value in values if isinstance(value, tuple)}
    if len(lengths) > 1:
        raise ValueError("the lists of values differ in length; give one value per axis")
    return max(lengths, default=1)


class Uncertain(Section):
    """Any value from the first to the second, voxel by voxel. Tensors are ordered as forms."""

    between: Annotated[tuple[Tensor, Tensor], read_by(_range)]


def _phase_value(value: Any, parameters: Parameters) -> Tensor | Uncertain | str:
    if isinstance(value, str) and value.strip().lower() == OUTSIDE:
        return OUTSIDE
    is_word = isinstance(value, str) and re.fullmatch("[A-Za-z]{3,}", value)
    if is_word and value not in parameters:
        raise ValueError(
            f"unknown name {describe(value)}; {suggest(value, [*parameters, OUTSIDE])}"
        )
    if isinstance(value, Mapping | Uncertain):
        return Uncertain.nested(value, parameters, "")
    return _tensor(value, parameters)


class Phase(NamedTuple):
    """The value of the labels from `low` to `high` inclusive."""

    low: float
    high: float
    value: Tensor | Uncertain | str

    @property
    def extremes(self) -> tuple[Tensor, Tensor]:
        """Its least and its greatest value. Nothing conducts outside the sample."""
        if isinstance(self.value, Uncertain):
            return self.value.between
        return (0.0, 0.0) if isinstance(self.value, str) else (self.value, self.value)

    @property
    def label(self) -> str:
        ends = dict.fromkeys(repr(end).removesuffix(".0") for end in (self.low, self.high))
        return "-".join(ends)


def _entries(value: Any, parameters: Parameters) -> Entries:
    def parts(tensor: Any, index: tuple[int, ...] = ()) -> Any:
        """A UFL tensor as nested lists, and anything else as it is."""
        if shape := getattr(tensor, "ufl_shape", ())[len(index) :]:
            return [parts(tensor, (*index, i)) for i in range(shape[0])]
        return tensor[index] if index else tensor

    if not is_list(value := parts(value)):
        return make_expression(value, parameters)
    rows = [parts(row) for row in value]
    if not any(map(is_list, rows)):
        return read.per_axis(make_expression)(rows, parameters)
    if len(rows) > len(AXES) or not all(is_list(row) and len(row) == len(rows) for row in rows):
        raise ValueError("a full tensor is d lists of d entries, with d from 1 to 3")
    return tuple(read.per_axis(make_expression)(row, parameters) for row in rows)


def _spacing(value: Any, parameters: Parameters) -> Spacing:
    def along_axis(widths: Any, parameters: Parameters) -> float | tuple[float, ...]:
        if not is_list(widths):
            return read.positive(widths, parameters)
        if len(widths) == 0:
            raise ValueError("a list of widths is empty")
        return tuple(read.positive(width, parameters) for width in widths)

    if is_list(value):
        return read.per_axis(along_axis)(value, parameters)
    return read.positive(value, parameters)


def read_phases(
    value: Any, parameters: Parameters, read_value: read.Reader[Any] | None = None
) -> tuple[Phase, ...]:
    """Their values are conductivities, unless `read_value` reads something else."""
    read_value = read_value or _phase_value
    if isinstance(value, tuple) and all(isinstance(row, tuple) and len(row) == 3 for row in value):
        pairs = [(f"{low}-{high}", given) for low, high, given in value]
    elif isinstance(value, Mapping):
        pairs = [(str(int(key) if isinstance(key, bool) else key), value[key]) for key in value]
    else:
        raise ValueError(f"expected labels with values, as in {{0: 1.0}}, not {describe(value)}")
    if not pairs:
        raise ValueError("no phase is given")
    phases = []
    for label, given in pairs:
        match = _LABEL.fullmatch(label)
        if not match or float(match[1]) > float(match[2] or match[1]):
            raise KeyedError(label, "expected a label such as 255, or a rising range such as 10-20")
        try:
            found = read_value(given, parameters)
        except ValueError as error:
            inner = error.key if isinstance(error, KeyedError) else ""
            raise KeyedError(f"{label}.{inner}".rstrip("."), str(error)) from None
        phases.append(Phase(float(match[1]), float(match[2] or match[1]), found))
    phases.sort(key=lambda phase: phase.low)
    for first, second in itertools.pairwise(phases):
        if second.low <= first.high:
            raise ValueError(f"the labels {first.label} and {second.label} overlap")
    _common_dimension([end for phase in phases for end in phase.extremes])
    return tuple(phases)


def _transform(value: Any, parameters: Parameters) -> Expression:
    if isinstance(value, Expression):
        return value
    if not isinstance(value, str):
        raise ValueError(f"expected a formula of `value`, such as 10**value, not {describe(value)}")
    if names_in(value, dict.fromkeys(AXES)):
        raise ValueError("is a formula of each voxel's `value`, and cannot depend on x, y or z")
    return Expression(parse(value, parameters, (STORED,)), value.strip())


def _columns(value: Any, parameters: Parameters) -> tuple[int | str, ...]:
    columns = value if is_list(value) else [value]
    if len(columns) == 0:
        raise ValueError("no column is given")
    return tuple(
        column.strip()
        if isinstance(column, str) and not column.strip().isdecimal()
        else read.whole(0)(column, parameters)
        for column in columns
    )


def _names(value: Any, parameters: Parameters) -> tuple[str, ...]:
    return tuple(read.name(name, parameters) for name in (value if is_list(value) else [value]))


def _crop(value: Any, parameters: Parameters) -> dict[str, tuple[int, int]]:
    if not isinstance(value, Mapping):
        raise ValueError(f"expected axes with ranges, as in {{z: [0, 1]}}, not {describe(value)}")
    crop = {}
    for axis, span in value.items():
        if axis not in AXES:
            raise KeyedError(axis, unknown_key(axis, AXES))
        try:
            if not is_list(span) or len(span) != 2:
                raise ValueError(f"expected [start, stop], not {describe(span)}")
            start, stop = (read.whole(0)(end, parameters) for end in span)
            if start >= stop:
                raise ValueError(f"[{start}, {stop}] holds no voxel; the stop is not included")
        except ValueError as error:
            raise KeyedError(axis, str(error)) from None
        crop[axis] = (start, stop)
    return crop


def _dtype(value: Any, parameters: Parameters) -> str:
    name = str(np.dtype(value)) if isinstance(value, type | np.dtype) else str(value).strip()
    for spelling in (name, name.lower()):
        with contextlib.suppress(TypeError):
            if (
                re.fullmatch(r"[<>=|]?[A-Za-z]{1,8}\d{0,2}", spelling)
                and np.dtype(spelling).kind in "biuf"
            ):
                return spelling
    raise ValueError(
        f"expected a NumPy number type such as uint8, float32 or '>f8', not {describe(value)}"
    )


def _nodata(value: Any, parameters: Parameters) -> float | Literal[False]:
    word = str(value).strip().lower()
    if word == "false":
        return False
    if re.fullmatch(r"[-+]?\.?(nan|inf)", word):
        return float(word.replace(".", ""))
    return read.number(value, parameters)


def _array(value: Any, parameters: Parameters) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("the rows of the array differ in length") from None
    if np.ma.is_masked(value):
        raise ValueError("the array has masked entries; fill them with a value")
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        found = plain(array) if is_list(value) else describe(value)
        raise ValueError(f"expected an array of real numbers, not {found}")
    return array


class FormulaCoefficient(Section):
    """A scalar, a diagonal (d entries) or a full tensor (d rows of d), as expressions."""

    proves_period: ClassVar[bool] = True
    entries: Annotated[Entries, read_by(_entries)] = Field(alias="formula")
    period: Annotated[
        float | tuple[float, ...] | None, read_by(read.one_or_per_axis(read.positive))
    ] = None
    floor: Positive | None = None

    @classmethod
    def prepare(cls, data: Any) -> Any:
        return data if isinstance(data, Mapping) else {"formula": data}


class RegionCoefficient(Section):
    """A formula for each named region of a mesh."""

    regions: ByRegion[FormulaCoefficient]


class CellCoefficient(Section):
    """A value or tensor on each cell of `domain.mesh`, with the cells' (n, d) centres."""

    centres: Annotated[np.ndarray, read_by(_array)]
    values: Annotated[np.ndarray, read_by(_array)]


class FieldCoefficient(Section):
    """The name of a field in the file of `domain.mesh`, which has a value or tensor per cell."""

    cells: Name


class _VoxelCoefficient(Section):
    spacing: Annotated[Spacing | None, read_by(_spacing)] = None
    order: Word | None = None
    transform: Annotated[Expression | None, read_by(_transform)] = None
    phases: Annotated[tuple[Phase, ...] | None, read_by(read_phases)] = None
    floor: Positive | None = None

    def resolved(self) -> dict[str, Any]:
        phases = self.phases and {phase.label: plain(phase.value) for phase in self.phases}
        return super().resolved() | {"phases": phases}


class FileCoefficient(_VoxelCoefficient):
    """A value or tensor per voxel, in a file. The readers check the keys against its content."""

    file: Annotated[Path, read_by(read.path)]
    shape: Annotated[tuple[int, ...] | None, read_by(read.per_axis(read.whole(1)))] = None
    dtype: Annotated[str | None, read_by(_dtype)] = None
    columns: Annotated[tuple[int | str, ...] | None, read_by(_columns)] = None
    format: Annotated[str | None, read_by(read.one_of(*FORMATS))] = None
    crop: Annotated[dict[str, tuple[int, int]], read_by(_crop)] = Field(default_factory=dict)
    dataset: Name | None = None
    units: Name | None = None
    header_bytes: read.CountFromZero | None = None
    nodata: Annotated[float | Literal[False] | None, read_by(_nodata)] = None
    ignore: Annotated[tuple[str, ...], read_by(_names)] = ()


class ArrayCoefficient(_VoxelCoefficient):
    """A value or tensor per voxel, in memory."""

    values: Annotated[np.ndarray, read_by(_array)] = Field(alias="array")


class RandomField(Section):
    """ln A is Gaussian with mean 0. `length` is in the domain's units, and `shape` in x, y, z."""

    shape: Annotated[tuple[int, ...], read_by(read.per_axis(read.whole(1)))]
    length: Annotated[float | tuple[float, ...], read_by(read.one_or_per_axis(read.positive))]
    variance: Annotated[float, read_by(read.non_negative)] = 1.0
    covariance: Annotated[str, read_by(read.one_of("gaussian", "exponential"))] = "gaussian"
    seed: Annotated[int, read_by(read.whole(0, 2**32 - 1))] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (count := math.prod(self.shape)) > MAX_RANDOM_VOXELS:
            cause = f"{count:,} voxels are more than the limit of {MAX_RANDOM_VOXELS:,}"
            raise KeyedError("shape", cause)
        if isinstance(self.length, tuple) and len(self.length) != len(self.shape):
            cause = f"has {len(self.length)} entries, but `shape` has {len(self.shape)}"
            raise KeyedError("length", cause)
        if self.variance > _MAX_VARIANCE:
            cause = f"is that of ln A, and {self.variance:g} is past the limit of {_MAX_VARIANCE}"
            raise KeyedError("variance", cause)
        return self


class RandomCoefficient(_VoxelCoefficient):
    """A seeded log-normal field. It is the `value` of a `transform`."""

    random: RandomField


type VoxelCoefficient = FileCoefficient | ArrayCoefficient | RandomCoefficient
type Coefficient = (
    CellCoefficient
    | FieldCoefficient
    | FormulaCoefficient
    | RegionCoefficient
    | FileCoefficient
    | ArrayCoefficient
    | RandomCoefficient
)

_FORMS: dict[str, type[Coefficient]] = {
    "formula": FormulaCoefficient,
    "regions": RegionCoefficient,
    "cells": FieldCoefficient,
    "file": FileCoefficient,
    "array": ArrayCoefficient,
    "random": RandomCoefficient,
}
FILE_NAME = re.compile(
    r"[^()*]*\.(np[yz]|csv|tsv|txt|dat|gz|png|tiff?|raw|h5|hdf5|data|grdecl|nc|mat|mh[ad]|nrrd"
    r"|vt[ik]|asc|gslib|nii|mrc|am|bmp|npf|ref)",
    re.IGNORECASE,
)


def read_coefficient(value: Any, parameters: Parameters) -> Coefficient:
    if isinstance(value, Coefficient.__value__):
        return value
    if isinstance(value, np.ndarray) and value.ndim > 0:
        return ArrayCoefficient(array=_array(value, parameters))
    if isinstance(value, Path) or (isinstance(value, str) and FILE_NAME.fullmatch(value)):
        raise ValueError(f"to read a file, write {{file: {value}}}")
    if not isinstance(value, Mapping):
        return FormulaCoefficient(formula=_entries(value, parameters))

    forms = [key for key in _FORMS if value.get(key) is not None]
    if len(forms) == 1:
        rest = {key: item for key, item in value.items() if key in forms or key not in _FORMS}
        return _FORMS[forms[0]].model_validate(rest, context=parameters)
    known = dict.fromkeys(key for form in _FORMS.values() for key in form.known_keys())
    for key in value:
        if key not in known:
            raise KeyedError(key, unknown_key(key, known))
    found = f", not {' and '.join(forms)}" if forms else ""
    raise ValueError(f"give exactly one of {', '.join(_FORMS)}{found}")

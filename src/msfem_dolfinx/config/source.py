"""The forms that the source takes."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from msfem_dolfinx.config import values as read
from msfem_dolfinx.config.coefficient import (
    FILE_NAME,
    ArrayCoefficient,
    FileCoefficient,
    Phase,
    read_phases,
)
from msfem_dolfinx.config.expression import Expression, make_expression
from msfem_dolfinx.config.messages import KeyedError
from msfem_dolfinx.config.section import Section, plain, unknown_key
from msfem_dolfinx.config.values import ByRegion, Formula, Parameters, read_by

_Phases = Annotated[tuple[Phase, ...] | None, read_by(partial(read_phases, read_value=read.number))]
_NOT_FOR_SOURCES = {
    "spacing": "a source lies on the coefficient's voxels, and takes their spacing",
    "floor": "only a coefficient has a floor",
}


class PhaseSource(Section):
    """A value for each label of the coefficient's voxels."""

    phases: _Phases

    def resolved(self) -> dict[str, Any]:
        return {"phases": {phase.label: plain(phase.value) for phase in self.phases or ()}}


class FileSource(FileCoefficient):
    """A value per voxel, or with `phases` a label, in a file."""

    phases: _Phases = None


class ArraySource(ArrayCoefficient):
    """The same in memory."""

    phases: _Phases = None


class RegionSources(Section):
    """A formula for each named region of a mesh."""

    regions: ByRegion[Formula]


type Source = Expression | PhaseSource | FileSource | ArraySource | RegionSources

_FORMS: dict[str, type[PhaseSource | FileSource | ArraySource | RegionSources]] = {
    "file": FileSource,
    "array": ArraySource,
    "regions": RegionSources,
    "phases": PhaseSource,
}


def read_source(value: Any, parameters: Parameters) -> Source:
    if isinstance(value, PhaseSource | FileSource | ArraySource | RegionSources):
        return value
    if isinstance(value, Path) or (isinstance(value, str) and FILE_NAME.fullmatch(value)):
        raise ValueError(f"to read a file, write {{file: {value}}}")
    if isinstance(value, np.ndarray) and value.ndim > 0:
        value = {"array": value}
    if not isinstance(value, Mapping):
        return make_expression(value, parameters)
    given = {key: item for key, item in value.items() if item is not None}
    known = dict.fromkeys(key for form in _FORMS.values() for key in form.known_keys())
    for key in given:
        if key in _NOT_FOR_SOURCES or key not in known:
            raise KeyedError(key, _NOT_FOR_SOURCES.get(key) or unknown_key(key, known))
    if (form := next((key for key in _FORMS if key in given), None)) is None:
        raise ValueError(f"give a formula, or one of {', '.join(_FORMS)}")
    return _FORMS[form].model_validate(given, context=parameters)


def source_formulas(source: Source) -> list[Expression]:
    if isinstance(source, RegionSources):
        return list(source.regions.values())
    return [source] if isinstance(source, Expression) else []

"""The sections that choose the discretisation, the solvers and what is written."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from msfem_dolfinx.config import values as read
from msfem_dolfinx.config.messages import KeyedError
from msfem_dolfinx.config.section import Section
from msfem_dolfinx.config.values import (
    Count,
    CountFromZero,
    Degree,
    Name,
    Parameters,
    Positive,
    Ratio,
    read_by,
)
from msfem_dolfinx.core.wording import describe
from msfem_dolfinx.formula.tree import AXES

Assembly = Literal["auto", "dolfinx", "tensor"]
BasisKind = Literal["enriched", "linear", "oscillatory", "oversampled", "composed", "taylor"]
Testing = Literal["galerkin", "petrov-galerkin"]
FluxKind = Literal["optimal", "eet"]
LocalKind = Literal["exact", "composed"]
LowerKind = Literal["auto", "sharp", "cheap"]
SolverKind = Literal["auto", "direct", "iterative"]
Strategy = Literal["enrich", "paper"]
Conditions = Literal["fixed", "periodic", "linear", "flux"]

FINE_SIZES = ("size", "refine", "cells")
_KINDS_THAT_USE = {
    "modes": ("enriched",),
    "oversampling": ("enriched", "oversampled", "composed", "taylor"),
    "test": ("oversampled", "composed", "taylor"),
    "order": ("composed", "taylor"),
}


def _choice(options: Any) -> Any:
    return read_by(read.one_of(*get_args(options)))


def _petsc_options(value: Any, parameters: Parameters) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"expected PETSc options, as in {{ksp_type: cg}}, not {describe(value)}")
    for key, setting in value.items():
        if not isinstance(key, str) or not key.lstrip("-").replace("_", "a").isalnum():
            raise KeyedError(key, "expected the name of a PETSc option, such as ksp_type")
        if not isinstance(setting, str | int | float | None):
            raise KeyedError(key, f"expected a word or a number, not {describe(setting)}")
    return {key.lstrip("-"): setting for key, setting in value.items()}


def _directions(value: Any, parameters: Parameters) -> tuple[str, ...]:
    directions = read.per_axis(read.one_of(*AXES))(value, parameters)
    for first, second in itertools.combinations(directions, 2):
        if first == second:
            raise ValueError(f"{first} is given twice")
    return directions


def _steps(value: Any, parameters: Parameters) -> int | str:
    if isinstance(value, str) and value == "auto":
        return value
    try:
        return read.whole(0)(value, parameters)
    except ValueError as error:
        raise ValueError(f"expected auto or a number of steps, not {describe(value)}") from error


def _groups(value: Any, parameters: Parameters) -> int | str:
    if isinstance(value, str) and value in ("auto", "none"):
        return value
    try:
        return read.whole(1)(value, parameters)
    except ValueError as error:
        cause = f"expected auto, none or a number of elements, not {describe(value)}"
        raise ValueError(cause) from error


class CoarseSection(Section):
    """`cells` counts a box's elements along every axis, or along each, and `groups` a mesh's."""

    groups: Annotated[int | Literal["auto", "none"], read_by(_groups)] = "auto"
    cells: Annotated[int | tuple[int, ...] | None, read_by(read.one_or_per_axis(read.whole(1)))] = (
        None
    )


class FineSection(Section):
    size: Positive | None = None
    refine: Count | None = None
    cells: Count | None = None
    degree: Degree | None = None
    assembly: Annotated[Assembly, _choice(Assembly)] = "auto"

    @model_validator(mode="after")
    def _check_one_size(self) -> Self:
        given = [key for key in FINE_SIZES if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each set the fine cells' size; give only one")
        return self


class BasisSection(Section):
    """A key that the kind does not use is checked, then reset, since studies sweep the kind."""

    kind: Annotated[BasisKind, _choice(BasisKind)] = "enriched"
    modes: CountFromZero | None = None
    oversampling: Annotated[float | None, read_by(read.non_negative)] = None
    test: Annotated[Testing, _choice(Testing)] = "galerkin"
    order: Degree | None = None

    @model_validator(mode="after")
    def _reset_unused(self) -> Self:
        for key, kinds in _KINDS_THAT_USE.items():
            if self.kind not in kinds:
                self.__dict__[key] = BasisSection.model_fields[key].default
        return self


class EstimatorSection(Section):
    flux: Annotated[FluxKind, _choice(FluxKind)] = "optimal"
    local: Annotated[LocalKind, _choice(LocalKind)] = "exact"
    modes: CountFromZero | None = None
    refine: Count | None = None
    degree: Degree | None = None
    lower: Annotated[LowerKind, _choice(LowerKind)] = "auto"
    sharpen: Annotated[int | Literal["auto"], read_by(_steps)] = "auto"


class SolverSection(Section):
    """`petsc` holds option names without their dash; a flag has the value None."""

    kind: Annotated[SolverKind, _choice(SolverKind)] = "auto"
    petsc: Annotated[dict[str, Any], read_by(_petsc_options)] = Field(default_factory=dict)


class AdaptSection(Section):
    tolerance: Ratio | None = None
    width: Positive | None = None
    strategy: Annotated[Strategy, _choice(Strategy)] = "enrich"
    scale: Positive | None = None
    gamma: Ratio = 0.5
    quantity: Name | None = None
    max_iterations: Count = 40
    max_seconds: Positive | None = None
    max_memory_bytes: Annotated[int | None, read_by(read.byte_count)] = None

    @property
    def target(self) -> float:
        return self.tolerance or self.width or 0.0

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if self.tolerance is None and self.width is None:
            raise KeyedError("tolerance", "this key is required, or `width` in its place")
        if self.tolerance and self.width:
            raise KeyedError("width", "takes the place of `tolerance`; give only one")
        if self.width and self.quantity is None:
            raise KeyedError("width", "is that of a quantity's interval, so give `quantity` too")
        return self

    @model_validator(mode="after")
    def _check_gamma(self) -> Self:
        if self.gamma > 1:
            raise KeyedError("gamma", f"must be at most 1, not {self.gamma:g}")
        return self


class UpscaleSection(Section):
    conditions: Annotated[Conditions, _choice(Conditions)] = "fixed"
    directions: Annotated[tuple[str, ...] | None, read_by(_directions)] = None
    tolerance: Ratio | None = None
    blocks: Annotated[
        int | tuple[int, ...] | None, read_by(read.one_or_per_axis(read.whole(1)))
    ] = None


class StoreSection(Section):
    degree: Annotated[int, read_by(read.whole(0, 6))] = 3


class OutputSection(Section):
    fields: bool = True
    pictures: bool = True
    arrays: Literal["tiff", "npy"] | None = None

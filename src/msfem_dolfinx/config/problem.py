"""The sections that state the problem: its domain, boundary conditions and quantities."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from msfem_dolfinx.config import values as read
from msfem_dolfinx.config.expression import make_expression
from msfem_dolfinx.config.messages import KeyedError, describe
from msfem_dolfinx.config.section import Section, plain, unknown_key
from msfem_dolfinx.config.values import Box, Corners, Formula, Name, Named, Parameters, read_by
from msfem_dolfinx.formula.tree import AXES

CONDITION_KINDS = ("dirichlet", "neumann")
_BUILT_IN_PARTS = ("all", *(axis + end for axis in AXES for end in ("min", "max")))


def _mesh(value: Any, parameters: Parameters) -> Any:
    if hasattr(value, "topology") and hasattr(value, "geometry"):
        return value
    return read.path(value, parameters)


def _tags(value: Any, parameters: Parameters) -> Any:
    if not (hasattr(value, "indices") and hasattr(value, "values")):
        raise ValueError(f"expected DOLFINx MeshTags, not {describe(value)}")
    return value


class Domain(Section):
    """A box with parts cut out, or a mesh: a `Path`, or a DOLFINx mesh with its tags."""

    box: Box | None = None
    remove: Named[Box] = Field(default_factory=dict)
    slits: Named[Annotated[Corners, read_by(read.slit)]] = Field(default_factory=dict)
    mesh: Annotated[Any, read_by(_mesh)] = None
    cell_tags: Annotated[Any, read_by(_tags)] = None
    facet_tags: Annotated[Any, read_by(_tags)] = None
    names: Named[Annotated[int, read_by(read.whole(-read.MAX_COUNT))]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        for key in ("box", "remove", "slits"):
            if self.mesh is not None and getattr(self, key):
                raise KeyedError(key, "cannot be combined with domain.mesh, which gives the shape")
        for key in ("cell_tags", "facet_tags"):
            is_object = self.mesh is not None and not isinstance(self.mesh, os.PathLike)
            if getattr(self, key) is not None and not is_object:
                raise KeyedError(key, "needs a DOLFINx mesh as domain.mesh")
        if self.names and self.mesh is None:
            raise KeyedError("names", "names the tags of a mesh, so it needs domain.mesh")
        for key, cuts in (("remove", self.remove), ("slits", self.slits)):
            for name, corners in cuts.items():
                if name in _BUILT_IN_PARTS or (key == "slits" and name in self.remove):
                    raise KeyedError(f"{key}.{name}", "another boundary part has this name")
                self.check_dimension(f"{key}.{name}", corners)
        return self

    def check_dimension(self, key: str, corners: Corners) -> None:
        if self.box and len(corners[0]) != len(self.box[0]):
            cause = f"is {len(corners[0])}D, but domain.box is {len(self.box[0])}D"
            raise KeyedError(key, cause)


class Condition(Section):
    """The value of u (dirichlet) or of (A grad u) . n (neumann) on a boundary part."""

    kind: Annotated[Literal["dirichlet", "neumann"], read_by(read.one_of(*CONDITION_KINDS))]
    value: Formula

    def resolved(self) -> dict[str, Any]:
        return {self.kind: plain(self.value)}


def _condition(value: Any, parameters: Parameters) -> Condition:
    if isinstance(value, Condition):
        return value
    if not isinstance(value, Mapping):
        raise ValueError(f"expected {{dirichlet: ...}} or {{neumann: ...}}, not {describe(value)}")
    for key in value:
        if key not in CONDITION_KINDS:
            raise KeyedError(key, unknown_key(key, CONDITION_KINDS))
    kinds = [kind for kind in value if value[kind] is not None]
    if len(kinds) != 1:
        raise ValueError("give a value for exactly one of dirichlet and neumann")
    try:
        return Condition(kind=kinds[0], value=make_expression(value[kinds[0]], parameters))
    except ValueError as error:
        raise KeyedError(kinds[0], str(error)) from None


type Boundary = Named[Annotated[Condition, read_by(_condition)]]


class Quantity(Section):
    """The mean of u over a box, or the integral of (A grad u) . n over a boundary part."""

    mean: Box | None = None
    flux: Name | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.mean is None) == (self.flux is None):
            raise ValueError("give exactly one of mean and flux")
        return self

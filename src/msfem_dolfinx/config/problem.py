"""The sections that state the problem: its domain, boundary conditions and quantities."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from msfem_dolfinx.config import values as read
from msfem_dolfinx.config.expression import Expression, from_terms, make_expression
from msfem_dolfinx.config.messages import KeyedError
from msfem_dolfinx.config.section import Section, plain, unknown_key
from msfem_dolfinx.config.values import Box, Corners, Formula, Named, Parameters, read_by
from msfem_dolfinx.core.wording import describe, suggest
from msfem_dolfinx.formula.tree import AXES

CONDITION_KINDS = ("dirichlet", "neumann", "robin")
POINT_HINT = ". For the value at a point, write {point: [...]}"
_BUILT_IN_PARTS = ("all", *(axis + end for axis in AXES for end in ("min", "max")))


def _mesh(value: Any, parameters: Parameters) -> Any:
    if hasattr(value, "topology") and hasattr(value, "geometry"):
        return value
    return read.path(value, parameters)


def _tags(value: Any, parameters: Parameters) -> Any:
    if not (hasattr(value, "indices") and hasattr(value, "values")):
        raise ValueError(f"expected DOLFINx MeshTags, not {describe(value)}")
    return value


class DomainSection(Section):
    """A box with parts cut out, or a mesh: a `Path`, or a DOLFINx mesh with its tags."""

    box: Box | None = None
    remove: Named[Box] = Field(default_factory=dict)
    slits: Named[Annotated[Corners, read_by(read.slit)]] = Field(default_factory=dict)
    mesh: Annotated[Any, read_by(_mesh)] = None
    cell_tags: Annotated[Any, read_by(_tags)] = None
    facet_tags: Annotated[Any, read_by(_tags)] = None
    scale: read.Positive = 1.0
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
        if self.scale != 1 and not isinstance(self.mesh, os.PathLike):
            raise KeyedError("scale", "multiplies the coordinates in the file of domain.mesh")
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


class Robin(Section):
    """-(A grad u) . n = coefficient (u - ambient). A query may leave the coefficient out."""

    coefficient: Formula | None = None
    ambient: Formula

    @model_validator(mode="after")
    def _check_sign(self) -> Self:
        if self.coefficient is not None and (value := self.coefficient.constant or 0) < 0:
            cause = "the flux out of the domain is coefficient * (u - ambient)"
            raise KeyedError("coefficient", f"must be 0 or more, not {value:g}; {cause}")
        return self


class Condition(Section):
    """On a part, the value of u (dirichlet), (A grad u) . n (neumann) or the ambient (robin)."""

    kind: Annotated[
        Literal["dirichlet", "neumann", "robin"], read_by(read.one_of(*CONDITION_KINDS))
    ]
    value: Formula
    coefficient: Formula | None = None

    def resolved(self) -> dict[str, Any]:
        if self.kind == "robin":
            return {"robin": {"coefficient": plain(self.coefficient), "ambient": plain(self.value)}}
        return {self.kind: plain(self.value)}


def _condition(value: Any, parameters: Parameters) -> Condition:
    if isinstance(value, Condition):
        return value
    if not isinstance(value, Mapping):
        forms = "{dirichlet: ...}, {neumann: ...} or {robin: ...}"
        raise ValueError(f"expected {forms}, not {describe(value)}")
    for key in value:
        if key not in CONDITION_KINDS:
            raise KeyedError(key, unknown_key(key, CONDITION_KINDS))
    kinds = [kind for kind in value if value[kind] is not None]
    if len(kinds) != 1:
        raise ValueError("give a value for exactly one of dirichlet, neumann and robin")
    if kinds == ["robin"]:
        robin = Robin.nested(value["robin"], parameters, "robin")
        return Condition(kind="robin", value=robin.ambient, coefficient=robin.coefficient)
    try:
        return Condition(kind=kinds[0], value=make_expression(value[kinds[0]], parameters))
    except ValueError as error:
        raise KeyedError(kinds[0], str(error)) from None


type Boundary = Named[Annotated[Condition, read_by(_condition)]]


def _place(value: Any, parameters: Parameters) -> tuple[float, ...]:
    return read.per_axis(read.number)(value, parameters)


def _span(value: Any, parameters: Parameters) -> tuple[float, float]:
    if not read.is_list(value) or len(ends := _place(value, parameters)) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"expected [bottom, top], with the lower first, not {describe(value)}")
    return ends[0], ends[1]


class WellSection(Section):
    """A `rate` that is spread evenly over a disc or ball, or with `z` over a vertical cylinder."""

    at: Annotated[tuple[float, ...], read_by(_place)]
    radius: read.Positive
    rate: Annotated[float, read_by(read.number)]
    z: Annotated[tuple[float, float] | None, read_by(_span)] = None

    @model_validator(mode="after")
    def _check_cylinder(self) -> Self:
        if self.z is not None and len(self.at) != 2:
            raise KeyedError("at", "with `z` the well is a vertical cylinder, so give only [x, y]")
        return self


class Group(Section):
    """A name that is meant as that of a boundary part, or as that of a region."""

    part: read.Name | None = None
    region: read.Name | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.part is None) == (self.region is None):
            raise ValueError("give exactly one of part and region")
        return self

    def resolved(self) -> dict[str, Any]:
        return {kind: name for kind, name in self if name is not None}


def _box_or_name(value: Any, parameters: Parameters) -> Corners | str | Group:
    if isinstance(value, Mapping | Group):
        return Group.model_validate(value, context=parameters)
    if not read.is_list(value):
        return read.name(value, parameters)
    try:
        return read.box(value, parameters)
    except ValueError as error:
        is_flat = len(value) and not any(map(read.is_list, value))
        raise ValueError(f"{error}{POINT_HINT * bool(is_flat)}") from None


def _parts(value: Any, parameters: Parameters) -> str | tuple[str, ...]:
    if not read.is_list(value):
        return read.name(value, parameters)
    names = tuple(read.name(item, parameters) for item in value)
    if not names:
        raise ValueError("no boundary part is given")
    if len(set(names)) < len(names):
        raise ValueError(f"the part {max(names, key=names.count)!r} is given twice")
    return names


@dataclass(frozen=True)
class Functional:
    """The weights of u over the domain and over its boundary, and the form's C++ mesh, if any."""

    inside: Expression
    boundary: Expression
    mesh: Any = field(default=None, compare=False, repr=False)


def _functional(value: Any, parameters: Parameters) -> Functional:
    if isinstance(value, Functional):
        return value
    if not (hasattr(value, "integrals") and hasattr(value, "arguments")):
        raise ValueError(f"expected a UFL form such as w * v * dx, not {describe(value)}")
    from msfem_dolfinx.formula.ufl_terms import split_form

    inside, boundary = (from_terms(terms, value, "<UFL form>") for terms in split_form(value))
    return Functional(inside, boundary, value.ufl_domains()[0].ufl_cargo())


_Over = Annotated[Any, read_by(_box_or_name)]


class QuantitySection(Section):
    """A number to take from u, by exactly one of these keys. See docs/configuration.md."""

    mean: _Over = None
    flux: Annotated[str | tuple[str, ...] | None, read_by(_parts)] = None
    point: Annotated[tuple[float, ...] | None, read_by(_place)] = None
    max: _Over = None
    min: _Over = None
    integral: Formula | None = None
    functional: Annotated[Functional | None, read_by(_functional)] = None
    sum: Named[Annotated[float, read_by(read.number)]] | None = None

    @property
    def kind(self) -> str:
        return next(kind for kind, value in self if value is not None)

    @property
    def over(self) -> Corners | str | None:
        """The box or name of a mean, a maximum or a minimum."""
        given = self.mean or self.max or self.min
        return given.part or given.region if isinstance(given, Group) else given

    @property
    def among(self) -> str | None:
        """Whether that name is given as a "part" or as a "region"."""
        given = self.mean or self.max or self.min
        return next(iter(given.resolved())) if isinstance(given, Group) else None

    @property
    def weights(self) -> list[Expression]:
        """That of an `integral`, or those of a `functional` inside and on the boundary."""
        if self.functional is not None:
            return [self.functional.inside, self.functional.boundary]
        return [] if self.integral is None else [self.integral]

    @property
    def parts(self) -> tuple[str, ...]:
        """Those that `flux` names."""
        return (self.flux,) if isinstance(self.flux, str) else self.flux or ()

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError(f"give exactly one of {', '.join(self.known_keys())}")
        if self.sum == {}:
            raise KeyedError("sum", "expected quantities with their factors, as in {a: 1, b: -1}")
        return self


def expanded_sums(quantities: Mapping[str, QuantitySection]) -> dict[str, dict[str, float]]:
    """Each sum in terms of quantities that are no sums. Raises `KeyedError`."""
    sums = {name: wanted.sum for name, wanted in quantities.items() if wanted.sum}
    for name, terms in sums.items():
        for term in sorted(terms.keys() - quantities.keys()):
            cause = f"{term!r} is not among the quantities; {suggest(term, quantities)}"
            raise KeyedError(f"quantities.{name}.sum", cause)
    try:
        order = list(TopologicalSorter(sums).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        cause = f"refers to itself: {' -> '.join(cycle)}"
        raise KeyedError(f"quantities.{cycle[0]}.sum", cause) from None
    found: dict[str, dict[str, float]] = {}
    for name in filter(sums.__contains__, order):
        found[name] = {}
        for term, factor in sums[name].items():
            for plain_term, inner in found.get(term, {term: 1.0}).items():
                found[name][plain_term] = found[name].get(plain_term, 0.0) + factor * inner
    return found

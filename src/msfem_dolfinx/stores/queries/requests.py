"""Queries, checked against a store and bound to its domain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from sys import maxsize
from typing import Any

from msfem_dolfinx.config import make_field
from msfem_dolfinx.config.comparison import holds_object, without_defaults
from msfem_dolfinx.config.expression import make_expression
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.problem import Condition, QuantitySection
from msfem_dolfinx.config.queries import Query
from msfem_dolfinx.config.section import plain
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import describe
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.bent import bent, bent_load
from msfem_dolfinx.problem.boundary import (
    create_load,
    robin_coefficients,
)
from msfem_dolfinx.problem.floating import refuse_imbalance, require_balance
from msfem_dolfinx.problem.loads import Load, Source, SpotSource, has_degree, summed
from msfem_dolfinx.problem.quantities import (
    Quantity,
    domain_cells,
    flux_parts,
    flux_quantity,
    mean_source,
    named_mean,
    with_sums,
)
from msfem_dolfinx.problem.ranges import Range
from msfem_dolfinx.problem.sources import create_source
from msfem_dolfinx.problem.voids import nonzero_data, refuse_unheld_loads
from msfem_dolfinx.problem.wells import Well, create_wells, require_whole
from msfem_dolfinx.stores.manifest import Manifest
from msfem_dolfinx.stores.queries.expansion import Case
from msfem_dolfinx.stores.stored import StoredStage

_INHERITED = ("source", "wells", "boundary", "quantities")

type Wanted = tuple[Quantity, Case | None]
"""A quantity, and the case that is its adjoint. That of a sum is made of its terms'."""


@dataclass(frozen=True)
class Request:
    """A query with all of its keys.

    Attributes:
        where: Starts its messages.
        config: The store's, resolved, with the query's data in place of its own.
        load, quantities: For the store's modes. Without a `load` it is corrected at once.
    """

    query: Query
    where: str
    config: dict[str, Any]
    load: Load | None = None
    quantities: Sequence[Wanted] = ()


def create_requests(stored: StoredStage, queries: Sequence[Query], origin: str) -> list[Request]:
    """Collective. `origin` names the queries' file in messages."""
    requests, loads, defaults = [], [], stored.defaults
    for query in queries:
        where = f"{origin}: query {describe(query.name)}: "
        given = {key: getattr(query, key) for key in _INHERITED if getattr(query, key) is not None}
        for key in _INHERITED:
            if key not in given and key not in defaults:
                defaults[key] = _stored_value(stored, key, where)
        full = query.model_copy(update=defaults | given)
        config = stored.config | {key: plain(value) for key, value in given.items()}
        requests.append(Request(full, where, config))
        source = _source(stored, full.source, where)
        if "boundary" in given:
            loads.append(_load(stored, source, given["boundary"], where))
            continue
        if stored.own_load is None:  # the very same boundary data each time are expanded once
            own = _load(stored, source, defaults["boundary"], f"{stored.path}: ")
            stored.own_load = own, stored.jumps([own])[0]
        loads.append(replace(stored.own_load[0], source=source))
    asked = [at for at, query in enumerate(queries) if query.boundary is not None]
    jumps = dict(zip(asked, stored.jumps([loads[at] for at in asked]), strict=True))
    inherited = stored.own_load[1] if stored.own_load else None
    known: dict[tuple[object, ...], Wanted] = {}
    return [
        _bound(stored, request, load, jumps.get(at, inherited), known)
        for at, (request, load) in enumerate(zip(requests, loads, strict=True))
    ]


def _bound(
    stored: StoredStage,
    request: Request,
    load: Load,
    jump: str | None,
    known: dict[tuple[object, ...], Wanted],
) -> Request:
    """With its load and quantities, unless it is sure to be corrected. `known` holds some."""
    query, where, axes = request.query, request.where, tuple(stored.manifest.axes)
    wanted, wells = query.quantities or {}, create_wells(query.wells or {}, axes, where)
    if (need := _need(stored, query, load, jump, wells)) is not None:
        if stored.medium_error is not None:
            raise InputError(f"{where}{need}, so it needs a correction. {stored.medium_error}")
        return request
    # Polynomials miss nearly all of a well.
    is_due = query.correct is True or (query.correct == "auto" and bool(wells))
    if is_due and stored.medium_error is None:
        return request
    for well in wells.values():
        require_whole(stored.expander.integrals(Load(SpotSource(well.spot)))[0], well)
    load = replace(load, source=summed([load.source, *(w.source for w in wells.values())]))
    _require_solution(stored, load, where)
    found: dict[str, Wanted] = {}
    for name, quantity in wanted.items():
        if quantity.mean in wells:
            adjoint = Load(SpotSource(wells[str(quantity.mean)].spot))
            found[name] = Quantity(name, "mean", adjoint), adjoint
        elif quantity.sum is None:
            if (identity := (name, repr(quantity), quantity.integral)) not in known:
                known[identity] = _quantity(stored, name, quantity, f"{where}quantities.{name}")
            found[name] = known[identity]
    if len(found) < len(wanted):
        summing = with_sums(wanted, {name: quantity for name, (quantity, _) in found.items()})
        found = {q.name: found.get(q.name, (q, None)) for q in summing}
    if stored.is_porous and _has_remainder(stored, load, [*found.values()]):
        stored.require_medium()
        return request
    return replace(request, load=load, quantities=[*found.values()])


def _need(
    stored: StoredStage,
    query: Query,
    load: Load,
    jump: str | None,
    wells: Mapping[str, Well],
) -> str | None:
    """The key that the store's modes cannot answer for, and why, if there is one."""
    given = {f"boundary.{name}": own.value for name, own in (query.boundary or {}).items()}
    for key, datum in {"source": query.source, **given}.items():
        if getattr(datum, "terms", ()):
            return f"{key}: it holds a Function"
    if stored.lacks_uniform_source:
        return "boundary: no part holds u, and the mesh is curved"
    if jump is not None:
        return f"boundary: the Dirichlet data jump {jump}"
    has_groups = stored.manifest.grouping is not None
    if wells and stored.manifest.is_curved:
        return "wells: the mesh is curved"
    if wells and (stored.is_porous or has_groups):
        return f"wells: {'the elements are groups' if has_groups else 'the medium has voids'}"
    if (obstacle := stored.expander.obstacle(load)) is not None:
        return f"{'source' if 'source' in obstacle else 'boundary'}: {obstacle}"
    crossed = set(stored.manifest.inner).difference(stored.manifest.dirichlet)
    for name, quantity in (query.quantities or {}).items():
        key, weight = f"quantities.{name}.{quantity.kind}", quantity.integral
        if quantity.kind in ("point", "max", "min"):
            return f"{key}: it takes the fine fields"
        if quantity.functional or (weight and weight.terms) or crossed & set(quantity.parts):
            return f"{key}: it takes the mesh"
        # `enclose` bounds the work on the rest of the Dirichlet data only for a load of one sign.
        if quantity.kind in ("integral", "sum") and not stored.holds_dirichlet_data([load])[0]:
            return f"{key}: the store's polynomials miss part of the Dirichlet data"
        on_a_part = quantity.over in stored.space.parts and quantity.among != "region"
        if (
            has_groups
            and quantity.kind == "mean"
            and not on_a_part
            and _slot(stored, quantity) is None
        ):
            return f"{key}: the modes of groups do not hold it"
        field = weight and make_field(weight, tuple(stored.manifest.axes), key)
        seen = bent_load(Load(field or None), stored.bends)
        if field and (obstacle := stored.expander.obstacle(seen)) is not None:
            return f"{key}: {obstacle}"
        is_rough = field and not has_degree(field, stored.space.degree if has_groups else maxsize)
        is_rough = is_rough or (stored.manifest.is_curved and quantity.kind in ("mean", "integral"))
        if (is_rough or quantity.mean in wells) and constant_levels(load) is None:
            return f"{key}: it needs quadrature, and the boundary values vary"
    return None


def constant_levels(load: Load) -> Range | None:
    """The range of its Dirichlet data and ambient values, if each is a constant."""
    data = [*load.dirichlet.values(), *load.ambient.values()]
    values = [datum.constant for datum in data if datum.constant is not None]
    return None if len(values) < len(data) else (min(values, default=0), max(values, default=0))


def _plain(given: Any) -> Any:
    """Zero in place of data that hold a Function, which only a correction takes."""
    return make_expression(0) if getattr(given, "terms", ()) else given


def _source(stored: StoredStage, given: Any, where: str) -> Source:
    given, axes = _plain(given), tuple(stored.manifest.axes)

    def domain() -> Domain:
        return replace(stored.problem.domain, mesh=stored.plan.mesh)

    return bent(create_source(given, stored.comm, axes, domain, f"{where}source"), stored.bends, 1)


def _load(
    stored: StoredStage, source: Source, boundary: Mapping[str, Condition], where: str
) -> Load:
    parts, axes = stored.space.parts, tuple(stored.manifest.axes)
    inner = stored.manifest.inner
    load = create_load(
        source, boundary, parts, axes, where, inner, lambda g, key: make_field(_plain(g), axes, key)
    )
    outer = tuple(part for part in parts if part not in inner)
    _require_stored_kinds(stored.manifest, load, where)
    for part, h in robin_coefficients(boundary, outer, axes, where).items():
        if h.key is None or h.key != stored.manifest.robin[part][0]:
            raise InputError(
                f"{h.where}: is not the store's, and another needs another offline stage. Leave "
                "it out to keep the store's, and give only `ambient`"
            )
    return bent_load(load, stored.bends)


def _require_solution(stored: StoredStage, load: Load, where: str) -> None:
    comm = stored.comm
    if stored.contents.summary.get("dropped_pieces") and nonzero_data(load):
        refuse_unheld_loads(comm, stored.problem.plan.medium, load, stored.problem.plan.boundary)
    if stored.drain and not stored.is_porous:
        refuse_imbalance(*stored.expander.integrals(load), f"{where}boundary")
    elif stored.drain:
        require_balance(comm, stored.problem.plan.medium, stored.elements, load, f"{where}boundary")


def _has_remainder(stored: StoredStage, load: Load, quantities: Sequence[Wanted]) -> bool:
    """Whether the modes miss part of a source or of Neumann data.

    An element with voids has no Poincare constant to bound that part, so it must be corrected.
    """
    means = any(isinstance(case, Load) and case.source for _, case in quantities)
    return means or not all(
        not isinstance(datum, VoxelSource) and has_degree(datum, stored.space.degree)
        for _, datum in nonzero_data(load)
    )


def _stored_value(stored: StoredStage, key: str, where: str) -> Any:
    value = stored.config.get(key, {})  # earlier releases had no wells
    weights = (
        (q.get("integral") or q.get("functional") for q in value.values())
        if key == "quantities"
        else ()
    )
    if holds_object(list(weights) if key == "quantities" else value):
        raise InputError(
            f"{where}give `{key}`: the store's own is a Python object, and is not kept"
        )
    data = {"name": "stored", key: value}
    query = Query.from_mapping(data, stored.config["parameters"], Origin(str(stored.path)))
    return getattr(query, key)


def _require_stored_kinds(manifest: Manifest, load: Load, where: str) -> None:
    stored = dict.fromkeys(manifest.dirichlet, "Dirichlet") | dict.fromkeys(manifest.robin, "Robin")
    given = dict.fromkeys(load.dirichlet, "Dirichlet") | dict.fromkeys(load.ambient, "Robin")
    for part in sorted(part for part, _ in stored.items() ^ given.items()):
        named = part in given or part in load.neumann
        here = f"a {given.get(part, 'Neumann')} part" if named else "not named, and so insulated,"
        has = {"Dirichlet data": manifest.dirichlet, "Robin conditions": list(manifest.robin)}
        listed = " and ".join(f"{kind} on {', '.join(on)}" for kind, on in has.items() if on)
        raise InputError(
            f"{where}boundary: {part} is a {stored.get(part, 'Neumann')} part in the store, but "
            f"{here} here. Other kinds of boundary need another offline stage; this one has "
            f"{listed or 'only Neumann parts'}."
        )


def _slot(stored: StoredStage, wanted: QuantitySection) -> int | None:
    """Its position among the store's own adjoints, if it is one."""
    sections = (stored.config["quantities"][name] for name in stored.manifest.adjoints)
    own = [without_defaults(section, QuantitySection) for section in sections]
    asked = without_defaults(wanted.resolved(), QuantitySection)
    return own.index(asked) if asked in own else None


def _quantity(stored: StoredStage, name: str, wanted: QuantitySection, where: str) -> Wanted:
    manifest, comm, axes = stored.manifest, stored.comm, tuple(stored.manifest.axes)
    quantity = Quantity(name, wanted.kind)
    if wanted.integral is not None:
        quantity = replace(
            quantity, adjoint=Load(make_field(wanted.integral, axes, f"{where}.integral"))
        )
    elif wanted.flux is not None:
        parts = flux_parts(wanted.parts, stored.space.parts, f"{where}.flux", manifest.inner)
        kinds = manifest.dirichlet, manifest.transfers
        quantity = flux_quantity(name, parts, *kinds, axes, lambda own: stored.jumps([own])[0])
    if (slot := _slot(stored, wanted)) is not None:
        return quantity, slot
    if isinstance(over := wanted.over, str):
        domain, boundary = stored.problem.domain, stored.problem.plan.boundary
        quantity = named_mean(
            name, over, comm, domain, boundary, stored.elements, f"{where}.mean", (), wanted.among
        )
    elif wanted.mean is not None:
        cells: Iterable[Cells] = [stored.expander.cells]
        if stored.is_porous:
            cells = domain_cells(stored.problem.domain, stored.elements)
        source, _ = mean_source(comm, cells, len(axes), wanted.mean, f"{where}.mean", stored.bends)
        quantity = Quantity(name, "mean", Load(source))
    return quantity, quantity.adjoint and bent_load(quantity.adjoint, stored.bends)

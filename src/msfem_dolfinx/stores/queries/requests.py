"""Queries, checked against a store and bound to its domain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from msfem_dolfinx.config.comparison import holds_object, without_defaults
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.problem import Condition, QuantitySection
from msfem_dolfinx.config.queries import Query
from msfem_dolfinx.config.section import plain
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import describe
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.boundary import (
    create_load,
    dirichlet_jumps,
    jump_cause,
    robin_coefficients,
)
from msfem_dolfinx.problem.floating import refuse_imbalance, require_balance
from msfem_dolfinx.problem.loads import Load, Source, has_degree
from msfem_dolfinx.problem.quantities import (
    Quantity,
    domain_cells,
    flux_parts,
    flux_quantity,
    mean_source,
    named_mean,
)
from msfem_dolfinx.problem.sources import create_source
from msfem_dolfinx.problem.voids import nonzero_data, refuse_unheld_loads
from msfem_dolfinx.stores.manifest import Manifest
from msfem_dolfinx.stores.queries.expansion import Case
from msfem_dolfinx.stores.stored import StoredStage

_INHERITED = ("source", "boundary", "quantities")

type Wanted = tuple[Quantity, Case | None]
"""A quantity, and the case that is its adjoint."""


@dataclass(frozen=True)
class Request:
    """`config` is the store's, resolved, with the query's data in place of its own."""

    name: str
    load: Load
    quantities: list[Wanted]
    correct: bool
    config: dict[str, Any]


def create_requests(stored: StoredStage, queries: Sequence[Query], origin: str) -> list[Request]:
    """Collective. `origin` names the queries' file in messages."""
    requests, defaults = [], stored.defaults
    known: dict[tuple[str, str], Wanted] = {}
    places = [f"{origin}: query {describe(query.name)}: " for query in queries]
    for query, where in zip(queries, places, strict=True):
        given = {key: getattr(query, key) for key in _INHERITED if getattr(query, key) is not None}
        for key in _INHERITED:
            if key not in given and key not in defaults:
                defaults[key] = _stored_value(stored, key, where)
        source, boundary, wanted = ((defaults | given)[key] for key in _INHERITED)
        source = _source(stored, source, where)
        if "boundary" in given:
            load = _load(stored, source, boundary, where)
        else:  # with the very same boundary data each time, which are then expanded once
            if stored.own_load is None:
                own = _load(stored, source, boundary, f"{stored.path}: ")
                _refuse_jumps(stored, [(f"{stored.path}: ", own)])
                stored.own_load = own
            load = replace(stored.own_load, source=source)
        _require_solution(stored, load, where)
        quantities = []
        for name, quantity in wanted.items():
            if (identity := (name, repr(quantity))) not in known:
                known[identity] = _quantity(stored, name, quantity, f"{where}quantities.{name}")
            quantities.append(known[identity])
        config = stored.config | {key: plain(value) for key, value in given.items()}
        correct = query.correct or (stored.is_porous and _has_remainder(stored, load, quantities))
        requests.append(Request(query.name, load, quantities, correct, config))
    asked = zip(places, requests, queries, strict=True)
    _refuse_jumps(stored, [(where, r.load) for where, r, q in asked if q.boundary is not None])
    return requests


def _refuse_jumps(stored: StoredStage, loads: Sequence[tuple[str, Load]]) -> None:
    for (where, _), jump in zip(loads, _jumps(stored, [load for _, load in loads]), strict=True):
        if jump is not None:
            raise InputError(f"{where}boundary: {jump_cause(jump)}")


def _source(stored: StoredStage, given: Any, where: str) -> Source:
    axes = tuple(stored.manifest.axes)
    return create_source(given, stored.comm, axes, lambda: stored.problem.domain, f"{where}source")


def _load(
    stored: StoredStage, source: Source, boundary: Mapping[str, Condition], where: str
) -> Load:
    parts, axes = stored.space.parts, tuple(stored.manifest.axes)
    load = create_load(source, boundary, parts, axes, where)
    _require_stored_kinds(stored.manifest, load, where)
    for part, h in robin_coefficients(boundary, parts, axes, where).items():
        if h.key is None or h.key != stored.manifest.robin[part][0]:
            raise InputError(
                f"{h.where}: is not the store's, and another needs another offline stage. Leave "
                "it out to keep the store's, and give only `ambient`"
            )
    return load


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
    if key != "quantities" and holds_object(stored.config[key]):
        raise InputError(
            f"{where}give `{key}`: the store's own is a Python object, and is not kept"
        )
    data = {"name": "stored", key: stored.config[key]}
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


def _jumps(stored: StoredStage, loads: Sequence[Load]) -> list[str | None]:
    return dirichlet_jumps(stored.comm, lambda: stored.expander.boundary.probes, loads)


def _jump(stored: StoredStage, load: Load) -> str | None:
    return _jumps(stored, [load])[0]


def _quantity(stored: StoredStage, name: str, wanted: QuantitySection, where: str) -> Wanted:
    manifest, comm, axes = stored.manifest, stored.comm, tuple(stored.manifest.axes)
    quantity = Quantity(name, wanted.kind)
    if wanted.mean is None:
        parts, jump = (
            flux_parts(wanted.parts, stored.space.parts, f"{where}.flux"),
            partial(_jump, stored),
        )
        quantity = flux_quantity(name, parts, manifest.dirichlet, manifest.transfers, axes, jump)
    for slot, other in enumerate(manifest.adjoints):
        own = without_defaults(stored.config["quantities"][other], QuantitySection)
        if own == without_defaults(wanted.resolved(), QuantitySection):
            return quantity, slot
    if isinstance(wanted.mean, str):
        domain, boundary = stored.problem.domain, stored.problem.plan.boundary
        quantity = named_mean(
            name, wanted.mean, comm, domain, boundary, stored.elements, f"{where}.mean"
        )
    elif wanted.mean is not None:
        cells: Iterable[Cells] = [stored.expander.cells]
        if stored.is_porous:
            cells = domain_cells(stored.problem.domain, stored.elements)
        source = mean_source(comm, cells, len(axes), wanted.mean, f"{where}.mean")
        quantity = Quantity(name, "mean", Load(source))
    return quantity, quantity.adjoint

"""Queries, checked against a store and bound to its domain."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from msfem_dolfinx.config import Quantity as WantedQuantity
from msfem_dolfinx.config import Query
from msfem_dolfinx.config.messages import Origin, describe
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.boundary import create_load, dirichlet_jumps, jump_cause, known_part
from msfem_dolfinx.problem.loads import Load, has_degree
from msfem_dolfinx.problem.quantities import Quantity, domain_cells, flux_quantity, mean_source
from msfem_dolfinx.problem.voids import nonzero_data, refuse_unheld_loads
from msfem_dolfinx.stores.queries.expansion import Case
from msfem_dolfinx.stores.stored import StoredStage, holds_object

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
    manifest, requests = stored.manifest, []
    defaults: dict[str, Any] = {}
    known: dict[tuple[str, str], Wanted] = {}
    places = [f"{origin}: query {describe(query.name)}: " for query in queries]
    for query, where in zip(queries, places, strict=True):
        given = {key: getattr(query, key) for key in _INHERITED if getattr(query, key) is not None}
        for key in _INHERITED:
            if key not in given and key not in defaults:
                defaults[key] = _stored_value(stored, key, where)
        source, boundary, wanted = ((defaults | given)[key] for key in _INHERITED)
        load = create_load(source, boundary, stored.space.parts, tuple(manifest.axes), where)
        _require_stored_kinds(manifest.dirichlet, load, where)
        quantities = []
        for name, quantity in wanted.items():
            if (identity := (name, repr(quantity))) not in known:
                known[identity] = _quantity(stored, name, quantity, f"{where}quantities.{name}")
            quantities.append(known[identity])
        resolved = query.resolved()
        config = stored.config | {key: resolved[key] for key in given}
        if stored.contents.summary.get("dropped_pieces") and nonzero_data(load):
            refuse_unheld_loads(stored.comm, stored.problem.domain.medium, load)
        correct = query.correct or (stored.is_porous and _has_remainder(stored, load, quantities))
        requests.append(Request(query.name, load, quantities, correct, config))
    for where, jump in zip(places, _jumps(stored, [r.load for r in requests]), strict=True):
        if jump is not None:
            raise InputError(f"{where}boundary: {jump_cause(jump)}")
    return requests


def _has_remainder(stored: StoredStage, load: Load, quantities: Sequence[Wanted]) -> bool:
    """Whether the modes miss part of a source or of Neumann data.

    An element with voids has no Poincare constant to bound that part, so it must be corrected.
    """
    means = any(isinstance(case, Load) and case.source for _, case in quantities)
    return means or not all(
        has_degree(datum, stored.space.degree) for _, datum in nonzero_data(load)
    )


def _stored_value(stored: StoredStage, key: str, where: str) -> Any:
    if key != "quantities" and holds_object(stored.config[key]):
        raise InputError(
            f"{where}give `{key}`: the store's own is a Python object, and is not kept"
        )
    data = {"name": "stored", key: stored.config[key]}
    query = Query.from_mapping(data, stored.config["parameters"], Origin(str(stored.path)))
    return getattr(query, key)


def _require_stored_kinds(dirichlet: Sequence[str], load: Load, where: str) -> None:
    for part in sorted(set(dirichlet) ^ load.dirichlet.keys()):
        here = "a Neumann part" if part in load.neumann else "not named, and so insulated,"
        kinds = ("Dirichlet", here) if part in dirichlet else ("Neumann", "a Dirichlet part")
        raise InputError(
            f"{where}boundary: {part} is a {kinds[0]} part in the store, but {kinds[1]} here. "
            "Other kinds of boundary need another offline stage; this one has Dirichlet data on "
            f"{', '.join(dirichlet)}."
        )


def _jumps(stored: StoredStage, loads: Sequence[Load]) -> list[str | None]:
    return dirichlet_jumps(stored.comm, lambda: stored.expander.boundary.probes, loads)


def _jump(stored: StoredStage, load: Load) -> str | None:
    return _jumps(stored, [load])[0]


def _quantity(stored: StoredStage, name: str, wanted: WantedQuantity, where: str) -> Wanted:
    manifest = stored.manifest
    for slot, (other, warning) in enumerate(manifest.adjoints.items()):
        if stored.config["quantities"][other] == wanted.resolved():
            quantity = Quantity(other, None, wanted.flux, warning)
            if warning is None or other == name:  # the warning names the quantity
                return replace(quantity, name=name), slot
    if wanted.mean is not None:
        cells: Iterable[Cells] = [stored.expander.cells]
        if stored.is_porous:
            cells = domain_cells(stored.problem.domain, stored.elements)
        source = mean_source(
            stored.comm, cells, stored.space.cell.dim, wanted.mean, f"{where}.mean"
        )
        quantity = Quantity(name, Load(source))
    else:
        part, axes = str(wanted.flux), tuple(manifest.axes)
        known_part(part, stored.space.parts, f"{where}.flux")
        quantity = flux_quantity(name, part, manifest.dirichlet, axes, partial(_jump, stored))
    return quantity, quantity.adjoint

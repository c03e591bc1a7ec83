"""The journals of format version 1, which hold the modes under other keys.

The modes define a store's coarse unknowns, so its fine fields need the very same. The keys below
lead to them, and are frozen. Its elements' own problems are solved again.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from msfem_dolfinx.core.codec import decode
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.cache.keys import derive_key, digest, variant
from msfem_dolfinx.offline.data.lifting import dirichlet_entities
from msfem_dolfinx.offline.data.polynomials import DataMode
from msfem_dolfinx.problem.loads import BoxSource, source_terms

_MODULE = re.compile(rb'(?<=\["dataclass",)"[\w.]+",(?=")')


def decode_old(data: bytes) -> Any:
    """Version 1 names a dataclass's module before its tag."""
    outline, arrays = data.split(b"\n", 1)
    return decode(_MODULE.sub(b"", outline) + b"\n" + arrays)


def _old_key(problem: str, element: Element, inputs: Sequence[Any]) -> tuple[bytes, bytes]:
    """In place of `derive_key`."""
    match problem, *inputs:
        case "solve_patch", medium, _, inner, kinds, order, with_fluxes, _:
            name = digest(
                "snapshots", medium.content, inner, kinds, element.degree, order, not with_fluxes
            )
        case "propose_trace", _, at, entity, count, learnt, required, *_:
            name = _proposal((at, entity.grid.key, entity.degree), count, learnt, required)
        case "propose_traction", _, face, count, learnt, required, *_:
            entity = face.entity
            hanging = None if element.coincides(entity.dim, entity) else entity.key
            place = face.side, entity.grid.key, entity.degree, hanging
            name = _proposal(place, count, learnt, required)
        case "trace_modes", _, proposals, surplus:
            name = digest("modes", surplus, [proposal.key for proposal in proposals])
        case "traction_modes", *_, proposals:
            name = digest("modes", "tractions", [proposal.key for proposal in proposals])
        case "harmonic_functions", medium, own, inner, degree, _:
            name = digest("vertex functions", medium.content, inner, own.key, degree)
        case "reduced_problem", _, around, sides, choice, _:
            places = sorted((place.medium.content, place.at) for place in around)
            name = digest("oscillatory", places, [found.key for found in sides], choice)
        case "basis_traces", cell:
            name = digest("traces", _basis(cell), _data(cell))
        case "side_candidates", cell:
            name = digest("candidates", digest(_data(cell), cell.skeleton.key, _basis(cell)))
            return name, variant(name, [found.checksum for found in cell.trace_modes])
        case _:
            return derive_key(problem, element, inputs)
    return name, name


class OldArchive(Archive):
    decode = staticmethod(decode_old)
    derive_key = staticmethod(_old_key)


def _proposal(place: object, count: int, learnt: Any, required: Any) -> bytes:
    return digest("proposal", place, count, learnt and learnt.key, required and required.key)


def _basis(cell: Any) -> object:
    if (basis := cell.classical) is None:
        return None
    flags = basis.conforming, basis.petrov_galerkin, cell.element.grid.key, cell.element.degree
    return basis.functions.key, basis.choice, basis.skeleton.key, *flags


def _data(cell: Any) -> bytes:
    element, (lower, upper), keys = cell.element, cell.medium.mesh.box, list[object]()
    given = dirichlet_entities(cell.boundary, element)
    insulated = [element.side_parts[side] for side in cell.boundary.sides(element, "neumann")]
    for load in cell.loads:
        on_parts = *map(load.dirichlet.get, given.values()), *map(load.neumann.get, insulated)
        for datum in (*(source_terms(load.source) or [None]), *on_parts):
            if isinstance(datum, BoxSource):
                inside = datum.box.clip(lower, upper) - lower
                keys += [inside, f"{datum.value:.12e}"] if (inside[1] > inside[0]).all() else [0.0]
            elif isinstance(datum, VoxelSource):
                keys.append("no journal of this format has one")
            elif datum is None or datum.constant is not None:
                keys.append(0.0 if datum is None else datum.constant)
            else:
                keys += (
                    [datum.key] if isinstance(datum, DataMode) else [datum.key or id(datum), lower]
                )
    return digest(
        cell.medium.content, (list(given), cell.boundary.held_sides(element)), digest(*keys)
    )

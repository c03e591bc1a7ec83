"""Which local results of old journals are still good, and the keys that they have there.

The lists of format 1 are frozen. They serve only the problems that such a journal can hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from msfem_dolfinx.config import Field
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.cache.keys import derive_key, digest, variant
from msfem_dolfinx.offline.data.lifting import dirichlet_entities
from msfem_dolfinx.offline.data.polynomials import DataMode
from msfem_dolfinx.problem.loads import BoxSource, Envelope, has_degree


def journal_key(
    archive: Archive, problem: str, element: Element, inputs: Sequence[Any]
) -> tuple[bytes, bytes]:
    """`derive_key`, but for what the archive may hold under an old key, or must not serve."""
    listed = _listed_keys(problem, element, inputs) if archive.version == 1 else []
    is_outdated = _rested_on_search(problem, inputs)
    if archive.is_checked or not is_outdated:
        keys = listed or [derive_key(problem, element, inputs)]
        held = next((found for found in keys if found[1] in archive), None)
        if held or not is_outdated:
            return held or keys[0]
    return derive_key(f"{problem}, proved", element, inputs)


def _rested_on_search(problem: str, inputs: Sequence[Any]) -> bool:
    """Whether earlier releases' result relied on a quadrature that could miss something.

    The other problems only choose functions, and the bounds hold for any choice.
    """
    if problem not in ("reduce_element", "bubble_energy"):
        return False
    cell = inputs[0]
    if not cell.medium.whole.piecewise_constant:
        return True
    if any(h.coefficient.constant is None for h in cell.boundary.robin.values()):
        return True
    for load in cell.loads:
        data = load.source, *load.neumann.values(), *load.ambient.values()
        formulas = (datum.datum if isinstance(datum, Envelope) else datum for datum in data)
        if any(isinstance(datum, Field) and datum.degree is None for datum in formulas):
            return True
        if not all(has_degree(d, cell.element.degree + 4) for d in load.dirichlet.values()):
            return True
    return False


def _listed_keys(
    problem: str, element: Element, inputs: Sequence[Any]
) -> list[tuple[bytes, bytes]]:
    """What `derive_key` stands in for. A problem may have been stored under either of two."""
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
            return [_with_modes(digest("candidates", _potentials(cell)), cell.trace_modes)]
        case "bubble_energy", cell:
            return [_with_modes(digest("probe", _potentials(cell)), cell.trace_modes)]
        case "reduce_element", cell, composed, trials, split, eet, budget:
            faces = [face.entity for face in cell.faces]
            parts = (
                _potentials(cell),
                [found.key for found in cell.tractions],
                [(f.grid.key, f.degree, element.coincides(f.dim, f) or f.key) for f in faces],
                [extra and extra.key for extra in (composed, trials)],
            )
            names = (digest(*parts, (split, eet, by_ufl, budget)) for by_ufl in (False, True))
            return [_with_modes(name, [*cell.trace_modes, *cell.tractions]) for name in names]
        case _:
            return []
    return [(name, name)]


def _proposal(place: object, count: int, learnt: Any, required: Any) -> bytes:
    return digest("proposal", place, count, learnt and learnt.key, required and required.key)


def _with_modes(name: bytes, modes: Sequence[Any]) -> tuple[bytes, bytes]:
    return name, variant(name, [found.checksum for found in modes])


def _potentials(cell: Any) -> bytes:
    return digest(_data(cell), cell.skeleton.key, _basis(cell))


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
        for datum in (load.source, *on_parts):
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

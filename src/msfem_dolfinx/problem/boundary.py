"""From the config's source and boundary conditions to a `Load`, with the checks they need."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, Expression, Field, make_field
from msfem_dolfinx.config.problem import Condition
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.fem.proved import Integrand, project_proved
from msfem_dolfinx.formula.intervals import enclose, grain
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, Entity
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.problem.bent import Bent, Charted, bent_load, pieces
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.cell_data import CellData
from msfem_dolfinx.problem.junctions import ends_of, junctions
from msfem_dolfinx.problem.loads import Datum, Load, Source, describe_point, evaluate

_JUMP = 1e-12  # of the range of the data
_ROUNDING = 1e-14  # of their values

type Probe = tuple[Sequence[str], np.ndarray | Cells]
"""Dirichlet parts, and (n, d) points or edges that lie on all of them."""

type _Worst = tuple[float, float, tuple[float, str]]
"""The least and greatest of the data, and the largest jump with its description."""


def create_load(
    source: Source | None,
    boundary: Mapping[str, Condition],
    parts: tuple[str, ...],
    axes: tuple[str, ...],
    where: str,
    inner: Collection[str] = (),
    bind: Callable[[Expression, str], Field] | None = None,
) -> Load:
    """`where` starts the messages, as in "plate.yaml: ".

    Args:
        inner: Those of the `parts` that lie inside the domain.
        bind: Takes the place of `make_field`, if the data may hold Functions.
    """
    for name, condition in boundary.items():
        if name != "all":
            known_part(name, parts, f"{where}boundary.{name}")
        if name in inner and condition.kind != "dirichlet":
            cause = "lies inside the domain, where only `dirichlet` can be given"
            raise InputError(f"{where}boundary.{name}: '{name}' {cause}")
    parts = tuple(part for part in parts if part not in inner)
    data: dict[str, dict[str, Datum]] = {"dirichlet": {}, "neumann": {}, "robin": {}}
    for name, condition in boundary.items():
        key = f"{where}boundary.{name}.{condition.kind}" + ".ambient" * (condition.kind == "robin")
        datum = bind(condition.value, key) if bind else make_field(condition.value, axes, key)
        data[condition.kind] |= dict.fromkeys(_meant(name, boundary, parts), datum)
    return Load(source, data["dirichlet"], data["neumann"], ambient=data["robin"])


def robin_coefficients(
    boundary: Mapping[str, Condition], parts: tuple[str, ...], axes: tuple[str, ...], where: str
) -> dict[str, Field]:
    """By part, where one is given."""
    return {
        part: make_field(condition.coefficient, axes, f"{where}boundary.{name}.robin.coefficient")
        for name, condition in boundary.items()
        if condition.coefficient is not None
        for part in _meant(name, boundary, parts)
    }


def _meant(name: str, boundary: Mapping[str, Condition], parts: tuple[str, ...]) -> list[str]:
    return [part for part in parts if part not in boundary] if name == "all" else [name]


def known_part(name: str, parts: tuple[str, ...], where: str) -> None:
    if name not in parts:
        hint = "".join(f" Did you mean '{close}'?" for close in get_close_matches(name, parts, 1))
        raise InputError(
            f"{where}: no boundary part is named '{name}'; there are {', '.join(parts)}.{hint}"
        )


def require_anchor(config: Config, mesh: CoarseMesh, boundary: BoundaryKinds) -> None:
    """Each piece of the domain needs a part that fixes its level, unless it is the only one."""
    firm = boundary.dirichlet.union(p for p, h in boundary.robin.items() if not h.vanishes)
    if (loose := mesh.floating_pieces(firm)) and len(mesh.floating_pieces(frozenset())) > 1:
        raise config.error(
            "boundary",
            f"the piece of the domain around {describe_point(loose[0])} has no Dirichlet part, nor "
            "a Robin part whose coefficient is positive throughout, so the solution is not unique",
        )


def dirichlet_jump(
    comm: MPI.Intracomm,
    elements: Callable[[], Iterable[Element]],
    load: Load,
    bends: Bends | None = None,
) -> str | None:
    """Where the Dirichlet data of two parts disagree at their junction, in words. Collective."""
    load = bent_load(load, bends)

    def probes() -> Iterator[Probe]:
        entities = {e.key: e for element in elements() for e in element.boundary_entities()}
        for entity in entities.values():
            yield from _probes(entity, load)

    return dirichlet_jumps(comm, probes, [load])[0]


def jumping_junctions(
    comm: MPI.Intracomm, elements: Iterable[Element], load: Load, levels: tuple[float, float]
) -> list[np.ndarray]:
    """The (2, d) ends of each such edge or vertex, for data between the `levels`. Collective."""
    with together(comm):
        entities = {entity.key: entity for _, entity in junctions(elements, load.dirichlet)}
        steps = ((e, _worst(_probes(e, load), load)[2][0]) for e in entities.values())
        found = [ends_of(entity) for entity, step in steps if is_jump(step, *levels)]
    return comm.allreduce(found)


def _probes(entity: Entity, load: Load) -> Iterator[Probe]:
    if parts := [part for part in entity.parts if part in load.dirichlet]:
        yield parts, entity.frame.map(entity.grid.mesh.node_points(entity.degree))
        if entity.dim:
            yield parts, entity.frame.map(_between_nodes(entity, len(parts) > 1))
        if entity.dim and len(parts) > 1:
            yield parts, Cells(entity.cell, entity.frame.origin[None], entity.frame.axes[None])


def _between_nodes(entity: Entity, is_junction: bool) -> np.ndarray:
    """Gauss points on its fine cells, since data may vanish or agree at the nodes alone.

    A junction gets enough to tell apart any polynomials that a lifting takes for exact.
    """
    cells = entity.grid.mesh.cells
    points = quadrature(cells.cell, 2 * (entity.degree + 5) if is_junction else 4)[0]
    return cells.map(points).reshape(-1, entity.dim)


def dirichlet_jumps(
    comm: MPI.Intracomm, probes: Callable[[], Iterable[Probe]], loads: Sequence[Load]
) -> list[str | None]:
    """The same for several loads, at this rank's probes. Collective."""
    varied = [len({d.key or id(d) for d in load.dirichlet.values()}) > 1 for load in loads]
    if not any(varied):
        return [None] * len(loads)
    with together(comm):
        found = [_worst(probes() if v else (), load) for v, load in zip(varied, loads, strict=True)]

    def larger(ours: list[_Worst], theirs: list[_Worst]) -> list[_Worst]:
        pairs = zip(ours, theirs, strict=True)
        return [(min(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])) for a, b in pairs]

    found = comm.allreduce(found, op=larger)
    return [words if is_jump(step, least, most) else None for least, most, (step, words) in found]


def is_jump(step: float, least: float, most: float) -> bool:
    """Whether a step in data of that range is more than their rounding."""
    return bool(step and step > _JUMP * (most - least) + _ROUNDING * max(most, -least))


def _worst(probes: Iterable[Probe], load: Load) -> _Worst:
    least, most, worst = np.inf, -np.inf, (0.0, "")
    for parts, place in probes:
        points = _resolving(load, parts, place) if isinstance(place, Cells) else place
        if not len(points):
            continue
        values = np.array([evaluate(load.dirichlet[part], points) for part in parts])
        least, most = min(least, values.min()), max(most, values.max())
        if (steps := np.ptp(values, axis=0)).max() > worst[0]:
            steps -= sum(_roundoff(load.dirichlet[part], points) for part in parts)
        if steps[at := steps.argmax()] > worst[0]:
            low, high = int(values[:, at].argmin()), int(values[:, at].argmax())
            sides = (f"{values[side, at]:.14g} on {parts[side]}" for side in (low, high))
            worst = steps[at], f"from {' to '.join(sides)} at {describe_point(points[at])}"
    return least, most, worst


def _resolving(load: Load, parts: Sequence[str], edges: Cells) -> np.ndarray:
    """The points at which proved quadrature samples the data, so that no bump lies between them."""
    data, found = (
        {load.dirichlet[part].key: load.dirichlet[part] for part in parts},
        [edges.origins[:0]],
    )
    whole = data.values() if len(data) > 1 else ()
    for _, datum, own in (piece for given in whole for piece in pieces(given, edges)):
        if (datum.degree is None or isinstance(datum, Charted)) and datum.formula is not None:

            def sample(points: np.ndarray, _: object, datum: Datum = datum) -> np.ndarray:
                values = evaluate(datum, points)
                if isinstance(datum, Charted):
                    points = datum.chart.before(points)
                found.append(points)
                return values

            project_proved(Integrand(sample, datum.formula, centred=True), own, 2)
    return np.concatenate(found)


def _roundoff(datum: Datum, points: np.ndarray) -> np.ndarray | float:
    """(n,) what the rounding of the points does to continuous data, which is much at a cusp."""
    if isinstance(datum, Bent):
        return _roundoff(datum.field, datum.bends.map(points))
    if isinstance(datum, CellData):
        rows, steps = datum.locate(points), np.diag(datum.grain)
        return sum(2 * np.abs(datum.at(rows, points + s) - datum.at(rows, points)) for s in steps)
    if datum.formula is None:
        return 0.0
    lower, upper = points - grain(points, points), points + grain(points, points)
    low, high = enclose(datum.formula.programs[0], lower, upper)
    return np.where(datum.formula.may_jump(lower, upper), 0, np.nan_to_num(high - low, posinf=0))


def jump_cause(jump: str) -> str:
    return (
        f"the Dirichlet data jump {jump}. The solution's energy is then infinite, and no error "
        "bound exists. `msfem run` solves it, and encloses its means and values at points"
    )

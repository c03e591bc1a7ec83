"""From the config's source and boundary conditions to a `Load`, with the checks they need."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element
from msfem_dolfinx.offline.loads import Datum, Load, describe_point, evaluate
from msfem_dolfinx.parallel import together

_JUMP = 1e-6


def create_load(
    source: Any,
    boundary: Mapping[str, Any],
    parts: tuple[str, ...],
    axes: tuple[str, ...],
    where: str,
) -> Load:
    """`where` starts the messages, as in "plate.yaml: "."""
    for name in boundary:
        if name != "all":
            known_part(name, parts, f"{where}boundary.{name}")
    data: dict[str, dict[str, Datum]] = {"dirichlet": {}, "neumann": {}}
    for name, condition in boundary.items():
        datum = make_field(condition.value, axes, f"{where}boundary.{name}.{condition.kind}")
        for part in [part for part in parts if part not in boundary] if name == "all" else [name]:
            data[condition.kind][part] = datum
    return Load(make_field(source, axes, f"{where}source"), data["dirichlet"], data["neumann"])


def known_part(name: str, parts: tuple[str, ...], where: str) -> None:
    if name not in parts:
        hint = "".join(f" Did you mean '{close}'?" for close in get_close_matches(name, parts, 1))
        raise InputError(
            f"{where}: no boundary part is named '{name}'; there are {', '.join(parts)}.{hint}"
        )


def require_anchor(config: Config, mesh: CoarseMesh, dirichlet: frozenset[str]) -> None:
    if not dirichlet:
        raise config.error(
            "boundary", "no part has a Dirichlet condition, so the solution is not unique"
        )
    if loose := mesh.floating_pieces(dirichlet):
        piece = f"the piece of the domain around {describe_point(loose[0])}"
        raise config.error(
            "boundary", f"{piece} has no Dirichlet part, so the solution is not unique"
        )


def dirichlet_jump(
    comm: MPI.Intracomm, elements: Callable[[], Iterable[Element]], load: Load
) -> str | None:
    """Where the Dirichlet data of two parts disagree at their junction, in words. Collective."""
    if len({datum.key or id(datum) for datum in load.dirichlet.values()}) < 2:
        return None
    size, worst = 0.0, (0.0, "")
    with together(comm):
        for entity in {
            e.key: e for element in elements() for e in element.holders.values()
        }.values():
            parts = [part for part in entity.parts if part in load.dirichlet]
            if not parts:
                continue
            points = entity.frame.map(entity.grid.mesh.node_points(entity.degree))
            values = np.array([evaluate(load.dirichlet[part], points) for part in parts])
            size = max(size, np.abs(values).max())
            at = np.ptp(values, axis=0).argmax()
            low, high = values[:, at].argmin(), values[:, at].argmax()
            if (jump := values[high, at] - values[low, at]) > worst[0]:
                sides = (f"{values[side, at]:g} on {parts[side]}" for side in (low, high))
                worst = jump, f"from {' to '.join(sides)} at {describe_point(points[at])}"
    size, worst = comm.allreduce(size, op=MPI.MAX), comm.allreduce(worst, op=max)
    return worst[1] if worst[0] > _JUMP * size else None

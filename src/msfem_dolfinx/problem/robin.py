"""The coefficients of the Robin parts, checked, and what they allow."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, Field
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.parallel import together
from msfem_dolfinx.problem.boundary_kinds import Transfer
from msfem_dolfinx.problem.loads import describe_point, evaluate


def create_transfers(
    comm: MPI.Intracomm,
    elements: Callable[[], Iterable[Element]],
    coefficients: Mapping[str, Field],
) -> dict[str, Transfer]:
    """Without the parts where h is zero throughout, which are insulated. Collective."""
    transfers = {}
    for part, h in coefficients.items():
        largest, least = (
            (h.constant,) * 2 if h.constant is not None else _range(comm, elements(), part, h)
        )
        if largest > 0:
            transfers[part] = Transfer(h, largest, least == 0)
    return transfers


def _range(
    comm: MPI.Intracomm, elements: Iterable[Element], part: str, h: Field
) -> tuple[float, float]:
    """A bound above h on the part, and the least of its samples."""
    largest, least = 0.0, np.inf
    with together(comm):
        for element in elements:
            for side in (s for s, name in enumerate(element.side_parts) if name == part):
                facets = element.fine_mesh().facets(element.grid.side_facets(side))
                points = facets.map(sampling.rule(facets.cell, 2 * element.degree)[0])
                points = points.reshape(-1, element.dim)
                values = evaluate(h, points)
                refuse_negative(h, values, points)
                high = values.reshape(len(facets), -1).max(axis=1)
                boxes = facets.bounding_boxes()
                if high.any() or h.hides_feature(*boxes, high, high, facets.simplices()).any():
                    largest = max(largest, float(largest_values(h, facets, high).max()))
                least = min(least, float(values.min()))
    return comm.allreduce(largest, op=MPI.MAX), comm.allreduce(least, op=MPI.MIN)


def largest_values(h: Field, facets: Cells, seen: np.ndarray) -> np.ndarray:
    """(facets,) above h. Where interval arithmetic tells nothing, the largest `seen` must do."""
    if (enclosure := h.enclose(*facets.bounding_boxes())) is None:
        return seen
    return np.where(np.isfinite(enclosure[1]), np.maximum(enclosure[1], seen), seen)


def refuse_negative(h: Field, values: np.ndarray, points: np.ndarray) -> None:
    if values.min() < 0:
        raise InputError(
            f"{h.where}: must be 0 or more, but is {values.min():.6g} near "
            f"{describe_point(points[values.argmin()])}. The flux out of the domain is "
            "coefficient * (u - ambient)"
        )


def refuse_with_robin(config: Config) -> None:
    """Call it with the config as the user gave it."""
    refusals = {
        "adapt.strategy": (config.adapt and config.adapt.strategy, "paper", "enrich"),
        "estimator.flux": (config.estimator.flux, "eet", "optimal"),
        "estimator.local": (config.estimator.local, "composed", "exact"),
    }
    for key, (given, refused, remedy) in refusals.items():
        if given == refused:
            raise config.error(key, f"`{refused}` is not offered with Robin parts; use `{remedy}`")

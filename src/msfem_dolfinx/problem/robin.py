"""The coefficients of the Robin parts, checked, and what they allow."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, Field
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import true_points
from msfem_dolfinx.fem.proved import Integrand, project_proved
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.bent import Bent, Charted, bent
from msfem_dolfinx.problem.boundary_kinds import Transfer
from msfem_dolfinx.problem.loads import Datum, describe_point, evaluate
from msfem_dolfinx.problem.projection import on_facets


def create_transfers(
    comm: MPI.Intracomm,
    elements: Callable[[], Iterable[Element]],
    coefficients: Mapping[str, Field],
    bends: Bends | None = None,
) -> dict[str, Transfer]:
    """Without the parts where h is zero throughout, which are insulated. Collective."""
    transfers = {}
    for part, h in coefficients.items():
        if h.constant is not None and bends is None:
            largest = least = h.constant
        else:
            largest, least = _range(comm, elements(), part, h, bends)
        if largest > 0:
            transfers[part] = Transfer(h, largest, least == 0)
    return transfers


def _range(
    comm: MPI.Intracomm, elements: Iterable[Element], part: str, h: Field, bends: Bends | None
) -> tuple[float, float]:
    """A bound above h on the part, and the least of its samples."""
    largest, least = 0.0, np.inf
    with together(comm):
        for element in elements:
            for side in (s for s, name in enumerate(element.side_parts) if name == part):
                facets = element.fine_mesh().facets(element.grid.side_facets(side))
                found = project_transfer(bent(h, bends, 1), facets, 2 * element.degree)
                if found.values.any() or found.error.any():
                    largest = max(largest, float(found.high.max()))
                points = facets.map(sampling.rule(facets.cell, 2 * element.degree)[0])
                points = true_points(bends, points.reshape(-1, element.dim))
                least = min(least, float(h(points).min()))
    return comm.allreduce(largest, op=MPI.MAX), comm.allreduce(least, op=MPI.MIN)


def project_transfer(h: Datum, facets: Cells, degree: int) -> Projection:
    """Even of a polynomial the range is bounded. Negative values are refused."""
    if isinstance(h, Bent):
        parts = h.pieces(facets)
        return Projection.joined((at, project_transfer(own, on, degree)) for at, own, on in parts)

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        values = evaluate(h, points)
        _refuse_negative(h, values, points)
        return values

    if not facets.cell.dim:
        return Projection.exact(sampling.sample(sampler, facets, facets.cell.vertices))
    if (formula := on_facets(h, facets).formula) is None:
        return sampling.project_sampled(sampler, facets, degree, lambda sizes: sizes)
    return project_proved(Integrand(sampler, formula), facets, degree)


def _refuse_negative(h: Datum, values: np.ndarray, points: np.ndarray) -> None:
    if values.min() < 0:
        if isinstance(h, Charted):
            values = h.field(points := h.chart.places(points))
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

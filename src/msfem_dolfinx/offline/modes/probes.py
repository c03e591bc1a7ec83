"""Wells and other small data on a patch. Smooth boundary data teach no mode that follows them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msfem_dolfinx.config import Field
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.fine import FineMesh, Patch, overlaps
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.data.oscillation import DataTerms
from msfem_dolfinx.offline.data.polynomials import DataMode
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.problem.loads import (
    BoxSource,
    Load,
    Source,
    SpotSource,
    evaluate,
    source_terms,
    summed,
)


@dataclass(frozen=True)
class PatchProbes:
    """`parts` has, for each boundary part, which of the patch's boundary facets lie on it."""

    key: bytes
    loads: Sequence[Load]
    parts: dict[str, np.ndarray]

    def posed(self, space: LocalSpace, outer: np.ndarray) -> tuple[DataTerms, np.ndarray]:
        """Their f and g, and (nodes, loads) Dirichlet values. `outer` numbers those facets."""
        sides = [(part, outer[on & (outer >= 0)]) for part, on in self.parts.items()]
        sides = [(part, facets) for part, facets in sides if len(facets)]
        values = np.zeros((space.node_count, len(self.loads)))
        for part, facets in sides:
            nodes = np.unique(space.topology.facet_nodes(space.degree, facets))
            points = space.mesh.node_points(space.degree, nodes)
            for column, load in enumerate(self.loads):
                if part in load.dirichlet:
                    values[nodes, column] = evaluate(load.dirichlet[part], points)
        loads = [
            replace(load, source=summed(_cheap(s, space.mesh) for s in source_terms(load.source)))
            for load in self.loads
        ]
        return DataTerms(space, sides, loads), values


def nearby_probes(plan: Plan, patch: Patch) -> list[PatchProbes]:
    """Empty where there are none, so that such a patch has the name by which stores know it."""
    near = [p for p in plan.probes if overlaps(p.boxes.swapaxes(0, 1), patch.mesh.box).any()]
    if not near:
        return []
    parts = {part: patch.labels == label for label, part in enumerate(plan.mesh.parts)}
    key = digest(patch.mesh.box, patch.labels, *(probe.key for probe in near))
    return [PatchProbes(key, [probe.load for probe in near], parts)]


def _cheap(source: Source, mesh: FineMesh) -> Source:
    """Any likeness will do for a mode, so a formula passes for a polynomial and takes one rule.

    A spot that the cells do not resolve becomes its box.
    """
    if isinstance(source, SpotSource):
        box, (lower, upper) = source.spot.box, mesh.cells.bounding_boxes()
        if ((upper - lower)[overlaps((lower, upper), box)] > np.ptp(box, axis=0)).any():
            return BoxSource(box, 1.0)
        source = source.spot.datum
    return DataMode("", 1, partial(evaluate, source)) if isinstance(source, Field) else source

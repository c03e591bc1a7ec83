"""Wells and other small data on a patch. Smooth boundary data teach no mode that follows them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Patch, overlaps
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.data.oscillation import DataTerms
from msfem_dolfinx.offline.data.polynomials import DataMode
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.problem.loads import Load, SpotSource, evaluate

_SAMPLED_DEGREE = 4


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
        return DataTerms(space, sides, self.loads), values


def nearby_probes(plan: Plan, element: Element, patch: Patch) -> list[PatchProbes]:
    """Empty where there are none, so that such a patch has the name by which stores know it."""
    near = [p for p in plan.probes if overlaps(p.boxes.swapaxes(0, 1), patch.mesh.box).any()]
    if not near:
        return []
    parts = {part: patch.labels == label for label, part in enumerate(plan.mesh.parts)}
    key = digest(patch.mesh.box, patch.labels, *(probe.key for probe in near))
    return [PatchProbes(key, [_sampled(probe.load, element) for probe in near], parts)]


def _sampled(load: Load, element: Element) -> Load:
    """A well beyond the element teaches the same mode without its costly, proved quadrature."""
    source = load.source
    if not isinstance(source, SpotSource) or element.meets(source.spot.box):
        return load
    return replace(load, source=DataMode(source.key, _SAMPLED_DEGREE, source.spot.datum))

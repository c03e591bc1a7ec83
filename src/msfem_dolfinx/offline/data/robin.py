"""The Robin parts of one element: their layer, the ambient values, and what those leave out.

The fine fields answer the projection Pa of an ambient value. The rest acts as a load, whose work on
a potential w is the integral of h (a - Pa) w. The layer's own share of |||w||| pays for that:

    |work|  <=  sqrt(max h) |a - Pa|  |||w|||.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msfem_dolfinx.config import Expression, Field
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import split
from msfem_dolfinx.fem.robin import RobinLayer
from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.rewriting import reciprocal
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells, FineMesh
from msfem_dolfinx.mesh.topology import Topology
from msfem_dolfinx.problem.bent import bent
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds, Transfer
from msfem_dolfinx.problem.loads import Load, evaluate
from msfem_dolfinx.problem.projection import Sampled, sample_data
from msfem_dolfinx.problem.robin import project_transfer

_NEGLIGIBLE = 1e-14
"""No flux crosses a facet where h falls below this share of its largest value on the part. The
bound holds for any such choice; beyond it, rounding in the flux would cost more than it saves."""


def ambient_levels(boundary: BoundaryKinds, element: Element, loads: Sequence[Load]) -> np.ndarray:
    """(loads,) the ambient values at a point of the element's first Robin side.

    They are the given coefficient of one more vertex function, which is 1 behind the layer.
    """
    side = boundary.sides(element, "robin")[0]
    part, point = str(element.side_parts[side]), element.side_centre(side)[None]
    return np.array([evaluate(load.ambient.get(part), point)[0] for load in loads])


@dataclass(frozen=True)
class _Side:
    """The facets of one side on which h is not zero. `largest` is (facets,) above h."""

    part: str
    facets: np.ndarray
    cells: Cells
    direct: np.ndarray
    inverse: np.ndarray
    largest: np.ndarray
    margins: np.ndarray
    excess: float = 0.0
    resolved: bool = True


class RobinTerms:
    """`sides` has the part and the facets of each Robin side.

    Attributes:
        layer: None if h is zero on all of them.
        resolved, exact: Whether the quadrature of h is bounded, and whether none was needed.
    """

    def __init__(
        self,
        mesh: FineMesh,
        degree: int,
        boundary: BoundaryKinds,
        sides: Sequence[tuple[str, np.ndarray]],
        loads: Sequence[Load],
        bends: Bends | None = None,
    ) -> None:
        if bends is not None and not any(len(split(bends, mesh.facets(f))[1]) for _, f in sides):
            bends = None
        found = [
            _sample_side(part, boundary.robin[part], mesh, facets, 2 * degree, bends)
            for part, facets in sides
        ]
        self._sides = [side for side in found if len(side.facets)]
        self._degree, self._loads = degree, loads
        self._uniform = {
            part: (boundary.robin[part].coefficient.constant is not None and bends is None)
            or mesh.points.shape[1] == 1
            for part, _ in sides
        }
        self.resolved = all(side.resolved for side in found)
        self.exact = all(self._uniform.values())
        self.layer = None
        if self._sides:
            arrays = (
                (s.facets, s.cells.measures, s.direct, s.inverse, s.margins) for s in self._sides
            )
            facets, measures, direct, inverse, margins = map(
                np.concatenate, zip(*arrays, strict=True)
            )
            excess = max(side.excess for side in self._sides)
            self.layer = RobinLayer(
                mesh.topology, facets, degree, measures, direct, inverse, margins, excess
            )

    @cached_property
    def samples(self) -> list[Sampled]:
        return [
            sample_data([load.ambient.get(s.part) for load in self._loads], s.cells, self._degree)
            for s in self._sides
        ]

    def ambient(self, levels: np.ndarray) -> np.ndarray:
        """The moments of the loads' ambient values, less (loads,) levels."""
        assert self.layer is not None
        return self.layer.moments(np.concatenate([s.values for s in self.samples]) - levels)

    def transfers(self, topology: Topology) -> np.ndarray:
        """(cells, sides) each Robin facet's measure times a bound above h, and zero elsewhere."""
        found = np.zeros((len(topology), topology.cell.side_count))
        for side in self._sides:
            found[topology.facet_cells(side.facets)] = side.largest * side.cells.measures
        return found

    def remainder(self) -> tuple[np.ndarray, np.ndarray]:
        """(loads,) bounds on the work of a - Pa on a potential of energy 1.

        The first is of the part that does no work on the fine potentials, the second of the rest.
        """
        tails, errors = np.zeros((2, len(self._loads)))
        for side, sampled in zip(self._sides, self.samples, strict=True):
            factors = side.largest * side.cells.measures
            if self._uniform[side.part]:
                tails += factors @ sampled.tails
            errors += factors @ (sampled.errors**2 + sampled.tails * (not self._uniform[side.part]))
        return np.sqrt(tails), np.sqrt(errors)


def _sample_side(
    part: str,
    transfer: Transfer,
    mesh: FineMesh,
    facets: np.ndarray,
    degree: int,
    bends: Bends | None,
) -> _Side:
    h, cells = transfer.coefficient, mesh.facets(facets)
    if h.constant is not None and bends is None:
        direct = np.full((len(facets), len(sampling.rule(cells.cell, degree)[1])), h.constant)
        return _Side(part, facets, cells, direct, 1 / direct, direct[:, 0], np.zeros(len(facets)))
    found = project_transfer(bent(h, bends, 1), cells, degree)
    low, high, errors = np.maximum(found.low[:, 0], 0), found.high[:, 0], found.error[:, :, 0]
    direct, floor = found.values[:, :, 0] + errors, _NEGLIGIBLE * transfer.largest
    inverse = np.zeros_like(direct)
    if len(rows := np.flatnonzero(low > floor)):
        # Should a callable dip to zero between its samples, this is too large to be taken.
        other = project_transfer(
            bent(_reciprocal(h, 1e-40 * floor), bends, -1), cells[rows], degree
        )
        upper = (other.values + other.error)[:, :, 0]
        is_sound = (other.doubt == 0) & (upper.max(axis=1) < 1 / floor)
        inverse[rows[is_sound]] = upper[is_sound]
    kept, margins = np.flatnonzero(direct.any(axis=1)), 2 * errors.max(axis=1)
    # No error can be more than all of the energy.
    shares = np.divide(margins, np.maximum(low, margins), out=0 * low, where=margins > 0)
    resolved = bool(((found.doubt == 0) | ((high < floor) & np.isfinite(found.doubt))).all())
    return _Side(
        part,
        facets[kept],
        cells[kept],
        direct[kept],
        inverse[kept],
        high[kept],
        margins[kept],
        float(shares.max()),
        resolved,
    )


def _reciprocal(h: Field, least: float) -> Field:
    """Of a formula where it is proved positive, or of a callable raised to `least`."""
    given = h.expression.definition
    if isinstance(given, tree.Node):
        return h.with_formula(reciprocal(given))
    return Field(Expression(lambda x: 1 / np.maximum(given(x), least), "1/h"), h.axes, h.where)

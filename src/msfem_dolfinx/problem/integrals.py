"""Integrals of the data over the conducting part of the domain or of a boundary part."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.bent import bent
from msfem_dolfinx.problem.loads import Datum, Load, Source
from msfem_dolfinx.problem.projection import sample_data

INTEGRAL_ROUNDING = 1e-13
"""As a share of the integral of the absolute value."""


class Integral(NamedTuple):
    """`value` within `radius`. `gross` is that of the absolute value, and `unsettled` as in
    `Sampled`."""

    value: float = 0.0
    radius: float = 0.0
    gross: float = 0.0
    unsettled: float = 0.0

    @property
    def slack(self) -> float:
        """Above the share by which a division by `value` may err."""
        return self.radius / (self.value - self.radius) if self.value > self.radius else np.inf


def part_facets(medium: Medium, element: Element, part: str) -> Iterator[Cells]:
    """The fine facets of each of the element's sides on a part, without those on voids."""
    for side in (s for s, name in enumerate(element.side_parts) if name == part):
        mesh, numbers = element.fine_mesh(), element.grid.side_facets(side)
        behind = mesh.cells[mesh.topology.facet_cells(numbers)[0]]
        if len(numbers := numbers[medium.conducts(behind.centres)]):
            yield mesh.facets(numbers)


def over_parts(
    comm: MPI.Intracomm, medium: Medium, elements: Iterable[Element], data: Mapping[str, Datum]
) -> Integral:
    """Of each datum over its part, summed. Collective; `elements` are this rank's."""
    terms = (
        (bent(datum, medium.bends, 1), facets, element.degree)
        for element in (elements if data else ())
        for part, datum in data.items()
        for facets in part_facets(medium, element, part)
    )
    return _summed(comm, terms)


def weighted_over_parts(
    comm: MPI.Intracomm,
    medium: Medium,
    elements: Iterable[Element],
    data: Mapping[str, Datum],
    weight: Datum,
) -> Integral:
    """`over_parts` of the data times a weight.

    Either is its samples, plus an error of their degree, plus a tail that is orthogonal to both.
    """
    sums, degree, bends = np.zeros(2), 3, medium.bends
    with together(comm):
        for element, (part, datum) in product(elements, data.items()):
            for facets in part_facets(medium, element, part):
                found = sample_data([bent(datum, bends), bent(weight, bends, 1)], facets, degree)
                shares = sampling.rule(facets.cell, degree)[1]
                sizes = np.sqrt(shares @ found.values**2)
                radii = (sizes * found.errors[:, ::-1]).sum(axis=1) + found.errors.prod(axis=1)
                radii += np.sqrt(found.tails.prod(axis=1)) + INTEGRAL_ROUNDING * sizes.prod(axis=1)
                sums += np.array([found.values.prod(axis=2) @ shares, radii]) @ facets.measures
                if (found.unsettled > sampling.TOLERANCE * found.sizes).any():
                    sums[1] = np.inf
    return Integral(*total(comm, sums).tolist())


def of_source(
    comm: MPI.Intracomm, medium: Medium, elements: Iterable[Element], load: Load
) -> Integral:
    """Collective."""

    curved = Load(bent(load.source, medium.bends, 1))

    def terms() -> Iterator[tuple[Source, Cells, int]]:
        for element in elements:
            source = curved.on(element).source
            if source is None or getattr(source, "constant", None) == 0:
                continue
            if getattr(source, "degree", None) is not None and not medium.has_voids:
                yield source, element.cells, 1
                continue
            cells = element.fine_mesh().cells
            if len(kept := np.flatnonzero(medium.conducts(cells.centres))):
                yield source, cells[kept], element.degree

    return _summed(comm, terms())


def _summed(comm: MPI.Intracomm, terms: Iterable[tuple[Source, Cells, int]]) -> Integral:
    sums = np.zeros(4)
    with together(comm):
        for datum, cells, degree in terms:
            found = sample_data([datum], cells, degree)
            value = cells.measures @ found.values[:, :, 0] @ sampling.rule(cells.cell, degree)[1]
            radius = cells.measures @ found.mean_errors[:, 0] + INTEGRAL_ROUNDING * found.sizes[0]
            sums += value, radius, found.sizes[0], found.unsettled[0]
    return Integral(*total(comm, sums).tolist())

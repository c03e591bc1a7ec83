"""Bounds on the values of the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.fem.charts import true_boxes
from msfem_dolfinx.formula.intervals import enclose, grain, inset
from msfem_dolfinx.media import Medium
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells, overlaps
from msfem_dolfinx.problem.cell_data import CellData
from msfem_dolfinx.problem.integrals import part_facets
from msfem_dolfinx.problem.loads import (
    BoxSource,
    Datum,
    Load,
    RegionSource,
    Source,
    SpotSource,
    source_terms,
)

type Range = tuple[float, float]
"""The least and the greatest value. Of nothing, they are infinity and minus infinity."""


def value_range(
    source: Source | None, lower: np.ndarray, upper: np.ndarray, cells: Cells | None = None
) -> Range:
    """Inside the boxes with corners (n, d), each of which lies in one voxel.

    Data that are given cell by cell are bounded on the n `cells` instead.
    """
    ends, boxes = np.zeros((2, len(lower))), inset(lower, upper)
    for term in source_terms(source):
        if isinstance(term, VoxelSource):
            ends += term((lower + upper) / 2)
        elif isinstance(term, CellData):
            assert cells is not None
            ends += term.ranges(cells, lower, upper)
        elif isinstance(term, BoxSource):
            inside = ((boxes[0] >= term.box[0]) & (boxes[1] <= term.box[1])).all(axis=1)
            ends += np.sort(term.value * np.array([inside, overlaps(boxes, term.box)]), axis=0)
        elif isinstance(term, RegionSource):  # any of its regions
            ranges = [value_range(own, lower, upper, cells) for own in (None, *term.data)]
            ends += [[np.min(ranges)], [np.max(ranges)]]
        elif isinstance(term, SpotSource):
            ends += np.sort(term.factor * _of_datum(term.spot.datum, *boxes), axis=0)
        else:
            ends += _of_datum(term, *boxes)
    return float(ends[0].min(initial=np.inf)), float(ends[1].max(initial=-np.inf))


def _of_datum(datum: Datum, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(2, n). An opaque callable is sampled."""
    if datum.formula is not None:
        return np.array(enclose(datum.formula.programs[0], lower, upper))
    shares = product((0, 0.5, 1), repeat=lower.shape[1])
    values = [datum(lower + (upper - lower) * share) for share in shares]
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])


def range_on_parts(
    comm: MPI.Intracomm, medium: Medium, elements: Iterable[Element], data: Mapping[str, Datum]
) -> Range:
    """Of each datum on its part, with its rim. Collective; `elements` are this rank's."""

    def closed(datum: Datum, facets: Cells) -> Range:
        lower, upper = true_boxes(medium.bends, facets)
        if isinstance(datum, CellData):
            return value_range(datum, lower, upper, facets)
        rim = grain(lower, upper) * (upper > lower) * (datum.formula is not None)
        low, high = _of_datum(datum, lower - rim, upper + rim)
        return float(low.min()), float(high.max())

    terms = (
        closed(datum, facets)
        for element in (elements if data else ())
        for part, datum in data.items()
        for facets in part_facets(medium, element, part)
    )
    return _hull(comm, terms)


def range_of_source(
    comm: MPI.Intracomm, medium: Medium, elements: Iterable[Element], load: Load
) -> Range:
    """Collective."""
    is_straight = medium.bends is None  # `Load.on` would drop a well that lies in a bulge
    terms = (((load.on(e) if is_straight else load).source, e.fine_mesh().cells) for e in elements)
    return _hull(comm, (value_range(f, *true_boxes(medium.bends, on), on) for f, on in terms))


def _hull(comm: MPI.Intracomm, ranges: Iterable[Range]) -> Range:
    with together(comm):
        found = list(ranges)
    low, high = np.reshape(found, (-1, 2)).T
    least = comm.allreduce(float(low.min(initial=np.inf)), op=MPI.MIN)
    return least, comm.allreduce(float(high.max(initial=-np.inf)), op=MPI.MAX)

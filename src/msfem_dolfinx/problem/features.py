"""What the fine grid must see of the data and of the quantities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from msfem_dolfinx.config import Config, Field, make_field
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import CoarseMesh
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.reference import BOX_CELLS, reference_cell
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load, RegionSource, source_terms, summed
from msfem_dolfinx.problem.peaks import datum_features

_SMALL, _LINED = 2, 8
"""A mean's box is graded toward, and put on grid lines, up to so many cells across."""


def load_features(load: Load, mesh: CoarseMesh, degree: int) -> tuple[Features, Load]:
    """Those of its formulas, and the part of it that has any. Collective."""
    found = Features.none(mesh.cell.dim)

    def has_any(datum: object, places: Iterator[Cells]) -> bool:
        nonlocal found
        before = len(found)
        if isinstance(datum, Field) and datum.degree is None and datum.formula is not None:
            for cells in places:
                found += datum_features(datum, cells, mesh.cell_size, degree)
        return len(found) > before

    def on_parts(data: Mapping[str, Datum]) -> dict[str, Datum]:
        return {part: g for part, g in data.items() if has_any(g, _part(mesh, part))}

    sources = []
    for term in source_terms(load.source):
        for label, datum in enumerate(term.data if isinstance(term, RegionSource) else ()):
            has_any(datum, _interior(mesh, term.regions == label))
        sources += [term] * has_any(term, _interior(mesh, None))
    on_parts(load.ambient)
    rough = Load(summed(sources), neumann=on_parts(load.neumann))
    if on_parts(load.dirichlet):  # all parts, so that they still meet
        rough = replace(rough, dirichlet=load.dirichlet)
    return found, rough


def quantity_features(
    config: Config, mesh: CoarseMesh, axes: tuple[str, ...], degree: int
) -> Iterator[tuple[Features, Load]]:
    """The same for each mean over a box, and each weighted integral."""
    for name, wanted in config.quantities.items():
        if wanted.weights and not wanted.weights[0].terms:
            where = config.where(f"quantities.{name}.{wanted.kind}")
            weight = make_field(wanted.weights[0], axes, where)
            yield load_features(Load(weight), mesh, degree)
        elif isinstance(wanted.mean, tuple) and len(wanted.mean[0]) == len(axes):
            box = np.clip(wanted.mean, *mesh.box)
            widths = np.ptp(box, axis=0)
            cells = np.where((box == mesh.box).all(axis=0), np.inf, widths / mesh.cell_size)
            if 0 < cells.min() <= _LINED:
                sizes = np.where(cells <= _SMALL, widths, np.inf)
                yield Features.of(box, sizes, cells <= _LINED), Load(BoxSource(box, 1.0))


def _interior(mesh: CoarseMesh, chosen: np.ndarray | None) -> Iterator[Cells]:
    yield mesh.cover(chosen) if isinstance(mesh, UnstructuredMesh) else _cell(mesh.box)


def _part(mesh: CoarseMesh, part: str) -> Iterator[Cells]:
    """Flat cells that cover it."""
    if mesh.cell.dim == 1:
        return
    if isinstance(mesh, UnstructuredMesh):
        yield mesh.part_facets(part)
        return
    assert isinstance(mesh, BoxMesh)
    box = mesh.layout.cutouts.get(part, mesh.box)
    for axis, end in product(range(mesh.cell.dim), (0, 1)):
        side = np.where(np.arange(mesh.cell.dim) == axis, box[end], box)
        is_own = part in mesh.layout.cutouts or mesh.parts[2 * axis + end] == part
        if is_own and np.count_nonzero(np.ptp(side, axis=0)) == mesh.cell.dim - 1:
            yield _cell(side)


def _cell(box: np.ndarray) -> Cells:
    widths = np.ptp(box, axis=0)
    cell = reference_cell(BOX_CELLS[np.count_nonzero(widths)])
    return Cells(cell, box[:1], np.diag(widths)[None, :, widths > 0])

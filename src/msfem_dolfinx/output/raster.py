"""Sample fields on a grid of pixels: each rank paints its own cells, and only pixels travel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell, reference_cell
from msfem_dolfinx.workflows.outcome import ElementField, Outcome

_PIXELS = 600
_LINE_PIXELS = 4000
_LONGEST_ASPECT = 4.0
# Pixel centres, moved slightly so that none lies on a face, where two cells would claim it.
_OFFSETS = 0.5 + 1e-6 * np.sqrt([2.0, 3.0, 5.0])

_FINE_LAYERS = ("solution", "flux", "coefficient", "error_density")
_ELEMENT_LAYERS = ("element", "error", "H", "h", "degree", "modes", "oversampling")


@dataclass(frozen=True)
class Image:
    """Fields sampled along a line (1D), a plane (2D) or the plane across the last axis' middle.

    Attributes:
        box: (2, d) corners of the domain's bounding box.
        layers: (x pixels,) or (x pixels, y pixels) arrays, NaN outside the domain and in voids.
    """

    axes: tuple[str, ...]
    box: np.ndarray
    layers: dict[str, np.ndarray]


@dataclass(frozen=True)
class _Hits:
    """Pixels with the cell that holds each, and their (pixels, d) reference coordinates in it."""

    pixels: np.ndarray
    cells: np.ndarray
    reference: np.ndarray


class Raster:
    """This rank's part of an `Image`."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._origin = outcome.box[0]
        extent = outcome.box[1] - outcome.box[0]
        self._counts = _pixel_counts(extent)
        self._spacing = extent / self._counts
        self._offsets = _OFFSETS[: len(extent)]
        self._cell = reference_cell(outcome.cell)
        self._layers = {
            name: np.full(self._counts.prod(), -np.inf) for name in _FINE_LAYERS + _ELEMENT_LAYERS
        }
        self._seen = self._paint_maps()

    def fields(self) -> Iterator[ElementField]:
        """Those that can be seen. In 3D they are few."""
        return self._outcome.fields(self._seen)

    def add_element(self, field: ElementField) -> None:
        if not self._pixel_boxes(field.points[None])[1].all():
            return
        if (hits := self._locate(field.points[field.cells])) is None:
            return
        flux = field.flux[:, 0] if self._cell.dim == 1 else np.linalg.norm(field.flux, axis=1)
        density = np.sqrt(np.maximum(field.error, 0) / field.geometry.measures)
        self._paint(
            hits,
            solution=field.solution_in(hits.cells, hits.reference),
            flux=flux[hits.cells],
            coefficient=field.coefficient[hits.cells],
            error_density=density[hits.cells],
        )

    def gather(self) -> Image:
        """The whole image. Collective."""
        for layer in self._layers.values():
            self._outcome.comm.Allreduce(MPI.IN_PLACE, layer, op=MPI.MAX)
        conducts = np.isfinite(self._layers["solution"])
        layers = {
            name: np.where(conducts & np.isfinite(layer), layer, np.nan).reshape(self._counts[:2])
            for name, layer in self._layers.items()
        }
        return Image(self._outcome.axes, self._outcome.box, layers)

    def _paint_maps(self) -> np.ndarray:
        """Returns the positions of the elements that hold a pixel."""
        maps, comm = self._outcome.maps, self._outcome.comm
        if (hits := self._locate(maps.corners)) is None:
            return np.zeros(0, dtype=np.int64)
        values = {n: v[hits.cells] for n, v in maps.values.items() if n in _ELEMENT_LAYERS}
        self._paint(hits, element=hits.cells * comm.size + comm.rank, **values)
        return np.unique(hits.cells)

    def _paint(self, hits: _Hits, **layers: np.ndarray) -> None:
        for name, values in layers.items():
            self._layers[name][hits.pixels] = values

    def _in_pixels(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) / self._spacing - self._offsets

    def _pixel_boxes(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(cells, d) the first pixel in each cell's bounding box, and how many there are."""
        first = np.ceil(self._in_pixels(corners.min(axis=1))).clip(0, self._counts)
        stop = (np.floor(self._in_pixels(corners.max(axis=1))) + 1).clip(0, self._counts)
        return first.astype(np.int64), (stop - first).astype(np.int64)

    def _locate(self, corners: np.ndarray) -> _Hits | None:
        """The pixels in affine cells with these (cells, vertices, d) corners, if there are any."""
        first, widths = self._pixel_boxes(corners)
        sizes = widths.prod(axis=1)
        cells = np.repeat(np.arange(len(corners)), sizes)
        if len(cells) == 0:
            return None

        # Every pixel of every cell's bounding box.
        remainder = np.arange(len(cells)) - (np.cumsum(sizes) - sizes)[cells]
        position = first[cells]
        for axis in range(corners.shape[2]):
            remainder, step = np.divmod(remainder, widths[cells, axis])
            position[:, axis] += step

        mapped = Cells.from_corners(self._cell, self._in_pixels(corners))
        inverse = np.linalg.inv(mapped.jacobians)
        reference = np.einsum("pij,pj->pi", inverse[cells], position - mapped.origins[cells])
        inside = is_inside(self._cell, reference)
        pixels = np.ravel_multi_index(tuple(position[inside].T), tuple(self._counts))
        return _Hits(np.asarray(pixels), cells[inside], reference[inside]) if inside.any() else None


def is_inside(
    cell: ReferenceCell, reference: np.ndarray, slack: np.ndarray | float = 0.0
) -> np.ndarray:
    """Which of (n, d) reference points lie in the closed cell."""
    reach = reference.max(axis=1) if cell.is_box else reference.sum(axis=1)
    return (reference.min(axis=1) >= -slack) & (reach <= 1 + slack)


def _pixel_counts(extent: np.ndarray) -> np.ndarray:
    """Square pixels, unless the domain is so thin that it has to be stretched to be seen."""
    if len(extent) == 1:
        return np.array([_LINE_PIXELS])
    sides = np.maximum(extent[:2] / extent[:2].max(), 1 / _LONGEST_ASPECT)
    counts = np.ones(len(extent), dtype=np.int64)
    counts[:2] = np.round(_PIXELS * sides / np.sqrt(sides.prod()))
    return counts

"""Sample fields on a grid of pixels: each rank paints its own cells, and only pixels travel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.output.lagrange import basis_values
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
        layers: (x pixels,) or (x pixels, y pixels) arrays, NaN outside the domain.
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
        self._is_simplex = outcome.cell in ("triangle", "tetrahedron")
        self._layers = {
            name: np.full(self._counts.prod(), -np.inf) for name in _FINE_LAYERS + _ELEMENT_LAYERS
        }
        self._paint_maps()

    def add_element(self, field: ElementField) -> None:
        corners = field.points[field.cells]
        if (hits := self._locate(corners)) is None:
            return
        basis = basis_values(field.cell, field.degree, hits.reference)
        flux = field.flux[:, 0] if corners.shape[2] == 1 else np.linalg.norm(field.flux, axis=1)
        density = np.sqrt(np.maximum(field.error, 0) / self._volumes(corners))
        self._paint(
            hits,
            solution=np.einsum("pn,pn->p", basis, field.cell_solution[hits.cells]),
            flux=flux[hits.cells],
            coefficient=field.coefficient[hits.cells],
            error_density=density[hits.cells],
        )

    def gather(self) -> Image | None:
        """The whole image on rank 0, and None elsewhere. Collective."""
        comm = self._outcome.comm
        layers = {}
        for name, own in self._layers.items():
            merged = np.empty_like(own)
            comm.Reduce(own, merged, op=MPI.MAX)
            if comm.rank == 0:
                merged[~np.isfinite(merged)] = np.nan
                layers[name] = merged.reshape(self._counts[:2])
        return Image(self._outcome.axes, self._outcome.box, layers) if comm.rank == 0 else None

    def _paint_maps(self) -> None:
        maps, comm = self._outcome.maps, self._outcome.comm
        if hits := self._locate(maps.corners):
            values = {n: v[hits.cells] for n, v in maps.values.items() if n in _ELEMENT_LAYERS}
            self._paint(hits, element=hits.cells * comm.size + comm.rank, **values)

    def _paint(self, hits: _Hits, **layers: np.ndarray) -> None:
        for name, values in layers.items():
            self._layers[name][hits.pixels] = values

    def _locate(self, corners: np.ndarray) -> _Hits | None:
        """The pixels in affine cells with these (cells, vertices, d) corners, if there are any."""
        in_pixels = (corners - self._origin) / self._spacing - self._offsets
        first = np.clip(np.ceil(in_pixels.min(axis=1)), 0, self._counts).astype(np.int64)
        stop = np.clip(np.floor(in_pixels.max(axis=1)) + 1, 0, self._counts).astype(np.int64)
        widths = stop - first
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

        inverse = np.linalg.inv(self._edges(in_pixels))
        reference = np.einsum("pi,pij->pj", position - in_pixels[cells, 0], inverse[cells])
        reach = reference.sum(axis=1) if self._is_simplex else reference.max(axis=1)
        inside = (reference.min(axis=1) >= 0) & (reach <= 1)
        pixels = np.ravel_multi_index(tuple(position[inside].T), tuple(self._counts))
        return _Hits(np.asarray(pixels), cells[inside], reference[inside]) if inside.any() else None

    def _edges(self, corners: np.ndarray) -> np.ndarray:
        """(cells, d, d) images of the reference cell's axes, one per row."""
        axes = np.arange(corners.shape[2])
        return corners[:, axes + 1 if self._is_simplex else 2**axes] - corners[:, :1]

    def _volumes(self, corners: np.ndarray) -> np.ndarray:
        boxes = np.abs(np.linalg.det(self._edges(corners)))
        return boxes / math.factorial(corners.shape[2]) if self._is_simplex else boxes


def _pixel_counts(extent: np.ndarray) -> np.ndarray:
    """Square pixels, unless the domain is so thin that it has to be stretched to be seen."""
    if len(extent) == 1:
        return np.array([_LINE_PIXELS])
    sides = np.maximum(extent[:2] / extent[:2].max(), 1 / _LONGEST_ASPECT)
    counts = np.ones(len(extent), dtype=np.int64)
    counts[:2] = np.round(_PIXELS * sides / np.sqrt(sides.prod()))
    return counts

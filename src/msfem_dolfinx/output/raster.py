"""Sample fields on a grid of pixels: each rank paints its own cells, and only pixels travel."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.corrections import Corrections
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.output.locating import depth
from msfem_dolfinx.output.marks import slice_normal
from msfem_dolfinx.results.outcome import ElementField, Outcome

_PIXELS = 600
_LINE_PIXELS = 4000
_VOXEL_PIXELS = 48
"""At most, for what sharpening adds within a voxel."""
_LONGEST_ASPECT = 4.0
# Pixel centres, moved slightly so that none lies on a face, where two cells would claim it.
_OFFSETS = 0.5 + 1e-6 * np.sqrt([2.0, 3.0, 5.0])

_FINE_LAYERS = ("solution", "flux", "coefficient", "error_density")
_ELEMENT_LAYERS = ("element", "error", "H", "h", "degree", "modes", "oversampling")


@dataclass(frozen=True)
class Image:
    """Fields sampled along a line (1D), a plane (2D) or the plane across the last axis' middle.

    Attributes:
        axes: Those of the plane first.
        box: (2, d) corners of the domain's bounding box, in that order.
        layers: (x pixels,) or (x pixels, y pixels) arrays, NaN outside the domain and in voids.
        is_sharpened: The layer `error` is then not that of the solution shown.
        error: The root of the sum of the squares of that layer over all elements.
    """

    axes: tuple[str, ...]
    box: np.ndarray
    layers: dict[str, np.ndarray]
    is_sharpened: bool = False
    error: float = 0.0

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        if len(self.axes) == 1:
            return 0.55
        width, height = _sides(self.box[1] - self.box[0])
        return float(height / width)


@dataclass(frozen=True)
class _Hits:
    """Pixels with the cell that holds each, their (pixels, d) coordinates in it, and its size."""

    pixels: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    measures: np.ndarray


class Raster:
    """This rank's part of an `Image`."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self._origin = outcome.box[0]
        extent = outcome.box[1] - outcome.box[0]
        normal = slice_normal(outcome.summary, outcome.axes)
        self._order = sorted(range(len(extent)), key=lambda axis: axis == normal)
        self._counts = _pixel_counts(extent[self._order])[np.argsort(self._order)]
        self._spacing = extent / self._counts
        self._offsets = _OFFSETS[: len(extent)]
        self._cell = reference_cell(outcome.cell)
        self._layers = {
            name: np.full(self._counts.prod(), -np.inf) for name in _FINE_LAYERS + _ELEMENT_LAYERS
        }
        self._centres = np.zeros((self._counts.prod(), len(extent)))  # of each pixel's cell
        self._moves = None if outcome.bends is None else self._straightening(outcome.bends)
        self._seen = self._paint_maps()

    def fields(self) -> Iterator[ElementField]:
        """Those that can be seen. In 3D they are few."""
        return self._outcome.fields(self._seen)

    def add_element(self, field: ElementField) -> None:
        if (hits := self._locate(field.points, field.cells)) is None:
            return
        if self._outcome.corrections is not None:
            self._centres[hits.pixels] = field.points[field.cells[hits.cells][:, [0, -1]]].mean(
                axis=1
            )
        flux = field.flux.take(hits.cells, axis=0)
        self._paint(
            hits,
            solution=field.solution_in(hits.cells, hits.reference),
            flux=flux[:, 0] if self._cell.dim == 1 else np.linalg.norm(flux, axis=1),
            coefficient=field.coefficient[hits.cells],
            error_density=np.sqrt(np.maximum(field.error[hits.cells], 0) / hits.measures),
        )

    def gather(self) -> Image:
        """The whole image. Collective."""
        if (corrections := self._outcome.corrections) is not None:
            self._sharpen(corrections)
        for layer in self._layers.values():
            self._outcome.comm.Allreduce(MPI.IN_PLACE, layer, op=MPI.MAX)
        conducts, shape = np.isfinite(self._layers["solution"]), self._counts[self._order[:2]]
        layers = {
            name: np.where(conducts & np.isfinite(layer), layer, np.nan).reshape(shape)
            for name, layer in self._layers.items()
        }
        outcome = self._outcome
        error = float(total(outcome.comm, (outcome.maps.values["error"] ** 2).sum())) ** 0.5
        axes, box = tuple(outcome.axes[axis] for axis in self._order), outcome.box[:, self._order]
        return Image(axes, box, layers, corrections is not None, error)

    def _sharpen(self, corrections: Corrections) -> None:
        """Collective."""
        pixels = np.flatnonzero(np.isfinite(self._layers["solution"]))
        places = np.column_stack(np.unravel_index(pixels, tuple(self._counts))) + self._offsets
        points, centres = self._origin + places * self._spacing, self._centres[pixels]
        self._layers["solution"][pixels] += corrections.potential(points, centres, _VOXEL_PIXELS)
        flux, self._layers["error_density"][pixels] = corrections.in_voxels(centres)
        self._layers["flux"][pixels] = np.linalg.norm(flux, axis=1)

    def _straightening(self, bends: Bends) -> np.ndarray:
        """(d, pixels) from each to its place in the straight mesh, in pixels, or NaN."""
        pixels = np.indices(tuple(self._counts)).reshape(len(self._counts), -1).T
        points = self._origin + (pixels + self._offsets) * self._spacing
        return ((bends.invert(points) - points) / self._spacing).T

    def _paint_maps(self) -> np.ndarray:
        """Returns the positions of the elements that hold a pixel."""
        maps, comm = self._outcome.maps, self._outcome.comm
        corners, owners = maps.cells
        count, vertices, dim = corners.shape
        cells = np.arange(count * vertices).reshape(count, vertices)
        if (hits := self._locate(corners.reshape(-1, dim), cells)) is None:
            return np.zeros(0, dtype=np.int64)
        elements = owners[hits.cells]
        values = {n: v[elements] for n, v in maps.values.items() if n in _ELEMENT_LAYERS}
        self._paint(hits, element=elements * comm.size + comm.rank, **values)
        return np.flatnonzero(np.bincount(elements))

    def _paint(self, hits: _Hits, **layers: np.ndarray) -> None:
        for name, values in layers.items():
            self._layers[name][hits.pixels] = values

    def _locate(self, points: np.ndarray, cells: np.ndarray) -> _Hits | None:
        """The pixels in affine cells with these (cells, vertices) points, if there are any."""
        # In units of pixels, and with the long axis last, along which NumPy is quick.
        lines = [
            (points[:, axis] - self._origin[axis]) / self._spacing[axis] - self._offsets[axis]
            for axis in range(points.shape[1])
        ]
        if (bends := self._outcome.bends) is None:
            last = self._order[-1]
            near = np.flatnonzero(_spans(lines[last].take(cells.T), self._counts[last])[1])
            hulls = corners = np.take(lines, cells[near].T, axis=1)
        else:
            near, corners = np.arange(len(cells)), np.take(lines, cells.T, axis=1)
            hulls = (bends.boxes(points[cells]) - self._origin) / self._spacing - self._offsets
            hulls = hulls.transpose(2, 0, 1)
        first, widths = _spans(hulls, self._counts[:, None])
        sizes = widths.prod(axis=0)
        holders = np.repeat(np.arange(len(near)), sizes)
        if len(holders) == 0:
            return None

        # Every pixel of every cell's bounding box.
        remainder = np.arange(len(holders)) - (np.cumsum(sizes) - sizes)[holders]
        position = first.take(holders, axis=1)
        for axis in self._order[:2]:
            remainder, step = np.divmod(remainder, widths[axis, holders])
            position[axis] += step

        offsets = position - corners[:, 0].take(holders, axis=1)
        if self._moves is not None:
            offsets += self._moves[:, np.ravel_multi_index(tuple(position), tuple(self._counts))]
        jacobians = corners[:, self._cell.axis_vertices] - corners[:, :1]
        inverses = np.linalg.inv(jacobians.transpose(2, 0, 1))
        reference = np.einsum("pij,jp->pi", inverses[holders], offsets)
        inside, volumes = depth(self._cell, reference) >= 0, np.linalg.det(jacobians.T)
        position, holders, reference = position[:, inside], holders[inside], reference[inside]
        pixels = np.asarray(np.ravel_multi_index(tuple(position), tuple(self._counts)))
        measures = np.abs(volumes[holders]) * (self._cell.volume * self._spacing.prod())
        return _Hits(pixels, near[holders], reference, measures)


def _spans(corners: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first pixel between (..., vertices, cells) coordinates, and how many there are."""
    first = np.ceil(corners.min(axis=-2)).clip(0, count)
    stop = (np.floor(corners.max(axis=-2)) + 1).clip(0, count)
    return first.astype(np.int64), (stop - first).astype(np.int64)


def _sides(extent: np.ndarray) -> np.ndarray:
    """Of a panel of unit area: true to scale, unless the domain would be too thin to be seen."""
    sides = np.maximum(extent[:2] / extent[:2].max(), 1 / _LONGEST_ASPECT)
    return sides / np.sqrt(sides.prod())


def _pixel_counts(extent: np.ndarray) -> np.ndarray:
    if len(extent) == 1:
        return np.array([_LINE_PIXELS])
    counts = np.ones(len(extent), dtype=np.int64)
    counts[:2] = np.round(_PIXELS * _sides(extent))
    return counts

"""The fields of the online stage in the Robin layers, on their way to the lattice."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from msfem_dolfinx.core.blocks import Blocks
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.sampling import rule
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.sharpen.pair import VoxelParts
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.sides import Sides, side_names


@dataclass(frozen=True)
class LayerParcel:
    """Facets of one side.

    Attributes:
        kind: The side's axis and end, and the degree.
        indices, spans: (n, d) of their voxels, and (n, 2, d - 1) corners within those.
        densities: (n, 2, k, polynomials) of the flux, and of h times the potential's drop.
        squares: (n, k) the size of the energies that these were rounded to.
    """

    kind: tuple[int, int, int]
    indices: np.ndarray
    spans: np.ndarray
    densities: np.ndarray
    squares: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.squares.sum(axis=0)

    def by_owner(self, blocks: Blocks) -> Iterator[tuple[int, LayerParcel]]:
        owners, names = blocks.owners(self.indices.T), ("indices", "spans", "densities", "squares")
        for owner in np.unique(owners).tolist():
            yield owner, replace(self, **{n: getattr(self, n)[owners == owner] for n in names})


def layer_parcels(
    problem: CellProblem,
    drops: np.ndarray,
    fluxes: np.ndarray,
    weights: np.ndarray,
    peaks: np.ndarray,
    indices: np.ndarray,
    spans: np.ndarray | None,
) -> Iterator[LayerParcel]:
    """Of an element's k cases. `indices` and `spans` place its cells; `peaks` bound u^2."""
    space, layer = problem.space, problem.space.robin
    assert layer is not None and layer.is_open.all()
    topology, cell, names = (
        space.topology,
        space.topology.cell.side_cell,
        side_names(problem.medium.whole.axes),
    )
    gross = fluxes[flux_layout(topology, space.degree).facet_dofs(layer.facets)]
    given = problem.data.tractions[np.searchsorted(topology.boundary, layer.facets)]
    given = given @ weights[: len(problem.loads)]
    raising = layer.moments(cell.orthonormal(space.degree - 1, rule(cell, space.degree)[0]))
    crossing = raising @ (gross - given) / layer.measures[:, None, None]
    for part, facets in problem.boundary_facets("robin"):
        ((axis, end),) = np.argwhere(np.array(names) == part).tolist()
        own, h = np.isin(layer.facets, facets), problem.boundary.robin[part].largest
        cells, areas = topology.facet_cells(layer.facets[own])[0], layer.measures[own, None]
        corners = (
            np.broadcast_to([[[0.0]], [[1]]], (2, *indices.T.shape)) if spans is None else spans
        )
        carried = (gross[own] ** 2 + given[own] ** 2).sum(axis=1)
        yield LayerParcel(
            (axis, end, 2 * space.degree),
            indices.T[cells],
            np.delete(corners[:, cells], axis, axis=2).swapaxes(0, 1),
            np.stack([crossing[own], h * drops[own]], axis=1).mT,
            h * areas * (peaks + (drops[own] ** 2).sum(axis=1)) + carried / (h * areas),
        )


def layer_parts(
    sides: Sides, numbers: np.ndarray, parcels: Sequence[LayerParcel], given: Side
) -> Iterator[VoxelParts]:
    """`numbers` has that of each conducting voxel of the block."""
    lattice, layers = sides.lattice, [(own.axis, own.end) for own, _ in sides.layers]
    origin = [own.start for own in lattice.blocks.ranges]
    for (axis, end, degree), alike in groupby(
        sorted(parcels, key=lambda p: p.kind), lambda p: p.kind
    ):
        arrays = zip(*((own.indices, own.spans, own.densities) for own in alike), strict=True)
        indices, spans, densities = map(np.concatenate, arrays)
        voxels, shares = numbers[tuple((indices - origin).T)], np.ptp(spans, axis=1).prod(axis=1)
        areas = np.delete(lattice.voxel_sizes(voxels), axis, axis=1).prod(axis=1)
        flux, driving = np.moveaxis(densities, 0, 2) * (areas * np.sqrt(shares))[:, None]
        fields = np.concatenate([flux - driving, flux if given == "flux" else driving])[:, :, None]
        layer, whole = layers.index((axis, end)), shares == 1
        yield VoxelParts(voxels[whole], None, fields[:, whole], degree, layer)
        yield VoxelParts(
            voxels[~whole], spans[~whole].swapaxes(0, 1), fields[:, ~whole], degree, layer
        )

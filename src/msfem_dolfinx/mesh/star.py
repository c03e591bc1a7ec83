"""The surroundings of a point, as cones that each lie in one voxel or region."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.media import Medium
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import CoarseMesh
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.topology import components
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh

_GRAINS = 4  # of the domain's coordinates; a point so near a line or a facet lies on it


@dataclass(frozen=True, eq=False)
class Sector:
    """A convex cone with its tip at the point.

    Attributes:
        normals: (k, d) unit, outward, of its faces.
        parts: The boundary part of each face; None inside the domain and against a void.
        bounds: (2, d) -1, 0 or 1: the corners of the orthants that hold it.
        region: The medium's.
        label: What `find_star` was given for its cell.
        cell: The straight cell that stands for that one, if F bends the sector.
    """

    normals: np.ndarray
    parts: tuple[str | None, ...]
    bounds: np.ndarray
    region: int | None = None
    label: int = 0
    cell: Cells | None = None


@dataclass(frozen=True, eq=False)
class Star:
    """Within the (d,) half widths `room` of the point, the sectors make up the domain.

    Attributes:
        pieces: (sectors,) equal numbers for those that faces connect.
    """

    point: np.ndarray
    room: np.ndarray
    sectors: list[Sector]
    pieces: np.ndarray


def find_star(
    mesh: CoarseMesh, medium: Medium, point: np.ndarray, labels: np.ndarray | None = None
) -> Star:
    """It has no sectors outside the domain or in a void. Not collective.

    Args:
        labels: On simplices, a number per held cell that must be constant in each sector too.
    """
    if isinstance(mesh, BoxMesh):
        return _in_boxes(mesh, medium, point.copy())
    assert isinstance(mesh, UnstructuredMesh)
    if medium.bends is None:
        return _in_simplices(mesh, point, labels)
    return _in_curved_cells(mesh, medium.bends, point, labels)


def _in_curved_cells(
    mesh: UnstructuredMesh, bends: Bends, point: np.ndarray, labels: np.ndarray | None
) -> Star:
    """There is no `room` where the point lies on a wall of a curved cell, which is no cone."""
    dim, straight = len(point), bends.invert(point)
    if np.isnan(straight).any():
        return Star(point, np.zeros(dim), [], np.zeros(0, dtype=int))
    if not (star := _in_simplices(mesh, straight, labels)).sectors:
        return star
    first, reach = star.sectors[0], star.room[0] * np.sqrt(dim)
    has_walls = any(
        any(own.parts) or (own.region, own.label) != (first.region, first.label)
        for own in star.sectors
    )
    if (clear := bends.clearance(star.point, reach)) == reach or has_walls:
        return replace(star, point=bends.map(star.point), room=np.full(dim, clear / np.sqrt(dim)))
    # A segment from the point is the image of a path that is at most so many times as long.
    longer = bends.shrinkage(star.point + np.outer([-1, 1], star.room))
    cell = mesh.held.mesh.cells[np.array([first.label])]
    whole = replace(first, normals=np.zeros((0, dim)), parts=(), cell=cell)
    return Star(point, star.room / (longer * np.sqrt(dim)), [whole], np.zeros(1, dtype=int))


def _in_boxes(mesh: BoxMesh, medium: Medium, point: np.ndarray) -> Star:
    layout, dim = mesh.layout, len(point)
    corners = np.concatenate([layout.box, *layout.cutouts.values()])
    room, step = np.zeros((2, dim))
    for axis, lines in enumerate(layout.lines):
        nearest = lines.breaks[np.abs(lines.breaks - point[axis]).argmin()]
        if abs(nearest - point[axis]) <= _GRAINS * grain(*mesh.box)[axis]:
            point[axis] = nearest
        limits = corners[:, axis] if medium.faces is None else lines.breaks
        room[axis], step[axis] = (
            np.abs(x[x != point[axis]] - point[axis]).min() for x in (limits, lines.breaks)
        )

    roots = {}
    for signs in product((-1, 1), repeat=dim):
        inside = point + step / 2 * signs
        root = tuple(
            int(np.searchsorted(a.coordinates, x)) - 1
            for a, x in zip(layout.lines, inside, strict=True)
        )
        if layout.void(root) is None and medium.conducts(inside[None])[0]:
            roots[signs] = root
    sectors, joints = list[Sector](), [(0, 0)]
    for signs, root in roots.items():
        parts = []
        for axis, sign in enumerate(signs):
            on_line = point[axis] in layout.lines[axis].coordinates
            parts.append(layout.barrier(root, axis, -sign) if on_line else None)
            if (
                parts[-1] is None
                and (beyond := (*signs[:axis], -sign, *signs[axis + 1 :])) in roots
            ):
                joints.append((len(sectors), list(roots).index(beyond)))
        bounds = np.sort([np.zeros(dim), signs], axis=0)
        sectors.append(Sector(-np.diag(np.array(signs, dtype=float)), tuple(parts), bounds))
    return Star(point, room, sectors, _pieces(joints, len(sectors)))


def _in_simplices(mesh: UnstructuredMesh, point: np.ndarray, labels: np.ndarray | None) -> Star:
    (near, side_parts), dim = mesh.around(point), len(point)
    if not len(near.topology):
        return Star(point, np.zeros(dim), [], np.zeros(0, dtype=int))
    cells, cell, neighbours = near.cells, near.topology.cell, near.topology.neighbours
    labels = np.zeros(len(cells), dtype=int) if labels is None else labels[near.parents]
    corners = near.points[near.topology.cells]
    opposite = [sum(range(dim + 1)) - sum(side) for side in cell.entities[dim - 1]]
    slopes = np.linalg.inv(cells.jacobians)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)[:, opposite]
    heights = 1 / np.linalg.norm(slopes, axis=2)
    inward, feet = slopes * heights[:, :, None], corners[:, [s[0] for s in cell.entities[dim - 1]]]
    slack = _GRAINS * grain(*mesh.box).max()

    def depths() -> np.ndarray:
        """(elements, sides) how far the point lies inside each side's plane."""
        distances = np.einsum("esd,esd->es", inward, point - feet)
        return np.where(np.abs(distances) <= slack, 0, distances)

    if len(first := np.flatnonzero(depths().min(axis=1) >= 0)):
        weights = (depths() / heights)[first[0]]
        if not weights.all():
            own = corners[first[0], opposite]
            point = own[weights.argmax()] + weights / weights.sum() @ (own - own[weights.argmax()])
    depth = depths()
    holding = np.flatnonzero(depth.min(axis=1) >= 0).tolist()

    # A facet is no nearer than its plane, nor than its element.
    distances = np.maximum(np.abs(depth), -depth.min(axis=1, keepdims=True))
    is_wall = (neighbours < 0) | (side_parts >= 0)
    for kinds in (labels, labels if cells.regions is None else cells.regions):
        is_wall |= kinds[neighbours] != kinds[:, None]
    room = distances[is_wall & (distances > 0)].min() / np.sqrt(dim)

    sectors, joints = [], [(0, 0)]
    for at, element in enumerate(holding):
        on = depth[element] == 0
        parts = tuple(mesh.parts[p] if p >= 0 else None for p in side_parts[element, on])
        joints += [(at, holding.index(n)) for n in neighbours[element, on] if n in holding]
        region = None if cells.regions is None else int(cells.regions[element])
        bounds = np.outer([-1, 1], np.ones(dim))
        sectors.append(Sector(-inward[element, on], parts, bounds, region, int(labels[element])))
    return Star(point, np.full(dim, room), sectors, _pieces(joints, len(sectors)))


def _pieces(joints: list[tuple[int, int]], count: int) -> np.ndarray:
    first, second = np.transpose(joints)
    return components(first, second, max(count, 1))[:count]

"""Patches around the elements of a box mesh."""

from __future__ import annotations

from functools import lru_cache
from itertools import product

import numpy as np

from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import ARTIFICIAL, FineMesh, Patch
from msfem_dolfinx.mesh.grid import BoxGrid, box_topology, lattice_mesh, strided, unit_axis
from msfem_dolfinx.mesh.layout import Layout, Root
from msfem_dolfinx.mesh.topology import Topology, components

_VOID = -2


def create_box_patch(
    layout: Layout, element: Element, level: int, thickness: float, stride: int
) -> Patch:
    """The element's grid, continued outward by at least `thickness` where the domain goes on."""
    own = element.grid.coarsened(stride)
    assert isinstance(own, BoxGrid)
    axes = []
    for axis in range(element.dim):
        inside = element.frame.origin[axis] + element.frame.axes[axis, axis] * own.nodes[axis]
        # Without features, the other coordinates make no difference.
        root = element.root if layout.features else (element.root[axis],) * element.dim
        axes.append(_extended(layout, axis, root, level, stride, inside.tobytes(), thickness))
    nodes, roots, inner, uniform = zip(*axes, strict=True)
    barriers = _barriers(layout, [along[0] for along in roots], [along[-1] for along in roots])
    relative = tuple(tuple([root - along[0] for root in along]) for along in roots)
    topology, vertices, cells, labels = _connect(relative, barriers.tobytes(), inner)
    wrap = layout.box if layout.periodic else None
    mesh = lattice_mesh(nodes, all(uniform), wrap)
    if vertices is not None:
        mesh = FineMesh(topology, mesh.points[vertices], None, mesh.congruent, wrap)
    return Patch(mesh, cells, labels)


@lru_cache(maxsize=256)
def _extended(
    layout: Layout, axis: int, root: Root, level: int, stride: int, own: bytes, thickness: float
) -> tuple[np.ndarray, list[int], tuple[int, int], bool]:
    """One axis of a patch, which a whole row of elements shares, from the element's `own` nodes.

    Returns its nodes, its roots as for `_connect`, the element's span, and whether it is uniform.
    """
    inside = np.frombuffer(own)
    (below, roots_below), (above, roots_above) = (
        _layer(layout, axis, root, level, stride, edge, step, thickness)
        for edge, step in ((inside[0], -1), (inside[-1], 1))
    )
    nodes, middle = np.concatenate([below[::-1], inside, above]), [root[axis]] * (len(inside) - 1)
    span = len(below), len(below) + len(middle)
    return (
        nodes,
        [*roots_below[::-1], *middle, *roots_above],
        span,
        isinstance(unit_axis(nodes), int),
    )


def _barriers(layout: Layout, first: list[int], last: list[int]) -> np.ndarray:
    """A table over the few roots in reach, by axis and end, decides all that is not geometry."""
    shape = tuple(high - low + 1 for low, high in zip(first, last, strict=True))
    barriers = np.full((*shape, len(shape), 2), ARTIFICIAL)
    inside = min(first) > 0 and all(at + 1 < n for at, n in zip(last, layout.shape, strict=True))
    if inside and not (layout.removed or layout.slits):
        return barriers
    for at in np.ndindex(shape):
        root = tuple(a + b for a, b in zip(at, first, strict=True))
        if layout.void(root) is not None:
            barriers[at] = _VOID
            continue
        for axis, end in product(range(len(shape)), (0, 1)):
            if (part := layout.barrier(root, axis, 2 * end - 1)) is not None:
                barriers[*at, axis, end] = layout.parts.index(part)
    return barriers


def _layer(
    layout: Layout,
    axis: int,
    start: Root,
    level: int,
    stride: int,
    edge: float,
    step: int,
    thickness: float,
) -> tuple[list[float], list[int]]:
    """Nodes going outward from `edge`; the root of the cell up to each, then of the one beyond."""
    nodes: list[float] = []
    roots: list[int] = []
    lines, periodic, root = layout.lines[axis], layout.periodic, start[axis]
    if periodic:  # further periods show nothing new, and a thin axis would need thousands
        thickness = min(thickness, float(np.ptp(lines.breaks)))
    while periodic or 0 <= root < len(lines):
        near = layout.near((*start[:axis], root, *start[axis + 1 :]))
        along = strided(layout.nodes(axis, root, level, near), stride)[::step]
        slack = 1e-9 * abs(along[-1] - along[0])
        for node in along[step * (along - (nodes[-1] if nodes else edge)) > slack].tolist():
            if (abs(nodes[-1] - edge) if nodes else 0.0) >= thickness - slack:
                return nodes, [*roots, root]
            nodes.append(node)
            roots.append(root)
        root += step
    return nodes, [*roots, root]


@lru_cache(maxsize=64)
def _connect(
    roots: tuple[tuple[int, ...], ...], table: bytes, inner: tuple[tuple[int, int], ...]
) -> tuple[Topology, np.ndarray | None, np.ndarray, np.ndarray]:
    """The patch's topology, its vertices unless it is a whole lattice, its inner cells and labels.

    `roots` gives the root of each cell along each axis, with one cell more at either end.
    """
    dim = len(roots)
    counts = tuple(len(along) - 2 for along in roots)
    full = box_topology(counts)
    barriers = np.frombuffer(table, dtype=int).reshape(*(r[-1] + 1 for r in roots), dim, 2)
    along = [np.array(r) for r in roots]
    of_cell = barriers[np.ix_(*(r[1:-1] for r in along))]
    labels = np.empty((*counts, full.cell.side_count), dtype=int)
    for side, vertices in enumerate(full.cell.entities[dim - 1]):
        corners = full.cell.vertices[vertices]
        axis = int(np.ptp(corners, axis=0).argmin())
        end = int(corners[0, axis])
        leaves_root = along[axis][1:-1] != along[axis][2 * end :][: counts[axis]]
        leaves_root = leaves_root.reshape([-1 if a == axis else 1 for a in range(dim)])
        labels[..., side] = np.where(leaves_root, of_cell[..., axis, end], ARTIFICIAL)
    labels[of_cell[..., 0, 0] == _VOID] = _VOID
    labels = labels.reshape(len(full), -1)
    cells = np.arange(len(full)).reshape(counts)[tuple(slice(*span) for span in inner)].ravel()

    on_boundary = labels[full.facet_cells(full.boundary)]
    if np.count_nonzero(labels != ARTIFICIAL) == np.count_nonzero(on_boundary != ARTIFICIAL):
        return full, None, cells, on_boundary
    inner_facets, first, second = full.joints
    is_open = (labels.ravel()[full.facet_slots[inner_facets]] == ARTIFICIAL).all(axis=1)
    pieces = components(first[is_open], second[is_open], len(full))
    kept = np.flatnonzero(pieces == pieces[cells[0]])
    topology, lattice = full.glued(inner_facets[is_open], kept)
    on_boundary = labels[kept][topology.facet_cells(topology.boundary)]
    return topology, lattice, np.searchsorted(kept, cells), on_boundary

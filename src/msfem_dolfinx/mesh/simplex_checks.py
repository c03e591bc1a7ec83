"""Whether simplices tile a domain: none is flat or inverted, and neighbours match."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.fine import Cells, FineMesh, determinants
from msfem_dolfinx.mesh.readers.source import MeshError
from msfem_dolfinx.mesh.triangulation import Triangulation

_FLAT = 1e-9
_STEP_OUT = 1e-6
_PAIRS_AT_ONCE = 2**12


def check_triangulation(triangulation: Triangulation) -> np.ndarray:
    """Raises MeshError. Returns the facets that are lips of slits."""
    mesh = triangulation.mesh
    check_volumes(mesh)
    check_neighbours(mesh)
    grouped = np.zeros(len(mesh.topology.facet_slots), dtype=bool)
    for group in triangulation.facet_groups:
        grouped[group.members] = True
    return _check_boundary(mesh, grouped)


def describe_simplex(corners: np.ndarray) -> str:
    return ", ".join("(" + ", ".join(f"{x:.6g}" for x in point) + ")" for point in corners)


def _cell(mesh: FineMesh, number: int) -> str:
    corners = describe_simplex(mesh.points[mesh.topology.cells[number]])
    return f"the {mesh.topology.cell.name} {corners}"


def _facet(mesh: FineMesh, number: int) -> str:
    corners = mesh.points[mesh.topology.facet_nodes(1, np.array([number]))[0]]
    return f"the {('node', 'edge', 'face')[len(corners) - 1]} {describe_simplex(corners)}"


def check_volumes(mesh: FineMesh) -> None:
    cells, dim = mesh.cells, mesh.topology.cell.dim
    rounding = 16 * np.spacing(np.abs(mesh.points).max(axis=1))[mesh.topology.cells[:, 0]]
    # Only a cell with a small volume for its edges can be flat, and the others are spared the SVD.
    lengths = np.sqrt(np.einsum("cij,cij->c", cells.jacobians, cells.jacobians))
    least = cells.cell.volume * (_FLAT * lengths + rounding) * lengths ** (dim - 1)
    small = np.flatnonzero(cells.measures <= least)
    extents = np.linalg.svd(cells.jacobians[small], compute_uv=False)
    if len(flat := small[extents[:, -1] <= _FLAT * extents[:, 0] + rounding[small]]):
        raise MeshError(
            f"has degenerate cells ({len(flat)} in all): {_cell(mesh, flat[0])} has no volume"
        )


def check_neighbours(mesh: FineMesh) -> None:
    topology = mesh.topology
    uses = np.bincount(topology.facets.ravel())
    if uses.max(initial=0) > 2:
        raise MeshError(
            f"is not conforming: {uses.max()} cells share {_facet(mesh, int(uses.argmax()))}"
        )
    # Either orientation is welcome, so a cell is inverted when it lies on its neighbour's side.
    turns = np.outer(
        np.sign(determinants(mesh.jacobians)), (-1) ** np.arange(topology.cell.dim + 1)
    )
    is_folded = np.abs(np.bincount(topology.facets.ravel(), turns.ravel())) > 1
    if len(folded := topology.facet_slots[is_folded] // topology.cell.side_count):
        worst = int(np.bincount(folded.ravel()).argmax())
        raise MeshError(f"has an inverted cell: {_cell(mesh, worst)} folds over its neighbour")


def _check_boundary(mesh: FineMesh, grouped: np.ndarray) -> np.ndarray:
    """No cell may lie right behind a boundary facet, unless both are lips of a slit in one body."""
    topology, boundary = mesh.topology, mesh.topology.boundary
    corners = mesh.points[topology.facet_nodes(1, boundary)]
    centres = corners.mean(axis=1)
    outward = centres - mesh.cells.centres[topology.facet_cells(boundary)[0]]
    covered = lie_in(mesh.cells, just_beyond(mesh, boundary)).reshape(len(boundary), -1).any(axis=1)

    distances, nearest = KDTree(centres).query(centres, k=2)
    twins = nearest.sum(axis=1) - np.arange(len(boundary))
    doubled = covered & (distances[:, 1] <= _STEP_OUT * np.linalg.norm(outward, axis=1))
    if len(unmatched := boundary[covered & ~doubled]):
        raise MeshError(
            f"is not conforming: {_facet(mesh, unmatched[0])} touches or overlaps a cell that does "
            "not share it, as at a hanging node. In Gmsh, join the pieces with BooleanFragments"
        )
    lips, others = boundary[doubled], boundary[twins[doubled]]
    pieces = topology.facet_pieces
    if len(lips) and len(apart := lips[pieces(lips) != pieces(others)]):
        raise MeshError(
            f"is not conforming: two bodies were never joined, so {_facet(mesh, apart[0])} exists "
            "twice, with different nodes. In Gmsh, use BooleanFragments or Coherence Mesh"
        )
    if len(unnamed := lips[~(grouped[lips] & grouped[others])]):
        raise MeshError(
            f"is not conforming: {_facet(mesh, unnamed[0])} exists twice, with different nodes. "
            "Merge them (in Gmsh, Coherence Mesh), or for a slit put both lips into physical groups"
        )
    return lips


def check_chords(mesh: FineMesh, bends: Bends) -> None:
    """`Bends` finds a place by its coordinates, so no chord of a hollow may reach another wall."""
    cells = np.unique(mesh.topology.facet_cells(mesh.topology.boundary)[0])
    corners = mesh.points[mesh.topology.cells[cells]]
    centres, lower, upper = corners.mean(axis=1), corners.min(axis=1), corners.max(axis=1)
    radii, rounding = np.linalg.norm(corners - centres[:, None], axis=2).max(1), grain(lower, upper)
    near = KDTree(centres).query_ball_point(centres, 2 * radii)
    first, second = np.repeat(np.arange(len(cells)), list(map(len, near))), np.concatenate(near)
    is_curved = np.isin(np.arange(len(cells)), bends.locate(centres)[0])
    kept = (is_curved[first] | is_curved[second]) & (first != second)
    kept &= (radii[first] >= radii[second]) & (lower[first] <= (upper + rounding)[second]).all(1)
    kept &= (lower[second] <= (upper + rounding)[first]).all(axis=1)
    pairs = np.array([first[kept], second[kept]])
    for own, other in np.array_split(pairs, kept.sum() // _PAIRS_AT_ONCE + 1, axis=1):
        a, b = (corners[at] - centres[own, None] for at in (own, other))
        slack = _STEP_OUT * radii[other] + rounding[own].max(axis=1)
        # Cells with a common corner touch, and must only not overlap.
        touch = np.abs(a[:, :, None] - b[:, None]).max(axis=3).min(axis=(1, 2)) <= slack
        least = np.where(touch, -slack, 8 * rounding[own].max(axis=1))
        if len(bad := np.flatnonzero(_gaps(a, b) < least)):
            names = (_cell(mesh, cells[at[bad[0]]]) for at in (own, other))
            raise MeshError(
                f"has curved cells too large for a narrow gap: {' and '.join(names)} would meet "
                "if they were straight. Mesh more finely there"
            )


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between (n, d + 1, d) simplices, along their best separating axis. Negative in an overlap."""
    ends = np.transpose(list(combinations(range(first.shape[1]), 2)))
    edges = np.hstack([own[:, ends[0]] - own[:, ends[1]] for own in (first, second)])
    if first.shape[2] == 2:
        axes = edges[:, :, ::-1] * [1, -1]
    else:
        one, other = np.triu_indices(edges.shape[1], 1)
        axes = np.cross(edges[:, one], edges[:, other])
    a, b, lengths = first @ axes.mT, second @ axes.mT, np.linalg.norm(axes, axis=2)
    gaps = np.maximum(a.min(axis=1) - b.max(axis=1), b.min(axis=1) - a.max(axis=1))
    return np.divide(gaps, lengths, np.full_like(gaps, -np.inf), where=lengths > 0).max(axis=1)


def just_beyond(mesh: FineMesh, facets: np.ndarray) -> np.ndarray:
    """(n, d) a few points outside each of some boundary facets."""
    corners, dim = mesh.points[mesh.topology.facet_nodes(1, facets)], mesh.topology.cell.dim
    outward = corners.mean(axis=1) - mesh.cells[mesh.topology.facet_cells(facets)[0]].centres
    on_facets = np.vstack([np.full(dim, 1 / dim), 0.7 * np.eye(dim) + 0.3 / dim]) @ corners
    return (on_facets + _STEP_OUT * outward[:, None]).reshape(-1, dim)


def lie_in(cells: Cells, points: np.ndarray) -> np.ndarray:
    """Which of (n, d) points lie in some cell."""
    centres = cells.centres
    radii = np.linalg.norm(cells.map(cells.cell.vertices) - centres[:, None], axis=2).max(axis=1)
    near = KDTree(points).query_ball_point(centres, radii)
    owners = np.repeat(np.arange(len(cells)), [len(found) for found in near])
    candidates = np.concatenate(near).astype(np.int64)
    offsets = points[candidates] - cells.origins[owners]
    local = np.einsum("nab,nb->na", np.linalg.inv(cells.jacobians)[owners], offsets)
    inside = (local.min(axis=1) > -1e-12) & (local.sum(axis=1) < 1 + 1e-12)
    return np.bincount(candidates[inside], minlength=len(points)) > 0

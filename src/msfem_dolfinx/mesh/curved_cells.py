"""From the further nodes of higher-order cells to the map that bends them, with its checks."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from msfem_dolfinx.media import bernstein
from msfem_dolfinx.media.bends import Bends, slopes
from msfem_dolfinx.mesh.readers.source import MeshError, MeshSource, Nodes, spanned_axes
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS
from msfem_dolfinx.mesh.simplex_checks import describe_simplex
from msfem_dolfinx.mesh.topology import number_rows

_STRAIGHT = 1e-11  # of a cell's size: Gmsh places the nodes on a straight edge no better
_LEAST_DENSITY = 1e-6
_SHARP = 0.5  # a lower bound of det J is good enough at this share of its least sample
_MOST_HALVINGS, _MOST_PIECES = 40, 2**10  # of one cell


def find_bends(source: MeshSource) -> Bends | None:
    """None if all cells are straight to rounding. They must not be degenerate. Raises MeshError."""
    dim = source.cells.shape[1] - 1
    blocks = [block for block in source.nodes if block.cells.shape[1] == dim + 1]
    if not blocks:
        return None
    used = np.unique(np.concatenate([source.cells.ravel(), *(b.nodes.ravel() for b in blocks)]))
    points = source.points[:, spanned_axes(source.points[used], dim)] + 0.0
    places = np.zeros(len(points), dtype=np.int64)  # equal on the two lips of a slit
    places[used] = np.unique(points[used], axis=0, return_inverse=True)[1]
    order = max(block.order for block in blocks)
    found = [_shifts(block, points, places, order, source.precision) for block in blocks]
    cells, shifts = map(np.concatenate, zip(*found, strict=True))
    if not len(cells):
        return None
    if dim == 1:
        raise MeshError("has intervals with unevenly spaced nodes; mesh it with order 1")
    first = np.unique(np.hstack([places[cells], cells]), axis=0, return_index=True)[1]
    cells, shifts = cells[first], shifts[first]
    _check_neighbours(source.cells, cells, shifts, points, places, order, source.precision)
    shifts = bernstein.from_lattice(dim, order) @ shifts
    return Bends(order, points[cells], shifts, _densities(points[cells], shifts, order))


def straightened(warnings: Iterable[str]) -> list[str]:
    """Among those of a stored result, any by which an earlier release ignored curved cells."""
    return [text for text in warnings if "curved cells, which were taken as straight" in text]


def _shifts(
    block: Nodes, points: np.ndarray, places: np.ndarray, order: int, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """The curved cells with their corners in ascending order, and F(x) - x on their lattices."""
    corners = points[block.cells]
    given = points[block.nodes] - corners[:, :1] - block.weights @ (corners - corners[:, :1])
    given *= np.abs(given) > _rounding(corners, precision)[:, None, None]
    at = np.flatnonzero(given.any(axis=(1, 2)))
    ascending, dim = places[block.cells[at]].argsort(axis=1), corners.shape[2]
    lattice = bernstein.lattice(dim, order)[:, ascending.argsort(axis=1)].swapaxes(0, 1)
    factors = np.linalg.inv(_shapes(block, block.weights)) @ given[at]
    return np.take_along_axis(block.cells[at], ascending, 1), _shapes(block, lattice) @ factors


def _shapes(block: Nodes, weights: np.ndarray) -> np.ndarray:
    """(..., nodes) a basis of the shifts. Without inner nodes, those of the edges are blended."""
    powers = bernstein.exponents(weights.shape[-1] - 1, block.order)
    if len(block.weights) == (is_free := powers.max(axis=1) < block.order).sum():
        return bernstein.basis(block.order, weights)[..., is_free]
    edges = np.unique([np.flatnonzero(own) for own in block.weights], axis=0)
    a, b = (weights[..., ends] for ends in edges.T)
    return np.concatenate([a * b * (b - a) ** power for power in range(block.order - 1)], axis=-1)


def _rounding(corners: np.ndarray, precision: float) -> np.ndarray:
    sizes = np.ptp(corners, axis=1).max(axis=1)
    return _STRAIGHT * sizes + 8 * precision * np.abs(corners).max(axis=(1, 2))


def _check_neighbours(
    every: np.ndarray,
    cells: np.ndarray,
    shifts: np.ndarray,
    points: np.ndarray,
    places: np.ndarray,
    order: int,
    precision: float,
) -> None:
    """All cells on an edge or a face must bend it alike."""
    touching = every[np.isin(places[every], places[cells]).sum(axis=1) > 1]
    touching = np.take_along_axis(touching, places[touching].argsort(axis=1), 1)
    rows = number_rows(np.vstack([cells, touching]))
    straight = touching[~np.isin(rows[len(cells) :], rows[: len(cells)])]
    cells, shifts = (
        np.vstack([cells, straight]),
        np.pad(shifts, ((0, len(straight)), *[(0, 0)] * 2)),
    )
    dim, allowed = points.shape[1], 64 * _rounding(points[cells], precision)
    powers = bernstein.exponents(dim, order)
    for size in range(2, dim + 1):
        ends = [list(own) for own in combinations(range(dim + 1), size)]
        within = [np.flatnonzero(powers[:, own].sum(axis=1) == order) for own in ends]
        within = [
            at[np.lexsort(powers[at][:, own].T)] for at, own in zip(within, ends, strict=True)
        ]
        entities = cells[:, ends].reshape(-1, size)
        values = shifts[:, within].reshape(len(entities), -1)
        _, first, same = np.unique(number_rows(places[entities]), True, True)
        limits = allowed.repeat(len(ends))
        apart = np.abs(values - values[first[same]]).max(axis=1) > limits + limits[first[same]]
        if apart.any():
            corners = describe_simplex(points[entities[apart.argmax()]])
            raise MeshError(
                f"is not conforming: the cells at the {('edge', 'face')[size - 2]} {corners} curve "
                "it differently. Mesh all of it with one order"
            )


def _densities(corners: np.ndarray, shifts: np.ndarray, order: int) -> np.ndarray:
    """(cells, 2) bounds on the polynomial det J, by its coefficients on ever smaller pieces."""
    count, dim = len(corners), corners.shape[2]
    degree, matrices = dim * (order - 1), slopes(corners, shifts, order)
    owners, pieces = np.arange(count), np.tile(np.eye(dim + 1), (count, 1, 1))
    bounds, least = np.tile([np.inf, 0], (count, 1)), np.full(count, np.inf)
    for halvings in range(_MOST_HALVINGS + 1):
        nodes = bernstein.lattice(dim, degree) @ pieces
        table = bernstein.basis(order - 1, nodes)
        values = np.linalg.det(np.eye(dim) + np.einsum("pnf,pfij->pnij", table, matrices[owners]))
        terms = values @ bernstein.from_lattice(dim, degree).T
        low, high = terms.min(axis=1), terms.max(axis=1)
        np.minimum.at(least, owners, values.min(axis=1))
        is_last = (np.bincount(owners)[owners] > _MOST_PIECES) | (halvings == _MOST_HALVINGS)
        is_bad = ~(np.where(is_last, low, values.min(axis=1)) > _LEAST_DENSITY)
        if len(bad := np.flatnonzero(is_bad)):
            cell, weights = owners[bad[0]], nodes[bad[0], values[bad[0]].argmin()]
            place = weights @ corners[cell] + bernstein.basis(order, weights) @ shifts[cell]
            raise MeshError(
                f"has curved cells that fold over or pinch: the Jacobian of the "
                f"{SIMPLEX_CELLS[dim]} {describe_simplex(corners[cell])} is not positive near "
                f"{describe_simplex(place[None])}. Mesh more finely there, or in Gmsh set "
                "Mesh.HighOrderOptimize"
            )
        done = is_last | (low > _SHARP * least[owners])
        np.minimum.at(bounds[:, 0], owners[done], low[done])
        np.maximum.at(bounds[:, 1], owners[done], high[done])
        if done.all():
            break
        owners, pieces = np.tile(owners[~done], 2), _bisected(pieces[~done])
    return bounds


def _bisected(pieces: np.ndarray) -> np.ndarray:
    """Across their longest edges: the first halves, then the second."""
    lengths = np.linalg.norm(pieces[:, :, None] - pieces[:, None], axis=3)
    ends = np.divmod(lengths.reshape(len(pieces), -1).argmax(axis=1), pieces.shape[1])
    rows, halves = np.arange(len(pieces)), np.stack([pieces, pieces])
    middles = (pieces[rows, ends[0]] + pieces[rows, ends[1]]) / 2
    halves[0, rows, ends[0]] = halves[1, rows, ends[1]] = middles
    return halves.reshape(-1, *pieces.shape[1:])

"""A mesh as its file or object gives it, before any check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


class MeshError(Exception):
    """The cause for which a mesh is refused. The caller adds the file and the key."""


class FieldError(MeshError):
    """The same for the field that is asked of its file."""


@dataclass(frozen=True, eq=False)
class PhysicalGroup:
    """A physical group, or the entities that carry one tag.

    Attributes:
        members: (n, vertices) rows of the source's points; their length tells the dimension.
    """

    tag: int
    name: str | None
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class Nodes:
    """The further nodes of some simplices of a higher order, which may curve them.

    Attributes:
        cells, nodes: (n, dim + 1) and (n, m) rows of the source's points.
        weights: (m, dim + 1) barycentric coordinates: of all further nodes, or of whole edges'.
    """

    order: int
    cells: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class MeshSource:
    """Simplices in any numbering and orientation.

    Attributes:
        points: (n, 1 to 3) coordinates; some may be unused.
        cells: (cells, dim + 1) rows of `points`.
        groups: Of any dimension.
        notes: Lines for the description.
        nodes: Of those that have more than their corners.
        values: Those of the field that was asked for: (cells,), (cells, dim) or (cells, dim, dim).
    """

    points: np.ndarray
    cells: np.ndarray
    groups: list[PhysicalGroup]
    notes: tuple[str, ...] = ()
    nodes: Sequence[Nodes] = ()
    values: np.ndarray | None = None
    precision: float = float(np.finfo(np.float64).eps)


def tagged_groups(members: np.ndarray, tags: np.ndarray) -> list[PhysicalGroup]:
    """The groups of (n, vertices) entities with one of (n,) tags each."""
    return [PhysicalGroup(tag, None, members[tags == tag]) for tag in np.unique(tags).tolist()]


def spanned_axes(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise MeshError("has a node whose coordinates are not finite")
    extents = np.ptp(points, axis=0)
    if len(extents) < dim:
        raise MeshError(f"has {dim}D cells, but only {len(extents)} coordinates for each node")
    is_flat = extents <= 1e-10 * extents.max()
    if (~is_flat).sum() > dim:
        cells, place, whole = (
            ("lines", "along one axis", "surface")
            if dim == 1
            else ("triangles", "in a coordinate plane", "volume")
        )
        raise MeshError(
            f"holds only {cells}, and they do not lie {place}. Rotate it; or if you meant the "
            f"{whole}, mesh it and put it into a physical group: Gmsh saves nothing else"
        )
    return np.sort(np.argsort(is_flat, kind="stable")[:dim])


def curved_cells() -> MeshError:
    return MeshError(
        "has curved (higher-order) cells of a kind that is not read; mesh it with order 2"
    )


def other_cells(kind: str) -> MeshError:
    return MeshError(
        f"has {kind} cells, which are not read; mesh it with triangles or tetrahedra, without "
        "recombination"
    )

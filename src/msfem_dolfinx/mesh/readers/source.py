"""A mesh as its file or object gives it, before any check."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


class MeshError(Exception):
    """The cause for which a mesh is refused. The caller adds the file and the key."""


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
class MeshSource:
    """Straight simplices in any numbering and orientation.

    Attributes:
        points: (n, 1 to 3) coordinates; some may be unused.
        cells: (cells, dim + 1) rows of `points`.
        groups: Of any dimension.
        notes: Lines for the description.
        warnings: Sentences that lack only their subject, the file.
    """

    points: np.ndarray
    cells: np.ndarray
    groups: list[PhysicalGroup]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def tagged_groups(members: np.ndarray, tags: np.ndarray) -> list[PhysicalGroup]:
    """The groups of (n, vertices) entities with one of (n,) tags each."""
    return [PhysicalGroup(tag, None, members[tags == tag]) for tag in np.unique(tags).tolist()]


def curved_cells() -> MeshError:
    return MeshError(
        "has curved (higher-order) cells of a kind that is not read; mesh it with order 1"
    )


def other_cells(kind: str) -> MeshError:
    return MeshError(
        f"has {kind} cells, which are not read; mesh it with triangles or tetrahedra, without "
        "recombination"
    )

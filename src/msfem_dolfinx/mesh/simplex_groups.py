"""From physical groups, which may overlap or leave gaps, to regions and boundary parts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from msfem_dolfinx.config import CellCoefficient, Config, RegionCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.mesh.coarse import HeldCells
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.simplex_checks import describe_simplex
from msfem_dolfinx.mesh.triangulation import Marked, Triangulation

UNNAMED = "unnamed"
"""The boundary part of the facets that no other part holds."""


@dataclass(frozen=True, eq=False)
class Labels:
    """For each cell or facet, an index into `names`, or -1 for a facet in no part.

    Attributes:
        inner: The parts inside the domain. The cells on both sides of their facets have them.
        cuts: Those of them with Dirichlet data, across which cells are no neighbours.
    """

    names: tuple[str, ...]
    indices: np.ndarray
    inner: frozenset[str] = frozenset()
    cuts: frozenset[str] = frozenset()


def find_regions(config: Config, triangulation: Triangulation) -> Labels | None:
    """The groups that the coefficient names, if it is given per region. They must tile the mesh."""
    if config.cell_field is not None:
        return Labels((), np.arange(len(triangulation.mesh.topology)))
    if isinstance(config.coefficient, CellCoefficient):
        return Labels((), _matching_cells(config, config.coefficient.centres, triangulation.mesh))
    if not isinstance(config.coefficient, RegionCoefficient):
        return None
    groups = named_groups(triangulation.cell_groups, config.tag_names("region"))
    members = {name: group.members for name, group in groups.items()}
    where = config.where("coefficient.regions")
    return tile(triangulation.mesh, members, config.coefficient.regions, "coefficient", where)


def tile(
    mesh: FineMesh, groups: Mapping[str, np.ndarray], chosen: Iterable[str], what: str, where: str
) -> Labels:
    """Label each cell by the one chosen group that holds it. Each of them has its own `what`."""
    if not groups:
        raise InputError(f"{where}: the mesh has no physical groups or tags on its cells")
    names, indices = tuple(sorted(chosen)), np.full(len(mesh.topology), -1)
    for index, name in enumerate(names):
        if name not in groups:
            raise InputError(f"{where}.{name}: {_unknown('region', name, list(groups))}")
        if (other := indices[groups[name]].max(initial=-1)) >= 0:
            raise InputError(f"{where}: the regions '{names[other]}' and '{name}' overlap")
        indices[groups[name]] = index
    if len(left := np.flatnonzero(indices < 0)):
        if lacking := [name for name, cells in groups.items() if np.isin(cells, left).any()]:
            raise InputError(f"{where}: gives no {what} for the region {', '.join(lacking)}")
        corners = describe_simplex(mesh.points[mesh.topology.cells[left[0]]])
        raise InputError(f"{where}: {len(left)} cells are in no region, such as that at {corners}")
    return Labels(names, indices)


def _matching_cells(config: Config, centres: np.ndarray, mesh: FineMesh) -> np.ndarray:
    """For each of the mesh's cells, its row among the centres of a function's cells."""
    if centres.shape == mesh.cells.centres.shape:
        distances, rows = KDTree(centres).query(mesh.cells.centres)
        if (distances <= 1e-6 * mesh.cells.diameters).all():
            return rows
    raise config.error("domain.mesh", "is not the mesh of the coefficient's function")


def find_parts(config: Config, triangulation: Triangulation) -> Labels:
    mesh = triangulation.mesh
    groups = named_groups(triangulation.facet_groups, config.domain.names)
    groups = _box_sides(mesh, triangulation.axes) | groups
    return choose_parts(config, groups, mesh.topology.facet_slots[:, 1] >= 0)


def choose_parts(config: Config, groups: Mapping[str, Marked], is_inner: np.ndarray) -> Labels:
    """Whole groups that do not overlap, and a part for the rest of the boundary.

    The config's choose first, then the smaller of the others, then the sides of the bounding box.
    A group inside the domain becomes a part only if the config uses it.

    Args:
        groups: Those of `named_groups`, and the box's sides, which have no tag.
        is_inner: Of any list of facets that has all those of the boundary and of the groups.
    """
    # In a config, `all` always means every other part.
    barred = {"all", *(config.domain.names.keys() - config.tag_names("part"))}
    by_size = sorted(
        (g.tag is None, len(g.members), n) for n, g in groups.items() if n not in barred
    )
    groups = {name: groups[name] for *_, name in by_size}
    outer = [n for n, g in groups.items() if not g.stray and not is_inner[g.members].any()]
    inner = [n for n, g in groups.items() if not g.stray and is_inner[g.members].all()]
    rest = next(name for n in range(len(groups) + 1) if (name := UNNAMED + "_" * n) not in groups)

    wanted: dict[str, str] = {}
    for name, q in config.quantities.items():
        is_part = q.among == "part" or (q.among is None and q.over in (*outer, *inner))
        wanted |= dict.fromkeys(
            [str(q.over)] if is_part else q.parts, f"quantities.{name}.{q.kind}"
        )
    wanted |= {name: f"boundary.{name}" for name in config.boundary}
    wanted = {name: key for name, key in wanted.items() if name not in ("all", rest)}
    for name, key in wanted.items():
        if name not in groups:
            raise config.error(key, _unknown("boundary part", name, outer + inner or [rest]))
        if groups[name].stray:
            cause = "facets of this group are no sides of cells"
            raise config.error(key, f"'{name}' is no boundary part: {cause}")
        if name not in outer + inner:
            cause = (
                "lies partly inside the domain and partly on its boundary; make two groups of it"
            )
            raise config.error(key, f"'{name}' {cause}")

    names: list[str] = []
    indices = np.full(len(is_inner), -1)
    for name in dict.fromkeys([*sorted(wanted), *outer]):
        if (other := indices[groups[name].members].max()) < 0:
            indices[groups[name].members] = len(names)
            names.append(name)
        elif name in wanted:
            raise config.error(wanted[name], f"the parts '{names[other]}' and '{name}' overlap")
    if (left := (indices < 0) & ~is_inner).any():
        indices[left] = len(names)
        names.append(rest)
    ordered, used = tuple(sorted(names)), frozenset(inner).intersection(names)
    indices = np.array([*map(ordered.index, names), -1])[indices]
    return Labels(ordered, indices, used, used.intersection(config.boundary))


def describe_mesh(cells: int, dim: int, name: str, parts: Labels) -> str:
    outer = ", ".join(part for part in parts.names if part not in parts.inner)
    inner = f", and inside it {', '.join(sorted(parts.inner))}" * bool(parts.inner)
    shapes = ("intervals", "triangles", "tetrahedra")[dim - 1]
    return f"mesh: {cells:,} {shapes} from {name}, with the boundary parts {outer}{inner}"


def held_cells(
    mesh: FineMesh,
    numbers: np.ndarray | None,
    regions: Mapping[str, Marked],
    parts: Labels,
    facets: Mapping[str, Marked],
) -> HeldCells:
    """`regions` and `facets` are `named_groups`."""
    used = {name: group for name, group in facets.items() if name in parts.names}
    tags = ({n: g.tag for n, g in own.items() if g.tag is not None} for own in (used, regions))
    members = {name: group.members for name, group in regions.items()}
    return HeldCells(mesh, numbers, members, next(tags), next(tags))


def check_names(config: Config, triangulation: Triangulation) -> None:
    tags = {g.tag for g in (*triangulation.cell_groups, *triangulation.facet_groups)}
    for name, tag in config.domain.names.items():
        if tag not in tags:
            known = ", ".join(map(str, sorted(tag for tag in tags if tag is not None))) or "none"
            raise config.error(
                f"domain.names.{name}", f"no cell or facet has the tag {tag}; the mesh has {known}"
            )


def named_groups(groups: list[Marked], names: Mapping[str, int]) -> dict[str, Marked]:
    """Under the config's names for their tags, else the file's, else their tags. Namesakes join."""
    found: dict[str, Marked] = {}
    for group in sorted(groups, key=lambda group: group.tag or 0):
        given = [name for name, tag in names.items() if tag == group.tag]
        for name in given or [group.name or str(group.tag)]:
            known = found.get(name, group)
            members = np.union1d(known.members, group.members)
            found[name] = Marked(group.tag, name, members, known.stray or group.stray)
    return found


def _box_sides(mesh: FineMesh, axes: tuple[str, ...]) -> dict[str, Marked]:
    boundary = mesh.topology.boundary
    corners = mesh.points[mesh.topology.facet_nodes(1, boundary)]
    sides = {}
    for axis, along in enumerate(mesh.points.T):
        for end, level in (("min", along.min()), ("max", along.max())):
            on_side = (np.abs(corners[:, :, axis] - level) <= 1e-10 * np.ptp(along)).all(axis=1)
            if on_side.any():
                sides[axes[axis] + end] = Marked(None, None, boundary[on_side])
    return sides


def _unknown(kind: str, name: str, known: list[str]) -> str:
    hint = suggest(name, known)
    listed = f"the mesh has no {kind} '{name}'; it has {', '.join(sorted(known))}"
    return f"{listed}; {hint}" if hint.endswith("?") else listed

"""From physical groups, which may overlap or leave gaps, to regions and boundary parts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from msfem_dolfinx.config import CellCoefficient, Config, RegionCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.simplex_checks import describe_simplex
from msfem_dolfinx.mesh.triangulation import Marked, Triangulation

UNNAMED = "unnamed"
"""The boundary part of the facets that no other part holds."""


@dataclass(frozen=True, eq=False)
class Labels:
    """For each cell or facet, an index into `names`, or -1 for a facet inside the domain."""

    names: tuple[str, ...]
    indices: np.ndarray


def find_regions(config: Config, triangulation: Triangulation) -> Labels | None:
    """The groups that the coefficient names, if it is given per region. They must tile the mesh."""
    if isinstance(config.coefficient, CellCoefficient):
        return Labels((), _matching_cells(config, config.coefficient.centres, triangulation.mesh))
    if not isinstance(config.coefficient, RegionCoefficient):
        return None
    groups = named_groups(triangulation.cell_groups, config.domain.names)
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
        if (other := indices[groups[name]].max()) >= 0:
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
    """Whole groups that do not overlap, and a part for the rest.

    The config's choose first, then the smaller of the others, then the sides of the bounding box.
    """
    mesh = triangulation.mesh
    groups = named_groups(triangulation.facet_groups, config.domain.names)
    # In a config, `all` always means every other part.
    by_size = sorted(groups.keys() - {"all"}, key=lambda name: (len(groups[name].members), name))
    groups = {name: groups[name] for name in by_size}
    groups |= {
        name: side
        for name, side in _box_sides(mesh, triangulation.axes).items()
        if name not in groups
    }
    is_inner = mesh.topology.facet_slots[:, 1] >= 0
    usable = [n for n, g in groups.items() if not g.stray and not is_inner[g.members].any()]
    rest = next(name for n in range(len(groups) + 1) if (name := UNNAMED + "_" * n) not in groups)

    quantities = config.quantities.items()
    wanted = {
        part: f"quantities.{n}.flux" for n, q in quantities for part in q.parts if part != "all"
    }
    wanted |= {str(q.over): f"quantities.{n}.{q.kind}" for n, q in quantities if q.over in usable}
    wanted |= {name: f"boundary.{name}" for name in config.boundary if name != "all"}
    wanted.pop(rest, None)
    for name, key in wanted.items():
        if name not in groups:
            raise config.error(key, _unknown("boundary part", name, usable or [rest]))
        if name not in usable:
            where = "are no sides of cells" if groups[name].stray else "lie inside the domain"
            raise config.error(key, f"'{name}' is no boundary part: facets of this group {where}")

    names: list[str] = []
    indices = np.full(len(is_inner), -1)
    for name in dict.fromkeys([*sorted(wanted), *usable]):
        if (other := indices[groups[name].members].max()) < 0:
            indices[groups[name].members] = len(names)
            names.append(name)
        elif name in wanted:
            raise config.error(wanted[name], f"the parts '{names[other]}' and '{name}' overlap")
    if (left := (indices < 0) & ~is_inner).any():
        indices[left] = len(names)
        names.append(rest)
    ordered = tuple(sorted(names))
    return Labels(ordered, np.array([*map(ordered.index, names), -1])[indices])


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

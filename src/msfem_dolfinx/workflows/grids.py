"""Fitting the fine grid to a problem's data, wells and quantities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import CoarseMesh
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.star import find_star
from msfem_dolfinx.offline.plan import Probe
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.features import load_features, quantity_features
from msfem_dolfinx.problem.loads import (
    Load,
    SpotSource,
    describe_point,
    has_degree,
)
from msfem_dolfinx.problem.points import VARIATION, NotEnclosedError, find_ball
from msfem_dolfinx.problem.quantities import Quantity
from msfem_dolfinx.problem.smoothing import Smoothing
from msfem_dolfinx.problem.wells import Well

_CROWDED = {1: 10**6, 2: 30_000, 3: 80_000}  # nodes in one element
_MOST_ELEMENTS = 4096
_ADAPTED = {1: 0.1, 2: 0.1, 3: 0.5}
"""Of `VARIATION`, where a tolerance may ask for much more than the default grid gives."""


@dataclass(frozen=True)
class FittedGrid:
    """`points` are the quantities that are values at a point, whose balls the mesh sees."""

    mesh: CoarseMesh
    probes: tuple[Probe, ...]
    points: dict[str, Quantity]
    follows_data: bool


def fit_grid(
    config: Config,
    domain: Domain,
    boundary: BoundaryKinds,
    load: Load,
    wells: Mapping[str, Well],
    places: Mapping[str, np.ndarray],
    any_dirichlet_data: bool,
    junctions: tuple[Features, Features],
    smoothing: Smoothing | None,
) -> FittedGrid:
    """Collective, and equal on all ranks. `places` are those of `create_problem`.

    With `any_dirichlet_data`, the grid must also suit other data than the load's.
    `junctions` are the `robin_features`.
    """
    mesh, dim, degree = domain.mesh, domain.medium.dim, domain.basis_grid.degree
    found = [(well.features, Load(SpotSource(well.spot))) for well in wells.values()]
    if sizes.has_default_grid(config):
        found.append(load_features(load, mesh, degree))
    # Each query of a store is graded toward its own data and points, and others would slow it.
    if is_open := any_dirichlet_data and config.adapt is None:
        found = []
    if smoothing is not None and smoothing.margin is not None:
        load = replace(load, dirichlet=smoothing.dirichlet)
        bells = sum((bell.features for bell in smoothing.bells), Features.none(dim))
        found.append((bells, Load(dirichlet=load.dirichlet)))
    follows_data = bool(smoothing or junctions[1] or any(own for own, _ in found))
    one = make_field(1, domain.medium.axes, "boundary")
    found.append((junctions[0], Load(dirichlet=dict.fromkeys(sorted(boundary.dirichlet), one))))
    if sizes.has_default_grid(config):
        found += quantity_features(config, mesh, domain.medium.axes, degree)
    known, points = sum((own for own, _ in found), Features.none(dim)), {}
    for name, wanted in config.quantities.items():
        for point in places.get(name, [wanted.point] if wanted.point else []):
            points[name] = _at_point(config, name, np.array(point), domain, boundary, load, known)
            if points[name].warning is None:
                break
    found += [(q.ball.features, q.ball.adjoint) for q in points.values() if q.ball and not is_open]
    if sizes.may_grade(config):
        mesh = mesh.graded(
            _straightened(domain.medium.bends, sum((own for own, _ in found), junctions[1]))
        )
    if not isinstance(mesh, BoxMesh) or not (features := mesh.layout.features):
        return FittedGrid(mesh, (), points, follows_data)
    if config.coarse.cells is None and not domain.keeps_elements:
        mesh = _uncrowded(mesh)
    is_affine = all(has_degree(datum, 1) for datum in load.dirichlet.values())
    if dim == 3 and load.dirichlet and (any_dirichlet_data or not is_affine):
        # Curved Dirichlet data are continuous across an edge only between equal fine spaces.
        mesh = mesh.graded(features.extended(mesh.box))
        follows_data = True
    if smoothing is not None and smoothing.margin is not None:
        found.append((bells, smoothing.margin))
    small = ((own.boxes[np.isfinite(own.sizes).any(axis=1)], data) for own, data in found)
    return FittedGrid(
        mesh, tuple(Probe(*pair) for pair in small if len(pair[0])), points, follows_data
    )


def _straightened(bends: Bends | None, features: Features) -> Features:
    """Moved to where the straight mesh has them."""
    if bends is None:
        return features
    centres = features.boxes.mean(axis=1)
    moves = np.nan_to_num(bends.invert(centres) - centres)
    return replace(features, boxes=features.boxes + moves[:, None])


def _uncrowded(mesh: BoxMesh) -> BoxMesh:
    """With smaller elements, if the lines of many features would cross in one."""

    def largest(mesh: BoxMesh) -> int:
        return max((e.grid.cell_count * e.degree**e.dim for e in mesh.samples()[1]), default=0)

    nodes, dim = largest(mesh), mesh.cell.dim
    while nodes > _CROWDED[dim] and len(mesh) * 2**dim <= _MOST_ELEMENTS:
        smaller = BoxMesh(mesh.layout.halved(), mesh.default)
        if (fewer := largest(smaller)) > nodes * 2 / 3:
            break
        mesh, nodes = smaller, fewer
    return mesh


def _at_point(
    config: Config,
    name: str,
    point: np.ndarray,
    domain: Domain,
    boundary: BoundaryKinds,
    load: Load,
    known: Features,
) -> Quantity:
    medium, kind = domain.medium, config.quantities[name].kind
    where = config.where(f"quantities.{name}.{kind}")
    if len(point) != medium.dim:
        raise InputError(f"{where}: needs the coordinates [{', '.join(medium.axes)}]")
    star = find_star(domain.mesh, medium, point, load.labels(domain.mesh.held))
    if not star.sectors:
        is_void = medium.has_voids and np.array_equal(point, point.clip(*medium.box))
        place = "in a void or a dropped piece" if is_void else "outside the domain"
        raise InputError(f"{where}: {describe_point(point)} lies {place}, where u has no value")
    quantity = Quantity(name, kind, at=star.point)
    held = {
        piece: part
        for piece, sector in zip(star.pieces.tolist(), star.sectors, strict=True)
        for part in sector.parts
        if part in boundary.dirichlet
    }
    if len(held) > star.pieces.max() and len(set(held.values())) == 1:
        return replace(quantity, given=(held[0],))
    largest = 2 * np.minimum(domain.mesh.cell_size, known.size_at(star.point))
    variation = VARIATION[medium.dim]
    if config.adapt is not None and config.adapt.quantity is not None:
        variation *= _ADAPTED[medium.dim]
    try:
        ball = find_ball(star, medium, boundary, load, largest, variation)
    except NotEnclosedError as cause:
        warning = f"'{name}' at {describe_point(point)} has no guaranteed interval: {cause}."
        return replace(quantity, warning=warning)
    return replace(quantity, adjoint=ball.adjoint, ball=ball)

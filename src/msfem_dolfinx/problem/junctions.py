"""Where boundary parts meet, and the grading that a Robin part needs there."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.media import Medium, tensors
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, Entity
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load

_SMALL_BIOT = {2: 1e-2, 3: 0.25}
_SHARE = {2: 1 / 64, 3: 1 / 2}  # of the lesser of a cell and A / h
_LEAST_SHARE = {2: 0, 3: 1 / 8}  # of a cell. Lines cost far more in 3D.
_INSIDE = 1e-3  # of the way to the element's centre


def junctions(
    elements: Iterable[Element], parts: Collection[str]
) -> Iterator[tuple[Element, Entity]]:
    """The vertices and edges on several of those parts, each with every element that has it."""
    for element in elements:
        for entity in element.boundary_entities():
            if len(entity.parts) > 1 and sum(part in parts for part in entity.parts) > 1:
                yield element, entity


def ends_of(entity: Entity) -> np.ndarray:
    """(2, d) of an edge. A vertex comes twice."""
    return entity.frame.map(entity.cell.vertices[[0, -1]])


def robin_features(
    comm: MPI.Intracomm,
    elements: Callable[[], Iterable[Element]],
    medium: Medium,
    mesh: CoarseMesh,
    boundary: BoundaryKinds,
    load: Load,
) -> tuple[Features, Features]:
    """Where a Robin part meets a Dirichlet part, and where it meets other ambient values.

    Within about A / h of such a place, u passes from one level to the other. Collective.
    """
    dim, cell, none = medium.dim, mesh.cell_size, Features.none(medium.dim)
    levels = {part: load.ambient[part].key or id(load.ambient[part]) for part in boundary.robin}
    levels |= dict.fromkeys(boundary.dirichlet, "held")
    # No simplex mesh can afford to be graded along an edge.
    if len(set(levels.values())) < 2 or dim == 1 or (dim == 3 and not mesh.cell.is_box):
        return none, none
    rows = []
    with together(comm):
        for element, entity in junctions(elements(), levels):
            met = {levels[part] for part in entity.parts if part in levels}
            if entity.dim != dim - 2 or len(met) < 2:
                continue
            ends = ends_of(entity)
            point = ends.mean(axis=0, keepdims=True)
            point += _INSIDE * ((inside := element.cell_at(entity)).centres - point)
            regions = inside.regions
            a = np.linalg.eigvalsh(tensors.widened(medium.sample(point, regions), 2, dim)).min()
            transfers = (boundary.robin[part] for part in entity.parts if part in boundary.robin)
            h = max(transfer.coefficient(ends).max() for transfer in transfers)
            if a > 0 and h * cell.max() > _SMALL_BIOT[dim] * a:
                size = max(_SHARE[dim] * min(cell.min(), a / h), _LEAST_SHARE[dim] * cell.min())
                rows.append([*ends.ravel(), size, "held" in met])
    found = np.unique(np.reshape(comm.allreduce(rows), (-1, 2 * dim + 2)), axis=0)
    boxes, sizes = found[:, :-2].reshape(-1, 2, dim), found[:, -2:-1]
    features = Features.of(boxes, np.where(boxes[:, 0] == boxes[:, 1], sizes, np.inf))
    return features[found[:, -1] > 0], features[found[:, -1] == 0]

"""The pair of the online stage: the elements are solved again, and their cells go to the blocks."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np

from msfem_dolfinx.core.blocks import Blocks
from msfem_dolfinx.core.parallel import exchange, together, total
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell, quadrature
from msfem_dolfinx.offline.cell_fluxes import CellFluxes
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import Solution
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.sharpen.contacts import find_contacts
from msfem_dolfinx.sharpen.element_layers import LayerParcel, layer_parcels, layer_parts
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.lines import orthonormal
from msfem_dolfinx.sharpen.pair import Pair, VoxelParts, field_roundoff
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.space import Voxels

_DIGITS = 16 * np.finfo(np.float64).eps
"""Of a fine field's values, which are sums over an element's modes."""


def obstacle(plan: Plan) -> str | None:
    """Why this discretisation cannot be sharpened, if it cannot."""
    if not isinstance(plan.mesh, BoxMesh) or plan.medium.dim == 1:
        return "it needs a box in 2D or 3D"
    if plan.mesh.layout.removed or plan.mesh.layout.slits:
        return "it is not offered with domain.remove or domain.slits"
    if any(own.coefficient.constant is None for own in plan.boundary.robin.values()):
        return "it needs each Robin coefficient to be a number"
    if plan.basis is not None or plan.estimator.eet or plan.estimator.composed_flux:
        return "it needs the enriched basis and the default estimator"
    return None


def element_pair(
    stage: OfflineStage, solution: Solution, chosen: list[int], given: Side
) -> Pair | None:
    """None if adaptivity has left the elements without a common grid. Collective.

    Args:
        chosen: Which of the cases.
        given: The side whose fields follow the residuals.
    """
    comm, plan, mesh = stage.comm, stage.plan, stage.plan.mesh
    assert isinstance(mesh, BoxMesh) and obstacle(plan) is None
    found = set().union(*comm.allgather({mesh.resolution(e.root) for e in stage.elements}))
    if len(levels := {resolution.level for resolution in found}) > 1:
        return None
    level, degree = levels.pop(), max(resolution.degree for resolution in found)
    faces = replace(mesh.layout, features=None).lattice(level)
    blocks = Blocks(comm, [len(along) - 1 for along in faces], mesh.layout.periodic)
    with together(comm):
        outbox, of_layers, peaks = _solve_again(stage, solution, chosen, blocks, faces, degree)
    arrived = [parcel for parcels in exchange(comm, outbox).values() for parcel in parcels]
    on_layers = [parcel for parcels in exchange(comm, of_layers).values() for parcel in parcels]
    del outbox, of_layers

    cases, (gradients, fluxes) = len(chosen), _tables(mesh.cell, degree)
    shape = tuple(own.stop - own.start for own in blocks.ranges)
    values = np.zeros(shape + plan.medium.sample(plan.medium.box[:1]).shape[1:])
    cells = [
        tuple(at - own.start for at, own in zip(p[0], blocks.ranges, strict=True)) for p in arrived
    ]
    for at, parcel in zip(cells, arrived, strict=True):
        values[at] = parcel[1]
    lattice = Lattice.of_block(blocks, faces, values)
    numbers = np.cumsum(lattice.conducting).reshape(shape) - 1
    differences, moments = (
        np.zeros((cases, len(lattice.places), len(table))) for table in (gradients, fluxes)
    )

    def combined(
        differences: np.ndarray, moments: np.ndarray, at: slice | np.ndarray, *scales: Any
    ) -> np.ndarray:
        split = *moments.shape[:2], lattice.dim, -1
        slope, flux = (differences @ gradients).reshape(split), (moments @ fluxes).reshape(split)
        if scales:
            slope, flux = slope * scales[0], flux * scales[1]
        driving = lattice.conductance.times(slope, at)
        return np.concatenate([flux - driving, flux if given == "flux" else driving])

    def fields(voxels: Voxels, case: int | None = None) -> np.ndarray:
        own = slice(None) if case is None else slice(case, case + 1)
        found = combined(differences[own, voxels], moments[own, voxels], voxels)
        return found if case is None else found[:1]

    parts: list[VoxelParts] = []
    squares = np.zeros(cases)
    while arrived:
        at, (*_, slopes, flows, spans) = numbers[cells.pop()], arrived.pop()
        if spans is not None and (split := (spans[1] - spans[0] < 1).any(axis=1)).any():
            # From the coordinates of a cell to those of its voxel, with orthonormal polynomials.
            widths = (spans[1] - spans[0])[split, :, None]
            scale = np.sqrt(widths.prod(axis=1, keepdims=True)) / widths
            own = combined(slopes[:, split], flows[:, split], at[split], scale, 1 / scale)
            parts.append(VoxelParts(at[split], spans[:, split], own, degree))
            squares += (flows[:, split] ** 2).sum(axis=2) @ scale.min(axis=(1, 2)) ** -2
            at, slopes, flows = at[~split], slopes[:, ~split], flows[:, ~split]
        differences[:, at], moments[:, at] = slopes, flows
    squares += np.einsum("kvm,kvm->k", moments, moments)

    sides = Sides.of(lattice, plan.medium.axes, plan.boundary)
    if parts:  # as one, since the integrals over each kind of box are made for each
        voxels, spans, graded = zip(*((p.voxels, p.spans, p.fields) for p in parts), strict=True)
        parts = [VoxelParts(np.hstack(voxels), np.hstack(spans), np.hstack(graded), degree)]
    parts += layer_parts(sides, numbers, on_layers, given)
    least, most = lattice.extremes
    sizes = [degree**4 * most * peaks, squares / least, *(own.sizes for own in on_layers)]
    roundoff, allowance = total(comm, [sum(sizes), solution.noise.sum(axis=0)[chosen]])
    return Pair(
        sides,
        None if plan.medium.faces is None else find_contacts(lattice),
        cases,
        degree,
        fields,
        given,
        field_roundoff(_DIGITS * np.sqrt(roundoff), solution.leak_between[chosen], given),
        allowance,
        parts,
    )


def _solve_again(
    stage: OfflineStage,
    solution: Solution,
    chosen: list[int],
    blocks: Blocks,
    faces: list[np.ndarray],
    degree: int,
) -> tuple[dict[int, list[Any]], dict[int, list[LayerParcel]], np.ndarray]:
    """Parcels of cells and of Robin facets by rank, and (k,) sums of the cells' squared values.

    A parcel has its cells' (d, n) indices, their A, their (k, n, nodes - 1) differences of the
    potential, their (k, n, moments) of the flux, and from a graded element their `_spans`.
    """
    # Only gradients matter, and an offset would cost them digits.
    coefficients = solution.relative
    outbox: dict[int, list[Any]] = {}
    of_layers: dict[int, list[LayerParcel]] = {}
    peaks = np.zeros(len(chosen))
    is_graded = isinstance(stage.plan.mesh, BoxMesh) and bool(stage.plan.mesh.layout.features)
    for position, element in enumerate(stage.elements):
        problem = stage.problem(element)
        if not problem.medium.conducting.count:
            continue
        # Most of a store's loads have no weight, and need not be sampled.
        weights = solution.weights[position][:, chosen]
        loads = [load if weights[at].any() else Load() for at, load in enumerate(problem.loads)]
        problem = replace(problem, loads=loads)
        solved = map(problem.levelled, coefficients[position].T[chosen], weights.T)
        columns, ambient, levels = zip(*solved, strict=True)
        potentials = np.hstack(columns)
        fluxes = CellFluxes(problem).of_cases(solution.tractions[position][:, chosen], weights)
        space = problem.space
        fields = [
            space.differences(potentials),
            flux_layout(space.topology, space.degree).by_cell(fluxes),
        ]
        fields = [columns.transpose(2, 0, 1) for columns in fields]
        if space.degree < degree:
            raising = _raising(space.topology.cell, space.degree, degree)
            fields = [columns @ table for columns, table in zip(fields, raising, strict=True)]
        centres = space.mesh.cells.centres
        indices = np.array(
            [np.searchsorted(f, x) - 1 for f, x in zip(faces, centres.T, strict=True)]
        )
        spans, count = None, len(centres)
        if is_graded:
            spans = _spans(space.mesh.cells, faces, indices)
            widths = spans[1] - spans[0]
            count = (widths.prod(axis=1) / widths.min(axis=1) ** 2).sum()  # as conductances grow
        with np.errstate(over="ignore"):  # such a pair is not sharpened
            peak = (np.abs(potentials).max(axis=0, initial=0) + np.abs(levels)) ** 2
            peaks += count * peak
        values, owners = stage.plan.medium.sample(centres), blocks.owners(indices)
        for owner in np.unique(owners).tolist():
            own = owners == owner
            parcel = indices[:, own], values[own], *(columns[:, own] for columns in fields)
            outbox.setdefault(owner, []).append(
                (*parcel, spans if spans is None else spans[:, own])
            )
        if space.robin is not None:
            drops = space.robin.drops(space.degree, potentials, np.concatenate(ambient, axis=2))
            for own in layer_parcels(problem, drops, fluxes, weights, peak, indices, spans):
                for owner, share in own.by_owner(blocks):
                    of_layers.setdefault(owner, []).append(share)
    return outbox, of_layers, peaks


def _spans(cells: Cells, faces: list[np.ndarray], indices: np.ndarray) -> np.ndarray:
    """(2, n, d) the corners of cells in their voxels' reference coordinates."""
    lower, upper = (
        np.column_stack([f[at + end] for f, at in zip(faces, indices, strict=True)])
        for end in (0, 1)
    )
    spans = (np.array(cells.bounding_boxes()) - lower) / (upper - lower)
    rounding = grain(*np.array([f[[0, -1]] for f in faces]).T) / (upper - lower)
    return np.where(np.abs(spans - spans.round()) <= rounding, spans.round(), spans)


@cache
def _tables(cell: ReferenceCell, degree: int, up_to: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Legendre coefficients of the gradient, by difference, and of the flux, by moment."""
    tables, up_to = shapes(cell, degree), up_to or degree
    points, weights = quadrature(cell, 2 * up_to)
    tests = reduce(
        lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(points), -1),
        (orthonormal(up_to, along) for along in points.T),
    )
    gradients = cell.shape_gradients(degree, points)[:, :, 1:]
    fluxes = tables.flux_element.tabulate(0, points)[0].transpose(0, 2, 1) * tables.flux_scales
    first, second = (
        np.einsum("q,qai,qm->iam", weights, values, tests, optimize=True).reshape(
            values.shape[2], -1
        )
        for values in (gradients, fluxes)
    )
    return first, second


@cache
def _raising(cell: ReferenceCell, degree: int, higher: int) -> list[np.ndarray]:
    """The same fields, from their coefficients of one degree to those of a higher one."""
    both = zip(_tables(cell, degree, higher), _tables(cell, higher), strict=True)
    return [low @ np.linalg.pinv(high) for low, high in both]

"""The pair of the online stage: the elements are solved again, and their cells go to the blocks."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from msfem_dolfinx.core.parallel import exchange, together, total
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell, quadrature
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import Solution
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.sharpen.blocks import Blocks
from msfem_dolfinx.sharpen.corrections import Pair, field_roundoff
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.lines import orthonormal
from msfem_dolfinx.sharpen.shapes import Side

_DIGITS = 16 * np.finfo(np.float64).eps
"""Of a fine field's values, which are sums over an element's modes."""

type _Slice = tuple[int, float, float]
"""Of the reference cell: an axis, and the two ends along it."""
_WHOLE = (0, 0.0, 1.0)


def obstacle(plan: Plan) -> str | None:
    """Why this discretisation cannot be sharpened, if it cannot."""
    if not isinstance(plan.mesh, BoxMesh) or plan.medium.dim == 1:
        return "it needs a box in 2D or 3D"
    if plan.mesh.layout.removed or plan.mesh.layout.slits:
        return "it is not offered with domain.remove or domain.slits"
    if plan.boundary.robin:
        return "it is not offered with Robin parts"
    if plan.basis is not None or plan.estimator.eet or plan.estimator.composed_flux:
        return "it needs the enriched basis and the default estimator"
    return None


def element_pair(
    stage: OfflineStage, solution: Solution, chosen: list[int], given: Side | None
) -> Pair | None:
    """None if adaptivity has left the elements without a common grid. Collective.

    Args:
        chosen: Which of the cases.
        given: The side whose fields follow the residuals, if any.
    """
    comm, plan, mesh = stage.comm, stage.plan, stage.plan.mesh
    assert isinstance(mesh, BoxMesh) and obstacle(plan) is None
    found = set().union(*comm.allgather({mesh.resolution(e.root) for e in stage.elements}))
    if len(levels := {resolution.level for resolution in found}) > 1:
        return None
    level, degree = levels.pop(), max(resolution.degree for resolution in found)
    faces = mesh.layout.lattice(level)
    blocks = Blocks(comm, [len(along) - 1 for along in faces], mesh.layout.periodic)
    with together(comm):
        outbox, peaks = _solve_again(stage, solution, chosen, blocks, faces, degree)
    arrived = [parcel for parcels in exchange(comm, outbox).values() for parcel in parcels]
    del outbox

    cases, (gradients, fluxes) = len(chosen), _tables(mesh.cell, degree)
    shape = tuple(own.stop - own.start for own in blocks.ranges)
    values = np.zeros(shape + plan.medium.sample(plan.medium.box[:1]).shape[1:])
    cells = [
        tuple(at - own.start for at, own in zip(p[0], blocks.ranges, strict=True)) for p in arrived
    ]
    for at, parcel in zip(cells, arrived, strict=True):
        values[at] = parcel[1]
    lattice = Lattice(blocks, faces, values)
    numbers = np.cumsum(lattice.conducting[blocks.inner]).reshape(shape) - 1
    differences, moments = (
        np.zeros((cases, len(lattice.places), len(table))) for table in (gradients, fluxes)
    )
    while arrived:
        at = numbers[cells.pop()]
        differences[:, at], moments[:, at] = arrived.pop()[2:]

    def fields(chunk: slice) -> np.ndarray:
        split = cases, chunk.stop - chunk.start, lattice.dim, -1
        flux = (moments[:, chunk] @ fluxes).reshape(split)
        driving = lattice.conductance.times(
            (differences[:, chunk] @ gradients).reshape(split), chunk
        )
        if given is None:
            return flux - driving
        return np.concatenate([flux - driving, flux if given == "flux" else driving])

    dirichlet = np.array(
        [
            [axis + end in plan.boundary.dirichlet for end in ("min", "max")]
            for axis in plan.medium.axes
        ]
    )
    least, most = lattice.extremes
    sizes = [degree**4 * most * peaks, np.einsum("kvm,kvm->k", moments, moments) / least]
    roundoff, allowance = total(comm, [sum(sizes), solution.noise.sum(axis=0)[chosen]])
    return Pair(
        lattice,
        cases,
        cases * (1 if given is None else 2),
        degree,
        fields,
        {"potential": dirichlet, "flux": ~dirichlet},
        field_roundoff(_DIGITS * np.sqrt(roundoff), solution.leak_between[chosen], given),
        allowance,
    )


def _solve_again(
    stage: OfflineStage,
    solution: Solution,
    chosen: list[int],
    blocks: Blocks,
    faces: list[np.ndarray],
    degree: int,
) -> tuple[dict[int, list[Any]], np.ndarray]:
    """Parcels of cells by the rank that gets them, and (k,) sums of the cells' squared values.

    A parcel has its cells' (d, n) indices, their A, their (k, n, nodes - 1) differences of the
    potential and their (k, n, moments) of the flux.
    """
    # Only gradients matter, and an offset would cost them digits.
    coefficients = solution.relative
    outbox: dict[int, list[Any]] = {}
    peaks = np.zeros(len(chosen))
    is_graded = isinstance(stage.plan.mesh, BoxMesh) and bool(stage.plan.mesh.layout.features)
    given = coefficients, solution.tractions, solution.weights
    for position, element in enumerate(stage.elements):
        problem = stage.problem(element)
        if not problem.medium.conducting.count:
            continue
        # Most of a store's loads have no weight, and need not be sampled.
        weights = solution.weights[position][:, chosen]
        loads = [load if weights[at].any() else Load() for at, load in enumerate(problem.loads)]
        problem = replace(problem, loads=loads)
        solved = [
            problem.solve_case(*(array[position, :, case] for array in given)) for case in chosen
        ]
        potentials, fluxes = (np.column_stack(columns) for columns in zip(*solved, strict=True))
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
        if is_graded:
            centres, fields = _on_lattice(space.mesh.cells, degree, faces, fields)
        with np.errstate(over="ignore"):  # such a pair is not sharpened
            peaks += len(centres) * np.abs(potentials).max(axis=0, initial=0) ** 2
        indices = np.array(
            [np.searchsorted(f, x) - 1 for f, x in zip(faces, centres.T, strict=True)]
        )
        values, owners = stage.plan.medium.sample(centres), blocks.owners(indices)
        for owner in np.unique(owners).tolist():
            own = owners == owner
            parcel = indices[:, own], values[own], *(columns[:, own] for columns in fields)
            outbox.setdefault(owner, []).append(parcel)
    return outbox, peaks


def _on_lattice(
    cells: Cells, degree: int, faces: list[np.ndarray], fields: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The centres and fields of the slices into which other elements' grid lines cut the cells."""
    lower, upper = cells.bounding_boxes()
    centres = cells.centres
    for axis, lines in enumerate(faces):
        middles = (lines[1:] + lines[:-1]) / 2
        spans, rows = np.unique(
            np.searchsorted(middles, [lower[:, axis], upper[:, axis]]).T,
            axis=0,
            return_inverse=True,
        )
        parents, slices, places = [], [], []
        for row, (first, last) in enumerate(spans.tolist()):
            own, ends = np.flatnonzero(rows == row), lines[first : last + 1]
            shares = ((ends - ends[0]) / (ends[-1] - ends[0])).tolist()
            for at, share in enumerate(pairwise(shares), first):
                parts = [columns[:, own] for columns in fields]
                if last > first + 1:
                    tables = _raising(cells.cell, degree, degree, (axis, *share))
                    parts = [columns @ table for columns, table in zip(parts, tables, strict=True)]
                parents.append(own)
                slices.append(parts)
                places.append(np.full(len(own), middles[at]))
        lower, upper, centres = (x[np.concatenate(parents)] for x in (lower, upper, centres))
        centres[:, axis] = np.concatenate(places)
        fields = [np.concatenate(parts, axis=1) for parts in zip(*slices, strict=True)]
    return centres, fields


@lru_cache(maxsize=256)
def _tables(
    cell: ReferenceCell, degree: int, up_to: int = 0, part: _Slice = _WHOLE
) -> tuple[np.ndarray, np.ndarray]:
    """Legendre coefficients of the gradient, by difference, and of the flux, by moment."""
    tables, up_to = shapes(cell, degree), up_to or degree
    points, weights = quadrature(cell, 2 * up_to)
    tests = reduce(
        lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(points), -1),
        (orthonormal(up_to, along) for along in points.T),
    )
    (axis, start, end), widths = part, np.ones((cell.dim, 1))
    widths[axis] = end - start
    points = start * np.eye(cell.dim)[axis] + points * widths.T
    gradients = cell.shape_gradients(degree, points)[:, :, 1:] * widths
    fluxes = tables.flux_element.tabulate(0, points)[0].transpose(0, 2, 1) * tables.flux_scales
    fluxes *= widths[axis] / widths
    first, second = (
        np.einsum("q,qai,qm->iam", weights, values, tests, optimize=True).reshape(
            values.shape[2], -1
        )
        for values in (gradients, fluxes)
    )
    return first, second


def _raising(
    cell: ReferenceCell, degree: int, higher: int, part: _Slice = _WHOLE
) -> list[np.ndarray]:
    """The same fields on a part of the cell, from coefficients of one degree to a higher one's."""
    both = zip(_tables(cell, degree, higher, part), _inverse_tables(cell, higher), strict=True)
    return [low @ inverse for low, inverse in both]


@cache
def _inverse_tables(cell: ReferenceCell, degree: int) -> list[np.ndarray]:
    return [np.linalg.pinv(table) for table in _tables(cell, degree)]

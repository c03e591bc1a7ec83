"""The solution and its flux on the voxels of the medium, in the order of the medium's file."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.results.outcome import ElementField, Outcome, Voxels


def solution_means(outcome: Outcome) -> np.ndarray:
    """NaN in voids. Collective."""

    def means(field: ElementField) -> np.ndarray:
        points, weights = quadrature(field.geometry.cell, field.degree)
        return field.solution_at(points) @ weights[:, None]

    voxels = _voxels(outcome, "to_array", "evaluate(points)")
    return _means(outcome, voxels, means, 1, np.nan)[..., 0]


def flux_means(outcome: Outcome) -> np.ndarray:
    """With a last axis for the components; zero in voids. Collective."""
    voxels = _voxels(outcome, "flux_array", "flux_function(space)")
    return _means(outcome, voxels, lambda field: field.flux, len(voxels.faces), 0.0)


def face_fluxes(outcome: Outcome) -> list[np.ndarray]:
    """For each axis, the integrals over the voxels' faces of the flux along it. Collective."""
    voxels = _voxels(outcome, "face_fluxes", "flux_function(space) in a Raviart-Thomas space")
    shape, dim = [len(along) - 1 for along in voxels.faces], len(voxels.faces)
    # Through each voxel's lower and upper face. Beside a void, only one of two voxels has any.
    sums, conducts = np.zeros((dim, 2, *shape)), np.zeros(shape, dtype=bool)
    with together(outcome.comm):
        for field in outcome.fields():
            conducts[at := _holders(voxels, field)] = True
            tables = shapes(reference_cell(field.cell), field.degree)
            middles = tables.cell.vertices[tables.cell.entities[dim - 1]].mean(axis=1)
            for side, middle in enumerate(middles):
                axis = int(np.abs(middle - 0.5).argmax())
                end, along = int(middle[axis]), field.points[:, axis]
                lines = _own_lines(np.unique(along), voxels.faces[axis])
                on_face = along[field.cells[:, -end]] == lines[at[axis] + end]
                net = (2 * end - 1) * field.flux_moments[on_face, side * tables.facet_dofs]
                np.add.at(sums[axis, end], tuple(index[on_face] for index in at), net)
    outcome.comm.Allreduce(MPI.IN_PLACE, sums)
    outcome.comm.Allreduce(MPI.IN_PLACE, conducts, op=MPI.LOR)
    found = []
    for axis, pair in enumerate(sums):
        lower, upper, has_cells = (np.moveaxis(array, axis, 0) for array in (*pair, conducts))
        if outcome.names.slits:
            gaps = (upper[:-1] - lower[1:])[has_cells[:-1] & has_cells[1:]]
            if np.abs(gaps).max(initial=0) > 1e-10 * np.abs(sums).max():
                raise InputError(
                    "face_fluxes: a slit gives off or takes up flux, so its faces have two values; "
                    "use flux_function()"
                )
        faces = np.concatenate([lower[:1], upper])
        np.copyto(faces[1:-1], lower[1:], where=~has_cells[:-1])
        found.append(np.ascontiguousarray(np.moveaxis(faces, 0, axis).transpose(voxels.order)))
    return found


def _own_lines(lines: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each face, the one of the `lines` that is the same but for rounding, or else NaN."""
    nearest = lines[np.searchsorted((lines[1:] + lines[:-1]) / 2, faces)]
    slack = 16 * np.spacing(np.abs(faces).max()) + 1e-9 * np.gradient(faces)
    return np.where(np.abs(nearest - faces) <= slack, nearest, np.nan)


def _voxels(outcome: Outcome, call: str, instead: str) -> Voxels:
    if outcome.voxels is None:
        raise InputError(f"{call}: the medium has no voxels; use {instead}")
    return outcome.voxels


def _holders(voxels: Voxels, field: ElementField) -> tuple[np.ndarray, ...]:
    """Every fine cell lies in one voxel."""
    inner = [along[1:-1] for along in voxels.faces]
    return tuple(map(np.searchsorted, inner, field.geometry.centres.T))


def _means(
    outcome: Outcome,
    voxels: Voxels,
    cell_means: Callable[[ElementField], np.ndarray],
    count: int,
    in_voids: float,
) -> np.ndarray:
    sums = np.zeros((1 + count, *(len(along) - 1 for along in voxels.faces)))
    with together(outcome.comm):
        for field in outcome.fields():
            at = _holders(voxels, field)
            for summed, values in zip(sums, (1, *cell_means(field).T), strict=True):
                np.add.at(summed, at, field.geometry.measures * values)
    outcome.comm.Allreduce(MPI.IN_PLACE, sums)
    means = np.divide(sums[1:], sums[0], np.full_like(sums[1:], in_voids), where=sums[0] > 0)
    return np.ascontiguousarray(means.transpose(*(1 + axis for axis in voxels.order), 0))

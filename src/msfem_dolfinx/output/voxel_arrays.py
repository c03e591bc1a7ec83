"""The solution and its flux on the voxels of the medium, in the order of the medium's file."""

from __future__ import annotations

from itertools import chain
from math import prod

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import Partition, exchange, together
from msfem_dolfinx.estimate.corrections import Corrections
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.results.outcome import ElementField, Outcome, Voxels


class VoxelMeans:
    """Collects the sharpened fields' means, without any rank holding all of them.

    Args:
        as_stored: Whether to undo the mirroring of the file's axes too.
    """

    def __init__(self, outcome: Outcome, voxels: Voxels, as_stored: bool = False) -> None:
        self._outcome, self.voxels, self._mirrored = outcome, voxels, voxels.mirrored * as_stored
        self._spans = Partition.even(prod(voxels.stored_shape), outcome.comm.size)
        self._outbox: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}

    def add_element(self, field: ElementField) -> None:
        cells, corrections = field.geometry, self._outcome.corrections
        points, weights = quadrature(cells.cell, field.degree)
        flux = field.flux * (corrections.flux_factor if corrections else 1)
        values = np.column_stack([np.ones(len(flux)), field.solution_at(points) @ weights, flux])
        self._add(cells.centres, cells.measures, values)

    def _add(self, centres: np.ndarray, measures: np.ndarray, values: np.ndarray) -> None:
        voxels, indices = self.voxels, list(_holders(self.voxels, centres))
        for axis in self._mirrored:
            indices[axis] = len(voxels.faces[axis]) - 2 - indices[axis]
        places = np.ravel_multi_index([indices[a] for a in voxels.order], voxels.stored_shape)
        owners = np.searchsorted(self._spans.offsets, places, "right") - 1
        for owner in np.unique(owners).tolist():
            own = owners == owner
            self._outbox.setdefault(owner, []).append(
                (places[own], values[own] * measures[own, None])
            )

    def own(self) -> tuple[int, np.ndarray]:
        """This rank's first voxel, and (n, 1 + d) means of u and the flux from there. Collective.

        In voids u is NaN, and the flux zero.
        """
        comm, corrections = self._outcome.comm, self._outcome.corrections
        for centres, volumes, changes in corrections.means() if corrections else ():
            self._add(centres, volumes, np.pad(changes, ((0, 0), (1, 0))))
        span, arrived, self._outbox = self._spans.owned(comm.rank), exchange(comm, self._outbox), {}
        sums = np.zeros((len(span), 2 + len(self.voxels.faces)))
        for places, values in chain.from_iterable(arrived.values()):
            np.add.at(sums, places - span.start, values)
        conducts = sums[:, :1] > 0
        np.divide(sums[:, 1:], sums[:, :1], out=sums[:, 1:], where=conducts)
        sums[~conducts[:, 0], 1] = np.nan
        return span.start, sums[:, 1:]


def solution_means(outcome: Outcome) -> np.ndarray:
    """Collective."""
    return _whole(outcome, _voxels(outcome, "to_array", "evaluate(points)"), slice(1))[..., 0]


def flux_means(outcome: Outcome) -> np.ndarray:
    """With a last axis for the components. Collective."""
    return _whole(outcome, _voxels(outcome, "flux_array", "flux_function(space)"), slice(1, None))


def _whole(outcome: Outcome, voxels: Voxels, columns: slice) -> np.ndarray:
    means = VoxelMeans(outcome, voxels)
    with together(outcome.comm):
        for field in outcome.fields():
            means.add_element(field)
    first, own = means.own()
    whole = np.zeros((prod(voxels.stored_shape), own[:, columns].shape[1]))
    whole[first : first + len(own)] = own[:, columns]
    outcome.comm.Allreduce(MPI.IN_PLACE, whole)
    return whole.reshape(*voxels.stored_shape, -1)


def face_fluxes(outcome: Outcome) -> list[np.ndarray]:
    """For each axis, the integrals over the voxels' faces of the flux along it. Collective."""
    voxels = _voxels(outcome, "face_fluxes", "flux_function(space) in a Raviart-Thomas space")
    shape, dim = [len(along) - 1 for along in voxels.faces], len(voxels.faces)
    # Through each voxel's lower and upper face. Beside a void, only one of two voxels has any.
    sums, conducts = np.zeros((dim, 2, *shape)), np.zeros(shape, dtype=bool)
    with together(outcome.comm):
        for field in outcome.fields():
            conducts[at := _holders(voxels, field.geometry.centres)] = True
            tables = shapes(reference_cell(field.cell), field.degree)
            middles = tables.cell.vertices[tables.cell.entities[dim - 1]].mean(axis=1)
            for side, middle in enumerate(middles):
                axis = int(np.abs(middle - 0.5).argmax())
                end, along = int(middle[axis]), field.points[:, axis]
                lines = _own_lines(np.unique(along), voxels.faces[axis])
                on_face = along[field.cells[:, -end]] == lines[at[axis] + end]
                net = (2 * end - 1) * field.flux_moments[on_face, side * tables.facet_dofs]
                np.add.at(sums[axis, end], tuple(index[on_face] for index in at), net)
    if outcome.corrections is not None:
        _sharpen_faces(sums, voxels, outcome.corrections)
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


def _sharpen_faces(sums: np.ndarray, voxels: Voxels, corrections: Corrections) -> None:
    """The corrections may lie on halved voxels, whose inner faces are left out."""
    sums *= corrections.flux_factor
    for centres, sizes, changes in corrections.faces():
        at = _holders(voxels, centres)
        for axis, end in np.ndindex(len(at), 2):
            on_face = np.abs(centres[:, axis] - voxels.faces[axis][at[axis] + end]) < sizes[:, axis]
            np.add.at(sums[axis, end], tuple(i[on_face] for i in at), changes[on_face, axis, end])


def _own_lines(lines: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each face, the one of the `lines` that is the same but for rounding, or else NaN."""
    nearest = lines[np.searchsorted((lines[1:] + lines[:-1]) / 2, faces)]
    slack = 16 * np.spacing(np.abs(faces).max()) + 1e-9 * np.gradient(faces)
    return np.where(np.abs(nearest - faces) <= slack, nearest, np.nan)


def _voxels(outcome: Outcome, call: str, instead: str) -> Voxels:
    if outcome.voxels is None:
        raise InputError(f"{call}: the medium has no voxels; use {instead}")
    return outcome.voxels


def _holders(voxels: Voxels, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """Every fine cell lies in one voxel."""
    return tuple(map(np.searchsorted, [along[1:-1] for along in voxels.faces], centres.T))

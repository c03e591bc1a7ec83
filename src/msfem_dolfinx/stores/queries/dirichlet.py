"""The Dirichlet data of queries, on the elements whose roots touch the Dirichlet boundary."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.mesh.coarse import Frame
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.problem.boundary import Probe
from msfem_dolfinx.problem.loads import Datum, evaluate, has_degree
from msfem_dolfinx.stores.data_space import DataSpace
from msfem_dolfinx.stores.geometry import ElementGeometry
from msfem_dolfinx.stores.queries.remainder_lifting import (
    SUBDIVISIONS,
    AlikeElements,
    lifting_degree,
)

type Data = Mapping[str, Datum]

_SETTLED = 1e-4
_ROUNDING = 1e-24
_JUNCTION_POINTS = 33


class DirichletBoundary:
    """One rank's share. Only `lift` is collective. `transfers` are as for `AlikeElements`.

    Attributes:
        rows: The positions, among this rank's elements, of those that have Dirichlet modes.
        given: (rows, boundary nodes) which nodes have one.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        space: DataSpace,
        geometries: ElementGeometry,
        transfers: np.ndarray,
    ) -> None:
        self.comm, self.space, cell = comm, space, space.cell
        self.rows = rows = np.flatnonzero(geometries.dirichlet.any(axis=(1, 2)))
        self.given = space.given_nodes(geometries)[rows]
        self._marks = geometries.dirichlet[rows]
        self._parts = np.where(self._marks.any(axis=2), self._marks.argmax(axis=2), -1)
        self._roots = Cells(cell, geometries.root_origin[rows], geometries.root_axes[rows])
        self._elements = Cells(cell, geometries.origin[rows], geometries.axes[rows])
        self._transfers = transfers[rows]
        node_parts = self._parts[:, space.node_entities]
        points = self._roots.map(cell.nodes(space.dirichlet_degree)[: node_parts.shape[1]])
        self._nodes = {
            space.parts[part]: (node_parts == part, points[node_parts == part])
            for part in np.unique(node_parts[self.given])
        }

    def interpolate(self, data: Data) -> np.ndarray:
        """(rows, boundary nodes) values, zero where none is given."""
        nodal = np.zeros(self.given.shape)
        for part, (chosen, points) in self._nodes.items():
            nodal[chosen] = evaluate(data.get(part), points)
        return nodal

    @cached_property
    def probes(self) -> list[Probe]:
        """Points on the Dirichlet boundary, and edges where parts meet, by their parts."""
        cell, found, edges = (
            self.space.cell,
            dict[tuple[str, ...], list[np.ndarray]](),
            list[Probe](),
        )
        for row, entity in enumerate(cell.sub_entities):
            # Where parts meet, on vertices and edges, they must agree; sides only give the scale.
            rule = 2 * _JUNCTION_POINTS if entity[0] < cell.dim - 1 else 4
            on_entity = cell.embed(entity, quadrature(cell.sub_cell(entity[0]), rule)[0])
            marks = self._marks[:, row]
            for pattern in np.unique(marks[marks.any(axis=1)], axis=0):
                parts = tuple(compress(self.space.parts, pattern))
                roots = self._roots[np.flatnonzero((marks == pattern).all(axis=1))]
                found.setdefault(parts, []).append(roots.map(on_entity).reshape(-1, cell.dim))
                if entity[0] and len(parts) > 1:
                    ends = roots.map(cell.vertices[cell.entities[1][entity[1]]])
                    edges.append((parts, Cells.from_corners(cell.sub_cell(1), ends)))
        return [*((parts, np.vstack(points)) for parts, points in found.items()), *edges]

    def is_exact(self, data: Data) -> bool:
        """Whether `lift` needs no quadrature."""
        degree = lifting_degree(self.space)
        return self.space.cell.dim == 1 or all(has_degree(d, degree) for d in data.values())

    def lift(self, cases: Sequence[Data], nodal: Sequence[np.ndarray]) -> np.ndarray:
        """(4, rows, cases), as `AlikeElements.lift` gives on the first subdivision that settles."""
        found = np.zeros((4, len(self.rows), len(cases)))
        counts = SUBDIVISIONS.get(self.space.cell.dim, ())
        pending = [
            case
            for case, data in enumerate(cases)
            if not all(has_degree(datum, self.space.dirichlet_degree) for datum in data.values())
        ]
        for level, count in enumerate(counts):
            # Nothing can be known of a callable but its samples, so it gets many.
            due = [
                case
                for case in pending
                if level >= len(counts) // 2 or all(d.key for d in cases[case].values())
            ]
            if not due:
                continue
            with together(self.comm):
                for case in due:
                    for rows, alike in self._groups:
                        found[:, rows, case] = alike.lift(cases[case], nodal[case][rows], count)
            settled = self._settled(found, nodal, due)
            pending = [case for case in pending if case not in settled]
        with together(self.comm):
            for case, data in enumerate(cases):
                for rows, alike in self._groups if not self.is_exact(data) else ():
                    found[3, rows, case] += alike.jumps(data)
        return found

    def _settled(self, found: np.ndarray, nodal: Sequence[np.ndarray], due: list[int]) -> list[int]:
        stiffness = self._elements.measures / self._elements.diameters**2
        sizes = [stiffness @ (nodal[case] ** 2).max(axis=1) for case in due]
        energy, rest, _, doubt, size = total(self.comm, [*found[:, :, due].sum(axis=1), sizes])
        return np.compress(
            (rest <= _SETTLED * energy + _ROUNDING * size) & (doubt == 0), due
        ).tolist()

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, AlikeElements]]:
        return list(self._group()) if len(self.rows) else []

    def _group(self) -> Iterator[tuple[np.ndarray, AlikeElements]]:
        roots, elements, space = self._roots, self._elements, self.space
        offsets = (elements.origins - roots.origins)[:, :, None]
        places = np.linalg.solve(roots.jacobians, np.concatenate([offsets, elements.jacobians], 2))
        places = np.round(places, 11) + 0.0
        traits = np.hstack([self._parts, places.reshape(len(places), -1)])
        _, firsts, groups = np.unique(traits, return_index=True, return_inverse=True, axis=0)
        for group, first in enumerate(firsts):
            rows = np.flatnonzero(groups.ravel() == group)
            numbers = zip(space.cell.sub_entities, self._parts[first], strict=True)
            parts = {entity: space.parts[part] for entity, part in numbers if part >= 0}
            place = Frame(places[first, :, 0], places[first, :, 1:])
            transfers = self._transfers[rows]
            yield rows, AlikeElements(space, parts, place, roots[rows], elements[rows], transfers)

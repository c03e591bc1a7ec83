"""`expansion` for a store whose elements are groups.

A ragged group has no small Poincare constant that is known. So what the modes miss of a source is
bounded by its largest value, and goes into the envelope of `estimate.remainder`. Only the tiny rest
that polynomials of a higher degree still miss is charged the constant of `mean_spread`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import compress, product
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Field
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.mesh.fine import Cells, overlaps
from msfem_dolfinx.offline.data.polynomials import Orthonormal
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.problem.boundary import Probe
from msfem_dolfinx.problem.integrals import INTEGRAL_ROUNDING, Integral
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load, Source, evaluate, source_terms
from msfem_dolfinx.problem.projection import UNBOUNDED, project_formula
from msfem_dolfinx.stores.groups import KINDS, GroupGeometry, GroupSpace
from msfem_dolfinx.stores.queries.expansion import Case, Expander, Expansion
from msfem_dolfinx.stores.queries.projection import project_polynomials

_NOT_HELD = 1e30
"""As the remainder of data that the modes cannot take. It also voids the guarantee."""


class GroupExpander(Expander):
    """Its `cells` are the groups' bounding boxes."""

    space: GroupSpace
    geometries: Any

    def __init__(
        self, comm: MPI.Intracomm, space: GroupSpace, geometries: GroupGeometry, records: Record
    ) -> None:
        self.comm, self.space, self.geometries = comm, space, geometries
        jacobians = geometries.widths[:, None] * np.eye(space.cell.dim)
        self.cells = Cells(space.sources.cell, geometries.origin, jacobians)
        self._width, self._latest = records.reduced.load_count, None
        self._least = records.reduced.data.eigenvalues[:, 0]
        self._supply = records.reduced.supply.sum(axis=1)
        self._slots = slice(space.adjoints, space.adjoints + len(space.sources))

    @property
    def spreads(self) -> np.ndarray:
        return self.geometries.spread

    @property
    def dirichlet_rows(self) -> np.ndarray:
        return np.flatnonzero(self.geometries.touches[:, KINDS.index("dirichlet")].any(axis=1))

    @cached_property
    def probes(self) -> list[Probe]:
        marks, points = self.geometries.marks, self.geometries.probes
        return [
            (list(compress(self.space.parts, on)), points[(marks == on).all(axis=2)])
            for on in np.unique(marks[marks.any(axis=2)], axis=0)
        ]

    def obstacle(self, load: Load) -> str | None:
        if not all(isinstance(term, Field) and term.key for term in source_terms(load.source)):
            return "the modes of groups take a source only as one formula"
        if not all(_is_affine(datum) for kind in KINDS for datum in getattr(load, kind).values()):
            return "the modes of groups take only affine boundary data"
        return None

    def misses(self, expansion: Expansion) -> np.ndarray:
        return expansion.remainder.envelope.any(axis=1)

    def _without_sources(self, cases: Sequence[Case]) -> Expansion:
        shape, parts = (len(self.cells), self._width, len(cases)), len(self.space.parts)
        found = Expansion(
            np.zeros(shape), Remainder.nothing(*shape), np.zeros((2, parts, shape[2]))
        )
        with together(self.comm):
            for at, case in enumerate(cases if len(self.cells) else ()):
                if isinstance(case, int):
                    found.weights[:, case, at] = 1
                for kind in KINDS if isinstance(case, Load) else ():
                    self._add_affine(found, at, kind, getattr(case, kind))
        return found

    def _add_affine(self, found: Expansion, at: int, kind: str, data: Mapping[str, Datum]) -> None:
        space, dim, block = self.space, self.space.cell.dim, KINDS.index(kind)
        touches = self.geometries.touches[:, block]
        starts = space.starts(self.geometries)[:, block * len(space.parts) :]
        weights = found.weights[:, :, at]
        for part, name in enumerate(space.parts):
            rows, datum = np.flatnonzero(touches[:, part]), data.get(name)
            if not _is_affine(datum):
                _not_held(found.remainder, rows, at)
                continue
            steps = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]) / 2 + 0.5
            values = evaluate(datum, self.cells[rows].map(steps).reshape(-1, dim))
            centre, upper, lower = np.split(values.reshape(-1, len(steps)), [1, 1 + dim], axis=1)
            own = np.hstack([centre, upper - lower])
            if kind == "neumann":
                terms = own * self.geometries.moments[rows, part]
                found.fluxes[:, part, at] = terms.sum(), INTEGRAL_ROUNDING * np.abs(terms).sum()
            own[:, 0] -= weights[rows, starts[rows, 0]]  # zero until the first part has set it
            weights[rows[:, None], starts[rows, part, None] + np.arange(dim + 1)] = own

    def _add_sources(self, found: Expansion, sources: Mapping[int, Source | None]) -> None:
        for at, source in sources.items():
            for term in source_terms(source):
                if isinstance(term, BoxSource):
                    _not_held(found.remainder, overlaps(self.cells.bounding_boxes(), term.box), at)
                elif not (isinstance(term, Field) and term.key and self._add(found, at, term)):
                    _not_held(found.remainder, slice(None), at)

    def _add(self, found: Expansion, at: int, source: Field) -> bool:
        """False if it has no values somewhere in a box, which may lie outside the domain."""
        basis, left, volumes = self.space.sources, found.remainder, self.geometries.volume
        if source.degree is not None and source.degree <= basis.degree:
            ((_, own),) = project_polynomials({0: source}, source.degree, self.cells, basis)
            found.weights[:, self._slots, at] += own.weights[0]
            left.sizes[0, :, at] += own.checks[1, 0] * volumes / self.cells.measures
            return True
        half = basis.degree // 2 + 1
        if source.degree is not None:
            half = max(half, -(-source.degree // 2))
        with suppress(InputError):
            own_values = project_formula(source, self.cells, half, apart=True)
            if own_values.doubt.any():
                return False
            values, (to_modes, to_legendre, peaks) = (
                own_values.values[:, :, 0],
                _tables(basis, half),
            )
            found.weights[:, self._slots, at] += values @ to_modes
            rest = np.sqrt(own_values.tail[:, 0]) + own_values.drift[:, 0]
            rest *= np.sqrt(self.cells.measures)  # its norm on the box, and so on the group
            left.envelope[:, self._slots.start, at] += np.abs(values @ to_legendre) @ peaks
            left.envelope[:, self._slots.start, at] += rest / np.sqrt(volumes)
            left.loads[:, at] += rest * np.sqrt(self.spreads * volumes / self._least)
            left.sizes[0, :, at] += volumes * np.abs(values).mean(axis=1)
            left.inexact[:, at] += source.degree is None
            return True
        return False

    def integrals(self, load: Load) -> tuple[Integral, Integral]:
        found = self.expand([load])
        left, supply = found.remainder, self._supply[:, self._slots]
        value, radius = (
            (supply * own[:, self._slots, 0]).sum() for own in (found.weights, left.envelope)
        )
        inflow, error = found.fluxes.sum(axis=(1, 2))
        source = value, radius, left.sizes[0].sum(), left.unsettled[0].sum()
        sums = total(self.comm, [source, (inflow, error, error / INTEGRAL_ROUNDING, 0)])
        return Integral(*sums[0].tolist()), Integral(*sums[1].tolist())


def _is_affine(datum: object) -> bool:
    return datum is None or (isinstance(datum, Field) and datum.degree in (0, 1))


def _not_held(left: Remainder, rows: np.ndarray | slice, at: int) -> None:
    left.loads[rows, at], left.unsettled[0, rows, at] = _NOT_HELD, UNBOUNDED


@cache
def _tables(basis: Orthonormal, half: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From values at the rule to the modes' weights, and to the Legendre series of their rest.

    The last are the largest values of that series' terms on the box.
    """
    points, weights = sampling.rule(basis.cell, half)
    to_modes = weights[:, None] * basis(points)
    rest = np.eye(len(points)) - to_modes @ basis(points).T
    legendre = basis.cell.orthonormal(2 * half, points)
    orders = np.array(list(product(range(2 * half + 1), repeat=basis.cell.dim)))
    return to_modes, rest @ (weights[:, None] * legendre), np.sqrt(2 * orders + 1).prod(axis=1)

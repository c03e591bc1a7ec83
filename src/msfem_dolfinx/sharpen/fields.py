"""What sharpening adds to the first case's fields, at points and in voxels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from msfem_dolfinx.core.parallel import exchange, total
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.corrections import Iterate
from msfem_dolfinx.sharpen.pair import VoxelParts
from msfem_dolfinx.sharpen.space import Voxels

_POINTS = 2048


class LatticeCorrections:
    """The `Corrections` of an outcome."""

    def __init__(self, state: Sharpened) -> None:
        self._pair, self._lattice = state.pair, state.pair.lattice
        self._potential, self._flux = state.potential.iterate, state.flux.iterate
        self.flux_factor = 1 + float(state.flux_scales[0])

    def means(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        lattice, level = self._lattice, self._level
        for chunk in lattice.chunks():
            means = np.column_stack([self._mean(chunk) - level, self._flux_means(chunk)])
            yield self._centres(chunk), lattice.volumes()[chunk], means

    def faces(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        if (own := self._flux) is None:
            return
        lattice, fields = self._lattice, own.space.shapes.fields
        table = np.hstack(
            [fields[a].trace(a, end).moments(0) for a, end in np.ndindex(len(fields), 2)]
        )
        for chunk in lattice.chunks():
            changes = -self.flux_factor * _projected(own, chunk, table).reshape(-1, lattice.dim, 2)
            yield self._centres(chunk), lattice.voxel_sizes(chunk), changes

    def _centres(self, chunk: slice) -> np.ndarray:
        corner = [along[0] for along in self._lattice.faces]
        return corner + self._lattice.offsets(chunk) + self._lattice.voxel_sizes(chunk) / 2

    def potential(self, points: np.ndarray, within: np.ndarray, parts: int = 0) -> np.ndarray:
        level = self._level

        def values(voxels: np.ndarray, reference: np.ndarray) -> np.ndarray:
            found = np.full((len(voxels), 1), -level)
            if (own := self._potential) is None:
                return found
            if parts:
                reference = (np.minimum(reference * parts, parts - 1) // 1 + 0.5) / parts
            order = np.lexsort(reference.T)  # equal places are tabulated once
            is_new = np.diff(reference[order], axis=0, prepend=-1).any(axis=1)
            for first in range(0, len(order), _POINTS):
                at, new = order[first : first + _POINTS], is_new[first : first + _POINTS].copy()
                new[0] = True
                shapes = own.space.shapes.values.at(reference[at[new]]).T[np.cumsum(new) - 1]
                found[at, 0] += np.vecdot(_local(own, voxels[at]), shapes)
            return found

        return self._ask(points, within, values, 1)[:, 0]

    def in_voxels(self, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def values(voxels: np.ndarray, _: np.ndarray) -> np.ndarray:
            distinct, at = np.unique(voxels, return_inverse=True)
            found = np.zeros((len(distinct), 1 + self._lattice.dim))
            for chunk in self._lattice.chunks(len(distinct)):
                own = distinct[chunk]
                found[chunk] = np.column_stack([self._squares(own), self._flux_means(own, True)])
            found[:, 0] /= self._lattice.volumes()[distinct]
            return found[at]

        found = self._ask(within, within, values, 1 + self._lattice.dim)
        return found[:, 1:], np.sqrt(np.maximum(found[:, 0], 0))

    def _ask(
        self,
        points: np.ndarray,
        within: np.ndarray,
        answer: Callable[[np.ndarray, np.ndarray], np.ndarray],
        count: int,
    ) -> np.ndarray:
        """(n, count) answers of the voxels' ranks, given those and the points' places in them."""
        lattice, blocks = self._lattice, self._lattice.blocks
        lines = list(zip(lattice.faces, points.T, within.T, strict=True))
        indices = np.array([np.searchsorted(f[1:-1], inside) for f, _, inside in lines])
        pairs = zip(lines, indices, strict=True)
        reference = np.column_stack([(x - f[i]) / (f[i + 1] - f[i]) for (f, x, _), i in pairs])
        owners, found = blocks.owners(indices), np.zeros((len(points), count))
        asked = {
            r: (indices.T[owners == r], reference[owners == r]) for r in np.unique(owners).tolist()
        }
        origin, answers = np.array([own.start - 1 for own in blocks.ranges]), {}
        for rank, (own, places) in exchange(lattice.comm, asked).items():
            voxels = np.searchsorted(lattice.places, (own - origin) @ blocks.strides)
            answers[rank] = answer(voxels, places.clip(0, 1))
        for rank, values in exchange(lattice.comm, answers).items():
            found[owners == rank] = values
        return found

    @cached_property
    def _level(self) -> float:
        """The mean of w, where nothing holds it. Collective."""
        lattice, volumes = self._lattice, self._lattice.volumes()
        if self._pair.sides.transfers.any():
            return 0.0
        own = sum(volumes[chunk] @ self._mean(chunk) for chunk in lattice.chunks())
        return float(np.divide(*total(lattice.comm, [own, volumes.sum()])))

    @cached_property
    def _mean_table(self) -> np.ndarray:
        assert self._potential is not None
        return self._potential.space.shapes.values.moments(0)

    def _mean(self, chunk: slice) -> np.ndarray:
        if self._potential is None:
            return np.zeros(chunk.stop - chunk.start)
        return _projected(self._potential, chunk, self._mean_table)[:, 0]

    def _flux_means(self, voxels: Voxels, whole: bool = False) -> np.ndarray:
        """(voxels, d) of the change, or of the `whole` sharpened flux."""
        sizes = self._lattice.voxel_sizes(voxels)
        means = np.zeros(sizes.shape)
        if self._flux is not None:
            means -= _projected(self._flux, voxels, self._flux.space.shapes.moments(0))
        if whole:
            assert isinstance(voxels, np.ndarray)
            means += self._start(self._pair.fields(voxels))[0][:, :, 0]
            for own, at, chosen in self._parts(voxels):
                assert own.spans is not None
                roots = np.sqrt(np.ptp(own.spans, axis=0)[chosen].prod(axis=1, keepdims=True))
                np.add.at(means, at, self._start(own.fields[:, chosen])[0][:, :, 0] * roots)
        return self.flux_factor * means * sizes / sizes.prod(axis=1, keepdims=True)

    def _start(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a pair's fields: the first flux, and the residual with that at its best size."""
        residual, given = fields[0], fields[self._pair.cases]
        flux = given if self._pair.given == "flux" else given + residual
        return flux, residual + (self.flux_factor - 1) * flux

    def _parts(self, voxels: np.ndarray) -> Iterator[tuple[VoxelParts, np.ndarray, np.ndarray]]:
        """Graded cells, their voxels' places among these ascending ones, and which lie there."""
        for own in (own for own in self._pair.parts if own.layer is None):
            chosen = np.isin(own.voxels, voxels)
            yield own, np.searchsorted(voxels, own.voxels[chosen]), chosen

    def _squares(self, voxels: np.ndarray) -> np.ndarray:
        """(voxels,) squared norms of what remains of the residual in them."""
        resistance, degree = self._lattice.resistance, self._pair.degree
        residual = self._start(self._pair.fields(voxels))[1]
        resisted = resistance.times(residual, voxels)
        found, locals_ = np.einsum("vam,vam->v", residual, resisted), []
        for own, at, chosen in self._parts(voxels):
            part = self._start(own.fields[:, chosen])[1]
            np.add.at(
                found, at, np.einsum("vam,vam->v", part, resistance.times(part, own.voxels[chosen]))
            )
        for iterate, tested, factor in (
            (self._potential, residual, 1.0),
            (self._flux, resisted, self.flux_factor),
        ):
            if iterate is None:
                continue
            space = iterate.space
            locals_.append(local := factor * _local(iterate, voxels))
            work = tested.reshape(len(voxels), -1) @ space.shapes.moments(degree).T
            for graded, products in self._pair.graded_work(space):
                chosen = np.isin(graded, voxels)
                work[np.searchsorted(voxels, graded[chosen])] += self._start(products[:, chosen])[1]
            found += np.einsum(
                "cv,vc->v", np.vecdot(local @ space.tables, local), space.metric.weights[voxels]
            )
            found -= 2 * np.vecdot(local, work)
        if len(locals_) == 2:  # the corrections are orthogonal only over the whole lattice
            found += 2 * np.vecdot(locals_[0] @ self._mixed, locals_[1])
        return found

    @cached_property
    def _mixed(self) -> np.ndarray:
        assert self._potential is not None and self._flux is not None
        both = zip(self._potential.space.shapes.fields, self._flux.space.shapes.fields, strict=True)
        return np.sum([first.integrals(second) for first, second in both], axis=0)


def _projected(iterate: Iterate, voxels: Voxels, table: np.ndarray) -> np.ndarray:
    return iterate.factors[0] * iterate.space.project(iterate.unknowns[0], voxels, table)


def _local(iterate: Iterate, voxels: Voxels) -> np.ndarray:
    """(voxels, width) coefficients."""
    return _projected(iterate, voxels, np.eye(iterate.space.shapes.width))

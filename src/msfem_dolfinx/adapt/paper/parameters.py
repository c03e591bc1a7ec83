"""The parameters that the `paper` strategy adapts, and the plan that they give.

The basis grid and the oversampling belong to a root. Its children all compose their basis with
its harmonic coordinates, so halving an element solves no basis problem.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil, inf, log2

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.marking import united
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, Key, Resolution
from msfem_dolfinx.offline.plan import Basis, BasisChoice, Plan

_BASIS_CELL_SIZES = (inf, 1 / 5, 1 / 20)
"""The paper's basis cells, of degree 1, in units of eps. After them comes the whole fine space."""
TOP = len(_BASIS_CELL_SIZES)
_FINE_CELLS_PER_WAVELENGTH = {1: 20, 2: 3, 3: 3}


@dataclass(frozen=True)
class RootBasis:
    """How a root gets its harmonic coordinates. `key` is that of the root as an element."""

    key: Key
    refinement: int = 0
    layers: int = 0


@dataclass(frozen=True)
class Parameters:
    """A discretisation of the `paper` strategy, equal on all ranks.

    Attributes:
        plan: As `planned` gave it.
        layer: The thickness of one layer of oversampling.
        inherit: If not, each element solves its own problem without oversampling.
    """

    plan: Plan
    scale: float
    layer: float
    order: int
    roots: Mapping[Key, RootBasis]
    inherit: bool = True

    def planned(self, comm: MPI.Intracomm) -> Parameters:
        """The same parameters, with their basis put on their plan. Collective."""
        plan, mesh = self.plan, self.plan.mesh
        by_root = {root: self._choice(mesh, basis) for root, basis in self.roots.items()}
        choices = {
            key: replace(by_root[root], source=self.roots[root].key)
            if self.inherit and key != self.roots[root].key
            else by_root[root]
            for key, root in leaves(comm, mesh).items()
        }
        basis = Basis("composed", self.order, False, BasisChoice(1, 1), choices)
        wider = min(2 * self.layer, _root(mesh, next(iter(self.roots.values()))).size / 2)
        trial_layer = wider if self.inherit and plan.medium.dim > 1 else 0.0
        return replace(self, plan=plan.changed(basis=basis, trial_layer=trial_layer))

    def refinement_for(self, root: Key, share: float) -> int:
        """The least at which the a priori rate leaves `share` of a root's micro error."""
        basis = self.roots[root]
        element = _root(self.plan.mesh, basis)

        def error(refinement: int) -> float:
            return min(1, 2 * self._stride(element, refinement) * _cell_size(element) / self.scale)

        enough = (
            r
            for r in range(basis.refinement + 1, TOP)
            if error(r) <= share * error(basis.refinement)
        )
        return next(enough, TOP)

    def _choice(self, mesh: CoarseMesh, basis: RootBasis) -> BasisChoice:
        element = _root(mesh, basis)
        degree = element.degree if basis.refinement == TOP else 1
        oversampling = basis.layers * self.layer * self.inherit
        return BasisChoice(
            self._stride(element, basis.refinement), degree, oversampling, nodal=True
        )

    def _stride(self, element: Element, refinement: int) -> int:
        if refinement == TOP:
            return 1
        cells = _BASIS_CELL_SIZES[refinement] * self.scale / _cell_size(element) * (1 + 1e-9)
        return int(np.clip(cells, 1, max(element.grid.counts)))


def coarsest(comm: MPI.Intracomm, plan: Plan, scale: float | None, order: int) -> Parameters:
    """h = H and no oversampling, over a fine space that just resolves the medium. Collective."""
    medium, mesh = plan.medium, plan.mesh
    roots = {root: RootBasis(key) for key, root in leaves(comm, mesh).items()}
    first = mesh.element(0)
    level = 0
    if not medium.piecewise_constant:
        wanted = medium.scale() / _FINE_CELLS_PER_WAVELENGTH[medium.dim]
        level = max(ceil(log2(_cell_size(first) / wanted) - 1e-9), 0)
    # Below the order, the fine space could not tell the composed functions apart.
    while min(first.grid.counts) * 2**level * first.degree < order:
        level += 1
    mesh = mesh.with_resolutions(dict.fromkeys(roots, Resolution(level, first.degree)))
    scale = scale or medium.scale()
    plan = plan.changed(mesh=mesh, surplus=0)
    return Parameters(plan, scale, min(scale, first.size / 2), order, roots).planned(comm)


def leaves(comm: MPI.Intracomm, mesh: CoarseMesh) -> dict[Key, Key]:
    """The root of each element, by the element's key. Collective."""
    elements = map(mesh.element, Partition.even(len(mesh), comm.size).owned(comm.rank))
    return dict(united(comm, ((element.key, element.root) for element in elements)))


def halved(comm: MPI.Intracomm, mesh: CoarseMesh, counts: Mapping[Key, int]) -> CoarseMesh:
    """Halve each element as many times as `counts` says. Collective."""
    before = leaves(comm, mesh).keys()
    for remaining in range(max(counts.values()), 0, -1):
        children = leaves(comm, mesh).keys() - before
        mesh = mesh.refined([*children, *(key for key, n in counts.items() if n == remaining)])
    return mesh


def _root(mesh: CoarseMesh, basis: RootBasis) -> Element:
    return mesh.ancestor(basis.key)


def _cell_size(element: Element) -> float:
    return float((np.linalg.norm(element.frame.axes, axis=0) / element.grid.counts).max())

"""Makes tractions admissible to rounding, however they were found.

The two sides of a face must have opposite tractions, and every piece of an element without a
Dirichlet side must balance its loads (the paper's "Construction of an equilibrated flux field"):

    net . tractions + supply . weights = 0.

What a piece lacks is sent through a network with one node per piece and one resistor per
traction mode, whose resistance is the mode's energy. A vent's resistor leads to the ground.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.offline.reduce.gram import ROUNDING
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.fields import energies
from msfem_dolfinx.online.leaks import carrying_norms
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem, NullSpace

BALANCED = 1e-12
"""The imbalance, relative to the fluxes and supplies that it sums, which counts as rounding."""

_SWEEPS = 8
_CAPS = (1.0, 1e-8)
"""On the conductances, as shares of the largest. At extreme contrast rounding can leave the true
network singular. What it then fails to carry is little, and may take a costlier way."""
_SAME_NET = 1e-6
"""A net flux that differs by more between the two sides of its face is rounding, and no link."""


class Balancer:
    """Matches the two sides of each face, then balances each element. Collective throughout.

    The bound therefore does not rest on the accuracy of the coarse dual solve.
    """

    def __init__(
        self, comm: MPI.Intracomm, records: Record, options: SolverOptions, null_space: NullSpace
    ) -> None:
        self.comm, self.reduced = comm, records.reduced
        self.faces = DofLayout(comm, records.flux.dofs, int(records.flux.owned.sum()))
        costs = energies(self.reduced.flux)[:, :, None]
        self._is_shared = records.flux.dofs >= 0
        both = np.where(self._is_shared[:, :, None], self.faces.share(costs), costs)
        # The side on which a mode costs more energy keeps more of its value.
        trust = np.divide(costs, both, out=np.full_like(costs, 0.5), where=both > 0)
        slots = (comm.exscan(costs.size) or 0) + np.arange(costs.size, dtype=float)
        slots = slots.reshape(costs.shape)
        self._signs = np.where(2 * slots > self.faces.share(slots), 1.0, -1.0)
        self._shares, self._unshared = self._signs * trust, np.nonzero(~self._is_shared)
        both[both == 0] = np.inf
        # A mode that has a net flux has it out of one piece.
        net = self.reduced.net
        self._pieces = (
            np.abs(net).argmax(axis=1) if net.size else np.zeros(records.flux.dofs.shape, int)
        )
        self._net = np.take_along_axis(net, self._pieces[:, None], axis=1).reshape(
            self._pieces.shape
        )
        self._energies, self._steps = both[:, :, 0], self._net[:, :, None] / both
        supplies = self.reduced.data.sizes[:, :2].sum(axis=1)
        self._sizes = np.abs(self._net).ravel(), supplies.ravel()
        self._options, self._null_space = options, null_space
        self._networks: dict[float, tuple[CoarseSystem, np.ndarray]] = {}

    @cached_property
    def _pairs(self) -> np.ndarray:
        """(elements, t, 2) the pieces that each mode leaves and enters, and -1 for the ground."""
        closed = self.reduced.closed
        first = self.comm.exscan(closed.size) or 0
        nodes = np.where(closed > 0, first + np.arange(closed.size).reshape(closed.shape), -1)
        own = np.take_along_axis(nodes, self._pieces, axis=1)
        both = self.faces.share(own[:, :, None].astype(float))[:, :, 0].astype(np.int64)
        return np.stack([own, np.where(self._is_shared, both - own, -1)], axis=2)

    @cached_property
    def _carrying_norms(self) -> np.ndarray:
        net, pairs = np.abs(self._net), self._pairs
        both = self.faces.share(np.abs(self.reduced.net).sum(axis=1)[:, :, None])[:, :, 0]
        agree = ~self._is_shared | (np.abs(both - 2 * net) <= _SAME_NET * net)
        links = agree & (net > 0) & (pairs[:, :, 0] > pairs[:, :, 1])
        with np.errstate(over="ignore"):
            costs = np.minimum(self._energies[links] / net[links] / net[links], 1e290)
        return carrying_norms(self.comm, self.reduced.closed.size, pairs[links], costs)

    def leak(self, tractions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(k,) bounds the norm of a flux that would leave no piece any excess."""
        reduced = self.reduced
        norms = self._carrying_norms.reshape(reduced.closed.shape)
        # The excess is itself only known to the last digits of its terms.
        of_modes = np.take_along_axis(norms, self._pieces, axis=1) * np.abs(self._net)
        of_loads = norms.max(axis=1, initial=0)[:, None] * reduced.data.sizes[:, :2].sum(axis=1)
        cases = weights.shape[2]
        terms = of_modes.ravel() @ np.abs(tractions).reshape(-1, cases)
        terms += of_loads.ravel() @ np.abs(weights).reshape(-1, cases)
        seen = norms.ravel() @ np.abs(self.excess(tractions, weights))
        return total(self.comm, seen + ROUNDING * terms)

    def _network(self, cap: float) -> tuple[CoarseSystem, np.ndarray]:
        """One potential per piece drives the corrections; a Dirichlet side grounds it.

        Also returns the (elements, t, 1) change of each traction per drop of that potential.
        """
        if cap not in self._networks:
            conductances = self._steps * self._net[:, :, None]
            most = cap * self.comm.allreduce(conductances.max(initial=1e-290), op=MPI.MAX)
            steps = self._steps * (most / np.maximum(conductances, most))
            layout = DofLayout(self.comm, self._pairs.reshape(-1, 2), self.reduced.closed.size)
            halves = (steps[:, :, 0] * self._net / (1 + self._is_shared)).reshape(-1, 1, 1)
            matrices = halves * np.array([[1, -1], [-1, 1]])
            options = replace(self._options, kind="auto")
            system = CoarseSystem(
                "balance", layout, matrices, np.ones((len(halves), 2)), options, self._null_space
            )
            self._networks[cap] = system, steps
        return self._networks[cap]

    def excess(self, tractions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(elements * pieces, k) the net outflow that no supply offsets. Not collective."""
        reduced = self.reduced
        excess = reduced.closed[:, :, None] * (reduced.net @ tractions + reduced.supply @ weights)
        return excess.reshape(reduced.closed.size, weights.shape[2])

    def restore(self, tractions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Admissible (elements, t, k) tractions near the given, and their relative imbalance."""
        given, tractions = tractions, self.faces.share(self._shares * tractions)
        tractions *= self._signs
        tractions[self._unshared] = given[self._unshared]
        # Inflow and outflow may cancel within one supply, and leave only their rounding.
        (net, supply), cases = self._sizes, weights.shape[2]
        terms = net @ np.abs(tractions).reshape(-1, cases)
        terms += supply @ np.abs(weights).reshape(-1, cases)

        def imbalance(tractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            excess = self.excess(tractions, weights)
            lacking, whole = total(self.comm, [np.abs(excess).sum(axis=0), terms])
            return excess, lacking / np.maximum(whole, 1e-300)

        excess, relative = imbalance(tractions)
        for cap, aim in zip(_CAPS, (BALANCED / 100, BALANCED), strict=True):
            for _ in range(_SWEEPS):
                if relative.max(initial=0) <= aim:
                    break
                network, steps = self._network(cap)
                ends = network.layout.gather(network.solve_assembled(excess))
                swept = tractions - steps * (ends[:, 0] - ends[:, 1]).reshape(tractions.shape)
                swept_excess, swept_relative = imbalance(swept)
                # On a network that rounding has made singular, sweeps diverge.
                if not (gains := swept_relative < relative).any():
                    break
                tractions = np.where(gains, swept, tractions)
                excess = np.where(gains, swept_excess, excess)
                relative = np.where(gains, swept_relative, relative)
        return tractions, relative

    def destroy(self) -> None:
        for system, _ in self._networks.values():
            system.destroy()

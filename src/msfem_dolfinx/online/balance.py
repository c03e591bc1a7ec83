"""Makes tractions admissible to rounding, however they were found.

The two sides of a face must have opposite tractions, and every element without a Dirichlet side
must balance its loads (the paper's "Construction of an equilibrated flux field"):

    net . tractions + supply . weights = 0.

What an element lacks is sent through a network with one node per element and one resistor per
traction mode, whose resistance is the mode's energy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.fields import dot
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem
from msfem_dolfinx.parallel import total

BALANCED = 1e-12
"""The imbalance, relative to the fluxes and supplies that it sums, which counts as rounding."""

_SWEEPS = 8


class Balancer:
    """Matches the two sides of each face, then balances each element. Collective throughout.

    The bound therefore does not rest on the accuracy of the coarse dual solve.
    """

    def __init__(
        self, comm: MPI.Intracomm, records: Record, options: SolverOptions, floating: bool
    ) -> None:
        self.comm, self.reduced = comm, records.reduced
        self.faces = DofLayout(comm, records.flux.dofs, int(records.flux.owned.sum()))
        costs = dot(self.reduced.flux.modes, self.reduced.flux.modes)[:, :, None]
        both = self.faces.share(costs)
        both[both == 0] = np.inf
        self._trust = costs / both
        self._steps = self.reduced.net[:, :, None] / both

        # One potential per element drives the corrections; a Dirichlet side grounds it.
        self._options, self._floating = options, floating
        self._index, self._across = records.index, records.across
        self._system: CoarseSystem | None = None

    def _network(self) -> CoarseSystem:
        if self._system is None:
            closed = np.broadcast_to(self.reduced.closed[:, None], self._across.shape)
            beyond_closed = self.faces.share(closed[:, :, None])[:, :, 0] - closed > 0
            own = np.where(closed > 0, self._index[:, None], -1)
            pairs = np.stack([own, np.where(beyond_closed, self._across, -1)], axis=2)
            layout = DofLayout(self.comm, pairs.reshape(-1, 2), len(self._index))
            halves = (self._steps[:, :, 0] * self.reduced.net / 2).reshape(-1, 1, 1)
            matrices = halves * np.array([[1, -1], [-1, 1]])
            options = replace(self._options, kind="auto")
            self._system = CoarseSystem(
                "balance", layout, matrices, np.ones((len(halves), 2)), options, self._floating
            )
        return self._system

    def excess(self, tractions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(elements, k) the net outflow that no supply offsets. Not collective."""
        net, supply = self.reduced.net[:, None, :], self.reduced.supply[:, None, :]
        return self.reduced.closed[:, None] * (net @ tractions + supply @ weights)[:, 0]

    def restore(self, tractions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Admissible (elements, t, k) tractions near the given, and their relative imbalance."""
        # The side on which a mode costs more energy keeps more of its value.
        tractions = tractions - (1 - self._trust) * self.faces.share(tractions)
        tractions -= self.faces.share(tractions) / 2
        # Inflow and outflow may cancel within one supply, and leave only their rounding.
        net, supply = np.abs(self.reduced.net), self.reduced.data.sizes[:, :2].sum(axis=1)
        terms = np.einsum("et,etk->k", net, np.abs(tractions))
        terms = total(self.comm, terms + np.einsum("el,elk->k", supply, np.abs(weights)))
        for sweep in range(_SWEEPS + 1):
            excess = self.excess(tractions, weights)
            relative = total(self.comm, np.abs(excess).sum(axis=0)) / np.maximum(terms, 1e-300)
            if sweep == _SWEEPS or relative.max(initial=0) <= BALANCED / 100:
                break
            network = self._network()
            ends = network.layout.gather(network.solve_assembled(excess))
            tractions -= self._steps * (ends[:, 0] - ends[:, 1]).reshape(tractions.shape)
        return tractions, relative

    def destroy(self) -> None:
        if self._system is not None:
            self._system.destroy()

"""What the discrete loads leave out of the true data, in a run or in a store's query.

The f and g that the fine fields answer differ from the true ones in two ways.

- A part with no mean on any cell or facet. Its work is bounded locally, by `constants`.
- The error of those means, which no local constant bounds: it has to flow to the Dirichlet
  boundary, through whatever lies between. It is below a load e >= 0, the envelope. Since |w| has
  the energy of w, any flux s_e in equilibrium with e gives

      |work on w|  <=  integral of e |w|  <=  |s_e| |||w|||,

  and the coarse problems find s_e as they do any other flux.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from msfem_dolfinx.offline.reduce.records import DataBounds


@dataclass(frozen=True)
class Remainder:
    """Of k cases on this rank's elements. Arrays are (elements, k) unless stated.

    Attributes:
        loads: Bounds the work of the part of f and g without a mean, on a potential of energy 1.
        envelope: (elements, loads, k) the load weights that make the envelope.
        dirichlet: Bounds the energy norm of a lifting of the rest of u_D.
        flux_work: Bounds the work of the rest of u_D on a flux of norm 1.
        peak: Bounds the values of its lifting.
        unsettled, sizes: (3, elements, k) as in `Sampled`, of f, g and u_D.
        inexact: Not zero where quadrature was needed.
    """

    loads: np.ndarray
    envelope: np.ndarray
    dirichlet: np.ndarray
    flux_work: np.ndarray
    peak: np.ndarray
    unsettled: np.ndarray
    sizes: np.ndarray
    inexact: np.ndarray

    @classmethod
    def nothing(cls, elements: int, loads: int, cases: int) -> Remainder:
        shapes = {"envelope": (elements, loads, cases)}
        shapes |= dict.fromkeys(("unsettled", "sizes"), (3, elements, cases))
        return cls(*(np.zeros(shapes.get(f.name, (elements, cases))) for f in fields(cls)))

    def with_quadrature(self, data: DataBounds, weights: np.ndarray) -> Remainder:
        """Add what quadrature missed of the loads that (elements, loads, k) weights combine."""
        amounts = np.abs(weights)

        def summed(by_load: np.ndarray) -> np.ndarray:
            if by_load.ndim == 2:
                return (by_load[:, None] @ amounts)[:, 0]
            return (by_load @ amounts).transpose(1, 0, 2)

        return Remainder(
            self.loads + summed(data.load_error),
            self.envelope,
            self.dirichlet + summed(data.unlifted),
            self.flux_work + summed(data.work_error),
            self.peak,
            self.unsettled + summed(data.unsettled),
            self.sizes + summed(data.sizes),
            self.inexact + summed(data.inexact),
        )

"""Pure Neumann problems: they have a solution only if their data balance."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.problem.integrals import Integral, of_source, over_parts
from msfem_dolfinx.problem.loads import Load

_BALANCED = 1e-6
"""The share of all that flows in and out which may be missing, as in data of single precision."""


def require_balance(
    comm: MPI.Intracomm, medium: Medium, elements: Sequence[Element], load: Load, where: str
) -> float:
    """Returns a bound on the imbalance that is left. Collective. `where` starts the message."""
    source, inflow = (
        of_source(comm, medium, elements, load),
        over_parts(comm, medium, elements, load.neumann),
    )
    refuse_imbalance(source, inflow, where)
    return abs(source.value + inflow.value) + source.radius + inflow.radius


def refuse_imbalance(source: Integral, inflow: Integral, where: str) -> None:
    """Unless quadrature may be to blame. The solver takes a small one off the source."""
    net, radius, gross, unsettled = (sum(pair) for pair in zip(source, inflow, strict=True))
    if abs(net) > _BALANCED * gross + radius + unsettled:
        raise InputError(
            f"{where}: no Dirichlet or Robin part holds the problem, so the source and the Neumann "
            f"data must balance, but their integrals are {source.value:.7g} and "
            f"{inflow.value:.7g}. The imbalance is {net:.7g}, or {100 * abs(net) / gross:.3g}% of "
            "all that flows in and out. Mend the data, or give it a Dirichlet or Robin part to "
            "leave by"
        )

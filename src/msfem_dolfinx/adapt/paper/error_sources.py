"""One iteration's indicators, gathered so that all ranks choose the same step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.adapt.marking import united
from msfem_dolfinx.adapt.paper.parameters import Parameters
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.indicators import Indicators
from msfem_dolfinx.mesh.coarse import Element, Key

_AIM = 0.95


@dataclass(frozen=True)
class Errors:
    """(n,) volumes and squared indicators of all elements, or of all roots."""

    keys: Sequence[Key]
    volumes: np.ndarray
    macro: np.ndarray
    over: np.ndarray
    micro: np.ndarray


@dataclass(frozen=True)
class ErrorSources:
    """Equal on all ranks, apart from `evaluation`.

    Attributes:
        roots, depths: Of each element.
        free_cuts: How often each can be halved along the lines of its fine grid.
        norms: Global errors: "macro", "over", "micro", and the enriched space's own, "enriched".
        allowed: The global error that would meet the tolerance.
    """

    evaluation: Evaluation
    parameters: Parameters
    elements: Errors
    roots: Sequence[Key]
    depths: np.ndarray
    free_cuts: np.ndarray
    norms: dict[str, float]
    allowed: float

    def target(self, source: str) -> float:
        """A third of what is allowed, or all that the other sources leave of it."""
        others = sum(norm**2 for name, norm in self.norms.items() if name != source)
        return max(self.allowed / 3, max((_AIM * self.allowed) ** 2 - others, 0) ** 0.5)

    def by_root(self) -> Errors:
        numbers = {root: number for number, root in enumerate(self.parameters.roots)}
        at, own = [numbers[root] for root in self.roots], self.elements
        sums = (np.bincount(at, part) for part in (own.volumes, own.macro, own.over, own.micro))
        return Errors(list(numbers), *sums)


def gather_sources(
    evaluation: Evaluation, parameters: Parameters, found: Indicators, tolerance: float
) -> ErrorSources:
    """Collective."""
    stage, goal = evaluation.stage, evaluation.goal
    places = [
        (e.key, e.root, e.depth, _free_cuts(e), abs(np.linalg.det(e.frame.axes)))
        for e in stage.elements
    ]
    keys, roots, depths, cuts, volumes = zip(*united(stage.comm, places), strict=True)
    parts = {
        name: np.concatenate(stage.comm.allgather(getattr(found, name)))
        for name in ("macro", "over", "micro")
    }
    norms = {name: float(np.sqrt(part.sum())) for name, part in parts.items()}
    norms["enriched"] = found.enriched.goal.measure
    # A measure above 1 says that the solution is too small, not that the error is that large.
    share = (tolerance / max(min(goal.measure, 1), tolerance)) ** (1 / goal.power)
    allowed = share * float(np.linalg.norm(list(norms.values())))
    errors = Errors(keys, np.array(volumes), **parts)
    return ErrorSources(
        evaluation, parameters, errors, roots, np.array(depths), np.array(cuts), norms, allowed
    )


def _free_cuts(element: Element) -> int:
    return min((count & -count).bit_length() - 1 for count in element.grid.counts)

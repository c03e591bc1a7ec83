"""The paper's greedy strategy: lower the largest of the macro, oversampling and micro errors.

The strict bound also holds the error of the fine space and of the flux, which the paper leaves
out. Where that is the largest, the step is the one that `Enrich` would take.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msfem_dolfinx.adapt.enrich import Enrich, level_boundary
from msfem_dolfinx.adapt.marking import halvings, near_maximum
from msfem_dolfinx.adapt.multiscale import Diagnosis, Step
from msfem_dolfinx.adapt.paper.error_sources import ErrorSources, gather_sources
from msfem_dolfinx.adapt.paper.parameters import TOP, Parameters, halved
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.indicators import indicators
from msfem_dolfinx.mesh.coarse import Key, Resolution
from msfem_dolfinx.mesh.sizes import MAX_DEGREE
from msfem_dolfinx.mesh.tree import MAX_DEPTH
from msfem_dolfinx.online.solver import SolverOptions

_CAUSES = {
    "macro": "the size of the elements",
    "over": "the oversampling",
    "micro": "the fine grids",
    "flux": "the traction modes",
}
_MOST_HALVINGS = 2
_MANY_ELEMENTS = 400
_LEFT_BY_A_LAYER = 1 / 3
_RETRY_BELOW = 0.7


class Paper:
    """A `Strategy`, for a loop that starts from `first.plan`. Making a step is collective.

    Args:
        gamma: Marks what reaches this share of the largest indicator, as it is or per volume.
        enrich: Improves the enriched space, which carries the flux.
    """

    def __init__(
        self, first: Parameters, gamma: float, options: SolverOptions, enrich: Enrich
    ) -> None:
        self.gamma, self.options, self.enrich = gamma, options, enrich
        self._proposed = first
        # The measure at which a change was undone. It must fall before the change is tried again.
        self._undone: dict[tuple[str, Key], float] = {}

    def diagnose(self, evaluation: Evaluation, tolerance: float) -> Diagnosis:
        found, emphasis = indicators(evaluation, self.options), evaluation.goal.emphasis
        sources = gather_sources(evaluation, self._proposed, found, tolerance)
        enriched = self.enrich.diagnose(found.enriched, sources.target("enriched"))
        macro, over, basis = (
            sources.norms[name] / np.sqrt(emphasis.sum()) for name in ("macro", "over", "micro")
        )
        fine, flux = enriched.indicators["fine"], enriched.indicators["modes"]
        reported = {"macro": macro, "over": over, "micro": np.hypot(basis, fine), "flux": flux}
        rounding = total(evaluation.stage.comm, evaluation.solution.noise.sum(axis=0))
        if evaluation.bound.error**2 @ emphasis <= 4 * rounding @ emphasis:
            return Diagnosis(reported, "rounding errors", lambda: None)

        improve_enriched = partial(self._improve_enriched, enriched=enriched)
        remedies: dict[str, list[Callable[[ErrorSources], Step | None]]] = {
            "macro": [self._halve],
            "over": [self._widen],
            "micro": [self._refine_basis_grid, improve_enriched]
            if basis >= fine
            else [improve_enriched, self._refine_basis_grid],
            "flux": [improve_enriched],
        }
        ranking = sorted(reported, key=lambda name: -reported[name])

        def step() -> Step | None:
            steps = (remedy(sources) for name in ranking for remedy in remedies[name])
            return next(filter(None, steps), None) or self._conform(sources)

        return Diagnosis(reported, _CAUSES[ranking[0]], step)

    def _refine_basis_grid(self, sources: ErrorSources) -> Step | None:
        """Finer basis grids."""
        now = sources.parameters
        changed = {
            root: replace(now.roots[root], refinement=now.refinement_for(root, share))
            for root, share in self._mark_roots(sources, "micro").items()
        }
        chosen = replace(now, roots={**now.roots, **changed})
        action = f"finer basis grids in {len(changed)} of the initial elements"
        return self._propose(sources, chosen, f"micro: {action}", changed, ("micro", changed))

    def _widen(self, sources: ErrorSources) -> Step | None:
        """More layers of oversampling. They do nothing at h = H, so h falls as well."""
        now, changed = sources.parameters, {}
        for root, share in self._mark_roots(sources, "over").items():
            basis = now.roots[root]
            layers = basis.layers + (1 if share >= _LEFT_BY_A_LAYER else 2)
            changed[root] = replace(basis, layers=layers, refinement=basis.refinement or TOP)
        chosen = replace(now, roots={**now.roots, **changed})
        action = f"wider patches in {len(changed)} of the initial elements"
        return self._propose(sources, chosen, f"over: {action}", changed, ("over", changed))

    def _halve(self, sources: ErrorSources) -> Step | None:
        """Smaller elements, or a higher order where those would be too many or did harm."""
        now, errors = sources.parameters, sources.elements
        dim, squares, target = now.plan.medium.dim, errors.macro.copy(), sources.target("macro")
        # An error whose own remedy did harm is left to refinement.
        for source, part in (("over", errors.over), ("micro", errors.micro)):
            squares += part * ~self._open(sources, source, sources.roots)
        counts = halvings(squares, target, now.order, dim)
        counts *= self._open(sources, "macro", errors.keys) & (sources.depths < MAX_DEPTH)
        # A cut through fine cells refines whole roots, so it waits until it is what matters most.
        costly = squares[(counts > 0) & (sources.free_cuts == 0)].sum()
        counts = np.minimum(
            counts, np.maximum(sources.free_cuts, 2 * costly > squares @ (counts > 0))
        )
        marked = np.flatnonzero(self._mark(squares * (counts > 0), errors.volumes)).tolist()
        fewest = (2.0 ** (dim * halvings(squares, sources.allowed, now.order, dim))).sum()
        crowded = fewest > max(_MANY_ELEMENTS, 2**dim * len(now.roots))
        stuck = not marked and squares.sum() > target**2
        if (crowded or stuck) and (step := self._raise_order(sources)):
            return step
        if not marked:
            return None
        cuts = {errors.keys[at]: min(counts[at], _MOST_HALVINGS) for at in marked}
        mesh = halved(sources.evaluation.stage.comm, now.plan.mesh, cuts)
        if self.enrich.even_boundary:
            raised = {root: mesh.resolution(root) for root in now.roots}
            mesh = mesh.with_resolutions(level_boundary(sources.evaluation, raised))
        chosen = replace(now, plan=replace(now.plan, mesh=mesh))
        action = f"macro: refinement of {len(cuts)} of the elements"
        roots = [sources.roots[at] for at in marked]
        return self._propose(sources, chosen, action, roots, ("macro", cuts))

    def _raise_order(self, sources: ErrorSources) -> Step | None:
        now = sources.parameters
        mesh, order = now.plan.mesh, now.order + 1
        if order > MAX_DEGREE[now.plan.medium.dim] or not self._open(sources, "order", [()])[0]:
            return None
        present = {root: mesh.resolution(root) for root in now.roots}
        mesh = mesh.with_resolutions(
            {root: Resolution(r.level, order) for root, r in present.items() if r.degree < order}
        )
        chosen = replace(now, order=order, plan=replace(now.plan, mesh=mesh))
        action = f"macro: composition of order {order}"
        return self._propose(sources, chosen, action, now.roots, ("order", [()]))

    def _improve_enriched(self, sources: ErrorSources, enriched: Diagnosis) -> Step | None:
        if (
            sources.norms["enriched"] <= sources.target("enriched")
            or (step := enriched.step()) is None
        ):
            return None
        chosen = replace(sources.parameters, plan=step.plan)
        return self._propose(sources, chosen, f"flux: {step.action}", step.roots)

    def _conform(self, sources: ErrorSources) -> Step | None:
        """The last resort. With a conforming basis refinement converges, if not steadily."""
        now = sources.parameters
        if not now.inherit:
            return None
        self._undone.clear()
        roots = {root: replace(basis, refinement=TOP) for root, basis in now.roots.items()}
        action = "over: a basis problem per element, without oversampling"
        return self._propose(sources, replace(now, roots=roots, inherit=False), action, roots)

    def _mark_roots(self, sources: ErrorSources, source: str) -> dict[Key, float]:
        """The marked roots, each with the share of its error that its part of the target allows."""
        errors, target = sources.by_root(), sources.target(source)
        squares = errors.micro if source == "micro" else errors.over
        if squares.sum() <= target**2:
            return {}
        allowed = target**2 * errors.volumes / errors.volumes.sum()
        candidates = (squares > allowed) & self._open(sources, source, errors.keys)
        marked = np.flatnonzero(self._mark(squares * candidates, errors.volumes)).tolist()
        return {errors.keys[at]: np.sqrt(allowed[at] / squares[at]) for at in marked}

    def _mark(self, squares: np.ndarray, volumes: np.ndarray) -> np.ndarray:
        """The paper's rule per volume alone would spend every step on the smallest elements."""
        norms = np.sqrt(squares)
        return near_maximum(norms / volumes, self.gamma) | near_maximum(norms, self.gamma)

    def _open(self, sources: ErrorSources, source: str, keys: Sequence[Key]) -> np.ndarray:
        """Which of these changes may be tried."""
        undone = np.array([self._undone.get((source, key), np.nan) for key in keys])
        return np.isnan(undone) | (sources.evaluation.goal.measure < _RETRY_BELOW * undone)

    def _propose(
        self,
        sources: ErrorSources,
        chosen: Parameters,
        action: str,
        roots: Iterable[Key],
        changes: tuple[str, Iterable[Key]] | None = None,
    ) -> Step | None:
        """The step to `chosen`, if it touches any root. It can be undone if it names `changes`."""
        if not (touched := frozenset(roots)):
            return None
        self._proposed = chosen.planned(sources.evaluation.stage.comm)
        if changes is None or not chosen.inherit:
            return Step(self._proposed.plan, action, touched)
        barred = {(changes[0], key): sources.evaluation.goal.measure for key in changes[1]}
        return Step(self._proposed.plan, action, touched, partial(self._undone.update, barred))

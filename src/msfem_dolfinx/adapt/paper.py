"""The paper's greedy strategy: lower the largest of the macro, oversampling and micro errors.

The strict bound also holds the error of the fine space and of the flux, which the paper leaves
out. Where that is the largest, the step is the one that `Enrich` would take.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.ladder import TOP, Parameters, halved
from msfem_dolfinx.adapt.loop import Diagnosis, Step, Strategy
from msfem_dolfinx.adapt.marking import halvings, near_maximum, united
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.indicators import Indicators, indicators
from msfem_dolfinx.mesh.coarse import Key, Resolution
from msfem_dolfinx.mesh.sizes import MAX_DEGREE
from msfem_dolfinx.mesh.tree import MAX_DEPTH
from msfem_dolfinx.online.system import SolverOptions

_CAUSES = {
    "macro": "the size of the elements",
    "over": "the oversampling",
    "micro": "the fine grids",
    "flux": "the traction modes",
}
_AIM = 0.95
_MOST_HALVINGS = 2
_MANY_ELEMENTS = 1000
_LEFT_BY_A_LAYER = 1 / 3
_FORGIVEN_AT = 0.7


@dataclass(frozen=True)
class _Errors:
    """Squared indicators of all elements or all roots, with their (n,) volumes."""

    keys: Sequence[Key]
    volumes: np.ndarray
    macro: np.ndarray
    over: np.ndarray
    micro: np.ndarray


@dataclass(frozen=True)
class _Survey:
    """One iteration, equal on all ranks.

    Attributes:
        roots: The root of each element.
        norms: Global errors, by the step that lowers them.
        allowed: The global error that would meet the tolerance.
    """

    parameters: Parameters
    elements: _Errors
    roots: Sequence[Key]
    depths: np.ndarray
    norms: dict[str, float]
    allowed: float
    measure: float

    def target(self, source: str) -> float:
        """A third of what is allowed, or all that the other sources leave of it."""
        others = sum(norm**2 for name, norm in self.norms.items() if name != source)
        return max(self.allowed / 3, max((_AIM * self.allowed) ** 2 - others, 0) ** 0.5)

    def by_root(self) -> _Errors:
        numbers = {root: number for number, root in enumerate(self.parameters.roots)}
        at, own = [numbers[root] for root in self.roots], self.elements
        sums = (np.bincount(at, part) for part in (own.volumes, own.macro, own.over, own.micro))
        return _Errors(list(numbers), *sums)


class Paper:
    """A `Strategy`, for a loop that starts from `first.plan`.

    Args:
        gamma: Marks what reaches this share of the largest indicator per volume.
        enrich: Improves the enriched space, which carries the flux.
    """

    def __init__(
        self, first: Parameters, gamma: float, options: SolverOptions, enrich: Strategy
    ) -> None:
        self.gamma, self.options, self.enrich = gamma, options, enrich
        self._proposed = first
        # The measure at which each change was undone. It is not tried again before that has fallen.
        self._undone: dict[tuple[str, Key], float] = {}

    def diagnose(self, evaluation: Evaluation, tolerance: float) -> Diagnosis:
        comm, found = evaluation.stage.comm, indicators(evaluation, self.options)
        survey = _survey(self._proposed, evaluation, found, tolerance)
        floor = self.enrich.diagnose(found.enriched, survey.target("floor"))
        unit = np.sqrt(evaluation.verdict.emphasis.sum())
        macro, over, basis = (survey.norms[name] / unit for name in ("macro", "over", "micro"))
        fine = floor.indicators["fine"]
        reported = {"macro": macro, "over": over, "micro": np.hypot(basis, fine)}
        reported["flux"] = floor.indicators["modes"]
        ranking = sorted(reported, key=lambda name: -reported[name])

        def step() -> Step | None:
            climb, widen, halve = (
                partial(remedy, comm, survey) for remedy in (self._climb, self._widen, self._halve)
            )
            lower = partial(self._lower_floor, comm, survey, floor.step)
            remedies = {
                "macro": [halve],
                "over": [widen],
                "micro": [climb, lower] if basis >= fine else [lower, climb],
                "flux": [lower],
            }
            tried = (remedy() for name in ranking for remedy in remedies[name])
            return next(filter(None, tried), None) or self._conform(comm, survey)

        if (
            survey.norms["macro"] ** 2 + basis**2 <= _rounding(evaluation)
            and floor.cause == "rounding errors"
        ):
            return Diagnosis(reported, floor.cause, lambda: None)
        return Diagnosis(reported, _CAUSES[ranking[0]], step)

    def _climb(self, comm: MPI.Intracomm, survey: _Survey) -> Step | None:
        """Finer basis grids."""
        now, errors = survey.parameters, survey.by_root()
        below_top = np.array([now.roots[root].rung < TOP for root in errors.keys])
        shares = self._mark_roots(survey, "micro", errors, errors.micro * below_top)
        changed = {r: replace(now.roots[r], rung=now.rung_for(r, s)) for r, s in shares.items()}
        action = f"micro: finer basis grids in {len(changed)} of the initial elements"
        chosen = replace(now, roots={**now.roots, **changed})
        return self._propose(comm, survey, chosen, action, changed, ("micro", changed))

    def _widen(self, comm: MPI.Intracomm, survey: _Survey) -> Step | None:
        """More layers of oversampling. They do nothing at h = H, so that rung is left as well."""
        now, errors = survey.parameters, survey.by_root()
        changed = {}
        for root, share in self._mark_roots(survey, "over", errors, errors.over).items():
            basis = now.roots[root]
            layers = basis.layers + (1 if share >= _LEFT_BY_A_LAYER else 2)
            changed[root] = replace(basis, layers=layers, rung=basis.rung or TOP)
        action = f"over: wider patches in {len(changed)} of the initial elements"
        chosen = replace(now, roots={**now.roots, **changed})
        return self._propose(comm, survey, chosen, action, changed, ("over", changed))

    def _halve(self, comm: MPI.Intracomm, survey: _Survey) -> Step | None:
        """Smaller elements, or a higher order where those would be too many or did harm."""
        now, errors = survey.parameters, survey.elements
        dim, squares = now.plan.medium.dim, errors.macro.copy()
        for source, part in (("over", errors.over), ("micro", errors.micro)):
            squares += part * ~self._open(survey, source, survey.roots)
        counts = halvings(squares, survey.target("macro"), now.order, dim)
        counts *= self._open(survey, "macro", errors.keys) & (survey.depths < MAX_DEPTH - 2)
        marked = near_maximum((counts > 0) * np.sqrt(squares) / errors.volumes, self.gamma)
        fewest = (2.0 ** (dim * halvings(squares, _AIM * survey.allowed, now.order, dim))).sum()
        crowded = fewest > max(_MANY_ELEMENTS, 2**dim * len(now.roots))
        stuck = not marked.any() and squares.sum() > survey.target("macro") ** 2
        if (crowded or stuck) and (step := self._raise_order(comm, survey)):
            return step
        if not marked.any():
            return None
        chosen = {errors.keys[at]: min(counts[at], _MOST_HALVINGS) for at in np.flatnonzero(marked)}
        plan = replace(now.plan, mesh=halved(comm, now.plan.mesh, chosen))
        roots = [survey.roots[at] for at in np.flatnonzero(marked)]
        action = f"macro: {len(chosen)} elements refined"
        return self._propose(
            comm, survey, replace(now, plan=plan), action, roots, ("macro", chosen)
        )

    def _raise_order(self, comm: MPI.Intracomm, survey: _Survey) -> Step | None:
        now = survey.parameters
        mesh, order = now.plan.mesh, now.order + 1
        if order > MAX_DEGREE[now.plan.medium.dim] or not self._open(survey, "order", [()])[0]:
            return None
        low = {root: mesh.resolution(root) for root in now.roots}
        mesh = mesh.with_resolutions(
            {root: Resolution(r.level, order) for root, r in low.items() if r.degree < order}
        )
        chosen = replace(now, order=order, plan=replace(now.plan, mesh=mesh))
        action = f"macro: composition of order {order}"
        return self._propose(comm, survey, chosen, action, now.roots, ("order", [()]))

    def _lower_floor(
        self, comm: MPI.Intracomm, survey: _Survey, enrich: Callable[[], Step | None]
    ) -> Step | None:
        if survey.norms["floor"] <= survey.target("floor") or (step := enrich()) is None:
            return None
        chosen = replace(survey.parameters, plan=step.plan)
        return self._propose(comm, survey, chosen, f"flux: {step.action}", step.roots)

    def _conform(self, comm: MPI.Intracomm, survey: _Survey) -> Step | None:
        """The last resort. Without inheritance or oversampling, refinement always converges."""
        now = survey.parameters
        if not now.inherit:
            return None
        self._undone.clear()
        roots = {root: replace(basis, rung=TOP) for root, basis in now.roots.items()}
        action = "over: each element solves its own problem, without oversampling"
        return self._propose(comm, survey, replace(now, roots=roots, inherit=False), action, roots)

    def _mark_roots(
        self, survey: _Survey, source: str, errors: _Errors, squares: np.ndarray
    ) -> dict[Key, float]:
        """The marked roots, each with the share of its error that its part of the target allows."""
        target = survey.target(source)
        if squares.sum() <= target**2:
            return {}
        allowed = target**2 * errors.volumes / errors.volumes.sum()
        candidates = (squares > allowed) & self._open(survey, source, errors.keys)
        marked = near_maximum(candidates * np.sqrt(squares) / errors.volumes, self.gamma)
        return {
            errors.keys[at]: np.sqrt(allowed[at] / squares[at]) for at in np.flatnonzero(marked)
        }

    def _open(self, survey: _Survey, source: str, keys: Sequence[Key]) -> np.ndarray:
        """Which of these changes may be tried."""
        undone = np.array([self._undone.get((source, key), np.inf) for key in keys])
        return survey.measure < _FORGIVEN_AT * undone

    def _propose(
        self,
        comm: MPI.Intracomm,
        survey: _Survey,
        chosen: Parameters,
        action: str,
        roots: Iterable[Key],
        changes: tuple[str, Iterable[Key]] | None = None,
    ) -> Step | None:
        """The step to `chosen`, if it touches any root. It can be undone if it names `changes`."""
        if not (touched := frozenset(roots)):
            return None
        self._proposed = chosen.planned(comm)
        if changes is None or not chosen.inherit:
            return Step(self._proposed.plan, action, touched)
        barred = {(changes[0], key): survey.measure for key in changes[1]}
        return Step(self._proposed.plan, action, touched, lambda: self._undone.update(barred))


def _survey(
    parameters: Parameters, evaluation: Evaluation, found: Indicators, tolerance: float
) -> _Survey:
    stage, verdict = evaluation.stage, evaluation.verdict
    places = [(e.key, e.root, e.depth, abs(np.linalg.det(e.frame.axes))) for e in stage.elements]
    keys, roots, depths, volumes = zip(*united(stage.comm, places), strict=True)
    parts = {
        name: np.concatenate(stage.comm.allgather(getattr(found, name)))
        for name in ("macro", "over", "micro")
    }
    norms = {name: float(np.sqrt(part.sum())) for name, part in parts.items()}
    norms["floor"] = found.enriched.verdict.measure
    share = (tolerance / max(verdict.measure, tolerance)) ** (1 / verdict.power)
    allowed = share * float(np.linalg.norm(list(norms.values())))
    errors = _Errors(keys, np.array(volumes), **parts)
    return _Survey(parameters, errors, roots, np.array(depths), norms, allowed, verdict.measure)


def _rounding(evaluation: Evaluation) -> float:
    return 4 * evaluation.stage.comm.allreduce(
        evaluation.solution.noise.sum(axis=0) @ evaluation.verdict.emphasis
    )

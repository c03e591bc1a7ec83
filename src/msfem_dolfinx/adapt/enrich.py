"""The default strategy: more face modes or a better fine space, wherever it pays.

Each element knows the error that would remain if its tractions were wholly free. That part
is its fine space's; the rest lies on its faces, and goes with more modes and tractions.
"""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.adapt.limits import work
from msfem_dolfinx.adapt.marking import best_value, united
from msfem_dolfinx.adapt.multiscale import Diagnosis, Step
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.mesh.coarse import Element, Key, Resolution
from msfem_dolfinx.mesh.sizes import ELEMENT_NODES, MAX_DEGREE
from msfem_dolfinx.offline.modes.selection import traction_size
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.online.fields import coordinates, dot, energies

_AIM = 0.85
_FAR = 25
_MOST = 0.4
_EXPECTED_GAIN = 0.8
_STALLED = 0.7
_LARGEST_ELEMENT = 2.7
_MOST_HALVINGS = {1: 5, 2: 2, 3: 1}


class _Gain(NamedTuple):
    """What a fine space gains in one step."""

    halvings: int
    degrees: int


class Enrich:
    """A `Strategy`.

    Args:
        even_boundary: Whether all elements on the Dirichlet boundary must keep equal fine spaces.
    """

    def __init__(self, even_boundary: bool) -> None:
        self.even_boundary = even_boundary
        self._before_modes: dict[Key, float] = {}

    def diagnose(self, evaluation: Evaluation, tolerance: float) -> Diagnosis:
        on_faces, in_cells, rounding = split_bound(evaluation)
        comm = evaluation.stage.comm
        faces, cells, noise = total(comm, [on_faces.sum(), in_cells.sum(), rounding.sum()])
        emphasis = evaluation.goal.emphasis.sum()
        indicators = {"modes": sqrt(faces / emphasis), "fine": sqrt(cells / emphasis)}
        goal = evaluation.goal
        if faces + cells <= 4 * (noise + evaluation.solution.leak**2 @ goal.emphasis):
            return Diagnosis(indicators, "rounding errors", lambda: None)
        kept = (_AIM * tolerance / goal.measure) ** (2 / goal.power) if goal.measure else 0
        cause = "the face modes" if faces > cells else "the fine grids"
        errors = np.column_stack([on_faces, in_cells])
        return Diagnosis(
            indicators, cause, lambda: self._step(evaluation, errors, faces + cells, kept)
        )

    def _step(
        self, evaluation: Evaluation, errors: np.ndarray, whole: float, kept: float
    ) -> Step | None:
        """Aim at the share `kept` of the squared error `whole`, given its (elements, 2) parts."""
        stage, plan = evaluation.stage, evaluation.stage.plan
        costs = np.outer([work(element) for element in stage.elements], [1, 2**plan.medium.dim / 2])
        wanted = min((1 - kept) / _EXPECTED_GAIN, 1 - kept / 2) * whole
        chosen = best_value(stage.comm, errors, costs, wanted)
        more_modes, finer = [], []
        for element, (add_modes, refine), error in zip(stage.elements, chosen, errors, strict=True):
            if refine:
                # Where a formula is far from resolved, one degree more would be a wasted pass.
                far = error[1] > _FAR * kept * whole / len(plan.mesh)
                smooth = _Gain(0, 2 if far and not plan.medium.piecewise_constant else 1)
                cut = _is_cut(plan, element)
                finer.append((element.root, _gain_when_cut(element, kept) if cut else smooth))
            stalled = error[0] > _STALLED * self._before_modes.get(element.key, np.inf)
            # A poor fine space also shows on the faces, so improve it before judging the modes.
            add_modes &= not refine or error[0] > error[1]
            if add_modes and not stalled and not _saturated(plan, element):
                more_modes.append((element.root, element.key, error[0]))
            elif add_modes and not refine:
                finer += [(root, _Gain(0, 1)) for root in _coarsest_around(plan, element)]
        more_modes, steps = united(stage.comm, more_modes), dict(sorted(united(stage.comm, finer)))
        if not more_modes and not steps:
            return None
        self._before_modes = {key: error for root, key, error in more_modes if root not in steps}
        return self._improved(evaluation, {root for root, _, _ in more_modes}, steps)

    def _improved(
        self, evaluation: Evaluation, enriched: set[Key], steps: dict[Key, _Gain]
    ) -> Step:
        stage, plan = evaluation.stage, evaluation.stage.plan
        if _repeats(plan):
            # Elements that stay alike are solved once, which is cheaper than improving only some.
            roots = set(united(stage.comm, (element.root for element in stage.elements)))
            enriched = roots if len(enriched) > _MOST * len(roots) else enriched
            if len(steps) > _MOST * len(roots):
                steps = dict.fromkeys(roots, sorted(steps.values())[(len(steps) - 1) // 2])
        added = dict(plan.enrichment.added_modes)
        for root in enriched:
            now = plan.enrichment.modes + added.get(root, 0)
            added[root] = added.get(root, 0) + max(now if now < 12 else now // 2, 2)
        resolutions = {
            root: _better(plan.mesh.resolution(root), plan.medium.dim, gain)
            for root, gain in steps.items()
        }
        if self.even_boundary:
            resolutions = level_boundary(evaluation, resolutions)
        mesh = plan.mesh.with_resolutions(resolutions)
        if not self.even_boundary:
            raised = (e for e in stage.elements if e.root in resolutions)
            too_large = (e.key for e in raised if _too_large(plan, e, resolutions[e.root]))
            mesh = mesh.refined(united(stage.comm, too_large))
        actions = [f"more modes in {len(enriched)}"] * bool(enriched)
        actions += [f"finer spaces in {len(resolutions)}"] * bool(resolutions)
        improved = plan.changed(mesh=mesh, added_modes=added)
        return Step(
            improved, " and ".join(actions) + " elements", frozenset({*enriched, *resolutions})
        )


def split_bound(evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(elements,) squared errors due to the faces and to the fine cells, and their rounding."""
    solution, bound, reduced = (
        evaluation.solution,
        evaluation.bound,
        evaluation.stage.records.reduced,
    )
    assert reduced.gap is not None
    gap = coordinates(reduced.gap, solution.relative, solution.weights)
    whole = bound.local**2
    data = bound.data + bound.envelope_shares
    in_cells = np.minimum((np.sqrt(dot(gap, gap)) + data) ** 2 + bound.mismatch**2, whole)
    emphasis = evaluation.goal.emphasis
    # A coefficient is only known to its last digit, whatever offset takes up the others.
    last_digits = np.finfo(np.float64).eps * 100 * solution.coefficients
    rounding = solution.noise + (energies(reduced.enriched)[:, None] @ last_digits**2)[:, 0]
    return (whole - in_cells) @ emphasis, in_cells @ emphasis, rounding @ emphasis


def level_boundary(
    evaluation: Evaluation, resolutions: dict[Key, Resolution]
) -> dict[Key, Resolution]:
    """Raise all roots on the Dirichlet boundary together. Collective.

    In 3D, curved Dirichlet data are continuous across an edge only between equal fine spaces.
    """
    stage, plan = evaluation.stage, evaluation.stage.plan
    touching = (
        e.root for e in stage.elements if any(map(plan.boundary.dirichlet_part, e.holders.values()))
    )
    roots = set(united(stage.comm, touching))
    raised = [resolutions[root] for root in roots & resolutions.keys()]
    return resolutions | dict.fromkeys(roots, max(raised)) if raised else resolutions


def _better(resolution: Resolution, dim: int, gain: _Gain) -> Resolution:
    """A higher degree gains more per unknown than a finer grid, at corners of voxels too."""
    degree = min(resolution.degree + gain.degrees, MAX_DEGREE[dim])
    return Resolution(resolution.level + max(gain.halvings, degree == resolution.degree), degree)


def _is_cut(plan: Plan, element: Element) -> bool:
    if not any(map(len, plan.medium.jumps())):
        return False
    cells = element.fine_mesh().cells
    if cells.regions is None:
        return plan.medium.is_cut(*cells.bounding_boxes())
    by_region = ((cells[cells.regions == own], own) for own in np.unique(cells.regions).tolist())
    return any(plan.medium.is_cut(*own.bounding_boxes(), region) for own, region in by_region)


def _gain_when_cut(element: Element, kept: float) -> _Gain:
    """Where A jumps within cells, the squared error falls only as h over the degree.

    So the grid is halved, and one degree more serves only to spare the last halving.
    """
    for halvings in range(_MOST_HALVINGS[element.dim] + 1):
        left = 0.5**halvings
        if halvings and left <= kept:
            break
        has_degree_left = element.degree < MAX_DEGREE[element.dim]
        if has_degree_left and left * element.degree / (element.degree + 1) <= kept:
            return _Gain(halvings, 1)
    return _Gain(halvings, 0)


def _repeats(plan: Plan) -> bool:
    if plan.medium.period is None or plan.mesh.is_distributed:
        return False
    periods = np.abs(plan.mesh.element(0).root_frame.axes).sum(axis=1) / plan.medium.period
    return bool(np.allclose(periods, np.round(periods)))


def _saturated(plan: Plan, element: Element) -> bool:
    sizes = [traction_size(element, face) for face in element.faces]
    return element.dim == 1 or plan.enrichment.face_modes(element) >= max(sizes, default=0)


def _coarsest_around(plan: Plan, element: Element) -> list[Key]:
    """Traces live on the coarser of two grids, so that is the one to improve."""
    own = plan.mesh.resolution(element.root)
    roots = [plan.mesh.root(face.neighbour) for face in element.faces]
    return [root for root in roots if own.meet(plan.mesh.resolution(root)) != own] or [element.root]


def _too_large(plan: Plan, element: Element, resolution: Resolution) -> bool:
    halvings = resolution.level - plan.mesh.resolution(element.root).level
    nodes = max(element.grid.counts) * 2**halvings * resolution.degree
    return halvings > 0 and nodes > _LARGEST_ELEMENT * ELEMENT_NODES[element.dim]

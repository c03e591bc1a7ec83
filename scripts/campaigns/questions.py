"""Values at points, extremes, weighted integrals and sums, asked of any problem with a known u."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from campaigns.case import Case, Config, Exact, Interval, Truth, around
from campaigns.checks import is_warned
from campaigns.draws import Box, Draw
from campaigns.expressions import coordinate, exp, ramp
from campaigns.manufactured import bell, gauss_rule, lattice, wave
from campaigns.solution import EPS

_WIDEST = {1: 0.001, 2: 0.01, 3: 0.3}
"""Of a solution's `scale`: the most that an interval on a default grid may be wide."""

_GIVEN = "part is given"


@dataclass(frozen=True)
class _Question:
    """`size` is its counterpart of u's `scale`, and `obstacle` a reason to give no interval."""

    quantity: Config
    answer: Interval
    size: float | None = None
    obstacle: str | None = None


def asked(draw: Draw, case: Case, extremes: bool = False) -> Case:
    """With such quantities beside its own. On a default grid, their intervals must be narrow."""
    ask = partial(_ask, draw, case.config, extremes)
    config, first = ask(case.config, case.truths[0])
    others = [ask(*pair) for pair in zip(case.queries[1:], case.truths[1:], strict=True)]
    queries = case.queries[:1] + [query for query, _ in others]
    return replace(case, config=config, queries=queries, truths=[first, *(t for _, t in others)])


def to_width(draw: Draw, case: Case) -> Case:
    """A few steps toward an absolute width, which an `asked` run must have if it says so."""
    (truth,), quantities = case.truths, case.config["quantities"]
    unknown = [name for name in quantities if not _is_given(name, case.config, truth.exact)]
    name = draw.pick(*unknown or quantities)
    width = truth.exact.scale * draw.power(-5, -2)

    def check(summary: Mapping[str, Any]) -> Iterator[str]:
        found = summary["quantities"][name]
        rounding = 4 * EPS * abs(found["value"])
        if summary["converged"] and not (found["upper"] - found["lower"] <= width + rounding):
            yield f"width: {name} is {found}, and is said to be at most {width:.9g} wide"

    adapt = {"quantity": name, "width": width, "max_iterations": draw.integer(2, 3)}
    excuses = (*truth.excuses, _GIVEN, *truth.unproved.values())
    truth = replace(truth, widths={}, excuses=excuses, further=(*truth.further, check))
    return replace(case, config=case.config | {"adapt": adapt}, truths=[truth])


def _is_given(name: str, config: Config, exact: Exact) -> bool:
    """Whether the data on a box's sides may give all of a quantity."""
    ((kind, wanted),), box = config["quantities"][name].items(), Box(exact.nodes)
    held = [part for part, condition in config["boundary"].items() if "dirichlet" in condition]
    if kind == "sum":
        return all(_is_given(term, config, exact) for term in wanted)
    if kind == "point":
        return any(p in held for p in np.compress((box.corners == wanted).T.ravel(), box.parts))
    return kind == "flux" or wanted in held


def draw_place(draw: Draw, box: Box) -> np.ndarray:
    """Along each axis anywhere, on one of its planes, or near to one."""

    def along(nodes: np.ndarray) -> float:
        node = draw.integer(0, len(nodes) - 1)
        gap = draw.pick(-1, 1) * draw.power({1: -8, 2: -4, 3: -1.5}[box.dim], -1)
        number = draw.pick(node, node, node, node + gap, *draw.random.uniform(0, len(nodes) - 1, 2))
        return float(np.interp(number, range(len(nodes)), nodes))

    return np.array([along(nodes) for nodes in box.nodes])


def _ask(
    draw: Draw, config: Config, extremes: bool, data: Config, truth: Truth
) -> tuple[Config, Truth]:
    exact, dim = truth.exact, len(truth.exact.nodes)
    sizes = dict.fromkeys(data.get("wells", ()), exact.scale)  # their means have their names
    own, mesh = data.get("quantities", {}), config["domain"].get("mesh")
    # A query is as sharp as a run only once it is corrected, as it is by default for wells.
    is_default = "fine" not in config and data.get("correct", "store" not in config or bool(sizes))
    questions = {}
    for name in map(str, draw.random.permutation(list(own))[:2]):
        keys = "quantities", name
        obstacle = None if is_default else truth.unproved.get(keys)
        questions[name] = _Question(own[name], truth.intervals[keys], sizes.get(name), obstacle)
    for n in range(1 if extremes or (mesh and dim > 1) else draw.integer(1, 4 - dim)):
        questions[f"point{n}"] = _point(exact, _place(draw, exact, mesh))
    if exact.breaks is not None and draw.pick(True, False):
        questions["weighted"] = _integral(draw, exact)
    for n in range(draw.integer(0, 2) if len(questions) > 1 else 0):
        questions[f"sum{n}"] = _sum(draw, questions, exact.scale)
    share = _WIDEST[dim] if exact.is_mild and is_default else np.inf
    quantities = {name: question.quantity for name, question in questions.items()}
    further = truth.further
    if extremes:
        sought = {kind: _Extreme.draw(draw, exact, config, kind) for kind in ("max", "min")}
        if dim == 3 or draw.pick(True, False):
            del sought[draw.pick(*sought)]
        quantities |= {kind: {kind: extreme.over} for kind, extreme in sought.items()}
        further += tuple(partial(e.faults, share * exact.scale) for e in sought.values())
        factors = {kind: draw.random.normal() for kind in sought}
        quantities["span"] = {"sum": factors}
        further += (partial(_span_faults, sought, factors),)
    keyed = {("quantities", name): question for name, question in questions.items()}
    is_classical = config.get("basis", {}).get("kind", "enriched") != "enriched"
    ungraded = dict.fromkeys(keyed if is_classical else (), "the fine grid is too coarse for it")
    widths = {keys: share * q.size + 2 * np.ptp(q.answer) for keys, q in keyed.items() if q.size}
    return data | {"quantities": quantities}, replace(
        truth,
        measure=truth.measure if dim < 3 else None,
        excess=None,
        intervals={keys: question.answer for keys, question in keyed.items()},
        widths=widths if share < np.inf else {},
        unproved=ungraded | {keys: q.obstacle for keys, q in keyed.items() if q.obstacle},
        further=further,
    )


def _place(draw: Draw, exact: Exact, mesh: Any) -> np.ndarray:
    while True:
        point = draw_place(draw, Box(exact.nodes))
        if mesh is not None and draw.pick(True, False):  # on a vertex, an edge or a face
            corners = draw.random.permutation(mesh.points[draw.pick(*mesh.cells)])
            weights = draw.random.uniform(0.1, 0.3, draw.integer(0, len(point)))
            point = corners[0] + weights @ (corners[1:][: len(weights)] - corners[0])
        if exact.spots and draw.pick(True, False):
            point = draw.pick(*exact.spots)
        if exact.contains is None or exact.contains(point[:, None])[0]:
            return point


def _value(exact: Exact, point: np.ndarray) -> Interval:
    value = exact.u(point[:, None])[0]
    return around(value, exact.slack + 4 * EPS * abs(value))


def _point(exact: Exact, point: np.ndarray) -> _Question:
    quantity = {"point": point.tolist()}
    return _Question(quantity, _value(exact, point), exact.scale, exact.obstacle(point))


def _integral(draw: Draw, exact: Exact) -> _Question:
    """The weight is a polynomial, a wave, positive, one that jumps or kinks, or a narrow bell."""
    box, axis = Box(exact.nodes), draw.integer(0, len(exact.nodes) - 1)
    edge, smooth = draw.place(box.nodes[axis]), wave(draw, box)
    cut = ramp(coordinate(axis, edge, box.sides[axis]), draw.pick(0, 1)) + draw.pick(0, -0.25)
    plain, cuts = [[]] * box.dim, [[edge] * (along == axis) for along in range(box.dim)]
    shapes = [(draw.polynomial(box, draw.integer(0, 2), 1), plain), (cut, cuts)]
    shapes += [(smooth, plain), (exp(smooth), plain), *[bell(draw, box)] * (box.dim < 3)]
    shape, own = draw.pick(*shapes)
    breaks = [
        sorted({*np.linspace(x[0], x[-1], 3), *x, *some, *more})
        for x, some, more in zip(box.nodes, exact.breaks, own, strict=True)
    ]
    points, weights = gauss_rule(box.corners, breaks, 12)
    if exact.contains is not None:
        weights = weights * exact.contains(points)
    weight = draw.pick(1, -1) / box.sides.prod() * shape
    values, weights = exact.u(points), weights * weight(points)
    # The last digits of x move a narrow weight, and with it the rule's points.
    precision = Box([np.array(x) for x in own]).precision if len(own[0]) > 1 else box.precision
    gross = np.abs(weights).sum()
    slack = gross * exact.slack + (gross + EPS) * (precision + 1e-11) * np.abs(values).max()
    return _Question(
        {"integral": weight.text}, around(weights @ values, slack), gross * exact.scale
    )


def _sum(draw: Draw, questions: dict[str, _Question], scale: float) -> _Question:
    """Often a difference. A flux enters with a factor that makes it as large as the others."""
    last = draw.pick(*(name for name, question in questions.items() if question.size is not None))
    others = draw.random.permutation([name for name in questions if name != last])
    factors = {last: draw.pick(1.0, draw.random.normal())}
    for name in map(str, others[: draw.integer(1, 2)]):
        factors[name] = draw.pick(-1.0, draw.random.normal())
        if "flux" in questions[name].quantity:
            factors[name] *= scale / (np.abs(questions[name].answer).max() or 1)
    terms = [questions[name] for name in factors]
    ends = np.sort([np.multiply(f, questions[name].answer) for name, f in factors.items()])
    slack = 4 * EPS * np.abs(ends).sum()
    sizes = [
        abs(f) * term.size for f, term in zip(factors.values(), terms, strict=True) if term.size
    ]
    return _Question(
        {"sum": factors},
        (float(ends[:, 0].sum() - slack), float(ends[:, 1].sum() + slack)),
        sum(sizes) if len(sizes) == len(terms) else 0.0,
        "|".join(term.obstacle for term in terms if term.obstacle) or None,
    )


@dataclass(frozen=True)
class _Extreme:
    """It is sought `over` a name or a box, whose `corners` may be flat."""

    exact: Exact
    kind: str
    over: Any
    corners: np.ndarray

    @classmethod
    def draw(cls, draw: Draw, exact: Exact, config: Config, kind: str) -> _Extreme:
        box = Box(exact.nodes)
        if exact.contains is not None:
            return cls(exact, kind, "all", box.corners)
        region, side, part = draw.region(box), box.corners, draw.integer(0, 2 * box.dim - 1)
        side[:, part // 2] = side[part % 2, part // 2]
        options = [("all", box.corners), (region.tolist(), region), (box.parts[part], side)]
        if (mesh := config["domain"].get("mesh")) is not None:
            points = mesh.points[mesh.groups[name := draw.pick(*mesh.groups)].ravel()]
            options.append((name, np.array([points.min(axis=0), points.max(axis=0)])))
        return cls(exact, kind, *draw.pick(*options))

    @property
    def sign(self) -> int:
        return 1 if self.kind == "max" else -1

    def reached(self, summary: Mapping[str, Any]) -> float:
        """Above `sign` times u at the reported place, and thus below the truth but for rounding."""
        at = np.array(summary["quantities"][self.kind]["at"])
        return max(self.sign * end for end in _value(self.exact, at))

    def sampled(self) -> float:
        """Below `sign` times the extreme."""
        exact, count = self.exact, {1: 400, 2: 40, 3: 12}[len(self.exact.nodes)]
        # Where Dirichlet data jump at its rim, u has no value.
        inner = self.corners + np.outer([1e-9, -1e-9], np.ptp(self.corners, axis=0))
        lines = [
            np.union1d(
                np.linspace(*ends, count), np.clip([*x, *(s[a] for s in exact.spots)], *ends)
            )
            for a, (ends, x) in enumerate(zip(inner.T, exact.nodes, strict=True))
        ]
        points = lattice(lines)
        points = points if exact.contains is None else points[:, exact.contains(points)]
        best = points[:, (self.sign * exact.u(points)).argmax()]
        return min(self.sign * end for end in _value(exact, best))

    def faults(self, shortfall: float, summary: Mapping[str, Any]) -> Iterator[str]:
        """Its proved side may miss it by the `shortfall`."""
        entry, exact = summary["quantities"][self.kind], self.exact
        near, far = (entry[end] for end in ("lower", "upper")[:: self.sign])
        at, box, sampled = np.array(entry["at"]), Box(exact.nodes), self.sampled()
        found = f"the {self.kind} over {self.over} is {entry}"
        outside = np.abs(at - at.clip(*self.corners)) > (1e-9 + box.precision) * box.sides
        if outside.any() or not (exact.contains is None or exact.contains(at[:, None])[0]):
            yield f"place: {found}, outside its region"
        elif near is None:
            if not is_warned(summary, exact.obstacle(at)):
                yield f"interval: {found}, without a reason"
        elif not self.sign * near <= (reached := self.reached(summary)):
            yield f"interval: {found}, and u is {self.sign * reached!r} there"
        elif self.sign * near < sampled - shortfall - 2 * exact.slack:
            yield f"loose interval: {found}, and u reaches {self.sign * sampled!r}"
        if far is not None and not self.sign * far >= sampled:
            yield f"interval: {found}, and u reaches {self.sign * sampled!r}"


def _span_faults(
    sought: dict[str, _Extreme], factors: dict[str, float], summary: Mapping[str, Any]
) -> Iterator[str]:
    """A side of a sum of extremes holds by the values at their places, or by their far sides."""
    entries = summary["quantities"]
    for end, sign in (("lower", 1), ("upper", -1)):
        if entries["span"][end] is None:
            continue
        terms = [
            weight * (extreme.reached(summary) if weight > 0 else extreme.sampled())
            for kind, extreme in sought.items()
            if (weight := sign * factors[kind] * extreme.sign)
        ]
        if not sign * entries["span"][end] <= sum(terms) + 4 * EPS * np.abs(terms).sum():
            yield f"interval: the sum {factors} is {entries['span']}, past {sign * sum(terms)!r}"

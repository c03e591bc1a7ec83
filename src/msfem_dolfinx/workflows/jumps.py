"""Finding where the Dirichlet data jump, and posing the problem with smoothed data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from math import ceil, isfinite, log2, pi
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.config import Config, Field, make_field
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.formula.branches import LevelSet, Piecewise
from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.formula.program import Program
from msfem_dolfinx.formula.rewriting import with_same_zeros
from msfem_dolfinx.formula.tree import AXES, MAX_DEPTH, Node, apply, number
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grading import MOST_HALVINGS, Features
from msfem_dolfinx.mesh.planes import flat_jumps
from msfem_dolfinx.offline.data.continuity import jump_points, jump_switches, jumping_sides
from msfem_dolfinx.problem.bent import bent_load
from msfem_dolfinx.problem.boundary import dirichlet_jump, jumping_junctions
from msfem_dolfinx.problem.loads import Load, describe_point
from msfem_dolfinx.problem.quantities import Quantity, with_sums
from msfem_dolfinx.problem.ranges import range_of_source, range_on_parts
from msfem_dolfinx.problem.smoothing import NEGLIGIBLE, Bell, Jump, Smoothing, smoothed

type Elements = Callable[[], Iterable[Element]]

_MOST_JUMPS, _MOST_CURVES = 32, 8  # the latter lie along no axis
_HALVINGS = {"quadrilateral": 9, "triangle": 5, "hexahedron": 3}
"""From a cell to a bell's width. No mesh of tetrahedra can afford to be graded along an edge."""
_CELLS = 2  # in a width
_LEAST_GRAINS = 2**20
_DEEPEST = MAX_DEPTH // 4  # which leaves room for the bells, and for derivatives


class _NotSmoothedError(Exception):
    """Its text says why."""


def smooth_jumps(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain,
    elements: Elements,
    load: Load,
    narrowing: int,
) -> Smoothing | None:
    """None if the Dirichlet data are continuous. Collective; `elements` gives this rank's."""
    medium, words = domain.medium, dirichlet_jump(comm, elements, load, domain.medium.bends)
    with together(comm):
        sides = list(jumping_sides(medium, elements, load.dirichlet))
    between_parts = words is not None
    if not between_parts:
        if not (parts := comm.allreduce(sorted({part for part, _ in sides}))):
            return None
        words = f"within {min(parts)}"
    if config.adapt is not None and config.adapt.quantity is None:
        raise config.error(
            "adapt",
            f"the Dirichlet data jump {words}, so the energy is infinite and its error has no "
            "bound. Adapt on a mean or a point, named by `adapt.quantity`",
        )
    fact = f"The Dirichlet data jump {words}, so the energy is infinite and its error has no bound."
    try:
        if any(datum.formula is None for datum in load.dirichlet.values()):
            raise _NotSmoothedError("the data hold an opaque callable; write it as a formula")
        if any(g.formula and g.formula.roots[0].depth > _DEEPEST for g in load.dirichlet.values()):
            raise _NotSmoothedError("the formula is nested too deeply")
        levels = range_on_parts(comm, medium, elements(), load.dirichlet)
        if not isfinite(levels[1] - levels[0]):
            raise _NotSmoothedError("the data may be unbounded; cap them with `min` and `max`")
        seen = bent_load(load, medium.bends)
        segments = jumping_junctions(comm, elements(), seen, levels) if between_parts else []
        places = _places(comm, medium, load, segments, sides)
        bells = _bells(config, domain, places, narrowing)
        found = _with_bells(comm, domain, elements, load, bells, levels)
    except _NotSmoothedError as cause:
        warning = f"{fact} No guarantee for the quantities either: {cause}."
        return Smoothing(warning, load.dirichlet, load.dirichlet)
    warning = (
        f"{fact} Intervals are for the data as given, and fields for data that are smoothed "
        f"within about {3 * max(bell.width for bell in bells):.2g} of the jumps."
    )
    return replace(found, warning=warning)


def _places(
    comm: MPI.Intracomm,
    medium: Medium,
    load: Load,
    segments: list[np.ndarray],
    sides: Sequence[tuple[str, Cells]],
) -> list[Jump]:
    """From the jumps between parts, and this rank's facets with jumps of their own. Collective."""
    formulas, axes = [(load.dirichlet[part], facets) for part, facets in sides], medium.axes
    own: list[Any]
    with together(comm):
        if len(axes) == 2:
            own = [np.array([x, x]) for side in formulas for x in jump_points(*side, medium.bends)]
        else:
            own = [found for side in formulas for found in jump_switches(*side, medium.bends)]
    found, curves = comm.allreduce(own), []
    if len(axes) == 2:
        segments = segments + found
    else:
        for switch in sorted({switch for switch, _ in found}, key=lambda node: node.key):
            boxes = np.concatenate([at for other, at in found if other == switch])
            curves.append(_on_level_set(switch, boxes, axes))
    places = [Jump.along(ends, axes) for ends in _joined(np.array(segments))] + curves
    if (
        not places
        or len(places) > _MOST_JUMPS
        or sum(bool(p.offsets) for p in places) > _MOST_CURVES
    ):
        raise _NotSmoothedError(
            "the data jump in too many places, as along a curved edge of a mesh, or at a pole"
        )
    return places


def _joined(segments: np.ndarray) -> Iterator[np.ndarray]:
    """(n, 2, d) ends, with those that continue one another made one. A point joins one of them."""
    if not len(segments):
        return
    from scipy.spatial import KDTree  # slow to import

    points, spans = segments.reshape(-1, segments.shape[2]), segments[:, 1] - segments[:, 0]
    rounding, lengths = 64 * grain(points, points).max(), np.linalg.norm(spans, axis=1)
    first, second = KDTree(points).query_pairs(rounding, output_type="ndarray").T // 2
    is_point, wide = lengths == 0, np.pad(spans, ((0, 0), (0, 3 - spans.shape[1])))
    bent = np.linalg.norm(np.cross(wide[first], wide[second]), axis=1)
    alike = is_point[first] == is_point[second]
    straight = alike & (bent <= rounding * (lengths[first] + lengths[second]))
    links = coo_array(
        (np.ones(straight.sum()), (first[straight], second[straight])), (len(spans),) * 2
    )
    labels = connected_components(links, directed=False)[1]
    covered = labels[np.where(is_point[first], first, second)[~alike]]
    found = []
    for label in np.setdiff1d(labels, covered):
        own = np.unique(segments[labels == label].reshape(-1, points.shape[1]), axis=0)
        along = own[:, np.ptp(own, axis=0).argmax()]
        ends = own[[along.argmin(), along.argmax()]]
        found.append(np.where(np.ptp(ends, axis=0) > 4 * rounding, ends, ends[0]))
    yield from sorted(found, key=np.ndarray.tolist)


def _on_level_set(switch: Node, boxes: np.ndarray, axes: tuple[str, ...]) -> Jump:
    """Where a switch changes branch, in the (n, 2, d) boxes of the facets that it cuts."""
    a, b = switch.operands[0], switch.operands[-1]
    phase = apply("mul", number(pi), apply("div", a, b) if switch.operation == "mod" else a)
    match switch.operation:
        case "lt" | "le" | "eq":
            zero = with_same_zeros(apply("sub", a, b))
        case "floor" | "ceil" | "mod":
            zero = apply("sin", phase)
        case "round":
            zero = apply("cos", phase)
        case _:
            zero = a
    slopes = np.linalg.norm(LevelSet(zero, axes).gradient.evaluate(boxes.mean(axis=1)), axis=1)
    slopes = slopes[np.isfinite(slopes) & (slopes > 0)]
    offset = apply("div", zero, number(np.median(slopes) if len(slopes) else 1))
    return Jump(np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]), (offset,), switch)


def _bells(config: Config, domain: Domain, places: Sequence[Jump], narrowing: int) -> list[Bell]:
    """Each is as narrow as the grid can afford to follow, and else a cell wide."""
    mesh, axes = domain.mesh, domain.medium.axes
    cell, bells = float(mesh.cell_size.max()) * domain.basis_grid.stride, []
    halvings = _HALVINGS.get(mesh.cell.name, 0)
    points = [q.point for q in config.quantities.values() if len(q.point or ()) == len(axes)]
    rounding = grain(*mesh.box).max()
    least = min(max(_LEAST_GRAINS * rounding, cell / 2 ** (MOST_HALVINGS - 2)), cell)
    for place in places:
        squared = place.squared_distance(axes, mesh.box)
        flat = Features.of(place.box, lined=place.box[0] == place.box[1])
        if place.switch is not None:
            flat = flat_jumps(Piecewise((place.switch,), axes), place.box, _MOST_JUMPS // 2)
        if not (halvings and flat and sizes.has_default_grid(config)):
            bells.append(
                Bell.of(squared, max(cell / 2**narrowing, least), Features.none(len(axes)))
            )
            continue
        width = cell / 2 ** (halvings + narrowing)
        if len(axes) == 2 and points:  # whose share of u_b is about the width over their distance
            distances = np.sqrt(Program(squared, axes).evaluate(np.array(points, dtype=float)))
            nearest = distances[distances > 64 * rounding].min(initial=cell)
            width /= 2 ** ceil(log2(cell / nearest))
        width = max(width, least)
        across = flat.boxes[:, 0] == flat.boxes[:, 1]
        near = flat.boxes + width * across[:, None] * np.array([[-1], [1]])
        graded = Features.of(near, np.where(across, width / _CELLS, np.inf))
        bells.append(Bell.of(squared, width, flat + graded))
    return bells


def _with_bells(
    comm: MPI.Intracomm,
    domain: Domain,
    elements: Elements,
    load: Load,
    bells: Sequence[Bell],
    levels: tuple[float, float],
) -> Smoothing:
    """A part gets only the bells that reach it. Collective."""
    zero = make_field(0, domain.medium.axes, "boundary")
    data, margins = dict(load.dirichlet), {}
    for part, datum in load.dirichlet.items():
        assert isinstance(datum, Field)
        assert datum.formula is not None
        peaks = (
            range_on_parts(comm, domain.medium, elements(), {part: datum.with_formula(b.formula)})
            for b in bells
        )
        if near := [b for b, peak in zip(bells, peaks, strict=True) if peak[1] > NEGLIGIBLE]:
            roots = smoothed(datum.formula.roots[0], near, levels)
            data[part], margins[part] = map(datum.with_formula, roots)
    if dirichlet_jump(comm, elements, Load(dirichlet=data), domain.medium.bends) is not None:
        raise _NotSmoothedError("the places of the jumps could not all be found")
    margin = Load(
        dirichlet=dict.fromkeys(data, zero) | margins, ambient=dict.fromkeys(load.ambient, zero)
    )
    height = len(bells) * (levels[1] - levels[0])
    return Smoothing("", load.dirichlet, data, margin, height, bells, frozenset(margins))


def with_jumps(
    config: Config,
    comm: MPI.Intracomm,
    medium: Medium,
    elements: Elements,
    smoothing: Smoothing,
    quantities: Sequence[Quantity],
) -> tuple[list[Quantity], Smoothing]:
    """Warnings for those that the jumps leave without an interval, and majorants. Collective."""
    found, majorants, axes = {q.name: q for q in quantities if not q.terms}, {}, medium.axes
    for name, quantity in found.items():
        if quantity.is_flux and quantity.upstream is None:
            # By its adjoint, since `all` leaves out the Dirichlet parts inside the domain.
            levels = quantity.adjoint.dirichlet if quantity.adjoint else {}
            through = smoothing.parts.intersection(p for p, y in levels.items() if y.constant)
            # Through all of them or none, it follows the data at the jumps with one sign.
            if through and (quantity.warning or through != smoothing.parts):
                warning = (
                    f"The flux '{name}' has no interval: the Dirichlet data jump on or near "
                    f"{min(through)}. A flux at a jump is in general infinite, and its value then "
                    "has no meaning."
                )
                found[name] = replace(quantity, warning=warning)
        elif quantity.at is not None and quantity.given and smoothing.is_on_jump(quantity.at, axes):
            warning = (
                f"'{name}' at {describe_point(quantity.at)} has no interval: the Dirichlet data "
                "jump there, so u has no single value."
            )
            found[name] = replace(quantity, warning=warning)
        elif quantity.kind == "integral" and quantity.adjoint is not None and smoothing.margin:
            low, high = range_of_source(comm, medium, elements(), quantity.adjoint)
            weight = quantity.adjoint.source
            assert isinstance(weight, Field)
            if weight.formula is None or not (low >= 0 or high <= 0):
                majorants[name] = Quantity(f"|{name}|", "integral", Load(_magnitude(weight)))
    return with_sums(config.quantities, found), replace(smoothing, majorants=majorants)


def _magnitude(weight: Field) -> Field:
    if weight.formula is not None:
        return weight.with_formula(apply("abs", weight.formula.roots[0]))
    columns = [AXES.index(axis) for axis in weight.axes]
    return make_field(lambda x: np.abs(weight(x[columns].T)), weight.axes, weight.where)

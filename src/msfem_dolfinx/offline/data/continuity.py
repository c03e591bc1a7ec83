"""Whether a formula for Dirichlet data jumps, which no derivative of it shows.

Only a switch or a pole within it can make it. Lines are laid through the pieces on which all its
branches are resolved, and wherever one meets such a place, the values on both sides are compared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from msfem_dolfinx.fem.charts import split, true_boxes
from msfem_dolfinx.fem.proved import POINT_GRAINS, Leaves
from msfem_dolfinx.formula.branches import JUMPS, Piecewise
from msfem_dolfinx.formula.intervals import grain, inset
from msfem_dolfinx.formula.rewriting import on_box
from msfem_dolfinx.formula.tree import Node
from msfem_dolfinx.media import Medium
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.groups.group import Group
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.offline.data.unlifted import with_slopes
from msfem_dolfinx.problem.bent import Bent, Charted, bent, pieces
from msfem_dolfinx.problem.boundary import is_jump
from msfem_dolfinx.problem.integrals import part_facets
from msfem_dolfinx.problem.loads import Datum

_ACROSS = np.clip((1 - np.cos(np.linspace(0, np.pi, 12))) / 2, 1e-6, 1 - 1e-6)
_PARTS = 16
_MOST_SEGMENTS = 2**12  # per line


@np.errstate(all="ignore")
def jumps(datum: Datum, facets: Cells, twins: np.ndarray | None = None) -> bool:
    """On or between facets that lie in one plane.

    Args:
        twins: (2, n, d) points that only rounding tells apart, such as a corner of the facets and
            the same as a neighbour has it. Without them, the facets count as a little larger.
    """
    if isinstance(datum, Bent):
        if datum.field.formula is None or not datum.field.formula.has_jump:
            return False
        parts = list(datum.pieces(facets))
        twins = twins if len(parts) == 1 and parts[0][1] is datum.datum else None
        return any(jumps(own, part, twins) for _, own, part in parts)
    whole, leaves = datum.formula, list[Leaves]()
    if whole is None or not whole.has_jump:
        return False
    if (found := with_slopes(datum, facets, 1, leaves)) is None:
        return True
    lower, upper = facets.bounding_boxes()
    layer, ends = grain(lower, upper).max(axis=0), np.array([lower.min(axis=0), upper.max(axis=0)])
    if twins is not None:  # The facets reach as far as their neighbours' corners.
        inside = twins[1].clip(*ends)
        places = np.vstack([ends, np.where(np.abs(twins[1] - inside) <= layer, twins[1], inside)])
        ends = np.array([places.min(axis=0), places.max(axis=0)])
    formula = _in_plane(whole, facets)[0]
    least, most = found.values[:, :, 0].min(), found.values[:, :, 0].max()

    def differ(first: np.ndarray, second: np.ndarray) -> bool:
        """By more than the data change a little before and after, where no half of a jump lies."""
        span = second - first
        points = first - 4 * span, first - span, first, second, second + span, second + 4 * span
        before, steps, after = np.abs(np.diff(list(map(formula.evaluate, points)), axis=0))[::2]
        steps -= 4 * np.nan_to_num(np.fmax(before, after), posinf=0)
        return is_jump(np.fmax.reduce(steps, axis=None, initial=0), least, most)

    if twins is not None and differ(*twins):
        return True
    for part in leaves:
        # So small a piece may hold a patch that no line meets.
        own, sizes = part.found[part.undecided], part.pieces.diameters[part.undecided]
        slopes = np.maximum(-own.low, own.high)[:, 1:].sum(axis=1)
        unexplained = (own.high - own.low)[:, 0] - 4 * slopes * sizes
        if facets.cell.dim > 1 and is_jump(unexplained.max(initial=0), least, most):
            return True
    lines = np.concatenate([_lines(part.pieces) for part in leaves], axis=1)
    spans = lines[1] - lines[0]
    overlap = spans * (layer / np.abs(spans)).min(axis=1, keepdims=True)
    lines += [-overlap, overlap]
    lines = lines if twins is None else lines.clip(*ends)
    most_segments = _MOST_SEGMENTS * lines.shape[1]
    while lines.size:
        lines = lines[:, formula.may_jump(lines.min(axis=0), lines.max(axis=0))]
        is_point = (np.abs(lines[1] - lines[0]) <= POINT_GRAINS * layer).all(axis=1)
        if differ(*lines[:, is_point]) or _PARTS * lines.shape[1] > most_segments:
            return True
        points = np.linspace(lines[0, ~is_point], lines[1, ~is_point], _PARTS + 1)
        lines = np.stack([points[:-1], points[1:]]).reshape(2, -1, lines.shape[2])
    return False


def twin_corners(element: Element, part: str) -> np.ndarray:
    """The `twins` of an element's facets on a part."""
    if isinstance(element, Group):
        sides = (element.grid.side_facets(s) for s, p in enumerate(element.side_parts) if p == part)
        mesh, numbers = element.fine_mesh(), np.concatenate(list(sides))
        facets, exact = mesh.facets(numbers), mesh.points[mesh.topology.facet_nodes(1, numbers)]
        return np.reshape([facets.map(facets.cell.vertices), exact], (2, -1, element.dim))
    corners = [
        (element.frame.map(element.cell.vertices[[at]])[0], holder.frame.origin)
        for (dim, at), holder in element.holders.items()
        if not dim and not holder.dim and part in holder.parts
    ]
    return np.reshape(corners, (-1, 2, element.dim)).swapaxes(0, 1)


def jumping_sides(
    medium: Medium, elements: Callable[[], Iterable[Element]], data: Mapping[str, Datum]
) -> Iterator[tuple[str, Cells]]:
    """The part and the fine facets of each side of an element on which its formula jumps."""
    for part, datum in data.items():
        if medium.dim == 1 or datum.formula is None or not datum.formula.has_jump:
            continue
        for element in elements():
            for facets in part_facets(medium, element, part):
                own = bent(datum, medium.bends)
                places = (_in_plane(g.formula, on) for _, g, on in pieces(own, facets))
                may_jump = any(formula.may_jump(*boxes).any() for formula, boxes in places)
                if may_jump and jumps(own, facets, twin_corners(element, part)):
                    yield part, facets


def jump_points(datum: Datum, facets: Cells, bends: Bends | None) -> Iterator[np.ndarray]:
    """Where a formula may jump on segments in one line. None where they are too many."""
    for _, own, part in pieces(bent(datum, bends), facets):
        points = _jump_points(own.formula, part)
        yield from own.chart.places(points) if isinstance(own, Charted) else points


def _jump_points(whole: Piecewise, facets: Cells) -> np.ndarray:
    formula, boxes = _in_plane(whole, facets)
    margin, lines = (
        2 * grain(*boxes).max(axis=0) * (boxes[0] < boxes[1]).any(axis=0),
        _lines(facets),
    )
    while 0 < lines.shape[1] <= _MOST_SEGMENTS * _PARTS:
        lines = lines[:, formula.may_jump(lines.min(axis=0) - margin, lines.max(axis=0) + margin)]
        if (np.abs(lines[1] - lines[0]) <= grain(*boxes).max(axis=0)).all():
            return lines.mean(axis=0)
        points = np.linspace(lines[0], lines[1], _PARTS + 1)
        lines = np.stack([points[:-1], points[1:]]).reshape(2, -1, lines.shape[2])
    return np.zeros((0, len(whole.axes)))


def jump_switches(
    datum: Datum, facets: Cells, bends: Bends | None
) -> list[tuple[Node, np.ndarray]]:
    """Those that may make it jump, each with the (n, 2, d) boxes of the facets where it does."""
    assert datum.formula is not None
    formula, boxes = _in_plane(datum.formula, facets)
    if bends is not None and len(split(bends, facets)[1]):
        formula, boxes = datum.formula, np.array(true_boxes(bends, facets))
    found = formula.switches(*boxes).items()
    return [(s, boxes.swapaxes(0, 1)[at]) for s, at in found if s.operation in JUMPS and at.any()]


def _in_plane(whole: Piecewise, facets: Cells) -> tuple[Piecewise, np.ndarray]:
    """A formula in the facets' own plane, where a pole or a cut that lies along them is gone.

    Also returns the (2, n, d) corners of their boxes, a little larger within that plane.
    """
    boxes = np.array(facets.bounding_boxes())
    inner = np.array(inset(boxes[0].min(axis=0), boxes[1].max(axis=0)))[:, None]
    layer = 8 * POINT_GRAINS * grain(*boxes).max(axis=0)
    boxes = np.where(inner[0] == inner[1], inner, boxes + np.array([[-layer], [layer]]))
    root = on_box(whole.roots[0], whole.axes, boxes[0].min(axis=0), boxes[1].max(axis=0))
    return Piecewise((root,), whole.axes), boxes


def _lines(pieces: Cells) -> np.ndarray:
    """(2, n, d) the ends of lines along each axis."""
    ends = _reference_lines(pieces.cell)
    return np.stack([pieces.map(end).reshape(-1, pieces.origins.shape[1]) for end in ends])


def _reference_lines(cell: ReferenceCell) -> np.ndarray:
    if cell.dim == 1:
        return cell.vertices[:, None]
    tops = np.ones_like(_ACROSS) if cell.is_box else 1 - _ACROSS
    along = np.array([[0 * tops, _ACROSS], [tops, _ACROSS]]).mT
    return np.concatenate([along, along[:, :, ::-1]], axis=1)

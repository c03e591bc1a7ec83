"""The config's quantities: their adjoint loads, and their entries in the summary."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from msfem_dolfinx.config import Config, Field, make_field
from msfem_dolfinx.config.problem import POINT_HINT, QuantitySection, expanded_sums
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import straight_points
from msfem_dolfinx.formula.tree import AXES
from msfem_dolfinx.media import Medium
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, element_cells
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh
from msfem_dolfinx.problem.bent import bent
from msfem_dolfinx.problem.boundary import dirichlet_jump, known_part
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.functions import bind
from msfem_dolfinx.problem.integrals import (
    INTEGRAL_ROUNDING,
    Integral,
    of_source,
    over_parts,
    part_facets,
    weighted_over_parts,
)
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import (
    BoxSource,
    ByElement,
    Datum,
    Load,
    RegionSource,
    SpotSource,
    evaluate,
)
from msfem_dolfinx.problem.points import PointBall
from msfem_dolfinx.problem.projection import sample_data
from msfem_dolfinx.problem.ranges import Range
from msfem_dolfinx.problem.sections import element_sides
from msfem_dolfinx.problem.wells import Well

_ROUNDING = 4 * float(np.finfo(np.float64).eps)  # of a sum of a few terms

type Entry = dict[str, Any]
type Enclosure = tuple[float, float]
"""A centre and a radius."""


@dataclass(frozen=True)
class Quantity:
    """A linear functional of u. A `max` or `min` is the value at the place where it was found.

    Attributes:
        kind: Its key in the config.
        adjoint: None if the data alone give it, and for a sum.
        given: The parts whose data it takes: Neumann parts for a flux, and else a Dirichlet part,
            of the measure `area` for a mean.
        warning: Why it gets a value but no interval, if so.
        at, ball: The point of a value, and what encloses it.
        weight: Of a functional, on its `given` parts.
        upstream: Of a flux inside the domain, the (elements,) whose balance it is.
        imbalance: Bounds what a pure Neumann problem has taken off their source.
        slack: Of a mean, the `Integral.slack` of its measure, where nothing else accounts for it.
        terms: Of a sum: quantities that are none, with their factors.
    """

    name: str
    kind: str
    adjoint: Load | None = None
    given: tuple[str, ...] = ()
    area: float = 1.0
    warning: str | None = None
    at: np.ndarray | None = None
    ball: PointBall | None = None
    weight: Datum | None = None
    upstream: np.ndarray | None = None
    imbalance: float = 0.0
    slack: float = 0.0
    terms: Sequence[tuple[Quantity, float]] = field(default=())

    @property
    def is_flux(self) -> bool:
        return self.kind == "flux"

    @property
    def is_weighted(self) -> bool:
        return self.kind in ("integral", "functional")

    @property
    def sign(self) -> int:
        """Of the adjoint's functional in it."""
        return -1 if self.is_flux else 1

    @property
    def side(self) -> int:
        """1 for a maximum, -1 for a minimum, and else 0."""
        return {"max": 1, "min": -1}.get(self.kind, 0)

    @property
    def factors(self) -> dict[str, float]:
        """Those of the named quantities' adjoint loads in its adjoint."""
        terms = self.terms or [(self, self.sign)]
        return {term.name: factor * term.sign for term, factor in terms if term.adjoint}

    @property
    def level(self) -> float | None:
        """What `enclose` needs of an adjoint that may change sign."""
        if not self.is_weighted and self.kind != "sum":
            return None
        return sum(abs(factor) for term, factor in self.terms if term.is_flux)

    def given_data(self, load: Load) -> dict[str, Datum]:
        data = load.neumann if self.is_flux else load.dirichlet
        return {
            part: data[part] for part in self.given if part in data and data[part].constant != 0
        }

    def given_share(
        self, comm: MPI.Intracomm, medium: Medium, elements: Sequence[Element], load: Load
    ) -> Enclosure:
        """What the data alone add to it. Collective."""
        if self.at is not None:
            at, data = straight_points(medium.bends, self.at[None]), self.given_data(load).values()
            value = sum(evaluate(bent(g, medium.bends), at)[0] for g in data)
            return float(value), INTEGRAL_ROUNDING * abs(float(value))
        if self.weight is not None:
            return weighted_over_parts(comm, medium, elements, self.given_data(load), self.weight)[
                :2
            ]
        if self.upstream is not None:
            own = [element for element in elements if self.upstream[element.index]]
            f = of_source(comm, medium, own, load)
            g = over_parts(comm, medium, own, self.given_data(load))
            return f.value + g.value, f.radius + g.radius + self.imbalance
        found = over_parts(comm, medium, elements, self.given_data(load))
        radius = found.radius + self.slack * (abs(found.value) + found.radius)
        return found.value / self.area, radius / self.area

    def enclosure(
        self,
        intervals: Mapping[str, Intervals],
        given: Mapping[str, Enclosure],
        levels: Range,
        case: int,
    ) -> Enclosure:
        """From the adjoints' intervals and the given shares, by name.

        Args:
            levels: Hold the Dirichlet data and ambient values, if an adjoint needs quadrature.
        """
        centre = radius = 0.0
        if (own := intervals.get(self.name)) is not None:
            centre, radius = self.sign * float(own.centre[case]), float(own.radius[case])
        for term, factor in self.terms or [(self, 1.0)]:
            shares = [given[term.name]]
            if term.name in intervals and not term.is_flux:
                shares.append(term._correction(intervals[term.name], levels, case))
            centre += factor * sum(share[0] for share in shares)
            radius += abs(factor) * sum(share[1] + _ROUNDING * abs(share[0]) for share in shares)
        return centre, radius + _ROUNDING * (abs(centre) + radius)

    def _correction(self, found: Intervals, levels: Range, case: int) -> Enclosure:
        """For what quadrature missed of the weight, and for a mean's weight not summing to 1.

        The missed part lies below the envelope. What |u - level| has beyond the `levels` is a test
        function, so the envelope's integral and the norm of its flux bound the work on u - level.
        """
        if found.stray and not math.isfinite(sum(levels)):
            return 0.0, math.inf
        level = 0.0 if self.is_weighted or not found.stray else sum(levels) / 2
        beyond = max(levels[1] - level, level - levels[0]) if found.stray else 0.0
        missed = found.stray * beyond + found.carried * float(found.norms[case])
        if self.is_weighted:
            return 0.0, missed
        mean, spread = (float(x[case]) / found.weight for x in (found.centre, found.radius))
        missed += found.stray * (abs(mean - level) + spread)
        missed += self.slack * (abs(mean) + spread + missed)
        excess = 1 - found.weight
        least = found.weight - found.stray
        return mean * excess, spread * abs(excess) + (missed / least if least > 0 else math.inf)

    def entry(self, value: float, radius: float) -> Entry:
        """An extreme is only known to lie beyond the value at its place."""
        sides = {term.side * np.sign(factor) for term, factor in self.terms or [(self, 1.0)]}
        is_enclosed = self.warning is None and math.isfinite(radius)
        found: Entry = {
            "value": value,
            "lower": value - radius if is_enclosed and -1 not in sides else None,
            "upper": value + radius if is_enclosed and 1 not in sides else None,
        }
        return found | ({"at": self.at.tolist()} if self.side and self.at is not None else {})


def create_quantities(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain,
    boundary: BoundaryKinds,
    elements: Callable[[], Iterable[Element]],
    wells: Mapping[str, Well],
    points: Mapping[str, Quantity],
    imbalance: float = 0.0,
) -> list[Quantity]:
    """Collective. `elements` gives this rank's, and `points` those that have their place."""
    found, axes, inner = dict(points), domain.medium.axes, inner_parts(domain.mesh)

    def create(name: str, wanted: QuantitySection) -> Quantity:
        where = config.where(f"quantities.{name}.{wanted.kind}")
        if inner.difference(boundary.dirichlet).intersection(wanted.parts):
            flux = _inner_flux(name, wanted.parts, comm, domain, boundary, list(elements()), where)
            return replace(flux, imbalance=imbalance)
        if wanted.flux is not None:
            parts = flux_parts(wanted.parts, domain.mesh.parts, where, inner)
            jump = partial(dirichlet_jump, comm, elements)
            return flux_quantity(name, parts, boundary.dirichlet, boundary.robin, axes, jump)
        if wanted.weights:
            weights = [bind(weight, comm, domain, where) for weight in wanted.weights]
            outer = [part for part in domain.mesh.parts if part not in inner]
            return _weighted(name, outer, boundary.dirichlet, *weights)
        if wanted.mean in wells:
            if wanted.mean in (*domain.mesh.parts, *regions_of(domain)):
                raise InputError(f"{where}: both a well and a part of the domain have this name")
            return Quantity(name, "mean", Load(SpotSource(wells[str(wanted.mean)].spot)))
        if wanted.mean is None and wanted.over == "all":
            return Quantity(name, wanted.kind)
        if isinstance(wanted.over, str):
            mean = named_mean(
                name, wanted.over, comm, domain, boundary, elements(), where, wells, wanted.among
            )
        else:
            cells = domain_cells(domain, elements())
            bends = domain.medium.bends
            source, slack = mean_source(comm, cells, len(axes), wanted.over or (), where, bends)
            mean = Quantity(name, "mean", Load(source), slack=slack if boundary.mean_zero else 0)
        return mean if wanted.mean else Quantity(name, wanted.kind)  # checked like a mean

    for name, wanted in config.quantities.items():
        if name not in found and wanted.sum is None:
            found[name] = create(name, wanted)
    return with_sums(config.quantities, found)


def with_sums(
    wanted: Mapping[str, QuantitySection], others: Mapping[str, Quantity]
) -> list[Quantity]:
    """All of them, in the order in which they are `wanted`."""
    found = dict(others)
    for name, factors in expanded_sums(wanted).items():
        terms = [(others[term], factor) for term, factor in factors.items()]
        found[name] = Quantity(name, "sum", terms=terms)
        if unproved := [term.name for term, _ in terms if term.warning]:
            warning = (
                f"The sum '{name}' has no guaranteed interval, since '{unproved[0]}' has none."
            )
            found[name] = replace(found[name], warning=warning)
    return [found[name] for name in wanted]


def regions_of(domain: Domain) -> Mapping[str, np.ndarray]:
    """The held cells of each named region."""
    return {} if domain.mesh.held is None else domain.mesh.held.groups


def inner_parts(mesh: CoarseMesh) -> frozenset[str]:
    return mesh.inner if isinstance(mesh, UnstructuredMesh) else frozenset()


def _weighted(
    name: str,
    outer: Sequence[str],
    dirichlet: Collection[str],
    inside: Field,
    on_boundary: Field | None = None,
) -> Quantity:
    """The integral of weights times u. On the Dirichlet parts, the data give it."""
    if on_boundary is None or on_boundary.constant == 0:
        adjoint = Load(inside)
        return Quantity(name, "functional" if adjoint.is_cellwise else "integral", adjoint)
    neumann = {part: on_boundary for part in outer if part not in dirichlet}
    given = tuple(part for part in outer if part in dirichlet)
    return Quantity(name, "functional", Load(inside, neumann=neumann), given, weight=on_boundary)


def _inner_flux(
    name: str,
    parts: tuple[str, ...],
    comm: MPI.Intracomm,
    domain: Domain,
    boundary: BoundaryKinds,
    elements: Sequence[Element],
    where: str,
) -> Quantity:
    """What leaves the piece upstream is its source, and what enters by its boundary. Collective."""
    inner, axes = inner_parts(domain.mesh) - boundary.dirichlet, domain.medium.axes
    if others := [part for part in parts if part not in inner]:
        raise InputError(
            f"{where}: the flux through '{others[0]}' cannot be listed with one inside the "
            "domain; ask for each, and for their `sum`"
        )
    sides = element_sides(comm, domain.mesh, elements, parts, where)
    # A body beyond an electrode balances by itself, so it may count on either side.
    for upstream in (sides > 0, sides >= 0):
        own = {(bool(upstream[e.index]), part) for e in elements for part in e.side_parts}
        met = set(comm.allreduce(list(own)))
        around = tuple(p for p in domain.mesh.parts if (True, p) in met and p not in inner)
        shared = [part for part in around if (False, part) in met]
        if not (divided := [part for part in shared if part in boundary.dirichlet]):
            break
    else:
        raise InputError(
            f"{where}: the Dirichlet part '{divided[0]}' lies on both sides of {', '.join(parts)}, "
            "and no bound controls how its flux divides. Give each side a group of its own"
        )
    jump = partial(dirichlet_jump, comm, lambda: elements)
    flux = flux_quantity(name, around, boundary.dirichlet, boundary.robin, axes, jump)
    if flux.adjoint is not None:
        levels = ByElement(upstream, [make_field(level, axes, where) for level in (0, 1)])
        ambient = {p: levels if p in shared else a for p, a in flux.adjoint.ambient.items()}
        flux = replace(flux, adjoint=replace(flux.adjoint, ambient=ambient))
    return replace(flux, upstream=upstream)


def without_interval_at_jumps(quantity: Quantity) -> Quantity:
    """Smoothed Dirichlet data are accounted for only in the plainer kinds."""
    if quantity.kind != "functional" and quantity.upstream is None:
        return quantity
    warning = (
        f"'{quantity.name}' has no interval, since the Dirichlet data jump. A `mean`, or an "
        "`integral` with a formula as its weight, would have one."
    )
    return replace(quantity, warning=warning)


def flux_parts(
    names: tuple[str, ...], parts: tuple[str, ...], where: str, inner: Collection[str] = ()
) -> tuple[str, ...]:
    """`all` is the whole boundary, which the `inner` parts are not."""
    for name in names:
        if name != "all":
            known_part(name, parts, where)
    return tuple(p for p in parts if p not in inner or p in names) if "all" in names else names


def flux_quantity(
    name: str,
    parts: tuple[str, ...],
    dirichlet: Collection[str],
    robin: Collection[str],
    axes: tuple[str, ...],
    jump: Callable[[Load], str | None],
) -> Quantity:
    """Its adjoint is 1 on or behind these parts, and 0 on or behind the others.

    Collective if `jump`, which finds where Dirichlet data jump, is.
    """
    given = tuple(part for part in parts if part not in dirichlet and part not in robin)
    if given == parts:
        return Quantity(name, "flux", given=given)
    on, behind = (
        {part: make_field(float(part in parts), axes, f"quantities.{name}") for part in kind}
        for kind in (dirichlet, robin)
    )
    adjoint, warning = Load(dirichlet=on, ambient=behind), None
    if jump(adjoint) is not None:
        chosen = " or ".join(part for part in parts if part in dirichlet)
        warning = (
            f"The flux '{name}' has no guaranteed interval: {chosen} touches another Dirichlet "
            "part, and no bound on the energy error controls how the flux divides there."
        )
    return Quantity(name, "flux", adjoint, given, warning=warning)


def named_mean(
    name: str,
    over: str,
    comm: MPI.Intracomm,
    domain: Domain,
    boundary: BoundaryKinds,
    elements: Iterable[Element],
    where: str,
    wells: Collection[str] = (),
    among: str | None = None,
) -> Quantity:
    """The mean over a part, or over a region of a mesh; `among` may say which. Collective."""
    mesh, axes = domain.mesh, domain.medium.axes
    regions = {} if among == "part" else regions_of(domain)
    parts = () if among == "region" else mesh.parts
    if over in regions and over in parts:
        raise InputError(
            f"{where}: both a region and a boundary part are named '{over}'; write "
            f"{{region: {over}}} or {{part: {over}}} in place of the name"
        )
    if mesh.held is not None and over in regions:
        inside = np.isin(np.arange(len(mesh.held.mesh.topology)), regions[over])
        cells = (own[np.flatnonzero(inside[own.parents])] for own in (e.cells for e in elements))
        volumes = [_measures(own, domain.medium.bends)[0] for own in cells]
        density = make_field(1 / math.fsum(comm.allreduce(volumes)), axes, where)
        return Quantity(name, "mean", Load(RegionSource(np.where(inside, 0, -1), [density])))
    if over not in parts:
        known, kind = [*parts, *regions, *wells], among or "boundary part or region"
        raise InputError(f"{where}: no {kind} is named '{over}'; {suggest(over, known)}")
    with together(comm):
        sides = (facets for e in elements for facets in part_facets(domain.medium, e, over))
        areas, radii = np.reshape([_measures(own, domain.medium.bends) for own in sides], (-1, 2)).T
    # An inner part is counted from both sides, and each bears half its load.
    # Summed exactly, so that the load is the same on any number of ranks.
    if not (area := math.fsum(comm.allreduce(areas.tolist()))) > 0:
        raise InputError(f"{where}: nothing that conducts lies on {over}")
    slack = Integral(area, comm.allreduce(float(radii.sum()))).slack
    if over in boundary.dirichlet:
        return Quantity(name, "mean", given=(over,), area=area, slack=slack)
    adjoint = Load(neumann={over: make_field(1 / area, axes, where)})
    return Quantity(name, "mean", adjoint, slack=slack if boundary.mean_zero else 0)


def _measures(cells: Cells, bends: Bends | None, box: np.ndarray | None = None) -> Enclosure:
    """Their sum in the curved domain, or that of their parts in a box."""
    if bends is not None and len(cells):
        one = make_field(1, AXES[: bends.dim], "") if box is None else BoxSource(box, 1.0)
        found = sample_data([bent(one, bends, 1)], cells, 1)
        means = found.values[:, :, 0] @ sampling.rule(cells.cell, 1)[1]
        return float(cells.measures @ means), float(cells.measures @ found.mean_errors[:, 0])
    if box is None:
        return float(cells.measures.sum()), 0.0
    parents, pieces = clip(cells, box)
    return float(cells.measures[parents] @ pieces.measures) / cells.cell.volume, 0.0


def domain_cells(domain: Domain, elements: Iterable[Element]) -> Iterator[Cells]:
    """Batches of cells that make up these elements, without their voids."""
    if not domain.medium.has_voids:
        yield element_cells(domain.mesh.cell, elements)
        return
    for cells in (element.fine_mesh().cells for element in elements):
        yield cells[np.flatnonzero(domain.medium.conducts(cells.centres))]


def mean_source(
    comm: MPI.Intracomm,
    cells: Iterable[Cells],
    dim: int,
    corners: ArrayLike,
    where: str,
    bends: Bends | None,
) -> tuple[BoxSource, float]:
    """The source whose work is the mean over a box, and its `Integral.slack`.

    Collective; `cells` are this rank's.
    """
    box = np.sort(np.array(corners, dtype=float), axis=0)
    if box.shape != (2, dim):
        hint = POINT_HINT * (box.size == dim)
        raise InputError(f"{where}: needs two corners of {dim} coordinates{hint}")
    with together(comm):
        sums = sum((np.array(_measures(batch, bends, box)) for batch in cells), np.zeros(2))
    if not (volume := Integral(*total(comm, sums).tolist())).value > 0:
        raise InputError(f"{where}: the box has no volume inside the domain")
    return BoxSource(box, 1 / volume.value), volume.slack

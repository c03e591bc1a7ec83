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

from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.config.problem import POINT_HINT, QuantitySection, expanded_sums
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import Element, element_cells
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.boundary import dirichlet_jump, known_part
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.integrals import INTEGRAL_ROUNDING, over_parts, part_facets
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load, RegionSource, SpotSource, evaluate
from msfem_dolfinx.problem.points import PointBall
from msfem_dolfinx.problem.ranges import Range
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
    terms: Sequence[tuple[Quantity, float]] = field(default=())

    @property
    def is_flux(self) -> bool:
        return self.kind == "flux"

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
        if self.kind not in ("integral", "sum"):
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
            value = sum(evaluate(g, self.at[None])[0] for g in self.given_data(load).values())
            return float(value), INTEGRAL_ROUNDING * abs(float(value))
        found = over_parts(comm, medium, elements, self.given_data(load))
        return found.value / self.area, found.radius / self.area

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
        level = 0.0 if self.kind == "integral" or not found.stray else sum(levels) / 2
        beyond = max(levels[1] - level, level - levels[0]) if found.stray else 0.0
        missed = found.stray * beyond + found.carried * float(found.norms[case])
        if self.kind == "integral":
            return 0.0, missed
        mean, spread = (float(x[case]) / found.weight for x in (found.centre, found.radius))
        missed += found.stray * (abs(mean - level) + spread)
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
) -> list[Quantity]:
    """Collective. `elements` gives this rank's, and `points` those that have their place."""
    found, axes = dict(points), domain.medium.axes

    def create(name: str, wanted: QuantitySection) -> Quantity:
        where = config.where(f"quantities.{name}.{wanted.kind}")
        if wanted.flux is not None:
            parts = flux_parts(wanted.parts, domain.mesh.parts, where)
            jump = partial(dirichlet_jump, comm, elements)
            return flux_quantity(name, parts, boundary.dirichlet, boundary.robin, axes, jump)
        if wanted.integral is not None:
            return Quantity(name, "integral", Load(make_field(wanted.integral, axes, where)))
        if wanted.mean in wells:
            if wanted.mean in (*domain.mesh.parts, *regions_of(domain)):
                raise InputError(f"{where}: both a well and a part of the domain have this name")
            return Quantity(name, "mean", Load(SpotSource(wells[str(wanted.mean)].spot)))
        if wanted.mean is None and wanted.over == "all":
            return Quantity(name, wanted.kind)
        if isinstance(wanted.over, str):
            mean = named_mean(name, wanted.over, comm, domain, boundary, elements(), where, wells)
        else:
            cells = domain_cells(domain, elements())
            source = mean_source(comm, cells, len(axes), wanted.over or (), where)
            mean = Quantity(name, "mean", Load(source))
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


def flux_parts(names: tuple[str, ...], parts: tuple[str, ...], where: str) -> tuple[str, ...]:
    """`all` is the whole boundary."""
    for name in names:
        if name != "all":
            known_part(name, parts, where)
    return parts if "all" in names else names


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
) -> Quantity:
    """The mean over a boundary part, or over a region of a mesh. Collective."""
    mesh, axes = domain.mesh, domain.medium.axes
    regions = regions_of(domain)
    if over in regions and over in mesh.parts:
        raise InputError(f"{where}: both a region and a boundary part are named '{over}'")
    if mesh.held is not None and over in regions:
        inside = np.isin(np.arange(len(mesh.held.mesh.topology)), regions[over])
        volumes = [own.measures[inside[own.parents]].sum() for own in (e.cells for e in elements)]
        density = make_field(1 / math.fsum(comm.allreduce(volumes)), axes, where)
        return Quantity(name, "mean", Load(RegionSource(np.where(inside, 0, -1), [density])))
    if over not in mesh.parts:
        known = [*mesh.parts, *regions, *wells]
        raise InputError(
            f"{where}: no boundary part or region is named '{over}'; {suggest(over, known)}"
        )
    with together(comm):
        sides = (facets for e in elements for facets in part_facets(domain.medium, e, over))
        areas = [float(facets.measures.sum()) for facets in sides]
    # Summed exactly, so that the load is the same on any number of ranks.
    if not (area := math.fsum(comm.allreduce(areas))) > 0:
        raise InputError(f"{where}: nothing that conducts lies on {over}")
    if over in boundary.dirichlet:
        return Quantity(name, "mean", given=(over,), area=area)
    return Quantity(name, "mean", Load(neumann={over: make_field(1 / area, axes, where)}))


def domain_cells(domain: Domain, elements: Iterable[Element]) -> Iterator[Cells]:
    """Batches of cells that make up these elements, without their voids."""
    if not domain.medium.has_voids:
        yield element_cells(domain.mesh.cell, elements)
        return
    for cells in (element.fine_mesh().cells for element in elements):
        yield cells[np.flatnonzero(domain.medium.conducts(cells.centres))]


def mean_source(
    comm: MPI.Intracomm, cells: Iterable[Cells], dim: int, corners: ArrayLike, where: str
) -> BoxSource:
    """The source whose work is the mean over a box. Collective; `cells` are this rank's."""
    box, volume = np.sort(np.array(corners, dtype=float), axis=0), 0.0
    if box.shape != (2, dim):
        hint = POINT_HINT * (box.size == dim)
        raise InputError(f"{where}: needs two corners of {dim} coordinates{hint}")
    with together(comm):
        for batch in cells:
            parents, pieces = clip(batch, box)
            volume += float(batch.measures[parents] @ pieces.measures) / batch.cell.volume
    if not (volume := comm.allreduce(volume)) > 0:
        raise InputError(f"{where}: the box has no volume inside the domain")
    return BoxSource(box, 1 / volume)

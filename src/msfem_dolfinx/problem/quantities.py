"""The config's quantities: their adjoint loads, and their entries in the summary."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import Element, element_cells
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.simplices import SimplexMesh
from msfem_dolfinx.problem.boundary import dirichlet_jump, known_part
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.integrals import over_parts, part_facets
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load, RegionSource

type Entry = dict[str, float | None]


@dataclass(frozen=True)
class Quantity:
    """A mean of u, or the flux through some boundary parts.

    Attributes:
        adjoint: None if the data alone give it.
        given: The parts whose data it integrates: Neumann parts for a flux, and for a mean a
            Dirichlet part of the measure `area`.
        warning: Why it gets a value but no interval, if so.
    """

    name: str
    adjoint: Load | None
    is_flux: bool = False
    given: tuple[str, ...] = ()
    area: float = 1.0
    warning: str | None = None

    def given_data(self, load: Load) -> dict[str, Datum]:
        data = load.neumann if self.is_flux else load.dirichlet
        return {
            part: data[part] for part in self.given if part in data and data[part].constant != 0
        }

    def given_share(
        self, comm: MPI.Intracomm, medium: Medium, elements: Sequence[Element], load: Load
    ) -> tuple[float, float]:
        """What the data alone add to it, and the radius of that. Collective."""
        found = over_parts(comm, medium, elements, self.given_data(load))
        return found.value / self.area, found.radius / self.area

    def entry(
        self, intervals: Intervals | None, case: int, given: tuple[float, float] = (0.0, 0.0)
    ) -> Entry:
        value, radius = self.enclosure(intervals, case, given)
        if self.warning is not None:
            return {"value": value, "lower": None, "upper": None}
        return {"value": value, "lower": value - radius, "upper": value + radius}

    def enclosure(
        self, intervals: Intervals | None, case: int, given: tuple[float, float]
    ) -> tuple[float, float]:
        """Its value and radius, from the adjoint's intervals and the `given_share`."""
        if intervals is None:
            return given
        unit = -1 if self.is_flux else intervals.weight
        centre, radius = float(intervals.centre[case]), float(intervals.radius[case])
        return centre / unit + given[0], radius / abs(unit) + given[1]


def create_quantities(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain,
    boundary: BoundaryKinds,
    elements: Callable[[], Iterable[Element]],
) -> list[Quantity]:
    """Collective. `elements` gives this rank's."""
    quantities, axes = [], domain.medium.axes
    for name, wanted in config.quantities.items():
        where = config.where(f"quantities.{name}.{'flux' if wanted.mean is None else 'mean'}")
        if wanted.mean is None:
            parts = flux_parts(wanted.parts, domain.mesh.parts, where)
            jump = partial(dirichlet_jump, comm, elements)
            found = flux_quantity(name, parts, boundary.dirichlet, boundary.robin, axes, jump)
        elif isinstance(wanted.mean, str):
            found = named_mean(name, wanted.mean, comm, domain, boundary, elements(), where)
        else:
            cells = domain_cells(domain, elements())
            found = Quantity(name, Load(mean_source(comm, cells, len(axes), wanted.mean, where)))
        quantities.append(found)
    return quantities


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
        return Quantity(name, None, True, given)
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
    return Quantity(name, adjoint, True, given, warning=warning)


def named_mean(
    name: str,
    over: str,
    comm: MPI.Intracomm,
    domain: Domain,
    boundary: BoundaryKinds,
    elements: Iterable[Element],
    where: str,
) -> Quantity:
    """The mean over a boundary part, or over a region of a mesh. Collective."""
    mesh, axes = domain.mesh, domain.medium.axes
    regions = mesh.incidence.groups if isinstance(mesh, SimplexMesh) else {}
    if over in regions and over in mesh.parts:
        raise InputError(f"{where}: both a region and a boundary part are named '{over}'")
    if isinstance(mesh, SimplexMesh) and over in regions:
        inside = np.isin(np.arange(len(mesh)), regions[over])
        density = make_field(1 / mesh.incidence.mesh.cells.measures[inside].sum(), axes, where)
        return Quantity(name, Load(RegionSource(np.where(inside, 0, -1), [density])))
    if over not in mesh.parts:
        known = [*mesh.parts, *regions]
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
        return Quantity(name, None, given=(over,), area=area)
    return Quantity(name, Load(neumann={over: make_field(1 / area, axes, where)}))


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
        raise InputError(f"{where}: needs two corners of {dim} coordinates")
    with together(comm):
        for batch in cells:
            parents, pieces = clip(batch, box)
            volume += float(batch.measures[parents] @ pieces.measures) / batch.cell.volume
    if not (volume := comm.allreduce(volume)) > 0:
        raise InputError(f"{where}: the box has no volume inside the domain")
    return BoxSource(box, 1 / volume)

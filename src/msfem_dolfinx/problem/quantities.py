"""The config's quantities: their adjoint loads, and their entries in the summary."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.estimate.adjoint import Intervals
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.offline.data.projection import sample_data
from msfem_dolfinx.parallel import together, total
from msfem_dolfinx.problem.boundary import dirichlet_jump, known_part
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load


@dataclass(frozen=True)
class Quantity:
    """A mean over a box, or the flux through a boundary part.

    Attributes:
        adjoint: None for the flux through a Neumann part, which is the integral of its data.
        warning: Why it gets a value but no interval, if so.
    """

    name: str
    adjoint: Load | None
    part: str | None = None
    warning: str | None = None

    def entry(self, intervals: Intervals, case: int) -> dict[str, float | None]:
        unit = intervals.weight if self.part is None else -1
        value, radius = (
            float(intervals.centre[case]) / unit,
            float(intervals.radius[case]) / abs(unit),
        )
        if self.warning is not None:
            return {"value": value, "lower": None, "upper": None}
        return {"value": value, "lower": value - radius, "upper": value + radius}


def create_quantities(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain,
    dirichlet: frozenset[str],
    elements: Callable[[], Iterable[Element]],
) -> list[Quantity]:
    """Collective. `elements` gives this rank's."""
    quantities = []
    for name, wanted in config.quantities.items():
        if wanted.mean is not None:
            cells = domain_cells(domain, elements())
            where = config.where(f"quantities.{name}.mean")
            source = mean_source(comm, cells, domain.medium.dim, wanted.mean, where)
            quantities.append(Quantity(name, Load(source)))
            continue
        part = str(wanted.flux)
        known_part(part, domain.mesh.parts, f"{config.origin}: quantities.{name}.flux")
        jump = partial(dirichlet_jump, comm, elements)
        quantities.append(flux_quantity(name, part, dirichlet, domain.medium.axes, jump))
    return quantities


def flux_quantity(
    name: str,
    part: str,
    dirichlet: Collection[str],
    axes: tuple[str, ...],
    jump: Callable[[Load], str | None],
) -> Quantity:
    """Collective if `jump`, which finds where Dirichlet data jump, is."""
    if part not in dirichlet:
        return Quantity(name, None, part)
    values = {p: make_field(float(p == part), axes, f"quantities.{name}") for p in dirichlet}
    adjoint, warning = Load(dirichlet=values), None
    if jump(adjoint) is not None:
        warning = (
            f"The flux '{name}' has no guaranteed interval: {part} touches another Dirichlet "
            "part, and no bound on the energy error controls how the flux divides there."
        )
    return Quantity(name, adjoint, part, warning)


def domain_cells(domain: Domain, elements: Iterable[Element]) -> Iterator[Cells]:
    """Batches of cells that make up these elements, without their voids."""
    cell = domain.mesh.cell
    if not domain.medium.has_voids:
        corners = [element.frame.map(cell.vertices) for element in elements]
        yield Cells.from_corners(cell, np.reshape(corners, (-1, *cell.vertices.shape)))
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


def given_flux(
    comm: MPI.Intracomm, medium: Medium, elements: Sequence[Element], part: str, datum: Datum | None
) -> dict[str, float | None]:
    """The summary entry of the flux through a Neumann part. Collective."""
    sums = np.zeros(3)
    with together(comm):
        for element in elements:
            for side in (s for s, name in enumerate(element.side_parts) if name == part):
                mesh, numbers = element.fine_mesh(), element.grid.side_facets(side)
                behind = mesh.cells[mesh.topology.facet_cells(numbers)[0]]
                if not len(numbers := numbers[medium.conducts(behind.centres)]):
                    continue
                facets = mesh.facets(numbers)
                sampled = sample_data([datum], facets, element.degree)
                integral = (
                    facets.measures
                    @ sampled.values[:, :, 0]
                    @ sampling.rule(facets.cell, element.degree)[1]
                )
                accuracy = 1e-13 if sampled.exact[0] else sampling.TOLERANCE
                sums += (
                    integral,
                    facets.measures @ sampled.mean_errors[:, 0],
                    accuracy * sampled.sizes[0],
                )
    value, *radii = total(comm, sums).tolist()
    return {"value": value, "lower": value - sum(radii), "upper": value + sum(radii)}

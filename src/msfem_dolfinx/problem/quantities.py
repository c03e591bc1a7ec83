"""The config's quantities: their adjoint loads, and their entries in the summary."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.estimate.adjoint import Intervals
from msfem_dolfinx.fem import sampling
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
    quantities, cell = [], domain.mesh.cell
    for name, wanted in config.quantities.items():
        if wanted.mean is not None:
            corners = [element.frame.map(cell.vertices) for element in elements()]
            cells = Cells.from_corners(cell, np.reshape(corners, (-1, *cell.vertices.shape)))
            where = config.where(f"quantities.{name}.mean")
            quantities.append(Quantity(name, Load(mean_source(comm, cells, wanted.mean, where))))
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


def mean_source(comm: MPI.Intracomm, elements: Cells, corners: ArrayLike, where: str) -> BoxSource:
    """The source whose work is the mean over a box. Collective; `elements` are this rank's."""
    box, cell = np.sort(np.array(corners, dtype=float), axis=0), elements.cell
    if box.shape != (2, cell.dim):
        raise InputError(f"{where}: needs two corners of {cell.dim} coordinates")
    parents, pieces = clip(elements, box)
    volume = comm.allreduce(float(elements.measures[parents] @ pieces.measures) / cell.volume)
    if not volume > 0:
        raise InputError(f"{where}: the box has no volume inside the domain")
    return BoxSource(box, 1 / volume)


def given_flux(
    comm: MPI.Intracomm, elements: Sequence[Element], part: str, datum: Datum | None
) -> dict[str, float | None]:
    """The summary entry of the flux through a Neumann part. Collective."""
    sums = np.zeros(3)
    with together(comm):
        for element in elements:
            for side in (s for s, name in enumerate(element.side_parts) if name == part):
                facets = element.fine_mesh().facets(element.grid.side_facets(side))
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

"""Wells: a rate that is spread evenly over a small disc, ball or vertical cylinder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import pi

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import make_field
from msfem_dolfinx.config.problem import WellSection
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.fem.charts import straight_box
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.problem.integrals import Integral, of_source
from msfem_dolfinx.problem.loads import Load, Spot, SpotSource

UNIT_BALL = (1.0, 2.0, pi, 4 * pi / 3)
"""Its volume, by dimension."""

_CELLS = {1: 1, 2: 4, 3: 2}  # at least, across an interval, a disc and a ball
_AT_ENDS = 32
_LEAST_RADIUS = 1e-9  # of the coordinates, whose digits must resolve the rim
_MISSING = 1e-9  # the share of its volume that rounding may seem to put outside


@dataclass(frozen=True, eq=False)
class Well:
    """Its `spot` has the integral 1. `round` tells along which of the (d,) axes it is."""

    spot: Spot
    round: np.ndarray
    rate: float
    where: str

    @property
    def source(self) -> SpotSource:
        return SpotSource(self.spot, self.rate)

    @property
    def features(self) -> Features:
        """A cylinder's ends are grid lines, toward which cells shrink less."""
        box, dim = self.spot.box, int(self.round.sum())
        size = np.ptp(box, axis=0)[0] / _CELLS[dim]
        found = Features.of(box, np.where(self.round, size, np.inf), ~self.round | (dim == 1))
        for end in box if not self.round.all() else ():
            sizes = np.where(self.round, np.inf, _AT_ENDS * size)
            found += Features.of(np.where(self.round, box, end), sizes)
        return found


def create_wells(
    wells: Mapping[str, WellSection], axes: tuple[str, ...], where: str
) -> dict[str, Well]:
    """`where` starts the messages, as in "plate.yaml: "."""
    return {name: _well(well, axes, f"{where}wells.{name}") for name, well in wells.items()}


def _well(given: WellSection, axes: tuple[str, ...], where: str) -> Well:
    at, radius = np.array(given.at), given.radius
    if given.z is not None and len(axes) < 3:
        raise InputError(
            f"{where}.z: is for a vertical cylinder in 3D, and the domain is {len(axes)}D"
        )
    if len(at) + bool(given.z) != len(axes):
        hint = ", or [x, y] and `z` for a vertical cylinder" * (len(axes) == 3)
        raise InputError(f"{where}.at: needs the coordinates [{', '.join(axes)}]{hint}")
    if radius < _LEAST_RADIUS * np.abs(at).max():
        raise InputError(
            f"{where}.radius: {radius:g} is less than {_LEAST_RADIUS:g} of its coordinates, whose "
            "digits cannot resolve it"
        )
    squares = (f"(({axis} - {x!r})/{radius!r})^2" for axis, x in zip(axes, given.at, strict=False))
    inside, box = f"{' + '.join(squares)} < 1", np.array([at - radius, at + radius])
    volume = UNIT_BALL[len(at)] * radius ** len(at)
    if given.z is not None:
        inside += f" and {given.z[0]!r} < z < {given.z[1]!r}"
        box, volume = np.column_stack([box, given.z]), volume * (given.z[1] - given.z[0])
    datum = make_field(f"where({inside}, {1 / volume!r}, 0)", axes, where)
    return Well(Spot(box, datum), np.arange(len(axes)) < len(at), given.rate, where)


def require_whole(found: Integral, well: Well, has_voids: bool = False) -> None:
    """`found` is the integral of its spot over the domain."""
    beyond = "outside the domain" + ", in a void or in a dropped piece" * has_voids
    if found.value == 0:
        raise InputError(f"{well.where}: lies {beyond}")
    if (missing := 1 - found.value) > found.radius + _MISSING:
        raise InputError(
            f"{well.where}: crosses the boundary, with {100 * missing:.3g}% of it {beyond}. Move "
            "it, or make its radius smaller"
        )


def require_inside(
    comm: MPI.Intracomm, medium: Medium, mesh: CoarseMesh, elements: Sequence[Element], well: Well
) -> None:
    """Or part of its rate would be lost. Collective; `elements` are this rank's."""
    box = straight_box(medium.bends, well.spot.box)
    near = [element for element in elements if element.meets(box)]
    found = of_source(comm, medium, near, Load(SpotSource(well.spot)))
    require_whole(found, well, medium.has_voids)
    if isinstance(mesh, BoxMesh):
        centre, half = well.spot.box.mean(axis=0), np.ptp(well.spot.box, axis=0) / 2
        for name in mesh.layout.slits:
            offsets = np.abs(centre.clip(*mesh.layout.cutouts[name]) - centre) / half
            if np.linalg.norm(offsets[well.round]) < 1 and (offsets < 1).all():
                raise InputError(f"{well.where}: crosses the slit {name}; move it to one side")

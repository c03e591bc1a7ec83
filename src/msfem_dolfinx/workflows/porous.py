"""What `upscale` does about voids, and the figures by which porous media are compared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.media import VoxelMedium
from msfem_dolfinx.media.pieces import Pieces
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.problem.voids import Dropped, keep_pieces
from msfem_dolfinx.results.outcome import ElementMaps, Outcome, Voxels


@dataclass(frozen=True)
class SampleFigures:
    """What is known of a sample without a solve, as (d,) values along its axes.

    Attributes:
        voigt, reuss: The arithmetic and the harmonic mean of A, voids included.
        connected: The share of the sample that conducts across it, where it was found.
        conductivity: That of the one phase that conducts, if there is only one.
    """

    voigt: np.ndarray
    reuss: np.ndarray
    connected: np.ndarray | None = None
    conductivity: np.ndarray | None = None

    def summary(
        self,
        names: Sequence[str],
        axes: Sequence[int],
        effective: Mapping[str, Mapping[str, float]],
        least: SampleFigures | None = None,
    ) -> dict[str, Any]:
        """With tortuosity = voigt / effective, and formation factor = conductivity / effective.

        The intervals and the two classical bounds hold for all media from the `least` to this one.
        """
        least = least or self

        def over_effective(low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
            return {
                names[a]: _quotient(float(low[a]), float(high[a]), **effective[2 * names[a]])
                for a in axes
            }

        tortuosity = over_effective(least.voigt, self.voigt)
        for interval in filter(None, tortuosity.values() if least is not self else ()):
            interval["lower"] = max(interval["lower"], 1.0)  # Voigt's bound holds for each medium
        found: dict[str, Any] = {
            "voigt": {2 * names[axis]: float(self.voigt[axis]) for axis in axes},
            "reuss": {2 * names[axis]: float(least.reuss[axis]) for axis in axes},
            "tortuosity": tortuosity,
        }
        if self.connected is not None:
            found["connected_fraction"] = {
                names[axis]: float(self.connected[axis]) for axis in axes
            }
        if self.conductivity is not None and least.conductivity is not None:
            found["formation_factor"] = over_effective(least.conductivity, self.conductivity)
        return found


def _quotient(low: float, high: float, lower: float, upper: float) -> dict[str, float] | None:
    return {"lower": low / upper, "upper": high / lower if lower else np.inf} if upper else None


class PorousSample:
    """A voxel medium with voids under one kind of conditions. All methods are collective."""

    def __init__(self, domain: Domain, comm: MPI.Intracomm, conditions: str) -> None:
        assert isinstance(domain.medium, VoxelMedium)
        self.domain, self.conditions = domain, conditions
        self.pieces = Pieces(domain.medium, comm, periodic=conditions == "periodic")
        share = domain.medium.sample_fraction
        connected = np.array([self.pieces.fraction(spans) for spans in self.pieces.spans.T])
        mean, connected = self.pieces.mean / share, np.minimum(connected / share, 1)
        self.figures = SampleFigures(mean, np.zeros_like(mean), connected, self.pieces.conductivity)
        self._blocked: list[int] = []
        self._carried: tuple[np.ndarray, Domain, Dropped] | None = None
        self._dropped: dict[Dropped, list[str]] = {}

    @property
    def warnings(self) -> list[str]:
        """On the axes and the pieces that were left out."""
        return [self._why_blocked(axis) for axis in self._blocked] + [
            f"Dropped {dropped}: the boundary data do not reach there."
            if self.conditions == "linear"
            else f"Dropped {dropped}: no flux can cross there along {' or '.join(sorted(on))}."
            for dropped, on in self._dropped.items()
        ]

    def _why_blocked(self, axis: int) -> str:
        medium = self.domain.medium
        assert isinstance(medium, VoxelMedium)
        name, window = medium.axes[axis], medium.sample_window
        if window and len(window[axis]) < medium.shape[axis]:
            own = medium.values.window[medium.values.kept[axis]]
            span = f"[{own.start + window[axis].start}, {own.start + window[axis].stop}]"
            return (
                f"The sample does not reach both ends of the box along {name}, so its effective "
                f"value there is exactly 0. Crop {name} to {span}, or leave it out of "
                "`upscale.directions`."
            )
        return (
            f"The sample does not percolate along {name}: no conducting voxels that share faces "
            "lead across it, so its effective value there is exactly 0."
        )

    def open_axes(self, axes: Sequence[int]) -> list[int]:
        """Those along which the effective value is above zero."""
        self._blocked = [axis for axis in axes if self._is_blocked(axis)]
        return [axis for axis in axes if axis not in self._blocked]

    def _is_blocked(self, axis: int) -> bool:
        # Linear data vary along the other sides, so they drive a flux through all that lies there.
        along = np.delete(self.pieces.touches, axis, axis=1).any(axis=(1, 2))
        return not self.pieces.count(self.pieces.spans[:, axis]) and not (
            self.conditions == "linear" and self.pieces.count(along)
        )

    def carrying(self, axes: Sequence[int], on_voxels: bool) -> Domain:
        """The domain with only the pieces that carry flux along these axes.

        On the others u is constant, or not determined at all, and they add no energy. The voxel
        method asks about no more than a rank's own block.
        """
        pieces, names = self.pieces, [self.domain.medium.axes[axis] for axis in axes]
        if self.conditions == "linear":
            chosen = pieces.touches.any(axis=(1, 2))
        else:
            chosen = pieces.spans[:, list(axes)].any(axis=1)
        # The same pieces often span all directions.
        if self._carried is None or pieces.count(chosen != self._carried[0]):
            region = pieces.blocks.ranges if on_voxels else None
            self._carried = (chosen, *keep_pieces(self.domain, pieces, chosen, region))
        _, domain, dropped = self._carried
        if dropped.pieces:
            self._dropped.setdefault(dropped, []).extend(names)
        return domain


def outcome_without_flux(comm: MPI.Intracomm, domain: Domain, summary: dict[str, Any]) -> Outcome:
    """Where no piece carries any, so that nothing was solved. It has no fine fields."""
    medium, cell = domain.medium, domain.mesh.cell
    assert isinstance(medium, VoxelMedium)
    corners = (medium.box[0] + cell.vertices * np.ptp(medium.box, axis=0))[None][: comm.rank == 0]
    names = ("error", "H", "h", "degree", "modes", "oversampling")
    maps = ElementMaps(corners, lambda: dict.fromkeys(names, np.zeros(len(corners))))
    voxels = Voxels.of(medium)
    return Outcome(
        comm, summary, medium.axes, medium.box, cell.name, maps, lambda _=None: iter(()), 1, voxels
    )

"""What a problem on a porous medium may ask, and the pieces of the medium that it holds."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.core.blocks import Ranges
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.formula.intervals import enclose, inset
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.media.pieces import Pieces
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import BOX_CELLS, reference_cell
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import (
    BoxSource,
    Datum,
    Load,
    RegionSource,
    SpotSource,
    describe_point,
    source_terms,
)
from msfem_dolfinx.problem.projection import project_formula

_UNDECIDED = 1e-9  # the share of a voxel that stays in doubt where a region merely touches it


@dataclass(frozen=True)
class Dropped:
    """How many pieces were left out, and their share of the sample's volume."""

    pieces: int = 0
    fraction: float = 0.0

    def __str__(self) -> str:
        count = f"{self.pieces:,} piece{'s' * (self.pieces != 1)}"
        return f"{count} of the medium, {100 * self.fraction:.3g}% of the volume"


def refuse_with_voids(config: Config) -> None:
    """Call it with the config as the user gave it."""
    paper = config.adapt is not None and config.adapt.strategy == "paper"
    classical = config.basis.kind != "enriched" and config.adapt is None
    refusals = {
        "basis.kind": classical and (config.basis.kind, "`enriched`"),
        "adapt.strategy": paper and ("paper", "`enrich`"),
        "estimator.flux": config.estimator.flux == "eet" and ("eet", "`optimal`"),
        "estimator.local": config.estimator.local == "composed" and ("composed", "`exact`"),
    }
    for key, refused in refusals.items():
        if refused:
            raise config.error(
                key,
                f"`{refused[0]}` needs connected elements, and the medium has voids; use "
                f"{refused[1]}, or fill the voids with `floor`",
            )
    for key in ("remove", "slits"):
        if getattr(config.domain, key):
            raise config.error(f"domain.{key}", "is not offered with voids; make the cut of voids")


def keep_pieces(
    domain: Domain, pieces: Pieces, chosen: np.ndarray, region: Ranges | None = None
) -> tuple[Domain, Dropped]:
    """As `Pieces.keep` does. Collective."""
    share = pieces.fraction(~chosen) / domain.medium.sample_fraction
    dropped = Dropped(pieces.count(~chosen), share)
    return replace(domain, medium=pieces.keep(chosen, region)), dropped


def held_domain(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain,
    boundary: BoundaryKinds,
    elements: Callable[[], list[Element]] | None = None,
) -> tuple[Domain, Dropped]:
    """Without the pieces on which u is not determined. Collective.

    They are those with no face on a Dirichlet or Robin part. A pure Neumann problem fixes the
    level of one piece, and that is the largest.

    Args:
        elements: This rank's, if it will ask about nothing beyond them and its block of voxels.
    """
    if not (isinstance(domain.medium, VoxelMedium) and domain.medium.has_voids):
        return domain, Dropped()
    pieces, anchors = Pieces(domain.medium, comm), boundary.anchors
    region = _region(pieces, elements()) if elements and comm.size > 1 else None
    if not anchors:
        return keep_pieces(domain, pieces, pieces.largest(), region)

    def touching(parts: Collection[str]) -> np.ndarray:
        given = [[axis + end in parts for end in ("min", "max")] for axis in domain.medium.axes]
        return (pieces.touches & given).any(axis=(1, 2))

    held, partial = touching(anchors), {p for p, h in boundary.robin.items() if h.vanishes}
    if not pieces.count(held):
        kind = "Dirichlet or Robin" if boundary.robin else "Dirichlet"
        parts = ", ".join(sorted(anchors))
        raise config.error("boundary", f"no conducting voxel lies on a {kind} part ({parts})")
    if pieces.count(held & ~touching(anchors - partial)):
        raise InputError(
            f"{boundary.robin[min(partial)].coefficient.where}: is zero on some of its part, which "
            "is all that holds a piece of this porous medium; make it positive throughout"
        )
    return keep_pieces(domain, pieces, held, region)


def _region(pieces: Pieces, elements: list[Element]) -> Ranges:
    """The voxels around this rank's block and these elements."""
    corners = np.reshape([element.box for element in elements], (-1, pieces.medium.dim))
    spans = []
    for faces, own, along in zip(pieces.medium.faces, pieces.blocks.ranges, corners.T, strict=True):
        ends = [*np.searchsorted(faces, along), own.start, own.stop]
        spans.append(slice(max(min(ends) - 1, 0), max(ends)))
    return tuple(spans)


def refuse_unheld_loads(
    comm: MPI.Intracomm, medium: Medium, load: Load, boundary: BoundaryKinds
) -> None:
    """A dropped piece has no steady state if anything flows into it. Collective."""
    data = nonzero_data(load)
    if not isinstance(medium, VoxelMedium) or not data:
        return
    piece = f"{unheld(boundary)} reaches, so there is no steady state"
    with together(comm):
        for lower, upper in _dropped_boxes(medium):
            for part, datum in data:
                boxes = (lower, upper) if part is None else _on_side(medium, part, lower, upper)
                if len(loaded := np.flatnonzero(_is_nonzero(datum, *boxes))):
                    centre = (boxes[0] + boxes[1])[loaded[0]] / 2
                    raise InputError(
                        f"{datum.where}: is not zero at {describe_point(centre)}, in a piece of "
                        f"the medium that {piece}. Make it zero there, or fill the voids with "
                        "`floor`"
                    )


def unheld(boundary: BoundaryKinds) -> str:
    """What does not reach the dropped pieces."""
    if not boundary.anchors:
        return "no path from the largest piece"
    return "no Dirichlet or Robin part" if boundary.robin else "no Dirichlet part"


def nonzero_data(load: Load) -> list[tuple[str | None, Datum | VoxelSource]]:
    """Its source on voxels or as a formula, with None, and its Neumann data, with their parts."""
    others = BoxSource | RegionSource | SpotSource
    sources = [(None, term) for term in source_terms(load.source) if not isinstance(term, others)]
    data = [*sources, *load.neumann.items()]
    return [(p, d) for p, d in data if isinstance(d, VoxelSource) or (d and d.constant != 0)]


def _dropped_boxes(medium: VoxelMedium) -> Iterator[tuple[np.ndarray, ...]]:
    """(n, d) lower and upper corners of this rank's share of the dropped voxels, in batches."""
    for index in medium.dropped.own_indices() if medium.dropped else ():
        lines = list(zip(medium.faces, index, strict=True))
        yield tuple(np.column_stack([faces[at + end] for faces, at in lines]) for end in (0, 1))


def _on_side(
    medium: Medium, part: str, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The faces that boxes have on a side of the domain."""
    axis, end = medium.axes.index(part[0]), int(part.endswith("max"))
    touching = (lower, upper)[end][:, axis] == medium.box[end, axis]
    lower, upper = lower[touching], upper[touching]
    lower[:, axis] = upper[:, axis] = medium.box[end, axis]
    return lower, upper


def _is_nonzero(datum: Datum | VoxelSource, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(n,) whether it differs from zero inside each box."""
    if isinstance(datum, VoxelSource):
        return datum((lower + upper) / 2) != 0
    spanned = np.flatnonzero((upper > lower).any(axis=0))
    jacobians = ((upper - lower)[:, :, None] * np.eye(lower.shape[1]))[:, :, spanned]
    boxes = Cells(reference_cell(BOX_CELLS[len(spanned)]), lower, jacobians)
    found = np.ones(len(lower), dtype=bool)
    if datum.formula is not None:
        found = np.any(enclose(datum.formula.programs[0], *inset(lower, upper)), axis=0)
    if found.any():
        own = project_formula(datum, boxes[found], 1, apart=True)
        hidden = own.mean_error > _UNDECIDED * (own.high - own.low)
        found[found] = own.values.any(axis=(1, 2)) | hidden[:, 0]
    return found

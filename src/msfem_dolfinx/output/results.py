"""Write everything about one outcome into a result folder."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import peak_memory_bytes
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.output import blocks, pictures, vtu, xdmf
from msfem_dolfinx.output.early import EarlySummary
from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.output.spool import Spool, spread_arrays
from msfem_dolfinx.output.stacks import stack_files, write_stacks
from msfem_dolfinx.output.voxel_arrays import VoxelMeans
from msfem_dolfinx.results.outcome import ElementField, Outcome

_PICTURES = ("overview", "solution", "flux", "error", "coefficient")
_ADAPTIVE = ("convergence", "maps")


def result_files(command: str, config: Mapping[str, Any]) -> list[str]:
    """Every file that `write_outcome` may write beside the summary, for a resolved config."""
    with_fields, with_pictures = _wanted(config)
    files = []
    if with_fields:
        files += [f"{stem}.{suffix}" for stem in xdmf.STEMS.values() for suffix in ("xdmf", "h5")]
        files.append(vtu.FILE)
    if with_pictures:
        files += [f"{name}.png" for name in _PICTURES + _ADAPTIVE * adapts(command, config)]
    if arrays := _arrays(config):
        files += stack_files(arrays)
    if command == "upscale" and config.get("upscale", {}).get("blocks"):
        files += blocks.FILES[: 1 + with_pictures]
    return files


def adapts(command: str, config: Mapping[str, Any]) -> bool:
    """Whether the command works towards a tolerance of this resolved config."""
    tolerance = command == "upscale" and config.get("upscale", {}).get("tolerance")
    return command != "online" and bool(config.get("adapt") or tolerance)


def _wanted(config: Mapping[str, Any]) -> tuple[bool, bool]:
    output = config.get("output") or {}
    return output.get("fields", True), output.get("pictures", True)


def _arrays(config: Mapping[str, Any]) -> str | None:
    return (config.get("output") or {}).get("arrays")


def write_outcome(outcome: Outcome, folder: ResultFolder, progress: Progress) -> dict[str, Any]:
    """Write the summary, and the fields and pictures that its config asks for. Collective.

    Once `progress.interrupted` is set, the summary is published at once, and again with the rest.

    Returns:
        The summary as written, in which the cost includes the writing.
    """
    began, summary = perf_counter(), dict(outcome.summary)
    with_fields, with_pictures = _wanted(summary["config"])
    early, means = EarlySummary(folder, summary, progress), None
    if (arrays := _arrays(summary["config"])) and outcome.voxels is not None:
        means = VoxelMeans(outcome, outcome.voxels, as_stored=True)
    with_any = with_fields or with_pictures or means is not None
    with folder.publishing(summary) as staging, ExitStack() as scratch:
        with early.phase() if with_any else folder.writing():
            if "blocks" in summary and outcome.comm.rank == 0:
                blocks.write_blocks(staging, summary, outcome.axes, with_pictures)
        if not with_any:
            return summary
        with early.phase():
            spool = scratch.enter_context(closing(Spool(staging))) if with_fields else None
            raster = Raster(outcome) if with_pictures else None
            fields = raster.fields() if raster and not (spool or means) else outcome.fields()
            progress.start("output", len(outcome.maps.corners))
            _collect(
                outcome,
                fields,
                spool,
                [own for own in (raster, means) if own],
                progress,
                early.poll,
            )
        if arrays and means:
            write_stacks(outcome, means, arrays, staging, early)
        if spool:
            _write_fields(outcome, spool, staging, early)
        if raster:
            image, names = raster.gather(), _PICTURES + _ADAPTIVE * bool(summary.get("history"))
            with early.phase():
                share = names[outcome.comm.rank :: outcome.comm.size]
                pictures.write_pictures(staging, share, image, summary)
        progress.finish()
        summary |= _cost_with_output(outcome, perf_counter() - began)
    return summary


def _collect(
    outcome: Outcome,
    fields: Iterable[ElementField],
    spool: Spool | None,
    samplers: Sequence[Raster | VoxelMeans],
    progress: Progress,
    poll: Callable[[], None],
) -> None:
    if spool:
        xdmf.add_maps(spool, outcome)
    for field in fields:
        if spool:
            xdmf.add_field(spool, field, outcome.axes)
        if spool and outcome.degree > 1:
            vtu.add_field(spool, field, outcome.axes)
        for sampler in samplers:
            sampler.add_element(field)
        for _ in np.unique(field.index):
            progress.advance()
        poll()


def _write_fields(outcome: Outcome, spool: Spool, staging: Path, early: EarlySummary) -> None:
    comm, offsets = outcome.comm, {}
    arrays = spread_arrays(comm.allgather(spool.shapes), comm.rank)
    meshes = [mesh for mesh in xdmf.STEMS if f"{mesh}/cells" in arrays]  # readers refuse empty ones
    with early.phase():
        if comm.rank == 0:
            offsets = {mesh: xdmf.lay_out(staging, mesh, outcome.cell, arrays) for mesh in meshes}
            if "lagrange/points" in arrays:
                offsets[vtu.FILE] = vtu.lay_out(staging, arrays)
    offsets = comm.bcast(offsets)
    with early.phase():
        for mesh in meshes:
            xdmf.fill(staging, mesh, spool, arrays, offsets[mesh])
            early.poll()
        vtu.fill(staging, spool, arrays, offsets.get(vtu.FILE, {}))


def _cost_with_output(outcome: Outcome, seconds: float) -> dict[str, Any]:
    timings, seconds = outcome.summary["timings"], outcome.comm.allreduce(seconds, op=MPI.MAX)
    solving = timings["total"] - timings.get("output", 0.0)
    return {
        "timings": timings | {"output": seconds, "total": solving + seconds},
        "peak_memory_bytes": outcome.comm.allreduce(peak_memory_bytes()),
    }

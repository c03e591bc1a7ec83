"""Write everything about one outcome into a result folder."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.output import blocks, pictures, vtu, xdmf
from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.output.spool import Spool, spread_arrays
from msfem_dolfinx.parallel import peak_memory_bytes
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.workflows.outcome import ElementField, Outcome

_PICTURES = ("overview", "solution", "flux", "error", "coefficient")
_ADAPTIVE = ("convergence", "maps")
FILES = (
    *(f"{stem}.{suffix}" for stem in xdmf.STEMS.values() for suffix in ("xdmf", "h5")),
    vtu.FILE,
    *blocks.FILES,
    *(f"{name}.png" for name in _PICTURES + _ADAPTIVE),
)
"""Every file that `write_outcome` may write beside the summary."""


def write_outcome(outcome: Outcome, folder: ResultFolder, progress: Progress) -> dict[str, Any]:
    """Write the summary, and the fields and pictures that its config asks for. Collective.

    Returns:
        The summary as written, in which the cost includes the writing.
    """
    began, summary = perf_counter(), dict(outcome.summary)
    wanted = summary["config"].get("output") or {}
    with_fields, with_pictures = wanted.get("fields", True), wanted.get("pictures", True)
    with folder.publishing(summary) as staging, ExitStack() as scratch:
        with folder.writing():
            if "blocks" in summary and outcome.comm.rank == 0:
                blocks.write_blocks(staging, summary, outcome.axes, with_pictures)
        if not (with_fields or with_pictures):
            return summary
        with folder.writing():
            spool = scratch.enter_context(closing(Spool(staging))) if with_fields else None
            raster = Raster(outcome) if with_pictures else None
            fields = raster.fields() if raster and not spool else outcome.fields()
            progress.start("output", len(outcome.maps.corners))
            _collect(outcome, fields, spool, raster, progress)
        if spool:
            _write_fields(outcome, spool, staging, folder)
        if raster:
            image, names = raster.gather(), _PICTURES + _ADAPTIVE * bool(summary.get("history"))
            with folder.writing():
                share = names[outcome.comm.rank :: outcome.comm.size]
                pictures.write_pictures(staging, share, image, summary)
        progress.finish()
        summary |= _cost_with_output(outcome, perf_counter() - began)
    return summary


def _collect(
    outcome: Outcome,
    fields: Iterable[ElementField],
    spool: Spool | None,
    raster: Raster | None,
    progress: Progress,
) -> None:
    if spool:
        xdmf.add_maps(spool, outcome)
    for field in fields:
        if spool:
            xdmf.add_field(spool, field, outcome.axes)
        if spool and outcome.degree > 1:
            vtu.add_field(spool, field, outcome.axes)
        if raster:
            raster.add_element(field)
        for _ in np.unique(field.index):
            progress.advance()


def _write_fields(outcome: Outcome, spool: Spool, staging: Path, folder: ResultFolder) -> None:
    comm, offsets = outcome.comm, {}
    arrays = spread_arrays(comm.allgather(spool.shapes), comm.rank)
    meshes = [mesh for mesh in xdmf.STEMS if f"{mesh}/cells" in arrays]  # readers refuse empty ones
    with folder.writing():
        if comm.rank == 0:
            offsets = {mesh: xdmf.lay_out(staging, mesh, outcome.cell, arrays) for mesh in meshes}
            if "lagrange/points" in arrays:
                offsets[vtu.FILE] = vtu.lay_out(staging, arrays)
    offsets = comm.bcast(offsets)
    with folder.writing():
        for mesh in meshes:
            xdmf.fill(staging, mesh, spool, arrays, offsets[mesh])
        vtu.fill(staging, spool, arrays, offsets.get(vtu.FILE, {}))


def _cost_with_output(outcome: Outcome, seconds: float) -> dict[str, Any]:
    timings, seconds = outcome.summary["timings"], outcome.comm.allreduce(seconds, op=MPI.MAX)
    solving = timings["total"] - timings.get("output", 0.0)
    return {
        "timings": timings | {"output": seconds, "total": solving + seconds},
        "peak_memory_bytes": outcome.comm.allreduce(peak_memory_bytes()),
    }

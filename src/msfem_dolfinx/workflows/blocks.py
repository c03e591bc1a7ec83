"""`upscale.blocks`: an enclosed tensor for each block of the sample, solved as a sample itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import ceil, prod
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.guarantee import LEVELS
from msfem_dolfinx.media import Medium, VoxelMedium, create_medium
from msfem_dolfinx.media.from_voxels import medium_part
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.workflows.upscale import upscale

type Summary = dict[str, Any]

MAX_BLOCKS = 100_000
"""Each is a solve of its own, and a row that every rank holds."""
_STOP_TAG = 4712


class _StoppedError(Exception):
    """Ends a block that nobody will wait for."""


class _BlockProgress(Progress):
    """Silent, and interrupted as soon as the job is on any rank. The ranks are not in step."""

    def __init__(self, job: Progress, comm: MPI.Intracomm) -> None:
        self._job, self._comm = job, comm

    @property
    def interrupted(self) -> bool:  # type: ignore[override]
        return self._job.interrupted or self._comm.iprobe(tag=_STOP_TAG)

    def advance(self) -> None:
        if self.interrupted:
            raise _StoppedError

    def close(self) -> None:
        """Stop the other ranks if this one was interrupted, and wait for them. Collective."""
        comm, tells = self._comm, self._job.interrupted
        sends = [comm.isend(None, rank, _STOP_TAG) for rank in range(comm.size * tells)]
        for _ in range(comm.allreduce(int(tells))):
            comm.recv(tag=_STOP_TAG)
        MPI.Request.waitall(sends)


def upscale_with_blocks(
    config: Config, comm: MPI.Intracomm, progress: Progress, cache: ResultCache | None = None
) -> Outcome:
    """The whole sample, then the blocks that the config asks for, if any. Collective."""
    if not wants_blocks(config):
        return upscale(config, comm, progress, cache)
    medium = create_medium(config, comm)
    counts = block_counts(config, medium)
    whole, began = upscale(config, comm, progress, cache, medium), perf_counter()
    rows = _solve_blocks(config, medium, counts, list(whole.summary["effective"]), comm, progress)
    if len(rows) == prod(counts):
        summary = _with_blocks(whole.summary, rows)
    else:
        cause = f"Interrupted after {len(rows):,} of the {prod(counts):,} blocks: no table of them."
        summary = _falling_short(whole.summary, cause) | {"blocks_so_far": rows}
    seconds, timings = comm.allreduce(perf_counter() - began, op=MPI.MAX), summary["timings"]
    summary["timings"] = timings | {"blocks": seconds, "total": timings["total"] + seconds}
    return replace(whole, summary=summary)


def _solve_blocks(
    config: Config,
    medium: Medium,
    counts: Sequence[int],
    entries: Sequence[str],
    comm: MPI.Intracomm,
    progress: Progress,
) -> list[Summary]:
    """The rows of all blocks, or of those that were finished before an interrupt. Collective."""
    own, rows = list(product(*map(range, counts)))[comm.rank :: comm.size], []
    watch = _BlockProgress(progress, comm)
    progress.start("blocks", len(own))
    failure = None
    try:
        for index in own:
            watch.advance()
            row = solve_block(config, medium, counts, index, entries, watch)
            watch.advance()  # a block that was cut short is not what the config asks for
            rows.append(row)
            progress.advance()
    except Exception as error:  # this rank must still meet the others
        failure = error
    watch.close()
    with together(comm):
        if failure and not isinstance(failure, _StoppedError):
            raise failure
    progress.finish()
    return sorted(comm.allreduce(rows), key=lambda row: row["index"])


def wants_blocks(config: Config) -> bool:
    """`upscale` refuses a mesh, with or without them."""
    return config.upscale.blocks is not None and config.domain.mesh is None


def block_counts(config: Config, medium: Medium) -> list[int]:
    """Along each axis. Raises `InputError` if they are too many or do not suit the medium."""
    given, axes = config.upscale.blocks, ", ".join(medium.axes)
    counts = [given] * medium.dim if isinstance(given, int) else list(given or ())
    if len(counts) != medium.dim:
        raise config.error("upscale.blocks", f"has {len(counts)} counts for the axes {axes}")
    if prod(counts) > MAX_BLOCKS:
        asked = f"{' x '.join(map(str, counts))} = {prod(counts):,}"
        cause = f"asks for {asked} blocks, each a solve of its own; the limit is {MAX_BLOCKS:,}"
        raise config.error("upscale.blocks", cause)
    if config.domain.remove or config.domain.slits:
        raise config.error("upscale.blocks", "is not offered with domain.remove or domain.slits")
    for name, count, faces in zip(medium.axes, counts, medium.faces or (), strict=False):
        if count >= len(faces):
            cause = f"asks for {count} blocks along {name}, which has {len(faces) - 1} voxels"
            raise config.error("upscale.blocks", cause)
    return counts


def _with_blocks(summary: Summary, rows: list[Summary]) -> Summary:
    inside = [row for row in rows if row.get("sample_fraction", 1)]
    spread = {
        entry: {
            "lower": min(row["effective"][entry]["lower"] for row in inside),
            "upper": max(row["effective"][entry]["upper"] for row in inside),
        }
        for entry in summary["effective"]
        if entry[0] == entry[1]
    }
    found = summary | {"blocks": rows, "block_spread": spread}
    found["guarantee"] = min((row["guarantee"] for row in [summary, *rows]), key=LEVELS.index)
    if unsure := sum(row["guarantee"] == "none" for row in rows):
        found["warnings"] = [*found["warnings"], f"No guarantee in {unsure} of the blocks."]
    if short := sum(row["converged"] is False for row in rows):
        return _falling_short(found, f"{short} of the blocks did not reach the tolerance.")
    return found


def _falling_short(summary: Summary, cause: str) -> Summary:
    return summary | {"converged": False, "limit": f"{summary.get('limit', '')} {cause}".strip()}


def solve_block(
    config: Config,
    medium: Medium,
    counts: Sequence[int],
    index: Sequence[int],
    entries: Sequence[str],
    progress: Progress,
) -> Summary:
    """A block's row, in which the `entries` are zero if it is all void. Not collective."""
    part: Medium | None = None
    if isinstance(medium, VoxelMedium):
        along = zip(medium.shape, index, counts, strict=True)
        part = medium_part(medium, tuple(slice(n * i // m, n * (i + 1) // m) for n, i, m in along))
        box = part.box
    else:
        box = medium.box[0] + np.ptp(medium.box, axis=0) * (np.add.outer([0, 1], index) / counts)
    found: Summary = {"effective": {entry: {"lower": 0.0, "upper": 0.0} for entry in entries}}
    if part is None or part.conducting_fraction:
        own = _block_config(config, counts, box)
        found = upscale(own, MPI.COMM_SELF, progress, None, part).summary
    return {
        "index": list(index),
        "box": box.tolist(),
        **({"conducting_fraction": 1.0} if part is None else part.shares()),
        "method": found.get("method"),
        "effective": found["effective"],
        "guarantee": found.get("guarantee", "strict"),
        "converged": found.get("converged"),
    }


def _block_config(config: Config, counts: Sequence[int], box: np.ndarray) -> Config:
    """Elements that the user counted are shared out among the blocks."""
    cells, least = config.coarse.cells, 2 if config.upscale.conditions == "periodic" else 1
    if cells is not None:
        cells = tuple(max(ceil(share), least) for share in np.divide(cells, counts))
    domain = {"box": tuple(map(tuple, box.tolist()))}
    return changed_sections(
        config, upscale={"blocks": None}, coarse={"cells": cells}, domain=domain
    )

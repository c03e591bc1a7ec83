"""`upscale.blocks`: an enclosed tensor for each block of the sample, solved as a sample itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import ceil
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.estimate.guarantee import LEVELS
from msfem_dolfinx.media import Medium, VoxelMedium, create_medium
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.parallel import together
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.workflows.outcome import Outcome
from msfem_dolfinx.workflows.upscale import upscale

type Summary = dict[str, Any]


def upscale_with_blocks(
    config: Config, comm: MPI.Intracomm, progress: Progress, cache: ResultCache | None = None
) -> Outcome:
    """The whole sample, then the blocks that the config asks for, if any. Collective."""
    if config.upscale.blocks is None or config.domain.mesh is not None:
        return upscale(config, comm, progress, cache)
    medium = create_medium(config, comm)
    counts = _block_counts(config, medium)
    whole, began = upscale(config, comm, progress, cache, medium), perf_counter()
    own, rows = list(product(*map(range, counts)))[comm.rank :: comm.size], []
    with together(comm):
        progress.start("blocks", len(own))
        for index in own:
            rows.append(_solve_block(config, medium, counts, index, whole.summary["effective"]))
            progress.advance()
        progress.finish()
    summary = _with_blocks(whole.summary, sorted(comm.allreduce(rows), key=lambda r: r["index"]))
    seconds, timings = comm.allreduce(perf_counter() - began, op=MPI.MAX), summary["timings"]
    summary["timings"] = timings | {"blocks": seconds, "total": timings["total"] + seconds}
    return replace(whole, summary=summary)


def _block_counts(config: Config, medium: Medium) -> list[int]:
    given, axes = config.upscale.blocks, ", ".join(medium.axes)
    counts = [given] * medium.dim if isinstance(given, int) else list(given or ())
    if len(counts) != medium.dim:
        raise config.error("upscale.blocks", f"has {len(counts)} counts for the axes {axes}")
    if config.domain.remove or config.domain.slits:
        raise config.error("upscale.blocks", "is not offered with domain.remove or domain.slits")
    for name, count, faces in zip(medium.axes, counts, medium.faces or (), strict=False):
        if count >= len(faces):
            cause = f"asks for {count} blocks along {name}, which has {len(faces) - 1} voxels"
            raise config.error("upscale.blocks", cause)
    return counts


def _with_blocks(summary: Summary, rows: list[Summary]) -> Summary:
    spread = {
        entry: {
            "lower": min(row["effective"][entry]["lower"] for row in rows),
            "upper": max(row["effective"][entry]["upper"] for row in rows),
        }
        for entry in summary["effective"]
        if entry[0] == entry[1]
    }
    found = summary | {"blocks": rows, "block_spread": spread}
    found["guarantee"] = min((row["guarantee"] for row in [summary, *rows]), key=LEVELS.index)
    if unsure := sum(row["guarantee"] == "none" for row in rows):
        found["warnings"] = [*found["warnings"], f"No guarantee in {unsure} of the blocks."]
    if short := sum(row["converged"] is False for row in rows):
        limit = f"{summary.get('limit', '')} {short} of the blocks did not reach the tolerance."
        found |= {"converged": False, "limit": limit.strip()}
    return found


def _solve_block(
    config: Config,
    medium: Medium,
    counts: Sequence[int],
    index: Sequence[int],
    entries: Sequence[str],
) -> Summary:
    part: Medium | None = None
    if isinstance(medium, VoxelMedium):
        along = zip(medium.shape, index, counts, strict=True)
        part = medium.part(tuple(slice(n * i // m, n * (i + 1) // m) for n, i, m in along))
        box = part.box
    else:
        box = medium.box[0] + np.ptp(medium.box, axis=0) * (np.add.outer([0, 1], index) / counts)
    found: Summary = {"effective": {entry: {"lower": 0.0, "upper": 0.0} for entry in entries}}
    if part is None or part.conducting_fraction:
        own = _block_config(config, counts, box)
        found = upscale(own, MPI.COMM_SELF, Progress(), None, part).summary
    return {
        "index": list(index),
        "box": box.tolist(),
        "conducting_fraction": 1.0 if part is None else part.conducting_fraction,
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

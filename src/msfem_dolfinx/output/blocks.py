"""The tensors of `upscale.blocks`, as a table and a picture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msfem_dolfinx.output.csv_table import write_csv
from msfem_dolfinx.output.pictures import as_png
from msfem_dolfinx.output.report import interval

FILES = ("blocks.csv", "blocks.png")
_LOG_SPAN = 20


def write_blocks(
    folder: Path, summary: Mapping[str, Any], axes: Sequence[str], picture: bool
) -> None:
    blocks = summary["blocks"]
    rows = [_row(block, axes) for block in blocks]
    if any("sample_fraction" in block for block in blocks):
        for row, block in zip(rows, blocks, strict=True):
            row["sample_fraction"] = block.get("sample_fraction", 1)
    write_csv(folder / FILES[0], rows)
    if picture:
        (folder / FILES[1]).write_bytes(as_png(lambda: _draw(summary, axes)))


def _row(block: Mapping[str, Any], axes: Sequence[str]) -> dict[str, Any]:
    row = dict(zip("ijk", block["index"], strict=False))
    for axis, *ends in zip(axes, *block["box"], strict=True):
        row |= {axis + "min": ends[0], axis + "max": ends[1]}
    for entry, ends in block["effective"].items():
        row |= {f"{entry}.{end}": value for end, value in dict(ends).items()}
    return row | {key: block[key] for key in ("conducting_fraction", "guarantee", "converged")}


def _draw(summary: Mapping[str, Any], axes: Sequence[str]) -> Any:
    """For each diagonal entry, a map of the blocks and their intervals beside the sample's."""
    from matplotlib.figure import Figure  # slow to load

    blocks, entries = summary["blocks"], list(summary["block_spread"])
    counts = np.add(blocks[-1]["index"], 1)
    boxes = np.array([block["box"] for block in blocks])
    lines = [np.append(np.unique(low), high.max()) for low, high in boxes.transpose(2, 1, 0)]
    # In 3D the map is the middle layer across the axis with the fewest blocks.
    shown = sorted(np.argsort(-counts, kind="stable")[:2])
    layer = tuple(slice(None) if axis in shown else n // 2 for axis, n in enumerate(counts))
    inside = np.array([block.get("sample_fraction", 1) > 0 for block in blocks])
    figure = Figure((4.6 * len(entries), 7), layout="constrained")
    for entry, (top, bottom) in zip(
        entries, figure.subplots(2, len(entries), squeeze=False).T, strict=True
    ):
        low, high = np.array([list(block["effective"][entry].values()) for block in blocks]).T
        middle, whole = (low + high) / 2, summary["effective"][entry]
        low, high, own = low[inside], high[inside], middle[inside]
        scale = "log" if own.min() > 0 and own.max() > _LOG_SPAN * own.min() else "linear"
        values = np.atleast_2d(np.ma.masked_equal(middle, 0).reshape(counts)[layer].T)
        across = lines[shown[1]] if len(shown) > 1 else [0, 1]
        mesh = top.pcolormesh(lines[shown[0]], across, values, norm=scale, cmap="cividis")
        title = f"Effective {entry} by block"
        if low.max() > high.min():
            figure.colorbar(mesh)
        else:  # the colours would show nothing but the intervals' widths
            mesh.set_array(0 * values + 1)
            title += f": all in {interval(summary['block_spread'][entry])}"
        top.set(title=title, xlabel=axes[shown[0]])
        top.set(**({"ylabel": axes[shown[1]]} if len(shown) > 1 else {"yticks": []}))
        order = np.argsort(own, kind="stable")
        bottom.errorbar(1 + np.arange(len(order)), own[order], abs(high - low)[order] / 2, fmt=".")
        bottom.axhspan(whole["lower"], whole["upper"], color="C1", alpha=0.5, label="whole sample")
        bottom.set(xlabel="blocks, in ascending order", ylabel=entry, yscale=scale)
        bottom.legend()
    return figure

"""Write everything about one outcome into a result folder."""

from __future__ import annotations

from contextlib import ExitStack

from msfem_dolfinx.output import xdmf
from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.workflows.outcome import Outcome

_PICTURES = ("overview", "solution", "flux", "coefficient", "error", "maps", "convergence")
FILES = (*xdmf.FILES, *(f"{name}.png" for name in _PICTURES))
"""Patterns for every file that `write_outcome` may write beside the summary."""


def write_outcome(outcome: Outcome, folder: ResultFolder, progress: Progress) -> None:
    """Write the summary, and the fields and pictures that its config asks for. Collective."""
    wanted = outcome.summary["config"].get("output") or {}
    with_fields, with_pictures = wanted.get("fields", True), wanted.get("pictures", True)
    with folder.publishing(outcome.summary) as staging:
        with folder.writing(), ExitStack() as files:
            grids = files.enter_context(xdmf.open_piece(staging, outcome)) if with_fields else {}
            raster = Raster(outcome) if with_pictures else None
            if grids or raster:
                progress.start("output", len(outcome.maps.corners))
                for field in outcome.fields():
                    if grids:
                        grids["fine"].add_element(field)
                    if raster:
                        raster.add_element(field)
                    progress.advance()
                progress.finish()

        pieces = outcome.comm.gather({group: grid.shapes for group, grid in grids.items()})
        image = raster.gather() if raster else None
        with folder.writing():
            if pieces and with_fields:
                for group, name in [("fine", "solution.xdmf"), ("elements", "elements.xdmf")]:
                    shapes = [piece[group] for piece in pieces]
                    xdmf.write_index(staging / name, outcome.cell, group, shapes)
            if image:
                # Matplotlib is slow to load, and only one rank needs it.
                from msfem_dolfinx.output.pictures import write_pictures

                write_pictures(staging, image, outcome.summary)

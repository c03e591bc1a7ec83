"""Remake the images in docs/images. Also runs under mpirun."""

from __future__ import annotations

import argparse
import shutil
import tempfile
from pathlib import Path

from paper.examples import WORLD
from paper_figures import write_figures

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.mpi_job import run_job
from msfem_dolfinx.config import example_path
from msfem_dolfinx.core.parallel import on_root

OVERVIEWS = {
    "demo": (msfem.run, {}),
    "hole": (msfem.run, {}),
    "porous": (msfem.upscale, {"upscale.directions": ["z"]}),
}
STUDIES = ("study_H", "study_adaptive", "study_ensemble")
PAPER = {
    "oned": ("oned_solutions", "oned_fluxes"),
    "shapes": ("shape_functions",),
    "periodic": ("periodic",),
    "fibre": ("fibre",),
    "crack": ("crack",),
}
"""The images of each part of paper_figures.py."""


def remake(name: str, folder: Path) -> None:
    """A bundled config's overview, or a study's first plot. Collective."""
    work = Path(on_root(WORLD, lambda: tempfile.mkdtemp(dir=folder)))
    try:
        if name in STUDIES:
            msfem.study(example_path(name), output=work)
        else:
            solve, overrides = OVERVIEWS[name]
            solve(example_path(name), output=work, overrides=overrides | {"output.fields": False})
        if WORLD.rank == 0:
            made = work / ("plot-1.png" if name in STUDIES else "overview.png")
            print(made.replace(folder / f"{name}.png"), flush=True)
    finally:
        if WORLD.rank == 0:
            shutil.rmtree(work)


def main() -> int:
    parts = (*OVERVIEWS, *STUDIES, *PAPER)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(__file__).parents[1] / "docs/images"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    on_root(WORLD, lambda: arguments.output.mkdir(parents=True, exist_ok=True))
    for part in arguments.only:
        (write_figures if part in PAPER else remake)(part, arguments.output)
    return 0


if __name__ == "__main__":
    raise SystemExit(run_job(main, (), needs_dolfinx=True))

"""Regenerate the paper's figures and its effectivity table. Also runs under mpirun."""

from __future__ import annotations

import argparse
from pathlib import Path

from paper.examples import PAPER_EXAMPLES, WORLD, fine_solution
from paper.line_figures import line_figures
from paper.periods import effectivity_table
from paper.plane_figures import example_figures, shape_figures

from msfem_dolfinx.cli.mpi_job import run_job
from msfem_dolfinx.core.parallel import on_root

PARTS = (*PAPER_EXAMPLES, "shapes", "table")


def write_figures(part: str, folder: Path) -> None:
    """Collective."""
    special = {"oned": line_figures, "shapes": shape_figures}
    for name, figure in special[part]() if part in special else example_figures(part):
        figure.savefig(folder / f"{name}.png", dpi=80)
        print(folder / f"{name}.png", flush=True)
    fine_solution.cache_clear()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/paper"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--smallest-eps", type=float, default=0.001, help="where the table ends")
    arguments = parser.parse_args()
    folder = arguments.output
    on_root(WORLD, lambda: folder.mkdir(parents=True, exist_ok=True))

    for part in arguments.only:
        if part == "table":
            effectivity_table(arguments.smallest_eps, folder / "effectivity.md")
        else:
            write_figures(part, folder)
    return 0


if __name__ == "__main__":
    raise SystemExit(run_job(main, (), needs_dolfinx=True))

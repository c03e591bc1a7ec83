"""Check the bound against the true error for the paper's examples and all its variants.

Prints Markdown tables, and exits with 1 if a bound fails or an effectivity exceeds its limit.
Also runs under mpirun.
"""

from __future__ import annotations

import argparse

from paper.comparisons import settings_table, variants_table
from paper.examples import PAPER_EXAMPLES
from paper.periods import effectivity_table

from msfem_dolfinx.cli.mpi_job import run_job

EXAMPLES = (*PAPER_EXAMPLES, "lognormal")
TABLES = ("variants", "settings", "eps")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--examples", nargs="+", choices=EXAMPLES, default=EXAMPLES)
    parser.add_argument("--smallest-eps", type=float, default=0.001, help="where `eps` ends")
    arguments = parser.parse_args()
    tables = {
        "variants": lambda: variants_table(arguments.examples),
        "settings": lambda: settings_table(arguments.examples),
        "eps": lambda: effectivity_table(arguments.smallest_eps),
    }
    failures = sum(tables[name]().failures for name in arguments.only)
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(run_job(main, (), needs_dolfinx=True))

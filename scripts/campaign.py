"""Run seeded problems through the public API, and compare every answer with independent truth.

Exits with 1 on a wrong or needlessly large bound or interval, intervals of equivalent problems that
do not overlap, a traceback, a lost guarantee or refusal without a true reason, or a kind that
seldom gets a guarantee. Under mpirun the ranks share the seeds.
"""

from __future__ import annotations

import argparse
from fnmatch import fnmatchcase
from pathlib import Path

from campaigns.kinds import DEFAULT, KINDS, kind_of
from campaigns.runner import CPU_SECONDS, table, timid_kinds, try_seed
from mpi4py import MPI


def main(command_line: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"kinds: {', '.join(KINDS)}")
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("--kind", nargs="+", action="extend", help="names, or patterns: 'store-*'")
    parser.add_argument("--together", action="store_true", help="solve each case on all ranks")
    parser.add_argument(
        "--keep", type=Path, default="results/campaign", help="the folder for cases that fail"
    )
    parser.add_argument("--seconds", type=float, default=CPU_SECONDS, help="of CPU time for a case")
    arguments = parser.parse_args(command_line)
    if arguments.first < 0 or arguments.count < 1:
        parser.error("seeds start at 0, and at least one is needed")
    kinds = [] if arguments.kind else DEFAULT
    for pattern in arguments.kind or ():
        if not (matching := [kind for kind in KINDS if fnmatchcase(kind, pattern)]):
            parser.error(f"no kind matches {pattern!r}; there are {', '.join(KINDS)}")
        kinds += matching

    world = MPI.COMM_WORLD
    seeds = range(arguments.first, arguments.first + arguments.count)
    comm = world if arguments.together else MPI.COMM_SELF
    own = seeds if arguments.together else seeds[world.rank :: world.size]
    trials = [
        try_seed(kind_of(seed, kinds), seed, comm, arguments.keep, arguments.seconds)
        for seed in own
    ]
    if not arguments.together:
        trials = [trial for some in world.allgather(trials) for trial in some]
    if world.rank == 0:
        print(table(trials))
    return int(any(trial.faults for trial in trials) or bool(timid_kinds(trials)))


if __name__ == "__main__":
    raise SystemExit(main())

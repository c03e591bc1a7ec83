"""Time msfem beside its fastest rivals, in one process, with warm caches and no field output.

mpirun -n 2 python scripts/benchmark.py square cube
mpirun -n 2 python scripts/benchmark.py scans --data FOLDER
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from msfem_dolfinx.core.runtime import default_to_one_thread, require_dolfinx


def main() -> None:
    default_to_one_thread()
    require_dolfinx()
    from bench import images
    from bench.cases import CASES
    from bench.setting import Setting
    from mpi4py import MPI

    listing = "\n".join(f"  {name}: {case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"cases:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: square")
    parser.add_argument("--data", type=Path, help="the folder with spe10/ and images/")
    parser.add_argument(
        "--shrink", type=int, default=1, choices=(1, 2, 4), help="divide each edge by this"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is named {', '.join(sorted(unknown))}")
    comm, chosen = MPI.COMM_WORLD, {CASES[name] for name in arguments.cases}
    if arguments.data is None and chosen & {*images.CASES, CASES["wells"]}:
        parser.error("the cases on real samples need --data")

    scratch = Path(comm.bcast(tempfile.mkdtemp(prefix="benchmark-") if comm.rank == 0 else None))
    setting = Setting(comm, scratch, arguments.data, arguments.shrink)
    try:
        for name in arguments.cases or ["square"]:
            for line in CASES[name](setting):
                if comm.rank == 0:
                    print(f"{name}: {line}", flush=True)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch)


if __name__ == "__main__":
    main()

"""TauFactor on a TIFF stack, along its pages. Run it with the Python of TauFactor's environment.

python taufactor_peer.py FILE SPLIT LABEL=CONDUCTIVITY ...
"""

import json
import sys
from pathlib import Path

import numpy as np
import taufactor
import tifffile


def main(file: str, split: str, *pairs: str) -> None:
    labels = tifffile.imread(file)
    for axis in range(3):
        labels = labels.repeat(int(split), axis) if int(split) > 1 else labels
    phases = {int(label): float(value) for label, value in (pair.split("=") for pair in pairs)}
    conducting = {label: value for label, value in phases.items() if value}
    if set(conducting.values()) == {1.0}:
        solver = taufactor.Solver(np.isin(labels, list(conducting)).astype(np.uint8), device="cpu")
    else:
        # It keeps the label 0 for an insulator.
        shifted = {label + 1: value for label, value in conducting.items()}
        solver = taufactor.MultiPhaseSolver(labels + 1, shifted, device="cpu")
    solver.solve(verbose=False)
    # Not ru_maxrss, which starts at the peak of the script that launched this one.
    peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    print(json.dumps({"value": float(np.ravel(solver.D_eff)[0]), "bytes": peak}))


if __name__ == "__main__":
    main(*sys.argv[1:])

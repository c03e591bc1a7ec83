"""Check studies against known answers: true errors, the means of ensembles, and their cost."""

from __future__ import annotations

import argparse
import tempfile
from math import exp, sqrt
from time import process_time
from typing import Any

import msfem_dolfinx as msfem
from msfem_dolfinx.config import example_path

LEAST_ENERGY = -0.03058437, -0.03058422
"""J(u) of the paper's periodic example, from plain elements of degree 4 and their dual."""
SAMPLES = 20


def solve(config: Any, overrides: dict[str, Any] | None = None) -> msfem.StudyResult:
    with tempfile.TemporaryDirectory() as folder:
        return msfem.study(config, output=folder, overrides=overrides or {})


def errors() -> bool:
    """Both intervals hold the error, so they must overlap. Either may be the narrower."""
    bases = ["linear", "oscillatory", "enriched"]
    study = {"basis.kind": bases, "fine.degree": [1, 3], "reference": True}
    holds = True
    for row in solve(example_path("periodic"), {"study": study}).rows:
        low, high = (sqrt(2 * (row["potential_energy"] - least)) for least in LEAST_ENERGY[::-1])
        lower, upper = row["true_error.lower"], row["true_error.upper"]
        holds &= lower <= high and low <= upper <= 1.1 * lower
        print(
            f"{row['basis.kind']:>12} of degree {row['fine.degree']}: [{lower:.7f}, {upper:.7f}], "
            f"{upper / lower - 1:.3%} wide; from J(u) [{low:.7f}, {high:.7f}]; "
            f"effectivity {row['effectivity']:.3f}"
        )
    return holds


def matheron() -> bool:
    (ensemble,) = solve(example_path("study_ensemble")).ensembles
    means = [ensemble[f"effective.{entry}"] for entry in ("xx", "yy")]
    for mean in means:
        print(f"[{mean['lower']:.4f}, {mean['upper']:.4f}] around a geometric mean of 1")
    return all(mean["lower"] <= 1 <= mean["upper"] < 1.1 * mean["lower"] for mean in means)


def rods(count: int) -> msfem.StudyResult:
    """So many ensembles of a unit flux through 16 voxels. The drop's mean is 16 exp(1/4)."""
    field = {"shape": [16], "length": "1 + k/100", "variance": 0.5, "seed": f"{SAMPLES}*k + s"}
    config = {
        "parameters": {"k": 0, "s": 0},
        "coefficient": {"random": field},
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": 1}},
        "quantities": {"drop": {"mean": "xmax"}},
        "coarse": {"cells": 1},
        "fine": {"assembly": "tensor", "degree": 1},
        "study": {"parameters.k": {"range": [count]}, "parameters.s": {"range": [SAMPLES]}},
    }
    return solve(config)


def coverage() -> bool:
    seconds = []
    for count in (1, 10, 100):  # the first loads what the others need
        began = process_time()
        means = [ensemble["quantities.drop"] for ensemble in rods(count).ensembles]
        seconds.append(process_time() - began)
        print(f"{count * SAMPLES} cases: {seconds[-1]:.1f} s of CPU time")
    held = sum(mean["lower"] <= 16 * exp(1 / 4) <= mean["upper"] for mean in means)
    print(f"{held} of {len(means)} ensembles hold the mean")
    return held >= 90 and seconds[2] <= 11 * seconds[1]


def main() -> int:
    parts = {part.__name__: part for part in (errors, matheron, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    failed = [name for name in parser.parse_args().only if not parts[name]()]
    print(f"failed: {', '.join(failed)}" if failed else "all hold")
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())

"""Check the bounds on cases that are too heavy for the test suite.

Prints what it measures, and exits with 1 if a case misses its mark. Also runs under mpirun.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

import msfem_dolfinx
from msfem_dolfinx.cli.mpi_job import run_job
from msfem_dolfinx.core.parallel import on_root

REPOSITORY = Path(__file__).resolve().parents[1]
sys.path.append(str(REPOSITORY / "tests" / "support"))

import reference  # noqa: E402

type Checks = Iterator[tuple[bool, str]]
"""Whether each mark was met, and what was measured."""

ALONG_X = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
ALONG_Y = {"ymin": {"dirichlet": 1}, "ymax": {"dirichlet": 0}}


def spe10(data: Path, name: str) -> dict[str, Any]:
    if name == "model1":
        return {"file": data / "eclipse" / "SPE10_MODEL1.DATA"}
    file = data / "spe10" / f"layer{int(name.removeprefix('layer')):02}.csv.gz"
    return {"file": file, "shape": [60, 220], "spacing": [20, 10], "columns": [0]}


def overlap(what: str, found: tuple[float, float], known: tuple[float, float]) -> tuple[bool, str]:
    text = f"{what} in [{found[0]:.6g}, {found[1]:.6g}], reference [{known[0]:g}, {known[1]:g}]"
    return found[0] <= known[1] and known[0] <= found[1], text


def at_most(what: str, value: float, limit: float) -> tuple[bool, str]:
    return value <= limit, f"{what} {value:.3%}, at most {100 * limit:g}%"


def labelled(result: msfem_dolfinx.Result, label: str) -> tuple[bool, str]:
    return result.guarantee == label, f"guarantee: {result.guarantee}"


def layer85_bound(data: Path) -> Checks:
    config = {"coefficient": spe10(data, "layer85"), "boundary": ALONG_Y}
    result = msfem_dolfinx.run(config | {"fine": {"refine": 4, "degree": 1}})
    upper, gap = (
        norm**2 / reference.LAYER_ENERGY_PER_PERMEABILITY
        for norm in (result.energy_norm, result.error_bound)
    )
    yield labelled(result, "strict")
    yield at_most("relative bound", result.relative_error_bound, 0.22)
    yield overlap("permeability", (upper - gap, upper), reference.PERMEABILITY["layer85"])


def permeability(name: str, axis: str, tolerance: float, data: Path) -> Checks:
    upscale = {"directions": [axis], "tolerance": tolerance}
    result = msfem_dolfinx.upscale({"coefficient": spe10(data, name), "upscale": upscale})
    lower, upper = (result.effective[2 * axis][end] for end in ("lower", "upper"))
    yield labelled(result, "strict")
    yield at_most("width", upper / lower - 1, tolerance)
    yield overlap("permeability", (lower, upper), reference.PERMEABILITY[name])


def cast_iron(data: Path) -> Checks:
    file = data / "images" / "castiron_100x100x100_u8.raw"
    voxels = {"file": file, "shape": [100] * 3, "dtype": "uint8", "phases": {87: 129, 182: 80.4}}
    upscale = {"conditions": "periodic", "directions": ["x"], "tolerance": 0.01}
    result = msfem_dolfinx.upscale({"coefficient": voxels, "upscale": upscale})
    lower, upper = (result.effective["xx"][end] for end in ("lower", "upper"))
    yield labelled(result, "strict")
    yield at_most("width", upper / lower - 1, 0.01)
    yield overlap("conductivity", (lower, upper), (0, reference.CAST_IRON_UPPER))


def impermeable(coefficient: dict[str, Any]) -> Checks:
    result = msfem_dolfinx.upscale({"coefficient": coefficient, "upscale": {"directions": ["x"]}})
    lower, upper = (result.effective["xx"][end] for end in ("lower", "upper"))
    yield labelled(result, "strict")
    if "floor" in coefficient:
        yield any("floored" in text for text in result.warnings), "a warning names the floor"
    else:
        share = result.summary["conducting_fraction"]
        yield 0 < share < 1, f"{share:.2%} of the volume conducts"
    classical = result.summary["reuss"]["xx"], result.summary["voigt"]["xx"]
    yield (
        classical[0] < lower < upper < classical[1],
        f"[{lower:.6g}, {upper:.6g}] within Reuss and Voigt's [{classical[0]:g}, {classical[1]:g}]",
    )


def spe11a(data: Path) -> Checks:
    with tempfile.TemporaryDirectory() as folder:
        deck = Path(MPI.COMM_WORLD.bcast(folder), "SPE11A.DATA")
        files = (data.resolve() / "eclipse" / f"SPE11A_{part}.GRDECL" for part in ("GRID", "PROPS"))
        on_root(
            MPI.COMM_WORLD, lambda: deck.write_text("".join(f"INCLUDE\n'{f}' /\n" for f in files))
        )
        yield from impermeable({"file": deck})
        yield from impermeable({"file": deck, "floor": 1})


def electrode(data: Path) -> Checks:
    phases = {0: 1, 85: 0, 170: 0}
    file = data / "images" / "electrode_slice128.png"
    return impermeable({"file": file, "phases": phases, "floor": 1e-4})


def random_cube(correlation: float, _: Path) -> Checks:
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(32,) * 3), correlation)
    values = np.exp(1.5 * noise / noise.std())
    config = {"coefficient": {"array": values, "order": "xyz", "spacing": 1 / 32}}
    result = msfem_dolfinx.run(config | {"boundary": ALONG_X, "fine": {"degree": 1}})

    def plain_energy() -> float:
        nodes, coefficient = reference.uniform(values.shape), reference.voxels(values)
        return reference.solve(nodes, coefficient, 0, ALONG_X, degree=1, points=2).energy_norm

    # The plain solution is the Galerkin projection on a space that holds ours.
    distance = np.sqrt((result.energy_norm / on_root(MPI.COMM_WORLD, plain_energy)) ** 2 - 1)
    yield labelled(result, "strict")
    yield at_most("distance from the plain solution", distance, 0.02)


def many_elements(_: Path) -> Checks:
    along, across = (np.exp(np.random.default_rng(n).normal(size=n)) for n in (200, 100))
    voxels = {"array": np.outer(along, across), "order": "xy", "spacing": [1 / 200, 1 / 100]}
    method = {"coarse": {"cells": [100, 50]}, "fine": {"degree": 1}}
    result = msfem_dolfinx.run({"coefficient": voxels, "boundary": ALONG_X} | method)
    upper, exact = result.energy_norm**2, across.mean() / (1 / along).mean()
    yield result.summary["elements"] == 5000, f"{result.summary['elements']} elements"
    yield overlap("energy", (upper - result.error_bound**2, upper), (exact, exact))


def lower_bound(example: str, _: Path) -> Checks:
    result = msfem_dolfinx.run(REPOSITORY / "configs" / f"{example}.yaml")
    least, most = reference.example_error(example, result.summary)
    lower, upper = result.summary["error_lower_bound"], result.error_bound
    yield 0.9 * most <= lower <= most, f"lower bound over true error {lower / most:.4f}, 0.9 to 1"
    yield least <= upper, f"upper bound over true error {upper / least:.4f}, at least 1"


CASES: dict[str, Callable[[Path], Checks]] = {
    "layer85-bound": layer85_bound,
    "layer1": partial(permeability, "layer1", "y", 0.01),
    "model1": partial(permeability, "model1", "x", 0.01),
    "layer85": partial(permeability, "layer85", "y", 0.03),
    "cast-iron": cast_iron,
    "spe11a": spe11a,
    "electrode": electrode,
    "cube-correlated": partial(random_cube, 2.0),
    "cube-uncorrelated": partial(random_cube, 0.0),
    "many-elements": many_elements,
    **{f"{name}-lower": partial(lower_bound, name) for name in ("periodic", "fibre", "crack")},
}


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with spe10/, eclipse/ and images/")
    parser.add_argument(
        "cases", nargs="*", choices=CASES, metavar="CASE", help=f"{', '.join(CASES)}; default: all"
    )
    arguments = parser.parse_args()
    misses = 0
    for name in arguments.cases or CASES:
        start = perf_counter()
        for met, text in CASES[name](arguments.data):
            say(f"{'ok  ' if met else 'MISS'} {name}: {text}")
            misses += not met
        say(f"     {name}: {perf_counter() - start:.1f} s")
    return int(misses > 0)


if __name__ == "__main__":
    raise SystemExit(run_job(main, (), needs_dolfinx=True))

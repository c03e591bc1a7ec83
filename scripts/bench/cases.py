"""The benchmark cases. Each yields lines to print, and is collective."""

from collections.abc import Iterator
from itertools import combinations
from time import sleep
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import msfem_dolfinx as msfem
from bench import images, inclusions, media, meshes, plain_solve
from bench.local_solvers import kernel, local_solvers
from bench.measure import CountingComm, Measured, measure, resident_bytes, solver_counts
from bench.questions import questions
from bench.setting import Setting, cost
from bench.wells import wells
from msfem_dolfinx.config import example_path

ROUNDS = 5


def sizes(setting: Setting) -> Iterator[str]:
    """Crops of one smooth medium with default settings: a smaller one must not take much longer."""
    medium, seconds = setting.medium(1000, 2), {}

    def crop(size: int, **fine: int) -> Measured[dict]:
        config = media.flow_through(medium, fine={"assembly": "tensor", **fine})
        config["coefficient"]["crop"] = {"x": [0, size], "y": [0, size]}
        return setting.run(config)

    for degree in (1, 2):  # fills the JIT caches
        crop(24, degree=degree)
    for size in (edge // setting.shrink for edge in (300, 450, 600, 800, 1000)):
        done = sorted((crop(size) for _ in range(3)), key=lambda done: done.seconds)[1]
        seconds[size], upper = done.seconds, done.value["relative_error_bound"]
        lower = upper * done.value["error_lower_bound"] / done.value["error_bound"]
        yield f"{size}^2: {cost(done)}, error between {lower:.2%} and {upper:.2%}"
    ratio, small, large = max((seconds[a] / seconds[b], a, b) for a, b in combinations(seconds, 2))
    yield f"worst ratio {ratio:.2f}: the time of {small}^2 over that of {large}^2"


def _adapted(setting: Setting, example: str, *overrides: str) -> str:
    done = setting.run(example_path(example), "basis={}", "fine={}", *overrides)
    bound, steps = done.value["relative_error_bound"], len(done.value["history"])
    return f"{example} {' '.join(overrides)}: {bound:.2%} in {steps} iterations, {cost(done)}"


def tiny_period(setting: Setting) -> Iterator[str]:
    """The periodic example at eps = 0.001, adapted to 5%."""
    eps = 0.001 * setting.shrink
    yield _adapted(
        setting, "periodic", "coarse={}", f"parameters.eps={eps}", "adapt.tolerance=0.05"
    )


def examples(setting: Setting) -> Iterator[str]:
    """The paper's four examples and the demo, as their files stand."""
    for name in ("oned", "periodic", "fibre", "crack", "demo"):
        found = setting.run(example_path(name))
        bound = f"{found.value['relative_error_bound']:.2%} ({found.value['guarantee']})"
        yield f"{name}: {found.seconds:.2f} s, bound {bound}"


def adaptive(setting: Setting) -> Iterator[str]:
    """The paper's examples with the `enrich` strategy and no other numerical setting."""
    for example, tolerances in (
        ("oned", [0.03]),
        ("periodic", [0.05, 0.01]),
        ("fibre", [0.05, 0.01]),
        ("crack", [0.05, 0.02]),
    ):
        for tolerance in tolerances:
            yield _adapted(setting, example, "coarse={}", f"adapt.tolerance={tolerance}")


def adaptive_paper(setting: Setting) -> Iterator[str]:
    """The same with the paper's strategy, from the paper's coarse meshes."""
    for example, tolerance in (
        ("oned", 0.03),
        ("periodic", 0.05),
        ("fibre", 0.05),
        ("crack", 0.05),
    ):
        yield _adapted(setting, example, f"adapt={{tolerance: {tolerance}, strategy: paper}}")


def scaling(setting: Setting) -> Iterator[str]:
    """One rank against all, and ten times the cells, at 100 voxels per element edge."""
    setting.warm_up(2)
    comm, rounds = setting.comm, []
    configs = [
        media.flow_through(
            setting.medium(size, 2),
            coarse={"cells": size // 100},
            estimator={"lower": "cheap", "sharpen": 0},
        )
        for size in (600, 1900)
    ]
    # Single times vary by a tenth, which is as much as these ratios are meant to show.
    for _ in range(ROUNDS):
        small, large = map(setting.run, configs)
        alone = None
        if comm.rank == 0:
            alone = msfem.run(configs[1], comm=MPI.COMM_SELF).summary["timings"]["offline"]
        _wait_idly(comm)
        efficiency = comm.bcast(alone) / comm.size / large.value["timings"]["offline"]
        rounds.append((large.seconds / small.seconds, large.bytes / small.bytes, efficiency))
        yield "; ".join(f"{r.value['fine_cells']} cells: {cost(r)}" for r in (small, large))
    names = "time x", "memory x", f"offline efficiency from 1 to {comm.size} ranks"
    for name, values in zip(names, np.transpose(rounds), strict=True):
        yield f"{name} {np.median(values):.2f}, from {values.min():.2f} to {values.max():.2f}"


def _wait_idly(comm: MPI.Comm) -> None:
    """A barrier that spins would take cycles from the rank that is being timed."""
    request = comm.Ibarrier()
    while not request.Test():
        sleep(0.05)


def per_rank(setting: Setting) -> Iterator[str]:
    """Memory, messages and iterations, with the same share for each rank. Vary the ranks."""
    setting.warm_up(2)
    comm, shares = setting.comm, {"xy": (500, 10), "xyz": (24, 4)}  # voxels and elements on an edge
    for axes, axis, kind in (
        ("xy", "x", "direct"),
        ("xy", "x", "iterative"),
        ("xy", "y", "iterative"),
        ("xyz", "z", "iterative"),
    ):
        lengths = {name: comm.size if name == axis else 1 for name in axes}
        side, cells = shares[axes]
        side, cells = side // setting.shrink, min(cells, side // setting.shrink // 3)
        config = media.flow_through(
            media.log_normal(comm, setting.scratch, 8 * side, len(axes)),
            coarse={"cells": [cells * length for length in lengths.values()]},
            estimator={"lower": "cheap", "sharpen": 0},
            solver={"kind": kind},
        )
        config["fine"]["assembly"] = "tensor"
        config["coefficient"]["crop"] = {name: [0, side * n] for name, n in lengths.items()}
        yield f"{comm.size} ranks along {axis} in {len(axes)}D, {kind}: {_traffic(comm, config)}"


def _traffic(comm: MPI.Intracomm, config: dict) -> str:
    counting, before = CountingComm(comm.Dup()), comm.allgather(resident_bytes())
    CountingComm.sent = 0
    # The API would work on a plain duplicate, which counts nothing.
    with solver_counts() as solver, patch("msfem_dolfinx.api.private", return_value=counting):
        done = measure(comm, lambda: msfem.run(config).summary)
    grown = max(peak - start for peak, start in zip(done.peaks, before, strict=True))
    sent, by_petsc = (comm.allreduce(count, op=MPI.MAX) for count in (counting.sent, solver.sent))
    timings = done.value["timings"]
    return (
        f"{done.value['elements']} elements, peak {max(done.peaks) / 1e6:.0f} MB, "
        f"{grown / 1e6:.0f} MB of it for this run, {sent / 1e3:.0f} kB sent by msfem and "
        f"{by_petsc / 1e3:.0f} kB in {solver.iterations} iterations, "
        f"offline {timings['offline']:.2f} s, online {timings['online']:.2f} s"
    )


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        *plain_solve.CASES,
        sizes,
        tiny_period,
        examples,
        questions,
        adaptive,
        adaptive_paper,
        *meshes.CASES,
        *inclusions.CASES,
        *images.CASES,
        wells,
        scaling,
        per_rank,
        local_solvers,
        kernel,
    )
}

"""Voxel media by the multiscale method, against the fastest plain solve."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import msfem_dolfinx as msfem
from bench import media, rival
from bench.measure import Measured, measure
from bench.setting import Setting, distance, foreseen, span

ROUNDS, QUERY_ROUNDS, QUERY_BATCH = 3, 5, 200


def _plain(setting: Setting, medium: Path, solver: str) -> Measured[rival.Rival]:
    return measure(setting.comm, lambda: rival.solve(setting.comm, medium, solver))


def _fastest(setting: Setting, medium: Path) -> str:
    """On a corner of a few seconds' work. The `rivals` case tries all at full size."""
    corner, values = medium.with_stem("corner"), np.load(medium, mmap_mode="r")
    if setting.comm.rank == 0:
        np.save(corner, values[(slice({2: 500, 3: 48}[values.ndim]),) * values.ndim])
    solvers = [name for name in rival.SOLVERS if name != "MUMPS"]  # which scales worse
    return min(solvers, key=lambda name: _plain(setting, corner, name).seconds)


def _compare(setting: Setting, medium: Path) -> Iterator[str]:
    setting.warm_up(np.load(medium, mmap_mode="r").ndim)
    config, solver = media.flow_through(medium), _fastest(setting, medium)
    checked = setting.check(config)
    rounds = [(setting.run(config), _plain(setting, medium, solver)) for _ in range(ROUNDS)]
    seconds = np.array([(own.seconds, other.value.first_seconds) for own, other in rounds]).T
    ours, plain = rounds[0]  # later peaks include what the other program has left
    summary = ours.value
    yield (
        f"msfem: {span(seconds[0], 1)} s, {ours.bytes / 1e9:.2f} GB, "
        f"bound {summary['relative_error_bound']:.2%} ({summary['guarantee']}), error against "
        f"the fine solution {distance(summary, plain.value.energy) / summary['energy_norm']:.2%}"
    )
    yield f"{solver}: {span(seconds[1], 1)} s, {plain.bytes / 1e9:.2f} GB"
    yield (
        f"time ratio {span(seconds[0] / seconds[1], 3)}, "
        f"memory ratio {ours.bytes / plain.bytes:.3f}"
    )
    yield foreseen(checked, float(np.median(seconds[0])), ours.bytes)


def square(setting: Setting) -> Iterator[str]:
    """A log-normal medium of 2000 x 2000 voxels."""
    return _compare(setting, setting.medium(2000, 2))


def square_phases(setting: Setting) -> Iterator[str]:
    """The same, cut into two phases of contrast 100."""
    return _compare(setting, media.two_phases(setting.comm, setting.medium(2000, 2)))


def repeating(setting: Setting) -> Iterator[str]:
    """The same kind of medium with a period of 50 voxels, which msfem has to find by itself."""
    return _compare(setting, setting.medium(2000, 2, 50))


def cube(setting: Setting) -> Iterator[str]:
    """A log-normal medium of 128^3 voxels."""
    return _compare(setting, setting.medium(128, 3))


def cube_phases(setting: Setting) -> Iterator[str]:
    """The same, cut into two phases of contrast 100."""
    return _compare(setting, media.two_phases(setting.comm, setting.medium(128, 3)))


def rivals(setting: Setting) -> Iterator[str]:
    """Each plain solver once on the square and the cube, and how near their own our bound is."""
    for size, dim in ((2000, 2), (128, 3)):
        setting.warm_up(dim)
        medium = setting.medium(size, dim)
        for solver in (name for name in rival.SOLVERS if dim == 2 or name != "MUMPS"):
            found = _plain(setting, medium, solver)
            times = f"{found.value.first_seconds:.1f} s, again {found.value.again_seconds:.2f} s"
            yield f"{dim}D, {solver}: {times}, {found.bytes / 1e9:.2f} GB"
        config = media.flow_through(medium)
        yield setting.accuracy(config, setting.run(config).value, found.value.energy)


def queries(setting: Setting) -> Iterator[str]:
    """Further sources from a store of the square, against the rivals' fastest further solve."""
    setting.warm_up(2)
    medium, comm = setting.medium(2000, 2), setting.comm
    again = min(_plain(setting, medium, solver).value.again_seconds for solver in rival.SOLVERS)
    path = setting.scratch / "store"
    config = media.flow_through(medium, store={"degree": 1})
    written = measure(comm, lambda: msfem.write_store(config, path, comm=comm, overwrite=True))
    yield f"the rival's further solve: {again:.2f} s; writing a store: {written.seconds:.1f} s"
    sloped = [{"source": f"1e-6 * ({number} + x / 1000)"} for number in range(QUERY_BATCH)]
    waves = [
        {"source": f"1e-6 * sin({1 + n % 10} * pi * x / 2000) * cos({n // 10} * pi * y / 2000)"}
        | {"correct": False}
        for n in range(QUERY_BATCH)
    ]
    with msfem.open_store(path, comm=comm) as store:
        store.query(**sloped[0])
        for label, count, work in (
            ("alone", 20, lambda: [store.query(**query) for query in sloped[:20]]),
            (f"in a batch of {QUERY_BATCH}", QUERY_BATCH, lambda: store.queries(sloped)),
            ("in a batch of sines", QUERY_BATCH, lambda: store.queries(waves)),
        ):
            seconds = np.array([measure(comm, work).seconds / count for _ in range(QUERY_ROUNDS)])
            least, median, most = np.percentile(again / seconds, [0, 50, 100])
            yield (
                f"a query {label}: {1e3 * np.median(seconds):.2f} ms, "
                f"{median:.0f} times faster, from {least:.0f} to {most:.0f}"
            )


CASES = square, square_phases, repeating, cube, cube_phases, rivals, queries

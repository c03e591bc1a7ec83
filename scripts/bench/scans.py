"""The voxel method on pore spaces: against finite volumes, at large sizes, and rank by rank."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np
import tifffile
from mpi4py import MPI

from petsc4py import PETSc

import msfem_dolfinx as msfem
from bench import finite_volumes
from bench.measure import CountingComm, Measured, measure
from bench.setting import Setting, cost, foreseen, span
from msfem_dolfinx.config import load_config
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.stage import first_choice
from msfem_dolfinx.voxels.solution import Lattices

FILES = {"Ketton": "ketton_256.tif", "Berea": "berea_400.tif", "electrode": "electrode_256.tiff"}
PORE, ROUNDS = 0, 3


def _stack(setting: Setting, name: str, edge: int, copies: Sequence[int] = (1, 1, 1)) -> Path:
    """A scan's corner, mirrored into so many copies along z, y and x."""
    edge //= setting.shrink
    path = setting.scratch / f"{name}-{edge}-{'-'.join(map(str, copies))}.tif"
    if setting.comm.rank == 0 and not path.exists():
        corner = tifffile.imread(setting.data / "images" / FILES[name])[:edge, :edge, :edge]
        whole = np.pad(corner, [(0, edge * (n - 1)) for n in copies], "symmetric")
        tifffile.imwrite(path, whole, photometric="minisblack", compression="zlib")
    setting.comm.Barrier()
    return path


def _config(stack: Path, **settings: object) -> dict:
    return {
        "coefficient": {"file": stack, "phases": {PORE: 1, "1-255": 0}},
        "upscale": {"directions": ["z"], **settings},
    }


def _upscale(setting: Setting, stack: Path, **settings: object) -> Measured[dict]:
    config = _config(stack, **settings)
    return measure(setting.comm, lambda: msfem.upscale(config, comm=setting.comm).summary)


def _found(done: Measured[dict]) -> str:
    lower, upper = (done.value["effective"]["zz"][end] for end in ("lower", "upper"))
    return f"[{lower:.6g}, {upper:.6g}], width {upper / lower - 1:.3%}, {cost(done)}"


def _volumes(setting: Setting, stack: Path) -> Measured[float]:
    return measure(setting.comm, lambda: finite_volumes.conductivity(setting.comm, stack, PORE))


def _warm_up(setting: Setting) -> Path:
    _upscale(setting, small := _stack(setting, "electrode", 48 * setting.shrink))
    return small


def scans(setting: Setting) -> Iterator[str]:
    """Ketton, Berea's corner and the electrode, by default and to 5%, against finite volumes."""
    _volumes(setting, _warm_up(setting))
    for name, edge in (("Ketton", 256), ("Berea", 200), ("electrode", 256)):
        stack = _stack(setting, name, edge)
        checked = setting.check(_config(stack))
        rounds = [
            (
                _upscale(setting, stack),
                _volumes(setting, stack),
                _upscale(setting, stack, tolerance=0.05),
            )
            for _ in range(ROUNDS)
        ]
        runs = list(zip(*rounds, strict=True))
        default, rival, loose = (sorted(own, key=lambda m: m.seconds)[ROUNDS // 2] for own in runs)
        for label, done, own in (("by default", default, runs[0]), ("to 5%", loose, runs[2])):
            ratios = [
                ours.seconds / theirs.seconds for ours, theirs in zip(own, runs[1], strict=True)
            ]
            yield f"{name}, {label}: {_found(done)}, {span(ratios)} of the rival's time"
        too_low = 1 - rival.value / default.value["effective"]["zz"]["lower"]
        yield f"{name}, finite volumes: {rival.value:.6g}, {too_low:.1%} below, {cost(rival)}"
        yield f"{name}, {foreseen(checked, default.seconds, default.bytes)}"


def _alone(setting: Setting, name: str, edge: int, copies: int) -> Iterator[str]:
    stack = _stack(setting, name, edge, [copies] * 3)
    done, checked = _upscale(setting, stack), setting.check(_config(stack))
    label = f"{name}, {edge // setting.shrink * copies}^3"
    yield f"{label}, {done.value['fine_cells']:,} voxels conduct: {_found(done)}"
    yield f"{label}, {foreseen(checked, done.seconds, done.bytes)}"


def large_scans(setting: Setting) -> Iterator[str]:
    """The whole of Berea, and Ketton mirrored to 512^3."""
    _warm_up(setting)
    yield from _alone(setting, "Berea", 400, 1)
    yield from _alone(setting, "Ketton", 256, 2)


def largest_scan(setting: Setting) -> Iterator[str]:
    """Ketton mirrored to 768^3."""
    _warm_up(setting)
    yield from _alone(setting, "Ketton", 256, 3)


def scan_per_rank(setting: Setting) -> Iterator[str]:
    """Memory and messages, where each rank has a mirror image of 136^3 pores. Vary the ranks."""
    _warm_up(setting)
    comm = setting.comm
    stack = _stack(setting, "electrode", 136, MPI.Compute_dims(comm.size, 3))
    counting, CountingComm.sent = CountingComm(comm.Dup()), 0
    PETSc.Log.begin()
    # The API would work on a plain duplicate, which counts nothing.
    with (
        (event := PETSc.Log.Event("scan")),
        patch("msfem_dolfinx.api.private", return_value=counting),
    ):
        done = _upscale(setting, stack)
    sent = counting.sent, event.getPerfInfo()["messageLength"]
    ours, by_petsc = (comm.allreduce(own, op=MPI.MAX) / 1e6 for own in sent)
    yield (
        f"{comm.size} ranks: {_found(done)}; the busiest has {max(done.peaks) / 1e6:.0f} MB, "
        f"and sends {ours:.1f} MB by msfem and {by_petsc:.1f} MB by PETSc"
    )


def scan_kernel(setting: Setting) -> Iterator[str]:
    """The product with K in a step, on one core, beside a large product in single precision."""
    config = load_config(_config(_stack(setting, "Berea", 128)))
    lattice, _ = Lattices().of(MPI.COMM_SELF, create_medium(config, MPI.COMM_SELF), 1, False)
    dense = np.ones((1500, 1500), dtype=np.float32)
    for side in ("potential", "flux"):
        space = Space(Sides(lattice, np.zeros((3, 2))), side, first_choice(3, side, 0, False))
        p, q, shapes = space.zeros() + 1, space.zeros(), space.shapes
        kinds = np.arange(shapes.width)[:, None] >= [0, shapes.plain_width]
        counts, singular = space.project(p, slice(0, lattice.count), 1.0 * kinds).T
        flops = 2 * counts @ np.where(singular, shapes.regular_width, shapes.plain_width)
        rates = []
        for _ in range(2 * ROUNDS):
            times = [
                perf_counter(),
                space.apply(p, q),
                perf_counter(),
                dense @ dense,
                perf_counter(),
            ]
            ours, peak = np.diff(times[::2])
            rates.append((ours / lattice.count * 1e9, flops / ours / 1e9, 2 * 1500**3 / peak / 1e9))
        nanoseconds, ours, peak = np.transpose(rates[1:])
        yield (
            f"{side}: {span(nanoseconds, 0)} ns a voxel, {span(ours, 0)} Gflop/s, "
            f"{span(ours / peak)} of the {span(peak, 0)} of SGEMM"
        )


CASES = scans, large_scans, largest_scan, scan_per_rank, scan_kernel

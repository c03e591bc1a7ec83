"""Round inclusions given as formulas, whose jumps cut the fine cells."""

from collections.abc import Iterator

import msfem_dolfinx as msfem
from bench.measure import measure
from bench.setting import Setting, cost


def _upscaled(setting: Setting, formula: str, tolerance: float, rayleigh: float) -> str:
    config = {"coefficient": formula, "upscale": {"tolerance": tolerance * setting.shrink}}
    done = measure(setting.comm, lambda: msfem.upscale(config, comm=setting.comm).summary)
    intervals = [(entry["lower"], entry["upper"]) for entry in done.value["effective"].values()]
    low, high = max(intervals, key=lambda ends: ends[1] / ends[0])
    holds = all(lower <= rayleigh <= upper for lower, upper in intervals)
    return (
        f"{formula}: [{low:.5g}, {high:.5g}], {high / low - 1:.2%} wide "
        f"({done.value['guarantee']}), {'holds' if holds else 'MISSES'} Rayleigh's {rayleigh}, "
        f"{cost(done)}"
    )


def discs(setting: Setting) -> Iterator[str]:
    """One disc in a square, upscaled to a width of 1% in both directions."""
    yield _upscaled(setting, "where(hypot(x-0.5, y-0.5) < 0.25, 100, 1)", 0.01, 1.47692)
    yield _upscaled(setting, "where(hypot(x-0.5, y-0.5) < 0.35, 50, 1)", 0.01, 2.18502)


def sphere(setting: Setting) -> Iterator[str]:
    """One sphere in a cube, upscaled to a width of 5% in all three directions."""
    yield _upscaled(setting, "where(hypot(x-0.5, y-0.5, z-0.5) < 0.25, 100, 1)", 0.05, 1.2035)


def lattice(setting: Setting) -> Iterator[str]:
    """A hundred fibres with a declared period and a source, adapted to 10%."""
    formula = "where(hypot(x%0.1-0.05, y%0.1-0.05) < 0.035, 50, 1)"
    config = {"coefficient": {"formula": formula, "period": 0.1}, "source": 1}
    done = setting.run(config, f"adapt.tolerance={0.1 * setting.shrink}")
    bound, steps = done.value["relative_error_bound"], len(done.value["history"])
    yield f"{bound:.2%} ({done.value['guarantee']}) in {steps} iterations, {cost(done)}"


CASES = (discs, sphere, lattice)

"""Cases on real samples: how narrow the intervals get, and what loads and output add."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

import msfem_dolfinx as msfem
from bench import media, scans
from bench.measure import measure
from bench.setting import Setting, cost, foreseen

PORES, THREE_PHASES = {0: 1, 85: 0, 170: 0}, {0: 1, 85: 20, 170: 0.05}
ROUNDS = 3


def _crop(setting: Setting, size: int, first: int = 0) -> Path:
    path = setting.scratch / f"electrode-{first}-{size}.tiff"
    if setting.comm.rank == 0 and not path.exists():
        whole = tifffile.imread(setting.data / "images" / "electrode_256.tiff")
        tifffile.imwrite(path, whole[(slice(first, first + size),) * 3], photometric="minisblack")
    setting.comm.Barrier()
    return path


def _interval(summary: dict, axis: str) -> str:
    lower, upper = (summary["effective"][2 * axis][end] for end in ("lower", "upper"))
    return f"[{lower:.6g}, {upper:.6g}], width {upper / lower - 1:.2%} ({summary['guarantee']})"


def _upscale(setting: Setting, coefficient: dict, axis: str, **adapt: float):
    config = {"coefficient": coefficient, "upscale": {"directions": [axis]}}
    config |= {"adapt": adapt} if adapt else {}
    return measure(setting.comm, lambda: msfem.upscale(config, comm=setting.comm).summary)


def _line(setting: Setting, name: str, coefficient: dict, axis: str, **adapt: float) -> str:
    done = _upscale(setting, coefficient, axis, **adapt)
    asked = f"to {adapt['tolerance']:.1%}" if adapt else "by default"
    return f"{name}, {asked}: {_interval(done.value, axis)}, {cost(done)}"


def widths(setting: Setting) -> Iterator[str]:
    """Electrode crops, a layer of SPE10 and a checkerboard, by default and to a tolerance."""
    samples = [
        (f"{size}^3 {name}", {"file": _crop(setting, size, first), "phases": phases}, "z", 0.01)
        for size, first in ((24, 100), (96 // setting.shrink, 0))
        for name, phases in (("pores", PORES), ("three phases", THREE_PHASES))
    ]
    layer = np.loadtxt(setting.data / "spe10" / "layer85.csv.gz", delimiter=",")[:, 0]
    picture = setting.data / "images" / "electrode_slice128.png"
    samples += [
        ("SPE10 layer 85", {"array": layer.reshape(220, 60), "spacing": [20, 10]}, "y", 0.005),
        ("electrode slice", {"file": picture, "phases": THREE_PHASES}, "x", 0.002),
        ("checkerboard", {"array": 100.0 ** (np.indices((8, 8)).sum(axis=0) % 2)}, "x", 0.02),
    ]
    _upscale(setting, *samples[0][1:3])
    for name, coefficient, axis, tolerance in samples:
        yield _line(setting, name, coefficient, axis)
        yield _line(setting, name, coefficient, axis, tolerance=tolerance)


def spe10(setting: Setting) -> Iterator[str]:
    """The whole of SPE10 model 2 along y, with default settings."""
    coefficient = {"file": setting.data / "spe10" / "spe_perm.dat.gz", "format": "spe10"}
    checked = setting.check({"coefficient": coefficient, "upscale": {"directions": ["y"]}})
    done = _upscale(setting, coefficient, "y")
    yield f"model 2, by default: {_interval(done.value, 'y')}, {cost(done)}"
    yield foreseen(checked, done.seconds, done.bytes)


def contacts(setting: Setting) -> Iterator[str]:
    """A cathode whose binder touches itself along edges, with its particles at three contrasts."""
    crop = dict.fromkeys("xyz", (0, 128 // setting.shrink))
    _upscale(setting, {"file": _crop(setting, 24), "phases": PORES}, "z")
    for particles in (1e-2, 1e-3, 1e-6):
        scan = {"file": setting.data / "images" / "cathode_200.tif", "crop": crop}
        phases = {"phases": {0: 0, 1: particles, 2: 1}}
        yield _line(setting, f"particles at {particles:g}", scan | phases, "z")


def loads(setting: Setting) -> Iterator[str]:
    """`run` on Berea, heated in its grains and driven through its pores, beside `upscale`."""
    size = 128 // setting.shrink
    scan = {
        "file": setting.data / "images" / "berea_400.tif",
        "crop": dict.fromkeys("xyz", (0, size)),
    }
    heated = {
        "coefficient": scan | {"phases": {0: 0.05, 1: 1}},
        "source": {"phases": {0: 0, 1: 1}},
        "boundary": {
            "xmin": {"dirichlet": 0},
            "xmax": {"robin": {"coefficient": 0.05, "ambient": 0}},
        },
        "quantities": {"asked": {"mean": [[0] * 3, [size] * 3]}},
    }
    driven = {
        "coefficient": scan | {"phases": {0: 1, 1: 0}},
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        "quantities": {"asked": {"flux": "xmin"}},
    }
    _upscale(setting, {"file": _crop(setting, 24), "phases": PORES}, "z")
    for name, config in (("heated, the mean", heated), ("driven, the inflow", driven)):
        rounds = [
            (setting.run(config), _upscale(setting, config["coefficient"], "x"))
            for _ in range(ROUNDS)
        ]
        ratios, done = [own.seconds / other.seconds for own, other in rounds], rounds[-1][0]
        lower, upper = (done.value["quantities"]["asked"][end] for end in ("lower", "upper"))
        yield (
            f"{name}: [{lower:.6g}, {upper:.6g}], width {upper / lower - 1:.2%}, sharpened error "
            f"at most {done.value['sharpening']['relative_error_bound']:.1%}, {cost(done)}, "
            f"{min(ratios):.2f} to {max(ratios):.2f} times as long as `upscale`"
        )


def output(setting: Setting) -> Iterator[str]:
    """What fields and pictures add to `upscale` and `run`, on two pore spaces and a large plane."""
    samples = {
        f"{size}^3": {"file": _crop(setting, size), "phases": PORES}
        for size in (32, 96 // setting.shrink)
    }
    samples[f"{2000 // setting.shrink}^2"] = {"file": setting.medium(2000, 2)}
    folder, flow = setting.scratch / "written", media.flow_through(Path())["boundary"]
    for number, (name, coefficient) in enumerate(samples.items()):
        for label, solve, keys in (
            ("upscale", msfem.upscale, {}),
            ("upscale along x", msfem.upscale, {"upscale": {"directions": ["x"]}}),
            ("run", msfem.run, {"boundary": flow, "source": 0}),
        ):
            config = {"coefficient": coefficient, **keys}
            for _ in range(1 if number else 2):  # the first fills the caches
                result = solve(config, comm=setting.comm, output=folder, overwrite=True)
            whole, writing = (result.summary["timings"][key] for key in ("total", "output"))
            share = writing / (whole - writing)
            yield f"{name}, {label}: {whole:.2f} s; output, {writing:.2f} s, adds {share:.0%}"


CASES = widths, spe10, contacts, loads, output, *scans.CASES

"""The questions that engineers ask: sensors, wells and hot walls, with default settings."""

from collections.abc import Iterator

from bench.setting import Setting
from msfem_dolfinx.config import example_path

_ROUNDS = 3
_FAR = {"head": {"mean": [[600, 600], [700, 700]]}}
_AQUIFER = {
    "domain": {"box": [[0, 0], [1000, 1000]]},
    "coefficient": 1e-3,
    "boundary": {"all": {"dirichlet": 50}},
    "quantities": _FAR,
}
_CONFIGS = {
    "NAFEMS T4": example_path("nafems_t4"),
    "five-spot": example_path("five_spot"),
    "sensor": {
        "coefficient": "2 + sin(20*x)*sin(20*y)",
        "quantities": {"point": {"point": [0.31, 0.41]}},
    },
    "narrow well": _AQUIFER | {"wells": {"w": {"at": [430, 520], "radius": 0.1, "rate": -0.01}}},
    "as a formula": _AQUIFER | {"source": "where(hypot(x - 430, y - 520) < 0.1, -1/pi, 0)"},
    "hot wall": {
        "coefficient": 1,
        "boundary": {"xmin": {"dirichlet": 1}, "all": {"dirichlet": 0}},
        "quantities": {"centre": {"point": [0.5, 0.5]}},
    },
    "sensor in a cube": {
        "coefficient": "2 + sin(6*x)*sin(6*y)*sin(6*z)",
        "quantities": {"point": {"point": [0.31, 0.41, 0.45]}},
    },
    "well in a cube": {
        "coefficient": [1, 1, 1],
        "wells": {"w": {"at": [0.37, 0.29, 0.45], "radius": 0.005, "rate": 1}},
        "quantities": {"bore": {"mean": "w"}},
    },
}


def questions(setting: Setting) -> Iterator[str]:
    """Points, wells and a hot wall: the last quantity's interval, and the range of the time."""
    for name, config in _CONFIGS.items():
        setting.run(config)  # fills the JIT caches
        rounds = [setting.run(config) for _ in range(_ROUNDS)]
        *_, found = rounds[0].value["quantities"].values()
        seconds = [done.seconds for done in rounds]
        yield (
            f"{name}: [{found['lower']:.8g}, {found['upper']:.8g}], "
            f"{min(seconds):.1f} to {max(seconds):.1f} s"
        )

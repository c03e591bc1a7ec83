"""The pressure drop between two wells in SPE10 layer 85: by a run, and from one store."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import msfem_dolfinx as msfem
from bench.measure import measure
from bench.setting import Setting

PLACEMENTS = 10
CORNERS = [[10, 5], [1190, 2195]]


def _wells(injector: list[float], producer: list[float]) -> dict[str, dict]:
    return {
        "injector": {"at": injector, "radius": 0.5, "rate": 1},
        "producer": {"at": producer, "radius": 0.5, "rate": -1},
    }


def _width(summary: dict) -> float:
    drop = summary["quantities"]["drop"]
    return (drop["upper"] - drop["lower"]) / drop["value"]


def wells(setting: Setting) -> Iterator[str]:
    """A quarter five-spot on SPE10 layer 85, and ten random placements from one store."""
    comm, path = setting.comm, setting.scratch / "wells"
    file = setting.data / "spe10" / "layer85.csv.gz"
    config = {
        "coefficient": {"file": file, "shape": [60, 220], "columns": [0], "spacing": [20, 10]},
        "boundary": {"all": {"neumann": 0}},
        "wells": _wells(*CORNERS),
        "quantities": {
            "injector": {"mean": "injector"},
            "producer": {"mean": "producer"},
            "drop": {"sum": {"injector": 1, "producer": -1}},
        },
    }
    setting.run(config)  # fills the JIT caches
    run = setting.run(config)
    yield f"a run: the drop is {_width(run.value):.2%} wide, in {run.seconds:.2f} s"
    written = measure(comm, lambda: msfem.write_store(config, path, comm=comm, overwrite=True))
    yield f"writing a store: {written.seconds:.2f} s"
    places = np.random.default_rng(0).uniform([10, 10], [1190, 2190], (PLACEMENTS, 2, 2))
    with msfem.open_store(path, comm=comm) as store:
        store.query()  # reads the medium
        for pair in places.round(1).tolist():
            answer = measure(comm, partial(store.query, wells=_wells(*pair)))
            yield (
                f"from {pair[0]} to {pair[1]}: {_width(answer.value.summary):.2%} wide, in "
                f"{answer.seconds:.2f} s, or {answer.seconds / run.seconds:.2f} of the run's time"
            )

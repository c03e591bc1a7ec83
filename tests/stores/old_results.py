"""What the stores and checkpoints in fixtures/faults were made from.

With an earlier release on the path, `python old_results.py NAME...` makes them again. A name ends
in the format version of that release.
"""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

import msfem_dolfinx as msfem

FOLDER = Path(__file__).parent / "fixtures" / "faults"
ACROSS = {
    "source": 0,
    "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    "quantities": {"q": {"flux": "xmin"}},
    "store": {"degree": 0},
}
ROD = ACROSS | {"domain": {"box": [0, 1]}, "coarse": {"cells": 2}}
HOLE = ACROSS | {
    "coefficient": {"array": [[1.0, 1.0], [1.0, 0.0]]},
    "estimator": {"lower": "cheap"},
}
DEFECT = "(2 + sin(2*pi*x/0.1)) * where(abs(x - 0.7219) < 1e-06, 1e-09, 1)"
COOLED = {"robin": {"coefficient": "1 + x", "ambient": 0}}
CONFIGS = {
    "jump": ROD | {"coefficient": "1 + 1e-4*(x > 0.4137)"},
    "barrier": ROD | {"coefficient": "1 + x - 0.1*exp(-((x - 0.4137)/0.0001)^2)"},
    "waves": ROD | {"coefficient": {"formula": "2 + sin(2*pi*x/0.1)", "period": 0.1}},
    "defect": ROD | {"coefficient": {"formula": DEFECT, "period": 0.1}},
    "callable": ROD | {"coefficient": lambda x: np.where(abs(x[0] - 0.4137) < 5e-5, 1e-6, 1)},
    "robin": ROD | {"coefficient": 1, "boundary": {"xmin": {"dirichlet": 1}, "xmax": COOLED}},
    "crack": HOLE | {"coarse": {"cells": [4, 1]}},
    "uncracked": HOLE | {"coarse": {"cells": [2, 1]}},
}


class _Interrupting(msfem.Progress):
    def start(self, stage, steps):
        if stage == "output":
            raise KeyboardInterrupt


def adaptive(name):
    return CONFIGS[name] | {"adapt": {"tolerance": 0.01}, "output": {"pictures": False}}


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        name, *kind, _ = folder.split("-")
        if kind == ["checkpoint"]:
            with suppress(KeyboardInterrupt):
                msfem.run(adaptive(name), output=FOLDER / folder, progress=_Interrupting())
        else:
            msfem.write_store(CONFIGS[name], FOLDER / folder)

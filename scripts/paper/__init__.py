"""The paper's examples: their fine references, figures and tables."""

import sys
from pathlib import Path

from msfem_dolfinx.core.runtime import default_to_one_thread

default_to_one_thread()

# The fine references come from the tests' plain DOLFINx solver, which shares no code with ours.
sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

"""Seeded problems with independent truth. `kinds.py` lists them, and says how to add one."""

import sys
from pathlib import Path

# The campaign shares its enclosures and simplex meshes with the tests.
sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

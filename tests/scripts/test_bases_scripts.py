"""The scripts that regenerate the paper's figures and tables."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


@pytest.fixture
def periods(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return import_module("paper.periods")


@pytest.mark.slow
def test_the_tables_shortcut_gives_the_solvers_own_solution(periods, monkeypatch):
    # The solver raises A by what quadrature may have missed, and the shortcut does not.
    monkeypatch.setattr("msfem_dolfinx.fem.sampling.TOLERANCE", 1e-8)
    summary = periods.solve("periodic", "parameters.eps=0.1", "fine.size=eps/5").summary
    expected = summary["energy_norm"], summary["potential_energy"]
    assert periods.linear_solution(0.1) == pytest.approx(expected, rel=1e-6)


def test_figures_are_drawn_on_two_ranks(mpirun, tmp_path):
    finished = mpirun(2, SCRIPTS / "paper_figures.py", "--only", "shapes", "-o", tmp_path)
    assert finished.returncode == 0, finished.stderr
    with Image.open(tmp_path / "shape_functions.png") as image:
        assert np.asarray(image.convert("L")).std() > 20

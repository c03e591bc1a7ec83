"""The scripts that regenerate the paper's figures and tables."""

import re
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


def test_one_script_makes_every_image_that_the_docs_show(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    script, root = import_module("make_images"), SCRIPTS.parent
    made = {*script.OVERVIEWS, *script.STUDIES, *sum(script.PAPER.values(), ())}
    pages = "".join(page.read_text() for page in [root / "README.md", *root.glob("docs/*.md")])
    assert made == set(re.findall(r"images/(\w+)\.png", pages))
    assert made == {image.stem for image in root.glob("docs/images/*")}


@pytest.mark.slow
def test_the_1d_figures_are_drawn(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    figures = dict(import_module("paper.line_figures").line_figures())
    assert [len(axes.patches) for axes in figures["oned_fluxes"].axes[3:]] == [5, 10, 20]


def test_figures_are_drawn_on_two_ranks(mpirun, tmp_path):
    finished = mpirun(2, SCRIPTS / "paper_figures.py", "--only", "shapes", "-o", tmp_path)
    assert finished.returncode == 0, finished.stderr
    with Image.open(tmp_path / "shape_functions.png") as image:
        assert np.asarray(image.convert("L")).std() > 20

"""Every command and Python snippet of the README and then the tutorial, in one folder.

To be quick, the problems are made smaller, commands run in this process, and result folders get
no pictures. Set MSFEM_AS_WRITTEN=1 to run the pages exactly as they stand.
"""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import msfem_dolfinx
from msfem_dolfinx.cli import main
from msfem_dolfinx.output import pictures, raster

ROOT = Path(__file__).resolve().parents[1]
AS_WRITTEN = bool(os.environ.get("MSFEM_AS_WRITTEN"))
NATIVE = "fine.assembly=tensor"
SMALLER = {
    "demo.yaml": [NATIVE, "parameters.eps=0.5", "coarse.cells=2", "adapt.tolerance=0.3"],
    "part.yaml": [NATIVE],
    "plate.yaml": [NATIVE],
    "rock.yaml": [NATIVE],
}
SMALLER_TEXT = {
    "eps: 0.1": "eps: 1",
    "width: 0.1": "width: 1",
    "[5, 25, 125]": "[5, 25]",
    "size=(40, 80)": "size=(20, 40)",
    "spacing: 0.5": "spacing: 1",
}
# What the run of this very suite stands for.
NOT_HERE = (["make", "test"], ["export", "PATH=$PWD/.venv/bin:$PATH"])


def run_command(line, mpirun):
    words = shlex.split(line, comments=True)
    words = [Path(word).name if word.endswith(("/mpirun", "/msfem")) else word for word in words]
    if not words or words[:2] in NOT_HERE:
        return
    if words[0] == "make":
        dry_run = ["make", "--dry-run", "--silent", "--old-file=.venv/.ready", *words[1:]]
        recipe = subprocess.check_output(dry_run, cwd=ROOT, text=True)
        for step in recipe.splitlines():
            run_command(step, mpirun)
        return
    ranks, words = (int(words[2]), words[3:]) if words[0] == "mpirun" else (None, words)
    assert words[0] == "msfem", f"this test cannot run `{line}`"
    words = words[1:]
    if not AS_WRITTEN:
        changes = [change for word in words for change in SMALLER.get(Path(word).name, ())]
        words += [word for change in changes for word in ("--set", change)]
    if ranks and AS_WRITTEN:
        process = mpirun(ranks, "-m", "msfem_dolfinx", *words)
        assert process.returncode == 0, f"{line}\n{process.stdout}{process.stderr}"
        print(process.stdout)
    else:
        assert main(words) == 0, line


def run_page(page, mpirun):
    """Returns the names that its snippets have defined."""
    names = {}
    for language, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (ROOT / page).read_text()):
        for large, small in () if AS_WRITTEN else SMALLER_TEXT.items():
            text = text.replace(large, small)
        if language == "yaml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), names)
        elif language == "sh":
            for line in text.splitlines():
                run_command(line, mpirun)
        else:
            assert language == "text", f"{page} has a block of {language or 'no language'}"
    return names


@pytest.fixture(autouse=True)
def in_a_clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    if not AS_WRITTEN:
        monkeypatch.setattr(pictures, "write_pictures", lambda *_: None)
        monkeypatch.setattr(raster, "_PIXELS", 20)


def summary_of(name):
    return json.loads(Path("results", name, "summary.json").read_text())


@pytest.mark.slow
def test_the_readme_and_then_the_tutorial(mpirun, capsys):
    result = run_page("README.md", mpirun)["result"]
    assert result.converged and result.guarantee == "quadrature"
    assert summary_of("demo")["converged"] and summary_of("plate")["converged"]
    (shown,) = re.findall(r"(?m)^  tortuosity z .*", (ROOT / "README.md").read_text())
    (printed,) = re.findall(r"(?m)^  tortuosity z .*", capsys.readouterr().out)
    ends = [json.loads(re.search(r"\[.*?\]", line)[0]) for line in (shown, printed)]
    assert ends[0] == pytest.approx(ends[1], abs=1e-3)

    names = run_page("docs/tutorial.md", mpirun)
    assert names["pressure"].shape == np.load("rock.npy").shape
    # Without a source, the mean velocity times the cross section is the inflow.
    inflow = names["result"].quantities["inflow"]
    assert names["own_part"] / 40 == pytest.approx(inflow["value"], rel=1e-2)
    p = names["p"].x.array
    assert (p.min(), p.max()) == pytest.approx((0, 1), abs=1e-3)
    assert len(summary_of("finer")["history"]) > 1
    sensor = summary_of("part")["quantities"]["sensor"]
    assert summary_of("cooling/case-001")["quantities"]["sensor"]["lower"] > sensor["upper"] > 20
    for named in re.findall(r"`(results/\S+)`", (ROOT / "docs/tutorial.md").read_text()):
        assert Path(named).exists() or (named.endswith(".png") and not AS_WRITTEN)


def test_the_api_reference_has_every_public_name():
    listed = re.findall(
        r"(?m)^\.\. auto(?!module)\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text()
    )
    assert {*listed, "__version__"} == set(msfem_dolfinx.__all__)


PAGE_OF_GROUPS = """
import numpy as np
from test_manual import run_page

found = run_page("docs/groups.md", None)
answer, summary = found["answer"], found["result"].summary
assert summary["guarantee"] == "strict" and summary["elements"] == 4
assert answer["upper"] < 1.01 * answer["lower"] and found["imbalance"] < 1e-18
assert np.isclose(found["own"], answer["value"], rtol=1e-2)

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

space = fem.functionspace(found["mesh"], ("Lagrange", 4))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
held = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 1))
plain = LinearProblem(
    found["conductivity"] * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + 5 * u * v * found["ds"](7),
    found["heater"] * v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, held, space)],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    petsc_options_prefix="plain_",
).solve()
exact = found["mesh"].comm.allreduce(fem.assemble_scalar(fem.form(found["question"](plain))))
assert answer["lower"] < exact < answer["upper"]
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_page_on_a_users_own_mesh(ranks, mpirun):
    process = mpirun(ranks, "-c", PAGE_OF_GROUPS)
    assert process.returncode == 0, process.stderr

"""The package's metadata, its pins, and its behaviour without DOLFINx."""

import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from conftest import ENVIRONMENT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import msfem_dolfinx

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def pins(*names):
    lines = [line for name in names for line in (ROOT / name).read_text().splitlines()]
    pairs = [line.partition(";")[0].split("==") for line in lines if line and line[0] not in "#-"]
    return {canonicalize_name(name): version for name, version in pairs}


def python(script, *args):
    command = [sys.executable, "-c", script, *args]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)


def hiding(module):
    return f"import sys; sys.modules[{module!r}] = None; "


@pytest.mark.parametrize(
    ("extra", "files"),
    [
        ("wheels", ["requirements-wheels.txt"]),
        ("dev", ["requirements-wheels.txt", "requirements-dev.txt"]),
    ],
)
def test_every_dependency_has_a_pin_that_satisfies_it(extra, files):
    pinned = pins(*files)
    for text in PROJECT["dependencies"] + PROJECT["optional-dependencies"][extra]:
        requirement = Requirement(text)
        assert pinned[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_conda_environment_pins_every_dependency_by_version():
    *specs, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    pinned = dict(re.split("=+", spec.replace("-base", ""))[:2] for spec in specs + pip["pip"])
    assert all(version[0].isdigit() for version in pinned.values())
    assert {"fenics-dolfinx", "mpich"} < set(pinned)
    for requirement in map(Requirement, PROJECT["dependencies"]):
        assert pinned[requirement.name] in requirement.specifier


def test_the_pins_leave_no_indirect_dependency_open():
    pinned = pins("requirements-wheels.txt")
    # The first on the path is the one in use; setuptools appends its own copies of some.
    installed = {canonicalize_name(d.name): d for d in reversed([*metadata.distributions()])}
    if any(name not in installed or installed[name].version != v for name, v in pinned.items()):
        pytest.skip("this environment was not built from the pins")
    for name in pinned:
        for requirement in map(Requirement, installed[name].requires or ()):
            if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
                assert canonicalize_name(requirement.name) in pinned, f"needed by {name}"


def test_the_citation_and_the_changelog_have_the_packages_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    newest = re.search(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text())[1]
    assert citation["version"] == newest == msfem_dolfinx.__version__


def test_a_plain_install_leaves_a_clusters_libraries_alone():
    names = " ".join(PROJECT["dependencies"])
    assert not [word for word in ("dolfinx", "fenics", "mpi", "petsc") if word in names]


def test_importing_the_package_loads_nothing_heavy():
    loaded = python("import sys, msfem_dolfinx.cli; print(*sys.modules)").stdout.split()
    assert "msfem_dolfinx" in loaded
    assert not {"dolfinx", "matplotlib", "mpi4py", "numpy", "petsc4py"}.intersection(loaded)


def test_dolfinx_can_be_imported_right_after_the_package():
    process = python("import msfem_dolfinx, dolfinx; print(dolfinx.__version__)")
    assert process.stdout.startswith("0.11"), process.stderr


def test_every_public_name_exists():
    assert all(hasattr(msfem_dolfinx, name) for name in msfem_dolfinx.__all__)
    assert not hasattr(msfem_dolfinx, "solve")


@pytest.mark.parametrize("module", ["mpi4py", "petsc4py", "dolfinx"])
def test_without_dolfinx_the_command_and_the_api_say_how_to_get_it(module):
    (pin,) = PROJECT["optional-dependencies"]["wheels"]
    main = "from msfem_dolfinx.cli import main; sys.exit(main())"
    command = python(hiding(module) + main, "run", "any.yaml")
    assert command.returncode == 1
    assert f"pip install {pin}" in command.stderr and "Traceback" not in command.stderr
    api = python(hiding(module) + "import msfem_dolfinx; msfem_dolfinx.run({})")
    assert f"pip install {pin}" in api.stderr


def test_examples_need_no_dolfinx():
    main = "from msfem_dolfinx.cli import main; sys.exit(main())"
    process = python(hiding("mpi4py") + hiding("dolfinx") + main, "example")
    assert process.returncode == 0 and "demo" in process.stdout.split()

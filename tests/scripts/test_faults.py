"""The list of deliberate faults is up to date, and its script tells a caught fault from a crash."""

import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts"))

import faults

SOURCE = "def bound(data):\n    return 1 + data + 0\n"
TEST = "from msfem_dolfinx import bound\n\ndef test_it():\n    assert bound(1) >= 2\n"
ENTRIES = {
    "caught": (" + data", "", "test_it"),
    "harmless": (" + 0", "", "test_it"),
    "crashing": (" + data", " + unknown", "test_it"),
    "unparsed": (" + data", " + (", "test_it"),
    "twice": ("data", "", "test_it"),
    "untested": (" + data", "", "test_gone"),
}


def test_every_snippet_occurs_once_and_has_its_tests():
    stale = {}
    for fault in faults.read_faults(faults.ROOT):
        try:
            compile(fault.applied(faults.ROOT), fault.file, "exec")
        except (ValueError, SyntaxError) as error:
            stale[fault.name] = str(error)
    assert stale == {}


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    entries = "".join(
        f'[{name}]\nfile = "__init__.py"\nold = "{old}"\nnew = "{new}"\n'
        f'tests = ["test_toy.py::{test}"]\n'
        for name, (old, new, test) in ENTRIES.items()
    )
    files = {"scripts/faults.toml": entries, "tests/test_toy.py": TEST}
    for name, text in (files | {faults.PACKAGE / "__init__.py": SOURCE}).items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.slow
def test_only_a_failed_assertion_catches_a_fault(project, capsys):
    assert faults.main([], project) == 1
    printed = capsys.readouterr().out
    assert "Of 6 faults: 1 caught, 1 let through, 2 stale, 2 broken" in printed
    assert "let through  harmless" in printed
    assert (project / faults.PACKAGE / "__init__.py").read_text() == SOURCE


@pytest.mark.parametrize(("limit", "status"), [(2, 0), (3, 1)])
def test_a_test_that_fails_anyway_catches_nothing(project, limit, status):
    (project / "tests" / "test_toy.py").write_text(TEST.replace("2", str(limit)))
    assert faults.main(["cau*"], project) == status

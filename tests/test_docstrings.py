"""Everything that the package exports has an example in its docstring, and the example is right."""

import doctest
import inspect
from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI

import dolfinx

import msfem_dolfinx as msfem


def public():
    yield "msfem_dolfinx", msfem
    for name in msfem.__all__:
        if callable(exported := getattr(msfem, name)):
            yield name, exported
            for member, method in inspect.getmembers(exported, inspect.isfunction):
                if inspect.isclass(exported) and not member.startswith("_"):
                    yield f"{name}.{member}", method


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"msfem": msfem, "np": np, "MPI": MPI, "Path": Path, "dolfinx": dolfinx, "ufl": ufl}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", names, name, None, 0)
    assert test.examples, f"{name} has no example in its docstring"
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed, "".join(
        report
    )

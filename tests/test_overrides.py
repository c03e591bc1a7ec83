"""Every call that takes overrides takes a mapping too."""

import numpy as np
import pytest

import msfem_dolfinx as msfem

LINE = {"coefficient": 1, "domain": {"box": [0, 1]}, "output": {"pictures": False}}


def test_a_mapping_may_hold_any_value(tmp_path):
    changes = {"source": lambda x: 2 + 0 * x[0], "coarse.cells": 3}
    result = msfem.run(LINE, overrides=changes)
    assert (result.energy_norm, result.summary["elements"]) == pytest.approx((3**-0.5, 3))
    assert any("3 elements" in line for line in msfem.check(LINE, overrides=changes))
    layers = msfem.upscale(LINE, overrides={"coefficient": np.array([1.0, 3.0])})
    assert layers.effective["xx"]["lower"] == pytest.approx(1.5)
    rows = msfem.study(LINE, output=tmp_path, overrides={"study.source": [1, 2]}).rows
    assert rows[1]["energy_norm"] == pytest.approx(3**-0.5)


def test_stores_take_settings_and_paths(tmp_path):
    np.save(first := tmp_path / "a.npy", np.ones(4))
    msfem.write_store(LINE, tmp_path / "store", overrides={"coefficient": {"file": first}})
    changes = {
        "coefficient.file": first.rename(tmp_path / "ü: b.npy"),
        "solver.petsc": {"ksp_rtol": 1e-10, "ksp_max_it": np.int64(7)},
    }
    with msfem.open_store(tmp_path / "store", overrides=changes) as store:
        result = store.query(source=2)
        assert result.evaluate([0.5]) == pytest.approx([0.25])
    assert float(result.summary["config"]["solver"]["petsc"]["ksp_rtol"]) == 1e-10
    with pytest.raises(msfem.InputError, match="the store fixes this key"):
        msfem.open_store(tmp_path / "store", overrides={"source": 2})


@pytest.mark.parametrize("overrides", [3, [("source", 2)], [{"source": 2}]])
def test_anything_else_is_refused(overrides):
    with pytest.raises(msfem.InputError, match="overrides: expected a mapping"):
        msfem.check(LINE, overrides=overrides)

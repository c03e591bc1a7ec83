"""Robin parts, against closed forms. Each term of the bounds has a problem that needs it."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import evaluate, voxel_medium

import msfem_dolfinx as msfem
from msfem_dolfinx.config import example_path
from msfem_dolfinx.core.errors import InputError

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts"))

from campaigns.solution import Solution

NATIVE = {"fine": {"assembly": "tensor", "cells": 2, "degree": 1}, "coarse": {"cells": 2}}


def robin(coefficient, ambient=0):
    return {"robin": {"coefficient": coefficient, "ambient": ambient}}


def holds(entry, value):
    return entry["lower"] <= value <= entry["upper"]


@pytest.mark.parametrize("assembly", ["tensor", "dolfinx"])
@pytest.mark.parametrize(("dim", "elements"), [(1, 1), (1, 3), (2, 2)])
def test_a_layered_wall_gives_its_exact_heat_flow(dim, elements, assembly):
    widths, conductivities = np.array([0.015, 0.2, 0.1, 0.02]), np.array([0.7, 1.1, 0.035, 0.9])
    nodes = [np.cumsum([0, *widths]), np.array([0, 1.0, 2.5])][:dim]
    values = np.tile(conductivities, (2, 1)).T if dim == 2 else conductivities
    config = voxel_medium(values, nodes) | {
        "boundary": {"xmin": robin(7.7, 293.15), "xmax": robin(25, 263.15)},
        "quantities": {"loss": {"flux": "xmin"}, "inside": {"mean": "xmin"}},
        "coarse": {"cells": elements},
        "fine": {"assembly": assembly, "degree": 1},
    }
    summary = msfem.run(config).summary
    density, area = 30 / (1 / 7.7 + (widths / conductivities).sum() + 1 / 25), 2.5 ** (dim - 1)
    assert summary["guarantee"] == "strict"
    for name, value in {"loss": density * area, "inside": 293.15 - density / 7.7}.items():
        found = summary["quantities"][name]
        assert holds(found, value)
        assert found["upper"] - found["lower"] < 1e-9 * value
    assert summary["energy_norm"] ** 2 == pytest.approx(30 * density * area, rel=1e-10)
    assert summary["potential_energy"] == pytest.approx(15 * density * area, rel=1e-10)


@pytest.mark.parametrize("h", [1e-8, 3.0, 1e8])
def test_the_bounds_are_close_for_any_coefficient_and_offset(h):
    """Both local solvers agree, and neither a weak nor a strong part costs sharpness."""
    config = {
        "coefficient": "2 + x*y",
        "source": "1 + 5*y",
        "boundary": {"xmin": {"dirichlet": 1e4}, "xmax": robin(h, 1e4), "ymax": robin(h, 1e4)},
        "coarse": {"cells": 3},
        "quantities": {"top": {"mean": "ymax"}},
    }
    first, second = (
        msfem.run(config | {"fine": {"assembly": way, "cells": 3, "degree": 2}}).summary
        for way in ("tensor", "dolfinx")
    )
    assert first["error_bound"] == pytest.approx(second["error_bound"], rel=1e-3)
    assert first["quantities"]["top"] == pytest.approx(second["quantities"]["top"], abs=1e-7)
    assert first["error_bound"] < 8 * first["error_lower_bound"]
    assert first["relative_error_bound"] < 0.02


def ripple(h):
    """u = cos(k y) cosh(k x) / cosh(k), which no trace of the fine space can follow."""
    k = 24 * np.pi
    ambient = f"cos({k}*y) * (1 + {k * np.tanh(k)}/({h}))"
    return NATIVE | {"coefficient": 1, "boundary": {"xmax": robin(h, ambient)}}


@pytest.mark.parametrize("h", ["1e4", "1e4*(1 + y/100)"])
@pytest.mark.parametrize("stored", [False, True])
def test_what_the_facets_miss_of_the_ambient_value_is_in_the_bound(h, stored, tmp_path):
    if stored:
        msfem.write_store(ripple(h), tmp_path / "store")
        with msfem.open_store(tmp_path / "store") as store:
            result = store.query(correct=False)
            solution = Solution(result.function(connected=False))
    else:
        solution = Solution((result := msfem.run(ripple(h))).function(connected=False))
    points, weights, values = solution.on_side(0, 1.0, 60)
    in_layer = np.sqrt(1e4 * weights @ (np.cos(24 * np.pi * points[:, 1]) - values) ** 2)
    assert result.guarantee == "quadrature"
    assert result.error_lower_bound <= in_layer <= result.error_bound <= 1.3 * in_layer


@pytest.mark.parametrize(("stored", "cells"), [(False, 1), (False, 2), (True, 1)])
def test_the_lifting_of_dirichlet_data_pays_for_the_layer_beside_it(stored, cells, tmp_path):
    """The data vanish at the nodes, so u_H = 0. Along their edge with the Robin part u drops from
    them to zero, which in a right-angled wedge takes the energy 2 / pi u^2 log(h), and more."""
    h, data = 1e12, np.polynomial.Polynomial.fromroots(np.linspace(0, 1, cells + 1))
    formula = "*".join(f"(y - {root})" for root in np.linspace(0, 1, cells + 1))
    config = {
        "domain": {"box": [[0, 0, 0], [2, 1, 3]]},
        "coefficient": 5,
        "source": 0,
        "boundary": {"xmin": {"dirichlet": formula}, "zmin": robin(5 * h)},
        "coarse": {"cells": 1},
        "fine": {"assembly": "tensor", "cells": cells, "degree": 1},
    }
    if stored:
        msfem.write_store(config | {"store": {"degree": 1}}, tmp_path / "store")
        with msfem.open_store(tmp_path / "store") as store:
            result = store.query(correct=False)
    else:
        result = msfem.run(config)
    along = 5 * (data**2).integ()(1)
    assert result.guarantee == "strict"
    assert result.error_bound**2 > 2 / np.pi * along * np.log(h / 100)
    # The lifting falls linearly across one cell.
    assert result.error_bound**2 == pytest.approx(h * along * 2 / cells / 3, rel=1e-6)


@pytest.mark.parametrize("h", [0.3, 1, 7])
def test_an_island_that_the_layer_alone_holds(h):
    """Voids close its element's sides, so a vertex function is nothing but rounding. Its drop
    must then be its own, or the coarse problem gives it a weight of 1e14."""
    values, nodes = np.zeros((4, 4)), [np.linspace(0, 1, 5)] * 2
    values[:2, :2] = 1
    config = NATIVE | voxel_medium(values, nodes) | {"source": 1, "coarse": {"cells": [2, 1]}}
    config |= {"boundary": {"xmin": robin(h, 3)}, "quantities": {"wall": {"mean": "xmin"}}}
    summary = msfem.run(config).summary
    error = np.sqrt(0.25**3 / 12)  # of the interpolant of a parabola
    assert summary["error_lower_bound"] <= error <= summary["error_bound"] < 1.001 * error
    assert summary["energy_norm"] ** 2 == pytest.approx(1 / (8 * h) + 1 / 48 - error**2)
    wall = summary["quantities"]["wall"]
    assert holds(wall, 3 + 0.5 / h) and wall["upper"] - wall["lower"] < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
def test_quadrature_errs_upward_for_the_coefficient_and_its_inverse(sign):
    h = f"2 + {sign}*abs(y - 0.3137)/50"
    config = NATIVE | {"coefficient": 1, "source": 1, "boundary": {"xmax": robin(h)}}
    stage = evaluate(config | {"coarse": {"cells": 1}}).stage
    layer = stage.problem(stage.elements[0]).space.robin
    ends, slope = np.array([0.3137, 0.6863]), sign / 50
    exact = 2 + slope * (ends**2).sum() / 2, np.log1p(slope * ends / 2).sum() / slope
    found = layer.conductance[:, 0, 0].sum(), layer.resistance[:, 0, 0] @ layer.measures**2
    for upper, value in zip(found, exact, strict=True):
        assert value <= upper <= value * (1 + 1e-4)
    assert stage.records.reduced.data.excess[0] >= 1 - exact[0] / found[0] > 0


def test_the_energy_norm_of_thin_cells_includes_the_layer():
    config = {
        "domain": {"box": [[0, 0], [1, 1e-6]]},
        "coefficient": 1,
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": robin(1)},
    }
    assert msfem.run(config | NATIVE).energy_norm ** 2 == pytest.approx(0.5e-6, rel=1e-2)


@pytest.mark.parametrize("far", [1.1e7, 3.7e7, 9.3e7])
def test_an_ambient_value_far_from_the_solution_costs_digits_but_not_the_interval(far):
    config = NATIVE | {"domain": {"box": [0, 1]}, "coefficient": 1, "coarse": {"cells": 1}}
    config["boundary"] = {"xmin": robin(1e-8, far), "xmax": robin(1e3, 0.3)}
    found = msfem.run(config | {"quantities": {"end": {"mean": "xmax"}}}).summary["quantities"]
    assert holds(found["end"], 0.3 + (far - 0.3) / (1e8 + 1 + 1e-3) / 1e3)


def test_a_coefficient_of_zero_insulates():
    config = NATIVE | {"coefficient": 1, "source": 1, "quantities": {"out": {"flux": "xmax"}}}
    held = {"xmin": {"dirichlet": 0}}
    insulated = msfem.run(config | {"boundary": held})
    for zero in (0, "max(x - 2, 0)"):
        same = msfem.run(config | {"boundary": held | {"xmax": robin(zero, 5)}})
        assert same.error_bound == insulated.error_bound
        assert same.summary["quantities"]["out"] == {"value": 0, "lower": 0, "upper": 0}
    for partly in ("where(y < 0.5, 4, 0)", "4*y"):
        result = msfem.run(config | {"boundary": {"xmax": robin(partly, 5)}})
        assert holds(result.summary["quantities"]["out"], -1)
        assert result.guarantee == "quadrature"
        assert 0 < result.error_lower_bound < result.error_bound < 0.5 * result.energy_norm


@pytest.mark.parametrize("size", [0.1, 1e3])
@pytest.mark.parametrize("power", [0, 1])
def test_a_coefficient_that_comes_to_zero_within_a_facet_keeps_both_bounds(size, power):
    """u = x t^2 for t = max(y - 0.3, 0), and h jumps or bends where t starts."""
    t = "max(y - 0.3, 0)"
    h = f"{size}*{t if power else '(y > 0.3)'}"
    boundary = {"xmax": robin(h, f"{t}^2 + {t}^{2 - power}/{size}"), "ymax": {"neumann": "1.4*x"}}
    boundary["xmin"] = {"neumann": f"-{t}^2"}
    config = NATIVE | {"coefficient": 1, "source": "-2*x*(y > 0.3)", "boundary": boundary}
    solution = Solution((result := msfem.run(config)).function(connected=False))

    def gradient(points):
        rise = np.maximum(points[:, 1] - 0.3, 0)
        return np.column_stack([rise**2, 2 * points[:, 0] * rise])

    inside = solution.norms(gradient, lambda p: np.tile(np.eye(2), (len(p), 1, 1)), [[], [0.3]], 3)
    y = 0.3 + 0.7 * (np.arange(2000) + 0.5) / 2000
    drops = (y - 0.3) ** 2 - result.evaluate(np.column_stack([np.ones_like(y), y]))
    error = np.sqrt(inside[0] ** 2 + 0.7 * np.mean(size * (y - 0.3) ** power * drops**2))
    assert result.guarantee == "quadrature"
    assert 0.5 * error <= result.error_lower_bound <= error <= result.error_bound <= 5 * error


def test_tractions_are_balanced_through_the_layer_after_a_poor_coarse_solve():
    config = {"coefficient": "1 + 9*x", "source": 1, "boundary": {"xmax": robin(2)}} | NATIVE
    solver = {"petsc": {"ksp_type": "richardson", "pc_type": "jacobi", "dual_ksp_max_it": 1}}
    result = msfem.run(config | {"coarse": {"cells": 4}, "solver": solver})
    assert result.guarantee == "quadrature"


def test_a_robin_part_holds_a_piece_of_a_porous_medium():
    values = np.array([[1.0, 0, 1, 0], [1, 0, 0, 0], [1, 0, 2, 2], [1, 0, 2, 2]])
    config = voxel_medium(values) | {"fine": {"assembly": "tensor"}, "coarse": {"cells": 2}}
    result = msfem.run(config | {"boundary": {"xmax": robin(3, "where(y < 0.3, 280, 290)")}})
    found = result.evaluate([[0.1, 0.1], [0.6, 0.6], [0.1, 0.6]])
    assert found == pytest.approx([280, 290, np.nan], nan_ok=True)
    assert "no Dirichlet or Robin part reaches" in result.summary["warnings"][-1]
    with pytest.raises(InputError, match=r"xmax.robin.coefficient: is zero on some of its part"):
        msfem.run(config | {"boundary": {"xmax": robin("max(y - 0.5, 0)")}})


def test_a_store_takes_any_ambient_value_and_keeps_its_coefficient(tmp_path):
    config = NATIVE | {"coefficient": "1 + x", "boundary": {"all": robin(1e3, 0)}, "source": 1}
    config["quantities"] = {"out": {"flux": ["xmin", "ymin"]}}
    msfem.write_store(config, tmp_path / "store")
    ambient = "1e5 + x*y"
    direct = msfem.run(config | {"boundary": {"all": robin(1e3, ambient)}}).summary
    with msfem.open_store(tmp_path / "store") as store:
        found = store.query(boundary={"all": {"robin": {"ambient": ambient}}}).summary
        for key in ("error_bound", "energy_norm", "error_lower_bound"):
            assert found[key] == pytest.approx(direct[key], rel=1e-4)
        assert found["quantities"]["out"] == pytest.approx(direct["quantities"]["out"], rel=1e-4)
        with pytest.raises(InputError, match=r"all\.robin\.coefficient: is not the store's"):
            store.query(boundary={"all": robin(999)})
        with pytest.raises(InputError, match="xmax is a Robin part in the store, but a Neumann"):
            store.query(boundary={"all": robin(1e3), "xmax": {"neumann": 0}})


def test_a_study_shares_a_stage_only_between_equal_coefficients(tmp_path):
    config = NATIVE | {"domain": {"box": [0, 1]}, "coefficient": 1, "output": {"pictures": False}}
    config["boundary"] = {"xmin": {"dirichlet": 0}, "xmax": robin(1, 1)}
    config["study"] = {
        "boundary.xmax.robin.coefficient": [1, 3],
        "boundary.xmax.robin.ambient": [1, 2],
    }
    msfem.study(config, output=tmp_path / "study")
    summaries = [json.loads(path.read_text()) for path in tmp_path.glob("study/*/summary.json")]
    energies = sorted(summary["energy_norm"] ** 2 for summary in summaries)
    assert energies == pytest.approx([1 / 2, 3 / 4, 2, 3])


def test_sharpening_leaves_a_varying_robin_coefficient_alone():
    config = voxel_medium(np.arange(1.0, 17).reshape(4, 4)) | {"source": 1}
    config |= {"boundary": {"all": robin("1 + x")}, "estimator": {"sharpen": 3}}
    warnings = msfem.run(config | {"fine": {"assembly": "tensor"}}).summary["warnings"]
    assert warnings == [
        "`estimator.sharpen` was not used: it needs each Robin coefficient to be a number."
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"boundary": {"xmax": robin(-2)}}, r"xmax\.robin\.coefficient: must be 0 or more, not -2"),
        ({"boundary": {"xmax": robin("y - 0.2")}}, r"coefficient: must be 0 or more, but is -0\.1"),
        ({"boundary": {"xmax": {"robin": {"ambient": 1}}}}, r"robin\.coefficient: .* required"),
        ({"boundary": {"xmax": {"robin": {"coefficient": 1}}}}, r"robin\.ambient: .* required"),
        ({"boundary": {"xmax": {"robin": 25}}}, r"xmax\.robin: expected a mapping"),
        ({"estimator": {"flux": "eet"}}, "`eet` is not offered with Robin parts"),
        ({"estimator": {"local": "composed"}}, "`composed` is not offered with Robin parts"),
        ({"adapt": {"tolerance": 0.1, "strategy": "paper"}}, "`paper` is not offered with Robin"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        msfem.run(NATIVE | {"coefficient": 1, "boundary": {"xmax": robin(1)}} | change)


def test_the_heat_sink_gives_off_all_that_the_chip_makes():
    overrides = ["fine={cells: 2, degree: 2, assembly: tensor}"]
    result = msfem.run(example_path("heat_sink"), overrides=overrides)
    found = result.summary["quantities"]
    assert result.guarantee == "quadrature"
    assert found["total"]["value"] == pytest.approx(-5e6 * 12e-3 * 4e-3)
    assert found["total"]["upper"] < found["channels"]["lower"] < found["channels"]["upper"] < 0
    assert 293.15 < found["tips"]["lower"] < found["tips"]["upper"] < found["chip"]["lower"]

"""Groups inside the domain, and groups that share a name, against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import diags_array, kronsum
from scipy.sparse.linalg import spsolve
from simplex_reference import cube

import msfem_dolfinx as msfem
from msfem_dolfinx import InputError

FAST = {"fine": {"cells": 2, "degree": 2, "assembly": "tensor"}}
ENDS = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}


def halves(path, dim=2):
    """The regions a and b, with A = 1 and 4, on either side of the plane `mid` at x = 1/2."""
    sample = cube([4, 4, 1][:dim] if dim < 3 else [2, 1, 1])
    facets, uses = sample.facets
    inner = facets[uses == 2]
    mid = inner[(sample.points[inner, 0] == 0.5).all(axis=1)]
    sample = sample.marked(sample.cells, a=lambda x: x[0] < 0.5, b=lambda x: x[0] > 0.5)
    sample = replace(sample, groups=sample.groups | {"mid": mid})
    return FAST | {
        "domain": {"mesh": sample.write(Path(path) / "halves.msh")},
        "coefficient": {"regions": {"a": 1, "b": 4}},
    }


def framed(path):
    """With the square `loop` of side 1/2 in its middle, and one side of that as `stub`."""
    sample = cube([4, 4], 0)
    facets = sample.facets[0]
    loop = facets[(np.abs(sample.points[facets].mean(axis=1) - 0.5).max(axis=1) == 0.25)]
    sample = sample.marked(loop, loop=lambda x: x[0] > 0, stub=lambda x: x[0] == 0.25)
    return FAST | {"domain": {"mesh": sample.write(path / "framed.msh")}, "coefficient": 1}


def holds(summary, width=1e-6, **exact):
    for name, value in exact.items():
        found = summary["quantities"][name]
        assert found["lower"] <= value <= found["upper"], (name, found)
        assert found["upper"] - found["lower"] < width, (name, found)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_electrode_holds_its_value_and_supplies_both_sides(tmp_path, dim):
    fluxes = {name: {"flux": name} for name in ("xmax", "mid", "all")}
    ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}, "mid": {"dirichlet": 1}}
    config = {"boundary": ends, "quantities": fluxes | {"m": {"mean": "mid"}}}
    summary = msfem.run(halves(tmp_path, dim) | config).summary
    holds(summary, 1e-4, xmax=-8, mid=10, all=-10, m=1)
    assert summary["guarantee"] == "strict"


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("flux", ["optimal", "eet"])
def test_a_section_has_a_mean_and_a_flux_and_leaves_u_alone(tmp_path, dim, flux):
    """With f = 2, the flux is q + 2 x, and u falls by 1 if q = 0.9."""
    quantities = {"m": {"mean": "mid"}, "q": {"flux": "mid"}}
    quantities |= {"top": {"max": "mid"}} if dim == 2 else {}
    config = {"source": 2, "boundary": ENDS, "quantities": quantities, "estimator": {"flux": flux}}
    summary = msfem.run(halves(tmp_path, dim) | config).summary
    holds(summary, 1e-4 if flux == "optimal" else 0.1, m=0.3, q=1.9)
    assert dim != 2 or summary["quantities"]["top"]["value"] == pytest.approx(0.3, abs=0.01)


def test_all_never_means_an_inner_part(tmp_path):
    config = halves(tmp_path) | {"quantities": {"m": {"mean": "mid"}}}
    config["boundary"] = {"all": {"dirichlet": "where(x < 0.5, 4*x, 1.5 + x)"}}
    holds(msfem.run(config).summary, m=2)
    config["boundary"] = {"all": {"robin": {"coefficient": 1, "ambient": 3}}}
    holds(msfem.run(config).summary, m=3)
    assert "boundary: Robin on xmax, xmin, ymax, ymin" in msfem.check(config)


def test_the_flux_along_a_fin_counts_only_the_walls_upstream(tmp_path):
    """u = cos(y - 1/2) cosh(1 - x), whose walls have h = tan(1/2)."""
    wall = {"robin": {"coefficient": "tan(0.5)", "ambient": 0}}
    boundary = {"xmin": {"neumann": "cos(y - 0.5)*sinh(1)"}, "ymin": wall, "ymax": wall}
    config = {"coefficient": 1, "boundary": boundary, "quantities": {"q": {"flux": "mid"}}}
    holds(msfem.run(halves(tmp_path) | config).summary, 1e-4, q=2 * np.sin(0.5) * np.sinh(0.5))


def test_the_flux_through_a_loop_is_the_source_inside(tmp_path):
    config = {"source": "x*x", "quantities": {"q": {"flux": "loop"}}}
    holds(msfem.run(framed(tmp_path) | config).summary, q=(0.75**3 - 0.25**3) / 6)


def test_an_electrode_with_free_ends_has_the_capacity_of_a_plain_solve(tmp_path):
    boundary = {"stub": {"dirichlet": 1}, "all": {"dirichlet": 0}}
    config = framed(tmp_path) | {"boundary": boundary, "quantities": {"q": {"flux": "stub"}}}
    # Finite differences on a lattice of 128 x 128 cells.
    line = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(127, 127))
    matrix, u = kronsum(line, line, "csr"), np.zeros((127, 127))
    u[31, 31:96] = 1
    u, free = u.ravel(), u.ravel() == 0
    u[free] = spsolve(matrix[free][:, free], -(matrix @ u)[free])
    holds(msfem.run(config).summary, 0.5, q=u @ matrix @ u)


@pytest.mark.parametrize(
    ("mesh", "keys", "cause"),
    [
        (framed, {"quantities": {"q": {"flux": "stub"}}}, "q.flux: stub .*closes off no part"),
        (framed, {"quantities": {"q": {"flux": ["loop", "xmin"]}}}, "'xmin' cannot be listed"),
        (framed, {"boundary": {"loop": {"neumann": 1}}}, "loop: .*only `dirichlet`"),
        (halves, {"quantities": {"q": {"flux": "mid"}}}, "'ymax' lies on both sides of mid"),
    ],
)
def test_what_has_no_bound_is_refused(tmp_path, mesh, keys, cause):
    with pytest.raises(InputError, match=cause):
        msfem.check(mesh(tmp_path) | keys)


def numbered(path):
    """Regions 1 and 2 from left to right, between the parts 1 and 2."""
    nodes = "\n".join(f"{n + 1} {n % 3} {n // 3} 0" for n in range(6))
    rows = ["1 2 1 1 1 4", "1 2 2 2 3 6", "2 2 1 1 1 2 5", "2 2 1 1 1 5 4"]
    rows += ["2 2 2 2 2 3 6", "2 2 2 2 2 6 5"]
    elements = "\n".join(f"{n} {row}" for n, row in enumerate(rows, 1))
    (path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n6\n{nodes}\n$EndNodes\n"
        f"$Elements\n6\n{elements}\n$EndElements\n"
    )
    return FAST | {
        "domain": {"mesh": str(path / "a.msh")},
        "coefficient": {"regions": {1: 1, 2: 4}},
        "boundary": {1: {"dirichlet": 1}, 2: {"dirichlet": 0}},
    }


def test_a_region_and_a_part_may_share_a_number(tmp_path):
    config = numbered(tmp_path)
    with pytest.raises(InputError, match=r"m\.mean: .*write \{region: 2\} or \{part: 2\}"):
        msfem.check(config | {"quantities": {"m": {"mean": 2}}})
    means = {kind: {"mean": {kind: 2}} for kind in ("part", "region")}
    tops = {f"top of {kind}": {"max": {kind: 2}} for kind in means}
    summary = msfem.run(config | {"quantities": means | tops}).summary
    holds(summary, part=0, region=0.1)
    found = [summary["quantities"][name]["value"] for name in tops]
    assert found == pytest.approx([0, 0.2], abs=1e-5)
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        holds(store.query(quantities=means).summary, part=0, region=0.1)


def test_names_of_one_number_go_by_their_use(tmp_path):
    config = numbered(tmp_path)
    config["domain"] |= {"names": {"steel": 1, "foam": 2, "left": 1, "right": 2}}
    config["coefficient"] = {"regions": {"steel": 1, "foam": 4}}
    config["boundary"] = {"left": {"dirichlet": 1}, "right": {"dirichlet": 0}}
    means = {name: {"mean": name} for name in ("foam", "right")}
    holds(msfem.run(config | {"quantities": means}).summary, foam=0.1, right=0)


def test_a_store_keeps_inner_parts_apart(tmp_path):
    boundary = {"xmin": {"dirichlet": 0}, "all": {"neumann": 0}}
    quantities = {"m": {"mean": "mid"}, "q": {"flux": "mid"}}
    config = halves(tmp_path, 1) | {"boundary": boundary, "quantities": quantities}
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        query = {"boundary": boundary | {"all": {"neumann": 1}}}
        holds(store.query(**query).summary, m=0.5, q=-1)
        means = {"m": {"mean": "mid"}, "all": {"flux": "all"}}
        holds(store.query(**query, quantities=means).summary, m=0.5, all=0)
        with pytest.raises(InputError, match="only `dirichlet`"):
            store.query(boundary=boundary | {"mid": {"neumann": 1}})


def test_the_whole_flux_where_data_jump_outside_and_on_an_electrode(tmp_path):
    """The means differ by 0.9 over a distance of 0.5. Margins on both parts would cancel."""
    sample = cube([4, 2], jitter=0)
    facets = sample.facets[0]
    sample = replace(sample, groups={"wire": facets[(sample.points[facets, 1] == 0.5).all(axis=1)]})
    data = {"ymax": "where(x < 0.5, 1, 0.9)", "wire": "where(x < 0.5, 0, 0.1)"}
    boundary = {part: {"dirichlet": value} for part, value in data.items()}
    config = {"domain": {"mesh": sample.write(tmp_path / "a.msh")}, "coefficient": 1, "source": 0}
    config |= {"boundary": boundary, "quantities": {"q": {"flux": "all"}}, "fine": {"cells": 4}}
    found = msfem.run(config).summary["quantities"]["q"]
    assert found["lower"] is None or found["lower"] <= 1.8 <= found["upper"]

"""Where Dirichlet parts meet, their data are compared between the nodes too."""

import numpy as np
import pytest

import msfem_dolfinx as msfem


def jump_of(config):
    return "\n".join(line for line in msfem.check(config) if "the energy is infinite" in line)


def one_cell(dim, data):
    return {
        "domain": {"box": [[0] * dim, [1] * dim]},
        "coefficient": 1,
        "source": 0,
        "boundary": {"xmin": {"dirichlet": data}, "all": {"dirichlet": 0}},
        "coarse": {"cells": 1},
        "fine": {"assembly": "tensor", "cells": 1, "degree": 1},
    }


@pytest.mark.parametrize(("dim", "data"), [(2, "sin(pi*y)"), (3, "sin(pi*y)*sin(pi*z)")])
def test_data_that_are_rounding_at_every_node_do_not_jump(dim, data):
    wave = np.pi * np.sqrt(dim - 1)
    energy = wave / np.tanh(wave) / 2 ** (dim - 1)
    assert msfem.run(one_cell(dim, data)).error_bound ** 2 >= energy


def test_a_jump_between_the_nodes_of_an_edge_is_found():
    assert "The Dirichlet data jump from 0 on zm" in jump_of(one_cell(3, "y*(1 - y)"))


def test_a_small_jump_is_found_too():
    boundary = {"xmin": {"dirichlet": 1e-9}, "ymin": {"dirichlet": "x"}}
    assert "from 0 on ymin to 1e-09 on xmin" in jump_of({"coefficient": 1, "boundary": boundary})


def test_a_cusp_at_a_rounded_corner_is_no_jump():
    """The side ends at 0.1 + 0.2, where the root is 7e-9."""
    boundary = {"xmax": {"dirichlet": 0}, "ymin": {"dirichlet": "sqrt(abs(0.3 - x))/(1 + x)"}}
    config = {"coefficient": 1, "domain": {"box": [[0, 0], [0.1 + 0.2, 1]]}, "boundary": boundary}
    config |= {"coarse": {"cells": 1}, "fine": {"cells": 2, "assembly": "tensor"}}
    assert msfem.run(config).guarantee == "quadrature"


def test_a_jump_of_one_part_s_own_does_not_excuse_one_between_two():
    boundary = {"xmin": {"dirichlet": "y <= 1"}, "ymax": {"dirichlet": 0}}
    assert "from 0 on ymax to 1 on xmin" in jump_of({"coefficient": 1, "boundary": boundary})


def test_nafems_t4():
    boundary = {"ymin": {"dirichlet": 100}, "xmin": {"neumann": 0}}
    boundary["all"] = {"robin": {"coefficient": 750, "ambient": 0}}
    config = {"domain": {"box": [[0, 0], [0.6, 1]]}, "coefficient": 52, "boundary": boundary}
    found = msfem.run(config | {"quantities": {"E": {"point": [0.6, 0.2]}}}).quantities["E"]
    assert found["upper"] - 0.02 < found["lower"] < 18.255 and found["upper"] > 18.245


@pytest.mark.parametrize(
    "others", [{"dirichlet": 0}, {"robin": {"coefficient": 1e6, "ambient": 0}}]
)
def test_a_stiff_robin_wall_gets_a_narrow_interval(others):
    """Its layer takes about 1 / h from the 1 / 4 of a held wall."""
    boundary = {"xmin": {"robin": {"coefficient": 1e6, "ambient": 1}}, "all": others}
    quantities = {"centre": {"mean": [[0.4, 0.4], [0.6, 0.6]]}}
    result = msfem.run({"coefficient": 1, "boundary": boundary, "quantities": quantities})
    found = result.quantities["centre"]
    assert 0.2499 < found["lower"] < 0.25 - 2e-6 and 0.25 < found["upper"] < 0.2501

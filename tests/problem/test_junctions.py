"""Where Dirichlet parts meet, their data are compared between the nodes too."""

import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.core.errors import InputError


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


def test_a_jump_between_the_nodes_of_an_edge_is_refused():
    with pytest.raises(InputError, match="the Dirichlet data jump from 0 on zm"):
        msfem.run(one_cell(3, "y*(1 - y)"))


def test_a_small_jump_is_refused_too():
    boundary = {"xmin": {"dirichlet": 1e-9}, "ymin": {"dirichlet": "x"}}
    with pytest.raises(InputError, match="jump from 0 on ymin to 1e-09 on xmin"):
        msfem.run({"coefficient": 1, "boundary": boundary})


def test_a_cusp_at_a_rounded_corner_is_no_jump():
    """The side ends at 0.1 + 0.2, where the root is 7e-9."""
    boundary = {"xmax": {"dirichlet": 0}, "ymin": {"dirichlet": "sqrt(abs(0.3 - x))/(1 + x)"}}
    config = {"coefficient": 1, "domain": {"box": [[0, 0], [0.1 + 0.2, 1]]}, "boundary": boundary}
    config |= {"coarse": {"cells": 1}, "fine": {"cells": 2, "assembly": "tensor"}}
    assert msfem.run(config).guarantee == "quadrature"


def test_a_jump_of_one_part_s_own_does_not_excuse_one_between_two():
    boundary = {"xmin": {"dirichlet": "y <= 1"}, "ymax": {"dirichlet": 0}}
    with pytest.raises(InputError, match="jump from 0 on ymax to 1 on xmin"):
        msfem.run({"coefficient": 1, "boundary": boundary})

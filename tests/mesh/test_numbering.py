"""A rank's range of element numbers is a compact block."""

import numpy as np
import pytest

from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.mesh.layout import Layout, Lines
from msfem_dolfinx.stores.old_formats.plans import RowLayout


def layout(shape, kind=Layout):
    return kind([Lines("x", np.arange(n + 1.0), np.arange(n + 1), 1) for n in shape])


@pytest.mark.parametrize("shape", [(7,), (1, 1), (5, 13), (3, 1, 4), (6, 5, 7)], ids=str)
def test_numbers_and_roots_are_inverses(shape):
    blocked = layout(shape)
    assert sorted(blocked.roots()) == layout(shape, RowLayout).roots() == list(np.ndindex(shape))
    assert [blocked.number(root) for root in blocked.roots()] == list(range(np.prod(shape)))


@pytest.mark.parametrize("ranks", [3, 4, 7, 8])
@pytest.mark.parametrize("long_axis", [0, 1])
def test_cuts_stay_short_whichever_way_the_medium_grows(long_axis, ranks):
    shape = np.roll([10 * ranks, 10], long_axis)
    blocked, partition = layout(shape), Partition.even(100 * ranks, ranks)
    owners = np.reshape([partition.owner(blocked.number(r)) for r in np.ndindex(*shape)], shape)
    for rank in range(ranks):
        cut = sum(np.count_nonzero(np.diff(owners == rank, axis=axis)) for axis in range(2))
        assert cut <= (20 if ranks in (4, 8) else 45)

import pytest

import msfem_dolfinx as msfem


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fine": {"size": 1e-9}}, r"fine\.size.*fine nodes"),
        ({"fine": {"cells": 10**6}}, r"fine\.cells.*fine nodes"),
        ({"coarse": {"cells": 10**5}}, r"coarse\.cells.*1e\+10 elements"),
        ({"coarse": {"cells": 2}, "fine": {"size": 1e-4}}, r"coarse\.cells.*in each element"),
    ],
)
def test_absurd_sizes_are_refused_before_any_allocation(settings, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.run({"coefficient": "1 + x", **settings})

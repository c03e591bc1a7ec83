"""The exact local correction: a query's own data, on the elements where the modes fall short."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msfem_dolfinx.core.parallel import anywhere, total
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.stores.certified import Certified
from msfem_dolfinx.stores.queries.expansion import Case, Expansion
from msfem_dolfinx.stores.stored import StoredStage

_SHARE = 0.02
"""What may stay of each kind of remainder, relative to the rest of the bound."""

_ADJOINT_SHARE = 1e-8
"""The same relative to an adjoint's norm: its remainder widens an interval to first order."""


def correct(
    stored: StoredStage, cases: Sequence[Case], first: Certified
) -> tuple[OfflineStage, Expansion] | None:
    """A stage with more loads, and the cases in terms of it; None if none is needed. Collective.

    The cases are one query and its adjoints, and `first` is their answer without correction.
    """
    comm, old = stored.comm, first.expansion.remainder
    allowed = np.append(_SHARE * first.rest[0], _ADJOINT_SHARE * first.bound.energy_norm[1:])
    marked = old.loads > allowed / np.sqrt(stored.contents.summary["elements"])
    marked |= (stored.records.reduced.porous[:, None] > 0) & (old.loads > 0)
    marked |= old.unsettled[2] > 0
    # Dirichlet data must stay continuous, so they are corrected everywhere or nowhere.
    lifted = np.zeros_like(marked)
    energy, doubt = total(comm, np.sum([old.dirichlet**2, old.unsettled[2]], axis=1))
    lifted[stored.expander.boundary.rows] = (np.sqrt(energy) > allowed / 2) | (doubt > 0)
    if not anywhere(comm, (marked | lifted).any()):
        return None

    extra, places = defaultdict[int, list[Load]](list), []
    for row, at in np.argwhere(marked | lifted).tolist():
        load = cases[at]
        assert isinstance(load, Load), "a stored adjoint has no remainder"
        own = load if marked[row, at] else Load()
        places.append((row, len(extra[row]), at, own.envelope is not None))
        extra[row].append(replace(own, dirichlet=load.dirichlet if lifted[row, at] else {}))
        extra[row] += [own.envelope] if own.envelope else []
    stage = stored.rebuild(extra)

    # An element's own loads follow its modes, and take the place of those of their kind.
    space, width = stored.space, stage.records.reduced.load_count
    is_dirichlet = np.arange(width) >= space.ambient_slots(stored.geometries)[:, -1:]
    replaced = np.where(is_dirichlet[:, :, None], lifted[:, None], marked[:, None])
    wide = first.expansion.padded(width)
    weights, envelope = (np.where(replaced, 0, w) for w in (wide.weights, wide.remainder.envelope))
    counts = space.load_counts(stored.geometries)
    for row, number, at, has_envelope in places:
        weights[row, counts[row] + number, at] = 1
        if has_envelope:
            envelope[row, counts[row] + number + 1, at] = 1
    gone = dict.fromkeys(("loads", "unsettled", "sizes"), marked)
    gone |= dict.fromkeys(("dirichlet", "flux_work", "peak"), lifted)
    left = {name: np.where(where, 0, getattr(old, name)) for name, where in gone.items()}
    remainder = replace(old, envelope=envelope, **left)
    return stage, replace(wide, weights=weights, remainder=remainder)

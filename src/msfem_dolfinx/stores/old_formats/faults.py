"""The known faults of the stores of earlier releases.

A store is suspected from its own content. Only then is its medium read, which clears or convicts
it. Without the medium, the suspicion stands.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from msfem_dolfinx.config.expression import make_expression
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import anywhere, together
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.media.formula import FormulaMedium
from msfem_dolfinx.media.formula_checks import unproved_axis
from msfem_dolfinx.offline.local_medium import LocalMedium
from msfem_dolfinx.stores.building import own_geometries
from msfem_dolfinx.stores.stored import StoredStage

_ROUNDING = 1e-11  # of an element's integrals, well below the narrowest interval
_OFF_FACE = 1e-6  # in voxels
_SLIVER = 1e6
_REASON = (
    "No guarantee: an earlier release made this store, and {}. Run `msfem offline` on it again, "
    "which needs no --overwrite."
)


class _Fault(NamedTuple):
    """Both tests are collective, and answer for this rank. None stands for no way to clear it."""

    cause: str
    is_suspected: Callable[[StoredStage], bool]
    is_confirmed: Callable[[StoredStage], bool] | None = None


def store_guarantee(stored: StoredStage) -> Guarantee:
    """Collective. It is "none" if the store has a known fault, or may have one."""
    causes = list(_causes(stored))
    return Guarantee("none" if causes else "strict", tuple(map(_REASON.format, causes)))


def _causes(stored: StoredStage) -> Iterator[str]:
    for cause, is_suspected, is_confirmed in _FAULTS:
        if not anywhere(stored.comm, is_suspected(stored)):
            continue
        try:
            if is_confirmed is None or anywhere(stored.comm, is_confirmed(stored)):
                yield cause
        except InputError as error:
            yield f"it may be that {cause}. To tell takes its medium ({error})"


def _varies(stored: StoredStage, resolved: Any) -> bool:
    """Whether some formula in a part of the stored config is not a constant."""
    if isinstance(resolved, dict):
        resolved = list(resolved.values())
    if isinstance(resolved, list):
        return any(_varies(stored, part) for part in resolved)
    if not isinstance(resolved, str):
        return False
    is_object = resolved.startswith("<")
    return is_object or make_expression(resolved, stored.config["parameters"]).constant is None


def _has_callable(stored: StoredStage) -> bool:
    return stored.manifest.fingerprints["medium"] is None


def _has_robin_formula(stored: StoredStage) -> bool:
    conditions = stored.config["boundary"].values()
    return any(_varies(stored, c["robin"]["coefficient"]) for c in conditions if "robin" in c)


def _has_formula(stored: StoredStage) -> bool:
    given = stored.config["coefficient"]
    return not _has_callable(stored) and _varies(stored, given.get("formula", given.get("regions")))


def _has_period(stored: StoredStage) -> bool:
    return _has_formula(stored) and stored.config["coefficient"].get("period") is not None


def _lacks_period(stored: StoredStage) -> bool:
    medium = stored.plan.medium
    assert isinstance(medium, FormulaMedium) and medium.period is not None
    return unproved_axis(medium, medium.period) is not None


def _has_other_integrals(stored: StoredStage) -> bool:
    """Whether what is proved today of A and A^-1 on some element is not what the store holds."""
    medium, elements, data = stored.plan.medium, stored.elements, stored.records.reduced.data
    # A rule errs by a small part of the margin that it adds. Version 1 added none.
    margins = np.minimum(data.excess, 1e-5) * (stored.contents.version > 1)
    matches, proved = [], {}
    with together(stored.comm):
        for element, then, margin in zip(elements, data.integrals, margins, strict=True):
            mesh = element.fine_mesh()
            if (key := LocalMedium(medium, mesh).content) not in proved:
                found = sample_coefficient(medium, mesh.cells, element.degree)
                proved[key] = found.integrals() if found.resolved else np.full_like(then, np.nan)
            roots = np.sqrt(np.diagonal(then, axis1=1, axis2=2))
            # Both integrals pass over a change to middling values, by up to this factor.
            masking = np.maximum(roots.prod(axis=0).max() / mesh.cells.measures.sum(), 1)
            allowed = max((_ROUNDING + margin / 100) / masking, _ROUNDING / 100)
            scales = roots[:, :, None] * roots[:, None, :]
            matches.append((np.abs(proved[key] - then) <= allowed * scales).all())
    return bool(data.unresolved.any()) or not all(matches)


def _has_slivers(stored: StoredStage) -> bool:
    return stored.contents.version == 1 and bool(
        (np.linalg.cond(stored.geometries.axes) > _SLIVER).any()
    )


def _has_other_dirichlet_parts(stored: StoredStage) -> bool:
    now = own_geometries(stored.comm, stored.plan, stored.owned)
    pairs = zip(now, stored.geometries.dirichlet, strict=True)
    return any((geometry.dirichlet != then).any() for geometry, then in pairs)


def _may_cut_voxels_near_voids(stored: StoredStage) -> bool:
    lines = dict(line.partition(": ")[::2] for line in stored.contents.summary["medium"])
    if "voids" not in lines:
        return False
    sites, is_porous = stored.geometries, stored.records.reduced.porous > 0
    counts = map(int, re.findall(r"\d+", lines["shape"]))
    found = False
    for axis, (count, spacing) in enumerate(
        zip(counts, lines["spacing"].split(" x "), strict=False)
    ):
        start, width = sites.origin[:, axis], sites.axes[:, axis, axis]
        ends = np.concatenate(stored.comm.allgather(np.union1d(start, start + width)))
        if spacing.startswith("("):  # uneven, and not stored; but fewer roots follow the voxels
            roots = np.concatenate(stored.comm.allgather(np.unique(sites.root_origin[:, axis])))
            is_halved = (width < 0.75 * sites.root_axes[:, axis, axis])[is_porous].any()
            found |= bool(is_halved) or len(np.unique(roots)) > count
        else:
            at = (
                (np.stack([start, start + width])[:, is_porous] - ends.min()) / np.ptp(ends) * count
            )
            found |= bool((np.abs(at - np.rint(at)) > _OFF_FACE).any())
    return found


def _has_crack(stored: StoredStage) -> bool:
    """A facet was insulated if a void lay half the thinnest voxel beyond it."""
    medium, boundary = stored.plan.medium, stored.plan.boundary
    assert medium.faces is not None
    steps = np.array([np.diff(faces).min() / 2 for faces in medium.faces])
    for element in stored.elements:
        cell = element.cell
        for side in boundary.sides(element, "interior"):
            centres = cell.embed((cell.dim - 1, side), element.grid.side(side).mesh.cells.centres)
            outward = np.sign(cell.vertices[cell.entities[cell.dim - 1][side]].mean(axis=0) - 0.5)
            points, extent = element.frame.map(centres) - medium.box[0], np.ptp(medium.box, axis=0)
            inside, beyond, sought = (
                medium.conducts((points + share * outward * steps) % extent + medium.box[0])
                for share in (-_OFF_FACE, _OFF_FACE, 1)
            )
            if (inside & beyond & ~sought).any():
                return True
    return False


_FAULTS = (
    _Fault("its callable coefficient was only sampled", _has_callable),
    _Fault("the quadrature of its Robin coefficient was not proved", _has_robin_formula),
    _Fault("its declared period is false, or cannot be proved", _has_period, _lacks_period),
    _Fault("its quadrature missed part of the coefficient", _has_formula, _has_other_integrals),
    _Fault("flat cells lost part of its Dirichlet data", _has_slivers, _has_other_dirichlet_parts),
    _Fault("a face beside a void became a crack", _may_cut_voxels_near_voids, _has_crack),
)

"""The store's discretisation, as the run of a query takes it over."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.simplices import SimplexMesh
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.stores.queries.requests import Request
from msfem_dolfinx.stores.stored import StoredStage

_CANDIDATES = 32


def query_config(stored: StoredStage, request: Request) -> Config:
    """The store's config with the query's data. It adapts no further."""
    made, query = stored.problem.config, request.query
    boundary = dict(query.boundary or {})
    for part in stored.manifest.robin:
        own, old = (given.get(part) or given["all"] for given in (boundary, made.boundary))
        boundary[part] = own.model_copy(update={"coefficient": old.coefficient})
    data = {key: getattr(query, key) for key in ("source", "wells", "quantities")}
    config = made.model_copy(
        update=data
        | {"boundary": boundary, "adapt": None, "method": "multiscale", "solver": stored.solver}
    )
    if made.adapt is not None and made.adapt.strategy == "paper":  # neither graded nor sharpened
        config = changed_sections(config, basis={"kind": "linear"}, estimator={"sharpen": 0})
    return config.renamed(request.where.removesuffix(": "), request.config)


def query_plan(stored: Plan, wanted: Plan) -> Plan:
    """`wanted` has the stored mesh, graded. The stored probes stay, and so do their patches."""
    mesh, added = wanted.mesh, stored.enrichment.added_modes
    if isinstance(mesh, SimplexMesh) and isinstance(old := stored.mesh, SimplexMesh):
        # Grading numbers the elements anew, and forgets how they were adapted.
        parents = list(enumerate(_parents(mesh.incidence.mesh.cells, old.incidence.mesh.cells)))
        mesh = mesh.with_resolutions({(at,): old.resolution((p,)) for at, p in parents})
        added = {(at,): added[p,] for at, p in parents if (p,) in added}
    probes = {probe.key: probe for probe in (*stored.probes, *wanted.probes)}
    return stored.changed(
        mesh=mesh,
        added_modes=added,
        probes=tuple(probes.values()),
        bubbles=stored.estimator.bubbles and wanted.estimator.bubbles,
    )


def _parents(pieces: Cells, wholes: Cells) -> list[int]:
    """Of the nearest simplices, the one that holds each piece's centre best."""
    ranks = range(1, min(_CANDIDATES, len(wholes)) + 1)
    near = KDTree(wholes.centres).query(pieces.centres, list(ranks))[1]
    offsets = pieces.centres[:, None] - wholes.origins[near]
    shares = np.einsum("pnij,pnj->pni", np.linalg.inv(wholes.jacobians)[near], offsets)
    depths = np.minimum(shares.min(axis=2), 1 - shares.sum(axis=2))
    return near[np.arange(len(near)), depths.argmax(axis=1)].tolist()


class NativeArchive(Archive):
    """Offers what DOLFINx solved to the faster native solver, which differs by rounding alone."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive

    def load(self, key: bytes) -> Any:
        return self._archive.load(key)

    def derive_key(  # type: ignore[override]
        self, problem: str, element: Element, inputs: Sequence[object]
    ) -> tuple[bytes, bytes]:
        return self._archive.derive_key(problem, element, list(map(_by_dolfinx, inputs)))


def _by_dolfinx(given: object) -> object:
    if isinstance(given, CellProblem):
        return replace(given, solver="dolfinx")
    return "dolfinx" if isinstance(given, str) and given == "native" else given

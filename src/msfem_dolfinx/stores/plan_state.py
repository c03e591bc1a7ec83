"""How the plan of a store differs from the one that its config starts with."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.core.codec import encode
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, Key, Resolution
from msfem_dolfinx.offline.plan import Enrichment, Plan


def plan_state(comm: MPI.Intracomm, first: Plan, final: Plan) -> str:
    """What `restore_plan` needs to make `final` from `first`, encoded. Collective."""
    halved, resolutions, mesh = [], {}, first.mesh
    if final.mesh is not mesh:
        elements = _own_elements(comm, final.mesh)
        found = {element.root: final.mesh.resolution(element.root) for element in elements}
        changed = [(root, now) for root, now in found.items() if now != mesh.resolution(root)]
        resolutions = dict(sorted(comm.allreduce(changed)))
        leaves = set(comm.allreduce([element.key for element in elements]))
        while len(mesh) < len(final.mesh):
            keys = (element.key for element in _own_elements(comm, mesh))
            halved.append(comm.allreduce([key for key in keys if key not in leaves]))
            mesh = mesh.refined(halved[-1])
    return encode((final.settings(), halved, resolutions)).decode()


def restore_plan(
    first: Plan,
    settings: dict[str, Any],
    halved: list[list[Key]],
    resolutions: dict[Key, Resolution],
) -> Plan:
    mesh = first.mesh
    for keys in halved:
        mesh = mesh.refined(keys)
    # A choice that was not yet offered when the store was written has its plain default.
    plain = Enrichment(first.enrichment.modes, first.enrichment.traction_modes)
    mesh = mesh.with_resolutions(resolutions)
    return replace(first, enrichment=plain).changed(mesh=mesh, **settings)


def _own_elements(comm: MPI.Intracomm, mesh: CoarseMesh) -> list[Element]:
    return [mesh.element(at) for at in Partition.even(len(mesh), comm.size).owned(comm.rank)]

"""The paper's variants on small media. As a script, it prints their results as JSON."""

import json

import numpy as np
from mpi4py import MPI

import msfem_dolfinx as msfem

LAYER = 0.2
BASES = {
    "linear": {"kind": "linear"},
    "oscillatory": {"kind": "oscillatory"},
    "oversampled": {"kind": "oversampled", "oversampling": LAYER},
    "petrov-galerkin": {"kind": "oversampled", "oversampling": LAYER, "test": "petrov-galerkin"},
    "composed": {"kind": "composed", "order": 2},
    "composed-oversampled": {"kind": "composed", "order": 3, "oversampling": LAYER},
    "taylor": {"kind": "taylor", "order": 2},
    "taylor-oversampled": {"kind": "taylor", "order": 2, "oversampling": LAYER},
}
VOXELS = {1: 24, 2: 12, 3: 4}
SLIT = {"slits": {"cut": [[1 / 3, 2 / 3], [1, 2 / 3]]}}


def field(dim, deviation=1.0):
    """A log-normal medium, in x, y, z order."""
    return np.exp(deviation * np.random.default_rng(dim).normal(size=(VOXELS[dim],) * dim))


def boundary(dim):
    """Vertices lie inside, on Dirichlet and Neumann parts, and between any two of those."""
    return {"xmin": {"dirichlet": 1}, "xmax": {"neumann": 0.5}} | (
        {"ymin": {"dirichlet": 1}} if dim > 1 else {}
    )


def config(dim, basis, flux="optimal", cuts=None, **changes):
    return {
        "domain": {"box": [[0] * dim, [1] * dim], **(cuts or {})},
        "coefficient": field(dim).T,
        "source": 1,
        "boundary": boundary(dim),
        "coarse": {"cells": 2 if dim == 3 else 3},
        "fine": {"degree": 1, "assembly": "tensor" if dim == 3 else "auto"},
        "basis": BASES[basis] if isinstance(basis, str) else basis,
        "estimator": {"flux": flux},
    } | changes


def results(comm):
    cases = {
        f"{name} {flux}": config(2, name, flux, SLIT)
        for name in BASES
        for flux in ("optimal", "eet")
    }
    cases |= {
        f"{name} {dim}D": config(dim, name, "eet")
        for dim in (1, 3)
        for name in ("oscillatory", "oversampled")
    }
    cases["local"] = config(2, "oversampled", estimator={"flux": "eet", "local": "composed"})
    found = {name: msfem.run(case, comm=comm) for name, case in cases.items()}
    return {name: [r.energy_norm, r.potential_energy, r.error_bound] for name, r in found.items()}


if __name__ == "__main__":
    found = results(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))

"""Small lattices, and pairs with given fields on them."""

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.blocks import Blocks
from msfem_dolfinx.sharpen.contacts import find_contacts
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.pair import Pair
from msfem_dolfinx.sharpen.sides import Sides


def lattice_of(values, faces=None, periodic=False):
    """By default its voxels have the size 1."""
    faces = faces or [np.arange(n + 1.0) for n in values.shape]
    return Lattice.of_block(
        Blocks(MPI.COMM_SELF, [len(f) - 1 for f in faces], periodic), faces, values
    )


def held_along_x(lattice, ends=(True, True)):
    transfers = np.zeros((lattice.dim, 2))
    transfers[0] = np.where(ends, np.inf, 0)
    return Sides(lattice, transfers)


def pair_of(sides, fields, given="potential", allowance=0.0, **others):
    """From (2 k, voxels, d, polynomials) fields."""
    cases, degree = len(fields) // 2, round(fields.shape[3] ** (1 / sides.lattice.dim)) - 1

    def chosen(voxels, case=None):
        return fields[slice(None) if case is None else slice(case, case + 1), voxels]

    contacts, zeros = find_contacts(sides.lattice), np.zeros(2 * cases)
    allowances = np.full(cases, allowance)
    return Pair(sides, contacts, cases, degree, chosen, given, zeros, allowances, **others)

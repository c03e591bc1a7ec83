"""Matrices of single fine cells, from tensors that DOLFINx assembles out of the forms.

Each form is an integral of C[a, b] D(u)_a D(v)_b, where D is the gradient of a potential or the
value of a flux, and C is linear in the coefficient. DOLFINx assembles C once, for each unit
coefficient. A cell's matrix is then one product of its coefficient with a reference tensor.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import Literal

import basix.ufl
import numpy as np
import ufl

import dolfinx

from msfem_dolfinx.fem import forms
from msfem_dolfinx.fem.coefficient import component_tensors
from msfem_dolfinx.fem.compiled import compile_bilinear, create_mesh, ufl_domain
from msfem_dolfinx.fem.shapes import Shapes
from msfem_dolfinx.mesh.fine import Cells, determinants, inverses
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS, reference_cell

type Integrand = Literal["energy", "complementary_energy"]


@cache
def constitutive_tensors(name: Integrand, dim: int) -> np.ndarray:
    """(d * d, d, d): C for each entry of the coefficient.

    They are the matrices on the unit simplex, in bases whose D are the unit vectors.
    """
    cell = reference_cell(SIMPLEX_CELLS[dim])
    domain = ufl_domain(cell)
    if name == "energy":
        element = basix.ufl.element("DG", cell.name, 1)
    else:
        element = basix.ufl.element("DG", cell.name, 0, shape=(dim,))
    values = basix.ufl.element("DG", cell.name, 0, shape=(dim, dim))
    symbol = ufl.Coefficient(ufl.FunctionSpace(domain, values))
    space = ufl.FunctionSpace(domain, element)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mesh = create_mesh(cell, np.arange(dim + 1)[None], cell.vertices)
    V, form, coefficient, _ = compile_bilinear(
        getattr(forms, name)(symbol, trial, test), symbol, element, f"the {name} tensor in {dim}D"
    ).on(mesh)
    matrices = []
    for unit in np.eye(len(coefficient.x.array)):
        coefficient.x.array[:] = unit
        matrices.append(dolfinx.fem.assemble_matrix(form).to_dense() / cell.volume)
    if name == "energy":
        nodes = V.dofmap.cell_dofs(0)
        return np.array(matrices)[:, nodes[1:, None], nodes[1:]]
    return np.array(matrices)


def cell_matrices(name: Integrand, tables: Shapes, cells: Cells, values: np.ndarray) -> np.ndarray:
    """(cells, n, n) from (cells, points or 1, components) values of A or of A^-1."""
    dim, jacobians, primal = cells.cell.dim, cells.jacobians, name == "energy"
    # Gradients are mapped by J^-T, and fluxes by Piola's J / |det J|.
    pull = inverses(jacobians) if primal else jacobians.transpose(0, 2, 1)
    volumes = np.abs(determinants(jacobians)) ** (1 if primal else -1)
    units = component_tensors(dim, values.shape[2]).reshape(-1, dim * dim)
    units = np.tensordot(units, constitutive_tensors(name, dim), 1)
    pull = np.ascontiguousarray(pull.transpose(1, 2, 0))
    metric = np.einsum("uaic,bic->uabc", np.einsum("uji,ajc->uaic", units, pull * volumes), pull)
    metric = metric.reshape(len(units), dim * dim, -1).transpose(2, 0, 1)
    tensor = _reference_tensor(tables, primal, values.shape[1] == 1)
    size = tensor.shape[-1]
    tensor = tensor.reshape(*tensor.shape[:2], -1)
    if len(metric) == 1:
        tensor = metric[0] @ tensor
    else:
        values = values * metric if len(units) == 1 else values @ metric
    tensor = tensor.reshape(-1, size * size)
    return (values.reshape(len(values), len(tensor)) @ tensor).reshape(-1, size, size)


def unit_matrix(name: Integrand, tables: Shapes, cells: Cells) -> np.ndarray:
    """(1, n, n) for a coefficient of 1, on cells that are translates."""
    return _unit_matrix(name, tables, cells.jacobians.tobytes())


@lru_cache(maxsize=64)
def _unit_matrix(name: Integrand, tables: Shapes, jacobian: bytes) -> np.ndarray:
    dim = tables.cell.dim
    cell = Cells(tables.cell, np.zeros((1, dim)), np.frombuffer(jacobian).reshape(1, dim, dim))
    matrix = cell_matrices(name, tables, cell, np.ones((1, 1, 1)))
    matrix.flags.writeable = False
    return matrix


@cache
def _reference_tensor(tables: Shapes, primal: bool, summed: bool) -> np.ndarray:
    """(points, d * d, n, n) weighted products D(u)_a D(v)_b on the reference cell."""
    vectors = tables.gradients if primal else tables.fluxes
    weighted = vectors * (tables.weights * tables.cell.volume)[:, None, None]
    tensor = np.einsum(f"qai,qbj->{'' if summed else 'q'}abij", weighted, vectors, optimize=summed)
    return np.ascontiguousarray(tensor).reshape(-1, tables.cell.dim**2, *tensor.shape[-2:])

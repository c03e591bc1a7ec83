"""What a workflow returns: the summary, and fine fields rebuilt on request."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI


@dataclass(frozen=True)
class ElementField:
    """The fine-scale fields of one element, on its own fine cells.

    Attributes:
        index: The element's number in the coarse mesh.
        cell: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        points: (vertices, d) coordinates.
        cells: (cells, vertices per cell) in Basix order.
        solution: (vertices,) values of u_H.
        degree: The polynomial degree of `cell_solution`.
        cell_solution: (cells, nodes) values of u_H at the nodes of Basix's equispaced
            Lagrange element of that degree.
        flux: (cells, d) cell means of the equilibrated flux, which approximates A grad u.
        coefficient: (cells,) cell means of trace(A) / d.
        error: (cells,) squared constitutive error of each cell.
    """

    index: int
    cell: str
    points: np.ndarray
    cells: np.ndarray
    solution: np.ndarray
    degree: int
    cell_solution: np.ndarray
    flux: np.ndarray
    coefficient: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class ElementMaps:
    """One value per owned element.

    Attributes:
        corners: (elements, vertices per element, d) coordinates in Basix order.
        values: (elements,) arrays: "error" (the element's share of the bound, to be summed in
            squares), "H", "h", "degree", "modes" and "oversampling".
    """

    corners: np.ndarray
    values: dict[str, np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """A certified answer.

    Attributes:
        summary: The content of `summary.json`, equal on all ranks.
        axes: The names of the coordinates, such as ("x", "z").
        box: (2, d) corners of the domain's bounding box.
        cell: The cell type, as in `ElementField`.
        maps: This rank's elements.
        fields: Rebuilds this rank's fine fields, one element at a time, without communication.
            It solves the local problems again, so go through it once.
    """

    comm: MPI.Intracomm
    summary: dict[str, Any]
    axes: tuple[str, ...]
    box: np.ndarray
    cell: str
    maps: ElementMaps
    fields: Callable[[], Iterator[ElementField]]

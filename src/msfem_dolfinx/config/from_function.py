"""A DG0 `dolfinx.fem.Function` as the coefficient: its cells become voxels or the mesh."""

import sys
from typing import Any

import numpy as np

from msfem_dolfinx.config.coefficient import CellCoefficient
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.schema import Config

_ROUNDING = 1e-10  # of the mesh's extent
_SIMPLICES = ("triangle", "tetrahedron")


class FunctionCoefficient(CellCoefficient):
    """Its `function` on simplices stays distributed, and the arrays empty, until it is gathered."""

    function: Any

    def own_values(self) -> np.ndarray:
        """(cells,), (cells, d) or (cells, d, d) on the cells that this rank owns."""
        return _own_values(self.function)


def with_cells_gathered(config: Config) -> Config:
    """With all of a `FunctionCoefficient` on every rank. Then collective on its mesh."""
    if not isinstance(spec := config.coefficient, FunctionCoefficient):
        return config
    corners, values = _gather(spec.function)
    whole = CellCoefficient(centres=corners.mean(axis=1), values=values)
    return config.model_copy(update={"coefficient": whole})


def with_function_gathered(raw: dict[str, Any], origin: Origin) -> dict[str, Any]:
    """The same config, with a section in place of a function. Then collective on its mesh."""
    # Whoever made a function has imported DOLFINx, and nobody else should pay for that.
    module, function = sys.modules.get("dolfinx.fem.function"), raw.get("coefficient")
    domain = raw.get("domain") or {}
    if module is None or not isinstance(function, module.Function) or not isinstance(domain, dict):
        return raw
    mesh = function.function_space.mesh
    try:
        _check(function)
        if mesh.topology.cell_name() in _SIMPLICES:
            coefficient = FunctionCoefficient.model_construct(
                centres=None, values=None, function=function
            )
            return raw | {"coefficient": coefficient, "domain": {"mesh": mesh} | domain}
        faces, voxels = _as_voxels(*_gather(function))
    except ValueError as error:
        raise origin.error("coefficient", f"the DOLFINx function {error}") from None
    box = [[line[0] for line in faces], [line[-1] for line in faces]]
    spacing = [np.diff(line).tolist() for line in faces]
    order, source = "zyx"[-len(faces) :], raw.get("source")
    if isinstance(source, module.Function) and source.function_space.mesh is mesh:
        try:
            _check(source)
            raw = raw | {"source": {"array": _as_voxels(*_gather(source))[1], "order": order}}
        except ValueError as error:
            raise origin.error("source", f"on a grid, the DOLFINx function {error}") from None
    return raw | {
        "coefficient": {"array": voxels, "order": order, "spacing": spacing},
        "domain": {"box": box} | {k: v for k, v in domain.items() if v is not mesh},
    }


def _check(function: Any) -> None:
    space, shape = function.function_space, function.ufl_shape
    mesh, element, dim = space.mesh, space.ufl_element(), space.mesh.topology.dim
    if space.dofmap.list.shape[1] != 1 or element.embedded_superdegree != 0:
        raise ValueError('must be constant on each cell; interpolate it into ("DG", 0)')
    if shape not in ((), (dim,), (dim, dim)) or space.dofmap.bs != np.prod(shape):
        raise ValueError(f"must store 1, {dim} or all {dim} x {dim} components for each cell")
    if np.iscomplexobj(function.x.array):
        raise ValueError("must be real")
    if mesh.geometry.cmaps[0].degree > 1 and mesh.topology.cell_name() not in _SIMPLICES:
        raise ValueError("lies on higher-order cells that are no triangles or tetrahedra")
    x = mesh.geometry.x
    ends = mesh.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    extents = np.max(ends, axis=0)[1] - np.min(ends, axis=0)[0]
    if (extents[dim:] > _ROUNDING * extents[0]).any():
        raise ValueError(f"lies on a {dim}D mesh that is not flat along the first {dim} axes")


def _own_values(function: Any) -> np.ndarray:
    space, topology = function.function_space, function.function_space.mesh.topology
    dofs = space.dofmap.list[: topology.index_map(topology.dim).size_local, 0]
    return function.x.array.reshape(-1, *function.ufl_shape)[dofs]


def _gather(function: Any) -> tuple[np.ndarray, np.ndarray]:
    """(cells, vertices, d) corners, and the values."""
    mesh, values = function.function_space.mesh, _own_values(function)
    vertices = mesh.geometry.dofmaps[0][: len(values), : mesh.ufl_cell().num_vertices]
    own = mesh.geometry.x[vertices, : mesh.topology.dim], values
    corners, values = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
    # In an order that does not depend on the partition, so that stores recognise the medium.
    order = np.lexsort(np.sort(corners, axis=1).sum(axis=1).T)
    return corners[order].astype(np.float64), values[order]


def _as_voxels(corners: np.ndarray, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The faces along each axis, and the values in z, y, x order. Absent cells are voids."""
    faces, steps = [], []
    for along in np.moveaxis(corners, 2, 0):
        levels = np.unique(along)
        faces.append(levels[np.diff(levels, prepend=-np.inf) > _ROUNDING * np.ptp(levels)])
        steps.append(np.searchsorted(faces[-1], along, side="right") - 1)
    index = np.min(steps, axis=2)
    bits = np.array(steps) - index[:, :, None]
    vertices = np.sort(np.tensordot(2 ** np.arange(len(faces)), bits, 1), axis=1)
    if bits.max() > 1 or (vertices != np.arange(corners.shape[1])).any():
        raise ValueError(
            "lies on cells that are no grid along the axes; use triangles or tetrahedra"
        )
    voxels = np.zeros(
        [len(line) - 1 for line in faces[::-1]] + list(values.shape[1:]), values.dtype
    )
    voxels[tuple(index[::-1])] = values
    return faces, voxels

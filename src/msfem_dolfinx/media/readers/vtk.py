"""VTK image data and rectilinear grids, XML or legacy, through VTK itself."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

from msfem_dolfinx.core.text import decode_text, read_text
from msfem_dolfinx.media.medium import AXES
from msfem_dolfinx.media.readers.attributes import choose_array
from msfem_dolfinx.media.readers.axes import Axis, axes_along, axis_at, axis_between
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding

_READERS = {
    "ImageData": vtkIOXML.vtkXMLImageDataReader,
    "PImageData": vtkIOXML.vtkXMLPImageDataReader,
    "RectilinearGrid": vtkIOXML.vtkXMLRectilinearGridReader,
    "STRUCTURED_POINTS": vtkIOLegacy.vtkDataSetReader,
    "RECTILINEAR_GRID": vtkIOLegacy.vtkDataSetReader,
}
_BEST_RATIO = 8000  # of zlib, LZ4 and LZMA, on constant values


def read_vtk(reading: Reading) -> Volume:
    """A value per cell fills that cell, and a value per point a voxel around it."""
    path = reading.path
    with decoding(path, "VTK file"):
        grid = _load(reading)
        arrays = {
            (array.GetName() or "unnamed"): (array, on_points)
            for on_points, data in ((True, grid.GetPointData()), (False, grid.GetCellData()))
            for array in map(data.GetArray, range(data.GetNumberOfArrays()))
            if array is not None
        }
        if "vtkGhostType" in arrays and vtk_to_numpy(arrays.pop("vtkGhostType")[0]).any():
            raise reading.error("has hidden or ghost cells; save it without them")
        name = choose_array(reading, dict.fromkeys(arrays, ()))
        (array, on_points), reading.part = arrays[name], f"array {name}"
        points = np.diff(np.reshape(grid.GetExtent(), (3, 2))).ravel() + 1
        counts = points if on_points else np.maximum(points - 1, 1)
        components = array.GetNumberOfComponents()
        values = vtk_to_numpy(array).reshape(*counts[::-1], components)
        axes = _axes(path, grid, points, on_points)
    if components == 9:
        values, last = values.reshape(*counts[::-1], 3, 3), [Axis(), Axis()]
    elif components == 3 and values.dtype.kind == "f":
        last = [Axis()]
        reading.warn("its 3 components are a diagonal tensor")
    else:
        last = [Axis("channel")]
    kind = f"VTK {'point' if on_points else 'cell'} array {name}, {values.dtype}, one voxel each"
    return reading.volume(values, kind, [*axes[::-1], *last])


def _load(reading: Reading) -> Any:
    path = reading.path
    with path.open("rb") as file:
        head = decode_text(file.read(1 << 16)).replace("\r", "\n")
    kind = re.search(r"""<VTKFile[^>]*?\stype=["'](\w+)|(?im:^\s*DATASET\s+(\w+))""", head)
    if kind is None:
        raise ValueError("it does not start as one")
    reader = _READERS.get(kind[1] or kind[2].upper())
    if reader is None:
        raise reading.error(f"holds a VTK {kind[1] or kind[2]}; use ParaView's Resample To Image")
    _check_claims(path, head, is_whole=kind[1] != "PImageData")
    reader = reader()
    reader.SetFileName(str(path))
    # VTK itself knows no byte-order mark.
    if text := read_text(path) if kind[2] and re.search(r"(?im)^\s*ASCII", head) else "":
        reader.ReadFromInputStringOn()
        reader.SetInputString(text.lstrip())
    for what in ("Scalars", "Vectors", "Tensors", "Fields", "ColorScalars") if kind[2] else ():
        getattr(reader, f"ReadAll{what}On")()
    with _errors_raised():
        reader.Update()
    grid = reader.GetOutput()
    # This is how VTK saves bytes as text, and it does not notice where they run out.
    if colours := text.partition("COLOR_SCALARS")[2].split():
        for scalars in (grid.GetPointData().GetScalars(), grid.GetCellData().GetScalars()):
            if scalars is not None and scalars.GetNumberOfValues() > len(colours) - 2:
                raise ValueError("it is cut short")
    return grid


def _check_claims(path: Path, head: str, is_whole: bool) -> None:
    """VTK allocates what a header claims before it reads anything."""
    claims = [int(n) for n in re.findall(r"(?im)^\s*(?:POINT|CELL)_DATA\s+(\d+)", head)]
    for text in re.findall(r"(?im)^\s*DIMENSIONS((?:\s+\d+){3})", head):
        claims.append(math.prod(max(int(n) - 1, 1) for n in text.split()))
    for text in re.findall(r"""Extent=["']([-\d\s]+)""", head):
        ends = [int(n) for n in text.split()]
        claims.append(math.prod(max(b - a, 1) for a, b in zip(ends[::2], ends[1::2], strict=True)))
    claim, ratio = max(claims, default=0), _BEST_RATIO if "compressor=" in head else 8
    check_loadable(path, claim)
    if is_whole and claim > ratio * path.stat().st_size:
        raise ValueError(f"it is too short for {claim:,} voxels")


@contextmanager
def _errors_raised() -> Iterator[None]:
    """VTK only prints what goes wrong, and returns what it has."""
    usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(usual)
        vtkLogger.SetStderrVerbosity(verbosity)
    if lines := [line for line in window.GetOutput().splitlines() if line.strip()]:
        raise ValueError(lines[min(1, len(lines) - 1)].split("): ", 1)[-1].strip())


def _axes(path: Path, grid: Any, points: np.ndarray, on_points: bool) -> list[Axis]:
    if grid.IsA("vtkImageData"):
        matrix = np.reshape(grid.GetDirectionMatrix().GetData(), (3, 3))
        spacing = np.array(grid.GetSpacing())
        spacing = np.where((points == 1) & (spacing == 0), 1.0, spacing)
        return axes_along(path, (matrix * spacing).T, grid.GetOrigin())
    lines = [vtk_to_numpy(getattr(grid, f"Get{key.upper()}Coordinates")()) for key in AXES]
    return [
        (axis_at if on_points or len(line) == 1 else axis_between)(path, key, line)
        for key, line in zip(AXES, lines, strict=True)
    ]

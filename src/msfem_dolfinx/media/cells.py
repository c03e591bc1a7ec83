"""A medium with one value on each cell of a simplex mesh."""

from __future__ import annotations

import hashlib

import numpy as np

from msfem_dolfinx.config import CellCoefficient, Config
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.medium import AXES, Medium, join


class CellMedium(Medium):
    """Each cell is a region, numbered as the rows of the coefficient."""

    piecewise_constant = True

    def __init__(
        self, config: Config, spec: CellCoefficient, box: np.ndarray, axes: tuple[str, ...] = AXES
    ) -> None:
        super().__init__(axes[: box.shape[1]], box)
        key, subject, kind = "coefficient", "the DOLFINx function", "function"
        if config.cell_field is not None:
            key, kind = "coefficient.cells", f"field {config.cell_field}"
            subject = f"'{config.cell_field}' in {config.domain.mesh}"
        precision = float(np.finfo(spec.values.dtype).eps)
        self._values = values = tensors.symmetrised(spec.values.astype(np.float64), precision)
        for cause, mask in tensors.defects(values).items():
            raise config.error(
                key,
                f"{subject} is {cause} on {mask.sum():,} of {len(mask):,} cells, such "
                f"as that around ({join(spec.centres[mask.argmax()], ', ')})",
            )
        self.fingerprint = hashlib.sha256(values.tobytes() + spec.centres.tobytes()).hexdigest()
        eigenvalues = tensors.eigenvalues(values)
        self.description += [
            f"{kind}: a {tensors.KINDS[values.ndim - 1]} on each cell",
            f"values: {eigenvalues.min():.6g} to {eigenvalues.max():.6g}",
        ]

    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        if regions is None:
            raise ValueError("a medium given per cell needs the cell of every point")
        return self._values[regions]

    def scale(self) -> float:
        return float((self.box[1] - self.box[0]).max())

"""What each picture shows, and how: its panels, their sizes, colours and scales."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.output.raster import Image

_MARGINS = (0.85, 1.15, 0.55, 0.5)  # left, right, bottom and top of a panel, in inches
_LOG_SPAN = 50.0
_LOG_FLOOR = 1e-9


@dataclass(frozen=True)
class Style:
    title: str
    colours: str
    may_be_logarithmic: bool = False
    shows_elements: bool = False
    is_integer: bool = False


STYLES = {
    "solution": Style("Solution", "viridis"),
    "flux": Style("Flux, cell means", "magma", may_be_logarithmic=True),
    "coefficient": Style("Coefficient, cell means", "cividis", may_be_logarithmic=True),
    "error": Style("Error bound by element", "YlOrRd", shows_elements=True),
    "error_density": Style("Error density", "YlOrRd", may_be_logarithmic=True),
    "H": Style("Element size H", "Blues_r", shows_elements=True),
    "h": Style("Fine cell size h", "Blues_r", shows_elements=True),
    "degree": Style("Fine degree", "Greens", shows_elements=True, is_integer=True),
    "modes": Style("Modes per face", "Purples", shows_elements=True, is_integer=True),
    "oversampling": Style("Oversampling", "Oranges", shows_elements=True),
}
LAYERS = {
    "overview": ("coefficient", "solution", "flux", "error"),
    "solution": ("solution",),
    "flux": ("flux",),
    "coefficient": ("coefficient",),
    "error": ("error", "error_density"),
    "maps": ("H", "oversampling", "h", "modes", "degree", "error"),
}


@dataclass(frozen=True)
class Sheet:
    """Panels of one size in rows, from the top left. Lengths are in inches."""

    rows: int
    columns: int
    width: float
    height: float
    title: str | None = None

    @classmethod
    def of(cls, image: Image, count: int, title: str | None = None) -> Sheet:
        """For so many layers, arranged to suit the domain's shape."""
        aspect = image.aspect
        if count <= 2 or aspect >= 2:
            columns = 1 if aspect < 0.5 else count
        else:
            columns = count // 2 if aspect >= 0.5 else 2
        width = (4.6 if count == 1 else 3.2) / aspect**0.5
        return cls(count // columns, columns, width, width * aspect, title)

    @property
    def _step(self) -> np.ndarray:
        left, right, bottom, top = _MARGINS
        return np.array([left + self.width + right, bottom + self.height + top])

    @property
    def size(self) -> np.ndarray:
        return self._step * (self.columns, self.rows) + (0, 0.35 if self.title else 0)

    @property
    def origins(self) -> list[np.ndarray]:
        """Each panel's lower left corner, from that of the sheet."""
        places = [(x, y) for y in range(self.rows)[::-1] for x in range(self.columns)]
        return [self._step * place + _MARGINS[::2] for place in places]


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    is_logarithmic: bool = False

    @classmethod
    def of(cls, values: np.ndarray, style: Style) -> Scale:
        """Logarithmic where most of a positive field would otherwise have one colour."""
        finite = values[np.isfinite(values)]
        if finite.size == 0:
            return cls(0, 1)
        low, high = finite.min(), finite.max()
        if high - low <= 1e-9 * abs(high):  # constant but for rounding, which is not worth showing
            margin = 1 if style.is_integer else 0.1 * abs(high) or 1
            return cls(high - margin if high else 0, high + margin)
        if style.may_be_logarithmic and low >= 0:
            least, typical = np.maximum(np.quantile(finite, [0.001, 0.1]), _LOG_FLOOR * high)
            if high > _LOG_SPAN * typical:
                return cls(least, high, is_logarithmic=True)
        return cls(low, high)


def plane_title(image: Image, layer: str) -> str:
    title = "|Flux|, cell means" if layer == "flux" else STYLES[layer].title
    if len(image.axes) == 3:
        title += f", {image.axes[2]} = {image.box[:, 2].mean():g}"
    return title


def outlines(elements: np.ndarray) -> tuple[np.ndarray, float]:
    """Which pixels are on borders, and an opacity that is less where they would hide much."""
    borders = np.zeros(elements.shape, dtype=bool)
    borders[1:] |= np.abs(np.diff(elements, axis=0)) > 0
    borders[:, 1:] |= np.abs(np.diff(elements, axis=1)) > 0
    return borders, max(0.0, 0.6 - 2 * float(borders.mean()))

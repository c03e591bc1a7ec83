"""What each picture shows, and how: its panels, their colours and scales."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_LOG_SPAN, _CONTRAST = 50.0, 20.0
_LOG_FLOOR = 1e-9
_FLAT, _FLAT_FLUX = 1e-9, 1e-6
"""A field that varies by less is constant but for rounding, or the solver's tolerance."""


@dataclass(frozen=True)
class Style:
    title: str
    colours: str
    may_be_logarithmic: bool = False
    shows_elements: bool = False
    is_integer: bool = False
    is_contrast: bool = False


STYLES = {
    "solution": Style("Solution", "viridis"),
    "flux": Style("Flux, cell means", "magma", may_be_logarithmic=True),
    "coefficient": Style("Coefficient, cell means", "cividis", is_contrast=True),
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
class Scale:
    low: float
    high: float
    is_logarithmic: bool = False
    constant: float | None = None

    @classmethod
    def of(cls, values: np.ndarray, style: Style) -> Scale:
        """Logarithmic where most of a positive field would otherwise have one colour.

        In a medium the rarest phase may matter most, so there it is whatever their shares.
        """
        finite = values[np.isfinite(values)]
        if finite.size == 0:
            return cls(0, 1)
        low, high = finite.min(), finite.max()
        if high - low <= (_FLAT_FLUX if style.may_be_logarithmic else _FLAT) * abs(high):
            margin = 1 if style.is_integer else 0.1 * abs(high) or 1
            return cls(high - margin if high else 0, high + margin, constant=float(high))
        if style.is_contrast and high > _CONTRAST * low > 0:
            return cls(low, high, is_logarithmic=True)
        if style.may_be_logarithmic and low >= 0:
            least, typical = np.maximum(np.quantile(finite, [0.001, 0.1]), _LOG_FLOOR * high)
            if high > _LOG_SPAN * typical:
                return cls(least, high, is_logarithmic=True)
        return cls(low, high)


def outlines(elements: np.ndarray) -> tuple[np.ndarray, float]:
    """Which pixels are on borders, and an opacity that is less where they would hide much."""
    borders = np.zeros(elements.shape, dtype=bool)
    borders[1:] |= np.abs(np.diff(elements, axis=0)) > 0
    borders[:, 1:] |= np.abs(np.diff(elements, axis=1)) > 0
    return borders, max(0.0, 0.6 - 2 * float(borders.mean()))

"""Drawing with a palette of 256 colours, which is quick to fill and to compress."""

from __future__ import annotations

import math

import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont

from msfem_dolfinx.output.panels import DPI, Scale, Sheet

# Nine samples, evenly spaced or the first, of Matplotlib's colour maps of these names.
_COLOURS = {
    "viridis": "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725",
    "magma": "000004 1d1147 51127c 832681 b73779 e75263 fc8961 fec488 fcfdbf",
    "cividis": "00224e 1a386f 434e6c 61656f 7d7c78 9b9476 bcae6c dec958 fee838",
    "YlOrRd": "ffffcc ffeda0 fed976 feb24c fd8c3c fc4d2a e2191c bb0026 800026",
    "Blues_r": "08306b 08519c 2171b5 4292c6 6caed6 9fcae1 c7dbef dfebf7 f7fbff",
    "Greens": "f7fcf5 e5f5e0 c7e9c0 a0d99b 73c476 40aa5d 228a44 006c2c 00441b",
    "Purples": "fcfbfd efedf5 dadaeb bcbddc 9e9ac8 807cba 6950a3 53268f 3f007d",
    "Oranges": "fff5eb fee6ce fdd0a2 fdae6a fd8c3b f16813 d84801 a53603 7f2704",
    "tab10": "1f77b4 ff7f0e 2ca02c d62728 9467bd 8c564b e377c2 7f7f7f bcbd22",
}
_GREYS = 16
"""The palette starts with these, from white to black, and its maps share the rest."""
_BLACK = _GREYS - 1
GREY = _GREYS // 2
_TICK = 6  # pixels
_LONGEST_LABEL = 8


class Canvas:
    """Lengths are in pixels, and places are from the top left.

    Attributes:
        width, height, corners: Of the sheet's panels.
    """

    def __init__(self, sheet: Sheet, maps: list[str]) -> None:
        self._maps, self._levels = maps, (256 - _GREYS) // len(maps)
        self.picture = PIL.Image.new("P", (round(DPI * sheet.size[0]), round(DPI * sheet.size[1])))
        palette = [np.linspace((255, 255, 255), 0, _GREYS)]
        for name in maps:
            samples = np.frombuffer(bytes.fromhex(_COLOURS[name]), np.uint8).reshape(-1, 3)
            at = np.linspace(0, len(samples) - 1, self._levels)
            palette.append(np.transpose([np.interp(at, range(len(c)), c) for c in samples.T]))
        self.picture.putpalette(np.concatenate(palette).round().astype(np.uint8).tobytes())
        self.pen = ImageDraw.Draw(self.picture)
        self.pen.fontmode = "L"  # smooth edges, which are the greys between white and black
        self._fonts = {size: ImageFont.load_default(size) for size in (18, 22, 24)}
        self.width, self.height = round(DPI * sheet.width), round(DPI * sheet.height)
        bottom = self.picture.height - self.height
        self.corners = [(round(DPI * x), bottom - round(DPI * y)) for x, y in sheet.origins]
        self.write(sheet.title or "", self.picture.width // 2, 26, "mm", 24)

    def coloured(self, shares: np.ndarray, colours: str) -> np.ndarray:
        """The palette's numbers for shares of a colour map; white for NaN."""
        first = _GREYS + self._levels * self._maps.index(colours)
        return np.fmax(first + 0.5 + (self._levels - 1) * shares, 0).astype(np.uint8)

    def frame(self, pixels: np.ndarray, left: int, top: int) -> None:
        height, width = pixels.shape
        block = PIL.Image.frombytes("P", (width, height), pixels.tobytes())
        self.picture.paste(block, (left, top))
        self.pen.rectangle((left - 1, top - 1, left + width, top + height), outline=_BLACK)

    def title(self, text: str, left: int, top: int) -> None:
        self.write(text, left + self.width // 2, top - 34, "mm", 22)

    def write(self, text: str, x: float, y: float, anchor: str, size: int = 18) -> None:
        self.pen.text((round(x), round(y)), text, _BLACK, self._fonts[size], anchor)

    def axis(
        self, scale: Scale, x: int, y: int, length: int, side: str, name: str, whole: bool = False
    ) -> None:
        """Ticks on that side of the line that runs from (x, y) to the right, or else up."""
        values, labels, offset = ticks(scale, length // (85 if side == "below" else 50), whole)
        along, (dx, dy), anchor, gap = {
            "below": ((1, 0), (0, 1), "mt", 48),
            "left": ((0, -1), (-1, 0), "rm", 30 + 9 * max(map(len, labels), default=0)),
            "right": ((0, -1), (1, 0), "lm", 0),
        }[side]
        for share, label in zip(scale.shares(values), labels, strict=True):
            u, v = (round(at + way * share * length) for at, way in zip((x, y), along, strict=True))
            self.pen.line((u, v, u + _TICK * dx, v + _TICK * dy), _BLACK)
            self.write(label, u + (_TICK + 5) * dx, v + (_TICK + 6) * dy, anchor)
        middle = x + along[0] * length / 2 + dx * gap, y + along[1] * length / 2 + dy * gap
        self.write(name, *middle, "mm")
        if side == "below":
            self.write(offset, x + length, y + gap, "rm")
        else:
            self.write(offset, x + (0 if side == "right" else 40), y - length - 16, "mm")


def ticks(scale: Scale, most: int, whole: bool = False) -> tuple[np.ndarray, list[str], str]:
    """Round values, their labels, and what is to be added to labels that would be too long."""
    if scale.is_logarithmic:
        powers = 10.0 ** np.arange(np.floor(np.log10(scale.low)), np.log10(scale.high) + 1e-9)
        for values in (np.outer(powers, (1, 2, 5)).ravel(), powers):
            values = values[(scale.low <= values) & (values <= scale.high)]
            if len(values) <= most:
                break
        values = values[:: max(-(-len(values) // max(most, 2)), 1)]
        return values, [_label(value) for value in values], ""
    least = max((scale.high - scale.low) / max(most, 3), whole)
    unit = 10.0 ** math.floor(math.log10(least))
    step = unit * next(factor for factor in (1, 2, 5, 10) if factor * unit >= least * (1 - 1e-9))
    counts = np.arange(math.ceil(scale.low / step - 1e-6), math.floor(scale.high / step + 1e-6) + 1)
    labels = [_label(value) for value in step * counts]
    if max(map(len, labels), default=0) <= _LONGEST_LABEL or counts[0] <= 0 <= counts[-1]:
        return step * counts, labels, ""
    offset = labels[0] if counts[0] < 0 else "+" + labels[0]
    return step * counts, [_label(value) for value in step * (counts - counts[0])], offset


def _label(value: float) -> str:
    digits, power = f"{value:.12e}".split("e")
    plain, scientific = f"{value:.13g}", f"{digits.rstrip('0').rstrip('.')}e{int(power)}"
    is_short = len(plain) <= max(len(scientific), 6) or 1 <= abs(value) < 1e7
    return plain if is_short and "e" not in plain else scientific

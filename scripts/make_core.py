"""Make the image of the `core` example: a scan of a cylinder of grains, blurred and noisy."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

SHAPE, RADIUS, POROSITY = (32, 36, 36), 4.5, 0.42
PORE, GRAIN, BLUR, NOISE = 60, 190, 0.7, 4


def scan(seed: int = 0) -> np.ndarray:
    """Grey values in z, y, x order. All around the core they are 0, as a scanner's mask has it."""
    random, solid = np.random.default_rng(seed), np.zeros(SHAPE, dtype=bool)
    centres = np.moveaxis(np.indices(SHAPE), 0, -1) + 0.5
    while 1 - solid.mean() > POROSITY:
        ball = random.uniform(-RADIUS, np.add(SHAPE, RADIUS))
        solid |= np.linalg.norm(centres - ball, axis=-1) < RADIUS
    grey = ndimage.gaussian_filter(np.where(solid, GRAIN, PORE).astype(float), BLUR)
    grey = np.clip(np.rint(grey + random.normal(0, NOISE, SHAPE)), 1, 255)
    inside = np.linalg.norm(centres[..., 1:] - SHAPE[1] / 2, axis=-1) < SHAPE[1] / 2
    return (grey * inside).astype(np.uint8)


if __name__ == "__main__":
    target = Path(__file__).resolve().parents[1] / "configs" / "core.tif"
    tifffile.imwrite(target, scan(), compression="zlib", photometric="minisblack")

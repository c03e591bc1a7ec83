"""Make the image of the `porous` example: overlapping solid grains (255) with pores between (0)."""

from pathlib import Path

import numpy as np
import tifffile

VOXELS, RADIUS, POROSITY = 32, 4.0, 0.4


def grains(seed: int = 0) -> np.ndarray:
    """Add balls at random until the porosity is reached. Those outside the sample reach in too."""
    random, solid = np.random.default_rng(seed), np.zeros((VOXELS,) * 3, dtype=bool)
    centres = np.moveaxis(np.indices(solid.shape), 0, -1) + 0.5
    while 1 - solid.mean() > POROSITY:
        ball = random.uniform(-RADIUS, VOXELS + RADIUS, 3)
        solid |= np.linalg.norm(centres - ball, axis=-1) < RADIUS
    return 255 * solid.astype(np.uint8)


if __name__ == "__main__":
    target = Path(__file__).resolve().parents[1] / "configs" / "porous.tif"
    tifffile.imwrite(target, grains(), compression="zlib", photometric="minisblack")

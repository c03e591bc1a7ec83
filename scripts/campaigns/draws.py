"""The random choices that kinds share: units, grids, media, data and methods."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import prod
from typing import Any
from zlib import crc32

import numpy as np
from porous_reference import SIDES
from simplex_reference import Sample, cube

from campaigns.case import Config
from campaigns.expressions import ZERO, Expression, constant, coordinate
from campaigns.solution import EPS

CLASSICAL = ("linear", "oscillatory", "oversampled", "composed", "taylor")


@dataclass(frozen=True)
class Box:
    """The edges of voxels along each axis."""

    nodes: list[np.ndarray]

    @property
    def dim(self) -> int:
        return len(self.nodes)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(x) - 1 for x in self.nodes)

    @property
    def corners(self) -> np.ndarray:
        return np.array([[x[end] for x in self.nodes] for end in (0, -1)])

    @property
    def sides(self) -> np.ndarray:
        return np.ptp(self.corners, axis=0)

    @property
    def parts(self) -> list[str]:
        return SIDES[: 2 * self.dim]

    @property
    def precision(self) -> float:
        """The relative uncertainty of a voxel's width, and so of whatever is computed from it."""
        return 8 * EPS * max(np.abs(x).max() / np.diff(x).min() for x in self.nodes)

    def coordinates(self) -> list[Expression]:
        """From the lower corner, in units of the longest side."""
        return [coordinate(a, x[0], self.sides.max()) for a, x in enumerate(self.nodes)]

    def voxels(self, values: np.ndarray) -> Config:
        spacing = [np.diff(x).tolist() for x in self.nodes]
        return {
            "coefficient": {"file": values, "order": "xyz"[: self.dim], "spacing": spacing},
            "domain": {"box": self.corners.tolist()},
        }

    def lookup(self, tensors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The voxels' tensors at (n, d) points."""
        inner = [x[1:-1] for x in self.nodes]
        return tensors[tuple(map(np.searchsorted, inner, points.T))]


def as_tensors(values: np.ndarray, dim: int) -> np.ndarray:
    if values.ndim == dim + 2:
        return values
    return values.reshape(*values.shape[:dim], -1, 1) * np.eye(dim)


def with_interval(parts: list[str], dirichlet: list[str]) -> list[str]:
    """The parts whose flux has an interval: not the Dirichlet parts that touch another."""
    return [p for p in parts if p not in dirichlet or all(p[0] == q[0] for q in dirichlet)]


class Draw:
    """A case's random numbers and its units. Changing their order changes every seed's case."""

    def __init__(self, kind: str, seed: int) -> None:
        self.random = np.random.default_rng([seed, crc32(kind.encode())])
        self.length = self.pick(1.0, self.power(-9, 6), self.power(-9, 6))
        self.conductivity = self.pick(1.0, self.power(-30, 30), self.power(-30, 30))
        self.potential = self.pick(1.0, self.power(-6, 6))
        self.offset = self.potential * self.pick(0, 0, 0, 300, 1e4)
        self.is_extreme = False

    def pick(self, *options: Any) -> Any:
        return options[self.random.integers(len(options))]

    def integer(self, least: int, most: int) -> int:
        return int(self.random.integers(least, most + 1))

    def power(self, least: float, most: float) -> float:
        return float(10 ** self.random.uniform(least, most))

    def dim(self, least: int = 1) -> int:
        """Rarely 3, which costs the most."""
        return self.pick(*(dim for dim in (1, 1, 2, 2, 2, 2, 3) if dim >= least))

    def contrast(self) -> float:
        if self.is_extreme:
            return self.pick(self.power(12, 40), 1e40)
        return self.pick(1.0, 1e2, 1e4, 1e8, 1e10, 1e12)

    def box(self, dim: int, thin: bool = False, counts: tuple[int, ...] | None = None) -> Box:
        """Even or uneven voxels, maybe far from the origin. Given `counts` are even."""
        even = counts is not None or self.pick(True, False)
        least, most = 1 if thin else 2, {1: 24, 2: 5, 3: 3}[dim]
        counts = counts or tuple(self.integer(least, most) for _ in range(dim))
        sides = [self.length * self.pick(1, 1, 0.7, 0.1) for _ in counts]
        if thin:
            sides[self.integer(0, dim - 1)] *= self.power(-6, -2)
        nodes = []
        for count, side in zip(counts, sides, strict=True):
            widths = np.ones(count) if even else self.random.uniform(0.2, 1, count)
            nodes.append(side * (np.cumsum([0, *widths]) / widths.sum() + self.pick(0, 0, -3, 100)))
        return Box(nodes)

    def simplices(self, box: Box) -> Sample:
        """A mesh of the box, with its parts and the regions `first` and `second` along x."""
        mesh = cube([2] + [self.integer(1, 4 - box.dim)] * (box.dim - 1))
        mesh = mesh.marked(mesh.cells, first=lambda x: x[0] < 0.5, second=lambda x: x[0] > 0.5)
        on = {part: lambda x, n=n: x[n // 2] == n % 2 for n, part in enumerate(box.parts)}
        mesh = mesh.with_parts(**on).shuffled(self.integer(0, 1000))
        return replace(mesh, points=box.corners[0] + mesh.points * box.sides)

    def region(self, box: Box) -> np.ndarray:
        """The (2, d) corners of a box within it, on no grid."""
        fractions = self.random.uniform([[0], [0.55]], [[0.45], [1]], (2, box.dim))
        return self.pick(box.corners, *[box.corners[0] + fractions * box.sides] * 2)

    def place(self, nodes: np.ndarray) -> float:
        """Anywhere between the nodes, or so near to one that Gauss points may step over it."""
        cell = self.integer(0, len(nodes) - 2)
        fraction = self.pick(self.random.uniform(0.05, 0.95), self.power(-4, -1))
        return float(np.interp(cell + self.pick(fraction, 1 - fraction), range(len(nodes)), nodes))

    def scalars(self, shape: tuple[int, ...], contrast: float) -> np.ndarray:
        """Two phases, or log-uniform values, around 1."""
        exponents = self.random.uniform(-0.5, 0.5, shape)
        return contrast ** self.pick(exponents, np.sign(exponents) / 2)

    def tensors(self, shape: tuple[int, ...], dim: int, rank: int) -> np.ndarray:
        """Scalars, diagonals or full tensors around 1, with anisotropy up to 1e4."""
        if rank == 0 or dim == 1:
            return np.ones(shape)
        diagonals = self.pick(1e1, 1e4) ** self.random.uniform(-0.5, 0.5, (*shape, dim))
        if rank == 1:
            return diagonals
        turns = np.linalg.qr(self.random.normal(size=(*shape, dim, dim)))[0]
        tensors = turns * diagonals[..., None, :] @ turns.mT
        return (tensors + tensors.mT) / 2

    def medium(self, box: Box) -> np.ndarray:
        tensors = self.tensors(box.counts, box.dim, self.integer(0, 2))
        return self.conductivity * (tensors.T * self.scalars(box.counts, self.contrast()).T).T

    def polynomial(self, box: Box, degree: int, size: float) -> Expression:
        terms = (
            prod(factors, start=constant(size * self.random.normal()))
            for n in range(degree + 1)
            for factors in combinations_with_replacement(box.coordinates(), n)
        )
        return sum(terms, ZERO)

    def dirichlet(self, box: Box) -> list[str]:
        count = self.pick(1, 1, 2, 2 * box.dim)
        some = sorted(map(str, self.random.choice(box.parts, count, replace=False)))
        return self.pick(some, some, box.parts[:2])

    def method(self, dim: int, classical: bool = False, most_degree: int = 4) -> Config:
        """All keys of the method but the sizes of the grids."""
        degree = self.integer(1, min(most_degree, 5 - dim))
        estimator = {"lower": self.pick("sharp", "sharp", "cheap")}
        estimator |= self.pick({}, {}, {"modes": 0}, {"modes": 2})
        basis = self.pick({}, {"modes": 0}, {"modes": 2})
        if classical:
            basis = {"kind": self.pick(*CLASSICAL), "order": min(self.pick(1, 1, 2), degree)}
            basis["test"] = self.pick("galerkin", "petrov-galerkin")
            estimator |= {"flux": self.pick("optimal", "eet"), "degree": degree}
        loose = {"kind": "iterative", "petsc": {"ksp_rtol": 1e-3}}
        return {
            "basis": basis,
            "estimator": estimator,
            "fine": {"degree": degree, "assembly": self.pick("tensor", "tensor", "dolfinx")},
            "solver": self.pick(*[{}] * 10, {"kind": "iterative"}, loose),
        }

    def on_voxels(self, box: Box, values: np.ndarray, method: Config) -> Config:
        cells = [self.integer(1, min(count, 8 // box.dim)) for count in box.counts]
        fine = method["fine"] | {"refine": self.pick(1, 1, 2 if box.dim < 3 else 1)}
        return box.voxels(values) | method | {"coarse": {"cells": cells}, "fine": fine}

    def on_boxes(self, box: Box, method: Config) -> Config:
        cells = [self.integer(1, 5 - box.dim) for _ in range(box.dim)]
        fine = method["fine"] | {"cells": self.integer(2, {1: 8, 2: 4, 3: 2}[box.dim])}
        domain = {"box": box.corners.tolist()}
        return method | {"domain": domain, "coarse": {"cells": cells}, "fine": fine}

    def on_simplices(self, box: Box, method: Config) -> Config:
        fine = method["fine"] | {"cells": self.integer(2, 5 - box.dim)}
        return method | {"domain": {"mesh": self.simplices(box)}, "fine": fine}

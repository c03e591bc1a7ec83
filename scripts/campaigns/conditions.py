"""Boundary conditions of any kind that a known solution meets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from campaigns.case import Config
from campaigns.draws import Box, Draw
from campaigns.expressions import Expression


@dataclass(frozen=True)
class Conditions:
    """`robin` has h by part. The parts that neither has are Neumann parts."""

    dirichlet: list[str]
    robin: dict[str, float]

    @classmethod
    def draw(
        cls, draw: Draw, parts: list[str], conductance: float, holds: bool = True
    ) -> Conditions:
        """One part `holds` u, or else none may. `conductance` is A per length."""
        kinds = [draw.pick("dirichlet", "neumann", "neumann", "robin") for _ in parts]
        kinds[draw.integer(0, len(parts) - 1)] = draw.pick("dirichlet", "robin")
        if not holds and draw.pick(True, False, False, False):
            return cls([], {})
        pairs = list(zip(parts, kinds, strict=True))
        robin = {part: conductance * draw.power(-1, 2) for part, kind in pairs if kind == "robin"}
        return cls([part for part, kind in pairs if kind == "dirichlet"], robin)

    @property
    def floats(self) -> bool:
        return not (self.dirichlet or self.robin)

    def on(self, part: str, u: Expression, inflow: Expression) -> Config:
        if part in self.robin:
            h = self.robin[part]
            return {"robin": {"coefficient": h, "ambient": (u + 1 / h * inflow).text}}
        return {"dirichlet": u.text} if part in self.dirichlet else {"neumann": inflow.text}

    def on_box(self, box: Box, u: Expression, fluxes: list[Expression]) -> Config:
        """`fluxes` are the components of A grad u."""
        return {
            part: self.on(part, u, (2 * (n % 2) - 1) * fluxes[n // 2])
            for n, part in enumerate(box.parts)
        }


def compact_box(draw: Draw, counts: tuple[int, ...], even: bool = False) -> Box:
    """With sides of like length, and maybe far from the origin."""
    nodes = []
    for count in counts:
        widths = np.ones(count) if even else draw.random.uniform(0.3, 1, count)
        fractions = np.cumsum([0, *widths]) / widths.sum() + draw.pick(0, 0, -3, 1000)
        nodes.append(draw.length * draw.pick(1, 0.7) * fractions)
    return Box(nodes)

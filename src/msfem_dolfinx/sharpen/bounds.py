"""What a sharpened pair proves.

Let P project a field onto those of the form A grad w, with w zero on the Dirichlet parts. Apart
from the data's terms, P r is A grad(u - v). A correction c_v of the potential lies in the range of
P and a correction c_s of the flux in its kernel, so with r' = r - c_v - c_s,

    (r, c_v) / |c_v|  <=  |P r|  <=  |r - c_s|,      |P r - c_v| <= |r'|.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msfem_dolfinx.sharpen.corrections import Correction
from msfem_dolfinx.sharpen.pair import Pair
from msfem_dolfinx.sharpen.shapes import Side

_YOUNG = 1e-10
"""The e of |x + d|^2 <= (1 + e) |x|^2 + (1 + 1/e) |d|^2, for rounding errors d in a field x."""


@dataclass(frozen=True)
class Sharpened:
    """A pair with both corrections.

    A combination is a matrix with a column per case. Its rows weigh the pair's fields, then the
    corrections of the potential, then those of the flux.
    """

    pair: Pair
    potential: Correction
    flux: Correction

    def without_unknowns(self) -> Sharpened:
        return Sharpened(
            self.pair, *(replace(c, iterate=None) for c in (self.potential, self.flux))
        )

    def field(self, group: int) -> np.ndarray:
        """The combination that picks the pair's residuals (0), or its next k fields (1)."""
        return self._picks(group * self.pair.cases)

    def correction(self, side: Side) -> np.ndarray:
        own = self._own(side)
        return own if side == "potential" else own - (self._start("flux") - own) * self.flux_scales

    def _own(self, side: Side) -> np.ndarray:
        return self._picks(self.pair.count + (side == "flux") * self.pair.cases)

    def _start(self, side: Side) -> np.ndarray:
        """A grad v or s."""
        return self.field(1) + (side != self.pair.given) * (
            1 if side == "flux" else -1
        ) * self.field(0)

    @cached_property
    def flux_scales(self) -> np.ndarray:
        """(k,) the share by which a corrected flux is best raised, if it is free."""
        flux = self._start("flux") - self._own("flux")
        rest = self.field(0) - self._own("potential") - self._own("flux")
        work, squares = np.diag(self.products(rest, flux)), self.squares(flux)
        is_clear = np.abs(work) > np.sqrt(self.noise(rest)) * np.sqrt(self.noise(flux))
        return np.divide(-work, squares, np.zeros_like(work), where=is_clear & self.pair.is_free)

    @property
    def scaling_gain(self) -> np.ndarray:
        """(k,) what that takes off the squared residuals, beside the corrections' own gains."""
        return self.flux_scales**2 * self.squares(self._start("flux") - self._own("flux"))

    def driving(self, corrected: bool) -> np.ndarray:
        """A grad v, or A grad (v + w)."""
        return self._start("potential") + corrected * self.correction("potential")

    def _picks(self, first: int) -> np.ndarray:
        return np.eye(self.pair.count + 2 * self.pair.cases, self.pair.cases, -first)

    @property
    def residual(self) -> np.ndarray:
        """What remains of r."""
        return self.field(0) - self.correction("potential") - self.correction("flux")

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(k, k) energy products of two combinations."""
        first, second = self.potential, self.flux
        zero = np.zeros_like(first.energy)
        gram = np.block(
            [
                [self.pair.gram, first.work, second.work],
                [first.work.T, first.energy, zero],
                [second.work.T, zero, second.energy],
            ]
        )
        return left.T @ gram @ right

    def noise(self, combination: np.ndarray) -> np.ndarray:
        """(k,) n, where rounding moves the product of cases i and j by sqrt(n_i n_j) at most."""
        pair, weights = self.pair, np.abs(combination)
        summed = np.sqrt(np.concatenate([pair.noise, self.potential.noise, self.flux.noise]))
        perturbed = np.sqrt(pair.roundoff) @ weights[: pair.count]
        squares = np.abs(np.diag(self.products(combination, combination)))
        return (summed @ weights) ** 2 + _YOUNG * squares + (1 + 1 / _YOUNG) * perturbed**2

    def squares(self, combination: np.ndarray) -> np.ndarray:
        """(k,) upper bounds on the squared norms."""
        squares = np.diag(self.products(combination, combination))
        return np.maximum(squares, 0) + self.noise(combination)

    def above(self, combination: np.ndarray) -> np.ndarray:
        """(k, k) a quadratic form above the combination's own products."""
        allowance = self.pair.cases * np.diag(self.noise(combination))
        return self.products(combination, combination) + allowance

    @property
    def remaining(self) -> np.ndarray:
        """(k,) above |r'|, and so above the error of the sharpened potential."""
        return np.sqrt(self.squares(self.residual))

    @property
    def norms(self) -> np.ndarray:
        """(k,) of the sharpened potential."""
        driving = self.driving(corrected=True)
        return np.sqrt(np.maximum(np.diag(self.products(driving, driving)), 0))

    def error_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """(k,) below and above |P r|, the error of the potential as it was before sharpening."""
        r, step = self.field(0), self.correction("potential")
        work = np.abs(np.diag(self.products(r, step)))
        work -= np.sqrt(self.noise(r)) * np.sqrt(self.noise(step))
        norms = np.sqrt(self.squares(step))
        below = np.divide(work, norms, np.zeros_like(work), where=norms > 0)
        above = np.sqrt(self.squares(r - self.correction("flux")))
        return np.maximum(below - np.sqrt(self.pair.allowance), 0), above

    def error_product(self, first: int, second: int) -> tuple[float, float]:
        """The centre and the radius of an interval around (P r_first, P r_second)."""
        r, step, rest = self.field(0), self.correction("potential"), self.residual
        centre = radius = 0.0
        # (P r', P p') lies within |r'| |p'| / 2 of (r', p') / 2, and the rest is known.
        for weight, left, right in [
            (0.5, rest, rest),
            (1, r, step),
            (1, step, r),
            (-1, step, step),
        ]:
            centre += weight * self.products(left, right)[first, second]
            radius += np.sqrt(self.noise(left)[first]) * np.sqrt(self.noise(right)[second])
        return centre, radius + np.sqrt(self.squares(rest))[[first, second]].prod() / 2

    def energy_matrix(self, driven_by_flux: bool) -> tuple[np.ndarray, np.ndarray]:
        """(k, k) quadratic forms below and above B(u_i, u_j), for cases with no source.

        The pair's second k fields must be those with the given data: A grad v, or else s. The
        other side has none to meet, so the best combination of its cases is taken.
        """
        rest = self.residual
        if driven_by_flux:
            trial = self.field(1) - self.correction("flux")
            other = trial - rest
        else:
            trial = self.field(1) + self.correction("potential")
            other = trial + rest
        other = other / np.sqrt(np.maximum(self.squares(other), np.finfo(float).tiny))
        best = np.linalg.lstsq(self.products(other, other), self.products(other, rest), 1e-9)[0]
        upper = self.above(trial)
        if driven_by_flux:  # a flux bounds the energy only as far as it is in equilibrium
            upper += self.pair.cases * np.diag(self.pair.allowance)
        return 2 * self.products(trial, trial) - upper - self.above(rest - other @ best), upper

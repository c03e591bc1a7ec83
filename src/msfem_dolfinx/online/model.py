"""The coarse problems of one offline stage, factorised once for any number of cases."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.online.balance import Balancer
from msfem_dolfinx.online.dual import DualProblem
from msfem_dolfinx.online.fields import ReducedField, centred, combine, shortened
from msfem_dolfinx.online.leaks import leak_within
from msfem_dolfinx.online.primal import PrimalProblem, SurplusModes
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import NullSpace

type TractionRule = Callable[[np.ndarray, np.ndarray, ReducedField], np.ndarray]
"""Tractions from the solution's coefficients, the load weights and the solution itself."""


@dataclass(frozen=True)
class Solution:
    """k cases on this rank's elements.

    Attributes:
        weights: (elements, loads, k) how each case combines the loads.
        coefficients: (elements, n, k) of the solution's modes.
        relative: The same, `centred`.
        tractions: (elements, t, k) outward coefficients of the traction modes.
        potential: The MsFEM solution u_H, perhaps broken.
        conforming: A continuous v near it, with the fine interpolant of the Dirichlet data.
        flux: The equilibrated flux s.
        imbalance: (k,) the relative imbalance of the tractions, equal on all ranks.
        leak: (k,) bounds the distance of s from a flux that balances exactly, likewise.
        leak_between: (k,) the share of that which the tractions cause.
        level: (k,) what is to be added to the values of a potential that floats.
    """

    weights: np.ndarray
    coefficients: np.ndarray
    relative: np.ndarray
    tractions: np.ndarray
    potential: ReducedField
    conforming: ReducedField
    flux: ReducedField
    imbalance: np.ndarray
    leak: np.ndarray
    leak_between: np.ndarray
    level: np.ndarray | None = None

    @property
    def noise(self) -> np.ndarray:
        """(elements, k) rounding allowances in the squared norms of the three fields."""
        return self.conforming.noise + self.flux.noise


class CoarseModel:
    """All methods are collective. Use it in a `with` block, which frees the PETSc objects.

    Args:
        floating: Whether no potential is given anywhere.
        traction_rule: Replaces the optimal tractions.
        once: Whether `solve` is called only once. The primal factors then go before the dual
            ones are made, and those as soon as they are used.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        records: Record,
        options: SolverOptions,
        floating: bool = False,
        traction_rule: TractionRule | None = None,
        once: bool = False,
    ) -> None:
        self.comm, self.records, self.reduced = comm, records, shortened(records.reduced)
        self.options, self.floating, self._traction_rule = options, floating, traction_rule
        # Between voids, modes can depend on each other, and each piece floats by itself.
        porous = anywhere(comm, records.reduced.porous.any())
        of_fluxes: NullSpace = None if not floating else "unknown" if porous else "constant"
        self._null_space: NullSpace = "unknown" if porous else of_fluxes
        reduced = self.reduced
        family, links = reduced.basis or reduced.enriched, records.basis or records.enriched
        self.primal = PrimalProblem(comm, family, links, options, self._null_space, reduced.test)
        self._systems = [self.primal.system]
        self._of_fluxes, self._once = of_fluxes, once
        broken = reduced.traces is not None and bool(reduced.traces.constant.any())
        self.broken = anywhere(comm, broken)

    @cached_property
    def _balancer(self) -> Balancer:
        return Balancer(self.comm, self.records, self.options, self._of_fluxes)

    @cached_property
    def _dual(self) -> DualProblem:
        dual = DualProblem(self._balancer.faces, self.reduced, self.options, self._of_fluxes)
        self._systems.append(dual.system)
        return dual

    @cached_property
    def richest(self) -> PrimalProblem:
        """The Galerkin problem in all of the enriched space, surplus included."""
        family, links = self.reduced.enriched, self.records.enriched
        problem = PrimalProblem(
            self.comm, family, links, self.options, self._null_space, surplus=True
        )
        self._systems.append(problem.system)
        return problem

    @cached_property
    def surplus(self) -> SurplusModes:
        return SurplusModes(self.comm, self.reduced.enriched, self.records.enriched)

    @property
    def warnings(self) -> list[str]:
        found = dict.fromkeys(s.warning for s in self._systems if s.warning is not None)
        given = dict.fromkeys(option for system in self._systems for option in system.acted)
        unused = [o for o in given if not any(system.acted.get(o) for system in self._systems)]
        return [*found, *[f"PETSc did not use the option -{', -'.join(unused)}."] * bool(unused)]

    def factorise(self) -> None:
        """What the first `solve` would have to, so that it takes no longer than the others."""
        _ = self._balancer if self._traction_rule else self._dual

    def solve(self, weights: np.ndarray) -> Solution:
        """Solve the cases that combine the loads with (elements, loads, k) weights."""
        reduced, family = self.reduced, self.primal.family
        coefficients = self.primal.solve(weights)
        if self._once:
            self.primal.system.destroy()
        relative = centred(family, coefficients)
        potential = conforming = combine(family, coefficients, weights)
        if reduced.traces is not None:
            traces = combine(reduced.traces, coefficients, weights)
            conforming = potential - traces
            if self.broken:
                nearest = self.richest.project(traces.vector, weights)
                conforming += combine(reduced.enriched, nearest)
        if self._traction_rule is None:
            tractions = self._dual.solve(relative, weights)
            if self._once:
                self._dual.system.destroy()
        else:
            tractions = self._traction_rule(coefficients, weights, potential)
        tractions, imbalance = self._balancer.restore(tractions, weights)
        flux = combine(reduced.flux, tractions, weights)
        between = self._balancer.leak(tractions, weights)
        leak = between + leak_within(self.comm, reduced.data.eigenvalues, flux.noise)
        return Solution(
            weights,
            coefficients,
            relative,
            tractions,
            potential,
            conforming,
            flux,
            imbalance,
            leak,
            between,
        )

    def destroy(self) -> None:
        if "_balancer" in vars(self):
            self._balancer.destroy()
        for system in self._systems:
            system.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


def each_load(records: Record) -> np.ndarray:
    """The weights of the cases that are the loads themselves."""
    count = records.reduced.load_count
    return np.broadcast_to(np.eye(count), (len(records.index), count, count))

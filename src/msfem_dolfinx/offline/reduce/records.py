"""What is left of an element after the offline stage: a few small dense matrices.

The shapes below are those of one element. `stack` puts a rank's elements along a new first
axis, padded to a common size, so that the online stage works on all of them at once.
`stack_records` does so without copying the large matrices of identical elements.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.offline.reduce.shared_matrices import Kinds, SharedMatrices


@stored_as("Family")
@dataclass(frozen=True)
class Family:
    """Fine fields, as columns of a factor of the element's joint Gram matrix.

    A potential u stands for its flux A grad u. The A^-1 product of two fields, of whatever
    families, is then the dot product of their columns, and no squared norm can be negative.

    Attributes:
        modes: (rows, n) the fields whose coefficients the online stage finds.
        loads: (rows, loads) the responses to the loads.
        work, load_work: (loads, n), (loads, loads). For potentials, each load's work on each
            field. For fluxes,
            their work on what the fine space misses of each load's Dirichlet data.
        noise, load_noise: (n,), (loads,) the rounding allowance that each squared norm includes.
        constant: (n,) coefficients of the constant potential 1; zero for fluxes.
    """

    modes: np.ndarray
    loads: np.ndarray
    work: np.ndarray
    load_work: np.ndarray
    noise: np.ndarray
    load_noise: np.ndarray
    constant: np.ndarray


@stored_as("DataBounds")
@dataclass(frozen=True)
class DataBounds:
    """What the fine spaces miss of the loads.

    Attributes:
        oscillation, tails: See `DataTerms.oscillation`.
        mismatch: (loads, loads) energy products of the lifting of the Dirichlet mismatch.
        unlifted: (loads,) bounds the energy norm of a lifting of what that one misses.
        load_error: (loads,) bounds the work, on a potential of energy 1, of the quadrature errors
            of f and g less their means. Those means lie below `Load.envelope`.
        work_error: (loads,) bounds the quadrature error in `Family.work` of a flux of norm 1.
        excess: () `Coefficient.excess`.
        unsettled, sizes: (3, loads) as in `Sampled`, of the source, the Neumann data, and the
            Dirichlet data with the ambient values.
        inexact: (loads,) 1 where an integral of A or of the load needed quadrature.
        unresolved: () 1 where the quadrature of A could not be bounded.
        eigenvalues: (2,) bounds below and above those of A on the element.
        integrals: (2, d, d) of A and of A^-1 over the element.
    """

    oscillation: np.ndarray
    tails: np.ndarray
    mismatch: np.ndarray
    unlifted: np.ndarray
    load_error: np.ndarray
    work_error: np.ndarray
    excess: np.ndarray
    unsettled: np.ndarray
    sizes: np.ndarray
    inexact: np.ndarray
    unresolved: np.ndarray
    eigenvalues: np.ndarray
    integrals: np.ndarray


@stored_as("Quadratic")
@dataclass(frozen=True)
class Quadratic:
    """A quadratic form in the coefficients of the enriched modes and loads, by its factor.

    Attributes:
        noise, load_noise: (n,), (loads,) the diagonal by which rounding may have raised the form.
        excess: () `Coefficient.excess` of the space in which it was computed.
    """

    modes: np.ndarray
    loads: np.ndarray
    noise: np.ndarray
    load_noise: np.ndarray
    excess: np.ndarray

    @classmethod
    def zero(cls, on: Family) -> Quadratic:
        factor = on.noise[..., None, :], on.load_noise[..., None, :]
        return cls(*map(np.zeros_like, (*factor, on.noise, on.load_noise, on.noise.sum(axis=-1))))


@stored_as("FaceMoments")
@dataclass(frozen=True)
class FaceMoments:
    """What the element equilibration technique needs, in terms of the t traction modes.

    The v test functions are the vertex functions that sum to 1 on the element.

    Attributes:
        flux_modes, flux_loads: (t, n), (t, loads) normal fluxes of the solution's fields.
        traces: (t, v) the test functions themselves, taken as tractions.
        pairing: (v, t) integrals of each test function against each traction mode.
        side_modes, side_loads: (sides, v, n), (sides, v, loads) integrals of each test function
            against those normal fluxes.
    """

    flux_modes: np.ndarray
    flux_loads: np.ndarray
    traces: np.ndarray
    pairing: np.ndarray
    side_modes: np.ndarray
    side_loads: np.ndarray


@stored_as("Reduced")
@dataclass(frozen=True)
class Reduced:
    """An element's local problems, solved. Identical elements share one.

    Attributes:
        enriched: Conforming A-harmonic potentials, one per mode of the vertices, edges and
            faces around, and the responses to the loads.
        flux: One equilibrated flux per traction mode, directed outward, and one per load. The last
            modes may be `CellFluxes.vents`, which no neighbour shares.
        net: (pieces, tractions) the net outflow of each traction mode from each connected piece.
        supply: (pieces, loads) the integrals of f and g, which that outflow must offset.
        closed: (pieces,) 1 if it must, and 0 if a Dirichlet side takes up the difference.
        porous: () 1 if voids lie in the element or against it.
        margin: The energy that the solution's fields owe to `Coefficient.margins` on loose cells.
        basis: The solution's fields, if they are not the enriched ones.
        traces: For each of those, the A-harmonic function with its trace, less u_D's.
        test: The test functions of the Petrov-Galerkin method.
        composed: The paper's degree-4 functions for the local flux problems.
        trials: The better bases that the paper's indicators try.
        bubbles: At most the energy of the correction by bubbles of one degree more.
        gap: The squared error that would remain if the tractions were wholly free.
    """

    enriched: Family
    flux: Family
    net: np.ndarray
    supply: np.ndarray
    closed: np.ndarray
    porous: np.ndarray
    data: DataBounds
    margin: Quadratic
    basis: Family | None = None
    traces: Family | None = None
    test: Family | None = None
    composed: Family | None = None
    trials: Family | None = None
    bubbles: Quadratic | None = None
    gap: Quadratic | None = None
    moments: FaceMoments | None = None

    @property
    def load_count(self) -> int:
        return self.supply.shape[-1]


@dataclass(frozen=True)
class Links:
    """Where an element's n modes of one family stand in the coarse problem.

    Attributes:
        dofs: (n,) global numbers; -1 where the coefficient is given, or is a vent's.
        surplus: (n,) 1 for the modes that only the lower bound uses.
        anchors: (n, loads) what each load adds to the coefficients.
        owned: () how many unknowns the element owns. They are numbered element by element.
    """

    dofs: np.ndarray
    surplus: np.ndarray
    anchors: np.ndarray
    owned: np.ndarray

    def padded(self, count: int) -> Links:
        """For `count` modes, of which the new ones have no global number."""
        more = (0, count - len(self.dofs))
        dofs, surplus = np.pad(self.dofs, more, constant_values=-1), np.pad(self.surplus, more)
        return Links(dofs, surplus, np.pad(self.anchors, (more, (0, 0))), self.owned)


@dataclass(frozen=True)
class Record:
    """One element, ready for the online stage.

    Attributes:
        index: () its number.
    """

    index: np.ndarray
    reduced: Reduced
    enriched: Links
    flux: Links
    basis: Links | None = None


def stack_records(records: Sequence[Record], template: Record) -> Record:
    """`stack`. If most elements repeat another, each family's `modes` are `SharedMatrices`."""
    numbers: dict[object, int] = {}
    # The cache gives identical elements the very same objects.
    names = ((*map(id, vars(r.reduced).values()), r.enriched.surplus.tobytes()) for r in records)
    kinds = Kinds(np.array([numbers.setdefault(name, len(numbers)) for name in names]))
    if not 0 < 2 * len(numbers) <= len(records):
        return stack(records, template)
    distinct = stack([records[at].reduced for at in kinds.firsts], template.reduced)
    links = stack(records, replace(template, reduced=None))  # type: ignore[arg-type]
    return replace(links, reduced=_by_element(distinct, kinds))


def _by_element(by_kind: Any, kinds: Kinds, name: str = "") -> Any:
    if by_kind is None:
        return None
    if not isinstance(by_kind, np.ndarray):
        parts = {name: _by_element(part, kinds, name) for name, part in vars(by_kind).items()}
        return replace(by_kind, **parts)
    if name == "modes":
        return SharedMatrices(by_kind, kinds)
    if (by_kind == by_kind[0]).all():
        return np.broadcast_to(by_kind[0], (len(kinds.of), *by_kind.shape[1:]))
    return by_kind[kinds.of]


def stack[T](items: Sequence[T], template: T) -> T:
    """Join records along a new first axis. Floats are padded with 0 and integers with -1.

    `template` shows the structure, since a rank may have no item.
    """
    model: Any = template
    if template is None:
        return template
    if is_dataclass(model):
        parts = {
            name: stack([getattr(item, name) for item in items], getattr(model, name))
            for name in (field.name for field in fields(model))
        }
        return type(template)(**parts)
    arrays: Sequence[Any] = items
    shape = np.max([array.shape for array in arrays or [model]], axis=0).astype(int)
    joined: Any = np.zeros((len(items), *shape), model.dtype)  # whose padding takes no memory
    if model.dtype.kind == "i":
        joined -= 1
    for at, array in enumerate(arrays):
        joined[(at, *map(slice, array.shape))] = array
    return joined

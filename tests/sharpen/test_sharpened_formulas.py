"""An improved flux on a formula must not take the bound below the error of the potential.

On the unit square u is 0 and 1 on the sides across x, and v = x. The flux runs along x, and is
constant on the lower half and on the upper one. The squared error of v is then the integral of A
less the conductance. Run as a script, it prints bounds from steps that ignore the other ranks.
"""

import json
from dataclasses import replace
from itertools import islice
from unittest.mock import patch

import numpy as np
import pytest
import reference
from lattices import held_along_x, pair_of
from mpi4py import MPI

from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.blocks import Blocks
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.sharpen import formulas
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.numbering import LatticeNumbering
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.stage import Effort, sharpen

WIDTH = 1e-4


def flux_pair(formula, below, above, cells=(2, 2), comm=MPI.COMM_SELF):
    medium = create_medium(load_config({"coefficient": formula}), comm)
    faces, blocks = reference.uniform(cells), Blocks(comm, cells, False)
    centres = [(np.arange(n)[own] + 0.5) / n for n, own in zip(cells, blocks.ranges, strict=True)]
    x, y = np.meshgrid(*centres, indexing="ij")
    values = medium.sample(np.column_stack([x.ravel(), y.ravel()]))
    fields = np.zeros((2, x.size, 2, 4))
    fields[:, :, 0, 0] = np.where(y < 0.5, below, above).ravel() / cells[1]
    fields[0, :, 0, 0] -= values / cells[1]
    sides = held_along_x(Lattice.of_block(blocks, faces, values.reshape(x.shape)))
    return pair_of(sides, fields, "flux"), medium


def improved(formula, below, above, square, **keys):
    pair, medium = flux_pair(formula, below, above, **keys)
    return formulas.improve_flux(pair, medium, square, 0.0, Effort(Progress(), steps=60))[0]


def on_a_slope(**keys):
    """For A = 1 + x, over the squared error. Two fluxes differ from the exact one by a curl."""
    flux, error = 1 / np.log(2), 1.5 - 1 / np.log(2)
    return improved("1 + x", 1.5 * flux, 0.5 * flux, error + 0.25 * flux, **keys) / error


@pytest.mark.parametrize("degrees", [4, 8])
def test_the_bound_comes_down_to_the_error(monkeypatch, degrees):
    """The higher has more Gauss points than the kernels take at once."""
    monkeypatch.setattr(formulas, "_MORE_DEGREES", degrees)
    assert 1 <= on_a_slope() < 1.001


def test_a_constant_medium_has_an_exact_flux():
    assert improved("2", 3, 1, 0.5) < 1e-3


def test_the_online_stage_s_allowance_stays():
    flux, error = 1 / np.log(2), 1.5 - 1 / np.log(2)
    assert improved("1 + x", 1.5 * flux, 0.5 * flux, error + 0.25 * flux + 1e-3) >= error + 0.999e-3


def test_a_flux_that_the_online_stage_does_not_know_is_not_improved():
    flux = 1 / np.log(2)
    assert improved("1 + x", 1.5 * flux, 0.5 * flux, 0.5) == 0.5


def test_no_flux_is_improved_where_the_coefficient_is_not_bounded(monkeypatch):
    sample = formulas.sample_coefficient
    monkeypatch.setattr(
        formulas, "sample_coefficient", lambda *a: replace(sample(*a), resolved=False)
    )
    assert on_a_slope() > 7


def test_what_the_steps_miss_of_the_residual_stays():
    """A barrier across the whole section, which has a hundredth of the rest's resistance."""
    formula = "1/(1 + 0.01/(sqrt(pi)*1e-6)*exp(-((x - 0.2)/1e-6)^2))"
    flux = 1 / 1.01
    error = 1 - 1e-5 - flux  # A is above 1 - 1e-5 on average
    assert improved(formula, 1.5 * flux, 0.5 * flux, 1 - flux + 0.25 * flux) >= error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "centre", "above"),
    [
        ("where(abs({}) < 1, 1, 0)", 0.2, 0.0),
        ("exp(-({})^2)", 0.2, 0.0),
        ("exp(-({})^2)", 0.2, 0.3),
    ],
    ids=["a jump", "the flux avoids it", "it holds much of the residual"],
)
def test_a_better_flux_is_not_sent_through_a_thin_barrier(shape, centre, above):
    """It stands in the upper half, which the given flux avoids."""
    barrier = shape.format(f"(x - {float(centre)!r})/{WIDTH}")
    formula = f"1/(1 + {barrier}*exp(-((y - 1)/0.25)^2)/{WIDTH})"

    def coefficient(x):
        s = (x[0] - centre) / WIDTH
        profile = np.abs(s) < 1 if "where" in shape else np.exp(-(s**2))
        return 1 / (1 + profile * np.exp(-(((x[1] - 1) / 0.25) ** 2)) / WIDTH)

    along = np.union1d(np.linspace(0, 1, 13), centre + WIDTH * np.linspace(-5, 5, 21))
    boundary = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    exact = reference.solve([along, np.linspace(0, 1, 17)], coefficient, 0, boundary)
    a, flux = coefficient(exact.points.T), np.where(exact.points[:, 1] < 0.5, 2 - above, above)
    error, square = exact.weights @ a - exact.energy_norm**2, exact.weights @ ((flux - a) ** 2 / a)
    assert 0.05 < error <= improved(formula, 2 - above, above, square)


def bounds_from_selfish_steps(comm):
    """Each rank fits its own half along y, which gains more than any conforming correction can."""
    steps, conform, add_shared = Space.steps, Space.make_conforming, LatticeNumbering.add_shared

    def selfish(space, *given):
        with patch.object(space.numbering, "copies", space.numbering.copies[:0]):
            found = list(islice(steps(space, *given), 30))
        yield from found

    def together(space, x):
        with patch.object(LatticeNumbering, "add_shared", add_shared):
            conform(space, x)

    alone = dict.fromkeys(["add_shared", "add_shared_blocks"], lambda *_: None)
    with (
        patch.multiple(LatticeNumbering, **alone),
        patch.multiple(Space, steps=selfish, make_conforming=together),
    ):
        pair, _ = flux_pair("where(x < 0.5, 1, 3)", 1.5, 1.5, (2, 4), comm)
        state = sharpen(pair, lambda _: 1.0, Effort(Progress(), steps=1), "width").last.pair
        return [
            *(float(bound[0]) for bound in state.error_bounds()),
            on_a_slope(cells=(2, 4), comm=comm),
        ]


def test_corrections_conform_whatever_the_ranks_have_computed(mpirun):
    done = mpirun(2, "-m", "mpi4py", __file__)
    if done.returncode:
        raise RuntimeError(done.stderr)
    lower, upper, on_the_formula = json.loads(done.stdout)
    assert lower <= (2 - 1.5) ** 0.5 <= upper
    assert on_the_formula >= 1


if __name__ == "__main__":
    found = bounds_from_selfish_steps(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))

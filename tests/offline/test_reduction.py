import numpy as np
import pytest
from problems import evaluate

from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.offline.reduce.gram import Products, factorise
from msfem_dolfinx.offline.reduce.reduction import _gap, _root, bubble_energy


def test_a_gap_that_cancels_exactly_does_not_spoil_the_other_columns():
    # The first flux equals its potential's, and the second is 0.1 away. Rounding couples them.
    potentials = np.eye(3)[:, :2]
    fluxes = potentials + np.array([[0, 0], [0, 0], [0, 0.1]])
    columns = np.hstack([potentials, fluxes])
    gram = columns.T @ columns
    gram[0, 1] = gram[1, 0] = 1e-16
    gap = _gap(Products(gram, np.diag(gram)), np.zeros(2))
    assert np.allclose(np.linalg.norm(gap.modes, axis=0), [0, 0.1], atol=1e-7)


def test_a_root_says_how_far_it_is_above_an_indefinite_form_in_any_units():
    scales = np.array([1e-40, 1e40])
    factor, noise = _root(np.array([[1, 1.1], [1.1, 1]]) * np.outer(scales, scales), scales**2)
    assert (factor / scales).T @ (factor / scales) == pytest.approx(np.full((2, 2), 1.05))
    assert noise / scales**2 == pytest.approx([0.1, 0.1])


@pytest.mark.parametrize("spoiling", [0.5, 1, 1.5])
def test_a_poor_solve_lowers_the_bubbles_energy(spoiling, monkeypatch):
    """For f = 1 on one cell of degree 1, the bubble x (1 - x) / 2 has the energy 1 / 12."""
    config = {"coefficient": 1, "domain": {"box": [0, 1]}, "coarse": {"cells": 1}}
    stage = evaluate(config | {"fine": {"cells": 1, "degree": 1}}).stage
    problem, solve = stage.problem(stage.elements[0]), PotentialProblem.solve
    monkeypatch.setattr(PotentialProblem, "solve", lambda *given: spoiling * solve(*given))
    energy = (bubble_energy(problem).loads ** 2).sum()
    assert energy == pytest.approx((1 - (1 - spoiling) ** 2) / 12)


def test_the_allowance_covers_a_hundred_terms_lost_in_a_sum():
    terms = np.array([1, *[0.49 * np.finfo(float).eps] * 100])
    gram = np.array([[1, 1], [1, np.cumsum(terms)[-1]]])
    factor, _ = factorise(Products(gram, np.ones(2)))
    assert terms[1:].sum() <= np.sum((factor @ [1, -1]) ** 2) < 2 * terms[1:].sum()

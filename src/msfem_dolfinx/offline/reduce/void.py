"""The records of an element that is all void: its modes and loads have no energy and do no work."""

from __future__ import annotations

from dataclasses import fields

import numpy as np

from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.reduce.records import DataBounds, Family, Quadratic, Reduced


def void_element(problem: CellProblem, split: bool) -> Reduced:
    assert problem.skeleton is not None
    loads, tractions, dim = (
        len(problem.loads),
        sum(map(len, problem.tractions)),
        problem.element.dim,
    )

    def family(constant: np.ndarray) -> Family:
        count = len(constant)
        shapes = (1, count), (1, loads), (loads, count), (loads, loads), (count,), (loads,)
        modes, responses, work, load_work, noise, load_noise = map(np.zeros, shapes)
        return Family(modes, responses, work, load_work, noise, load_noise, constant)

    shapes: dict[str, tuple[int, ...]] = {field.name: (loads,) for field in fields(DataBounds)}
    shapes |= {"oscillation": (2, loads, loads), "tails": (2, loads), "mismatch": (loads, loads)}
    shapes |= {"unsettled": (3, loads), "sizes": (3, loads), "integrals": (2, dim, dim)}
    data = {name: np.zeros(shape) for name, shape in shapes.items()}
    data |= {
        "excess": np.zeros(()),
        "unresolved": np.zeros(()),
        "eigenvalues": np.array([np.inf, 0]),
    }
    return Reduced(
        enriched=family(problem.skeleton.traces().constant),
        flux=family(np.zeros(tractions)),
        net=np.zeros((1, tractions)),
        supply=np.zeros((1, loads)),
        closed=np.zeros(1),
        porous=np.ones(()),
        data=DataBounds(**data),
        margin=void_form(problem),
        gap=void_form(problem) if split else None,
    )


def void_form(problem: CellProblem) -> Quadratic:
    assert problem.skeleton is not None
    count, loads = len(problem.skeleton.traces().constant), len(problem.loads)
    return Quadratic(*map(np.zeros, ((1, count), (1, loads), (count,), (loads,), ())))

"""`coefficient.transform`: one formula of each voxel's stored value."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.config import Expression
from msfem_dolfinx.config.coefficient import STORED
from msfem_dolfinx.formula.operations import Values
from msfem_dolfinx.formula.program import Program
from msfem_dolfinx.formula.tree import Node
from msfem_dolfinx.media.phases import as_stored

_BLOCK = 1 << 14  # keeps the temporaries in cache


def transformed(transform: Expression, stored: np.ndarray) -> np.ndarray:
    """In double precision, entry by entry. NaN stays NaN, which a threshold would make a phase."""
    assert isinstance(transform.definition, Node)
    program = Program(transform.definition, (STORED,))
    values = stored.astype(np.float64, order="C").reshape(-1, 1)
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]

        def step(node: Node, operands: list[Values], block: np.ndarray = block) -> Values:
            if _is_threshold(node):
                operands = [as_stored(operand, stored.dtype) for operand in operands]
            return program.value(block, node, operands)

        np.copyto(block[:, 0], program.run(step), where=~np.isnan(block[:, 0]))
    return values.reshape(stored.shape)


def _is_threshold(node: Node) -> bool:
    sides = {operand.operation for operand in node.operands}
    return node.operation in ("lt", "le", "eq") and sides == {STORED, "number"}

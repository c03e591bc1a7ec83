"""From a UFL expression of the spatial coordinate to formula trees."""

from typing import Any

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives

from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.operations import UNARY_FUNCTIONS
from msfem_dolfinx.formula.tree import AXES, Node

type Component = tuple[int, ...]
type Bindings = dict[int, int]  # the value of each free index, by its count

_OPERATIONS = {
    "Product": "mul",
    "Division": "div",
    "Power": "pow",
    "Ln": "log",
    "Atan2": "atan2",
    "MinValue": "min",
    "MaxValue": "max",
    "AndCondition": "and",
    "OrCondition": "or",
    "NotCondition": "not",
    **{name.capitalize(): name for name in UNARY_FUNCTIONS},
}
_COMPARISONS = {"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="}


def translate(expression: Any) -> Node:
    """The tree of a scalar expression. Raises `ValueError` for what is not a formula of x."""
    if isinstance(expression, classes.Condition):
        expression = classes.Conditional(expression, 1.0, 0.0)
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ValueError(f"expected a scalar, not a UFL tensor of shape {expression.ufl_shape}")
    try:
        return _Translator().node(expand_derivatives(expression), (), {})
    except RecursionError:
        raise ValueError("the UFL expression is nested too deeply") from None


class _Translator:
    def __init__(self) -> None:
        self.done: dict[tuple[object, ...], Node] = {}

    def node(self, expression: Any, component: Component, bindings: Bindings) -> Node:
        # UFL shares subexpressions, so an expression can be exponentially larger as a tree.
        is_condition = isinstance(expression, classes.Condition)
        free = () if is_condition else expression.ufl_free_indices
        key = (id(expression), component, *(bindings[count] for count in free))
        if key not in self.done:
            self.done[key] = self._translate(expression, component, bindings)
        return self.done[key]

    def _translate(self, expression: Any, component: Component, bindings: Bindings) -> Node:
        operands = expression.ufl_operands
        name = expression._ufl_class_.__name__

        def inner(*parts: Any) -> list[Node]:
            return [self.node(part, component, bindings) for part in parts]

        match name:
            case "SpatialCoordinate":
                return tree.coordinate(AXES[component[0]])
            case "Zero":
                return tree.number(0)
            case "IntValue" | "FloatValue":
                return tree.number(expression.value())
            case "Identity":
                return tree.number(component[0] == component[1])
            case "Constant" if hasattr(expression, "value") and np.isrealobj(expression.value):
                return tree.number(np.asarray(expression.value)[component])
            case "Variable" | "Conj" | "Real":
                return inner(operands[0])[0]
            case "Sum":
                return tree.chain("add", inner(*_terms(expression)))
            case "Conditional":
                condition = self.node(operands[0], (), bindings)
                return tree.apply("where", condition, *inner(*operands[1:]))
            case "ListTensor":
                return self.node(operands[component[0]], component[1:], bindings)
            case "Indexed":
                chosen = tuple(
                    int(index) if isinstance(index, classes.FixedIndex) else bindings[index.count()]
                    for index in operands[1]
                )
                return self.node(operands[0], chosen, bindings)
            case "ComponentTensor":
                bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
                return self.node(operands[0], (), bindings | bound)
            case "IndexSum":
                count = operands[1][0].count()
                choices = [bindings | {count: value} for value in range(expression.dimension())]
                return tree.chain("add", [self.node(operands[0], component, c) for c in choices])
            case _ if name in _COMPARISONS:
                return tree.compare(_COMPARISONS[name], *inner(*operands))
            case _ if name in _OPERATIONS:
                return tree.apply(_OPERATIONS[name], *inner(*operands))
        raise ValueError(
            f"the UFL expression holds a {name}, which is not a formula of SpatialCoordinate; "
            "pass a callable or an array instead"
        )


def _terms(expression: Any) -> list[Any]:
    """The terms of a sum built term by term, found without recursion because it can be long."""
    terms = []
    while isinstance(expression, classes.Sum):
        term, expression = sorted(expression.ufl_operands, key=lambda e: isinstance(e, classes.Sum))
        terms.append(term)
    return [expression, *reversed(terms)]

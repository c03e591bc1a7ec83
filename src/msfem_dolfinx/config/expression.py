"""A scalar function of position, in any of the forms that a user may give it."""

import math
import numbers
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from msfem_dolfinx.core.wording import describe, shorten
from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.parser import parse
from msfem_dolfinx.formula.tree import Node

if TYPE_CHECKING:
    from msfem_dolfinx.formula.ufl_terms import Term

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Expression:
    """A formula with its parameters' values put in, or a callable. `make_field` evaluates it.

    Expressions are equal when they compute the same thing in the same way, however spelled.
    One with DOLFINx Functions or subdomains has `terms`, and only a mesh can give it values.
    """

    definition: Node | Callable[..., Any] = field(repr=False)
    given: str | float = field(compare=False)  # the number or text, or a word on a Python object
    terms: tuple[Any, ...] = field(default=(), compare=False, repr=False)

    @property
    def constant(self) -> float | None:
        """The value, if it is the same everywhere."""
        return self.definition.value if isinstance(self.definition, Node) else None

    @property
    def axes(self) -> frozenset[str]:
        """The coordinates that a formula names. Empty for a callable."""
        return self.definition.axes if isinstance(self.definition, Node) else frozenset()


def make_expression(value: Any, parameters: Mapping[str, float] | None = None) -> Expression:
    """From a number, a formula, a callable or a UFL expression. Raises `ValueError`."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if _is_ufl(value):
        from msfem_dolfinx.formula.ufl_terms import split

        kind = "Function" if hasattr(value, "function_space") else "UFL expression"
        expression = from_terms(split(value), value, f"<{kind}>")
    elif isinstance(value, str):
        expression = Expression(parse(value, parameters or {}), _number_or_text(value))
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        expression = Expression(tree.number(value), float(value))  # type: ignore[arg-type]
    elif callable(value):
        return Expression(value, f"<callable {getattr(value, '__name__', type(value).__name__)}>")
    else:
        raise ValueError(f"expected a number or a formula, not {describe(value)}")
    if expression.constant is not None and not math.isfinite(expression.constant):
        subject = f"the value of {shorten(value)}" if isinstance(value, str) else "the value"
        found = "NaN" if math.isnan(expression.constant) else "infinite"
        raise ValueError(f"{subject} is {found}, not a finite number")
    return expression


def from_terms(terms: Sequence["Term"], whole: Any, given: str) -> Expression:
    """Of the UFL object `whole`. It is a formula if all its terms are."""
    if any(term.meshes for term in terms):
        return Expression(whole, given, tuple(terms))
    return Expression(tree.chain("add", [t.formula for t in terms] or [tree.number(0)]), given)


def _number_or_text(text: str) -> float | str:
    """A number means the same with quotes as without."""
    return float(text) if _NUMBER.fullmatch(text.strip()) else text.strip()


def _is_ufl(value: object) -> bool:
    # Whoever made a UFL expression has imported UFL, and nobody else should pay for that.
    module = sys.modules.get("ufl.core.expr")
    return module is not None and isinstance(value, module.Expr)

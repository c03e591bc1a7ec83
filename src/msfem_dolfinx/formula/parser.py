"""From the text of a formula to its tree. The text is parsed, never executed."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping

from msfem_dolfinx.core.wording import COMMA_HINT, shorten, suggest
from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.operations import CONDITIONS, UNARY_FUNCTIONS
from msfem_dolfinx.formula.tree import AXES, Node

MAX_LENGTH = 50_000
MAX_NESTING = 100

_CONSTANTS = {"pi": math.pi, "e": math.e}
_TYPOGRAPHY = str.maketrans(
    {
        "^": "**",
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{GREEK SMALL LETTER PI}": "pi",
    }
)
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD](?=[-+]?\d)")
_LAMBDA = "lambda\N{GREEK SMALL LETTER LAMDA}"  # a common parameter, but a keyword of Python

_ARITHMETIC = {ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow", ast.Mod: "mod"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_ARGUMENT_COUNTS = dict.fromkeys(UNARY_FUNCTIONS, 1) | {"atan2": 2, "mod": 2, "pow": 2, "where": 3}
_CHAINED = ("min", "max", "hypot")
_SYNONYMS = {
    "ln": "log",
    "minimum": "min",
    "maximum": "max",
    **{f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "atan2")},
    **{f"arc{name[1:]}": name for name in ("asinh", "acosh", "atanh")},
}


def parse(text: str, parameters: Mapping[str, float], variables: tuple[str, ...] = AXES) -> Node:
    """The tree of a formula, with the parameters' values put in. Raises `ValueError`."""
    names = {_identifier(name): name for name in parameters}
    return _Builder(parameters, names, variables).build(_syntax(text), 0)


def names_in(text: str, candidates: Mapping[str, object]) -> set[str]:
    """Which of the candidate parameters a formula uses. Raises `ValueError`."""
    nodes = list(ast.walk(_syntax(text)))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    used = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    return {name for name in candidates if _identifier(name) in used}


def _identifier(name: str) -> str:
    return _LAMBDA if name == "lambda" else unicodedata.normalize("NFKC", name)


def _syntax(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters")
    code = " ".join(re.sub("#.*", "", text).translate(_TYPOGRAPHY).split())
    code = re.sub(r"\blambda\b", _LAMBDA, _FORTRAN_EXPONENT.sub(r"\1e", code))
    if not code:
        raise ValueError("the formula is empty")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(code, mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError("the formula has too many terms or is nested too deeply") from None
    except SyntaxError as error:
        if code.count("(") != code.count(")"):
            cause = f"its parentheses do not match; {COMMA_HINT}"
        elif re.fullmatch(r"[-+\d.e ]*\d,\d[-+\d.,eE ]*", code):
            cause = "write numbers with a decimal point and no commas"
        elif re.search(r"(?<![\w.])[\d.]+ ?(?![eE][-+]?\d)[A-Za-z(]", code):
            cause = f"{error.msg}; write products with *, and numbers without units"
        else:
            cause = error.msg
        raise ValueError(f"cannot read the formula {shorten(text)}: {cause}") from None


class _Builder:
    """Accepts the listed kinds of syntax and refuses every other."""

    def __init__(
        self, parameters: Mapping[str, float], names: Mapping[str, str], variables: tuple[str, ...]
    ) -> None:
        self.parameters = parameters
        self.names = names
        self.variables = variables

    def build(self, syntax: ast.expr, nesting: int) -> Node:
        if nesting > MAX_NESTING:
            raise ValueError(f"the formula is nested deeper than the limit of {MAX_NESTING}")

        def inner(*parts: ast.expr) -> list[Node]:
            return [self.build(part, nesting + 1) for part in parts]

        match syntax:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return tree.number(value)
            case ast.Name(id=name):
                return self.name(name)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return tree.chain("add", inner(*_terms(syntax)))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return tree.apply(_ARITHMETIC[type(op)], *inner(left, right))
            case ast.BinOp(left, ast.FloorDiv(), right):
                return tree.apply("floor", tree.apply("div", *inner(left, right)))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return _logical("and" if isinstance(op, ast.BitAnd) else "or", inner(left, right))
            case ast.UnaryOp(ast.Invert(), operand):
                return _logical("not", inner(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return inner(operand)[0]
            case ast.UnaryOp(op, operand):
                return tree.apply("neg" if isinstance(op, ast.USub) else "not", *inner(operand))
            case ast.BoolOp(op, values):
                return tree.chain("and" if isinstance(op, ast.And) else "or", inner(*values))
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                sides = inner(left, *others)
                symbols = [_COMPARISONS[type(op)] for op in ops]
                return tree.chain("and", list(map(tree.compare, symbols, sides, sides[1:])))
            case ast.IfExp(test, yes, no):
                return tree.apply("where", *inner(test, yes, no))
            case ast.Call(ast.Name(id=name), arguments, []):
                return _call(_function(name), inner(*arguments))
            case ast.Tuple():
                raise ValueError(
                    "a comma stands outside any function; write numbers with a decimal point, "
                    "and lists in [ ]"
                )
            case ast.Attribute() | ast.Call(func=ast.Attribute()):
                raise ValueError("a formula cannot hold attributes; write sin(x), not np.sin(x)")
            case ast.Subscript():
                raise ValueError("a formula cannot hold indices; the coordinates are x, y and z")
        raise ValueError(
            "a formula may hold only numbers, x, y, z, parameters, arithmetic, comparisons and "
            "calls such as sin(x)"
        )

    def name(self, name: str) -> Node:
        if name in self.variables:
            return tree.coordinate(name)
        if name in self.names:
            return tree.number(self.parameters[self.names[name]])
        if name in _CONSTANTS:
            return tree.number(_CONSTANTS[name])
        name = name.replace(_LAMBDA, "lambda")
        known = [*self.parameters, *self.variables, "pi"]
        raise ValueError(f"unknown name {shorten(name)}; {suggest(name, known)}")


def _terms(syntax: ast.expr) -> list[ast.expr]:
    """The signed terms of a sum, found without recursion because sums can be long."""
    terms: list[ast.expr] = []
    while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
        is_added = isinstance(syntax.op, ast.Add)
        terms.append(syntax.right if is_added else ast.UnaryOp(ast.USub(), syntax.right))
        syntax = syntax.left
    return [syntax, *reversed(terms)]


def _logical(operation: str, operands: list[Node]) -> Node:
    # These bind tighter than comparisons: x < 1 & y < 1 would silently mean something else.
    if not all(node.operation in CONDITIONS or node.value in (0, 1) for node in operands):
        raise ValueError("&, | and ~ need comparisons in parentheses, as in (x < 1) & (y < 1)")
    return tree.apply(operation, *operands)


def _function(name: str) -> str:
    name = _SYNONYMS.get(name, name)
    known = [*_ARGUMENT_COUNTS, *_CHAINED]
    if name not in known:
        raise ValueError(f"unknown function {shorten(name)}; {suggest(name, known)}")
    return name


def _call(name: str, arguments: list[Node]) -> Node:
    if name in _CHAINED:
        if len(arguments) < 2:
            raise ValueError(f"{name} takes 2 or more arguments, not {len(arguments)}")
        return tree.chain(name, arguments)
    if len(arguments) != (count := _ARGUMENT_COUNTS[name]):
        raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
    return tree.apply(name, *arguments)

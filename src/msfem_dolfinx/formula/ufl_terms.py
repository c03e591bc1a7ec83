"""UFL expressions and linear forms, as sums of a polynomial on each cell times a formula of x."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.domain import extract_domains

from msfem_dolfinx.formula.from_ufl import translate
from msfem_dolfinx.formula.tree import Node

_INTEGRALS = ("cell", "exterior_facet")
_LINEAR = (
    classes.Sum,
    classes.IndexSum,
    classes.Indexed,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Variable,
    classes.Conj,
    classes.Real,
)


@dataclass(frozen=True, eq=False)
class Term:
    """`formula` times `cellwise`, on the entities whose `tags` are among the `ids`.

    Attributes:
        cellwise: A UFL expression of Functions, of that `degree` on each cell. None stands for 1.
        tags: DOLFINx MeshTags, or None for everywhere.
        meshes: DOLFINx's C++ meshes on which those two lie.
    """

    formula: Node
    cellwise: Any = None
    degree: int = 0
    tags: Any = None
    ids: tuple[int, ...] = ()
    meshes: tuple[Any, ...] = ()


def split(expression: Any) -> list[Term]:
    """Of a scalar expression. Raises `ValueError`."""
    if not (functions := extract_coefficients(expression)):
        return [Term(translate(expression))]
    if not all(hasattr(function, "x") for function in functions):
        raise ValueError("the UFL expression holds a Coefficient that is no dolfinx.fem.Function")
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ValueError(f"expected a scalar, not a UFL tensor of shape {expression.ufl_shape}")
    if extract_type(expression, classes.Argument):
        raise ValueError("the UFL expression holds a test or trial function")
    meshes = tuple(function.function_space.mesh._cpp_object for function in functions)
    return [
        Term(translate(formula), cellwise, _degree(cellwise) or 0, meshes=meshes)
        if extract_coefficients(cellwise)
        else Term(translate(formula))
        for cellwise, formula in _separated(expand_indices(expand_derivatives(expression)))
    ]


def split_form(form: Any) -> list[list[Term]]:
    """The weights of a linear form over cells, and over the boundary. Raises `ValueError`."""
    arguments = form.arguments()
    if len(arguments) != 1 or arguments[0].ufl_shape:
        raise ValueError("the form must be linear in one scalar test function, as in w * v * dx")
    form, found = expand_derivatives(form), {kind: list[Term]() for kind in _INTEGRALS}
    try:
        check_form_arity(form, arguments)
    except ArityMismatch:
        raise ValueError("each term of the form must be a weight times the test function") from None
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in _INTEGRALS:
            raise ValueError(
                f"the form has a {kind!r} integral, and only dx and ds are offered. For a group "
                "of facets inside the domain, ask for its `mean`"
            )
        if integral.ufl_domain() != arguments[0].ufl_function_space().ufl_domain():
            raise ValueError(
                "the form's measure lies on another mesh than its test function. In place of a "
                "submesh, give the measure MeshTags and an id"
            )
        if any(extract_type(d, classes.Argument) for d in _derivatives(integral.integrand())):
            raise ValueError(
                "the form has a derivative of the test function, and only weights times its "
                "values are offered. For the flow through a part, ask for its `flux`"
            )
        terms = split(ufl.replace(integral.integrand(), {arguments[0]: ufl.as_ufl(1.0)}))
        found[kind] += [_restricted(term, integral) for term in terms]
    return list(found.values())


def _derivatives(expression: Any) -> Iterator[Any]:
    nodes = ufl.corealg.traversal.unique_pre_traversal(expression)
    return (node for node in nodes if isinstance(node, classes.Derivative))


def _restricted(term: Term, integral: Any) -> Term:
    ids, tags = integral.subdomain_id(), integral.subdomain_data()
    if ids in ("everywhere", ("everywhere",)):
        return term
    if not (hasattr(tags, "indices") and hasattr(tags, "values")):
        raise ValueError(f"the measure with the id {ids} needs MeshTags as its subdomain_data")
    if tags.dim != tags.topology.dim - (integral.integral_type() != "cell"):
        raise ValueError("dx needs the MeshTags of cells, and ds those of facets")
    meshes = (*term.meshes, integral.ufl_domain().ufl_cargo())
    if getattr(tags.topology, "_cpp_object", tags.topology) is not meshes[-1].topology:
        raise ValueError("the measure's subdomain_data were made on another mesh")
    return replace(term, tags=tags, ids=ids if isinstance(ids, tuple) else (ids,), meshes=meshes)


def _separated(expression: Any) -> list[tuple[Any, Any]]:
    """Pairs of a factor that is a polynomial on each cell, and one without Functions."""
    one, operands = ufl.as_ufl(1), expression.ufl_operands
    if not extract_coefficients(expression):
        return [(one, expression)]
    if isinstance(expression, classes.Sum):
        pairs = [pair for operand in operands for pair in _separated(operand)]
        # A sum of polynomials stays one term, or products of sums would multiply out.
        is_whole = _degree(expression) is not None
        return [(expression, one)] if is_whole else pairs
    if isinstance(expression, classes.Product):
        return [(a * c, b * d) for (a, b), (c, d) in product(*map(_separated, operands))]
    if isinstance(expression, classes.Division) and not extract_coefficients(operands[1]):
        return [(a, b / operands[1]) for a, b in _separated(operands[0])]
    if isinstance(expression, classes.Division) and _degree(operands[1]) == 0:
        return [(a / operands[1], b) for a, b in _separated(operands[0])]
    if _degree(expression) is None:
        raise ValueError(
            "the UFL expression is no sum of formulas of x times polynomials on each cell, so its "
            "integrals cannot be bounded; interpolate it into a Lagrange or DG function"
        )
    return [(expression, one)]


def _order(expression: Any) -> int:
    """That of its cells' geometry."""
    return max(m.ufl_coordinate_element().embedded_superdegree for m in extract_domains(expression))


def _degree(expression: Any) -> int | None:
    """In each simplex's reference coordinates, if it is a polynomial of those."""
    if isinstance(expression, classes.Coefficient):
        element = expression.ufl_element()
        is_plain = not element.is_quadrature and element.polyset_type.name == "standard"
        is_plain &= _order(expression) == 1 or element.pullback == ufl.identity_pullback
        return element.embedded_superdegree if is_plain else None
    if isinstance(expression, classes.GeometricQuantity):
        return _order(expression) if isinstance(expression, classes.SpatialCoordinate) else None
    if isinstance(expression, classes.Restricted):
        return None
    degrees = [degree for degree in map(_degree, expression.ufl_operands) if degree is not None]
    if len(degrees) < len(expression.ufl_operands):
        return None
    if not any(degrees) or isinstance(expression, _LINEAR):
        return max(degrees, default=0)
    match expression:
        case classes.Product():
            return sum(degrees)
        case classes.Grad() if _order(expression) == 1:
            return degrees[0] - 1
        case classes.Division() if not degrees[1]:
            return degrees[0]
        case classes.Conditional() if not degrees[0]:
            return max(degrees)
        case classes.Power() if isinstance(power := expression.ufl_operands[1], classes.IntValue):
            return degrees[0] * int(power) if int(power) >= 0 else None
    return None

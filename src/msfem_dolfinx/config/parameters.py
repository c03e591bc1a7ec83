"""The named numbers that formulas use, which may themselves be formulas of each other."""

import graphlib
import keyword
from collections.abc import Mapping
from typing import Any

from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.values import number
from msfem_dolfinx.core.wording import describe
from msfem_dolfinx.formula.parser import names_in
from msfem_dolfinx.formula.tree import AXES

MAX_PARAMETERS = 1000


def evaluate_parameters(given: Any, origin: Origin) -> dict[str, float]:
    """The value of each parameter, in whichever order they were written."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise origin.error("parameters", f"expected names with values, not {describe(given)}")
    if len(given) > MAX_PARAMETERS:
        raise origin.error("parameters", f"there are more than the limit of {MAX_PARAMETERS}")

    values = dict.fromkeys(given, 0.0)
    uses: dict[str, set[str]] = {}
    name = ""
    try:
        for name in given:
            _check_name(name)
        for name, value in given.items():
            uses[name] = names_in(value, given) if isinstance(value, str) else set()
        # Sorted, so that every rank meets the same fault first.
        graph = {user: sorted(used) for user, used in uses.items()}
        for name in graphlib.TopologicalSorter(graph).static_order():
            values[name] = number(given[name], values)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        cause = f"it is defined by itself: {' uses '.join(cycle)}"
        raise origin.error(f"parameters.{cycle[0]}", cause) from None
    except ValueError as error:
        raise origin.error(f"parameters.{name}", str(error)) from None
    return values


def _check_name(name: object) -> None:
    if str(name)[:1].isdigit():
        raise ValueError(
            "a name cannot start with a digit; if a comma was meant as a decimal point, write a "
            "point"
        )
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError("a name may hold only letters, digits and _; write 'name: value'")
    if name in (*AXES, "pi", "\N{GREEK SMALL LETTER PI}") or (
        keyword.iskeyword(name) and name != "lambda"
    ):
        raise ValueError("this name already has a meaning in formulas")

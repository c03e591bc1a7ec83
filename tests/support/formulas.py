"""Random formulas."""

from msfem_dolfinx.formula.operations import UNARY_FUNCTIONS


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "x", "y", "2", "(-0.5)", "0"])
    a, b, c = (random_formula(rng, rng.integers(depth)) for _ in range(3))
    forms = [
        *(f"({a} {symbol} {b})" for symbol in "+-*/%^<"),
        *(f"({a} {symbol} {b})" for symbol in (">=", "==", "!=", "and", "or", "//")),
        *(f"{name}({a}, {b})" for name in ("min", "max", "hypot", "atan2")),
        *(f"({a}^{power})" for power in (2, 3, -1, -2, 0.5, -1.5, 0)),
        *(f"{name}({a})" for name in [*UNARY_FUNCTIONS, "-"]),
        *[f"where({a} < {b}, {c}, {a})"] * 3,
    ]
    return rng.choice(forms)

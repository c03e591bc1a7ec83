"""The formulas of a config as Python functions."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

_NAMES = {name: getattr(np, name) for name in ("sin", "exp", "tanh", "abs", "where")}
_NAMES |= {"max": np.maximum, "__builtins__": {}}
_COORDINATE = re.compile(r"\b[xyz]\b")


def has_formula(value: Any) -> bool:
    """Whether a config, or a part of one, has a formula that varies."""
    if isinstance(value, dict | list):
        return any(map(has_formula, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and bool(_COORDINATE.search(value))


def as_callables(value: Any, opaque: bool) -> Any:
    """With NumPy functions for those formulas. `opaque` ones work on plain numbers alone."""
    if isinstance(value, dict):
        return {key: as_callables(entry, opaque) for key, entry in value.items()}
    if isinstance(value, list):
        return [as_callables(entry, opaque) for entry in value]
    return _function(value, opaque) if has_formula(value) else value


def _function(text: str, opaque: bool) -> Callable[[np.ndarray], np.ndarray]:
    code = compile(text.replace("^", "**"), "a formula of the campaign", "eval")

    def function(x: np.ndarray) -> np.ndarray:
        if opaque:
            x = np.frombuffer(x.tobytes()).reshape(x.shape)
        return eval(code, _NAMES | {"x": x[0], "y": x[1], "z": x[2]})

    return function

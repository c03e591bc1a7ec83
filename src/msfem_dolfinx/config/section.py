"""The base of the schema's models, and the step from their faults to one message."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from msfem_dolfinx.config.expression import Expression
from msfem_dolfinx.config.messages import KeyedError, Origin
from msfem_dolfinx.core.wording import COMMA_HINT, describe, suggest


class Section(BaseModel):
    """A frozen mapping with fixed keys. A key with an empty value takes its default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, populate_by_name=True
    )
    # Keys that users may well try here, each with what to do instead.
    misplaced: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def from_mapping(
        cls, data: Any, parameters: Mapping[str, float], origin: Origin, key: str = ""
    ) -> Self:
        """Validates the data found at `key`, evaluating formulas. Raises `InputError`."""
        try:
            return cls.model_validate(data, context=parameters)
        except ValidationError as error:
            inner, cause = _first_fault(error)
            raise origin.error(".".join(filter(None, [key, inner])), cause) from None

    @classmethod
    def nested(cls, data: Any, parameters: Mapping[str, float], key: str) -> Self:
        """For a reader that finds the data under `key`. Raises `KeyedError`."""
        try:
            return cls.model_validate(data, context=parameters)
        except ValidationError as error:
            inner, cause = _first_fault(error)
            raise KeyedError(".".join(filter(None, [key, inner])), cause) from None

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def prepare(cls, data: Any) -> Any:
        """Turns the form that users write into a mapping of the fields."""
        return data

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        data, known = cls.prepare(data), cls.known_keys()
        if not isinstance(data, Mapping):
            raise ValueError(f"expected a mapping (keys: {', '.join(known)}), not {describe(data)}")
        for key in data:
            if key not in known and key not in cls.model_fields:
                raise KeyedError(key, cls.misplaced.get(key) or unknown_key(key, known))
        return {key: value for key, value in data.items() if value is not None}

    def resolved(self) -> dict[str, Any]:
        """Every key with its value or default, ready for JSON.

        Unless it holds Python objects, which a few words stand for, it loads again as it was.
        """
        return {key: plain(value) for key, (_, value) in zip(self.known_keys(), self, strict=True)}

    def is_default(self, name: str) -> bool:
        field = type(self).model_fields[name]
        default = field.get_default(call_default_factory=True)
        return not field.is_required() and _same(getattr(self, name), default)

    def __eq__(self, other: object) -> bool:
        # Unlike pydantic's, this ignores where the values came from and can compare arrays.
        return type(self) is type(other) and all(
            _same(value, getattr(other, name)) for name, value in self
        )

    def __hash__(self) -> int:
        return hash(type(self))


def unknown_key(key: object, known: Iterable[str]) -> str:
    """The cause to give for a key, which often is the tail of a value that YAML cut at a comma."""
    text = str(key)
    if text[:1].isdigit():
        return "unknown key; if a comma was meant as a decimal point, write a point"
    if text.count(")") != text.count("("):
        return f"unknown key; {COMMA_HINT}"
    if ":" in text or "=" in text:
        return "unknown key; write 'key: value', with a space after the colon"
    if text.partition(".")[0] in known:
        return "unknown key; dotted keys are for --set and study, so nest this one"
    return f"unknown key; {suggest(text, known)}"


def plain(value: Any) -> Any:
    """A value as JSON can hold it."""
    match value:
        case Section():
            return value.resolved()
        case Expression():
            return value.given
        case np.generic():
            return plain(value.item())
        case np.ndarray():
            return f"<array of {value.dtype}, shape {value.shape}>"
        case float() if not np.isfinite(value):
            return str(value)
        case None | int() | float() | str():
            return value
        case Path():
            return str(value)
        case Mapping():
            return {str(key): plain(item) for key, item in value.items()}
        case list() | tuple():
            return [plain(item) for item in value]
    return f"<{type(value).__name__}>"


def _same(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first is second or np.array_equal(first, second)
    return first == second


def _first_fault(error: ValidationError) -> tuple[str, str]:
    """The dotted key and the cause."""
    fault = error.errors(include_url=False)[0]
    key = [str(part) for part in fault["loc"] if part != "[key]"]
    raised = fault.get("ctx", {}).get("error")
    if isinstance(raised, KeyedError):
        key.append(raised.key)
    if isinstance(raised, ValueError):
        cause = str(raised)
    elif fault["type"] == "missing":
        cause = "this key is required"
    else:
        wanted = {"dict_type": "a mapping", "bool_type": "true or false"}.get(
            fault["type"].replace("parsing", "type"), fault["msg"].removeprefix("Input should be ")
        )
        cause = f"expected {wanted}, not {describe(fault['input'])}"
    return ".".join(key), cause

"""Resolved configs are compared and hashed by the values that differ from the defaults.

A key that has its default value thus never matters, and one may be added to the schema without
estranging what was stored before.
"""

from collections.abc import Iterator
from typing import Any, TypeAliasType, get_args, get_origin

from msfem_dolfinx.config.queries import Query
from msfem_dolfinx.config.schema import Config
from msfem_dolfinx.config.section import Section, plain
from msfem_dolfinx.config.values import ByRegion, Named


class _Answered(Section):
    """What stands for the config in the summary of `msfem online`."""

    store: Config
    queries: list[Query]


def without_defaults(resolved: Any, kind: Any = Config | _Answered) -> Any:
    """A resolved config, or a part of one with this annotation, less its default values."""
    if isinstance(resolved, list):
        return [without_defaults(item, kind) for item in resolved]
    if not isinstance(resolved, dict):
        return resolved
    if get_origin(kind) in (Named, ByRegion):
        return {name: without_defaults(item, *get_args(kind)) for name, item in resolved.items()}
    if isinstance(kind, type) and issubclass(kind, Section):
        return _section_without_defaults(resolved, kind)
    for member in [kind.__value__] if isinstance(kind, TypeAliasType) else get_args(kind):
        resolved = without_defaults(resolved, member)
    return resolved


def _section_without_defaults(resolved: dict[str, Any], kind: type[Section]) -> dict[str, Any]:
    kept = dict(resolved)
    for key, field in zip(kind.known_keys(), kind.model_fields.values(), strict=True):
        if key in kept:
            default = plain(field.get_default(call_default_factory=True))
            kept[key] = without_defaults(kept[key], field.annotation)
            if not field.is_required() and kept[key] == without_defaults(default, field.annotation):
                del kept[key]
    return kept


def holds_object(resolved: object) -> bool:
    """Whether a value of a resolved config stands for a Python object, as `<callable f>` does."""
    if isinstance(resolved, dict):
        resolved = list(resolved.values())
    if isinstance(resolved, list):
        return any(map(holds_object, resolved))
    return isinstance(resolved, str) and resolved.startswith("<") and resolved.endswith(">")


def differences(old: Any, new: Any, by_name: bool = False) -> list[str]:
    """The dotted keys in which two resolved configs may differ.

    `by_name` takes Python objects of one name for equal.
    """

    def compare(old: Any, new: Any, key: str) -> Iterator[str]:
        if isinstance(old, dict) and isinstance(new, dict):
            for name in sorted(old.keys() | new.keys()):
                # A section that is all defaults is absent, but the key within it is wanted.
                absent: Any = {} if old.get(name) or new.get(name) else ...
                inner = f"{key}.{name}".lstrip(".")
                yield from compare(old.get(name, absent), new.get(name, absent), inner)
        elif old != new or isinstance(old, bool) != isinstance(new, bool):
            yield key or "every key"
        elif not by_name and holds_object(new):
            yield f"{key} for all one can tell, as it is a Python object"

    return list(compare(without_defaults(plain(old)), without_defaults(plain(new)), ""))

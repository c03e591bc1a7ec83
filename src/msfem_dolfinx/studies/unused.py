"""Swept keys that change no case. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.studies.cases import NAME, Case, Setting
from msfem_dolfinx.studies.identity import Identities


def unused_keys(cases: Sequence[Case]) -> list[str]:
    """A warning for each key whose values all give the same case, wherever it is set."""
    options: dict[str, dict[str, Setting]] = {}
    for case in cases:
        for setting in case.settings:
            options.setdefault(setting.key, {}).setdefault(repr(setting.value), setting)
    names = Identities()
    return [
        f"{cases[0].base.where('study')}: no case uses {key}, so its values change nothing."
        for key, settings in options.items()
        if key != NAME and len(settings) > 1
        if not any(_uses(cases, key, list(settings.values()), names))
    ]


def _uses(
    cases: Sequence[Case], key: str, options: list[Setting], names: Identities
) -> Iterator[bool]:
    """For each case with the key, whether another of the options would make it a different one."""

    def meaning(case: Case, option: Setting) -> str:
        settings = tuple(option if own.key == key else own for own in case.settings)
        try:
            return names.of_meaning(replace(case, settings=settings).config())
        except InputError as error:
            return f"{option.place}: {error}"

    for case in cases:
        for own in (own for own in case.settings if own.key == key):
            # In a product, some case has each option, and so each is compared with the first.
            other = options[1] if repr(own.value) == repr(options[0].value) else options[0]
            yield meaning(case, own) != meaning(case, other)

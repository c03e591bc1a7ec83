"""The loads that a stored offline stage is asked to answer."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from msfem_dolfinx.config.keys import with_absolute_paths
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.problem import Boundary, QuantitySection, WellSection, expanded_sums
from msfem_dolfinx.config.schema import Config
from msfem_dolfinx.config.section import Section, unknown_key
from msfem_dolfinx.config.source import Source, read_source
from msfem_dolfinx.config.values import Name, Named, Parameters, read_by
from msfem_dolfinx.config.yaml_file import read_mapping
from msfem_dolfinx.core.wording import describe

_FIXED = "the store fixes this key, so a change to it needs another offline stage"


def _correct(value: Any, parameters: Parameters) -> bool | str:
    if not isinstance(value, bool) and not (isinstance(value, str) and value == "auto"):
        raise ValueError(f"expected auto, true or false, not {describe(value)}")
    return value


class Query(Section):
    """One load. A key that is None keeps the value that the store was made with."""

    name: Name
    source: Annotated[Source | None, read_by(read_source)] = None
    wells: Named[WellSection] | None = None
    boundary: Boundary | None = None
    quantities: Named[QuantitySection] | None = None
    correct: Annotated[bool | Literal["auto"], read_by(_correct)] = "auto"

    misplaced: ClassVar[Mapping[str, str]] = dict.fromkeys(Config.known_keys(), _FIXED)

    @model_validator(mode="after")
    def _check_sums(self) -> Self:
        expanded_sums(self.quantities or {})
        return self


def load_queries(
    source: str | Path | Mapping[str, Any] | Sequence[Any], parameters: Mapping[str, float]
) -> list[Query]:
    """Reads and validates queries. One without a name is called `query-N`, counting from 1.

    Args:
        source: a YAML file or a mapping with the key `queries`, or that list itself.
        parameters: those of the stored configuration, for use in formulas.
    """
    document: Mapping[str, Any]
    if isinstance(source, str | os.PathLike):
        (document, origin), folder = read_mapping(source), Path(source).absolute().parent
    else:
        document = source if isinstance(source, Mapping) else {"queries": source}
        origin, folder = Origin("queries"), Path.cwd()
    for key in document:
        if key in Query.model_fields:
            raise origin.error(key, "belongs in a query: write queries: [{name: a, ...}]")
        if key != "queries":
            raise origin.error(str(key), Query.misplaced.get(key) or unknown_key(key, ["queries"]))
    entries = document.get("queries")
    if not isinstance(entries, list | tuple) or not entries:
        cause = f"expected a list of one query or more, not {describe(entries)}"
        raise origin.error("queries", cause)

    queries: dict[str, Query] = {}
    for index, entry in enumerate(entries):
        if isinstance(entry, Mapping) and entry.get("name") is None:
            entry = {**entry, "name": f"query-{index + 1}"}
        entry = with_absolute_paths(entry, folder, {})
        query = Query.from_mapping(entry, parameters, origin, f"queries.{index}")
        if query.name in queries:
            cause = f"the name {describe(query.name)} is given twice"
            raise origin.error(f"queries.{index}.name", cause)
        queries[query.name] = query
    return list(queries.values())

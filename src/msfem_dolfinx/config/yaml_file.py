"""YAML as configs need it: plain data, numbers as people write them, and no repeated key."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import yaml

from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.core.wording import describe

MAX_BYTES = 4 * 2**20
MAX_VALUES = 500_000  # counted with every alias written out
MAX_DEPTH = 40

_TAG = "tag:yaml.org,2002:"
# YAML 1.1 reads 1e-3 as text, 010 as 8, 1:30 as 90 and a key `no` as false. These rules do not.
_PLAIN_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+(_[0-9]{3})*",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf)|\.(nan|NaN)",
    "merge": r"<<",
}


def read_yaml(path: str | Path) -> dict[str, Any]:
    """The mapping in a YAML file."""
    return read_mapping(path)[0]


def read_mapping(path: str | Path) -> tuple[dict[str, Any], Origin]:
    """The mapping in a YAML file, and the lines of its keys."""
    data, origin = parse_yaml(read_text(path, MAX_BYTES, comment="#"), str(path))
    if data is None:
        raise InputError(f"{path}: the file is empty")
    if not isinstance(data, dict):
        raise InputError(f"{path}: expected lines of the form 'key: value', not {describe(data)}")
    return data, origin


def parse_yaml(text: str, name: str) -> tuple[Any, Origin]:
    """The data in a YAML text, and the lines of its keys. Messages start with `name`."""
    # Text pasted from a web page is indented with no-break spaces, and YAML allows no tab even
    # after a value. Only a tab that indents is ambiguous.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    text = "\n".join(_without_inner_tabs(line) for line in text.split("\n"))
    try:
        loader = _Loader(text)
        root = loader.only_document()
        if root is None:
            return None, Origin(name)
        lines: dict[str, int | None] = dict(loader.key_lines(root, "", 0))
        return loader.construct_document(root), Origin(name, lines)
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error, name)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}, line {line}: a control character is not allowed") from None


def _without_inner_tabs(line: str) -> str:
    content = line.lstrip(" \t")
    if not content or content.startswith("#"):
        return line.replace("\t", " ")
    return line[: len(line) - len(content)] + content.replace("\t", " ")


def _explain(error: yaml.MarkedYAMLError, name: str) -> str:
    cause = error.problem or "this is not valid YAML"
    if "'\\t'" in cause:
        cause = "a tab indents this line; YAML needs spaces"
    elif error.context and error.context_mark:
        cause = f"{cause} ({error.context} from line {error.context_mark.line + 1})"
    return f"{name}, line {error.problem_mark.line + 1 if error.problem_mark else 1}: {cause}"


def _fault(mark: Any, cause: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=cause, problem_mark=mark)


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        None: [(_TAG + tag, re.compile(f"(?:{form})$")) for tag, form in _PLAIN_SCALARS.items()]
    }
    depth = 0
    values = 0

    def only_document(self) -> yaml.Node | None:
        root = None
        while self.check_node():
            node = self.get_node()
            if node is not None and node.tag != _TAG + "null":
                if root is not None:
                    raise _fault(node.start_mark, "a second document starts here; keep only one")
                root = node
        return root

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _fault(self.get_mark(), f"the nesting is deeper than the limit of {MAX_DEPTH}")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def key_lines(self, node: yaml.Node, prefix: str, depth: int) -> Iterator[tuple[str, int]]:
        """Walks the document with its aliases written out, checking its size and its keys."""
        self.values += 1
        if self.values > MAX_VALUES:
            raise _fault(node.start_mark, f"there are more values than the limit of {MAX_VALUES:,}")
        if depth > MAX_DEPTH:
            raise _fault(node.start_mark, f"aliases nest deeper than the limit of {MAX_DEPTH}")
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                yield f"{prefix}{index}", item.start_mark.line + 1
                yield from self.key_lines(item, f"{prefix}{index}.", depth + 1)
        elif isinstance(node, yaml.MappingNode):
            seen: dict[object, int] = {}
            for key_node, value in node.value:
                if not isinstance(key_node, yaml.ScalarNode):
                    raise _fault(key_node.start_mark, "a key must be a word or a number")
                key = "<<" if key_node.tag == _TAG + "merge" else self.construct_object(key_node)
                if key in seen:
                    cause = f"the key {describe(key)} is given twice, first on line {seen[key]}"
                    raise _fault(key_node.start_mark, cause)
                seen[key] = key_node.start_mark.line + 1
                dotted = f"{prefix}{key_node.value[:200]}"
                yield dotted, seen[key]
                yield from self.key_lines(value, f"{dotted}.", depth + 1)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        tag = node.tag.removeprefix(_TAG)
        expected = {"map": yaml.MappingNode, "seq": yaml.SequenceNode}.get(tag, yaml.ScalarNode)
        if tag not in ("map", "seq", "str", *_PLAIN_SCALARS) or not isinstance(node, expected):
            raise _fault(node.start_mark, f"the tag {describe(tag)} is not allowed here")
        try:
            return int(node.value) if tag == "int" else super().construct_object(node, deep)
        except (ValueError, LookupError):
            raise _fault(node.start_mark, f"cannot read {describe(node.value)} as {tag}") from None

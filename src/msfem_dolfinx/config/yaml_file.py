"""YAML 1.2 as configs need it: plain data of a bounded size, and the line of each key."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, SafeConstructor, ScalarNode, SequenceNode
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.scanner import Scanner

from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.core.wording import describe

MAX_BYTES = 4 * 2**20
MAX_VALUES = 500_000  # counted with every alias written out
MAX_DEPTH = 40

_TAG = "tag:yaml.org,2002:"
_SCALAR_TAGS = ("str", "int", "float", "bool", "null", "timestamp", "value")
# A name such as 2024_01 or 0x1 must not turn into another. As a formula it is still a number.
_NAME_OF_DIGITS = re.compile(r"^[-+]?0[box]|_(?![0-9]{3}(_|$))")
# The dotted keys whose last step, or whose value, is a name even if it looks like 007 or 1.10.
_IS_NAME = re.compile(r"(^|\.)(quantities|wells|sum|regions|boundary|names|slits|remove)\.$")
_HAS_NAME = re.compile(
    r"(^|\.)([0-9]+\.name|adapt\.quantity|quantities\..+\.(mean|flux|max|min|part|region))$"
)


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
    yaml = YAML(typ="safe", pure=True)
    yaml.Scanner, yaml.Resolver, yaml.Constructor = _Scanner, _Resolver, _Constructor
    yaml.max_depth = MAX_DEPTH
    yaml.composer.warn_double_anchors = False
    try:
        roots = [root for root in yaml.compose_all(text) if root.tag != _TAG + "null"]
        if not roots:
            return None, Origin(name)
        if len(roots) > 1:
            raise _fault(roots[1], "a second document starts here; keep only one")
        lines: dict[str, int | None] = dict(yaml.constructor.key_lines(roots[0], "", 0))
        return yaml.constructor.construct_document(roots[0]), Origin(name, lines)
    except MarkedYAMLError as error:
        raise InputError(_explain(error, name)) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}, line {line}: a control character is not allowed") from None
    except (AssertionError, ValueError, OverflowError) as error:  # a bad version or escape
        raise InputError(f"{name}: this is not YAML 1.2 ({error})") from None


def format_yaml(data: Any, one_line: bool = False) -> str:
    """Plain data as YAML, with the keys in their order."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width = (True, MAX_BYTES) if one_line else (None, 120)
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(data, text)
    return text.getvalue().strip()


def _without_inner_tabs(line: str) -> str:
    content = line.lstrip(" \t")
    if not content or content.startswith("#"):
        return line.replace("\t", " ")
    return line[: len(line) - len(content)] + content.replace("\t", " ")


def _explain(error: MarkedYAMLError, name: str) -> str:
    cause = error.problem or "this is not valid YAML"
    if "'\\t'" in cause:
        cause = "a tab indents this line; YAML needs spaces"
    elif isinstance(error, MaxDepthExceededError):
        cause = f"the nesting is deeper than the limit of {MAX_DEPTH}"
    elif error.context and error.context_mark:
        cause = f"{cause} ({error.context} from line {error.context_mark.line + 1})"
    return f"{name}, line {error.problem_mark.line + 1 if error.problem_mark else 1}: {cause}"


def _fault(node: Node, cause: str) -> MarkedYAMLError:
    return MarkedYAMLError(problem=cause, problem_mark=node.start_mark)


def _keep_as_typed(name: Node) -> None:
    """A plain whole number may be a mesh's tag, and reads the same anyway."""
    is_number = isinstance(name, ScalarNode) and name.tag in (_TAG + "int", _TAG + "float")
    if is_number and not re.fullmatch("0|-?[1-9][0-9]*", name.value):
        name.tag = _TAG + "str"


class _Scanner(Scanner):
    def scan_plain(self) -> Any:
        """Leaves the colon out of the key in `{cells:[4,8]}`, as typed on a command line."""
        token, reader = super().scan_plain(), self.reader
        is_key = self.flow_context[-1:] == ["{"] and token.value[1:].endswith(":")
        if is_key and reader.peek() in ",[{}":
            token.value = token.value[:-1]
            reader.pointer, reader.index = reader.pointer - 1, reader.index - 1
            reader.column -= 1
        return token


class _Resolver(VersionedResolver):
    processing_version = (1, 2)  # even below `%YAML 1.1`, where the formula y would be true


class _Constructor(SafeConstructor):
    values = 0

    def key_lines(self, node: Node, prefix: str, depth: int) -> Iterator[tuple[str, int]]:
        """Walks the document with its aliases written out, checking its size and its keys."""
        self.values += 1
        if self.values > MAX_VALUES:
            raise _fault(node, f"there are more values than the limit of {MAX_VALUES:,}")
        if depth > MAX_DEPTH:
            raise _fault(node, f"aliases nest deeper than the limit of {MAX_DEPTH}")
        if isinstance(node, SequenceNode):
            for index, item in enumerate(node.value):
                yield f"{prefix}{index}", item.start_mark.line + 1
                yield from self.key_lines(item, f"{prefix}{index}.", depth + 1)
        elif isinstance(node, MappingNode):
            seen: dict[object, int] = {}
            for key_node, value in node.value:
                if not isinstance(key_node, ScalarNode):
                    raise _fault(key_node, "a key must be a word or a number")
                dotted = f"{prefix}{key_node.value[:200]}"
                if _IS_NAME.search(prefix):
                    _keep_as_typed(key_node)
                if _HAS_NAME.search(dotted):
                    is_list = isinstance(value, SequenceNode) and dotted.endswith("flux")
                    for name in value.value if is_list else [value]:
                        _keep_as_typed(name)
                key = "<<" if key_node.tag == _TAG + "merge" else self.construct_object(key_node)
                if key in seen:
                    cause = f"the key {describe(key)} is given twice, first on line {seen[key]}"
                    raise _fault(key_node, cause)
                seen[key] = key_node.start_mark.line + 1
                yield dotted, seen[key]
                yield from self.key_lines(value, f"{dotted}.", depth + 1)

    def construct_object(self, node: Node, deep: bool = False) -> Any:
        tag = str(node.tag).removeprefix(_TAG)
        expected = {"map": MappingNode, "seq": SequenceNode}.get(tag, ScalarNode)
        if tag not in ("map", "seq", *_SCALAR_TAGS) or not isinstance(node, expected):
            raise _fault(node, f"the tag {describe(tag)} is not allowed here")
        is_name = tag in ("int", "float") and _NAME_OF_DIGITS.search(node.value)
        if is_name or tag in ("timestamp", "value"):  # a date, or a lone =
            return node.value
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError):
            raise _fault(node, f"cannot read {describe(node.value)} as {tag}") from None

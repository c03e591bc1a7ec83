"""Text and YAML files as people save them."""

import gzip
import tracemalloc

import pytest

from msfem_dolfinx.config import load_config
from msfem_dolfinx.config.yaml_file import format_yaml, parse_yaml, read_mapping
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text

TEXT = "# 5 \u00b5m voxels\ncoefficient: 1e-3\nfine:\n  degree: 2\n"
SAVINGS = {
    "utf-8": TEXT.encode(),
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be": f"\ufeff{TEXT}".encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": TEXT.replace("\n", "\r").encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16"), mtime=0),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "case.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_same_text(saved, saving):
    path = saved(SAVINGS[saving])
    assert read_text(path) == TEXT
    assert load_config(path).coefficient.entries.constant == 0.001


def read_yaml(path):
    return read_mapping(path)[0]


def test_size_limits_hold_before_the_text_is_in_memory(saved):
    assert read_text(saved("12345"), max_bytes=5) == "12345"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read_text(saved("12345"), max_bytes=4)
    path = saved(gzip.compress(b"1" * 30_000_000, compresslevel=1))
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 20,000,000 bytes"):
        read_text(path, max_bytes=20_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_files_that_cannot_be_opened(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml: no such file"):
        load_config(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="cannot be read"):
        load_config(tmp_path)


def test_scalars_mean_what_they_say(saved):
    data = read_yaml(
        saved("a: [1e-3, 1E3, -.5, 010, 1_000, 1:30, 2024-01-02, 10-20]\nno:\ton\t# c")
    )
    assert data == {"a": [0.001, 1000, -0.5, 10, 1000, "1:30", "2024-01-02", "10-20"], "no": "on"}


def test_names_of_digits_stay_names_and_are_numbers_where_one_is_needed(saved):
    assert read_yaml(saved("2024_01: [0x1, 1_0.5, =]")) == {"2024_01": ["0x1", "1_0.5", "="]}
    for text, number in {"1_0.5": 10.5, ".5e3": 500, "1.0D-03": 0.001, "010": 10}.items():
        config = load_config({"coefficient": 1}, [f"coefficient={text}"])
        assert config.coefficient.entries.constant == number


def test_an_older_version_of_yaml_changes_no_meaning(saved):
    data = read_yaml(saved("%YAML 1.1\n---\na: [y, no, 010, 1e3, 1:30]"))
    assert data == {"a": ["y", "no", 10, 1000, "1:30"]}


def test_a_value_may_be_empty_inside_braces(saved):
    assert read_yaml(saved("a: {b:, c:}")) == {"a": {"b": None, "c": None}}


@pytest.mark.parametrize(
    ("words", "page"), [("厚さ、単位…", "shift-jis"), ("Größe für à", "cp850")]
)
def test_comments_may_be_in_any_code_page(saved, words, page):
    assert read_yaml(saved(f"a: 1 # {words} b: 2\n".encode(page))) == {"a": 1}


@pytest.mark.parametrize("one_line", [False, True])
def test_written_yaml_reads_back_in_its_order(saved, one_line):
    data = {"z": [1e-5, "no", "1_2", "010", None], "a": {"µ": "max(x, y) + " * 30 + "1"}}
    text = format_yaml(data, one_line)
    assert list(read_yaml(saved(text)).items()) == list(data.items())
    assert ("\n" not in text) == one_line


def test_anchors_merges_and_document_marks(saved):
    data = read_yaml(saved("---\na: &a {p: 1, q: 2}\nb: {<<: *a, q: 3}\n---\n"))
    assert data == {"a": {"p": 1, "q": 2}, "b": {"p": 1, "q": 3}}


GROWING_ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(35)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key 'a' is given twice, first on line 1"),
        ("a: {1: x, 01: y}", "the key 1 is given twice"),
        ("a:\n\tb: 1", "line 2: a tab indents"),
        ("a: [1, 2\nb: 3", "line 2: .* from line 1"),
        ("a: 1\n---\nb: 2", "line 3: a second document"),
        ("a: !!python/name:os.sep ''", "the tag .* is not allowed"),
        ("a: !!int one", "cannot read 'one'"),
        ("a: {{b}}", "a key must be a word or a number"),
        ("a: 1\nb: \x07", "line 2: a control character"),
        ("a: &a [*a]", "aliases nest deeper"),
        (GROWING_ALIASES, "more values than the limit"),
        ("a: " + "[" * 500, "deeper than the limit"),
        ("# nothing\n", "the file is empty"),
        ("- 1", "'key: value', not a list"),
        (b"a: 1\nb: \xe9t\xe9.npy", "line 2: .* save the file as UTF-8"),
        (TEXT.encode("utf-16-le"), "UTF-16 without a byte-order mark; save text as UTF-8"),
        (b"\xef\xbb\xbfa: 1 # \xb5m", "marked as UTF-8"),
        (b"", "the file is empty"),
        ("%YAML 1.3\n---\na: 1", "not YAML 1.2"),
        ('a: "\\U99999999"', "not YAML 1.2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary file"),
        (TEXT.encode("utf-16")[:-1], "marked as UTF-16"),
        (SAVINGS["gzip"][:-9], "damaged or cut short"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_faults(saved, content, message):
    with pytest.raises(InputError, match=rf"case\.yaml.*{message}"):
        read_yaml(saved(content))


@pytest.mark.parametrize(
    "text", ["{a:[4,8],b:{c: 1},d:}", "{d:,a:[4, 8], b:{c: 1}}", "{a: [4, 8], b: {c: 1}, d: }"]
)
def test_a_bracket_may_follow_a_colon_at_once(text):
    assert parse_yaml(text, "--set")[0] == {"a": [4, 8], "b": {"c": 1}, "d": None}

"""Text and YAML files as people save them."""

import gzip
import tracemalloc

import pytest

from msfem_dolfinx.config import load_config, read_yaml
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text

TEXT = "# 5 \u00b5m voxels\ncoefficient: 1e-3\nfine:\n  degree: 2\n"
SAVINGS = {
    "utf-8": TEXT.encode(),
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "utf-32-le without a mark": TEXT.encode("utf-32-le"),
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
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary file"),
        (TEXT.encode("utf-16")[:-1], "marked as UTF-16"),
        (SAVINGS["gzip"][:-9], "damaged or cut short"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_faults(saved, content, message):
    with pytest.raises(InputError, match=rf"case\.yaml.*{message}"):
        read_yaml(saved(content))

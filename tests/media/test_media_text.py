"""Tables and decks as people save them: the clean file's values, or a message with the cause."""

import numpy as np
import pytest
from test_media import medium
from test_media_voxels import whole

from msfem_dolfinx.core.errors import InputError

TABLE = "1.5,0.001,7\n1234.5,20,0.25\n"
VALUES = [[1.5, 0.001, 7], [1234.5, 20, 0.25]]
DECK = """\
RUNSPEC
TITLE
  End of field life, café
DIMENS
  2 1 3 /
FIELD
GRID
RPTGRID
  PERMX
  DX /
DX
  10 30 / the top layer serves for all
DY
  6*20 /
DZ
  2*1.5 2*2 -- a comment / with a slash
  2*4/
TOPS
  2*1000 /
PERMX
  1.5 1234.5 .001
  2*7.25 12 /
COPY
  'PERMX' 'PERMY' /
  PERMX PERMZ /
/
MULTIPLY
  PERMZ 0.5 /
/
"""
PERMX = np.array([[1.5, 0.001, 7.25], [1234.5, 7.25, 12]])
RESAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n"),
    "no final newline": str.rstrip,
    "lower case": str.lower,
    "fortran": lambda text: text.replace("1234.5", "1.2345D+03").replace("1.5", "15e-1"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="k.csv", **keys):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return medium({"file": tmp_path / name, **keys})

    return read


@pytest.mark.parametrize("keys", [{}, {"shape": [3, 2]}])
@pytest.mark.parametrize(
    "content",
    [
        *(resave(TABLE) for resave in RESAVINGS.values()),
        "1,5;0,001;7\n;;\n1234,5;20;0,25\n",
        "sep=;\n1.5;0.001;7;\n1234.5;20;0.25;\n",
        "1,5\t0,001\t7\n1234,5\t20\t0,25\n",
        "1,5  0,001  7\n1234,5  20  0,25\n",
        '"1,5","0,001",7\n"1234,5",20,"0,25"\n',
        "1.5, 0.001, 7 # top\n# between\n1234.5, 20, 0.25\n",
        "Layer 85\n\n" + TABLE,
        "Permeability; layer 85, in mD\n" + TABLE,
        "2024 survey of the north field\n" + TABLE,
    ],
)
def test_resaved_tables(read, content, keys):
    assert whole(read(content, **keys)).T.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1.5 0.001 7 1234.5\n20 0.25", {}),
        ("k\n1,5\n0,001\n7\n1234,5\n20\n0,25", {}),
        ("".join(f"cell{n},{k},ok\n" for n, k in enumerate(np.ravel(VALUES))), {"columns": 1}),
        ("n;Kx\n-;-\n" + "".join(f"1;{k}\n" for k in np.ravel(VALUES)), {"columns": "kx"}),
    ],
)
def test_lists_of_voxels(read, content, keys):
    assert whole(read(content, shape=[3, 2], **keys)).T.tolist() == VALUES


def test_columns_give_tensors(read):
    rows = "9,2,1,1,3\n9,4,0,0,5\n" * 2
    assert whole(read(rows, shape=[2, 2], columns=[4, 1]))[:, 0].tolist() == [[3, 2], [5, 4]]
    assert whole(read(rows, shape=[2, 2], columns=[1, 2, 3, 4]))[0, 0].tolist() == [[2, 1], [1, 3]]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "no rows of numbers"),
        ("1.5,,7\n1,2,3\n", {}, "line 1, field 2: the cell is empty"),
        ("n/a,2,3\n1,2,3\n", {}, "line 1, field 1: 'n/a' is not a number"),
        ("x,2,3\n1,2,3\n", {}, "line 1, field 1: 'x' is not a number"),
        ("about 1.5,2,3\n1,2,3\n", {}, "line 1, field 1: 'about 1.5' is not a number"),
        ("1.5,2\n1_0,2\n", {}, "line 2, field 1"),
        ("1.5,2\n#N/A,2\n3,4\n", {}, "line 2, field 1"),
        ("1.5,2\n3,?\n", {"columns": 1}, "line 2, field 2"),
        ("1,2,3\n1,2\n1,2,3\n", {}, "line 2: has 2 numbers where other rows have 3"),
        ("1,234;5\n6;7\n", {}, "could mark decimals or thousands"),
        ("1.234;5\n6;7\n", {}, "could mark decimals or thousands"),
        ("1.234;5,5\n6;7\n", {}, "one decimal mark"),
        ("1.234,5;5\n6;7\n", {}, "without thousands separators"),
        ("1,5\n2,5\n3,5\n4,5\n", {"shape": [2, 2]}, "decimal comma"),
        ("1,5\n2,5\n3,5\n4,5\n", {"shape": [2, 2], "columns": 0}, "decimal comma"),
        ("kx,ky\n1,5,2,5\n3,5,4,5\n", {"columns": 0}, "commas seem to mark decimals"),
        ("0,1,2\n4,5,6\n7,8,9\n", {"floor": 1}, "may be column numbers"),
        (TABLE, {"shape": [2, 3]}, "2 rows of 3 numbers.*`order: xy`"),
        (TABLE, {"shape": [4, 2]}, "has 6 numbers in 2 rows.*needs 8"),
        (TABLE, {"columns": 3}, "no column 3"),
        (TABLE * 2, {"shape": [2, 2]}, "say which to use with `columns`"),
        (TABLE * 50, {}, "give `shape`"),
        (TABLE, {"format": "spe10"}, "needs 3,366,000"),
    ],
)
def test_tables_that_are_wrong_or_ambiguous(read, content, keys, message):
    with pytest.raises(InputError, match=f"k.csv.*{message}"):
        read(content, **keys)


@pytest.mark.parametrize("resave", [str, *RESAVINGS.values()])
def test_resaved_decks(read, resave):
    deck = read(resave(DECK), "k.DATA")
    assert deck.axes == ("x", "z")
    assert [faces.tolist() for faces in deck.faces] == [[0, 10, 40], [0, 1.5, 3.5, 7.5]]
    assert np.array_equal(whole(deck), np.stack([PERMX, PERMX / 2], axis=-1))
    assert "units: lengths in ft, values in mD" in deck.description
    assert not deck.warnings


def test_includes_boxes_and_operations(read, tmp_path):
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "edit.inc").write_text(
        "BOX\n 2 2 1 1 1 2 /\nPERMX\n 1* 100 /\nADD\n PERMX 1 /\n/\nENDBOX\n"
        "SKIP\nEQUALS\n 'PERMX' 0 /\n/\nENDSKIP\n"
        "EQUALS\n PERMX 3 1 1 2* 3 3 /\n PERMZ 4 /\n/\nMAXVALUE\n PERMX 1000 /\n/\n"
    )
    for name in ("'more/edit.inc' /", "more/edit.inc/", "-- edits\n 'more\\edit.inc'\n/"):
        deck = read(f"{DECK}INCLUDE\n {name}\nPROPS\nPERMX\n 6*1 /\n", "k.DATA")
        assert whole(deck)[..., 0].tolist() == [[1.5, 0.001, 3], [1000, 101, 12]]
        assert whole(deck)[0, 2, 1] == 4


def corner_point(change=lambda pillars, corners: None):
    """Two by two by two uneven cells, far from the origin and with y falling."""
    pillars = np.array(
        [[[[x, y, 0], [x, y, 9]] for x in (5e5, 5e5 + 1, 5e5 + 4)] for y in (70, 60, 30)]
    )
    corners = np.repeat([2000.0, 2002, 2002, 2007], 16).reshape(4, 4, 4)
    change(pillars, corners)
    coord, zcorn = (" ".join(map(str, values.flat)) for values in (pillars, corners))
    return f"SPECGRID\n2 2 2 1 F /\nCOORD\n{coord} /\nZCORN\n{zcorn} /\nPERMX\n1 2 3 4 5 6 7 8 /\n"


def test_corner_point_grid(read):
    grid = read(corner_point(), "k.grdecl")
    assert [faces.tolist() for faces in grid.faces] == [[0, 1, 4], [0, 10, 40], [0, 2, 7]]
    assert grid.sample(np.array([[2, 5, 1], [0.5, 20, 1], [0.5, 5, 3]])).tolist() == [2, 3, 5]
    assert "no PERMY or PERMZ" in grid.warnings[0]


@pytest.mark.parametrize(
    ("array", "index", "message"),
    [
        (1, np.s_[:, :, 2:], "line 5, ZCORN: .*is faulted"),
        (1, np.s_[:, :, 3], "line 5, ZCORN: .*dips"),
        (1, np.s_[2], "layer 2, at 2002.5, does not touch"),
        (0, np.s_[1, 1, 1, 0], "line 3, COORD: pillar I, J = 2, 2 is not vertical"),
        (0, np.s_[2, :, :, 0], "rotated or distorted"),
    ],
)
def test_grids_that_are_not_cartesian(read, array, index, message):
    def shift(*arrays):
        arrays[array][index] += 0.5

    with pytest.raises(InputError, match=message):
        read(corner_point(shift), "k.grdecl")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2*7.25", "7.25", "line 20, PERMX: has 5 values.*needs 6"),
        ("2*7.25", "99999999999999*7.25", "line 22, PERMX: has more than the 6"),
        ("2*7.25", "2*7,25", "line 22, PERMX: .*decimal points"),
        ("2*7.25", "2*", "PERMX has no value in 2 of 6 cells, first I, J, K = 2, 1, 2"),
        ("12 /", "12", "line 20, PERMX: no slash ends it before COPY"),
        ("12 /", "12 /\n 13 /", "line 23, PERMX: more data follow"),
        ("2*1000", "1000 1001", "line 18, TOPS: .*dips"),
        ("2*1000", "2*1000 2*1002 2*1004", "TOPS: the top of layer 2, at 1002, does not touch"),
        ("2*1.5", "1.5 1.6", "line 15, DZ: differs.*I, J, K = 2, 1, 1"),
        ("10 30", "10 0", "DX: .*not positive"),
        ("DY\n  6*20 /\n", "", "no DY"),
        ("2 1 3", "9000 9000 9000", "line 4, DIMENS: .*limit"),
        ("DIMENS\n  2 1 3 /", "", "no DIMENS or SPECGRID"),
        ("TOPS", "INCLUDE\n k.DATA /\nTOPS", "includes itself"),
        ("TOPS", "INCLUDE\n gone.inc /\nTOPS", "line 19, INCLUDE: no such file"),
        ("TOPS", "BOX\n 1 3 1 1 1 1 /\nTOPS", "I from 1 to 3 is not within 1 to 2"),
        ("TOPS", "CARFIN\nTOPS", "local grid refinement"),
        ("MULTIPLY", "MULTIREG", "MULTIREG: changes PERMZ. That is not applied"),
        ("MULTIPLY\n  PERMZ", "MULTIPY\n 'PERMZ'", "MULTIPY: is not a known keyword"),
        ("PERMX PERMZ", "PERMQ PERMZ", "PERMQ has not been set"),
        ("2*7.25", "2*-1", "negative in 2 of 6 voxels"),
    ],
)
def test_decks_that_cannot_be_read(read, old, new, message):
    assert old in DECK
    with pytest.raises(InputError, match=f"k.DATA.*{message}"):
        read(DECK.replace(old, new), "k.DATA")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "text"), [("k.DATA", DECK), ("k.csv", "a;b;c\n" + TABLE)])
def test_slips_of_the_hand_raise_nothing_but_input_errors(read, name, text):
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        start = random.integers(len(text))
        slip = random.choice([*"/*'\",;\n\t -0x#", "", "nan", "1e999"])
        try:
            values = whole(read(text[:start] + slip + text[start + random.integers(4) :], name))
        except InputError:
            refused += 1
        else:
            assert (values >= 0).all() and np.isfinite(values).all()
    assert 0 < refused < 300


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0.5,0.5,\n1.5,0.5,\n", "has no values under 'k'"),
        ("0.5,0.5,1\nnan,0.5,2\n", r"line 3: x \[mm\] is not finite"),
        ("0.5,0.5,1,checked\n1.5,0.5,2,checked\n", "field 4: .* choose the values by `columns`"),
    ],
)
def test_faults_of_a_table_whose_coordinates_have_units(read, rows, message):
    with pytest.raises(InputError, match=message):
        read("x [mm],y [mm],k\n" + rows)

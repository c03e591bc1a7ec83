"""Text files that describe their own layout: names, coordinates, multipliers, inactive cells."""

import numpy as np
import pytest
import test_media_text
from test_media_text import DECK, PERMX
from test_media_voxels import whole

from msfem_dolfinx.core.errors import InputError

read = test_media_text.read

VALUES = [[1.5, 2, 7], [4, 20, 0.25]]
CELLS = [(i, j, VALUES[j][i]) for i in range(3) for j in range(2)]


@pytest.mark.parametrize("keys", [{}, {"shape": [3, 2]}])
@pytest.mark.parametrize(
    "content",
    [
        ",0,1,2\n0,1.5,2,7\n1,4,20,0.25\n",
        ",0,1,2,\n0,1.5,2,7,\n1,4,20,0.25,\n,,,,\n",
        ";0;1;2\n0;1,5;2;7\n1;4;20;0,25\n",
        "\t0\t1\t2\n0\t1.5\t2\t7\n1\t4\t20\t0.25\n",
        '"","V1","V2","V3"\n"1",1.5,2,7\n"2",4,20,0.25\n',
        '"V1" "V2" "V3"\n"1" 1.5 2 7\n"2" 4 20 0.25\n',
        "row,0,1,2\n0,1.5,2,7\n1,4,20,0.25\n",
        ",c1,c2,c3\ntop,1.5,2,7\nbottom,4,20,0.25\n",
        "x,y,k\n" + "".join(f"{i + 0.5},{j + 0.5},{k}\n" for i, j, k in CELLS),
        "K,Northing,Easting\n" + "".join(f"{k},{j},{i}\n" for i, j, k in CELLS[::-1]),
        ",x,y,z,k\n" + "".join(f"{i + 3 * j},{i},{j},9,{k}\n" for i, j, k in CELLS),
        "i j perm\n" + "".join(f"{i + 1} {j + 1} {k}\n" for i, j, k in CELLS),
        "wells\n3\nX\nY\nperm\n" + "".join(f"{i} {j} {k}\n" for i, j, k in CELLS),
        "3 2 1\n1\nperm\n1.5\n2\n7\n4\n20\n0.25\n",
        "INTERNAL  FACTOR  0.5  IPRN 0\n3 4 14\n8 40 0.5\n",
        "INTERNAL 0 (FREE) 0\n1.5 2 7\n4 20 0.25\n",
        "ncols,3,\nnrows,2,\ncellsize,1,\n4,20,0.25\n1.5,2,7\n",
        "ncols;3;\nnrows;2;\ncellsize;1,0;\n4;20;0,25\n1,5;2;7\n",
        "3;2;1;1,0;1,0;1,0\n1;;\nperm;;\n1,5\n2\n7\n4\n20\n0,25\n",
        "k,LAYERED,\nINTERNAL,FACTOR,0.5\n3,4,14\n8,40,0.5\nEND,griddata,\n",
        "1.5 2 7,\n4 20 0.25,\n",
        "ncols 3\nnrows 2\nxllcenter 0\nyllcenter 0\ncellsize 1\n4 20 0.25 1.5\n2 7\n",
    ],
)
def test_tables_that_describe_themselves(read, content, keys):
    table = read(content, "k.txt", **keys)
    assert whole(table).T.tolist() == VALUES
    assert table.box[1].tolist() == [3, 2]


@pytest.mark.parametrize("content", ["0,1,2\n1.5,2,7\n4,20,0.25\n", "0,1.5,2,7\n1,4,20,0.25\n"])
def test_the_shape_settles_a_lone_row_or_column_of_numbers(read, content):
    assert whole(read(content, shape=[3, 2])).T.tolist() == VALUES


def test_a_wide_table_with_row_names(read):
    values = np.random.default_rng(0).uniform(1, 2, (3, 400))
    rows = [["", *range(400)], *([k, *row] for k, row in enumerate(values))]
    assert np.array_equal(whole(read("\n".join(",".join(map(str, row)) for row in rows))), values.T)


def test_gslib_without_a_grid_in_its_header(read):
    text = "layered sand\n1\nperm\n1.5\n2\n7\n4\n20\n-9966699\n"
    assert whole(read(text, "k.dat", shape=[3, 2])).T.tolist() == [[1.5, 2, 7], [4, 20, 0]]
    for keys, message in (({}, "set `shape`"), ({"shape": [3]}, "2 realisations")):
        with pytest.raises(InputError, match=message):
            read(text, "k.dat", **keys)


def test_coordinates_that_form_no_grid_give_way_to_indices_or_to_the_order(read):
    rows = [f"{i},{j},{i + 0.1 * j},{j - 0.1 * i},{k}\n" for i, j, k in CELLS]
    keys = {"shape": [3, 2], "columns": "perm"}
    assert whole(read("i,j,x,y,perm\n" + "".join(rows), **keys)).T.tolist() == VALUES
    listed = read("a,b,x,y,perm\n" + "".join(rows[::2] + rows[1::2]), **keys)
    assert whole(listed).T.tolist() == VALUES and "form no grid" in listed.warnings[0]


def test_uneven_coordinates_and_vertical_sections(read):
    rows = "".join(f"{(0.5, 2, 5)[i]},{j / 10},{k}\n" for i, j, k in CELLS)
    section = read("x (m),depth (cm),k\n" + rows, columns="k")
    assert section.axes == ("x", "z")
    assert section.faces[0].tolist() == [0, 1, 3, 7] and section.box[1, 1] == pytest.approx(0.002)
    assert "uneven" in section.warnings[0]


def test_uneven_centres_that_leave_the_faces_open_need_spacing(read):
    text = "x,y,k\n" + "".join(f"{(100, 102, 107)[i]},{j},{k}\n" for i, j, k in CELLS)
    with pytest.raises(InputError, match=r"along x are uneven.*give `spacing`"):
        read(text)
    assert read(text, spacing=[[1, 3, 7], 1]).faces[0].tolist() == [0, 1, 4, 11]


def test_a_first_row_that_may_be_values_or_coordinates_needs_the_shape(read):
    text = ",2,4,6\n3,1,2,3\n8,4,5,6\n"
    with pytest.raises(InputError, match=r"first cell is empty.*`shape: \[3, 2\]`"):
        read(text)
    assert read(text, shape=[3, 2]).box[1].tolist() == [6, 10]
    falling = ",0.5,1.5,2.5\n1.5,4,20,0.25\n0.5,1.5,2,7\n"
    assert whole(read(falling, shape=[3, 2])).T.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3\n", {}, "span 2 x 2 cells, but it has 3 rows"),
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3\n0,1,4\n", {}, "lines 3 and 5 have the same x, y"),
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n", {"order": "yx"}, "give the order xy"),
        ("x,y,k\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n", {"shape": [4, 1]}, "`shape` says 4 x 1"),
        ("".join(f"{i + 1},{j + 1},{k}\n" for i, j, k in CELLS), {}, "look like coordinates"),
        ("0,5,5,5\n1,6,6,6\n2,7,7,7\n", {}, "first column: 0, 1, 2, ... may be row numbers"),
        (",2,7,9\n4,20,5,3\n8,9,10,11\n", {}, "line 1, field 1: the cell is empty"),
        ("OPEN/CLOSE hk.ref FACTOR 2\n", {}, "hk.ref does not exist"),
        ("EXTERNAL 51 2.0 (FREE) -1\n", {}, "in another file"),
        ("ncols 3\nnrows 2\ncellsize 1\n1 2 3\n4 5\n", {}, "has 5 values"),
    ],
)
def test_tables_at_odds_with_themselves(read, content, keys, message):
    with pytest.raises(InputError, match=f"k.csv.*{message}"):
        read(content, **keys)


@pytest.mark.parametrize(
    ("heading", "name", "keys"),
    [
        ("Multiplier: 0.001", "factor", {"transform": "value"}),
        ("# scale = 1e-3", "factor", {"transform": "value"}),
        ("log10 of K", "log", {"transform": "value"}),
        ("% dx=2", "spacing", {"spacing": 2}),
        ("# missing value -99", "nodata", {"nodata": -99}),
        ("# y varies fastest", "order", {"order": "yx"}),
    ],
)
def test_a_heading_that_bears_on_the_medium_is_refused(read, heading, name, keys):
    text = f"{heading}\n1.5,2,7\n4,20,0.25\n"
    with pytest.raises(InputError, match=rf"line 1: says '{heading}'.*`ignore: \[{name}\]`"):
        read(text, shape=[3, 2])
    for way_out in (keys, {"ignore": [name.upper()]}):
        table = read(text, shape=[3, 2], **way_out)
        assert whole(table).T.tolist() == VALUES and not table.warnings


@pytest.mark.parametrize("heading", ["Well log 12", "# factor 1.0", "# x fastest", "K in 1e-15 m2"])
def test_a_heading_that_only_seems_to_is_passed_over(read, heading):
    assert whole(read(f"{heading}\n1.5,2,7\n4,20,0.25\n", shape=[3, 2])).T.tolist() == VALUES


@pytest.mark.parametrize(
    "edit",
    [
        "ACTNUM\n 1 1 0 3*1 /\n",
        "PORO\n 0.2 0.2 0 3*0.1 /\n",
        "PORO\n 6*0.2 /\nEQUALS\n NTG 0 1 1 1 1 2 2 /\n/\n",
        "PORO\n 6*0 /\nEDIT\nPORV\n 1 1 0 3*1 /\n",
        "ACTNUM\n 1 1 0 3*1 /\nEQUALS\n PERMX 1e33 1 1 1 1 2 2 /\n PERMZ -999 /\n/\n",
    ],
)
def test_inactive_cells_are_void(read, edit):
    deck = read(DECK + edit, "k.DATA")
    expected = np.stack([PERMX, PERMX / 2], axis=-1)
    expected[0, 1] = 0
    assert np.array_equal(whole(deck), expected)
    assert deck.conducting_fraction == pytest.approx(1 - 10 * 2 / (40 * 7.5))
    assert any("1 are inactive cells" in line for line in deck.description)
    assert any("1 of 6 voxels are inactive" in line for line in deck.warnings)


def test_inactive_cells_need_no_phase_and_no_value(read):
    text = "DIMENS\n 3 1 1 /\nPERMX\n 1 1* 2 /\nACTNUM\n 1 0 1 /\n"
    assert whole(read(text, "k.DATA", phases={1: 5, 2: 6})).tolist() == [5, 0, 6]


def test_an_undefined_permeability_is_refused(read):
    with pytest.raises(InputError, match=r"k\.DATA: values up to 1e\+33, in 1 of its cells"):
        read(DECK.replace("1234.5", "1e33"), "k.DATA")


@pytest.mark.parametrize(
    "remark", ["     horizontal from cores", "    in mD/ft, 2019 run", "    'A' sand"]
)
def test_remarks_on_keyword_lines(read, remark):
    text = DECK
    for keyword in ("DIMENS", "DY", "TOPS", "PERMX", "COPY", "MULTIPLY"):
        text = text.replace(f"\n{keyword}\n", f"\n{keyword}{remark}\n")
    assert read(text, "k.DATA").fingerprint == read(DECK, "k.DATA").fingerprint
    joined = DECK.replace("DY\n", "DY").replace("PERMX\n  1.5", "PERMX 1.5").replace("LY\n", "LY")
    assert read(joined, "k.DATA").fingerprint == read(DECK, "k.DATA").fingerprint

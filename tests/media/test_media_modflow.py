"""MODFLOW's arrays, read as its Fortran reads them. Each row has two layers across x."""

import numpy as np
import pytest
import test_media_text
from test_media_text import RESAVINGS
from test_media_voxels import whole

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers import has_parts

read = test_media_text.read

ROW = [1, 1, 4, 4]
NPF = """\
# made by hand
BEGIN options
  SAVE_FLOWS
{}END options

BEGIN griddata
  icelltype
    CONSTANT  0
  k  LAYERED
    INTERNAL  FACTOR  2.0
      0.5  0.5  2.0  2.0
      0.5  0.5  2.0  2.0
    CONSTANT  3
{}END griddata
"""
K = np.transpose([[ROW] * 2, [[3] * 4] * 2])


@pytest.mark.parametrize(
    ("record", "row"),
    [
        ("INTERNAL 1 (40I1) -1", "1144"),
        ("INTERNAL 1.0 (10F5.2) -1", "  100  1.0  400  400"),
        ("INTERNAL 1.0 (4(1X,F3.1)) -1", "  10  10  40  40  row 9"),
        ("INTERNAL 1.0 (8E10.4) -1", "0.1000E+010.1000E+010.4000E+010.4000E+01"),
        ("INTERNAL 1.0 (1P4E9.2) -1", "     10.0 1.00E+00     40.0 4.00E+00"),
        ("INTERNAL 1.0 (FREE) -1", "2*1.0 2*4.0"),
        ("INTERNAL 1.0 (FREE) -1", "1.0 1.0, 4.0 4.0   row 7"),
        ("INTERNAL 1 (4F8.2) -1", "1.0000 1.0000 4.0000 4.000000"),
        ("INTERNAL 1 (20I4) -1", "1 1 4 4"),
        ("        11       0.5(4F6.1)                     -1", "    20   2.0    80    80"),
    ],
)
def test_rows_by_their_format(read, record, row):
    layer = f"{record}\n{row}\n{row}\n"
    keys = {"shape": [4, 2]} if any(full in record for full in ("P4E", "(4F")) else {}
    assert whole(read(layer, "a.txt", **keys)).T.tolist() == [ROW] * 2
    assert whole(read(3 * layer, "a.txt", shape=[4, 2, 3])).T.tolist() == [[ROW] * 2] * 3


def test_rows_that_run_over_several_lines(read):
    text = "INTERNAL 1 (2F4.1) -1\n" + 3 * " 1.0 1.0\n 4.0 4.0\n"
    assert whole(read(text, "a.txt", shape=[4, 3])).T.tolist() == [ROW] * 3
    with pytest.raises(InputError, match="a row may run over several; give `shape`"):
        read(text, "a.txt")


def test_a_blank_field_is_zero(read):
    text = "INTERNAL 1 (4F4.1) -1\n" + 2 * " 1.0     4.0 4.0\n"
    assert whole(read(text, "a.txt", shape=[4, 2])).T.tolist() == [[1, 0, 4, 4]] * 2


def test_a_constant_in_fixed_columns(read):
    text = "        11       1.0(4F6.1)\n" + 2 * "   1.0   1.0   4.0   4.0\n" + f"{0:10}{3:10.1f}\n"
    assert np.array_equal(whole(read(text, "a.txt", shape=[4, 2, 2])), K)


@pytest.mark.parametrize("record", ["OPEN/CLOSE {} 2.0 (FREE) -1 hk", "open/close '{}' factor 2"])
def test_arrays_in_files_of_their_own(read, tmp_path, record):
    assert (
        whole(read("0.5 0.5 2 2\n" * 2, "Hk1.ref", shape=[4, 2])).T.tolist()
        == [[0.5, 0.5, 2, 2]] * 2
    )
    text = record.format("Hk1.ref") + "\nCONSTANT 3\n"
    assert np.array_equal(whole(read(text, "a.txt", shape=[4, 2, 2])), K)
    assert has_parts(FileCoefficient(file=tmp_path / "a.txt"))


@pytest.mark.parametrize("resave", [str, *RESAVINGS.values()])
def test_an_npf_package_gives_its_k(read, resave):
    assert np.array_equal(whole(read(resave(NPF.format("", "")), "a.npf", shape=[4, 2, 2])), K)


@pytest.mark.parametrize(("option", "vertical"), [("", 0 * K + 0.5), ("  K33OVERK\n", 0.5 * K)])
def test_an_npf_package_gives_a_tensor(read, option, vertical):
    text = NPF.format(option, "  k33\n    CONSTANT 0.5\n  angle1\n    CONSTANT 0\n")
    assert np.array_equal(
        whole(read(text, "a.npf", shape=[4, 2, 2])), np.stack([K, K, vertical], 3)
    )


def test_constant_arrays_of_a_package_are_no_layers(read):
    text = (
        "BEGIN griddata\n icelltype\n CONSTANT 1\n k\n CONSTANT 2\n k33\n CONSTANT 3\nEND griddata"
    )
    assert (whole(read(text, "a.npf", shape=[4, 2, 3])) == [2, 2, 3]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NPF.format("", "  angle1\n    CONSTANT 30\n"), r"`ignore: \[angle1\]`"),
        (NPF.format("  TVK6 FILEIN a.tvk\n", ""), r"`ignore: \[tvk6\]`"),
        (NPF.format("", "").replace("k  LAY", "botm  LAY"), "has no array k"),
        (NPF.format("", "").replace("2.0  2.0\n", "2.0\n", 1), "line 10: has 7 values"),
        ("INTERNAL 1 (10F5.2) -1\n1 1 4 4 1 1 4 4\nCONSTANT 1\n", "line 2: .*does not fit"),
        ("INTERNAL 1 (FREE) -1\n999999999999*1\n", "limit"),
        ("OPEN/CLOSE a.bin 1 (BINARY) -1\n", "only OPEN/CLOSE of text"),
    ],
)
def test_what_cannot_be_read(read, text, message):
    with pytest.raises(InputError, match=f"a.npf.*{message}"):
        read(text, "a.npf", shape=[4, 2, 2])

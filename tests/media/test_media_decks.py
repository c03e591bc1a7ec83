"""What a deck says of its cells is applied, or else refused with the way out."""

import numpy as np
import pytest
import test_media_text
from test_media_voxels import whole

from msfem_dolfinx.core.errors import InputError

read = test_media_text.read

GRID = "DIMENS\n 4 2 3 /\nMETRIC\n{}GRID\nDX\n 24*1 /\nDY\n 24*1 /\nDZ\n 24*2 /\nPORO\n 24*0.25 /\n"
VALUES = "PERMX\n 24*8 /\n{}COPY\n PERMX PERMY /\n PERMX PERMZ /\n/\n"
DECK = (GRID + VALUES).format("", "")


def voids(deck):
    """The layers that are void."""
    return [k for k, layer in enumerate(np.moveaxis(whole(deck), 2, 0)) if not layer.any()]


@pytest.mark.parametrize(
    "keyword",
    ["RPTISOL", "RPTRUNSP", "RPTONLY", "NONNC", "RPTGRID\n PERMX\n END /", "FACIES\n 24*1 /"],
)
def test_no_keyword_hides_the_next(read, keyword):
    edit = f"{keyword}\nMULTIPLY\n 'PERMX' 4 3 4 1 2 1 3 /\n/\n"
    deck = read((GRID + VALUES).format("", edit), "a.data")
    assert whole(deck)[:, 0, 0].tolist() == [8, 8, 32, 32]
    text = (GRID + VALUES).format(f"{keyword}\n", "").replace("\nDX", "\nACTNUM\n 16*1 8*0 /\nDX")
    assert voids(read(text, "a.data")) == [2]


@pytest.mark.parametrize(
    ("edit", "layers"),
    [
        ("EDIT\nMULTIPLY\n PORV 0 1 4 1 2 3 3 /\n/\n", [2]),
        ("EDIT\nMULTIPLY\n PORV 100 1 4 1 2 3 3 /\n/\n", []),
        ("EDIT\nADD\n PORV -0.5 1 4 1 2 1 1 /\n/\n", [0]),
        ("MULTIPLY\n MULTPV 0 1 4 1 2 2 2 /\n/\n", [1]),
        ("MULTIREG\n PORV 2 1 M /\n/\n", []),
        ("MINPV\n 0.49 /\nPINCH\n/\n", []),
        ("MINPV\n 0.3 /\nEQUALS\n PORO 0.1 1 4 1 2 2 2 /\n/\n", [1]),
        ("MINPVV\n 8*0.6 16*0.4 /\n", [0]),
        ("FIELD\nMINPV\n 0.08 /\nEQUALS\n PORO 0.2 1 4 1 2 3 3 /\n/\n", [2]),  # 0.071, 0.089 rb
        ("MULTZ\n 16*1 8*0 /\nMULTFLT\n 'A' 1 /\n/\nNNC\n/\n", []),
    ],
)
def test_pore_volumes_decide_which_cells_are_active(read, edit, layers):
    assert voids(read(DECK + edit, "a.data")) == layers


def test_net_to_gross_thins_the_flow_along_the_layers(read):
    text = DECK + "NTG\n 8*1 8*0.25 8*0 /\n"
    assert whole(read(text, "a.data"))[0, 0].tolist() == [[8, 8, 8], [2, 2, 8], [0, 0, 0]]
    assert (whole(read(text, "a.data", ignore=["ntg"])) == 8).all()
    with pytest.raises(InputError, match=r"NTG: .*`phases`.*`ignore: \[NTG\]`"):
        read(text, "a.data", phases={8: 1})


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        ("MULTZ\n 8*0 16*1 /\n", "MULTZ"),
        ("MULTZ\n 8*0 16*1 /\nEDIT\nMULTZ\n 24*1 /\n", "MULTZ"),
        ("MULTZ-\n 16*1 8*0 /\n", "MULTZ-"),
        ("MULTIPLY\n MULTX 0.1 /\n/\n", "MULTX"),
        ("EDIT\nMULTIPLY\n TRANY 0.1 /\n/\n", "TRANY"),
        ("EDIT\nTRANX\n 24*1 /\n", "TRANX"),
        ("MULTFLT\n A 0 /\n/\n", "MULTFLT"),
        ("MULTREGT\n 1 2 0 /\n/\n", "MULTREGT"),
        ("NNC\n 1 1 1 4 2 3 9 /\n/\n", "NNC"),
        ("EQUALREG\n PORO 0 2 M /\n/\n", "EQUALREG"),
        ("EQUALREG\n MULTZ 0 2 M /\n/\n", "EQUALREG"),
        ("OPERATE\n PERMX 6* MULTX PORO 2 /\n/\n", "OPERATE"),
        ("MULTIREG\n PORO 2 1 M /\n/\nCOPY\n PORO NTG /\n/\n", "COPY"),
        ("MULTIREG\n PORV 2 1 M /\n/\nMINPV\n 0.6 /\n", "MINPV"),
    ],
)
def test_what_is_not_applied_is_refused_unless_ignored(read, edit, name):
    with pytest.raises(InputError, match=rf"a\.data, line \d+, .*`ignore: \[{name}\]`"):
        read(DECK + edit, "a.data")
    deck = read(DECK + edit, "a.data", ignore=[name.lower()])
    assert (whole(deck) == 8).all()
    assert f"ignored: {name.lower()}" in deck.description and not deck.warnings


def test_a_pinch_out_is_refused(read):
    with pytest.raises(InputError, match=r"`ignore: \[PINCH\]`"):
        read(DECK + "PINCH\n/\nMINPVV\n 8*0 8*1 8*0 /\n", "a.data")


def test_a_name_that_matches_nothing_is_told(read):
    (warning,) = read(DECK, "a.data", ignore=["MULTZ"]).warnings
    assert "`ignore` names MULTZ, but there is no such thing" in warning


@pytest.mark.parametrize("seed", range(5))
def test_random_edits_give_what_opm_gives(read, seed):
    parser = pytest.importorskip("opm.io.parser").Parser()
    state = pytest.importorskip("opm.io.ecl_state").EclipseState
    random, names = np.random.default_rng(seed), ["PERMX", "PERMY", "PERMZ"]
    text = f"RUNSPEC\n{DECK}TOPS\n 8*0 /\n"
    for _ in range(12):
        ends = np.sort(random.integers(1, [[5], [3], [4]], (3, 2)))
        box, (first, second) = " ".join(map(str, ends.flat)), random.permutation(names)[:2]
        values = " ".join(map(str, random.uniform(1, 9, np.prod(np.diff(ends) + 1))))
        operation = random.choice(["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE"])
        text += random.choice(
            [
                f"{operation}\n {first} {random.uniform(1, 9)} {box} /\n/\n",
                f"COPY\n {first} {second} {box} /\n/\n",
                f"BOX\n {box} /\n{first}\n {values} /\nENDBOX\nRPTISOL\n",
            ]
        )
    theirs = state(parser.parse_string(text))
    expected = [theirs.field_props().get_double_array(name) / 9.869233e-16 for name in names]
    assert whole(read(text, "a.data")).T.reshape(3, -1) == pytest.approx(np.array(expected))

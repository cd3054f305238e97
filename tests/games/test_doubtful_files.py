"""What could be read in two ways gets a warning, and an ordinary file gets none."""

import json

import pytest

from tests.games.files import LABELLED, PLAIN, assert_solves_a


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("fingers,1,2\none,-2,3\ntwo,3,-4", "--labels"),
        ("0,1\n3,-1\n-2,5", "--labels"),
        ("price,10,25,50\na,4,-1,2\nb,1,3,-1", "--labels"),
        ("plan,2023,2024\na,4,-1\nb,1,3", "--labels"),
        ("5kg,3kg\n3,-1\n-2,5", "'5kg'"),
        ("win 3,lose 1\nL,R\n3,-1\n-2,5", "line 1 ('win 3 lose 1')"),
        ("3,-1,check this\n-2,5", "'check this' in line 1"),
        ("2 2\n3 -1\n-2 5", "size"),
        ("3 -1\n-2 5\n\n-3 1\n2 -5", "two blocks"),
        ("3,3;0,5\n5,0;1,1", "(3,3)"),
    ],
)
def test_no_doubtful_line_is_read_or_dropped_in_silence(game, content, message):
    assert message in game(content).err


@pytest.mark.parametrize("content", [PLAIN, LABELLED, "0,1,-1\n-1,0,1\n1,-1,0", "Title\n,C1,C2\nR1,3,-1\nR2,-2,5"])
def test_an_ordinary_file_gets_no_warning(game, content):
    assert game(content).err == ""


def test_what_could_be_labels_is_named_and_can_be_settled(game):
    content = "bid,1,2,3\na,2,-1.5,0.25\nb,-1,1,1200.5\n"
    assert "--labels" in game(content).err
    assert_solves_a(game(content, "--labels", "both", "--json").out)


def test_the_decimal_mark_can_be_settled(game):
    assert json.loads(game("1,250\t2,500", "--decimal", "comma", "--json").out)["value"] == 2.5

import json

import numpy as np
import pytest

from tests.games.kinds import lp_value

A = np.array([[2, -1.5, 0.25], [-1, 1, 1200.5]])
PLAIN = "2,-1.5,0.25\n-1,1,1200.5\n"
LABELLED = ",Left,Middle,Right\nUp,2,-1.5,0.25\nDöwn,-1,1,1200.5\n"


@pytest.fixture
def game(fogda, tmp_path):
    def run(content, *options, status=0):
        (tmp_path / "game.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return fogda("game", tmp_path / "game.csv", *options, status=status)

    return run


def assert_solves_a(out):
    result = json.loads(out)
    assert result["value"] == pytest.approx(lp_value(A), abs=1e-9)
    assert (result["x"] @ A).max() - (A @ result["y"]).min() <= 1e-9
    return result


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",\r\n\r\n"),
        PLAIN.replace("\n", "\r"),
        "2;-1,5;0,25\n-1;1;1.200,5",
        "２,－１．５,0.25\n-1,1,1200.5",
        "2 -1,5 0,25\n-1 1 1200,5",
        '"2","-1,5","0,25"\n"-1","1","1200,5"',
        '+2,−3/2,25%\n-1e0,1.,"1,200.5"',
        "sep=;\n2;-1.5;¼\n-1;1;1200.5",
        "My game\n\n" + PLAIN.replace(",", " "),
        "Payoffs in round 2\n" + PLAIN.replace(",", " "),
        "# 1,2,3\nTitle,,\n,,\n" + PLAIN,
        ",,,\n,2,-1.5,0.25\n,-1,1,1200.5\n",
        ",0,1,2\n0,2,-1.5,0.25\n1,-1,1,1200.5\n",
        ",10,20,30\na,2,-1.5,0.25\nb,-1,1,1200.5\n",
        "a,b,c\n" + PLAIN,
        "Plan A,2,-1.5,0.25\nPlan B,-1,1,1200.5\n",
    ],
)
def test_files_as_people_save_them(game, content):
    assert_solves_a(game(content, "--json").out)


@pytest.mark.parametrize(
    "content",
    [
        *(LABELLED.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        "Payoffs, round 2\n\n" + LABELLED,
        "Title,,,\nus\\them" + LABELLED,
        LABELLED.replace(",", " "),
        LABELLED.replace(",", ";").replace(".", ","),
    ],
)
def test_labels(game, content):
    result = assert_solves_a(game(content, "--json").out)
    assert (result["rows"], result["columns"]) == (["Up", "Döwn"], ["Left", "Middle", "Right"])


def test_npy_and_the_textbook_convention(fogda, tmp_path):
    np.save(tmp_path / "a.npy", A)
    assert assert_solves_a(fogda("game", tmp_path / "a.npy", "--json").out)["minimizer"] == "row"
    flipped = json.loads(fogda("game", tmp_path / "a.npy", "--json", "--row-maximizes").out)
    assert (flipped["value"], flipped["minimizer"]) == (pytest.approx(-lp_value(-A)), "column")


def test_the_printed_result_keeps_labels_as_text(game):
    out = game(",L,R\n\x1b[31mup,2,-1\ndown,-1,1\n").out
    assert "The row player minimises" in out
    assert "value: 0.2\n" in out
    assert "\\x1b[31mup  0.400000" in out


@pytest.mark.parametrize(("content", "value"), [("5", 5), ("1,7,3", 7), ("4\n2\n3", 2), ("a,4\nb,2", 2)])
def test_one_row_or_column(game, content, value):
    assert json.loads(game(content, "--json").out)["value"] == value


def test_what_could_be_labels_is_named_and_can_be_settled(game):
    content = "bid,1,2,3\na,2,-1.5,0.25\nb,-1,1,1200.5\n"
    assert "--labels" in game(content).err
    assert_solves_a(game(content, "--labels", "both", "--json").out)
    assert json.loads(game("1,250\t2,500", "--decimal", "comma", "--json").out)["value"] == 2.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6", "row 2, column 2 (line 2) is empty"),
        (",2,3\n4,5,6", "row 1, column 1 (line 1) is empty"),
        ("1,2,3\n\n4,5\n7,8,9", "row 2, column 3 (line 3) is empty or missing"),
        ("1,2\n4,5,6\n7,8", "row 2, column 3 (line 2) is one too many"),
        ("1,x,3\n4,5,6", "row 1, column 2 (line 1) is 'x'"),
        ("x,2,3\n4,5,6", "row 1, column 1 (line 1) is 'x'"),
        ("r,x,y,3\ns,4,5,6", "row 1, column 1 (line 1) is 'x'"),
        ("nan,2\nnan,5", "row 1, column 1 (line 1) is 'nan'"),
        ("1,2\n#DIV/0!,5", "row 2, column 1"),
        ("1,1/0\n1,1e999", "row 1, column 2"),
        ("1,5;2\n3;0.5", "one mark"),
        ("1,250\t2,500", "--decimal"),
        ("1.250;2.500", "--decimal"),
        (",a,b,c\nr,1,2\ns,3,4", "cells of labels"),
        ("", "no numbers"),
        ("just words", "no numbers"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_bad_cell_is_named(game, content, message):
    assert message in game(content, status=2).err


def test_size_limits_and_missing_files(fogda, game, tmp_path):
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.uint8, (5001, 5000))
    assert "limit of 25,000,000" in fogda("game", tmp_path / "big.npy", status=2).err
    assert "limit of 25,000,000" in game("1\n" * 6000 + "1," * 6000, status=2).err
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    assert "Python objects" in fogda("game", tmp_path / "objects.npy", status=2).err
    assert "No such file" in fogda("game", tmp_path / "absent.csv", status=1).err
